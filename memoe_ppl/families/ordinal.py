"""Ordered levels, by the cumulative logit. The first cutpoint is 0, and the experts share all."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.transforms import ParameterFreeTransform

from memoe_ppl.families.family import (
    LOGISTIC_VARIANCE,
    Family,
    NumPyroDistribution,
    Parameter,
    Response,
    Scale,
)
from memoe_ppl.families.special import bounding_curvature, log_sigmoid, modules, once, sigmoid
from memoe_ppl.families.tails import Tails
from memoe_ppl.inference.array_types import AnyArray
from memoe_ppl.inference.closed_form import ClosedForm, Expansion, RowValues
from memoe_ppl.inference.standard_columns import Standardised

_LONGEST_STEP = 0.3  # of the logarithm of a gap between cutpoints, in one sweep
_WIDEST = 700.0  # such a gap; the exponential of a wider one overflows
_BOTH = np.array([-1.0, 1.0])


class Ordinal(dist.Distribution):
    """The cumulative logit: P(y <= levels[c]) = logistic(cutpoints[c] - predictor).

    `levels` [..., C] are rising whole numbers, and `cutpoints` [C - 1] rise too.
    """

    def __init__(self, predictor: Array, cutpoints: Array, levels: Array) -> None:
        self.predictor, self.cutpoints, self.levels = predictor, cutpoints, levels
        super().__init__(jnp.broadcast_shapes(jnp.shape(predictor), levels.shape[:-1]))

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.integer_interval(self.levels[..., 0], self.levels[..., -1])

    def log_prob(self, value: ArrayLike, intermediates: None = None) -> Array:
        value = jnp.asarray(value)[..., None]
        place, cuts = (self.levels[..., :-1] < value).sum(-1), self.cutpoints
        low, high = place > 0, place < len(cuts)
        below, above = cuts[jnp.maximum(place - 1, 0)], cuts[jnp.minimum(place, len(cuts) - 1)]
        return (
            jnp.where(low, jax.nn.log_sigmoid(self.predictor - below), 0)
            + jnp.where(high, jax.nn.log_sigmoid(above - self.predictor), 0)
            + jnp.log(-jnp.expm1(-jnp.where(low & high, above - below, 1))) * (low & high)
            + jnp.where((self.levels == value).any(-1), 0, -jnp.inf)
        )

    def cdf(self, value: ArrayLike) -> Array:
        cuts = jnp.pad(self.cutpoints, 1, constant_values=(-jnp.inf, jnp.inf))
        place = (self.levels <= jnp.asarray(value)[..., None]).sum(-1)
        return jax.nn.sigmoid(cuts[place] - self.predictor)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:  # type: ignore[override]
        latent = self.predictor + jax.random.logistic(key, sample_shape + self.batch_shape)
        return self._score(latent[..., None] > self.cutpoints)

    @property
    def mean(self) -> Array:
        return self._score(jax.nn.sigmoid(self.predictor[..., None] - self.cutpoints))

    def _score(self, passed: Array) -> Array:
        """From how far each cutpoint is passed, [..., C - 1]."""
        return self.levels[..., 0] + (passed * jnp.diff(self.levels)).sum(-1)


class CutpointsOfGaps(ParameterFreeTransform):
    """From the logarithms of the gaps between them. The first cutpoint is 0."""

    domain = constraints.real_vector
    codomain = constraints.ordered_vector

    def __call__(self, x: Array) -> Array:
        return jnp.concatenate([jnp.zeros((*x.shape[:-1], 1)), jnp.cumsum(jnp.exp(x), -1)], -1)

    def _inverse(self, y: Array) -> Array:
        return jnp.log(jnp.diff(y))

    def interval(self, cut: np.ndarray, error: np.ndarray, quantile: np.ndarray) -> np.ndarray:
        return cut * np.exp(_BOTH * quantile * error / cut)


@dataclass(frozen=True)
class OrdinalForm(ClosedForm):
    """The cumulative logit. Its extra parameters are the logarithms of the gaps between cutpoints.

    A row feels them in two ways only: through its mean less the cutpoint below its level, and
    through its level's own gap. So the work does not grow with the square of the levels.
    """

    swept = True

    def observed(self, data: Standardised) -> list[np.ndarray]:
        place = _places(data.response, data.bounds)
        return [place, place > 0, place < data.bounds.shape[1] - 1, data.working]

    def log_density(self, rows: RowValues) -> AnyArray:
        (_, low, high, _), (mean, gap) = rows.observed, self._mean_and_gap(rows)
        xp, _ = modules(mean)
        between = once(low * high * xp.log(-xp.expm1(-xp.where(low * high > 0, gap, 1))))
        return low * log_sigmoid(mean) + high * log_sigmoid(gap - mean) + between

    def slope_and_curvature(self, rows: RowValues) -> tuple[AnyArray, AnyArray]:
        below, above, _ = self._beyond(rows)
        return below - above, below * (1 - below) + above * (1 - above)

    def weight(self, rows: RowValues) -> Array:
        (_, low, high, _), (mean, gap) = rows.observed, self._mean_and_gap(rows)
        return low * bounding_curvature(mean) + high * bounding_curvature(gap - mean)

    def stepped(self, extra: np.ndarray, step: np.ndarray) -> np.ndarray:
        return extra + step / np.maximum(1, np.abs(step).max() / _LONGEST_STEP)

    def extra_columns(self, observed: np.ndarray, extra: np.ndarray) -> tuple[np.ndarray, ...]:
        gaps = extra.reshape(-1, *[1] * observed[0].ndim)
        level = 1 + np.arange(len(extra)).reshape(gaps.shape)  # whose gap each is
        return -np.exp(gaps) * (level < observed[0]), 1.0 * (level == observed[0])

    def expand(self, rows: RowValues) -> Expansion:
        below, above, gap = self._beyond(rows)
        mean, upper = below - above, above * (1 - above)
        own = np.divide(gap, np.expm1(np.minimum(gap, _WIDEST)), np.zeros(gap.shape), where=gap > 0)
        scale = gap * above + own
        second = {
            (0, 0): mean**2 - below * (1 - below) - upper,
            (0, 1): gap * upper + mean * scale,
            (1, 1): scale * (1 + scale) - gap**2 * upper - own * (own + gap),
        }
        return Expansion(self.log_density(rows), [mean, scale], second)

    def _mean_and_gap(self, rows: RowValues) -> tuple[AnyArray, AnyArray]:
        """The mean less the lowest cutpoint that the level has, and the gap between its two."""
        xp, _ = modules(rows.residual, rows.extra)
        gaps, place = xp.pad(xp.exp(rows.extra), 1), rows.observed[0].astype(int)
        lows = xp.pad(xp.cumsum(gaps)[:-1], (1, 0))
        return once(rows.observed[3] - lows[place]) - rows.residual, once(gaps[place])

    def _beyond(self, rows: RowValues) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The probabilities of a lower level and of a higher one, and the level's gap."""
        (_, low, high, _), (mean, gap) = rows.observed, self._mean_and_gap(rows)
        return low * sigmoid(-mean), high * sigmoid(mean - gap), gap


def level_counts(y: np.ndarray, levels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The rows at each level, counted by their weights."""
    return np.bincount(_places(y, levels), weights, levels.shape[1])


def _places(y: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return (levels[:, :-1] < y[:, None]).sum(1)


def _marginal_cutpoints(counts: np.ndarray) -> np.ndarray:
    """From the levels' counts, each level's middle and the cutpoints between them, in turn."""
    below = np.cumsum(np.repeat(counts + 0.5, 2))
    logits = np.log(below[:-1] / (below[-1] - below[:-1]))
    return logits - logits[1]


class OrdinalFamily(Family):
    support, takes, closed_form, distributions = "count", "levels", OrdinalForm(), (Ordinal,)

    def response(self, n_experts: int, bounds: Array, scale: Scale) -> Response:
        cutpoints = jnp.asarray(numpyro.param("cutpoints", jnp.arange(bounds.shape[1] - 1.0)))
        return lambda mean, expert: Ordinal(mean, cutpoints, bounds)

    def parameters(self, counts: np.ndarray, levels: Sequence[Hashable]) -> list[Parameter]:
        names = np.array([f"{a}|{b}" for a, b in itertools.pairwise(levels)])
        start = np.log(np.diff(_marginal_cutpoints(counts)[1::2]))
        return [Parameter("cutpoints", CutpointsOfGaps(), start, ("cut", names))]

    def working(self, y: np.ndarray, bounds: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return _marginal_cutpoints(level_counts(y, bounds, weights))[2 * _places(y, bounds)]

    def information(
        self, y: np.ndarray, bounds: np.ndarray, weights: np.ndarray, own: dict[str, np.ndarray]
    ) -> float:
        shares = level_counts(y, bounds, weights) / weights.sum()
        return (1 - np.sum(shares**3)) / 3

    def tail_arguments(self, distribution: NumPyroDistribution, y: Array) -> tuple[ArrayLike, ...]:
        cuts = jnp.pad(distribution.cutpoints, 1, constant_values=(-jnp.inf, jnp.inf))
        place, predictor = (distribution.levels < y[..., None]).sum(-1), distribution.predictor
        below, above = cuts[place] - predictor, predictor - cuts[place + 1]
        return jax.nn.log_sigmoid(below), distribution.log_prob(y), jax.nn.log_sigmoid(above)

    tails = staticmethod(Tails)

    def latent(self, distribution: NumPyroDistribution, mean: Array) -> tuple[ArrayLike, ArrayLike]:
        return distribution.predictor, LOGISTIC_VARIANCE


FAMILY = OrdinalFamily()
