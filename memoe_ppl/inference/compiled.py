"""Compilation in double precision that leaves JAX's global settings alone."""

import functools
import threading
from collections.abc import Callable, Hashable

import jax
import numpy as np

from memoe_ppl.inference.array_types import AnyArray, Kernel
from memoe_ppl.interrupts import aside, on_main_thread
from memoe_ppl.running import refuse_forked_jax, works_alone

_THIS_CALL = threading.local()


def once_a_compilation(check: Callable[[], None]) -> None:
    """Run `check`, unless it has run while the present call of compiled code was traced."""
    if check not in (done := vars(_THIS_CALL).setdefault("checks", set())):
        check()
        done.add(check)


def _signature(leaves: list[object], structure: Hashable) -> int:
    """Calls with the same one run the same compiled code. As a number, it keeps nothing alive."""

    def kind(leaf: object) -> object:
        if isinstance(leaf, np.ndarray | np.generic | jax.Array):
            return leaf.shape, leaf.dtype
        return float if isinstance(leaf, float) else leaf

    return hash((structure, *map(kind, leaves)))


def compiled(*static: str) -> Callable[[Kernel], Kernel]:
    """Like ``jax.jit`` with the named arguments static, always in float64.

    Nothing can interrupt a compilation, so the main thread leaves them to another.
    """

    def decorate(function: Kernel) -> Kernel:
        jitted, seen = jax.jit(function, static_argnames=static), set[int]()

        def run(args: tuple[object, ...], kwargs: dict[str, object]) -> AnyArray:
            _THIS_CALL.checks = set()
            with jax.enable_x64(True):
                return jitted(*args, **kwargs)

        @functools.wraps(function)
        def call(*args: object, **kwargs: object) -> AnyArray:
            refuse_forked_jax()
            if not on_main_thread() or works_alone() or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
                return run(args, kwargs)
            # To find out by stopping the trace would shut JAX's quick dispatch for good.
            leaves, structure = jax.tree.flatten((args, kwargs))
            within = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
            if within or (signature := _signature(leaves, structure)) in seen:
                return run(args, kwargs)
            result = aside(functools.partial(run, args, kwargs))
            seen.add(signature)
            return result

        return call

    return decorate
