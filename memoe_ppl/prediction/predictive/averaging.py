"""Each expert's probability and mean in a row, averaged over a normal distribution of e.

A rule in all dimensions would miss the tail of an exponential where u is wide. So the rule is fine
along the one line on which the expert's mean is steepest, and coarse across it.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy
from jax import Array

from memoe_ppl.design import Transform
from memoe_ppl.errors import ProgramError
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.floors import NO_GATE
from memoe_ppl.inference.integration import rules
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.prediction.predictive.expectation import MeanIntegrals, expect
from memoe_ppl.program import tracing
from memoe_ppl.program.data import Data
from memoe_ppl.program.density import Affine, ProgramDensity

# In deviations of e. They hold the mean of a logistic curve to 1e-6 where u has a deviation of
# 10, and that of an exponential where it has 7.
_SPACING, _REACH = 0.125, 12.0
_INNER_ORDER = 24  # of the coarser rule, where each node takes an integral of its own
_ACROSS_ORDERS = {1: 9, 2: 5, 3: 3}  # by the number of directions other than the steepest

Rule = tuple[np.ndarray, np.ndarray] | None  # points and weights; None where the mean of e serves


def rule_for(density: ProgramDensity, transform: Transform | None) -> Rule:
    """For a normal distribution of e."""
    q = density.n_random
    if not q or (density.linear if transform is None else density.quadratic):
        return None
    if transform is None:
        line = np.arange(-_REACH, _REACH + _SPACING / 2, _SPACING)
        weights = _SPACING * scipy.stats.norm.pdf(line)
    else:
        coarse = rules.gauss_hermite(1, _INNER_ORDER)
        line, weights = coarse.points[:, 0], coarse.normal_weights
    others, shares = np.zeros((1, q - 1)), np.ones(1)
    if q > 1 and not density.single_index:
        order = _ACROSS_ORDERS.get(q - 1)
        rule = rules.gauss_hermite(q - 1, order) if order else rules.degree_five(q - 1)
        others, shares = rule.points, rule.normal_weights
    points = np.column_stack([line.repeat(len(others)), np.tile(others, (len(line), 1))])
    return points, np.outer(weights, shares).ravel()


def expert_integrals(
    density: ProgramDensity,
    theta: Array,
    constants: Affine,
    data: Data,
    mean: Array,
    root: Array,
    state: Array,
    rule: Rule,
    transform: Transform | None,
) -> Array:
    """The `MeanIntegrals`, [K, rows, 6], in compiled code. Each row is a subject, with a `state`
    and with e = `mean` + `root` v for a standard normal v."""
    k, q, origin = density.n_experts, density.n_random, jnp.zeros_like(mean)
    shape = (k, len(mean))

    def trace_at(v: Array) -> tracing.Trace:
        return density.trace(theta, constants, data, mean + (root * v[:, None]).sum(-1))

    def mean_of(trace: tracing.Trace) -> Array:
        try:
            return jnp.broadcast_to(tracing.unwrap(trace["y"]["fn"]).mean, shape).astype(float)
        except NotImplementedError:
            raise ProgramError(
                f"Site 'y': NumPyro knows no mean for {density.distribution}. Use "
                "prediction_sets()."
            ) from None

    def steepness() -> Array:
        """[K, rows, q]."""
        along = jax.linearize(lambda v: mean_of(trace_at(v)), origin)[1]
        return jnp.stack([along(origin + step) for step in jnp.eye(q)], -1)

    def at(v: Array) -> Array:
        trace, ones = trace_at(v), jnp.ones(shape)
        share = jnp.maximum(jnp.exp(density.log_next(trace, data, state)), NO_GATE)
        distribution = tracing.unwrap(trace["y"]["fn"])
        if transform is None:
            return share[..., None] * jnp.stack([ones, mean_of(trace), *[0 * ones] * 4], -1)
        if density.quadratic and q:
            variance = distribution.scale**2 + (steepness() ** 2).sum(-1)
            distribution = dist.Normal(distribution.loc, jnp.sqrt(variance))
        return share[..., None] * jnp.stack(expect(distribution, transform, shape), -1)

    def add(mirrors: Array, totals: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        point, weight = node
        each = jax.vmap(at)(point - 2 * (mirrors @ point)[..., None] * mirrors)
        return totals + weight * each[jnp.arange(k), jnp.arange(k)], None  # each at its own v

    with tracing.exclusively():
        if rule is None:
            return at(origin)
        mirrors = _mirrors(jax.lax.stop_gradient(steepness())) if q > 1 else jnp.zeros((*shape, 1))
        start = jnp.zeros((*shape, len(MeanIntegrals._fields)))
        return jax.lax.scan(functools.partial(add, mirrors), start, rule)[0]


@compiled("density", "transform")
def weighted_integrals(
    density: ProgramDensity,
    theta: Array,
    constants: Affine,
    batch: Batch,
    mean: Array,
    root: Array,
    state: Array,
    weight: Array,
    rule: Rule,
    transform: Transform | None,
) -> Array:
    """`expert_integrals` summed over each slot's components, [slots, K, 6]."""
    one = functools.partial(expert_integrals, density, theta, constants, density.data(batch))
    found = jax.vmap(functools.partial(one, rule=rule, transform=transform), 1, 0)(
        mean, root, state
    )
    weight = weight.T[:, None, :, None]
    return jnp.where(weight == 0, 0, weight * found).sum(0).swapaxes(0, 1)


def _mirrors(directions: Array) -> Array:
    """The unit normals of mirrors that take the first axis to the line of each direction."""
    first = jnp.eye(directions.shape[-1])[0]
    largest = jnp.abs(directions).max(-1, keepdims=True)
    unit = jnp.where((largest > 0) & jnp.isfinite(largest), directions / largest, first)
    unit /= jnp.linalg.norm(unit, axis=-1, keepdims=True)
    normal = unit + jnp.where(unit[..., :1] < 0, -first, first)
    return normal / jnp.linalg.norm(normal, axis=-1, keepdims=True)
