"""The probabilities below, at and above a response, given the random effects and the expert.

A family knows those of its own distributions. Any other needs only `log_prob` and `support`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions.transforms import biject_to

from memoe_ppl.families.censoring import Censored
from memoe_ppl.families.registry import FAMILIES, family_of
from memoe_ppl.families.tails import Tails
from memoe_ppl.inference.array_types import AnyArray
from memoe_ppl.program import tracing
from memoe_ppl.program.data import Data
from memoe_ppl.program.probing.response import has_mass_at_zero

# Distances from the response at which an unknown density is summed. Evenly spaced in their
# logarithm, they make a trapezoid rule that needs no scale, and is good to 1e-4.
_LOG_STEP = 0.5
_DISTANCES = np.exp(np.arange(-24, 24, _LOG_STEP))
# The same for whole numbers: each of the nearest, then ever fewer, each standing for those around.
_STEPS = np.unique(np.round(np.geomspace(1, 1e7, 250)))
_PROBE = 1e-7  # a relative step that tells on which side a density falls
_SMALLEST_CDF = 1e-9  # further out, a distribution's own cdf may have lost its digits

# A family's name with its `tail_arguments`, or `_GIVEN` with the tails themselves. Compiled code
# returns it, and as the key of a dict the name may come along.
Description = dict[str, tuple[ArrayLike, ...]]
_GIVEN = ""


class PredictiveTails(NamedTuple):
    """By row: the response's place in its predictive distribution."""

    tails: Tails
    mean: np.ndarray  # of that distribution; NaN where NumPyro knows none
    error: np.ndarray  # the standard error of the normal score, from integration


def mean_and_tails(
    distribution: dist.Distribution, data: Data
) -> tuple[ArrayLike, Description, Array]:
    """A `Question`: the mean, and what `describe` gives."""
    try:
        mean = distribution.mean
    except NotImplementedError:
        mean = jnp.nan
    return mean, *describe(distribution, data.y)


def describe(distribution: dist.Distribution, y: Array) -> tuple[Description, Array]:
    """In compiled code: what `tails_of` needs of a distribution at `y`, and the side on which `y`
    is censored (-1 below, 1 above, 0 on neither)."""
    distribution, side = tracing.unwrap(distribution), jnp.zeros_like(y)
    if isinstance(distribution, Censored):
        side = 1.0 * (y >= distribution.upper) - 1.0 * (y <= distribution.lower)
        distribution = distribution.base
    elif isinstance(distribution, dist.LeftCensoredDistribution | dist.RightCensoredDistribution):
        sign = -1.0 if isinstance(distribution, dist.LeftCensoredDistribution) else 1.0
        side = jnp.where(distribution.censored, sign, 0.0)
        distribution = tracing.unwrap(distribution.base_dist)
    if (found := family_of(distribution)) and found[1].tails:
        return {found[0]: found[1].tail_arguments(distribution, y)}, side
    at = distribution.log_prob(y)
    if has_mass_at_zero(distribution):
        zero, rest = jnp.log(distribution.gate), jnp.log1p(-distribution.gate)
        y, nothing = jnp.broadcast_to(y, at.shape), jnp.full(at.shape, -jnp.inf)
        below, _, above = _integrated(
            tracing.unwrap(distribution.base_dist), jnp.where(y > 0, y, 1)
        )
        beyond = jnp.logaddexp(zero, rest + below), nothing, rest + above
        parts = zip(beyond, (nothing, zero, rest), strict=True)
        return {_GIVEN: tuple(jnp.where(y > 0, *pair) for pair in parts)}, side
    summed = _summed if distribution.support.is_discrete else _integrated
    return {_GIVEN: summed(distribution, jnp.broadcast_to(y, at.shape))}, side


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def tails_of(description: Description, side: AnyArray) -> Tails:
    """Finish in NumPy what `describe` began."""
    ((name, arguments),) = description.items()
    finish = None if name == _GIVEN else FAMILIES[name].tails
    below, at, above = finish(*arguments) if finish else map(np.asarray, arguments)
    if side.any():
        beyond = np.select([side < 0, side > 0], [below, above], -np.inf)
        at = np.logaddexp(at, beyond)
        below, above = np.where(side < 0, -np.inf, below), np.where(side > 0, -np.inf, above)
    return Tails(below, at, above)


def _log_sum(
    term: Callable[[Array], Array], steps: np.ndarray, weights: np.ndarray, y: Array
) -> Array:
    """The logarithm of the weighted sum of exp(term(step)), one step at a time."""

    def add(total: Array, node: tuple[Array, Array]) -> tuple[Array, None]:
        value = term(node[0]) + node[1]
        return jnp.logaddexp(total, jnp.where(value < jnp.inf, value, -jnp.inf)), None

    nodes = jnp.asarray(steps), jnp.log(weights)
    return jax.lax.scan(add, jnp.full(y.shape, -jnp.inf), nodes)[0]


def _with_rest(tail: Array, at: Array, is_lower: Array) -> tuple[Array, Array, Array]:
    rest = jnp.log(jnp.maximum(-jnp.expm1(at) - jnp.exp(tail), 0))
    return jnp.where(is_lower, tail, rest), at, jnp.where(is_lower, rest, tail)


def _summed(distribution: dist.Distribution, y: Array) -> tuple[Array, Array, Array]:
    """A distribution of whole numbers. With few values both tails are summed, and otherwise the
    smaller."""

    def log_mass(value: Array) -> Array:
        inside = distribution.support(value)
        return jnp.where(inside, distribution.log_prob(jnp.where(inside, value, y)), -jnp.inf)

    at, binary = distribution.log_prob(y), distribution.support is dist.constraints.boolean
    top = 1 if binary else getattr(distribution.support, "upper_bound", np.inf)
    few = isinstance(top, int | np.integer) and top <= len(_STEPS)
    steps = np.arange(1.0, top + 1) if few else _STEPS
    weights = np.ones(len(steps)) if few else np.gradient(steps)
    above = _log_sum(lambda step: log_mass(y + step), steps, weights, y)
    # Zero is taken apart, as it often has a mass of its own.
    below = _log_sum(
        lambda step: jnp.where(step < y, log_mass(y - step), -jnp.inf), steps, weights, y
    )
    below = jnp.logaddexp(below, jnp.where(y > 0, log_mass(0 * y), -jnp.inf))
    if few:
        return below, at, above
    # Far from y the steps are too long for a narrow peak, so the side that rises is not trusted.
    is_lower = (log_mass(y + 1) > at) | (y < np.flatnonzero(weights > 1)[0]) & (below < above)
    return _with_rest(jnp.where(is_lower, below, above), at, is_lower)


def _integrated(distribution: dist.Distribution, y: Array) -> tuple[Array, Array, Array]:
    """A distribution with a density, which is mapped to the real line and integrated where it
    falls."""
    to_support = biject_to(distribution.support)

    def log_density(x: Array) -> Array:
        value = to_support(x)
        return distribution.log_prob(value) + to_support.log_abs_det_jacobian(x, value)

    x = to_support.inv(y)
    unit = jnp.maximum(jnp.abs(x), 1.0)
    is_lower = log_density(x - _PROBE * unit) < log_density(x + _PROBE * unit)
    away = jnp.where(is_lower, -unit, unit)
    tail = _log_sum(
        lambda step: log_density(x + away * step), _DISTANCES, _LOG_STEP * _DISTANCES, y
    )
    is_lower ^= to_support(x + 1) < to_support(x - 1)  # the map to an upper bound turns the line
    below, at, above = _with_rest(tail + jnp.log(unit), jnp.full(y.shape, -jnp.inf), is_lower)
    try:  # a density with several peaks needs its own distribution function
        own = distribution.cdf(y)
    except (NotImplementedError, ImportError):
        return below, at, above
    trusted = jnp.minimum(own, 1 - own) > _SMALLEST_CDF
    return jnp.where(trusted, jnp.log(own), below), at, jnp.where(trusted, jnp.log1p(-own), above)
