"""Prediction sets: choosing the method, and the result that users hold."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from memoe_ppl.design import Design
from memoe_ppl.errors import DataError
from memoe_ppl.estimation.solution import Solution
from memoe_ppl.prediction.any_law import numerical_sets
from memoe_ppl.prediction.highest_density import Pieces, highest_density_sets, join_pieces
from memoe_ppl.prediction.history import Past
from memoe_ppl.prediction.mixtures import predictive_mixture
from memoe_ppl.prediction.paper import grid_sets, paper_mixture
from memoe_ppl.prediction.posterior import believe

SET_METHODS = ("exact", "plug-in", "paper")


@dataclass(frozen=True, eq=False, repr=False)
class PredictionSets:
    """A union of closed intervals for each new row; none for a row with a missing covariate.

    Attributes
    ----------
    level
        The probability that each set is meant to hold.
    discrete
        Whether the sets hold only the whole numbers within their intervals.
    """

    level: float
    discrete: bool
    _index: pd.Index
    _pieces: Pieces
    _history_rows: np.ndarray

    def __len__(self) -> int:
        return len(self._index)

    def __repr__(self) -> str:
        return (
            f"{100 * self.level:g}% prediction sets for {len(self)} rows, of which "
            f"{self.conditioned.sum()} used history; mean length {self.length.mean():.4g}\n"
            f"{self.intervals!r}"
        )

    @property
    def intervals(self) -> pd.DataFrame:
        """One line a piece, under its row's label: ``row`` (the position), ``lower``, ``upper``."""
        return pd.DataFrame(self._pieces._asdict(), index=self._index[self._pieces.row], copy=True)

    @property
    def length(self) -> pd.Series:
        """Each set's total length; for a discrete response, the number of values in it."""
        row, lower, upper = self._pieces
        total = np.bincount(row, upper - lower + self.discrete, len(self))
        return pd.Series(np.where(self._has_set, total, np.nan), self._index, name="length")

    @property
    def conditioned(self) -> pd.Series:
        """Whether each set used earlier rows of its subject."""
        return pd.Series(self._history_rows > 0, self._index, name="conditioned")

    def contains(self, y: Any) -> pd.Series:
        """Whether each row's set holds its value of `y`; missing where either is.

        A Series with another index is aligned by label. Anything else is taken by position.
        """
        values = self.align(y)
        row, lower, upper = self._pieces
        inside = (lower <= values[row]) & (values[row] <= upper)
        if self.discrete:
            inside &= values[row] == np.round(values[row])
        flags = pd.Series(np.bincount(row, inside, len(self)) > 0, self._index, name="contains")
        unknown = np.isnan(values) | ~self._has_set
        return flags.astype("boolean").mask(unknown) if unknown.any() else flags

    def align(self, y: Any) -> np.ndarray:
        """`y` as one float for each row."""
        if isinstance(y, pd.Series) and not y.index.equals(self._index):
            if not (y.index.is_unique and self._index.isin(y.index).all()):
                raise DataError(
                    "y's index does not match the rows of the sets. Pass the column of the same "
                    "table, or y.to_numpy() to go by position."
                )
            y = y.reindex(self._index)
        try:
            column = pd.Series([y] * len(self) if np.ndim(y) == 0 else y)
            values = column.to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise DataError(f"y must hold one number for each row: {error}") from None
        if len(values) != len(self):
            raise DataError(f"y has {len(values)} values for {len(self)} sets. Give one a row.")
        return values

    @property
    def _has_set(self) -> np.ndarray:
        return np.bincount(self._pieces.row, minlength=len(self)) > 0


def prediction_sets(
    solution: Solution, new: Design, past: Past, level: float, method: str
) -> PredictionSets:
    parts = [(new.rows, _pieces(solution, new, past, level, method))] if len(new.y) else []
    history_rows = np.zeros(len(new.index), int)
    history_rows[new.rows] = past.rows_by_subject(len(new.w))[new.subject]
    discrete = solution.problem.density.support in ("count", "binary")
    return PredictionSets(level, discrete, new.index, join_pieces(parts), history_rows)


def _pieces(solution: Solution, new: Design, past: Past, level: float, method: str) -> Pieces:
    problem = solution.problem
    if method == "paper":
        if problem.spec.program is not None or problem.spec.family != "gaussian":
            raise DataError("method='paper' is for the built-in Gaussian model. Use 'exact'.")
        return grid_sets(paper_mixture(solution, new), level)
    theta, directions = solution.theta, np.zeros((len(solution.theta), 0))
    if method == "exact":
        theta = solution.predictive_theta
        directions = solution.narrowing @ solution.covariances.root
    belief = believe(problem, theta, directions, past, len(new.w))
    if problem.density.linear:
        return highest_density_sets(
            predictive_mixture(problem, theta, directions, new, belief), level
        )
    return numerical_sets(problem, theta, directions, new, belief, level)
