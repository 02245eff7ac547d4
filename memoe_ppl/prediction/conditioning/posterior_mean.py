"""The posterior mean of any function of a subject's random effects and labels."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.design import Design
from memoe_ppl.design.encoding.arrays import take_rows
from memoe_ppl.errors import ProgramError
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.inference.integration.integrand import conditional
from memoe_ppl.inference.integration.nodes import Nodes
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.prediction.conditioning.components import Components
from memoe_ppl.prediction.conditioning.posterior import over_subjects
from memoe_ppl.program.data import Data
from memoe_ppl.program.density import Affine, ProgramDensity

Function = Callable[[dict[str, Array], Data], Array]

_POINTS = 2048  # for each mode
_SUBJECTS = 256  # at a time, which bounds memory


def posterior_mean(
    problem: Problem, theta: np.ndarray, design: Design, function: Function, by_row: bool
) -> np.ndarray:
    """For each subject of `design`, or each row, given that subject's rows."""
    kernel = jax.jit(functools.partial(_sums, problem.density, function, by_row))
    found = np.empty(len(design.y if by_row else design.w))
    for start in range(0, len(design.w), _SUBJECTS):
        rows = np.flatnonzero((design.subject >= start) & (design.subject < start + _SUBJECTS))
        part = take_rows(design, rows)
        target = problem.program_target(part)
        parts = over_subjects(lambda own: own.resampled(_POINTS), problem.likelihood(part), theta)
        subject, state, weights, points, _ = Components.joined(parts)
        bound = functools.partial(kernel, theta, target.constants)
        subject, points, weights = Nodes(subject, points, weights, state).tasks()
        with jax.enable_x64(True):
            if by_row:
                found[rows] = target.panel.add_by_row(bound, subject, points, weights)[:, 0]
            else:
                sums = target.panel.map(bound, subject, points, weights)
                found[start : start + _SUBJECTS] = np.bincount(subject, sums)
    return found


def _sums(
    density: ProgramDensity,
    function: Function,
    by_row: bool,
    theta: Array,
    constants: Affine,
    batch: Batch,
    nodes: Array,
    weights: Array,
) -> Array:
    """The function summed over weighted nodes and over labels: [slots], or [1, L, T]."""
    data, k = density.data(batch), density.n_experts
    shape = (k, len(data.y if by_row else data.w))

    def at_node(e: Array) -> Array:
        trace = density.trace(theta, constants, data, e)
        sites = {name: site["value"] for name, site in trace.items() if site["type"] != "plate"}
        value = jnp.asarray(function(sites, density.data(batch, filled=False)), float)
        alone = not by_row and not density.labels.by_subject
        # Where u has an axis of experts, [K, 1] is also what the slip u[:, 0] gives.
        by_label = [] if alone else [shape] if density.effects_by_label else [shape, (k, 1)]
        if value.shape not in (shape[1:], (1, shape[1]), *by_label):
            raise ProgramError(_wrong_shape(value.shape, data, by_row, alone))
        return jnp.broadcast_to(value, shape)

    values = jax.vmap(at_node, 1, 1)(nodes)  # [K, Q, rows or slots]
    gamma = conditional(density, theta, constants, batch, nodes.T)[1]  # [K, Q, L or 1, T]
    if by_row:
        values, share = values.reshape(k, -1, *batch.mask.shape), gamma * batch.spread(weights.T)
    else:
        first = jnp.searchsorted(batch.owner, jnp.arange(batch.slots))
        share = jnp.take(gamma[:, :, 0], first, -1, mode="clip") * weights.T
    sums = jnp.where(share == 0, 0, share * values).sum((0, 1))
    return sums[None] if by_row else sums


def _wrong_shape(found: tuple[int, ...], data: Data, by_row: bool, alone: bool) -> str:
    """The data come in padded pieces, whose sizes would mean nothing to the user."""
    unit, other = ("row", "subject") if by_row else ("subject", "row")
    sizes = {len(data.w): "subjects", len(data.y): "rows"}
    shape = ", ".join(sizes.get(size, str(size)) for size in found)
    hint = "Index from the right, as in site['u'][..., 0], and to rows with [..., data.subject]."
    if alone:
        hint = "The labels belong to rows, so only a function by row may use them."
    return (
        f"The function gave shape [{shape}]; it must give [{unit}s]"
        f"{'' if alone else f' or [experts, {unit}s]'}. {hint} For one number a {other}, pass "
        f"by={other!r}."
    )
