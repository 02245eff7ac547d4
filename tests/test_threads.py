"""Work that is split among threads or processes always comes back.

Each script runs in a process of its own with two threads, as the suite's workers have only one.
"""

import os
import subprocess
import sys

import pytest


def run(script):
    environment = os.environ | {"PJRT_NPROC": "2"}
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, env=environment, timeout=240, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_subject_labels_with_more_rows_than_one_part_holds():
    found = run("""
import numpy as np, memoe_ppl as mm
from scipy import special, stats
who, t = np.arange(230).repeat(36), np.tile(np.linspace(0, 1, 36), 230)
y = np.random.default_rng(0).poisson(np.exp(np.where(who % 2, 1 - 2 * t, t - 1)))
model = mm.MoE("y ~ t", 2, subject="id", labels="subject", family="poisson")
fit = model.fit({"id": who, "t": t, "y": y}, n_starts=4)
each = stats.poisson.logpmf(y, np.exp(fit.params.beta.values @ [t**0, t])).reshape(2, 230, 36)
joint = special.log_softmax(fit.params.alpha.values) + each.sum(2)
print(fit.log_likelihood, special.logsumexp(joint, 0).sum())
""")
    fitted, by_hand = map(float, found.split())
    assert fitted == pytest.approx(by_hand, abs=1e-6)


def test_jobs_may_split_their_own_work():
    found = run("""
from memoe_ppl.program.tracing import exclusively
from memoe_ppl.running import in_threads, meanwhile, streamed

def job(n):
    with meanwhile(lambda: list(in_threads(abs, [1, 2]))):
        return sum(in_threads(abs, range(n))) + sum(streamed(abs, range(n)))

def traced(n):
    with exclusively():
        return n

with exclusively():
    held = sum(in_threads(traced, range(4)))
print(sum(in_threads(job, [3, 3, 3])), sum(streamed(job, [3, 3, 3])), held)
""")
    assert found.split() == ["18", "18", "6"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_a_forked_process_has_new_threads_and_refuses_jax():
    found = run("""
import multiprocessing
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.running import in_threads

double = compiled()(lambda x: 2 * x)
def threads(n): return sum(in_threads(abs, range(n)))
def kernel(n): return float(double(n))

threads(100), kernel(1)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply(threads, (4,)))
    try:
        pool.apply(kernel, (1,))
    except RuntimeError as error:
        print(error)
""")
    assert found.startswith("6\n") and "process_pool()" in found
