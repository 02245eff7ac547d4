"""Compilation in double precision that leaves JAX's global settings alone."""

import functools
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax

from memoe_ppl.interrupts import aside, on_main_thread
from memoe_ppl.running import refuse_forked_jax, works_alone

_THIS_CALL = threading.local()


def once_a_compilation(check: Callable[[], None]) -> None:
    """Run `check`, unless it has run while the present call of compiled code was traced."""
    if check not in (done := vars(_THIS_CALL).setdefault("checks", set())):
        check()
        done.add(check)


class _NotCompiledError(Exception):
    """Stops a call before it begins to compile."""


def compiled(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Like ``jax.jit`` with the named arguments static, always in float64.

    Nothing can interrupt a compilation, so the main thread leaves them to another.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def traced(*args: Any, **kwargs: Any) -> Any:
            if _THIS_CALL.only_if_compiled:
                raise _NotCompiledError
            return function(*args, **kwargs)

        jitted = jax.jit(traced, static_argnames=static)

        def run(only_if_compiled: bool, args: Any, kwargs: Any) -> Any:
            _THIS_CALL.only_if_compiled, _THIS_CALL.checks = only_if_compiled, set()
            with jax.enable_x64(True):
                return jitted(*args, **kwargs)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            refuse_forked_jax()
            with suppress(_NotCompiledError):
                return run(on_main_thread() and not works_alone(), args, kwargs)
            work = functools.partial(run, False, args, kwargs)
            within = any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves((args, kwargs)))
            return work() if within or jax.config.jax_disable_jit else aside(work)  # type: ignore[attr-defined]

        return call

    return decorate
