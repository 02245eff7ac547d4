"""What the engine asks of a family's closed form: a log density in terms of a row's residual.

The residual is the standardised working response less the linear predictor. The tests hold each
closed form equal to the NumPyro program's density.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.inference.array_types import AnyArray
from memoe_ppl.inference.standard_columns import Standardised


class RowValues(NamedTuple):
    """What a closed form is evaluated at. All but `extra` broadcast against `residual`,
    [K, ...]."""

    residual: AnyArray
    observed: AnyArray  # [columns, ...] from `ClosedForm.observed`
    log_sigma: AnyArray
    extra: AnyArray  # the family's own entries of theta


class Expansion(NamedTuple):
    """A log density a with its derivatives in the mean, then in log sigma and `extra`, if any."""

    value: np.ndarray  # up to a term that the experts share
    first: list[np.ndarray]
    second: dict[tuple[int, int], np.ndarray]  # a'' + a' a'^T, on and above the diagonal


class ClosedForm(ABC):
    """It is hashable. `observed`, `expand` and `extra_columns` run outside compiled code.

    If it is `concave`, `log_density` and `slope_and_curvature` also work in NumPy.
    """

    concave = True  # whether the log density is concave in the mean
    quadratic = False  # whether it is quadratic in the mean
    swept = False  # whether EM sweeps move its extra parameters, by `stepped`

    def observed(self, data: Standardised) -> list[np.ndarray]:
        """What the closed form needs of the response besides the residual."""
        return []

    @abstractmethod
    def log_density(self, rows: RowValues) -> AnyArray: ...

    @abstractmethod
    def slope_and_curvature(self, rows: RowValues) -> tuple[AnyArray, AnyArray]:
        """The slope in the mean, and the size of the curvature."""

    @abstractmethod
    def weight(self, rows: RowValues) -> Array:
        """A curvature with which a Newton step does not overshoot, for EM sweeps."""

    @abstractmethod
    def expand(self, rows: RowValues) -> Expansion: ...

    def squares(self, rows: RowValues, unknown: Array) -> Array:
        """What EM averages into sigma^2, where the residual has the variance `unknown`."""
        squares = rows.residual**2 + unknown
        weight = self.weight(rows._replace(residual=jnp.sqrt(squares)))
        return squares * weight * jnp.exp(2 * rows.log_sigma)

    def stepped(self, extra: Array, step: Array) -> Array:
        """The extra parameters after as much of a scoring step as is safe."""
        return extra

    def extra_columns(self, observed: np.ndarray, extra: np.ndarray) -> tuple[np.ndarray, ...]:
        """For a family whose rows each feel different extra parameters: the slopes in those of the
        row's mean, each its own derivative, and of the one spread that `expand` then has.

        Other families have no such columns of the mean, and a column of ones for every spread.
        """
        return np.zeros((0, *observed.shape[1:])), np.ones((1, *observed.shape[1:]))
