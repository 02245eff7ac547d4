"""What counts as a missing value in a file."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from memoe_ppl.design.tables.reading.numerals import MARKS, is_code, readings

USUAL = frozenset(
    ["NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "\\N", "."]
)
# These can be true labels ("None" as a severity), so they count only among numbers.
AMONG_NUMBERS = re.compile(
    r"-+|[–—?]|\.\.+|\.[a-z_]|n\.?/?a\.?|nan|none|null|missing|#(nv|null!|div/0!|value!|num!)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Missing:
    """Spellings of a missing value, and by decimal mark the numbers that stand for one."""

    spellings: frozenset[str]
    numbers: dict[str, frozenset[int | float]]
    usual: bool  # the user gave no list

    @classmethod
    def of(cls, given: Iterable[object] | None) -> "Missing":
        """Interpret `read_table`'s option."""
        spellings = {""} | (USUAL if given is None else set())
        numbers: dict[str, set[int | float]] = {mark: set() for mark in MARKS}
        for item in given or ():
            text = str(item).strip()
            values = readings(text)
            is_number = isinstance(item, Real | Decimal)
            if not (is_number and len(set(values.values())) > 1):  # 9.999 is not a German 9999
                spellings.add(text)
            for mark in MARKS if values and not is_code(text) else ():
                # A lone point marks decimals, as in Python. "9,999" is read as the file has it.
                order = (mark, *MARKS) if "," in text else MARKS
                numbers[mark].add(next(values[m] for m in order if m in values))
        frozen = {mark: frozenset(values) for mark, values in numbers.items()}
        return cls(frozenset(spellings), frozen, given is None)

    @property
    def has_numbers(self) -> bool:
        return bool(self.numbers["."])

    @property
    def only_numbers(self) -> bool:
        """Whether the user listed codes, and no word or sign."""
        return self.has_numbers and all(map(readings, self.spellings - {""}))

    def spells_number(self, cell: object, decimal: str | None = None) -> bool:
        """Whether a cell among text is one of the numbers, however else it could be read."""
        values = {} if is_code(str(cell)) else readings(str(cell))
        marks = [decimal] if decimal in values else list(values)
        return bool(marks) and all(values[mark] in self.numbers[mark] for mark in marks)

    def among(self, values: np.ndarray, mark: str = ".") -> np.ndarray:
        """Flag the numbers that stand for a missing value, at the precision of `values`."""
        found = np.zeros(len(values), bool)
        with np.errstate(over="ignore"):
            for number in self.numbers[mark]:
                found |= values == number  # NumPy rounds a Python number to the array's type
        return found

    def mask(self, column: pd.Series) -> pd.Series:
        """Set the listed values to missing in a column that has a type of its own."""
        if column.dtype.kind in "bmMc" or self.usual:
            return column
        if column.dtype.kind in "iuf":
            plain = getattr(column.dtype, "numpy_dtype", column.dtype)
            found = self.among(column.to_numpy(plain, na_value=0)) & column.notna().to_numpy()
            if found.any() and column.dtype.kind != "f" and column.abs().max() >= 2**53:
                column = column.convert_dtypes()  # as floats, large ids would merge
            return column.mask(found) if found.any() else column
        try:
            distinct = column.dropna().unique()
        except TypeError:  # lists and other containers
            return column
        words = self.spellings - {""}
        listed = [v for v in distinct if str(v).strip() in words or self.spells_number(v)]
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.cat.remove_categories(listed)
        return column.mask(column.isin(listed))
