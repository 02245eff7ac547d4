"""Time the default fit beside TMB, flexmix and lme4, and at every size.

The peers need R: apt-get install r-base-dev r-cran-tmb r-cran-rcppeigen r-cran-flexmix r-cran-lme4
Run it on an otherwise idle machine.
"""

import argparse
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from common import PBC_MODEL

import memoe_ppl as mm

HERE = Path(__file__).resolve().parent
X = "y ~ 0 + x1 + x2 + x3 + x4 + x5"
MEMOE = mm.MEMoE(f"{X} + (1 | id)", 3, random_mean="~ w2 + w3 + w4")
RIVALS = {
    "tmb": (MEMOE, [1500, 15_000]),
    "flexmix": (mm.MoE(X, 3), [1500, 15_000]),
    "lme4": (mm.LMM(f"{X} + w2 + w3 + w4 + (1 | id)"), [1500, 15_000, 150_000]),
}


def case3(n_rows: int, uneven: bool = False, seed: int = 0):
    """Case 3. Uneven series have 1 to 3,000 rows, with a median of 3."""
    visits = np.full(n_rows // 15, 15)
    if uneven:
        visits = np.minimum(np.random.default_rng(0).pareto(0.8, n_rows) * 2 + 1, 3000).astype(int)
        visits = visits[np.cumsum(visits) <= n_rows]
    return mm.datasets.example3(3, n_subjects=len(visits), n_visits=visits, seed=seed).data


def timed(work, runs: int):
    """The median of `runs` calls after one that compiles, and the last result."""
    work()
    seconds = []
    for _ in range(runs):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def whole_fit(model, data):
    fit = model.fit(data)
    fit.standard_errors()
    return fit


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**30 if sys.platform == "darwin" else 2**20
    )


def peers(folder: Path) -> None:
    if not shutil.which("Rscript"):
        sys.exit("Rscript was not found, so the peers cannot be timed. See --help.")
    shutil.copy(HERE / "peers" / "memoe.cpp", folder)
    for name, (model, sizes) in RIVALS.items():
        for n_rows in sizes:
            seeds = range(5 if n_rows == 1500 else 1 if name == "tmb" else 3)
            races = np.array([race(name, model, case3(n_rows, seed=s), folder) for s in seeds])
            theirs, ours, _ = np.median(races, axis=0)
            print(
                f"{name}, {n_rows} rows, {len(races)} data sets: {theirs:.3g} s against our "
                f"{ours:.3g} s, ratio {theirs / ours:.3g}; our log-likelihood is higher by "
                f"{races[:, 2].round(2)}"
            )


def race(peer: str, model, data, folder: Path) -> tuple[float, float, float]:
    """The peer's seconds, ours, and our lead in log-likelihood."""
    data.to_csv(folder / "case3.csv", index=False)
    command = ["Rscript", HERE / "peers" / "time_peer.R", peer, "case3.csv"]
    theirs, log_likelihood = subprocess.check_output(command, cwd=folder, text=True).split()[-2:]
    ours, fit = timed(lambda: whole_fit(model, data), 1)
    return float(theirs), ours, fit.log_likelihood - float(log_likelihood)


def cold(folder: Path) -> None:
    case3(1500).to_csv(folder / "case3.csv", index=False)
    jobs = {
        "Case 3": (MEMOE, f"mm.read_table({str(folder / 'case3.csv')!r})"),
        "PBC, K = 3": (PBC_MODEL, "mm.datasets.pbc()"),
    }
    for name, (model, data) in jobs.items():
        script, start = (
            f"import memoe_ppl as mm; mm.{model!r}.fit({data}).summary()",
            time.perf_counter(),
        )
        subprocess.run([sys.executable, "-W", "ignore", "-c", script], check=True)
        print(f"{name} from a new process: {time.perf_counter() - start:.1f} s")


def sizes(folder: Path) -> None:
    for uneven in False, True:
        label = "uneven" if uneven else "even"
        for n_rows in 15_000, 150_000, 1_500_000:
            data = case3(n_rows, uneven)
            if n_rows < 1_500_000:
                whole_fit(MEMOE, data)
            start = time.perf_counter()
            fit = whole_fit(MEMOE, data)
            seconds = time.perf_counter() - start
            print(
                f"{n_rows} rows, {label}: {seconds:.3g} s, peak so far {peak_gigabytes():.2f} GB, "
                f"converged {fit.converged}"
            )


def sets(folder: Path) -> None:
    fit, new = MEMOE.fit(case3(1500)), case3(100_005)[:100_000]
    strangers = new.drop(columns="id")
    print(
        f"100,000 sets, new subjects: {timed(lambda: fit.prediction_sets(strangers), 1)[0]:.2f} s"
    )
    large = MEMOE.fit(new)
    print(f"100,000 sets, known subjects: {timed(lambda: large.prediction_sets(new), 1)[0]:.2f} s")


def memory(folder: Path) -> None:
    for count in range(1, 1001):
        data = mm.datasets.example3(2, n_subjects=40, seed=count).data[: 400 + count % 200]
        MEMOE.replace(n_experts=2).fit(data, n_starts=2).summary()
        if count in (100, 500, 1000):
            print(f"peak after {count} fits: {peak_gigabytes():.3f} GB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, cold, sizes, sets, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "part", nargs="?", choices=parts, help="default: each, in a process of its own"
    )
    parser.add_argument("--out", type=Path, default=Path("output"), help="folder for scratch files")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    if options.part:
        parts[options.part](options.out.resolve())
    for part in [] if options.part else parts:
        subprocess.run([sys.executable, __file__, part, "--out", options.out], check=True)
