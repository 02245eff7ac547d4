"""Maps from unconstrained numbers to the families' own parameters, with their intervals.

Each ``interval(estimate, error, quantile)`` takes arrays [..., 1] and gives the ends [..., 2].
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import ParameterFreeTransform

LARGEST_SIZE = 1e6  # the law is then Poisson's for every purpose, unless the counts are as large
_BOTH = np.array([-1.0, 1.0])


class SizeOfDispersion(ParameterFreeTransform):
    """1 / size = d^2 + 1 / `LARGEST_SIZE`. The sign of d is free, as those in Sigma's root are."""

    codomain = constraints.positive

    def __call__(self, x: Any) -> Array:
        return 1 / (jnp.square(x) + 1 / LARGEST_SIZE)

    def _inverse(self, y: Any) -> Array:
        return jnp.sqrt(jnp.maximum(1 / y - 1 / LARGEST_SIZE, 0))

    def interval(self, size: np.ndarray, error: np.ndarray, quantile: np.ndarray) -> np.ndarray:
        """Wald's for 1 / sqrt(size). It may reach infinity, which is Poisson's law."""
        return size / np.maximum(1 - _BOTH * quantile * error / (2 * size), 0) ** 2


class CutpointsOfGaps(ParameterFreeTransform):
    """From the logarithms of the gaps between them. The first cutpoint is 0."""

    domain = constraints.real_vector
    codomain = constraints.ordered_vector

    def __call__(self, x: Any) -> Array:
        return jnp.concatenate([jnp.zeros((*x.shape[:-1], 1)), jnp.cumsum(jnp.exp(x), -1)], -1)

    def _inverse(self, y: Any) -> Array:
        return jnp.log(jnp.diff(y))

    def interval(self, cut: np.ndarray, error: np.ndarray, quantile: np.ndarray) -> np.ndarray:
        return cut * np.exp(_BOTH * quantile * error / cut)
