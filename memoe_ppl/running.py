"""Running many jobs, here or on an executor, and showing progress."""

import concurrent.futures
import functools
import multiprocessing
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from memoe_ppl.errors import DataError


def progress_bar(progress: bool | None, label: str, total: int | None = None) -> tqdm:
    """A bar on stderr. With None it appears after two seconds, if a person is watching."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    return tqdm(
        desc=label,
        total=total,
        disable=not (watched if progress is None else progress),
        delay=2 if progress is None else 0,
        mininterval=0.5,
        leave=False,
        bar_format=None if total else "{desc} [{elapsed}{postfix}]",
    )


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Our matrices are small: BLAS's idle threads would only take cores from XLA's."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _threads() -> concurrent.futures.ThreadPoolExecutor | None:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    count = min(int(os.environ.get("PJRT_NPROC") or cores or 1), 4)
    return concurrent.futures.ThreadPoolExecutor(count, "memoe") if count > 1 else None


def in_threads(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """`map` on up to four threads, for work that spends its time in NumPy or XLA.

    XLA's own PJRT_NPROC sets their number. `function` must not call this again.
    """
    pool = _threads() if len(items) > 1 else None
    return map(function, items) if pool is None else pool.map(function, items)


def process_pool(n_workers: int | None = None) -> concurrent.futures.ProcessPoolExecutor:
    """An executor of fresh processes, each on one thread, for any ``executor=`` argument.

    In a script, call it under ``if __name__ == "__main__":``.
    """
    context = multiprocessing.get_context("spawn")
    return concurrent.futures.ProcessPoolExecutor(n_workers, context, initializer=_one_thread)


def _one_thread() -> None:
    os.environ["PJRT_NPROC"] = "1"


@contextmanager
def _usable(executor: Any) -> Iterator[concurrent.futures.Executor]:
    """A `concurrent.futures` executor as it is, and a Dask client through its own adapter."""
    context = getattr(executor, "_mp_context", None)
    if hasattr(executor, "get_executor"):
        yield executor.get_executor(pure=False)
    elif context is not None and context.get_start_method() == "fork":
        # JAX deadlocks in a forked process, so fresh processes of the same number stand in.
        with process_pool(executor._max_workers) as fresh:
            yield fresh
    elif hasattr(executor, "submit"):
        yield executor
    else:
        raise DataError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}. "
            "Try executor=memoe_ppl.process_pool()."
        )


def as_finished(
    function: Callable[[Any], Any], jobs: Iterable[Any], executor: Any
) -> Iterator[tuple[int, Any]]:
    """Yield (place, result) for each job as it ends. Leaving early cancels the rest."""
    if executor is None:
        yield from enumerate(map(function, jobs))
        return
    with _usable(executor) as pool:
        places = {pool.submit(function, job): place for place, job in enumerate(jobs)}
        try:
            for future in concurrent.futures.as_completed(places):
                yield places.pop(future), future.result()
        finally:
            for future in places:
                future.cancel()


def map_jobs(
    function: Callable[[Any], Any],
    jobs: Iterable[Any],
    executor: Any,
    progress: bool | None = False,
    label: str = "",
) -> list[Any]:
    """The jobs' results in the jobs' order."""
    jobs = list(jobs)
    results = [None] * len(jobs)
    with progress_bar(progress, label, len(jobs)) as bar:
        for place, result in as_finished(function, jobs, executor):
            results[place] = result
            bar.update()
    return results
