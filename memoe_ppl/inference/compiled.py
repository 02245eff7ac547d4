"""Compilation in double precision that leaves JAX's global settings alone."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from memoe_ppl.running import refuse_forked_jax


def compiled(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Like ``jax.jit`` with the named arguments static, always in float64."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        jitted = jax.jit(function, static_argnames=static)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            refuse_forked_jax()
            with jax.enable_x64(True):
                return jitted(*args, **kwargs)

        return call

    return decorate
