"""Rerun the paper's simulation studies, and write their tables and figures."""

import numpy as np

import memoe_ppl as mm
from benchmarks.common import arguments, match, study
from benchmarks.paper.paper_report import report

TAUS = (0.01, 0.1, 0.25, 1.0, 2.5, 5.0)
SCENARIOS = [
    {"design": "Example 1", "tau": 0.0},
    *({"design": "Example 2", "tau": tau} for tau in TAUS if tau != 0.25),
    *({"design": f"Case {case}", "tau": tau} for case in (1, 2, 3) for tau in TAUS),
]
STARTS = 3


def simulate(design: str, tau: float, n_subjects: int, n_visits: int, seed: int):
    if design == "Example 1":
        return mm.datasets.example1(n_subjects * n_visits, seed=seed)
    if design == "Example 2":
        return mm.datasets.example2(tau, n_subjects, n_visits, seed=seed)
    return mm.datasets.example3(int(design[-1]), tau, n_subjects, n_visits, seed=seed)


def replicate(seed: int, design: str, tau: float) -> list[dict]:
    """Fit 80% of the rows. Test on the other 300, and on one row of each of 300 new subjects."""
    simulation = simulate(design, tau, 100, 15, seed)
    held = np.random.default_rng([seed, 1]).permutation(1500) < 300
    train, known = simulation.data[~held], simulation.data[held]
    new = simulate(design, tau, 300, 1, seed + 1).data.drop(columns="id")
    formula, k = simulation.formula, simulation.n_experts
    models = {
        "LMM": mm.LMM(formula),
        "MoE": mm.MoE(formula.removesuffix(" + (1 | id)"), k, subject="id"),
        "ReMoE": mm.ReMoE(formula, k),
        "MEMoE": mm.MEMoE(formula, k, random_mean=simulation.random_mean),
    }
    if tau == 0.25:  # the paper has this value in its table of coverage only
        models = {"MEMoE": models["MEMoE"]}
    rows = []
    for name, model in models.items():
        fit = model.fit(train, n_starts=STARTS)
        params, truth = fit.params, simulation.truth
        order = match(params, truth)
        alpha = params["alpha"].to_numpy()[order]
        row = {
            "model": name,
            "converged": fit.converged,
            "beta_error": params["beta"].to_numpy()[order] - truth["beta"][: len(order)],
            "alpha_error": (alpha - alpha[0] - truth["alpha"][: len(order)])[1:],
        }
        for label, test in {"known": known, "new": new}.items():
            row[f"pmse_{label}"] = np.mean((fit.predict(test) - test["y"]) ** 2)
            if name == "MEMoE" and design.startswith("Case"):
                sets = fit.prediction_sets(test)
                row[f"coverage_{label}"] = sets.contains(test["y"]).mean()
                row[f"length_{label}"] = sets.length.mean()
        if "coverage_new" in row and tau == max(TAUS):  # where the paper's sets fall furthest short
            row["coverage_grid"] = (
                fit.prediction_sets(new, method="paper").contains(new["y"]).mean()
            )
        rows.append(row)
    return rows


if __name__ == "__main__":
    options = arguments(__doc__, replicates=500)
    report(study(options, "paper_study", replicate, SCENARIOS), options.out)
