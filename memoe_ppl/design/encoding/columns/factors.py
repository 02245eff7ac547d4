"""Learn and apply the coding of one factor: a number, a basis, or a set of levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from memoe_ppl.design.encoding.columns.evaluate import as_numbers
from memoe_ppl.design.encoding.columns.transforms import first_suffix
from memoe_ppl.design.formulas.expressions import Expression
from memoe_ppl.design.formulas.functions import CONTRASTS
from memoe_ppl.design.limits import MAX_DESIGN_COLUMNS
from memoe_ppl.design.messages import listing
from memoe_ppl.design.tables.cleaning import Values, is_labels, plain_label
from memoe_ppl.design.tables.subjects import check_distinct
from memoe_ppl.errors import DataError


@dataclass(frozen=True)
class Coding:
    """The `levels` of a categorical factor, or the `width` of a basis; neither for a number."""

    levels: tuple[object, ...] | None = None
    width: int | None = None
    boolean: bool = False  # a number here, but a factor in R

    @property
    def size(self) -> int:
        return len(self.levels) if self.levels else self.width or 1

    @property
    def no_rows(self) -> np.ndarray:
        """What `apply_coding` gives for an empty table."""
        return np.zeros(0, int) if self.levels else np.zeros((0, self.size))


def learn_coding(factor: Expression, values: Values) -> Coding:
    """Find a factor's levels or width from its training values."""
    if factor.kind != "C" and not is_labels(values):
        if values.ndim == 2 and values.shape[1] == 0:
            raise DataError(f"{factor.text} gives no columns. Raise its degree.")
        width = values.shape[1] if values.ndim == 2 else None
        return Coding(width=width, boolean=values.dtype.kind == "b")
    distinct = values.categories if is_labels(values) else np.unique(values)
    if len(distinct) > MAX_DESIGN_COLUMNS:
        raise DataError(
            f"The factor {factor.text!r} has {len(distinct):,} levels, past the limit of "
            f"{MAX_DESIGN_COLUMNS} design columns. Merge levels, or convert it to numbers."
        )
    levels = [plain_label(level) for level in distinct.tolist()]
    check_distinct(levels, f"The factor {factor.text!r}")
    if (declared := factor.settings.get("levels")) is not None:
        if isinstance(declared, list):
            declared = [level_named(name, levels) for name in declared]
        if not isinstance(declared, list) or not set(levels) <= set(declared):
            raise DataError(f"The levels in {factor.text} must list all of {listing(levels)}.")
        levels = [plain_label(level) for level in dict.fromkeys(declared) if level in levels]
    if len(levels) < 2:
        raise DataError(
            f"The factor {factor.text!r} is constant: every usable row has {listing(levels)}. "
            "Remove it from the formula."
        )
    if "ref" in factor.settings:
        levels.insert(0, levels.pop(_reference(factor, levels)))
    return Coding(levels=tuple(levels))


def level_named(name: Any, levels: Sequence[object]) -> object:
    """The level that R would print as `name`, such as 2 for '2'; otherwise `name` itself."""
    printed = {str(v).upper() if isinstance(v, bool) else str(v): v for v in levels}
    return name if name in levels else printed.get(name, name)


def _reference(factor: Expression, levels: Sequence[object]) -> int:
    """The place of relevel's `ref`. As in R, text names a level and a number counts from 1."""
    ref = factor.settings["ref"]
    if type(ref) is int and 1 <= ref <= len(levels):
        return ref - 1
    if type(ref) is not int and (level := level_named(ref, levels)) in levels:
        return levels.index(level)
    raise DataError(
        f"In {factor.text}, the reference must be one of the levels, in quotes: "
        f"{listing(map(str, levels), 12)}. A bare number counts the levels from 1, as in R."
    )


def apply_coding(factor: Expression, coding: Coding, values: Values) -> np.ndarray:
    """Return each row's position among the levels [n], or its numbers [n, size]."""
    if coding.levels is None:
        return as_numbers(factor, values).reshape(len(values), coding.size)
    codes, distinct = (
        (values.codes, values.categories) if is_labels(values) else pd.factorize(values)
    )
    labels = [plain_label(label) for label in distinct.tolist()]
    position = {level: i for i, level in enumerate(coding.levels)}
    if unseen := [label for label in labels if label not in position]:
        raise DataError(
            f"The factor {factor.text!r} has levels unseen in training: {listing(unseen)}. "
            f"Its levels are {listing(coding.levels, 12)}. Recode or drop those rows."
        )
    return np.array([position[label] for label in labels])[codes]


def coded_columns(
    factor: Expression, coding: Coding, reduced: bool
) -> tuple[list[str], np.ndarray | None]:
    """Return formulaic's column names and, for levels, the coding matrix [levels, columns]."""
    if coding.levels is None:
        if coding.width is None:
            return [factor.text], None
        return [f"{factor.text}[{first_suffix(factor) + i}]" for i in range(coding.width)], None
    contrasts = factor.settings.get("contrasts") or CONTRASTS["Treatment"]()
    levels = list(coding.levels)
    try:
        fields = contrasts.get_coding_column_names(levels, reduced_rank=reduced)
        matrix = contrasts.get_coding_matrix(levels, reduced_rank=reduced).to_numpy(dtype=float)
    except (ValueError, TypeError):
        raise DataError(
            f"The contrasts in {factor.text} do not fit its levels: {listing(levels, 12)}."
        ) from None
    template = contrasts.get_factor_format(levels, reduced_rank=reduced)
    return [template.format(name=factor.text, field=field) for field in fields], matrix
