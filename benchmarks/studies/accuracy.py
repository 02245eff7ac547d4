"""The default fit against the truth: intervals, tests, short series, the choice of K, and NUTS."""

import argparse

import numpy as np
import pandas as pd

import memoe_ppl as mm
from benchmarks.common import markdown, match, run_parts, study

KINDS = ("small-sample", "sandwich", "model")


def true_model(simulation) -> mm.MEMoE:
    return mm.MEMoE(simulation.formula, simulation.n_experts, random_mean=simulation.random_mean)


def replicate(seed: int, design: str) -> dict:
    if design == "Case 3":
        simulation = mm.datasets.example3(3, seed=seed)
    else:
        simulation = mm.datasets.short_series(400, seed=seed)
    fit = true_model(simulation).fit(simulation.data)
    truth = simulation.truth["beta"][np.argsort(match(fit.params, simulation.truth))].ravel()
    row = {"converged": fit.converged}
    for kind in KINDS:
        beta = fit.summary(kind).filter(regex=r"^beta", axis=0)
        row[kind] = ((beta["lower"] <= truth) & (truth <= beta["upper"])).mean()
    return row | {"mse": np.mean((beta["estimate"] - truth) ** 2)}


def intervals(options: argparse.Namespace) -> None:
    """How often 95% intervals hold the true beta."""
    scenarios = [{"design": "Case 3"}, {"design": "short series"}]
    results = study(options, "interval_coverage", replicate, scenarios)
    groups = results.groupby("design")
    table = groups[[*KINDS, "mse"]].agg(lambda v: f"{v.mean():.4f} ± {v.sem():.4f}")
    print(markdown(table.assign(failed=groups["converged"].agg(lambda v: v.ne(True).sum()))))


def null_replicate(seed: int, subjects: int, group: int, spread: float, shift: float) -> dict:
    """With `shift` the group is a latent class whose slope is tested; otherwise it is exposed."""
    rng, visits = np.random.default_rng(seed), 6 if shift else 4
    ids, t = np.repeat(np.arange(subjects), visits), np.tile(np.arange(visits), subjects)
    inside = ids < group
    noise = rng.normal(size=subjects)[ids] * np.where(inside & (not shift), spread, 1)
    noise += rng.normal(size=len(ids)) * np.where(inside, spread, 1)
    data = pd.DataFrame({"id": ids, "t": t, "c": 1.0 * inside, "y": noise + shift * inside})
    if shift:
        model = mm.ReMoE("y ~ t + (1 | id)", 2, labels="subject", shared_variance=True)
    else:
        model = mm.LMM("y ~ t + c + (1 | id)")
    fit, name = model.fit(data), "beta[1, t]" if shift else "beta[0, c]"
    rows = {kind: fit.summary(kind).loc[name] for kind in KINDS}
    return {kind: row["p_value"] for kind, row in rows.items()} | {"df": rows[KINDS[0]]["df"]}


def small_samples(options: argparse.Namespace) -> None:
    """How often a true null is rejected at 5% where few subjects stand behind the parameter."""
    alike = [(100, 1), (100, 2), (100, 3), (12, 4), (12, 6), (20, 5), (40, 10)]
    wider = [(100, 3), (12, 4), (12, 6), (20, 5), (40, 10)]
    rows = [(*sizes, 1, 0) for sizes in alike] + [(*sizes, 4, 0) for sizes in wider]
    rows += [(60, 5, 1, 8), (60, 10, 1, 8), (60, 7, 1, 5), (60, 7, 3, 12)]
    names = ["subjects", "group", "spread", "shift"]
    scenarios = [dict(zip(names, row, strict=True)) for row in rows]
    groups = study(options, "small_samples", null_replicate, scenarios).groupby(names, sort=False)
    table = groups[list(KINDS)].agg(lambda p: f"{100 * (p.dropna() < 0.05).mean():.1f}")
    untested = groups[KINDS[0]].agg(lambda p: p.isna().sum())
    print(markdown(table.assign(df=groups["df"].median().round(1), untested=untested)))


def bias(options: argparse.Namespace) -> None:
    """The paper's algorithm and the default, on 4,000 subjects of 4 rows."""
    simulation = mm.datasets.short_series(4000)
    truth, columns = simulation.truth, {}
    names = ["intercept 1", "intercept 2", "gate intercept", "gate slope", "σ1", "σ2", "Σ"]

    def entries(found, order, sign=1):
        beta, sigma = np.asarray(found["beta"])[order], np.asarray(found["sigma"])[order]
        gate = sign * np.asarray(found["alpha"])[1]
        return [*beta[:, 0], *gate, *sigma, np.asarray(found["cov_u"]).item()]

    columns["truth"] = entries(truth, [0, 1])
    for method in ("laplace-em", "quadrature"):
        fit = true_model(simulation).fit(simulation.data, method=method)
        order = match(fit.params, truth)
        columns[method] = entries(fit.params, order, 1 if order[0] == 0 else -1)
    columns["std_error"] = entries(fit.standard_errors(), order)
    print(markdown(pd.DataFrame(columns, names).round(3)))


def experts(options: argparse.Namespace) -> None:
    """BIC should find 3 experts in Case 3, and 1 in Example 2."""
    for simulation in mm.datasets.example3(3), mm.datasets.example2():
        print(mm.select_experts(true_model(simulation), simulation.data))


def nuts(options: argparse.Namespace) -> None:
    """Full Bayes beside the fit, on Case 2."""
    simulation = mm.datasets.example3(2)
    print(true_model(simulation).fit(simulation.data).nuts())


if __name__ == "__main__":
    run_parts(__doc__, 500, intervals, small_samples, bias, experts, nuts)
