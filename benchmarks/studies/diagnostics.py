"""How often each diagnostic finds its fault or raises a false alarm, and what residuals cost."""

import dataclasses
import time

import numpy as np
import pandas as pd
from scipy.special import expit

import memoe_ppl as mm
from benchmarks.common import markdown, run_parts, study
from benchmarks.faults import FAULTS, MODEL, SOUND, simulate

LEVEL = 0.01  # at which the report warns


def _p_values(seed, fault):
    fit = MODEL.fit(simulate(fault, seed), n_starts=2)
    return fit.diagnostics("t", seed)["p_value"].to_dict()


def faults(options):
    """The share of data sets in which each check has p < 0.01."""
    found = study(options, "faults", _p_values, [{"fault": f} for f in (*SOUND, *FAULTS)])
    rates = (found[list(FAULTS.values())] < LEVEL).groupby(found["fault"]).mean()
    lines = {
        check: [fault, rates.loc[fault, check], *rates.loc[list(SOUND), check]]
        for fault, check in FAULTS.items()
    }
    table = pd.DataFrame.from_dict(lines, "index", columns=["fault", "found", *SOUND])
    print(markdown(table.rename_axis("check")))


def _outside(seed, fault):
    check = MODEL.fit(simulate(fault, seed), n_starts=2).predictive_check("t", seed)
    return {"outside": 1 - check["observed"].between(check["lower"], check["upper"]).mean()}


def predictive(options):
    """The share of the predictive check's points that lie outside their bands."""
    cases = [{"fault": f} for f in (*SOUND, "curved mean", "skewed effects")]
    found = study(options, "predictive", _outside, cases)
    print(markdown(found.groupby("fault", sort=False)[["outside"]].mean().round(3)))


def _visits(n_subjects, visits):
    rng, subject = np.random.default_rng(0), np.arange(n_subjects).repeat(visits)
    t = np.tile(np.linspace(0, 1, visits), n_subjects)
    u, sign = rng.normal(size=(2, n_subjects))[:, subject], rng.choice([-1, 1], len(t))
    level = u[0] + 0.5 * u[1] * t + sign * (0.5 + t)
    y, count = level + 0.4 * rng.standard_t(6, len(t)), rng.poisson(np.exp(1 + level))
    return pd.DataFrame(
        {"id": subject, "t": t, "y": y, "k": count, "b": rng.binomial(1, expit(level))}
    )


def _drawn_from(fit, data):
    """The fit's estimates as the truth behind responses at the rows of `data`."""
    solution = fit._solution

    def over(design):
        return dataclasses.replace(fit, _solution=dataclasses.replace(solution, design=design))

    design = solution.encoder.encode(data, response="require")
    return over(dataclasses.replace(design, y=over(design).simulate().to_numpy(float)))


def speed(options):
    """CPU seconds for 30,000 rows once compiled, and the residuals at the true parameters."""
    line = "t + (1 | id)"
    models = {
        "growth mixture, random slope": mm.ReMoE("y ~ t + (1 + t | id)", labels="subject"),
        "row labels": mm.ReMoE(f"y ~ {line}"),
        "row labels, student_t": mm.ReMoE(f"y ~ {line}", family="student_t"),
        "row labels, poisson": mm.ReMoE(f"k ~ {line}", family="poisson"),
        "one expert, bernoulli": mm.LMM(f"b ~ {line}", family="bernoulli"),
    }
    lines = {}
    for name, model in models.items():
        fit = model.fit(_visits(300, 6), n_starts=2)
        fit.quantile_residuals("t")
        for shape in (5000, 6), (30, 1000):
            big = _drawn_from(fit, _visits(*shape))
            began = time.process_time()
            z = big.quantile_residuals("t")
            seconds, p = time.process_time() - began, big.diagnostics("t")["p_value"]
            lines[f"{name}, {shape[0]:,} x {shape[1]:,}"] = seconds, z.mean(), z.std(), p.min()
    table = pd.DataFrame.from_dict(lines, "index", columns=["seconds", "mean", "sd", "least p"])
    print(markdown(table.round(3).rename_axis("model, subjects x rows")))


if __name__ == "__main__":
    run_parts(__doc__, 100, faults, predictive, speed)
