"""How often the default fit's 95% intervals hold the true beta."""

import numpy as np
from common import arguments, markdown, match, study

import memoe_ppl as mm


def replicate(seed: int, design: str) -> dict:
    if design == "Case 3":
        simulation = mm.datasets.example3(3, seed=seed)
    else:
        simulation = mm.datasets.short_series(400, seed=seed)
    model = mm.MEMoE(simulation.formula, simulation.n_experts, random_mean=simulation.random_mean)
    fit = model.fit(simulation.data)
    truth = simulation.truth["beta"][np.argsort(match(fit.params, simulation.truth))].ravel()
    row = {"converged": fit.converged}
    for kind in ("sandwich", "model"):
        beta = fit.summary(kind).filter(regex=r"^beta", axis=0)
        row[kind] = ((beta["lower"] <= truth) & (truth <= beta["upper"])).mean()
    return row | {"mse": np.mean((beta["estimate"] - truth) ** 2)}


if __name__ == "__main__":
    scenarios = [{"design": "Case 3"}, {"design": "short series"}]
    results = study(arguments(__doc__, 500), "interval_coverage", replicate, scenarios)
    groups = results.groupby("design")
    table = groups[["sandwich", "model", "mse"]].agg(lambda v: f"{v.mean():.4f} ± {v.sem():.4f}")
    print(markdown(table.assign(failed=groups["converged"].agg(lambda v: v.ne(True).sum()))))
