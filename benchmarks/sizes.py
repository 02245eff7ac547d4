"""No model hangs or crashes at any size: each is fitted, and every method of the fit runs once.

    python benchmarks/sizes.py [--rows 1000 10000 100000] [--only poisson] [--timeout 900]

Each case runs in a new process with at least two threads, since work is split only where there are
threads to give it to. A step that passes the timeout is ended, and its stack is kept. Results go to
sizes.jsonl in the output folder, and a second run goes on from there. Compiled code is kept on
disk, so the seconds are no measure of speed.

The two samplers and the report take minutes in a large case. --costly names the sizes for them.
"""

import argparse
import faulthandler
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from common import markdown
from scipy.special import expit

import memoe_ppl as mm
from memoe_ppl.families.registry import FAMILIES
from memoe_ppl.program.memoe import memoe

VISITS, NEW_SUBJECTS, MEAN_ROWS, DRAWS = 10, 100, 10_000, 20


def cases():
    """A program of one's own takes neither censor= nor the ordinal family."""
    for family, labels in itertools.product(FAMILIES, ("observation", "subject")):
        yield family, labels, "plain"
        if FAMILIES[family].takes == "real":
            yield family, labels, "censored"
        if family != "ordinal":
            yield family, labels, "program"


def simulated(family, labels, rows):
    rng, n = np.random.default_rng(0), rows // VISITS
    who, t = np.arange(n).repeat(VISITS), np.tile(np.linspace(0, 1, VISITS), n)
    arm = rng.integers(2, size=n)[who]
    draw = rng.random(n)[who] if labels == "subject" else rng.random(rows)
    eta = np.where(draw < expit(arm - 0.5), 1 + 1.5 * t, -0.5 - t) + rng.normal(0, 0.5, n)[who]
    y = {
        "gaussian": rng.normal(eta, 0.5),
        "student_t": eta + 0.4 * rng.standard_t(4, rows),
        "poisson": rng.poisson(np.exp(eta)),
        "negative_binomial": rng.negative_binomial(5, 5 / (5 + np.exp(eta))),
        "bernoulli": rng.binomial(1, expit(eta)),
        "binomial": rng.binomial(8, expit(eta)),
        "ordinal": np.digitize(rng.logistic(2 * eta), [-2, 0, 2, 4]),
    }[family]
    return pd.DataFrame({"id": who, "t": t, "arm": arm, "y": y, "n": 8, "age": draw[who * VISITS]})


def model_of(family, labels, kind):
    def program(data, n_experts):
        memoe(data, n_experts, family, labels)

    settings = {"censored": {"censor": (-1, None)}, "program": {"program": program}}.get(kind, {})
    left = "cbind(y, n - y)" if family == "binomial" else "y"
    formula = f"{left} ~ t + (1 | id)"
    return mm.MEMoE(formula, 2, gate="~ arm", family=family, labels=labels, **settings)


def methods(fit, data, folder):
    """Each takes all the rows, but for sets and means, which need an integral for each one."""
    model, new = fit.model, data[data.id < NEW_SUBJECTS].assign(id=lambda d: -1 - d.id)
    seen, later = new[new.t < 0.5], new[new.t > 0.5]
    steps = {
        "summary": lambda: repr(fit.summary()),
        "standard_errors": fit.standard_errors,
        "responsibilities": lambda: fit.responsibilities,
        "random_effects": lambda: fit.random_effects,
        "subject_effects": fit.subject_effects,
        "variance_explained": fit.variance_explained,
        "classify": lambda: fit.classify(data),
        "classification": lambda: fit.classification("t"),
        "expert_means": lambda: fit.expert_means(data[:MEAN_ROWS]),
        "test": lambda: fit.test("beta[0, t] = beta[1, t]"),
        "odds_ratios": fit.odds_ratios,
        "posterior_mean": lambda: fit.posterior_mean(
            lambda site, _: site["u"][..., 0], data[:MEAN_ROWS]
        ),
        "predict": fit.predict,
        "prediction_sets": lambda: fit.prediction_sets(later, history=seen),
        "log_score": lambda: fit.log_score(data, condition=False),
        "gate_probabilities": fit.gate_probabilities,
        "simulate": fit.simulate,
        "loo": fit.loo,
        "quantile_residuals": lambda: fit.quantile_residuals("t"),
        "residual_correlation": lambda: fit.residual_correlation("t"),
        "diagnostics": lambda: fit.diagnostics("t"),
        "predictive_check": lambda: fit.predictive_check("t", replicates=2 * DRAWS),
        "to_inference_data": lambda: fit.to_inference_data(DRAWS),
        "nuts": lambda: fit.nuts(DRAWS // 2, DRAWS // 2, 2),
        "plot": lambda: fit.plot.trajectories("t"),
        "report": lambda: fit.report(folder / "fit.html", "t"),
        "save": lambda: fit.save(folder / "fit.nc", draws=DRAWS),
        "load": lambda: mm.load(folder / "fit.nc", program=model.program),
    }
    only_some = {
        "class_probabilities": (model.labels == "subject", lambda: fit.class_probabilities),
        "compare_classes": (model.labels == "subject", lambda: fit.compare_classes("age", data)),
        "level_probabilities": (model.family == "ordinal", fit.level_probabilities),
    }
    public = {name for name in dir(mm.Fit) if name[0] != "_" and callable(getattr(mm.Fit, name))}
    assert public <= {*steps, *only_some}, public - {*steps, *only_some}
    return steps | {name: step for name, (applies, step) in only_some.items() if applies}


def run_case(family, labels, kind, rows, timeout, costly):
    """In the case's own process. Each step prints its name as it begins, and then its seconds."""

    def timed(name, step):
        print(name, end=" ", flush=True)
        faulthandler.dump_traceback_later(timeout, exit=True)
        began, result = time.perf_counter(), step()
        print(f"{time.perf_counter() - began:.2f}", flush=True)
        return result

    matplotlib.use("Agg")
    mm.cache_compiled_code()
    data = simulated(family, labels, rows)
    fit = timed("fit", lambda: model_of(family, labels, kind).fit(data, n_starts=4))
    with tempfile.TemporaryDirectory() as folder:
        for name, step in methods(fit, data, Path(folder)).items():
            if costly or name not in ("to_inference_data", "nuts", "report"):
                timed(name, step)


def launch(case, timeout, costly):
    threads = {"PJRT_NPROC": str(max(2, os.cpu_count() or 2))}
    command = [sys.executable, __file__, "--timeout", str(timeout), "--case", *map(str, case)]
    command += ["--costly"] * (not costly)
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | threads)
    lines = [line.split() for line in done.stdout.splitlines()]
    record = dict(zip(("family", "labels", "kind", "rows"), case, strict=True))
    record["seconds"] = {line[0]: float(line[1]) for line in lines if len(line) == 2}
    if not done.returncode:
        return record | {"outcome": "ok"}
    cause = "timeout" if "Timeout (" in done.stderr else "crash"
    return record | {"outcome": f"{cause} in {lines[-1][0] if lines else '?'}", "log": done.stderr}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[1_000, 10_000, 100_000])
    parser.add_argument("--only", nargs="+", default=[], help="a family, labels or kind; all hold")
    parser.add_argument("--costly", type=int, nargs="*", help="default: every size")
    parser.add_argument("--timeout", type=float, default=900, help="seconds for one step")
    parser.add_argument("--workers", type=int, default=1, help="cases at a time")
    parser.add_argument("--out", type=Path, default=Path("output"), help="folder for the results")
    parser.add_argument("--case", nargs=4, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.case:
        return run_case(
            *options.case[:3], int(options.case[3]), options.timeout, options.costly != []
        )
    costly = options.rows if options.costly is None else options.costly
    options.out.mkdir(parents=True, exist_ok=True)
    store, found = options.out / "sizes.jsonl", {}
    for record in map(json.loads, store.read_text().splitlines() if store.exists() else ()):
        found[record["family"], record["labels"], record["kind"], record["rows"]] = record

    def result(case):
        if found.get(case, {}).get("outcome") != "ok":
            found[case] = launch(case, options.timeout, case[3] in costly)
            with store.open("a") as file:
                file.write(json.dumps(found[case]) + "\n")
        seconds = found[case]["seconds"]
        print(*case, found[case]["outcome"], f"{sum(seconds.values()):.0f} s", flush=True)
        return found[case] | {"fit": seconds.get("fit"), "all": sum(seconds.values())}

    chosen = [case for case in cases() if set(options.only) <= set(case)]
    with ThreadPoolExecutor(options.workers) as pool:
        table = pd.DataFrame(pool.map(result, [(*c, n) for n in options.rows for c in chosen]))
    by_size = table.groupby("rows")
    figures = by_size[["fit", "all"]].agg(["median", "max"]).round()
    figures.columns = [f"{step}, {figure} s" for step, figure in figures.columns]
    figures.insert(0, "ok", by_size.outcome.agg(lambda o: f"{(o == 'ok').sum()} of {len(o)}"))
    print(markdown(figures))
    sys.exit(int((table.outcome != "ok").any()))


if __name__ == "__main__":
    main()
