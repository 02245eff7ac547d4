"""Successes in a given number of trials, with a logit link."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.special
from jax import Array
from jax.scipy.special import betainc
from jax.typing import ArrayLike

from memoe_ppl.families.family import (
    LOGISTIC_VARIANCE,
    Family,
    NumPyroDistribution,
    Response,
    Scale,
)
from memoe_ppl.families.special import LEAST_CHORD, log_sigmoid, once, sigmoid
from memoe_ppl.families.tails import Tails, tails_of_count
from memoe_ppl.inference.array_types import AnyArray, namespace
from memoe_ppl.inference.closed_form import ClosedForm, Expansion, RowValues
from memoe_ppl.inference.standard_columns import Standardised


class Binomial(dist.BinomialLogits):
    """NumPyro's, with a distribution function and with draws that are made side by side."""

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:  # type: ignore[override]
        shape = sample_shape + self.batch_shape
        return jax.random.binomial(key, self.total_count, jax.nn.sigmoid(self.logits), shape, float)

    def cdf(self, value: ArrayLike) -> Array:
        n, k = self.total_count, jnp.floor(value)
        inside = betainc(jnp.maximum(n - k, 1), jnp.maximum(k, 0) + 1, jax.nn.sigmoid(-self.logits))
        return jnp.where(k < 0, 0.0, jnp.where(k >= n, 1.0, inside))


@dataclass(frozen=True)
class BinomialForm(ClosedForm):
    def observed(self, data: Standardised) -> list[np.ndarray]:
        y, n = data.response, data.bounds[:, 0]
        return [y, n, data.working, -np.log1p(n) - scipy.special.betaln(y + 1, n - y + 1)]

    def log_density(self, rows: RowValues) -> AnyArray:
        y, n, working, constant = rows.observed
        return constant + binomial_kernel(y, n, working - rows.residual)

    def slope_and_curvature(self, rows: RowValues) -> tuple[AnyArray, AnyArray]:
        y, n, working, _ = rows.observed
        return binomial_slope_and_curvature(y, n, working - rows.residual)

    def weight(self, rows: RowValues) -> Array:
        _, n, working, _ = rows.observed
        return binomial_chord(n, working, rows.residual)

    def expand(self, rows: RowValues) -> Expansion:
        slope, curvature = self.slope_and_curvature(rows)
        return Expansion(self.log_density(rows), [slope], {(0, 0): slope**2 - curvature})


def binomial_kernel(y: AnyArray, n: AnyArray, log_odds: AnyArray) -> AnyArray:
    return y * log_odds + n * log_sigmoid(-log_odds)


def binomial_slope_and_curvature(
    y: AnyArray, n: AnyArray, log_odds: AnyArray
) -> tuple[AnyArray, AnyArray]:
    p = sigmoid(log_odds)
    return y - n * p, n * p * (1 - p)


def binomial_chord(n: Array, centre: Array, residual: Array) -> Array:
    """The curvature, or where it is steeper the slope of the mean's chord to the `centre`."""
    xp = namespace(centre, residual)
    p, far = sigmoid(centre - residual), xp.abs(residual) > LEAST_CHORD
    chord = xp.where(far, (once(sigmoid(centre)) - p) / xp.where(far, residual, 1), 0)
    return n * xp.maximum(p * (1 - p), chord)


def _tails(at: np.ndarray, y: np.ndarray, n: np.ndarray, logits: np.ndarray) -> Tails:
    return tails_of_count(
        at,
        y < n * scipy.special.expit(logits),
        lambda y, n, logits: scipy.special.betainc(n - y + 1, y, scipy.special.expit(-logits)),
        lambda y, n, logits: np.where(
            y < n, scipy.special.betainc(y + 1, n - y, scipy.special.expit(logits)), 0
        ),
        y,
        n,
        logits,
    )


class BinomialFamily(Family):
    support, takes, closed_form = "count", "trials", BinomialForm()
    related = "(Beta)?Binomial.*|Bernoulli.*"
    distributions = (Binomial, dist.BinomialLogits, dist.BinomialProbs)

    def response(self, n_experts: int, bounds: Array, scale: Scale) -> Response:
        return lambda log_odds, expert: Binomial(log_odds, bounds[:, 0] if bounds.size else 1)

    def working(self, y: np.ndarray, bounds: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.log((y + 0.5) / (np.maximum(bounds[:, 0] - y, 0) + 0.5))

    def information(
        self, y: np.ndarray, bounds: np.ndarray, weights: np.ndarray, own: dict[str, np.ndarray]
    ) -> float:
        mean, trials = np.average(y, weights=weights), np.average(bounds[:, 0], weights=weights)
        return mean * (1 - mean / max(trials, np.finfo(float).tiny))

    def tail_arguments(self, distribution: NumPyroDistribution, y: Array) -> tuple[ArrayLike, ...]:
        return distribution.log_prob(y), y, distribution.total_count, distribution.logits

    tails = staticmethod(_tails)

    def latent(self, distribution: NumPyroDistribution, mean: Array) -> tuple[ArrayLike, ArrayLike]:
        return distribution.logits, LOGISTIC_VARIANCE


FAMILY = BinomialFamily()
