"""The response of some rows, and its bounds: their trials, its levels, or where it is censored."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from memoe_ppl.design.encoding.checks import check_response, check_varies
from memoe_ppl.design.encoding.columns.evaluate import Evaluator, as_numbers
from memoe_ppl.design.encoding.columns.levels import Levels
from memoe_ppl.design.encoding.schema import single_number
from memoe_ppl.design.formulas.expressions import Expression
from memoe_ppl.design.formulas.formula import Formulas, response_of
from memoe_ppl.design.formulas.left_side import limits_of, trials_of
from memoe_ppl.design.messages import listing
from memoe_ppl.design.tables.cleaning import as_decimals, is_labels
from memoe_ppl.design.tables.frames import locate
from memoe_ppl.errors import DataError

_ROUNDING = 1e-15  # relative; two ways to compute one logarithm differ by less
_WHOLE = 1e-9  # a count computed as share times trials is this near a whole number
_SAME_LIMIT = 1e-6  # relative; a limit that was stored in single precision is nearer


def check_left_side(formulas: Formulas, kind: str) -> None:
    """Refuse a left side or limits that do not go with the `kind` of response."""
    response = response_of(formulas)
    if response.kind == "cbind" and kind != "trials":
        raise DataError(
            f"{response.text} counts successes and failures, which needs family='binomial'. Any "
            "other family takes one column."
        )
    if formulas.censor is not None and kind != "real":
        raise DataError("censor= is for family='gaussian' or 'student_t'. Drop one of them.")


@dataclass(frozen=True)
class Outcome:
    """How a model reads its response. `kind` is one of `RESPONSES`."""

    formulas: Formulas
    kind: str
    levels: Levels | None = None
    decimals: bool = False  # as in `Learnt`

    @property
    def bounded_by(self) -> Literal["", "trials", "levels", "limits"]:
        """What the columns of `Design.bounds` are."""
        if self.formulas.censor is not None:
            return "limits"
        return "trials" if self.kind == "trials" else "" if self.levels is None else "levels"

    @property
    def bound_expressions(self) -> list[Expression]:
        if self.formulas.censor is not None:
            return limits_of(self.formulas.censor)
        return [trials_of(response_of(self.formulas))] * (self.kind == "trials")

    @property
    def bound_columns(self) -> list[str]:
        """What a row needs besides its covariates, even where its response is unknown."""
        return [name for bound in self.bound_expressions for name in bound.columns]

    def lacks(self, column: str) -> DataError:
        """The error for new rows without one of `bound_columns`."""
        if self.kind != "trials":
            return DataError(
                f"The rows have no column {column!r}, which censor= names. Predictions respect "
                "each row's limits, so add it; -inf and inf stand for no limit."
            )
        response, (trials,) = response_of(self.formulas), self.bound_expressions
        return DataError(
            f"The rows have no column {column!r}. Predictions of {response.text} are counts out of "
            f"{trials.text} trials, so each row needs that number. With one trial they are "
            "probabilities."
        )

    def bounds(self, evaluator: Evaluator) -> np.ndarray:
        """[rows, b]."""
        n_rows, expressions = len(evaluator.index), self.bound_expressions
        if self.levels is not None:
            return np.broadcast_to(
                np.array(self.levels.scores, float), (n_rows, len(self.levels.scores))
            )
        found = np.empty((n_rows, len(expressions)))
        for place, bound in enumerate(expressions if n_rows else ()):
            if self.kind == "trials":
                found[:, place] = _counts(bound, evaluator, "The number of trials")
            else:
                found[:, place] = _perhaps_infinite(bound, evaluator)
        if self.bounded_by == "limits" and (bad := ~(found[:, 0] < found[:, 1])).any():
            lower, upper = found[bad][0]
            raise DataError(
                f"censor={self.formulas.censor!r} gives the limits {lower:g} and {upper:g} in "
                f"{locate(evaluator.index, bad)}. The lower must be below the upper."
            )
        return found

    def response(self, evaluator: Evaluator, bounds: np.ndarray) -> np.ndarray:
        """[rows]: successes, a level's score, or a number that is no further than its limits."""
        response = response_of(self.formulas)
        if self.levels is not None:
            return self.levels.score(evaluator.value(response), response.text)
        if self.bounded_by == "limits":
            return _censored(response, evaluator, bounds, self.decimals)
        if response.kind == "cbind":
            successes, failures = response.arguments
            y = _counts(successes, evaluator, f"In {response.text}, the number of successes")
            _counts(failures, evaluator, f"In {response.text}, the number of failures")
            return y
        y = single_number(response, evaluator, "response").copy()
        check_response(y, response.text, self.kind)
        return y

    def check_training(self, y: np.ndarray, bounds: np.ndarray, evaluator: Evaluator) -> None:
        """Refuse a response from which nothing can be estimated, or limits on the wrong scale."""
        response = response_of(self.formulas)
        if self.bounded_by == "limits":
            _check_scale(response, y, bounds, evaluator)
            if (y[:, None] == bounds).any(1).all():
                raise DataError(
                    f"Every value of {response.text!r} is at or past a limit of "
                    f"censor={self.formulas.censor!r}, as {y[0]:g} is, so none was measured. The "
                    "limits are (lower, upper), on the scale of the formula's left side."
                )
        if response.kind != "cbind":
            check_varies(y, response.text)
        elif not y.any() or (y == bounds[:, 0]).all():
            raise DataError(
                f"The response {response.text} has 0 {'failures' if y.any() else 'successes'} in "
                "every usable row. Check that these are the right columns."
            )


def _counts(node: Expression, evaluator: Evaluator, what: str) -> np.ndarray:
    values = np.zeros(len(evaluator.index))
    values += (
        single_number(node, evaluator, "response") if node.columns else evaluator.numbers(node)
    )
    whole = np.round(values)  # a proportion times its trials is a rounding error off
    if (bad := (whole < 0) | (np.abs(values - whole) > _WHOLE * np.maximum(whole, 1))).any():
        raise DataError(
            f"{what} ({node.text}) must be a whole number from 0, but is "
            f"{listing(np.unique(values[bad]), 3)} in {locate(evaluator.index, bad)}. Write "
            "cbind(k, n - k) for k successes in n trials, with k at most n."
        )
    return whole + 0.0


def _perhaps_infinite(node: Expression, evaluator: Evaluator) -> np.ndarray:
    values = as_numbers(node, evaluator.unchecked(node))
    if node.kind == "C" or values.ndim > 1 or np.isnan(values).any():
        return single_number(node, evaluator, "response or limit")  # which says what is wrong
    return values


def _censored(
    response: Expression, evaluator: Evaluator, limits: np.ndarray, decimals: bool
) -> np.ndarray:
    """The logarithm of 0 is below any limit, and so is no error here."""
    y = within_limits(_perhaps_infinite(response, evaluator), limits, decimals)
    if np.isinf(y).any():
        evaluator.value(response)
    return y


def within_limits(y: np.ndarray, limits: np.ndarray, decimals: bool = False) -> np.ndarray:
    """`y` as censored: a value past one of `limits` [rows, 2], or all but at it, is that limit."""
    y = np.clip(y, *limits.T)
    for limit in limits.T:
        with np.errstate(all="ignore"):
            single = y == limit.astype(np.float32)  # as Stata and SPSS store 0.1
            single |= decimals and y == as_decimals(limit.astype(np.float32))
            y = np.where(single | (np.abs(y - limit) < _ROUNDING * np.abs(y)), limit, y)
    return y


def _check_scale(
    response: Expression, y: np.ndarray, limits: np.ndarray, evaluator: Evaluator
) -> None:
    """A limit that the column ends at, and its transform never meets, was meant for the column."""
    column = evaluator.columns[name := response.columns[0]]
    if len(response.columns) > 1 or is_labels(column):
        return
    left = _perhaps_infinite(response, evaluator)
    for limit, sign in zip(limits.T, (1, -1), strict=True):
        ends_there = (column == limit).any() and not (sign * column < sign * limit).any()
        if ends_there and not np.isclose(left, limit, rtol=_SAME_LIMIT, atol=0).any():
            value = limit[column == limit][0]
            raise DataError(
                f"censor= takes its limits on the scale of the left side, {response.text}, but "
                f"{value:g} is where the column {name!r} itself ends. Transform the limit in the "
                f"same way: for log({name}), np.log({value:g}) or a column's 'log(limit)'. If it "
                "is on that scale already, record the censored rows at the limit."
            )
