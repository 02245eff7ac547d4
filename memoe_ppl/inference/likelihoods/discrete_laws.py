"""The binomial, negative binomial and ordinal families in closed form. See `laws`."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from memoe_ppl.inference.likelihoods.laws import Expansion, Law, Rows, bounding_curvature
from memoe_ppl.inference.likelihoods.special import log_sigmoid, modules, once, sigmoid
from memoe_ppl.inference.likelihoods.standard_columns import AnyArray, Standardised

_LARGE_SIZE = 1e3  # from here a difference of digammas has more digits by its series
_LEAST_SWEPT = 0.02  # of 1 / sqrt(size); sweeps stay off 0, where the gradient vanishes
_LONGEST_STEP = 0.3  # of the logarithm of a gap between cutpoints, in one sweep
_WIDEST = 700.0  # such a gap; the exponential of a wider one overflows


@dataclass(frozen=True)
class Binomial(Law):
    def observed(self, data: Standardised) -> list[np.ndarray]:
        y, n = data.response, data.bounds[:, 0]
        return [y, n, data.working, -np.log1p(n) - scipy.special.betaln(y + 1, n - y + 1)]

    def log_density(self, rows: Rows) -> AnyArray:
        y, n, working, constant = rows.observed
        return constant + _kernel(y, n, working - rows.residual)

    def pull(self, rows: Rows) -> tuple[AnyArray, AnyArray]:
        y, n, working, _ = rows.observed
        return _pull(y, n, working - rows.residual)

    def weight(self, rows: Rows) -> Array:
        _, n, working, _ = rows.observed
        return _chord(n, working, rows.residual)

    def expand(self, rows: Rows) -> Expansion:
        slope, curvature = self.pull(rows)
        return Expansion(self.log_density(rows), [slope], {(0, 0): slope**2 - curvature})


@dataclass(frozen=True)
class NegativeBinomial(Law):
    """Its one extra parameter is d, with 1 / size = d^2 + 1 / `largest`.

    As with Sigma's root, that makes the boundary, Poisson's law, an ordinary point. In the mean it
    is a binomial law of y + size trials, whose log-odds are log(mean / size).
    """

    largest: float
    swept = True

    def observed(self, data: Standardised) -> list[np.ndarray]:
        return [data.response, data.working, scipy.special.gammaln(data.response + 1)]

    def log_density(self, rows: Rows) -> AnyArray:
        (y, _, factorial), (size, centre) = rows.observed, self._size_and_centre(rows)
        gammaln = modules(size)[1].gammaln
        constant = once(gammaln(y + size) - gammaln(size) - factorial)
        return constant + _kernel(y, y + size, centre - rows.residual)

    def pull(self, rows: Rows) -> tuple[AnyArray, AnyArray]:
        y, (size, centre) = rows.observed[0], self._size_and_centre(rows)
        return _pull(y, y + size, centre - rows.residual)

    def weight(self, rows: Rows) -> Array:
        size, centre = self._size_and_centre(rows)
        return _chord(rows.observed[0] + size, centre, rows.residual)

    def stepped(self, extra: Array, step: Array) -> Array:
        """The step is taken in d^2, in which the likelihood is nearer to quadratic."""
        square = jnp.clip(extra * (extra + 2 * step), extra**2 / 2, 2 * extra**2)
        return jnp.maximum(jnp.sqrt(square), _LEAST_SWEPT)

    def expand(self, rows: Rows) -> Expansion:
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

    def _size_and_centre(self, rows: Rows) -> tuple[AnyArray, AnyArray]:
        """The size, and the log-odds at a residual of 0."""
        xp, _ = modules(rows.residual, rows.extra)
        size = 1 / (xp.square(rows.extra[0]) + 1 / self.largest)
        return size, rows.observed[1] - xp.log(size)


@dataclass(frozen=True)
class Ordinal(Law):
    """The cumulative logit. Its extra parameters are the logarithms of the gaps between cutpoints.

    A row feels them in two ways only: through its mean less the cutpoint below its level, and
    through its level's own gap. So the work does not grow with the square of the levels.
    """

    swept = True

    def observed(self, data: Standardised) -> list[np.ndarray]:
        place = (data.bounds[:, :-1] < data.response[:, None]).sum(1)
        return [place, place > 0, place < data.bounds.shape[1] - 1, data.working]

    def log_density(self, rows: Rows) -> AnyArray:
        (_, low, high, _), (mean, gap) = rows.observed, self._mean_and_gap(rows)
        xp, _ = modules(mean)
        between = once(low * high * xp.log(-xp.expm1(-xp.where(low * high > 0, gap, 1))))
        return low * log_sigmoid(mean) + high * log_sigmoid(gap - mean) + between

    def pull(self, rows: Rows) -> tuple[AnyArray, AnyArray]:
        below, above, _ = self._beyond(rows)
        return below - above, below * (1 - below) + above * (1 - above)

    def weight(self, rows: Rows) -> Array:
        (_, low, high, _), (mean, gap) = rows.observed, self._mean_and_gap(rows)
        return low * bounding_curvature(mean) + high * bounding_curvature(gap - mean)

    def stepped(self, extra: Array, step: Array) -> Array:
        return extra + step / jnp.maximum(1, jnp.abs(step).max() / _LONGEST_STEP)

    def extra_columns(self, observed: np.ndarray, extra: np.ndarray) -> tuple[np.ndarray, ...]:
        gaps = extra.reshape(-1, *[1] * observed[0].ndim)
        level = 1 + np.arange(len(extra)).reshape(gaps.shape)  # whose gap each is
        return -np.exp(gaps) * (level < observed[0]), 1.0 * (level == observed[0])

    def expand(self, rows: Rows) -> Expansion:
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

    def _mean_and_gap(self, rows: Rows) -> tuple[AnyArray, AnyArray]:
        """The mean less the lowest cutpoint that the level has, and the gap between its two."""
        xp, _ = modules(rows.residual, rows.extra)
        gaps, place = xp.pad(xp.exp(rows.extra), 1), rows.observed[0].astype(int)
        lows = xp.pad(xp.cumsum(gaps)[:-1], (1, 0))
        return once(rows.observed[3] - lows[place]) - rows.residual, once(gaps[place])

    def _beyond(self, rows: Rows) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The probabilities of a lower level and of a higher one, and the level's gap."""
        (_, low, high, _), (mean, gap) = rows.observed, self._mean_and_gap(rows)
        return low * sigmoid(-mean), high * sigmoid(mean - gap), gap


def _kernel(y: AnyArray, n: AnyArray, log_odds: AnyArray) -> AnyArray:
    return y * log_odds + n * log_sigmoid(-log_odds)


def _pull(y: AnyArray, n: AnyArray, log_odds: AnyArray) -> tuple[AnyArray, AnyArray]:
    p = sigmoid(log_odds)
    return y - n * p, n * p * (1 - p)


def _chord(n: Array, centre: Array, residual: Array) -> Array:
    """The curvature, or where it is steeper the slope of the mean's chord to the `centre`."""
    p, far = sigmoid(centre - residual), jnp.abs(residual) > 1e-3
    chord = jnp.where(far, (once(sigmoid(centre)) - p) / jnp.where(far, residual, 1), 0)
    return n * jnp.maximum(p * (1 - p), chord)
