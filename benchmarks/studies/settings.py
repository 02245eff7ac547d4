"""The coverage of 95% intervals and sets under expert_covariance= and fixed=, and their speed."""

import time

import numpy as np
import pandas as pd
from scipy.special import expit

import memoe_ppl as mm
from benchmarks.common import markdown, match, run_parts, study

SUBJECTS, VISITS, UNSEEN = 300, 6, 100
BETA, ALPHA, SIGMA = np.array([[0.0, 0.0], [2.5, 1.0]]), np.array([-0.5, 0.8]), np.array([0.5, 0.7])
# Each expert's deviations of intercept and slope, and their correlation.
SPREADS = {
    "shared": np.array([[0.8, 0.4, 0.3], [0.8, 0.4, 0.3]]),
    "proportional": np.array([[0.6, 0.3, 0.3], [1.2, 0.6, 0.3]]),
    "separate": np.array([[1.0, 0.3, -0.3], [0.6, 0.6, 0.4]]),
}
FIXED = {"beta[0, t]": 0.0, "sigma[1]": 0.7}
SETTINGS = {
    "proportional": {"expert_covariance": "proportional"},
    "separate": {"expert_covariance": "separate"},
    "fixed": {"fixed": FIXED},
}


def simulate(rng, covariance, count):
    """Six visits and a later one for each subject."""
    g = rng.normal(size=count)
    label = (rng.random(count) < expit(ALPHA[0] + ALPHA[1] * g)).astype(int)
    (first, second, r), e = SPREADS[covariance][label].T, rng.normal(size=(2, count))
    line = BETA[label].T + np.array([first * e[0], second * (r * e[0] + np.sqrt(1 - r**2) * e[1])])
    ids, t = np.repeat(np.arange(count), VISITS + 1), np.tile(0.5 * np.arange(VISITS + 1), count)
    y = line[0, ids] + line[1, ids] * t + SIGMA[label[ids]] * rng.normal(size=len(t))
    return pd.DataFrame({"id": ids, "t": t, "g": g[ids], "y": y})


def truth(covariance, order):
    """By the summary's names, where fitted expert ``order[k]`` is the true k."""
    spreads, sign = SPREADS[covariance], 1 if order[0] == 0 else -1
    found = {"alpha[1, Intercept]": sign * ALPHA[0], "alpha[1, g]": sign * ALPHA[1]}
    for k, beta, sigma, (first, second, r) in zip(order, BETA, SIGMA, spreads, strict=True):
        own = "" if covariance == "shared" else f"{k}, "
        found |= {f"beta[{k}, Intercept]": beta[0], f"beta[{k}, t]": beta[1], f"sigma[{k}]": sigma}
        found |= {f"sd_u[{own}Intercept]": first, f"sd_u[{own}t]": second}
        found[f"cor_u[{own}Intercept, t]"] = r
    if covariance == "proportional":
        found["sd_ratio[1]"] = (spreads[1, 0] / spreads[0, 0]) ** sign
    return pd.Series(found)


def replicate(seed, setting):
    rng, options = np.random.default_rng(seed), SETTINGS[setting]
    covariance = options.get("expert_covariance", "shared")
    data = simulate(rng, covariance, SUBJECTS + UNSEEN)
    seen, last = data.id < SUBJECTS, data.t == data.t.max()
    model = mm.ReMoE("y ~ t + (1 + t | id)", 2, labels="subject", gate="~ g", **options)
    fit = model.fit(data[seen & ~last], n_starts=2)
    wanted = truth(covariance, match(fit.params, {"beta": BETA})).drop(list(model.fixed or ()))
    table = fit.summary().loc[wanted.index]
    held = ((table.lower <= wanted) & (wanted <= table.upper))[table.lower.notna()]
    found = held.groupby(lambda name: name.partition("[")[0]).mean().to_dict()
    new = data[last & (data.id >= SUBJECTS - UNSEEN)]
    inside, known = fit.prediction_sets(new).contains(new.y), new.id < SUBJECTS
    found |= {"sets, new subject": inside[~known].mean(), "sets, history": inside[known].mean()}
    return found | {"no interval": table.lower.isna().mean(), "converged": float(fit.converged)}


def coverage(options):
    table = study(options, "settings", replicate, [{"setting": name} for name in SETTINGS])
    print("Failed replicates:", (table.error != "").sum())
    by_setting = table.drop(columns="replicate").groupby("setting", sort=False)
    print(markdown((100 * by_setting.mean(numeric_only=True)).T.round(1)).replace("nan", ""))
    print("Largest Monte Carlo error:", (100 * by_setting.sem(numeric_only=True)).max().max())


def speed(options):
    pbc, seconds = mm.datasets.pbc(), {}
    formula, flat = "log_bili ~ years + age + (1 + years | id)", {"fixed": {"beta[0, years]": 0}}
    cases = {"default": {}} | SETTINGS | {"fixed": flat}
    for labels, names in {"subject": cases, "observation": ["default", "fixed"]}.items():
        for name in names:
            model, times = mm.ReMoE(formula, 2, labels=labels, **cases[name]), []
            for _ in range(3):
                start = time.perf_counter()
                model.fit(pbc)
                times.append(time.perf_counter() - start)
            seconds[labels, name] = round(min(times), 2)
    print(markdown(pd.Series(seconds, name="seconds").rename_axis(["labels", "setting"])))


if __name__ == "__main__":
    run_parts(__doc__, 400, coverage, speed)
