"""Compute an expression's value from normalised columns."""

import ast
import functools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from memoe_ppl.design.encoding.columns.transforms import State, apply_state, learn_state
from memoe_ppl.design.formulas import functions
from memoe_ppl.design.formulas.expressions import Expression
from memoe_ppl.design.messages import listing
from memoe_ppl.design.tables.cleaning import Values, date_refusal, is_labels, not_numbers
from memoe_ppl.design.tables.frames import locate
from memoe_ppl.errors import DataError


@dataclass(frozen=True)
class Evaluator:
    """Evaluates on complete rows. A transform that is not in `states` is learnt and added."""

    columns: dict[str, Values]
    index: pd.Index
    states: dict[str, State]
    finite: bool = True  # whether an infinite column is refused

    def value(self, node: Expression) -> Values:
        """The labels, or the finite numbers, that `node` stands for."""
        with np.errstate(all="ignore"):
            values = self._evaluate(node)
        if not is_labels(values):
            self._check_finite(node, values)
        return values

    def unchecked(self, node: Expression) -> Values:
        """As `value`, but the numbers need not be finite."""
        with np.errstate(all="ignore"):
            return replace(self, finite=False)._evaluate(node)

    def numbers(self, node: Expression) -> np.ndarray:
        """As `value`, but as floats; labels are refused."""
        return as_numbers(node, self.value(node))

    def _evaluate(self, node: Expression) -> Values:
        if node.kind == "constant":
            return node.value
        if node.kind == "column":
            return self._column(node)
        if node.kind == "learnt":
            return self._transform(node)
        operands = [self._evaluate(argument) for argument in node.arguments]
        if node.value in ("I", "C"):
            return operands[0]
        if node.value is ast.In:
            return _is_among(node, operands[0])
        if node.value in functions.COMPARISONS and any(map(_is_text, operands)):
            return _compare_labels(node, *operands)
        numbers = [as_numbers(*pair) for pair in zip(node.arguments, operands, strict=True)]
        if node.kind == "call":
            result = functions.ELEMENTWISE[node.value][0](*numbers)
            # R's ifelse keeps the type of its branches, and codes a boolean as a factor.
            boolean = node.value == "ifelse" and all(map(_is_boolean, operands[1:]))
            return result.astype(bool) if boolean and not np.isnan(result).any() else result
        if node.value in functions.ARITHMETIC:
            return functions.ARITHMETIC[node.value](*numbers)
        return _truth(node, numbers)

    def _column(self, node: Expression) -> Values:
        values = self.columns[node.value]
        if not is_labels(values):
            if values.dtype.kind in "mM":
                raise date_refusal(node.value)
            if self.finite:
                self._check_finite(node, values)
        return values

    def _transform(self, node: Expression) -> np.ndarray:
        x = np.broadcast_to(self.numbers(node.arguments[0]), len(self.index))
        if node.text not in self.states:
            self.states[node.text] = learn_state(node, x)
        return apply_state(node, x, self.states[node.text])

    def _check_finite(self, node: Expression, values: Values) -> None:
        if np.asarray(values).dtype.kind != "f" or np.isfinite(values).all():
            return
        bad = ~np.isfinite(values)
        rows = bad.any(axis=1) if bad.ndim == 2 else np.broadcast_to(bad, len(self.index))
        where = locate(self.index, rows)
        if node.kind == "column":
            raise DataError(
                f"Column {node.value!r} is infinite in {where}. "
                "Correct those values, or set them to missing."
            )
        raise DataError(
            f"{node.text} is {'infinite' if np.isinf(values).any() else 'undefined'} in {where}, "
            "as from the log of 0 or of a negative number, or a division by 0. "
            f"Change the transform, or set those values of {listing(node.columns)} to missing."
        )


def as_numbers(node: Expression, values: Values) -> np.ndarray:
    """Convert to floats, or refuse labels."""
    if isinstance(values, str):
        raise DataError(f"The text {node.text} is not a number. Put a column name in `backticks`.")
    if not is_labels(values):
        return np.asarray(values, dtype=np.float64)
    levels = values.categories.tolist()
    raise DataError(
        f"{node.text!r} must be numeric, but holds text or categories such as "
        f"{listing((not_numbers(levels) or levels)[:4])}. Convert it to numbers, minding decimal "
        "commas, detection limits and codes for missing."
    )


def _truth(node: Expression, numbers: list[np.ndarray]) -> np.ndarray:
    if node.value in functions.LOGIC and any((np.abs(n * (1 - n)) > 0).any() for n in numbers):
        raise DataError(
            f"{node.text} needs true or false values. Compare each number with something, "
            "as in a > 0 & b < 5."
        )
    truth = (functions.COMPARISONS | functions.LOGIC)[node.value](*numbers)
    undefined = np.isnan(numbers[0]) | np.isnan(numbers[-1])
    return np.where(undefined, np.nan, truth) if undefined.any() else truth


def _is_among(node: Expression, values: Values) -> np.ndarray:
    """`values %in% c(...)`, which is undefined where the values are."""
    equals = replace(node, value=ast.Eq)
    tests = (
        _compare_labels(equals, values, option)
        if _is_text(values) or _is_text(option)
        else _truth(equals, [np.asarray(values, float), np.asarray(option, float)])
        for option in node.settings["values"]
    )
    return functools.reduce(np.maximum, tests)


def _is_boolean(values: Values) -> bool:
    return np.asarray(values).dtype.kind == "b"


def _is_text(values: Values) -> bool:
    return isinstance(values, str) or is_labels(values)


def _compare_labels(node: Expression, left: Values, right: Values) -> np.ndarray:
    def holds_text(values: Values) -> bool:
        items = values.categories if is_labels(values) else [values]
        return any(isinstance(item, str) for item in items)

    if holds_text(left) != holds_text(right):
        raise DataError(f"{node.text} compares text with numbers. Convert one side.")
    if holds_text(left) and node.value not in (ast.Eq, ast.NotEq):
        raise DataError(f"{node.text} orders text. Use == or !=, or convert it to numbers.")
    sides = [np.asarray(side, dtype=object) for side in (left, right)]
    return np.asarray(functions.COMPARISONS[node.value](*sides), dtype=bool)
