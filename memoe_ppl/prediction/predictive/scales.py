"""The response's two scales: the formula's left side, and the column that it is computed from."""

import contextlib
from typing import NamedTuple

import numpy as np
import pandas as pd

from memoe_ppl.design import Design, Transform, as_table
from memoe_ppl.design.formulas.formula import response_of
from memoe_ppl.design.limits import check_choice
from memoe_ppl.design.tables.frames import find_columns, has_column, locate
from memoe_ppl.errors import DataError
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.untyped import TableLike

SCALES = ("formula", "original")
_SAME = 1e-6  # relative; a copy of a column in single precision is still that column


class Response(NamedTuple):
    """What is known of the response of some new rows, on both scales."""

    text: str  # the formula's left side
    columns: list[str]  # those that it is computed from
    transform: Transform | None  # None if it cannot be undone
    original: list[np.ndarray]  # those of the columns that the new rows have
    formula: np.ndarray  # the left side's value, or NaN

    def scale_of(self, values: np.ndarray) -> str | None:
        """The scale on which `values` are these very rows' responses, if they are."""
        candidates = [("formula", self.formula), *(("original", c) for c in self.original)]
        for scale, known in candidates:
            both = np.isfinite(values) & np.isfinite(known)
            if both.any() and np.allclose(values[both], known[both], rtol=_SAME, atol=0):
                return scale
        return None

    def to_formula(self, values: np.ndarray) -> np.ndarray:
        """The left side for values on the original scale; infinite outside its domain."""
        if self.transform is not None:
            forward = self.transform.forward(values)
            return np.where(np.isnan(forward) & ~np.isnan(values), np.inf, forward)
        if self.scale_of(values) is None:
            raise DataError(
                f"{self.text} cannot be undone, so scale='original' takes only the responses in "
                f"the table that the sets were made for. Pass values of {self.text}."
            )
        return np.where(np.isnan(values), np.nan, self.formula)


def transform_for(solution: Solution, scale: str) -> Transform | None:
    """What takes the results to `scale`; None if they are on it already."""
    check_choice("scale", scale, SCALES)
    if scale == "formula":
        return None
    transform = solution.encoder.response_transform(solution.measured.design.table)
    return transform if transform.steps else None


def describe_response(solution: Solution, new: TableLike, design: Design) -> Response | None:
    """For the table `new`, or None for the training rows. None if the left side is a column."""
    left, transform = response_of(solution.encoder.formulas), None
    levels = solution.encoder.outcome.levels
    if left.kind == "cbind" or (levels is not None and levels.named):
        return None
    with contextlib.suppress(DataError):
        if (transform := transform_for(solution, "original")) is None:
            return None
    table = design.table if new is None else as_table(new)
    rows = design.rows if new is None else slice(None)

    def by_row(values: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        whole = np.full(len(design.index), np.nan)
        whole[rows] = values
        return whole

    original, formula = [], np.full(len(design.index), np.nan)
    with contextlib.suppress(DataError):  # new rows need no valid response
        found = find_columns(table, [name for name in left.columns if has_column(table, name)])
        original = [by_row(_numbers(column), rows) for column in found.values()]
        if transform is not None and original:
            formula = transform.forward(original[0])
        elif original:
            formula = by_row(solution.encoder.encode(table, response="optional", parts=()).y, rows)
    return Response(left.text, left.columns, transform, original, formula)


def log_jacobians(solution: Solution, design: Design, transform: Transform) -> np.ndarray:
    """What each row's log density gains on the original scale; nothing for a probability."""
    if solution.problem.density.discrete:
        return np.zeros(len(design.y))
    terms = transform.log_jacobian(_numbers(design.table[transform.column]))
    terms[(design.y[:, None] == design.bounds).any(1)] = 0  # a censored row has a probability too
    if not np.isfinite(terms).all():
        raise DataError(
            f"{transform.column!r} has no density on its original scale in "
            f"{locate(design.table.index, ~np.isfinite(terms))}: there the slope of "
            f"{solution.encoder.response_name} is 0 or infinite, or its argument has another sign "
            "than in training. Use scale='formula', or add a constant inside the transform."
        )
    return terms


def censored_rows(solution: Solution, design: Design) -> np.ndarray:
    at_bound = (design.y[:, None] == design.bounds).any(1)
    return at_bound & solution.problem.density.censored


def original_responses(solution: Solution, design: Design, transform: Transform) -> np.ndarray:
    """The responses on their own scale. A censored one is its limit, as in the predictions."""
    recorded = _numbers(design.table[transform.column])
    return np.where(censored_rows(solution, design), transform.inverse(design.y), recorded)


def _numbers(column: pd.Series | pd.Index) -> np.ndarray:
    if not pd.api.types.is_numeric_dtype(column):
        column = pd.to_numeric(column.astype(object), errors="coerce")
    return column.to_numpy(float, na_value=np.nan)
