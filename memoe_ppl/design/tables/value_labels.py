"""Stata's and SPSS's labelled codes, as factors and back."""

from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from memoe_ppl.design.tables.cleaning import plain_label

# In a table's `attrs`: by column, the code behind each level.
_CODES = "memoe_codes"
ValueLabels = dict[Any, str]  # by code


def with_labels(
    table: pd.DataFrame,
    labels: dict[str, ValueLabels],
    as_labels: Collection[str],
    as_codes: Collection[str],
) -> pd.DataFrame:
    """Make factors of the columns in `as_labels`, and of other fully labelled ones.

    A single label, such as "Baseline" for week 0, annotates a number and makes no factor.
    """
    for name, by_code in labels.items():
        codes = [plain_label(code) for code in sorted(table[name].dropna().unique())]
        codes = [code for code in codes if code != ""]
        levels = [by_code.get(code, "").strip() for code in codes]
        complete = len(by_code) > 1 and "" not in levels and len(set(levels)) == len(levels) > 0
        if name in as_labels or (complete and name not in as_codes):
            uses = Counter(label.strip() for label in by_code.values())
            uses.update(str(code) for code, level in zip(codes, levels, strict=True) if not level)
            if not complete:
                levels = [_level(*pair, uses) for pair in zip(codes, levels, strict=True)]
            positions = pd.Index(codes).get_indexer(table[name])
            table[name] = pd.Categorical.from_codes(positions, levels)
            table.attrs.setdefault(_CODES, {})[name] = dict(zip(levels, codes, strict=True))
    return table


def _level(code: object, label: str, uses: Counter[str]) -> str:
    if not label:
        return str(code)
    return label if uses[label] == 1 else f"{label} ({code})"


def with_codes(frame: pd.DataFrame, numeric: Iterable[str]) -> pd.DataFrame:
    """Undo `with_labels` in the columns that a fit knows as numbers.

    A scale with labelled ends is numeric in one file, and a factor in another that has only those.
    """
    for name in numeric:
        codes, column = frame.attrs.get(_CODES, {}).get(name), frame.get(name)
        if codes and isinstance(getattr(column, "dtype", None), pd.CategoricalDtype):
            numbers = [codes.get(level) for level in column.cat.categories]
            if all(isinstance(number, int | float) for number in numbers):
                frame = frame.assign(**{name: np.array([*numbers, np.nan])[column.cat.codes]})
    return frame
