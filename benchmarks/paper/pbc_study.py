"""The PBC analysis over many splits, the choice of K, and the search's reliability."""

import argparse

import numpy as np
from scipy.special import log_softmax, logsumexp

import memoe_ppl as mm
from benchmarks.common import PBC_MODEL, PBC_TERMS, markdown, run_parts, study

MODELS = {
    "MEMoE": PBC_MODEL,
    "MoE": mm.MoE(f"log_bili ~ {PBC_TERMS}", 3, subject="id"),
    "LMM": mm.LMM(PBC_MODEL.formula, random_mean="~ stage0"),
}


def held_out(seed: int, split: str, visits: str) -> list[dict]:
    """Fit 80% of the rows or of the subjects, and predict the rest."""
    data = mm.datasets.pbc()
    data = data if visits == "all" else data[data["years"] > 0]
    unit = (data["id"] if split == "subjects" else data.index).factorize()[0]
    held = (np.random.default_rng(seed).permutation(unit.max() + 1) < 0.2 * unit.max())[unit]
    test, rows = data[held], []
    y = test["log_bili"]
    for name, model in MODELS.items():
        fit = model.fit(data[~held])
        row = {"model": name, "converged": fit.converged}
        top = fit.predict(test, "top-expert", condition=False)
        row["rmse_top_expert"] = np.sqrt(np.mean((top - y) ** 2))
        for suffix, condition in {"": False, "_personal": True}.items():
            if not condition or (split == "rows" and name != "MoE"):
                errors = fit.predict(test, condition=condition) - y
                row[f"rmse{suffix}"] = np.sqrt(np.mean(errors**2))
                sets = fit.prediction_sets(test, condition=condition)
                row[f"coverage{suffix}"] = sets.contains(y).mean()
        rows.append(row)
    return rows


def splits(options: argparse.Namespace) -> None:
    scenarios = [
        {"visits": visits, "split": split}
        for visits in ("all", "without day 0")
        for split in ("rows", "subjects")
    ]
    results = study(options, "pbc_splits", held_out, scenarios)
    groups = results.groupby(["visits", "split", "model"], sort=False)
    columns = ["rmse_top_expert", "rmse", "coverage", "rmse_personal", "coverage_personal"]
    table = groups[columns].agg(lambda v: f"{v.mean():.3f} ± {v.std():.3f}" if v.count() else "")
    print(markdown(table.assign(failed=groups["converged"].agg(lambda v: v.ne(True).sum()))))


def brute_force(fit: mm.Fit) -> float:
    """The log-likelihood by a plain sum over a grid of 401 by 401 random effects."""
    p = {name: value.to_numpy() for name, value in fit.params.items()}
    axis = np.linspace(-7, 7, 401)
    e = np.stack(np.meshgrid(axis, axis)).reshape(2, -1)
    log_weight = 2 * np.log(axis[1] - axis[0]) - 0.5 * (e**2).sum(0) - np.log(2 * np.pi)
    sizes, axes = np.linalg.eigh(p["cov_u"])
    shifts, total = (axes * np.sqrt(sizes.clip(0))) @ e, 0.0
    for _, rows in fit.data.assign(Intercept=1.0).groupby("id"):
        x = rows[fit.params["term"].to_numpy()].to_numpy()
        effects = x[:, :2] @ ((p["kappa"] @ [1, rows["stage0"].iloc[0]])[:, None] + shifts)
        level = log_softmax(x @ p["alpha"].T, 1) - np.log(p["sigma"] * np.sqrt(2 * np.pi))
        residual = rows[["log_bili"]].to_numpy() - x @ p["beta"].T
        terms = (
            level[:, [k]] - 0.5 * ((residual[:, [k]] - effects) / sigma) ** 2
            for k, sigma in enumerate(p["sigma"])
        )
        total += logsumexp(np.logaddexp.reduce(list(terms)).sum(0) + log_weight)
    return total


def searched(seed: int, n_experts: int) -> dict:
    fit = PBC_MODEL.replace(n_experts=n_experts).fit(mm.datasets.pbc(), seed)
    miss = abs(fit.log_likelihood - brute_force(fit))
    return {"log_likelihood": fit.log_likelihood, "miss": miss, "converged": fit.converged}


def seeds(options: argparse.Namespace) -> None:
    results = study(options, "pbc_seeds", searched, [{"n_experts": 2}, {"n_experts": 3}])
    print(markdown(results.set_index("n_experts").sort_index().round(3)))


def experts(options: argparse.Namespace) -> None:
    """Five-fold choice of K by the paper's rule: rows held out, top expert, no conditioning."""
    rule = {"split": "rows", "rule": "top-expert", "condition": False, "score": "rmse"}
    with mm.process_pool(options.workers or 1) as pool:
        choice = mm.select_experts(
            PBC_MODEL, mm.datasets.pbc(), by="cv", n_starts=8, executor=pool, **rule
        )
    print(choice)


if __name__ == "__main__":
    run_parts(__doc__, 10, splits, seeds, experts)
