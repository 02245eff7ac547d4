"""Seconds on public panels, under an earlier commit and under this checkout.

    python benchmarks/real_panels.py COMMIT [--part rows variants program moe]

Every job runs in a new process with no cache, one after another, so the machine must be idle. The
panels are all the Gaussian ones of 1,100 rows or more. A commit's figures are kept in the output
folder; remove them to measure both sides in one run.
"""

import argparse
import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from against_release import ROOT, unpack
from common import markdown
from panels import HELD_OUT, PANELS

FEWEST_ROWS, CENSORED = 1100, 0.2
# What a user runs. It prints each step's seconds, and the fit's log-likelihood.
JOB = """
import time
began = time.perf_counter()
import json, pickle, sys, warnings
import memoe_ppl as mm
warnings.simplefilter("ignore")
part, (formula, k, data, limit) = sys.argv[1], pickle.load(open(sys.argv[2], "rb"))
found = {}

def timed(name, function, since=None):
    since = since or time.perf_counter()
    result = function()
    found[name] = time.perf_counter() - since
    return result

if part == "variants":
    mm.LMM(formula).fit(data)
    for labels in "observation", "subject":
        for name, options, rows in [
            ("gaussian", {}, data),
            ("t", {"family": "student_t"}, data),
            ("censored", {"censor": (limit, None)}, data.assign(y=data.y.clip(limit))),
        ]:
            model = mm.MEMoE(formula, 2, labels=labels, **options)
            fit = timed(f"{labels} {name}", lambda: model.fit(rows))
            found[f"{labels} {name} log-likelihood"] = fit.log_likelihood
else:
    model = mm.MEMoE(formula, k)
    if part == "moe":
        model = mm.MoE(formula.split("+ (")[0], 3)
    elif part == "program":
        from template import template
        model = mm.MEMoE(formula, 2, program=template)
    fit = timed("new process", lambda: model.fit(data), began)
    found["log-likelihood"] = fit.log_likelihood
    if part != "program":
        timed("again", lambda: model.fit(data))
    if part == "rows":
        timed("draws", fit.to_inference_data)
print(json.dumps(found))
"""


def chosen() -> dict[str, tuple]:
    """Each with three experts if the search's benchmark fits those, and else two."""
    found = {}
    for name, panel in PANELS.items():
        if panel.family == "gaussian" and panel.rows and len(data := panel.data()) >= FEWEST_ROWS:
            response, terms = panel.formula.split("~")
            data, k = data.assign(y=data.eval(response)), 3 if 3 in panel.rows else 2
            found[name] = f"y ~{terms}", k, data, float(data.y.quantile(CENSORED))
    return found


def run(source: Path, part: str, job: tuple) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        pd.to_pickle(job, file := Path(folder) / "job")
        paths = os.pathsep.join(map(str, [source, ROOT / "models"]))
        env = os.environ | {"PYTHONPATH": paths, "JAX_ENABLE_COMPILATION_CACHE": "false"}
        command = [sys.executable, "-c", JOB, part, file]
        return json.loads(subprocess.check_output(command, env=env, cwd=folder))


def report(part: str, before: pd.DataFrame, now: pd.DataFrame) -> None:
    print(f"\n{part}, before\n{markdown(before.round(2))}\n\nnow\n{markdown(now.round(2))}\n")
    seconds = [name for name in now if "log-likelihood" not in name]
    ratios = {
        f"{name}: times faster": before[name] / now[name] for name in seconds if name in before
    }
    for name in seconds if part == "variants" else ():
        ratios[f"{name}: times the Gaussian"] = now[name] / now[f"{name.split()[0]} gaussian"]
    for name, ratio in ratios.items():
        every, apart = (np.exp(np.log(r).mean()) for r in (ratio, ratio.filter(HELD_OUT)))
        print(f"{name}: {every:.2f}; on the held-out panels {apart:.2f}")


def main() -> None:
    parser, parts = (
        argparse.ArgumentParser(description=__doc__),
        ["rows", "variants", "program", "moe"],
    )
    parser.add_argument("commit")
    parser.add_argument("--part", nargs="+", choices=parts, default=parts)
    parser.add_argument("--only", nargs="+", help="names of panels")
    parser.add_argument("--alone", action="store_true", help="run only the checkout")
    parser.add_argument("--out", type=Path, default=Path("output"))
    options = parser.parse_args()
    source, jobs = unpack(options.commit, options.out.resolve()), chosen()
    for checkout in source, ROOT:  # as an installation does
        compileall.compile_dir(checkout / "memoe_ppl", quiet=1)
    for part in options.part:
        before, now = {}, {}
        for name in options.only or jobs:
            kept = options.out / f"real_panels_{options.commit}_{part}_{name}.json"
            if not kept.exists() and not options.alone:
                kept.write_text(json.dumps(run(source, part, jobs[name])))
            if kept.exists():
                before[name] = json.loads(kept.read_text())
            now[name] = run(ROOT, part, jobs[name])
            print(time.strftime("%X"), part, name, file=sys.stderr)
        report(part, pd.DataFrame(before).T, pd.DataFrame(now).T)


if __name__ == "__main__":
    main()
