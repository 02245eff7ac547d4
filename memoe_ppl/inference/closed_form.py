"""What the engine asks of a family's closed form: a log density in terms of a row's residual.

The residual is the standardised working response less the linear predictor. The tests hold each
closed form equal to the NumPyro program's density.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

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
    """It is hashable, and works in NumPy, where it should keep the precision of the residuals.

    `log_density` and `slope_and_curvature` also work in compiled code.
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
    def weight(self, rows: RowValues) -> AnyArray:
        """A curvature with which a Newton step does not overshoot, for EM sweeps."""

    @abstractmethod
    def expand(self, rows: RowValues) -> Expansion: ...

    def squares(self, rows: RowValues, unknown: np.ndarray) -> np.ndarray:
        """What EM averages into sigma^2, where the residual has the variance `unknown`."""
        squares = rows.residual**2 + unknown
        weight = self.weight(rows._replace(residual=np.sqrt(squares)))
        return squares * weight * np.exp(2 * rows.log_sigma)

    def by_theta(
        self, method: Callable[..., AnyArray], rows: RowValues, *more: AnyArray
    ) -> AnyArray:
        """One of these methods, where all but `rows.observed` lead with an axis of thetas."""
        residual, observed, log_sigma, extra = rows
        if not extra.size or (extra == extra[0]).all():
            return method(RowValues(residual, observed, log_sigma, extra[0]), *more)
        each = zip(residual, log_sigma, extra, *more, strict=True)
        found = [method(RowValues(own, observed, *rest[:2]), *rest[2:]) for own, *rest in each]
        if isinstance(found[0], tuple):
            return tuple(map(np.stack, zip(*found, strict=True)))
        return np.stack(found)

    def stepped(self, extra: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The extra parameters after as much of a scoring step as is safe."""
        return extra

    def extra_columns(self, observed: np.ndarray, extra: np.ndarray) -> tuple[np.ndarray, ...]:
        """For a family whose rows each feel different extra parameters: the slopes in those of the
        row's mean, each its own derivative, and of the one spread that `expand` then has.

        Other families have no such columns of the mean, and a column of ones for every spread.
        """
        return np.zeros((0, *observed.shape[1:])), np.ones((1, *observed.shape[1:]))
