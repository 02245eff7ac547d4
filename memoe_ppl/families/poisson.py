"""Poisson counts, with a log link."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.special
from jax import Array
from jax.typing import ArrayLike

from memoe_ppl.families.family import Family, NumPyroDistribution, Response, Scale
from memoe_ppl.families.special import LARGEST_LOG, LEAST_CHORD, modules
from memoe_ppl.families.tails import Tails, tails_of_count
from memoe_ppl.inference.closed_form import ClosedForm, Expansion, RowValues
from memoe_ppl.inference.standard_columns import Standardised

# JAX draws counts in single precision, which distorts their spread from rates of about 1e5, so
# NumPy draws them. From this rate it fails in turn, where a count is normal to one in a million.
_NORMAL_RATE = 1e12


@dataclass(frozen=True)
class PoissonForm(ClosedForm):
    """The working response is log(y + 1/2), so that large counts lose no digits."""

    def observed(self, data: Standardised) -> list[np.ndarray]:
        y = data.response
        return [y, y * np.log(y + 0.5) - (y + 0.5) - scipy.special.gammaln(y + 1)]

    def log_density(self, rows: RowValues) -> Array:
        y, constant = rows.observed
        return constant - y * rows.residual - (self._mean(rows) - (y + 0.5))

    def slope_and_curvature(self, rows: RowValues) -> tuple[Array, Array]:
        return rows.observed[0] - self._mean(rows), self._mean(rows)

    def weight(self, rows: RowValues) -> Array:
        """Below the count, the slope of the chord up to it."""
        xp, _ = modules(rows.residual)
        mean, gap = self._mean(rows), xp.maximum(rows.residual, LEAST_CHORD)
        return xp.maximum(mean, (rows.observed[0] - mean) / gap)

    def expand(self, rows: RowValues) -> Expansion:
        y = rows.observed[0]
        mean = (y + 0.5) * np.exp(np.minimum(-rows.residual, LARGEST_LOG))
        slope = y - mean
        return Expansion(slope - y * rows.residual, [slope], {(0, 0): slope**2 - mean})

    def _mean(self, rows: RowValues) -> Array:
        xp, _ = modules(rows.residual)
        return (rows.observed[0] + 0.5) * xp.exp(xp.minimum(-rows.residual, LARGEST_LOG))


def _tails(at: np.ndarray, y: np.ndarray, rate: np.ndarray) -> Tails:
    return tails_of_count(
        at,
        y + 1 < rate,
        scipy.special.gammaincc,
        lambda y, rate: scipy.special.gammainc(y + 1, rate),
        y,
        rate,
    )


def draw_counts(rates: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    huge = ~(rates < _NORMAL_RATE)
    counts = rng.poisson(np.where(huge, 0, rates)).astype(float)
    counts[huge] = np.round(rng.normal(rates[huge], np.sqrt(rates[huge])))
    return counts


class Poisson(Family):
    support, takes, closed_form = "count", "count", PoissonForm()
    related, distributions = "(ZeroInflated|Hurdle)?Poisson", (dist.Poisson,)
    drawn_in_two_steps = ("Poisson", "ZeroInflatedPoisson")

    def response(self, n_experts: int, bounds: Array, scale: Scale) -> Response:
        return lambda log_mean, expert: dist.Poisson(
            jnp.exp(jnp.clip(log_mean, -LARGEST_LOG, LARGEST_LOG))
        )

    def information(
        self, y: np.ndarray, bounds: np.ndarray, weights: np.ndarray, own: dict[str, np.ndarray]
    ) -> float:
        return float(np.average(y, weights=weights))

    def tail_arguments(self, distribution: NumPyroDistribution, y: Array) -> tuple[ArrayLike, ...]:
        return distribution.log_prob(y), y, distribution.rate

    tails = staticmethod(_tails)

    def latent(self, distribution: NumPyroDistribution, mean: Array) -> tuple[ArrayLike, ArrayLike]:
        return jnp.log(distribution.rate), jnp.log1p(1 / mean)

    def begin_draw(
        self, distribution: NumPyroDistribution, shape: tuple[int, ...], key: Array
    ) -> Array:
        inflated = hasattr(distribution, "gate")
        zero = jax.random.uniform(key, shape) < distribution.gate if inflated else False
        return jnp.where(zero, 0.0, jnp.broadcast_to(distribution.rate, shape))

    def finish_draw(self, begun: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return draw_counts(begun, rng)


FAMILY = Poisson()
