"""Drawing data from a program."""

from collections.abc import Mapping

import jax
import numpy as np
from jax import Array
from numpyro import handlers

from memoe_ppl.inference.array_types import AnyArray
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.program import tracing
from memoe_ppl.program.data import Data
from memoe_ppl.program.memoe import Program


def simulate(
    program: Program, data: Data, n_experts: int, params: Mapping[str, AnyArray], seed: int
) -> dict[str, np.ndarray]:
    """One draw of ``u``, ``expert`` and ``y``, given values for the program's parameters."""
    draw = _simulate(program, data, n_experts, dict(params), np.uint32(seed))
    return {name: np.asarray(value) for name, value in draw.items()}


@compiled("program", "n_experts")
def _simulate(
    program: Program, data: Data, n_experts: int, params: dict[str, Array], seed: Array
) -> dict[str, Array]:
    seeded = handlers.seed(
        handlers.substitute(handlers.uncondition(program), params), jax.random.key(seed)
    )
    with tracing.exclusively():
        trace = handlers.trace(seeded).get_trace(data, n_experts)
    return {name: trace[name]["value"] for name in ("u", "expert", "y") if name in trace}
