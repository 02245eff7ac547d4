"""Ctrl-C that is never lost, and never waits for a compilation."""

import _thread
import concurrent.futures
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")
_PAUSE = 0.2  # seconds between two looks at Ctrl-C


def on_main_thread() -> bool:
    """The only one that Ctrl-C reaches."""
    return threading.current_thread() is threading.main_thread()


@contextmanager
def insisting() -> Iterator[None]:
    """Raise KeyboardInterrupt again and again, until it has left the block.

    Python drops one that lands in a callback of the garbage collector, and JAX turns some into
    other errors.
    """
    if not on_main_thread() or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    over, turn, pressed = threading.Event(), threading.Lock(), False

    def repeat() -> None:
        while not over.wait(_PAUSE):
            with turn:
                if not over.is_set():
                    _thread.interrupt_main()

    def handle(*_: object) -> None:
        nonlocal pressed
        if not pressed:
            pressed = True
            _thread.start_new_thread(repeat, ())
        if not over.is_set() and not isinstance(sys.exception(), KeyboardInterrupt):
            raise KeyboardInterrupt

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        over.set()
        with turn:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed and not isinstance(sys.exception(), KeyboardInterrupt):
            raise KeyboardInterrupt


def aside(function: Callable[[], T]) -> T:
    """Call `function` on a thread of its own, so that this one can be interrupted meanwhile."""
    pool = concurrent.futures.ThreadPoolExecutor(1, "memoe-compile")
    future = pool.submit(function)
    pool.shutdown(wait=False)
    while not concurrent.futures.wait([future], _PAUSE).done:
        pass
    return future.result()
