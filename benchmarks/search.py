"""How often the default fit reaches the best sound optimum known, on public data sets.

A fit is sound if it converged and no expert is collapsed, empty or a duplicate. Fits are compared
by the objective that they maximise: the log-likelihood, with the gate's weak prior. A fit that
beats a record in search_optima.json replaces it there.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import PBC_MODEL, markdown, run_parts, study
from panels import DEVELOPMENT, HELD_OUT, PANELS

import memoe_ppl as mm
from memoe_ppl.estimation.diagnosis.local_optimum import weak_evidence

RECORDS = Path(__file__).with_name("search_optima.json")
UNSOUND = ("Convergence", "CollapsedVariance", "EmptyExpert", "DuplicateExpert")


def replicate(seed: int, item: str, labels: str, k: int, n_starts: int | None = None) -> dict:
    if item == "paper":
        model, data = PBC_MODEL, mm.datasets.pbc()
    else:
        model, data = PANELS[item].model(k, labels), PANELS[item].data()
    began = time.process_time()
    fit = model.fit(data, seed=seed, n_starts=n_starts)
    best = fit.starts[fit.starts["reached_best"]]
    return {
        "objective": best["climbed"].max(),
        "log_likelihood": fit.log_likelihood,
        "sound": not any(note.startswith(UNSOUND) for note in fit.notes),
        "starts": len(fit.starts),
        "seconds": time.process_time() - began,
        "shares": json.dumps(np.round(fit.responsibilities.mean().tolist(), 4).tolist()),
        "table": fit.starts.round(3).to_json(orient="split"),
    }


def cases(panels: dict) -> list[dict]:
    return [
        {"item": item, "labels": labels, "k": k}
        for item, panel in panels.items()
        for labels, values in (("observation", panel.rows), ("subject", panel.subjects))
        for k in values
    ]


def with_gaps(results: pd.DataFrame) -> pd.DataFrame:
    """Add each fit's distance from the record, after bringing the records up to date."""
    records = json.loads(RECORDS.read_text()) if RECORDS.exists() else {}
    names = results["item"] + ", " + results["labels"] + ", " + results["k"].astype(str)
    sound = results["sound"].eq(True)
    for name, fit in zip(names[sound], results[sound].itertuples(), strict=True):
        if fit.objective > records.get(name, -np.inf) + 0.01:
            records[name] = round(fit.objective, 2)
    RECORDS.write_text(json.dumps(records, indent=1, sort_keys=True) + "\n")
    gap = names.map(records) - results["objective"]
    warned = results["table"].map(warns)
    return results.assign(name=names, gap=gap, missed=~(sound & (gap < 1)), warned=warned)


def warns(table: object) -> bool:
    """The LocalOptimumWarning follows from `fit.starts`, so a new rule for it needs no new fits."""
    if not isinstance(table, str):  # the fit failed
        return False
    stored = json.loads(table)
    starts = [dict(zip(stored["columns"], row, strict=True)) for row in stored["data"]]
    return weak_evidence(starts) is not None


def report(options: argparse.Namespace, name: str, scenarios: list[dict]) -> pd.DataFrame:
    results = with_gaps(study(options, f"search_{name}", replicate, scenarios))
    unrecorded = results["name"][results["gap"].isna() & results["error"].eq("")].unique()
    print(f"Left out, as no sound fit has been seen: {list(unrecorded)}")
    results = results[~results["name"].isin(unrecorded)]
    missed = results[results["missed"]]
    print(
        f"{name}: {len(results) - len(missed)} of {len(results)} fits within 1 of the record. Of "
        f"the misses, {(~missed['warned']).sum()} had no LocalOptimumWarning; of the "
        f"others, {results['warned'][~results['missed']].sum()} had one. Median of "
        f"{results['starts'].median():g} starts and {results['seconds'].median():.2g} s."
    )
    print(markdown(missed.groupby("name")["gap"].agg(lambda gap: gap.round(1).tolist())))
    return results


def development(options: argparse.Namespace) -> None:
    """The data sets on which the search was developed."""
    report(options, "development", cases(DEVELOPMENT))


def held_out(options: argparse.Namespace) -> None:
    """The others."""
    report(options, "held_out", cases(HELD_OUT))


def paper(options: argparse.Namespace) -> None:
    """PBC with the paper's formula and three experts."""
    results = report(options, "paper", [{"item": "paper", "labels": "observation", "k": 3}])
    print(results["log_likelihood"].round(1).tolist())


def records(options: argparse.Namespace) -> None:
    """One long search of each case without a record, so that default fits do not set their own."""
    once = argparse.Namespace(**vars(options) | {"replicates": 1})
    known = json.loads(RECORDS.read_text()) if RECORDS.exists() else {}
    new = [case for case in cases(PANELS) if "{item}, {labels}, {k}".format(**case) not in known]
    long = [case | {"n_starts": 200} for case in new]
    with_gaps(study(once, "search_records", replicate, long))


if __name__ == "__main__":
    run_parts(__doc__, 3, records, development, held_out, paper)
