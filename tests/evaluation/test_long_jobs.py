"""A study outlives its replicates' failures, and threads leave BLAS as they found it."""

import concurrent.futures
import contextlib
import multiprocessing
import os
import sys
import threading
from concurrent.futures.process import BrokenProcessPool
from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import memoe_ppl as mm
from memoe_ppl import running
from memoe_ppl.errors import FailedReplicateWarning
from memoe_ppl.running import map_jobs, one_blas_thread


def fragile(seed, n):
    if n == 2:
        os._exit(1)
    return {"square": n * n, "set_up": os.environ.get("PJRT_NPROC")}


@pytest.mark.slow
def test_a_replicate_that_kills_its_worker(tmp_path):
    scenarios, store = [{"n": n} for n in range(7)], tmp_path / "study.jsonl"
    with mm.process_pool(2) as pool, pytest.warns(FailedReplicateWarning, match="1 rep.*killed"):
        table = mm.run_study(fragile, 1, scenarios, store=store, executor=pool)
    assert table["square"].fillna(-1).tolist() == [0, 1, -1, 9, 16, 25, 36]
    assert table["set_up"].dropna().tolist() == ["1"] * 6
    with pytest.warns(FailedReplicateWarning):  # run here, the failure would end the tests
        assert mm.run_study(fragile, 1, scenarios, store=store).equals(table)


def test_workers_that_cannot_start_are_no_fault_of_a_replicate(tmp_path):
    context, store = multiprocessing.get_context("spawn"), tmp_path / "study.jsonl"
    pool = concurrent.futures.ProcessPoolExecutor(1, context, os._exit, (1,))
    with pool, pytest.raises(BrokenProcessPool, match="before they start"):
        mm.run_study(fragile, 3, [{"n": 0}], store=store, executor=pool)
    assert store.read_text() == ""


def test_a_replicate_that_dask_gives_up_on():
    from distributed import KilledWorker

    class GivingUp(concurrent.futures.Executor):
        def submit(self, function, job):
            future = concurrent.futures.Future()
            future.set_exception(KilledWorker("task", None, 3))
            return future

    with pytest.warns(FailedReplicateWarning, match="KilledWorker"):
        assert len(mm.run_study(fragile, 2, executor=GivingUp())) == 2
    with pytest.raises(KilledWorker):
        map_jobs(abs, [1], GivingUp())


def test_what_a_replicate_may_return(tmp_path, monkeypatch):
    import jax.numpy as jnp
    import numpy as np
    import pandas as pd

    results = [
        lambda: {"v": jnp.asarray(0.5), "w": jnp.asarray([1, 2])},
        lambda: pd.Series({"v": np.float32(1.5)}),
        lambda: pd.DataFrame({"v": [2.5]}),
        lambda: {"v": object()},
        lambda: None,
        lambda: ({"v": 1 / 0} for _ in "a"),
        sys.exit,
    ]
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(tmp_path))
    scenarios = [{"i": i} for i in range(len(results))]
    with pytest.warns(FailedReplicateWarning, match="4 replicates.*not object"):
        table = mm.run_study(
            lambda seed, i: results[i](), 1, scenarios, seed=np.int64(3), store="~/study.jsonl"
        )
    assert table["v"].dropna().tolist() == [0.5, 1.5, 2.5] and table["w"][0] == [1, 2]
    assert (tmp_path / "study.jsonl").read_text().count("\n") == len(results)


def test_a_store_that_cannot_be_written_costs_no_work(tmp_path):
    calls = []
    with pytest.raises(FileNotFoundError, match="folder"):
        mm.run_study(lambda seed: calls.append(seed), 1, store=tmp_path / "absent" / "study.jsonl")
    assert not calls


def test_overlapping_threads_restore_blas(monkeypatch):
    """Against a stand-in, as versions of threadpoolctl differ in which threads they obey."""
    blas = SimpleNamespace(threads=8)

    @contextlib.contextmanager
    def limit(limits, user_api):
        original, blas.threads = blas.threads, limits
        yield
        blas.threads = original

    monkeypatch.setattr(running, "_thread_pools", lambda: SimpleNamespace(limit=limit))
    first, second = one_blas_thread(), one_blas_thread()
    first.__enter__(), second.__enter__()
    assert blas.threads == 1
    first.__exit__(None, None, None), second.__exit__(None, None, None)
    assert blas.threads == 8
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        assert map_jobs(lambda _: blas.threads, range(4), pool) == [1] * 4
    assert blas.threads == 8


def test_a_thread_executor_leaves_blas_as_it_was():
    def limits():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    together = threading.Barrier(2, timeout=60)

    def job(_):
        with one_blas_thread():
            together.wait()

    with threadpool_limits(2, "blas"), concurrent.futures.ThreadPoolExecutor(2) as pool:
        before = limits()
        map_jobs(job, range(6), pool)
        assert limits() == before


def test_a_table_keeps_the_labels_of_its_rows():
    import pandas as pd

    table = pd.DataFrame({"estimate": [1.5, 2.5]}, pd.Index(["beta", "sigma"], name="parameter"))
    found = mm.run_study(lambda seed: table, 1)
    assert found.set_index("parameter")["estimate"].to_dict() == {"beta": 1.5, "sigma": 2.5}
    assert list(mm.run_study(lambda seed: table.reset_index()[1:], 1)) == list(found)
