"""fit.loo() against real refits, and the effective draws a second of fit.nuts().

The part `nuts` uses the public interface alone, so it also runs on an earlier release.
"""

import argparse
import time

import pandas as pd

import memoe_ppl as mm
from benchmarks.common import PBC_MODEL, markdown, run_parts
from benchmarks.panels import PANELS

VISITS = mm.datasets.pbc()
TRAIN = VISITS.drop(VISITS.sample(frac=0.2, random_state=0).index)
ROW_MODEL = mm.MEMoE("log_bili ~ years + bili0 + (1 + years | id)", 2, gate="~ bili0")


def against_refits(name: str, model: mm.MEMoE, data: pd.DataFrame) -> dict:
    model.fit(data).loo()  # compiles
    start = time.perf_counter()
    fit = model.fit(data)
    fitted = time.perf_counter()
    found = fit.loo()
    seconds, exact = time.perf_counter() - fitted, 0.0
    for subject in found.pointwise.index:
        held = data[found.pointwise.index.name] == subject
        again = model.fit(data[~held], start=fit)
        exact += again.log_score(data[held], by="subject").sum()
    gap = fit.log_likelihood - exact
    return {
        "data": name,
        "subjects": fit.n_subjects,
        "refitted": found.table["refitted"].sum(),
        "gap": f"{gap:.1f}",
        "error": f"{(found.elpd - exact) / gap:+.1%}",
        "reliable": found.reliable,
        "fit_seconds": f"{fitted - start:.2f}",
        "loo_seconds": f"{seconds:.2f}",
    }


def cases() -> dict[str, tuple[mm.MEMoE, pd.DataFrame]]:
    short = mm.datasets.short_series(50)
    found = {
        "PBC, 50 patients, row labels": (ROW_MODEL, VISITS[VISITS["id"] <= 50]),
        "Simulated short series, K=2": (mm.MEMoE(short.formula, 2), short.data),
    }
    for item, k, labels in [
        ("sleepstudy", 1, "observation"),
        ("epil", 1, "observation"),
        ("ChickWeight", 2, "subject"),
        ("Milk", 2, "subject"),
        ("dietox", 2, "subject"),
        ("Produc", 2, "subject"),
    ]:
        name = f"{item}, K={k}" + ", growth mixture" * (labels == "subject")
        found[name] = PANELS[item].model(k, labels), PANELS[item].data()
    return found


def loo(options: argparse.Namespace) -> None:
    rows = [against_refits(name, *case) for name, case in cases().items()]
    print(markdown(pd.DataFrame(rows).set_index("data")))


def loo_rows(options: argparse.Namespace) -> None:
    print(against_refits("PBC, row labels", ROW_MODEL, TRAIN))


def nuts(options: argparse.Namespace) -> None:
    fit = ROW_MODEL.fit(TRAIN)
    start = time.perf_counter()
    posterior = fit.nuts()
    seconds, ess = time.perf_counter() - start, posterior.table["ess_bulk"]
    print(posterior)
    for name, size in {"least": ess.min(), "median": ess.median()}.items():
        print(f"{name} ESS {size:.0f} in {seconds:.0f} s: {size / seconds:.1f} a second")


def nuts_paper(options: argparse.Namespace) -> None:
    print(PBC_MODEL.fit(VISITS).nuts(draws=300, warmup=300))


if __name__ == "__main__":
    run_parts(__doc__, 1, loo, loo_rows, nuts, nuts_paper)
