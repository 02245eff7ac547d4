"""Prediction sets: choosing the method, and the result that users hold."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from memoe_ppl.design import Design, Transform
from memoe_ppl.design.encoding.columns.levels import Levels
from memoe_ppl.design.encoding.response import within_limits
from memoe_ppl.design.limits import check_choice
from memoe_ppl.errors import DataError, ScaleWarning, warn
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.prediction.conditioning.history import History
from memoe_ppl.prediction.predictive.new_rows import Predictive
from memoe_ppl.prediction.predictive.scales import SCALES, Response
from memoe_ppl.prediction.sets.highest_density import Pieces, join_pieces
from memoe_ppl.prediction.sets.nested_sets import nested_sets, shortest_sets
from memoe_ppl.prediction.sets.paper import grid_sets, paper_mixture

SET_METHODS = ("exact", "plug-in", "paper")
_NEARER = 2  # values so many times nearer the sets on the other scale are probably on it
_ROUNDING = 1e-12  # relative; undoing a transform changes a response by less


@dataclass(frozen=True, eq=False, repr=False)
class PredictionSets:
    """A union of closed intervals for each new row; none for a row with a missing covariate.

    Attributes
    ----------
    level
        The probability that each set is meant to hold.
    discrete
        Whether the sets hold only the whole numbers within their intervals.
    scale
        "formula" for sets of the formula's left side, such as log(y). "original" for the same
        sets with their ends mapped to y: they hold the same probability, but are neither the
        shortest sets of y nor where its density is highest.
    """

    level: float
    discrete: bool
    _index: pd.Index
    _pieces: Pieces  # on the formula's scale
    _history_rows: np.ndarray
    scale: str = "formula"
    _response: Response | None = None  # None if the left side is a plain column
    _calibrated: np.ndarray | None = None
    _levels: Levels | None = None  # of an ordinal response
    _limits: np.ndarray | None = None  # [rows, 2] of a censored one

    def __len__(self) -> int:
        return len(self._index)

    def __repr__(self) -> str:
        of = f" of {self._name(self.scale)}" if self._response else ""
        checked = "" if self._calibrated is None else f" and {self.calibrated.sum()} are calibrated"
        return (
            f"{100 * self.level:g}% prediction sets{of} for {len(self)} rows, of which "
            f"{self.conditioned.sum()} used history{checked}; "
            f"mean length {self.length.mean():.4g}\n"
            f"{self.levels if self._levels and self._levels.named else self.intervals!r}"
        )

    @property
    def levels(self) -> pd.Series | None:
        """For an ordinal response, each set as a tuple of its levels; `intervals` has scores."""
        if self._levels is None:
            return None
        return pd.Series(
            self._levels.within(*self._pieces, len(self)), self._index, object, "levels"
        )

    @property
    def intervals(self) -> pd.DataFrame:
        """One line a piece, under its row's label: ``row`` (the position), ``lower``, ``upper``."""
        pieces = self._on(self.scale)
        return pd.DataFrame(pieces._asdict(), index=self._index[pieces.row], copy=True)

    @property
    def length(self) -> pd.Series:
        """Each set's total length; for a discrete response, the number of values in it."""
        row, lower, upper = self._on("formula" if self.discrete else self.scale)
        total = np.bincount(row, upper - lower + self.discrete, len(self))
        return pd.Series(np.where(self._has_set, total, np.nan), self._index, name="length")

    @property
    def conditioned(self) -> pd.Series:
        """Whether each set used earlier rows of its subject."""
        return pd.Series(self._history_rows > 0, self._index, name="conditioned")

    @property
    def calibrated(self) -> pd.Series:
        """Whether each set was calibrated, at a horizon that the backtest checked."""
        flags = False if self._calibrated is None else self._calibrated.copy()
        return pd.Series(flags, self._index, name="calibrated")

    def contains(self, y: object, *, scale: str | None = None) -> pd.Series:
        """Whether each row's set holds its value of `y`; missing where either is.

        A Series with another index is aligned by label. Anything else is taken by position.
        Under ``censor=``, a value past a limit counts as that limit.

        With a left side such as log(y), `scale` says whether the values are on the "formula"
        scale or the "original" one. By default the rows' own responses are recognised on either.
        Other values are taken on the sets' scale, with a `ScaleWarning` if they seem not to be.
        """
        scores = scale == "formula" and isinstance(y, np.ndarray) and y.dtype.kind == "f"
        values = (replace(self, _levels=None) if scores else self).align(y)
        response = self._response
        if scale is not None:
            check_choice("scale", scale, SCALES)
        elif response is not None:
            if isinstance(y, pd.Series) or len(np.unique(values)) > 1:  # not a number to try
                scale = response.scale_of(values)
            if scale is None:
                self._warn_of_other_scale(response, values, getattr(y, "name", None))
        scale = scale or self.scale
        pointed = self.discrete or self._limits is not None  # mapped ends would be rounded
        if response and scale == "original" and (pointed or not response.transform):
            values, scale = response.to_formula(values), "formula"
        if self._limits is not None:
            values = within_limits(values, self._limits)
        row, lower, upper = self._on(scale)
        whole = np.round(values[row])
        if self.discrete:  # undoing a transform may leave a whole number a rounding error off
            exact = np.isclose(values[row], whole, rtol=_ROUNDING * bool(response), atol=0)
            inside = exact & (lower <= whole) & (whole <= upper)
        else:
            inside = (lower <= values[row]) & (values[row] <= upper)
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
            if self._levels is not None:
                column = self._levels.as_scores(column)
            values = column.to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError) as error:
            raise DataError(f"y must hold one number for each row: {error}") from None
        if len(values) != len(self):
            raise DataError(f"y has {len(values)} values for {len(self)} sets. Give one a row.")
        return values

    @property
    def _has_set(self) -> np.ndarray:
        return np.bincount(self._pieces.row, minlength=len(self)) > 0

    def _name(self, scale: str) -> str:
        assert self._response is not None
        return self._response.text if scale == "formula" else self._response.columns[0]

    def _on(self, scale: str) -> Pieces:
        if scale == "formula" or self._response is None or self._response.transform is None:
            return self._pieces
        return _mapped(self._pieces, self._response.transform)

    def _warn_of_other_scale(self, response: Response, values: np.ndarray, name: object) -> None:
        other = "original" if self.scale == "formula" else "formula"
        named = name == self._name(other)
        if response.transform is None:
            suspect = name in response.columns and self._distance(values) > 1
        else:
            given, forward = self._distance(values), response.transform.forward(values)
            far = {"formula": given, "original": self._distance(forward)}
            suspect = far[self.scale] > far[other] * (1 if named else _NEARER) and (
                named or far[self.scale] > 1
            )
        if suspect:
            remedy = f"contains(y, scale={other!r})" if response.transform else response.text
            warn(
                f"These are sets of {self._name(self.scale)}, and the values are taken as such, "
                f"but they look like values of {self._name(other)}. If they are, pass "
                f"{remedy}; if not, scale={self.scale!r}.",
                ScaleWarning,
            )

    def _distance(self, values: np.ndarray) -> float:
        """How far values on the formula's scale typically lie from the sets' middles, in radii."""
        pieces = pd.DataFrame(self._pieces._asdict()).groupby("row")
        lower, upper = pieces["lower"].min(), pieces["upper"].max()
        gaps = (2 * values[lower.index] - lower - upper).abs() / (upper - lower + self.discrete)
        return float(gaps.median()) if gaps.notna().any() else np.inf


def _mapped(pieces: Pieces, transform: Transform) -> Pieces:
    """The same sets on the original scale. What no y gives shrinks to the end of y's range."""
    lower, upper = np.sort(transform.inverse(np.array([pieces.lower, pieces.upper])), axis=0)
    order = np.lexsort((-upper, lower, pieces.row))
    row, lower, upper = pieces.row[order], lower[order], upper[order]
    swallowed = np.append(False, (row[1:] == row[:-1]) & (upper[1:] <= upper[:-1]))[: len(row)]
    keep = ~swallowed & ~(np.isinf(lower) & (lower == upper))
    return Pieces(row[keep], lower[keep], upper[keep])


def prediction_sets(
    solution: Solution,
    new: Design,
    history: History,
    level: float,
    method: str,
    scale: str = "formula",
    response: Response | None = None,
) -> PredictionSets:
    pieces = _pieces(solution, new, history, level, method) if len(new.y) else join_pieces([])
    return as_sets(solution, new, history, pieces, level, scale, response)


def calibrated_sets(
    solution: Solution,
    new: Design,
    history: History,
    level: float,
    asked: tuple[np.ndarray, np.ndarray],
    scale: str,
    response: Response | None,
) -> PredictionSets:
    """`asked` is what `calibrated_tails` gives."""
    (tails, checked), flags = asked, np.zeros(len(new.index), bool)
    pieces = join_pieces([])
    if len(new.y):
        pieces = nested_sets(Predictive.of(solution, new, history, True), [tails]).sets[0]
    flags[new.rows] = checked
    return replace(
        as_sets(solution, new, history, pieces, level, scale, response), _calibrated=flags
    )


def as_sets(
    solution: Solution,
    new: Design,
    history: History,
    pieces: Pieces,
    level: float,
    scale: str,
    response: Response | None,
) -> PredictionSets:
    """The `pieces` of the usable rows, as sets for the whole table that `new` encodes."""
    history_rows = np.zeros(len(new.index), int)
    history_rows[new.rows] = history.rows_by_subject(len(new.w))[new.subject]
    discrete = solution.problem.density.discrete
    pieces = join_pieces([(new.rows, pieces)])
    sets = PredictionSets(level, discrete, new.index, pieces, history_rows, scale, response)
    if solution.problem.density.censored:
        limits = np.tile([-np.inf, np.inf], (len(new.index), 1))
        limits[new.rows] = new.bounds
        return replace(sets, _limits=limits)
    return replace(sets, _levels=solution.encoder.outcome.levels)


def _pieces(solution: Solution, new: Design, history: History, level: float, method: str) -> Pieces:
    if method != "paper":
        return shortest_sets(Predictive.of(solution, new, history, method == "exact"), level)
    if not solution.problem.is_gaussian:
        raise DataError(
            "method='paper' is for the built-in Gaussian model, without censor=. Use 'exact'."
        )
    return grid_sets(paper_mixture(solution, new), level)
