"""What training teaches about the columns, and how new columns are held to it."""

from dataclasses import dataclass

import numpy as np

from memoe_ppl.design.encoding.columns.evaluate import Evaluator, as_numbers
from memoe_ppl.design.encoding.columns.factors import Coding
from memoe_ppl.design.encoding.columns.levels import MAX_LEVELS, Levels
from memoe_ppl.design.encoding.columns.transforms import State
from memoe_ppl.design.formulas.expressions import Expression
from memoe_ppl.design.messages import listing
from memoe_ppl.design.tables.cleaning import Values, date_refusal, is_labels
from memoe_ppl.errors import DataError

RESPONSES = ("real", "count", "binary", "trials", "levels")


@dataclass(frozen=True)
class Learnt:
    """Plain values only, so that they pass through JSON."""

    kinds: dict[str, str]  # by column: "number", "text", or "codes" for numeric categories
    states: dict[str, State]  # by the text of a transform
    codings: dict[str, Coding]  # by the text of a factor
    response: str
    weights_column: str | None
    levels: Levels | None = None  # of an ordinal response
    decimals: bool = False  # single precision is read as decimals; not so in formats 1 and 2


def column_kind(values: Values) -> str:
    """Classify a normalised column."""
    if not is_labels(values):
        return "number"
    return "text" if any(isinstance(level, str) for level in values.categories) else "codes"


def conform(name: str, values: Values, kind: str) -> Values:
    """Give a new column the `kind` that it had in training, or refuse it."""
    found = column_kind(values)
    if found == "number" and values.dtype.kind in "mM":
        raise date_refusal(name)
    if (found == "text") == (kind == "text"):
        return np.asarray(values) if (found, kind) == ("codes", "number") else values
    examples = listing(np.asarray(values.unique() if is_labels(values) else np.unique(values))[:4])
    if kind == "text":
        raise DataError(
            f"Column {name!r} was a text factor in training, but now holds numbers ({examples}). "
            "Give it the same labels, as text."
        )
    raise DataError(
        f"Column {name!r} was numeric in training, but now holds text ({examples}). Convert it "
        "to numbers, minding decimal commas, detection limits and codes for missing."
    )


def single_number(expression: Expression, evaluator: Evaluator, role: str) -> np.ndarray:
    """Evaluate a response or an offset, which is one number a row."""
    values = evaluator.value(expression)
    if is_labels(values) and role == "response" and len(values.categories) == 2:
        raise DataError(
            f"The response {expression.text!r} must be numeric, but holds the labels "
            f"{listing(values.categories)}. For a binary response write "
            f"I({expression.text} == {listing(values.categories[-1:])})."
        )
    if is_labels(values) and role == "response" and len(values.categories) <= MAX_LEVELS:
        try:
            as_numbers(expression, values)
        except DataError as error:
            raise DataError(f"{error} For ordered levels, use family='ordinal'.") from None
    numbers = as_numbers(expression, values)
    if expression.kind == "C" or numbers.ndim != 1:
        raise DataError(f"The {role} {expression.text!r} must be one number a row.")
    return numbers
