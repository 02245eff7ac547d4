"""The probabilities below, at and above a response.

All are logarithms, and the smaller tail is never taken as 1 less the greater, so that a response
far out keeps its distance. They are computed by SciPy, as the special functions are slow in JAX.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special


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
        return np.where(lower < upper, 1, -1) * scipy.special.ndtri_exp(np.minimum(lower, upper))


def from_one_tail(tail: np.ndarray, at: np.ndarray, is_lower: np.ndarray) -> Tails:
    """The other tail is what is left."""
    rest = np.log(np.maximum(-np.expm1(at) - np.exp(tail), 0))
    return Tails(np.where(is_lower, tail, rest), at, np.where(is_lower, rest, tail))


def tails_of_count(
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
    return from_one_tail(np.log(tail), at, is_lower)
