"""The built-in families in closed form, as functions of a row's residual.

The residual is the standardised working response less the linear predictor. The tests hold each
law equal to the NumPyro program's.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from memoe_ppl.inference.integration.integrand import LOG_2PI
from memoe_ppl.inference.likelihoods.special import log_sigmoid, modules, sigmoid
from memoe_ppl.inference.likelihoods.standard_columns import AnyArray, Standardised

_LARGEST_LOG = 300.0  # of a mean; squares of larger ones would overflow


class Rows(NamedTuple):
    """What a law is evaluated at. All but `extra` broadcast against `residual`, [K, ...]."""

    residual: AnyArray
    observed: AnyArray  # [columns, ...] from `Law.observed`
    log_sigma: AnyArray
    extra: AnyArray  # the law's own entries of theta


class Expansion(NamedTuple):
    """A log density a with its derivatives in the mean, then in log sigma and `extra`, if any."""

    value: np.ndarray  # up to a term that the experts share
    first: list[np.ndarray]
    second: dict[tuple[int, int], np.ndarray]  # a'' + a' a'^T, on and above the diagonal


class Law(ABC):
    """It is hashable. `observed`, `expand` and `extra_columns` run outside compiled code.

    If it is `concave`, `log_density` and `pull` also work in NumPy.
    """

    concave = True  # whether the log density is concave in the mean
    swept = False  # whether EM sweeps move its extra parameters, by `stepped`

    def observed(self, data: Standardised) -> list[np.ndarray]:
        """What the law needs of the response besides the residual."""
        return []

    @abstractmethod
    def log_density(self, rows: Rows) -> AnyArray: ...

    @abstractmethod
    def pull(self, rows: Rows) -> tuple[AnyArray, AnyArray]:
        """The slope in the mean, and the size of the curvature."""

    @abstractmethod
    def weight(self, rows: Rows) -> Array:
        """A curvature with which a Newton step does not overshoot, for EM sweeps."""

    @abstractmethod
    def expand(self, rows: Rows) -> Expansion: ...

    def squares(self, rows: Rows, unknown: Array) -> Array:
        """What EM averages into sigma^2, where the residual has the variance `unknown`."""
        squares = rows.residual**2 + unknown
        weight = self.weight(rows._replace(residual=jnp.sqrt(squares)))
        return squares * weight * jnp.exp(2 * rows.log_sigma)

    def stepped(self, extra: Array, step: Array) -> Array:
        """The extra parameters after as much of a scoring step as is safe."""
        return extra

    def extra_columns(self, observed: np.ndarray, extra: np.ndarray) -> tuple[np.ndarray, ...]:
        """For a law whose rows each feel different extra parameters: the slopes in those of the
        row's mean, each its own derivative, and of the one spread that `expand` then has.

        Other laws have no such columns of the mean, and a column of ones for every spread.
        """
        return np.zeros((0, *observed.shape[1:])), np.ones((1, *observed.shape[1:]))


def bounding_curvature(log_odds: Array) -> Array:
    """That of the quadratic which bounds the logarithm of a logistic curve from below."""
    size = jnp.maximum(jnp.abs(log_odds), 1e-3)
    return jnp.tanh(size / 2) / (2 * size)


@dataclass(frozen=True)
class Normal(Law):
    def log_density(self, rows: Rows) -> Array:
        return -0.5 * self.weight(rows) * rows.residual**2 - (rows.log_sigma + 0.5 * LOG_2PI)

    def pull(self, rows: Rows) -> tuple[Array, Array]:
        return self.weight(rows) * rows.residual, self.weight(rows)

    def weight(self, rows: Rows) -> Array:
        return modules(rows.log_sigma)[0].exp(-2 * rows.log_sigma)

    def squares(self, rows: Rows, unknown: Array) -> Array:
        return rows.residual**2 + unknown

    def df(self, extra: AnyArray) -> None:
        return None

    def expand(self, rows: Rows) -> Expansion:
        precision = np.exp(-2 * rows.log_sigma)
        mean = rows.residual * precision
        scale = mean * rows.residual - 1
        less = scale - 2
        second = {(0, 0): scale * precision, (0, 1): mean * less, (1, 1): scale * less - 2}
        return Expansion(-0.5 * scale - rows.log_sigma, [mean, scale], second)


@dataclass(frozen=True)
class Student(Law):
    """Its one extra parameter is the logit of df's place between `lowest` and `highest`."""

    lowest: float
    highest: float
    concave = False

    def df(self, extra: AnyArray) -> AnyArray:
        return self.lowest + (self.highest - self.lowest) * sigmoid(extra[0])

    def log_density(self, rows: Rows) -> Array:
        df, squared = self._df_and_square(rows)
        norm = jax.lax.lgamma((df + 1) / 2) - jax.lax.lgamma(df / 2) - 0.5 * jnp.log(df * np.pi)
        # Computed once, not again for each row.
        norm = jax.lax.optimization_barrier(norm - rows.log_sigma)
        return norm - (df + 1) / 2 * jnp.log(1 + squared / df)

    def pull(self, rows: Rows) -> tuple[Array, Array]:
        (df, squared), weight = self._df_and_square(rows), self.weight(rows)
        return weight * rows.residual, weight * jnp.abs(df - squared) / (df + squared)

    def weight(self, rows: Rows) -> Array:
        df, squared = self._df_and_square(rows)
        return (df + 1) * jnp.exp(-2 * rows.log_sigma) / (df + squared)

    def expand(self, rows: Rows) -> Expansion:
        share, precision = scipy.special.expit(rows.extra[0]), np.exp(-2 * rows.log_sigma)
        df = self.lowest + (self.highest - self.lowest) * share
        rate = (df - self.lowest) * (1 - share)  # of df in its parameter
        digamma, trigamma = (
            np.subtract(*scipy.special.polygamma(n, [(df + 1) / 2, df / 2])) for n in (0, 1)
        )
        slope = rows.residual * precision
        squared = slope * rows.residual
        inverse, log_term = 1 / (df + squared), np.log1p(squared / df)
        weight, by_df = (df + 1) * inverse, rate * (squared - 1) * inverse**2
        mean, scale, damped = weight * slope, weight * squared, 2 * df * inverse
        shape = (rate / 2) * (digamma - 1 / df - log_term + scale / df)
        bend = trigamma / 2 + 1 / df**2 + (squared * (inverse + by_df / rate) - scale / df) / df
        first = [mean, scale - 1, shape]
        second = {
            (0, 0): weight * precision * (1 - damped),
            (0, 1): -mean * damped,
            (1, 1): -scale * damped,
            (0, 2): by_df * slope,
            (1, 2): by_df * squared,
            (2, 2): rate**2 / 2 * bend + (1 - 2 * share) * shape,
        }
        second = {(a, b): part + first[a] * first[b] for (a, b), part in second.items()}
        return Expansion(-(df + 1) / 2 * log_term - rows.log_sigma, first, second)

    def _df_and_square(self, rows: Rows) -> tuple[Array, Array]:
        return self.df(rows.extra), rows.residual**2 * jnp.exp(-2 * rows.log_sigma)


@dataclass(frozen=True)
class Poisson(Law):
    """The working response is log(y + 1/2), so that large counts lose no digits."""

    def observed(self, data: Standardised) -> list[np.ndarray]:
        y = data.response
        return [y, y * np.log(y + 0.5) - (y + 0.5) - scipy.special.gammaln(y + 1)]

    def log_density(self, rows: Rows) -> Array:
        y, constant = rows.observed
        return constant - y * rows.residual - (self._mean(rows) - (y + 0.5))

    def pull(self, rows: Rows) -> tuple[Array, Array]:
        return rows.observed[0] - self._mean(rows), self._mean(rows)

    def weight(self, rows: Rows) -> Array:
        """Below the count, the slope of the chord up to it."""
        mean, gap = self._mean(rows), jnp.maximum(rows.residual, 1e-3)
        return jnp.maximum(mean, (rows.observed[0] - mean) / gap)

    def expand(self, rows: Rows) -> Expansion:
        y = rows.observed[0]
        mean = (y + 0.5) * np.exp(np.minimum(-rows.residual, _LARGEST_LOG))
        slope = y - mean
        return Expansion(slope - y * rows.residual, [slope], {(0, 0): slope**2 - mean})

    def _mean(self, rows: Rows) -> Array:
        xp, _ = modules(rows.residual)
        return (rows.observed[0] + 0.5) * xp.exp(xp.minimum(-rows.residual, _LARGEST_LOG))


@dataclass(frozen=True)
class Bernoulli(Law):
    """The working response is `working` for a 1, and minus that for a 0."""

    working: float

    def observed(self, data: Standardised) -> list[np.ndarray]:
        return [2 * data.response - 1]

    def log_density(self, rows: Rows) -> Array:
        return log_sigmoid(self._log_odds(rows))

    def pull(self, rows: Rows) -> tuple[Array, Array]:
        other = sigmoid(-self._log_odds(rows))
        return rows.observed[0] * other, other * (1 - other)

    def weight(self, rows: Rows) -> Array:
        return bounding_curvature(self._log_odds(rows))

    def expand(self, rows: Rows) -> Expansion:
        log_odds = self._log_odds(rows)
        other, value = scipy.special.expit(-log_odds), scipy.special.log_expit(log_odds)
        return Expansion(value, [rows.observed[0] * other], {(0, 0): other * (2 * other - 1)})

    def _log_odds(self, rows: Rows) -> AnyArray:
        """Of the outcome that was seen."""
        return self.working - rows.observed[0] * rows.residual
