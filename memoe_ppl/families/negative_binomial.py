"""Counts that vary more than Poisson's, with a log link and one size for all experts."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.special
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.transforms import ParameterFreeTransform

from memoe_ppl.families.binomial import (
    binomial_chord,
    binomial_kernel,
    binomial_slope_and_curvature,
)
from memoe_ppl.families.family import Family, NumPyroDistribution, Parameter, Response, Scale
from memoe_ppl.families.poisson import draw_counts
from memoe_ppl.families.special import LARGEST_LOG, log_sigmoid, modules, once, sigmoid
from memoe_ppl.families.tails import Tails, tails_of_count
from memoe_ppl.inference.array_types import AnyArray
from memoe_ppl.inference.closed_form import ClosedForm, Expansion, RowValues
from memoe_ppl.inference.standard_columns import Standardised

LARGEST_SIZE = 1e6  # the counts are then Poisson's for every purpose, unless they are as large
_START_SIZE = 10.0  # a smaller one would explain away what tells the experts apart
_LARGE_SIZE = 1e3  # from here a difference of digammas has more digits by its series
_LEAST_SWEPT = 0.02  # of 1 / sqrt(size); sweeps stay off 0, where the gradient vanishes
_BOTH = np.array([-1.0, 1.0])


class NegativeBinomialLogMean(dist.GammaPoisson):
    """Counts with mean mu = exp(`log_mean`) and variance mu + mu^2 / `size`."""

    def __init__(self, log_mean: Array, size: Array) -> None:
        self.size, self.log_odds = size, log_mean - jnp.log(size)
        super().__init__(size, jnp.exp(-jnp.clip(self.log_odds, -LARGEST_LOG, LARGEST_LOG)))

    def log_prob(self, value: ArrayLike, intermediates: None = None) -> Array:
        ways = gammaln(value + self.size) - gammaln(self.size) - gammaln(value + 1.0)
        return ways + value * self.log_odds - (value + self.size) * jax.nn.softplus(self.log_odds)


class SizeOfDispersion(ParameterFreeTransform):
    """1 / size = d^2 + 1 / `LARGEST_SIZE`. The sign of d is free, as those in Sigma's root are."""

    codomain = constraints.positive

    def __call__(self, x: Array) -> Array:
        return 1 / (jnp.square(x) + 1 / LARGEST_SIZE)

    def _inverse(self, y: Array) -> Array:
        return jnp.sqrt(jnp.maximum(1 / y - 1 / LARGEST_SIZE, 0))

    def interval(self, size: np.ndarray, error: np.ndarray, quantile: np.ndarray) -> np.ndarray:
        """Wald's for 1 / sqrt(size). It may reach infinity, which is the Poisson."""
        return size / np.maximum(1 - _BOTH * quantile * error / (2 * size), 0) ** 2


@dataclass(frozen=True)
class NegativeBinomialForm(ClosedForm):
    """Its one extra parameter is d, with 1 / size = d^2 + 1 / `LARGEST_SIZE`.

    As with Sigma's root, that makes the boundary, the Poisson, an ordinary point. In the mean it
    is a binomial distribution of y + size trials, whose log-odds are log(mean / size).
    """

    swept = True

    def observed(self, data: Standardised) -> list[np.ndarray]:
        return [data.response, data.working, scipy.special.gammaln(data.response + 1)]

    def log_density(self, rows: RowValues) -> AnyArray:
        (y, _, factorial), (size, centre) = rows.observed, self._size_and_centre(rows)
        gammaln = modules(size)[1].gammaln
        constant = once(gammaln(y + size) - gammaln(size) - factorial)
        return constant + binomial_kernel(y, y + size, centre - rows.residual)

    def slope_and_curvature(self, rows: RowValues) -> tuple[AnyArray, AnyArray]:
        y, (size, centre) = rows.observed[0], self._size_and_centre(rows)
        return binomial_slope_and_curvature(y, y + size, centre - rows.residual)

    def weight(self, rows: RowValues) -> Array:
        size, centre = self._size_and_centre(rows)
        return binomial_chord(rows.observed[0] + size, centre, rows.residual)

    def stepped(self, extra: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The step is taken in d^2, in which the likelihood is nearer to quadratic."""
        square = np.clip(extra * (extra + 2 * step), extra**2 / 2, 2 * extra**2)
        return np.maximum(np.sqrt(square), _LEAST_SWEPT)

    def expand(self, rows: RowValues) -> Expansion:
        y, (size, centre), d = rows.observed[0], self._size_and_centre(rows), rows.extra[0]
        log_odds, n = centre - rows.residual, y + size
        p, log_q = sigmoid(log_odds), log_sigmoid(-log_odds)
        rate, turn = -2 * d * size**2, 2 * size**2 * (4 * d**2 * size - 1)  # of size in d
        digamma = scipy.special.digamma(n) - scipy.special.digamma(size)
        if size > _LARGE_SIZE:
            digamma = np.log1p(y / size) + y / (2 * size * n) + (size**-2 - n**-2) / 12
        trigamma = scipy.special.zeta(2, n) - scipy.special.zeta(2, size)
        mean = y - n * p
        by_size = digamma + log_q - mean / size
        bend, shape = trigamma + (p + mean * (1 - p) / size) / size, rate * by_size
        second = {
            (0, 0): mean**2 - n * p * (1 - p),
            (0, 1): mean * (rate / size * p + shape),
            (1, 1): rate**2 * bend + turn * by_size + shape**2,
        }
        return Expansion(y * log_odds + n * log_q, [mean, shape], second)

    def _size_and_centre(self, rows: RowValues) -> tuple[AnyArray, AnyArray]:
        """The size, and the log-odds at a residual of 0."""
        xp, _ = modules(rows.residual, rows.extra)
        size = 1 / (xp.square(rows.extra[0]) + 1 / LARGEST_SIZE)
        return size, rows.observed[1] - xp.log(size)


def _tails(at: np.ndarray, y: np.ndarray, size: np.ndarray, mean: np.ndarray) -> Tails:
    return tails_of_count(
        at,
        y + 1 < mean,
        lambda y, size, mean: scipy.special.betainc(size, y, size / (size + mean)),
        lambda y, size, mean: scipy.special.betainc(y + 1, size, mean / (size + mean)),
        y,
        size,
        mean,
    )


class NegativeBinomial(Family):
    support, takes, closed_form = "count", "count", NegativeBinomialForm()
    related = "(Hurdle)?NegativeBinomial.*|GammaPoisson"
    distributions = (NegativeBinomialLogMean, dist.GammaPoisson, dist.NegativeBinomial2)
    drawn_in_two_steps = ("NegativeBinomialLogMean",)
    boundary = (
        "size",
        "The counts vary no more than the Poisson allows, so size is at the top of its range, "
        "where it stands for infinity and has no standard error. The other estimates are valid, "
        "and are those of family='poisson', which has one parameter less.",
    )

    def response(self, n_experts: int, bounds: Array, scale: Scale) -> Response:
        size = numpyro.param("size", _START_SIZE, constraint=constraints.positive)
        return lambda log_mean, expert: NegativeBinomialLogMean(log_mean, jnp.asarray(size))

    def parameters(self, counts: np.ndarray, levels: Sequence[Hashable]) -> list[Parameter]:
        return [Parameter("size", SizeOfDispersion(), np.array(_START_SIZE**-0.5))]

    def information(
        self, y: np.ndarray, bounds: np.ndarray, weights: np.ndarray, own: dict[str, np.ndarray]
    ) -> float:
        mean = np.average(y, weights=weights)
        return mean / (1 + mean / own["size"])

    def tail_arguments(self, distribution: NumPyroDistribution, y: Array) -> tuple[ArrayLike, ...]:
        return distribution.log_prob(y), y, distribution.concentration, distribution.mean

    tails = staticmethod(_tails)

    def latent(self, distribution: NumPyroDistribution, mean: Array) -> tuple[ArrayLike, ArrayLike]:
        return jnp.log(distribution.mean), jnp.log1p(1 / mean + 1 / distribution.concentration)

    def begin_draw(
        self, distribution: NumPyroDistribution, shape: tuple[int, ...], key: Array
    ) -> Array:
        return jax.random.gamma(key, distribution.size, shape, float) / distribution.rate

    def finish_draw(self, begun: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return draw_counts(begun, rng)


FAMILY = NegativeBinomial()
