"""How often `Fit.test` rejects a true hypothesis, in the designs of classes.py.

python -m benchmarks.studies.contrasts --replicates 600
"""

import functools

import numpy as np

from benchmarks.common import arguments, markdown, study
from benchmarks.studies.classes import SCENARIOS, model_for, simulate


@functools.cache
def near_the_truth(k, apart, gated):
    """A fit to many subjects. Climbing from it spares each replicate the search."""
    rows = simulate(np.random.default_rng(0), k, 3000, apart, gated)[0]
    return model_for(k, gated).fit(rows, n_starts=4)


def replicate(seed, k, subjects, apart, gated):
    rows = simulate(np.random.default_rng(seed), k, subjects, apart, gated)[0]
    fit = model_for(k, gated).fit(rows, start=near_the_truth(k, apart, gated))
    p_value = fit.test(" = ".join(f"beta[{j}, noise]" for j in range(k))).p_value
    return {"rejected at 5%": p_value < 0.05, "rejected at 1%": p_value < 0.01}


if __name__ == "__main__":
    results = study(arguments(__doc__, 600), "contrasts", replicate, SCENARIOS)
    print(f"{(results.error != '').sum()} of {len(results)} replicates failed")
    figures = results[results.error == ""].drop(columns=["replicate", "error"])
    print(markdown(figures.groupby(list(SCENARIOS[0]), sort=False).mean().astype(float).round(3)))
