"""Running many jobs, here or on an executor, and showing progress."""

import concurrent.futures
import functools
import multiprocessing
import os
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Protocol, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from memoe_ppl.caching import folder_in_use, use_folder
from memoe_ppl.errors import DataError
from memoe_ppl.interrupts import insisting

Job = TypeVar("Job")
Result = TypeVar("Result")


class DaskClient(Protocol):
    def get_executor(self, *, pure: bool) -> concurrent.futures.Executor: ...


Executor = concurrent.futures.Executor | DaskClient


@contextmanager
def progress_bar(progress: bool | None, label: str, total: int | None = None) -> Iterator[tqdm]:
    """For a long job, which Ctrl-C is sure to stop: a bar on stderr.

    With None it appears after two seconds, if a person is watching.
    """
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    bar = tqdm(
        desc=label,
        total=total,
        disable=not (watched if progress is None else progress),
        delay=2 if progress is None else 0,
        mininterval=0.5,
        leave=False,
        bar_format=None if total else "{desc} [{elapsed}{postfix}]",
    )
    with insisting(), bar:
        yield bar


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@functools.cache
def _keep_freed_memory() -> None:
    """glibc hands a large freed block back to the system, and then pays for each of its pages
    again: two fifths of an integral's time. It keeps those no larger than one it has seen freed."""
    np.empty(_LARGEST_KEPT, np.uint8)


_LARGEST_KEPT = 30 * 2**20  # bytes; its own limit is 32 MiB
_BLAS_OWNER = threading.Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our matrices are small: BLAS's idle threads would only take cores from XLA's.

    The limit is the whole process's, so one caller at a time sets and restores it. A second would
    take the first one's limit for the original.
    """
    _keep_freed_memory()
    with ExitStack() as stack:
        if _BLAS_OWNER.acquire(blocking=False):
            stack.callback(_BLAS_OWNER.release)
            stack.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        yield


@functools.cache
def _thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(int(os.environ.get("PJRT_NPROC") or cores or 1), 4)


_THIS_THREAD = threading.local()


@contextmanager
def unthreaded() -> Iterator[None]:
    """Do all work of the block on this thread. For code that the pool's threads may wait for."""
    before, _THIS_THREAD.alone = works_alone(), True
    try:
        yield
    finally:
        _THIS_THREAD.alone = before


@functools.cache
def _pool() -> concurrent.futures.ThreadPoolExecutor:
    # Its threads never hand work on: all of them could be waiting for jobs that none is free to do.
    return concurrent.futures.ThreadPoolExecutor(
        _thread_count(), "memoe", setattr, (_THIS_THREAD, "alone", True)
    )


if hasattr(os, "register_at_fork"):  # a forked process has the pool, but not its threads
    os.register_at_fork(after_in_child=_pool.cache_clear)


def works_alone() -> bool:
    """Whether this thread must not wait for another."""
    return getattr(_THIS_THREAD, "alone", False)


def _threads() -> concurrent.futures.ThreadPoolExecutor | None:
    return None if _thread_count() == 1 or works_alone() else _pool()


@functools.cache
def _first_to_run_jax() -> int:
    return os.getpid()


def refuse_forked_jax() -> None:
    """Call before running JAX, which would wait for ever for threads that a fork leaves behind."""
    if _first_to_run_jax() != os.getpid():
        raise RuntimeError(
            "This process was forked from one that had run JAX, which cannot work after a fork. "
            "Use memoe_ppl.process_pool(), or multiprocessing.get_context('spawn').Pool()."
        )


def in_threads(function: Callable[[Job], Result], items: Sequence[Job]) -> Iterator[Result]:
    """`map` on up to four threads, for work that spends its time in NumPy or XLA.

    XLA's own PJRT_NPROC sets their number. A call from within `function` is a plain `map`.
    """
    pool = _threads() if len(items) > 1 else None
    return map(function, items) if pool is None else pool.map(function, items)


def streamed(function: Callable[[Job], Result], items: Iterable[Job]) -> Iterator[Result]:
    """`in_threads` for items or results too large to hold all at once: one waits for each thread.

    `items` may itself be such a stream.
    """
    if (pool := _threads()) is None:
        yield from map(function, items)
        return
    running: deque[concurrent.futures.Future] = deque()
    for item in items:
        running.append(pool.submit(function, item))
        if len(running) >= _thread_count():
            yield running.popleft().result()
    while running:
        yield running.popleft().result()


@contextmanager
def meanwhile(*functions: Callable[[], object]) -> Iterator[None]:
    """Run optional work on spare threads during the block, if there is more than one core.

    Its errors are dropped: whatever needs the work meets them again.
    """
    futures = [] if (pool := _threads()) is None else list(map(pool.submit, functions))
    yield
    concurrent.futures.wait(futures)


def process_pool(n_workers: int | None = None) -> concurrent.futures.ProcessPoolExecutor:
    """An executor of fresh processes, each on one thread, for any ``executor=`` argument.

    In a script, call it under ``if __name__ == "__main__":``.
    """
    context = multiprocessing.get_context("spawn")
    return concurrent.futures.ProcessPoolExecutor(
        n_workers, context, _start_worker, (folder_in_use(),)
    )


def _start_worker(cache: str | None) -> None:
    os.environ["PJRT_NPROC"] = "1"
    if cache is not None:
        use_folder(cache)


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
    elif isinstance(executor, concurrent.futures.ThreadPoolExecutor):
        # Held from here, the limit lasts through all the jobs. And pandas and xarray change the
        # warning filters for a moment, which on several threads can leave them changed.
        with one_blas_thread(), warnings.catch_warnings():
            yield executor
    elif hasattr(executor, "submit"):
        yield executor
    else:
        raise DataError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}. "
            "Try executor=memoe_ppl.process_pool()."
        )


def as_finished(
    function: Callable[[Job], Result],
    jobs: Iterable[Job],
    executor: Executor | None,
    if_lost: Callable[[Exception], Result] | None = None,
) -> Iterator[tuple[int, Result]]:
    """Yield (place, result) for each job as it ends. Leaving early cancels the rest.

    Jobs that are lost with a worker are run again. One that kills its worker itself has the result
    `if_lost(error)`, or without `if_lost` raises the error.
    """
    if executor is None:
        yield from enumerate(map(function, jobs))
        return
    waiting = dict(enumerate(jobs))
    with _usable(executor) as pool:
        yield from _drain(pool, function, waiting, if_lost)
    while waiting:
        # A death breaks a process pool, and fails all its jobs alike. As they start in order, the
        # culprit is among the first that are left, and running those alone finds it.
        suspects = list(waiting)[: pool._max_workers]  # type: ignore[attr-defined]
        yield from _run_alone(pool, function, {i: waiting.pop(i) for i in suspects}, if_lost)
        with _replacement(pool) as fresh:
            yield from _drain(fresh, function, waiting, if_lost)


def _drain(
    pool: concurrent.futures.Executor,
    function: Callable[[Job], Result],
    waiting: dict[int, Job],
    if_lost: Callable[[Exception], Result] | None,
) -> Iterator[tuple[int, Result]]:
    """Take jobs from `waiting` as they end. Any that remain were lost with a process pool."""
    breaks = (BrokenProcessPool,) * isinstance(pool, concurrent.futures.ProcessPoolExecutor)
    places = {}
    try:
        with suppress(*breaks):
            for place, job in waiting.items():
                places[pool.submit(function, job)] = place
        for future in concurrent.futures.as_completed(places):
            place = places.pop(future)
            try:
                result = future.result()
            except Exception as error:
                if isinstance(error, breaks):
                    continue
                # Dask gives up on a job after it has killed several workers.
                if if_lost is None or type(error).__name__ != "KilledWorker":
                    raise
                result = if_lost(error)
            del waiting[place]
            yield place, result
    finally:
        for future in places:
            future.cancel()


def _run_alone(
    broken: concurrent.futures.Executor,
    function: Callable[[Job], Result],
    jobs: dict[int, Job],
    if_lost: Callable[[Exception], Result] | None,
) -> Iterator[tuple[int, Result]]:
    """Run one job at a time, so that a death can only be its own."""
    while jobs:
        with _replacement(broken, 1) as pool:
            try:
                pool.submit(callable, function).result()
            except BrokenProcessPool as error:
                raise BrokenProcessPool(
                    "The workers die before they start any job. They must be able to import your "
                    "function: define it in a file, not a notebook, and in a script start the "
                    'work under `if __name__ == "__main__":`.'
                ) from error
            for place in list(jobs):
                try:
                    result = pool.submit(function, jobs.pop(place)).result()
                except BrokenProcessPool as error:
                    if if_lost is None:
                        raise
                    yield place, if_lost(error)
                    break
                yield place, result


def _replacement(
    broken: Any, n_workers: int | None = None
) -> concurrent.futures.ProcessPoolExecutor:
    """A pool set up as the broken one was. Its settings have no public names."""
    return concurrent.futures.ProcessPoolExecutor(
        n_workers or broken._max_workers,
        broken._mp_context,
        broken._initializer,
        broken._initargs,
        max_tasks_per_child=broken._max_tasks_per_child,
    )


def map_jobs(
    function: Callable[[Job], Result],
    jobs: Iterable[Job],
    executor: Executor | None,
    progress: bool | None = False,
    label: str = "",
) -> list[Result]:
    """The jobs' results in the jobs' order."""
    jobs = list(jobs)
    results = {}
    with progress_bar(progress, label, len(jobs)) as bar:
        for place, result in as_finished(function, jobs, executor):
            results[place] = result
            bar.update()
    return [results[place] for place in range(len(jobs))]
