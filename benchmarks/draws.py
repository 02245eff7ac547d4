"""The speed and the accuracy of `Fit.to_inference_data`.

    python benchmarks/draws.py [--part ...] [--released CHECKOUT] [--nuts FILE]

`speed` times each fit's first call in a fresh process, beside the checkout given as --released.
`against_nuts` runs a long NUTS unless --nuts names a file that holds one.
"""

import argparse
import os
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from common import PBC_MODEL, markdown
from panels import PANELS

import memoe_ppl as mm

LEVELS = [0.05, 0.5, 0.95]
ROW_MODEL = mm.MEMoE("log_bili ~ years + bili0 + (1 + years | id)", 2, gate="~ bili0")
GROWTH_MODEL = mm.MEMoE("log_bili ~ years + (1 + years | id)", 2, labels="subject")
PANEL_FITS = [
    ("sleepstudy", 1, "observation"),
    ("epil", 1, "observation"),
    ("Milk", 2, "subject"),
    ("Blackmore", 2, "subject"),
    ("ChickWeight", 2, "subject"),
    ("dietox", 2, "subject"),
    ("Sitka89", 2, "subject"),
    ("Soybean", 2, "observation"),
    ("Dialyzer", 2, "observation"),
]


def train() -> pd.DataFrame:
    visits = mm.datasets.pbc()
    return visits.drop(visits.sample(frac=0.2, random_state=0).index)


def pbc_fit(name: str) -> mm.Fit:
    if name == "rows":
        return ROW_MODEL.fit(train())
    return {"growth": GROWTH_MODEL, "paper": PBC_MODEL}[name].fit(mm.datasets.pbc())


def timed(name: str) -> None:
    """Print the seconds of a first call, with whatever it compiles, and of a second."""
    import arviz  # noqa: F401 (its import is no part of the work)

    fit = pbc_fit(name)
    for _ in range(2):
        start = time.perf_counter()
        k = fit.to_inference_data().posterior.attrs["pareto_k"]
        print(time.perf_counter() - start)
    print(k)


def speed(options: argparse.Namespace) -> None:
    rows, here = {}, Path(__file__).resolve().parent
    for name in "rows", "growth", "paper":
        for label, checkout in {"now": here.parent, "released": options.released}.items():
            if checkout:
                paths = os.pathsep.join([str(checkout.resolve()), str(here)])
                command = [sys.executable, "-P", "-c", f"import draws; draws.timed({name!r})"]
                printed = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": paths})
                rows[name, label] = np.array(printed.split(), float)
    print(markdown(pd.DataFrame(rows, ["first call", "second call", "k"]).T.round(2)))


def scaling(options: argparse.Namespace) -> None:
    data, rows = train(), {}
    fit = ROW_MODEL.fit(data)
    for copies in 1, 4, 16:
        stacked = pd.concat([data.assign(id=data.id + 1000 * c) for c in range(copies)])
        larger = ROW_MODEL.fit(stacked.reset_index(drop=True), start=fit)
        larger.to_inference_data(2)
        tracemalloc.start()
        start = time.perf_counter()
        larger.to_inference_data()
        rows[len(stacked)] = time.perf_counter() - start, tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
    print(markdown(pd.DataFrame(rows, ["seconds", "peak MB"]).T.rename_axis("rows").round(1)))


def varying(posterior) -> np.ndarray:
    names = ("beta", "alpha", "sigma", "cov_u")
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    table = np.hstack([posterior[name].to_numpy().reshape(count, -1) for name in names])
    return table[:, table.std(0) > 0]


def against_nuts(options: argparse.Namespace, fit: mm.Fit | None = None, seeds: int = 3) -> None:
    fit = fit or pbc_fit("rows")
    long = xr.open_datatree(options.nuts) if options.nuts else fit.nuts(3000).inference_data
    reference, rows = varying(long["posterior"]), []
    for seed in range(seeds):
        idata = fit.to_inference_data(seed=seed)
        gaps = np.quantile(varying(idata.posterior), LEVELS, 0) - np.quantile(reference, LEVELS, 0)
        rows.append(verdict(idata) | {"largest gap": np.abs(gaps / reference.std(0)).max()})
    print(markdown(pd.DataFrame(rows).rename_axis("seed").round(2)))


def verdict(idata) -> dict:
    names = ("pareto_k", "importance_ess", "distinct_draws", "poor_parameters")
    return {name: idata.posterior.attrs[name] for name in names}


def pointwise(options: argparse.Namespace, fits: dict | None = None, checked: int = 60) -> None:
    """The largest error in a subject's log-likelihood, over the draws farthest apart."""
    from memoe_ppl.sampling.draws import parameters, subjects

    for name, fit in (fits or {name: pbc_fit(name) for name in ("rows", "paper")}).items():
        solution, rng = fit._solution, np.random.default_rng(0)
        thetas = parameters.posterior_sample(solution, 1000, rng, None).draws
        found = subjects.by_subject(solution.objective, solution.theta, thetas, rng, None)
        errors = np.array(
            [
                found.log_marginal[at] - solution.objective.log_marginals(thetas[at])
                for at in subjects.far_apart(solution.theta, thetas, checked)
            ]
        )
        beyond = (np.abs(errors) > 0.01).sum()
        print(
            f"{name}: {errors.min():.4f} to {errors.max():.4f}; {beyond} of {errors.size} over 0.01"
        )


def panels(options: argparse.Namespace, chosen=PANEL_FITS) -> None:
    """The verdict on the draws of the parameters, which the other groups do not change."""
    from memoe_ppl.results.arviz.verdict import judge
    from memoe_ppl.sampling.draws.parameters import posterior_sample

    rows = {}
    for name, k, labels in chosen:
        solution = PANELS[name].model(k, labels).fit(PANELS[name].data())._solution
        sample = posterior_sample(solution, 1000, np.random.default_rng(0), None)
        rows[name, k, labels] = judge(solution, sample).attrs
        print(name, rows[name, k, labels], file=sys.stderr, flush=True)
    print(markdown(pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows)).round(2)))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, scaling, against_nuts, pointwise, panels)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", nargs="+", choices=parts, help="default: all")
    parser.add_argument("--released", type=Path, help="a checkout of an earlier version")
    parser.add_argument("--nuts", type=Path, help="a netCDF file with a posterior group")
    options = parser.parse_args()
    for name in options.part or parts:
        parts[name](options)
