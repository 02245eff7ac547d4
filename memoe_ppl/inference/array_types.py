"""What lets one function serve NumPy's arrays and JAX's."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

AnyArray = Any  # NumPy's outside compiled code and JAX's within it, which have no type in common
Constants = Any  # the arrays that a density needs besides theta, in a tree of its own making
Kernel = Callable[..., AnyArray]  # compiled or not; it may give a tree of arrays
State = TypeVar("State")


def namespace(*arrays: AnyArray) -> ModuleType:
    """NumPy; or JAX's counterpart, if any of the arrays is JAX's."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def while_loop(
    xp: ModuleType, going: Callable[[State], AnyArray], step: Callable[[State], State], state: State
) -> State:
    if xp is jnp:
        return jax.lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state
