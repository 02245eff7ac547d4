"""The families and censor=: how often intervals and sets cover, and the time beside a Gaussian fit.

python -m benchmarks.studies.families --part coverage --replicates 200
python -m benchmarks.studies.families --part speed
"""

import time

import numpy as np
import pandas as pd
from scipy.special import expit

import memoe_ppl as mm
from benchmarks.common import markdown, match, run_parts, study

BETA, SD_U, SHARE = np.array([[0.5, 0.8], [2.5, -0.8]]), 0.6, 0.4
CUTPOINTS, SIZE, SIGMA, DF, LIMITS = np.array([0, 1.0, 2.2, 3.5]), 5.0, 0.5, 5.0, (0.0, 3.5)
FAMILIES = {
    "gaussian": ("y", {}),
    "negative_binomial": ("y", {"family": "negative_binomial"}),
    "binomial": ("cbind(y, n - y)", {"family": "binomial"}),
    "ordinal": ("y", {"family": "ordinal"}),
    "censored": ("y", {"censor": LIMITS}),
    "censored_t": ("y", {"censor": LIMITS, "family": "student_t"}),
}
OWN = {
    "negative_binomial": {"size": SIZE},
    "ordinal": {f"cutpoints[{c}|{c + 1}]": cut for c, cut in enumerate(CUTPOINTS, 1) if cut},
    "censored": {"sigma[0]": SIGMA, "sigma[1]": SIGMA},
    "censored_t": {"sigma[0]": SIGMA, "sigma[1]": SIGMA},
}


def simulate(rng, family, labels, subjects, visits):
    ids = np.repeat(np.arange(subjects), visits)
    t, n = rng.uniform(-2, 2, len(ids)), rng.integers(5, 30, len(ids))
    drawn = rng.random(subjects)[ids] if labels == "subject" else rng.random(len(ids))
    beta = BETA[1 * (drawn < SHARE)]
    mean = beta[:, 0] + beta[:, 1] * t + SD_U * rng.normal(size=subjects)[ids]
    if family == "negative_binomial":
        y = rng.negative_binomial(SIZE, SIZE / (SIZE + np.exp(mean)))
    elif family == "binomial":
        y = rng.binomial(n, expit(mean))
    elif family == "ordinal":
        y = 1 + np.searchsorted(CUTPOINTS, rng.logistic(mean))
    else:
        noise = (
            rng.standard_t(DF, len(ids)) if family == "censored_t" else rng.normal(size=len(ids))
        )
        y = mean + SIGMA * noise
        y = y if family == "gaussian" else np.clip(y, *LIMITS)
    return pd.DataFrame({"id": ids, "t": t, "n": n, "y": y})


def model(family, labels, n_experts=2):
    left, settings = FAMILIES[family]
    return mm.ReMoE(f"{left} ~ t + (1 | id)", n_experts, gate="~ 1", labels=labels, **settings)


def replicate(seed, family, labels):
    """Fit 200 subjects' 8 rows. Predict a further row of 30 of them, and one of 30 new subjects."""
    data = simulate(np.random.default_rng(seed), family, labels, 230, 9)
    last = data.index % 9 == 8
    fit = model(family, labels).fit(data[~last & (data.id < 200)], n_starts=4)
    truth = {"sd_u[Intercept]": SD_U} | OWN.get(family, {})
    for k, (intercept, slope) in zip(match(fit.params, {"beta": BETA}), BETA, strict=True):
        truth |= {f"beta[{k}, Intercept]": intercept, f"beta[{k}, t]": slope}
    table, true = fit.summary().loc[list(truth)], pd.Series(truth)
    held, new = (table.lower <= true) & (true <= table.upper), data[last & (data.id >= 170)]
    own = held[list(OWN.get(family, {}))]
    return {
        "converged": fit.converged,
        "beta": held.filter(like="beta").mean(),
        "sd_u": float(held["sd_u[Intercept]"]),
        "own": own.mean(),
        "sets": fit.prediction_sets(new).contains(new.y).mean(),
    }


def coverage_rows(options):
    coverage(options, "observation")


def coverage(options, labels="subject"):
    scenarios = [{"family": family, "labels": labels} for family in list(FAMILIES)[1:]]
    table = study(options, "family_coverage", replicate, scenarios)
    columns = ["converged", "beta", "sd_u", "own", "sets"]
    print(markdown((100 * table.groupby(["labels", "family"])[columns].mean()).round(1)))


def speed(options):
    """CPU seconds for 300 subjects of 6 rows: the first fit, which compiles, and later ones."""
    lines = {}
    for labels in ("observation", "subject"):
        for family in FAMILIES:
            seconds = []
            for seed in range(3):
                data = simulate(np.random.default_rng(seed), family, labels, 300, 6)
                start = time.process_time()
                model(family, labels).fit(data)
                seconds.append(time.process_time() - start)
            lines[labels, family] = {"first": seconds[0], "later": np.mean(seconds[1:])}
    table = pd.DataFrame(lines).T.rename_axis(["labels", "family"])
    ratios = table / table.groupby("labels").transform("first")
    print(markdown(table.round(2).join(ratios.round(1), rsuffix=" / Gaussian")))


if __name__ == "__main__":
    run_parts(__doc__, 200, coverage, coverage_rows, speed)
