"""Informative dropout: the slope by the plain model, and by models/shared_dropout.py.

Subjects with steep slopes leave early, and the noise is too large for their few rows to show it.
"""

import argparse

import numpy as np
import pandas as pd

import memoe_ppl as mm
from benchmarks.common import markdown, run_parts, study
from models.shared_dropout import shared_dropout

SLOPE, SUBJECTS, VISITS = 0.5, 300, 6
PLAIN = mm.ReMoE("y ~ t + (1 + t | id)", 2, gate="~ 1", shared_terms="t")
JOINT = PLAIN.replace(program=shared_dropout, subject_observed=["left_at", "left"])


def simulate(rng: np.random.Generator) -> pd.DataFrame:
    u = rng.normal(size=(SUBJECTS, 2)) * [1.0, 0.5]
    leaves = 4 * (rng.exponential(size=SUBJECTS) / np.exp(2.5 * u[:, 1])) ** (1 / 1.2)
    subject, t = np.divmod(np.arange(SUBJECTS * VISITS), VISITS)
    expert = rng.random(len(t)) < 0.3
    y = 6.0 * expert + SLOPE * t + u[subject, 0] + u[subject, 1] * t + rng.normal(size=len(t))
    ends = {"left_at": np.minimum(leaves, VISITS)[subject], "left": (leaves < VISITS)[subject]}
    return pd.DataFrame({"id": subject, "t": t, "y": y, **ends}).query("t < left_at")


def replicate(seed: int) -> dict:
    data = simulate(np.random.default_rng(seed))
    fits = {"plain": PLAIN.fit(data)}
    fits["shared_dropout"] = JOINT.fit(data, start=fits["plain"])
    found = {"left": data.groupby("id")["left"].first().mean()}
    for name, fit in fits.items():
        row = fit.summary().loc["beta[0, t]"]
        found[f"{name} slope"] = row["estimate"]
        found[f"{name} covers"] = float(row["lower"] < SLOPE < row["upper"])
        found[f"{name} converged"] = float(fit.converged)
    return found


def slope(options: argparse.Namespace) -> None:
    results = study(options, "dropout", replicate, [{}])
    print(f"{results['error'].ne('').sum()} of {len(results)} replicates raised an error.")
    columns = results.filter(regex="left|slope|covers|converged")
    print(markdown(columns.agg(["mean", "sem"]).T.round(3)))


if __name__ == "__main__":
    run_parts(__doc__, 20, slope)
