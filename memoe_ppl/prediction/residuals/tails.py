"""The probabilities below, at and above a response, given the random effects and the expert.

All are logarithms, and the smaller tail is never taken as 1 less the greater, so that a response
far out keeps its distance. SciPy serves the usual laws, whose special functions are slow in JAX.
Any other law needs only `log_prob` and `support`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.transforms import biject_to
from scipy import special

from memoe_ppl.program import tracing
from memoe_ppl.program.distributions import Binomial, Censored, NegativeBinomialLogMean, Ordinal
from memoe_ppl.program.probing.response import has_mass_at_zero

# Distances from the response at which an unknown density is summed. Evenly spaced in their
# logarithm, they make a trapezoid rule that needs no scale, and is good to 1e-4.
_LOG_STEP = 0.5
_DISTANCES = np.exp(np.arange(-24, 24, _LOG_STEP))
# The same for whole numbers: each of the nearest, then ever fewer, each standing for those around.
_STEPS = np.unique(np.round(np.geomspace(1, 1e7, 250)))
_PROBE = 1e-7  # a relative step that tells on which side a density falls
_SMALLEST_CDF = 1e-9  # further out, a law's own distribution function may have lost its digits

# The name of a function in `_CLOSED_FORMS`, and its arguments. Compiled code returns it, and as
# the key of a dict the name may come along.
Description = dict[str, tuple[Any, ...]]


class Tails(NamedTuple):
    """Logarithms of P(Y < y), P(Y = y) and P(Y > y)."""

    below: np.ndarray
    at: np.ndarray
    above: np.ndarray

    def normalised(self) -> "Tails":
        total = np.logaddexp(np.logaddexp(self.below, self.at), self.above)
        return Tails(*(part - total for part in self))

    def scores(self, uniform: np.ndarray | float = 0.5) -> np.ndarray:
        """The normal quantile of P(Y < y) + uniform P(Y = y)."""
        lower = np.logaddexp(self.below, np.log(uniform) + self.at)
        upper = np.logaddexp(self.above, np.log1p(-uniform) + self.at)
        return np.where(lower < upper, 1, -1) * special.ndtri_exp(np.minimum(lower, upper))


def describe(law: dist.Distribution, y: Array) -> tuple[Description, Array]:
    """In compiled code: what `tails_of` needs of a law at `y`, and the side on which `y` is
    censored (-1 below, 1 above, 0 on neither)."""
    law, side = tracing.unwrap(law), jnp.zeros_like(y)
    if isinstance(law, Censored):
        law, side = law.base, 1.0 * (y >= law.upper) - 1.0 * (y <= law.lower)
    elif isinstance(law, dist.LeftCensoredDistribution | dist.RightCensoredDistribution):
        sign = -1.0 if isinstance(law, dist.LeftCensoredDistribution) else 1.0
        law, side = tracing.unwrap(law.base_dist), jnp.where(law.censored, sign, 0.0)
    kind = type(law)  # a subclass may be another law
    if kind is dist.Normal:
        return {"normal": (y, law.loc, law.scale)}, side
    if kind is dist.StudentT:
        return {"student": ((y - law.loc) / law.scale, law.df)}, side
    at = law.log_prob(y)
    if kind is dist.Poisson:
        return {"poisson": (at, y, law.rate)}, side
    if kind in (dist.GammaPoisson, dist.NegativeBinomial2, NegativeBinomialLogMean):
        return {"negative binomial": (at, y, law.concentration, law.mean)}, side
    if kind in (dist.BinomialLogits, dist.BinomialProbs, Binomial):
        return {"binomial": (at, y, law.total_count, law.logits)}, side
    if kind is Ordinal:
        cuts = jnp.pad(law.cutpoints, 1, constant_values=(-jnp.inf, jnp.inf))
        place = (law.levels < y[..., None]).sum(-1)
        below, above = cuts[place] - law.predictor, law.predictor - cuts[place + 1]
        return {"given": (jax.nn.log_sigmoid(below), at, jax.nn.log_sigmoid(above))}, side
    if has_mass_at_zero(law):
        zero, rest = jnp.log(law.gate), jnp.log1p(-law.gate)
        y, nothing = jnp.broadcast_to(y, at.shape), jnp.full(at.shape, -jnp.inf)
        below, _, above = _integrated(tracing.unwrap(law.base_dist), jnp.where(y > 0, y, 1))
        beyond = jnp.logaddexp(zero, rest + below), nothing, rest + above
        parts = zip(beyond, (nothing, zero, rest), strict=True)
        return {"given": tuple(jnp.where(y > 0, *pair) for pair in parts)}, side
    summed = _summed if law.support.is_discrete else _integrated
    return {"given": summed(law, jnp.broadcast_to(y, at.shape))}, side


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def tails_of(description: Description, side: np.ndarray) -> Tails:
    """Finish in NumPy what `describe` began."""
    ((name, arguments),) = description.items()
    below, at, above = _CLOSED_FORMS[name](*arguments)
    if side.any():
        beyond = np.select([side < 0, side > 0], [below, above], -np.inf)
        at = np.logaddexp(at, beyond)
        below, above = np.where(side < 0, -np.inf, below), np.where(side > 0, -np.inf, above)
    return Tails(below, at, above)


def _from_one(tail: np.ndarray, at: np.ndarray, is_lower: np.ndarray) -> Tails:
    """The other tail is what is left."""
    rest = np.log(np.maximum(-np.expm1(at) - np.exp(tail), 0))
    return Tails(np.where(is_lower, tail, rest), at, np.where(is_lower, rest, tail))


def normal(y: np.ndarray, location: np.ndarray, scale: np.ndarray) -> Tails:
    z = (y - location) / scale
    return _from_one(special.log_ndtr(-np.abs(z)), np.full(z.shape, -np.inf), z < 0)


def _student(t: np.ndarray, df: np.ndarray) -> Tails:
    tail = np.log(special.stdtr(df, -np.abs(t)))
    if (lost := np.isneginf(tail)).any():  # past 1e-308, the first term of the expansion
        nu, ratio = df[lost], t[lost] ** 2 / df[lost]
        height = -nu / 2 * np.log1p(ratio) + np.log1p(1 / ratio) / 2
        tail[lost] = height - np.log(nu) - special.betaln(nu / 2, 0.5)
    return _from_one(tail, np.full(t.shape, -np.inf), t < 0)


def _count(
    at: np.ndarray,
    is_lower: np.ndarray,
    below: Callable[..., np.ndarray],
    above: Callable[..., np.ndarray],
    y: np.ndarray,
    *parameters: np.ndarray,
) -> Tails:
    """A tail that underflows is small beside `at`, which then carries the distance."""
    tail = np.zeros(at.shape)
    for function, chosen in ((below, is_lower & (y > 0)), (above, ~is_lower)):
        tail[chosen] = function(y[chosen], *(part[chosen] for part in parameters))
    return _from_one(np.log(tail), at, is_lower)


def _poisson(at: np.ndarray, y: np.ndarray, rate: np.ndarray) -> Tails:
    return _count(
        at, y + 1 < rate, special.gammaincc, lambda y, rate: special.gammainc(y + 1, rate), y, rate
    )


def _negative_binomial(at: np.ndarray, y: np.ndarray, size: np.ndarray, mean: np.ndarray) -> Tails:
    return _count(
        at,
        y + 1 < mean,
        lambda y, size, mean: special.betainc(size, y, size / (size + mean)),
        lambda y, size, mean: special.betainc(y + 1, size, mean / (size + mean)),
        y,
        size,
        mean,
    )


def _binomial(at: np.ndarray, y: np.ndarray, n: np.ndarray, logits: np.ndarray) -> Tails:
    return _count(
        at,
        y < n * special.expit(logits),
        lambda y, n, logits: special.betainc(n - y + 1, y, special.expit(-logits)),
        lambda y, n, logits: np.where(
            y < n, special.betainc(y + 1, n - y, special.expit(logits)), 0
        ),
        y,
        n,
        logits,
    )


_CLOSED_FORMS: dict[str, Callable[..., Tails]] = {
    "normal": normal,
    "student": _student,
    "poisson": _poisson,
    "negative binomial": _negative_binomial,
    "binomial": _binomial,
    "given": Tails,
}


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


def _summed(law: dist.Distribution, y: Array) -> tuple[Array, Array, Array]:
    """A law of whole numbers. With few values both tails are summed, and otherwise the smaller."""

    def log_mass(value: Array) -> Array:
        inside = law.support(value)
        return jnp.where(inside, law.log_prob(jnp.where(inside, value, y)), -jnp.inf)

    at, binary = law.log_prob(y), law.support is dist.constraints.boolean
    top = 1 if binary else getattr(law.support, "upper_bound", np.inf)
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


def _integrated(law: dist.Distribution, y: Array) -> tuple[Array, Array, Array]:
    """A law with a density, which is mapped to the real line and integrated where it falls."""
    to_support = biject_to(law.support)

    def log_height(x: Array) -> Array:
        value = to_support(x)
        return law.log_prob(value) + to_support.log_abs_det_jacobian(x, value)

    x = to_support.inv(y)
    unit = jnp.maximum(jnp.abs(x), 1.0)
    is_lower = log_height(x - _PROBE * unit) < log_height(x + _PROBE * unit)
    away = jnp.where(is_lower, -unit, unit)
    tail = _log_sum(lambda step: log_height(x + away * step), _DISTANCES, _LOG_STEP * _DISTANCES, y)
    is_lower ^= to_support(x + 1) < to_support(x - 1)  # the map to an upper bound turns the line
    below, at, above = _with_rest(tail + jnp.log(unit), jnp.full(y.shape, -jnp.inf), is_lower)
    try:  # a density with several peaks needs its own distribution function
        own = law.cdf(y)
    except (NotImplementedError, ImportError):
        return below, at, above
    trusted = jnp.minimum(own, 1 - own) > _SMALLEST_CDF
    return jnp.where(trusted, jnp.log(own), below), at, jnp.where(trusted, jnp.log1p(-own), above)
