"""Give each column of cells its type."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from memoe_ppl.design.messages import listing, suggestion
from memoe_ppl.errors import DataError

MISSING = frozenset(
    ["NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "\\N", "."]
)
# These can be true labels ("None" as a severity), so they count only among numbers.
_MISSING_AMONG_NUMBERS = re.compile(
    r"-+|[–—?]|\.\.+|\.[a-z]|n\.?/?a\.?|nan|none|null|missing|#(nv|null!|div/0!|value!|num!)",
    re.IGNORECASE,
)
_GROUPING = " '’\u00a0\u202f"


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands}{_GROUPING}][0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:e[-+]?[0-9]+)?"
    return re.compile(rf"[-+−]?(?:{digits}|inf|infinity)", re.IGNORECASE)


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("−", "-", "," + _GROUPING),
    ",": str.maketrans("−,", "-.", "." + _GROUPING),
}


@dataclass(frozen=True)
class _Column:
    """Distinct cells, None where missing, and the decimal marks under which all are numbers."""

    codes: np.ndarray
    cells: list[Any]
    marks: tuple[str, ...]


def convert_columns(
    columns: dict[str, tuple[Any, ...]],
    lines: list[int],
    separator: str | None,
    decimal: str | None,
    text: list[str],
    missing: list[str] | None,
) -> pd.DataFrame:
    """Type the columns as numbers, booleans or text. `separator` is None for a spreadsheet."""
    for name in text:
        if name not in columns:
            raise DataError(
                f"text names no column {name!r}.{suggestion(str(name), columns)} "
                f"The columns are: {listing(columns, 20)}."
            )
    read = {name: _classify(cells, name in text, missing) for name, cells in columns.items()}
    evidence = {column.marks[0] for column in read.values() if len(column.marks) == 1}
    table = {}
    for name, column in read.items():
        mark = _decimal_mark(name, column, lines, separator, decimal, evidence)
        values = _as_numbers(column.cells, mark) if mark else _as_labels(column.cells, name in text)
        table[name] = values.take(column.codes).reset_index(drop=True)
    return pd.DataFrame(table)


def _classify(raw: tuple[Any, ...], as_text: bool, missing: list[str] | None) -> _Column:
    codes, distinct = pd.factorize(np.array(raw, dtype=object))
    spellings = {"", *(MISSING if missing is None else missing)}
    cells = [None if str(cell) in spellings else cell for cell in distinct]
    numbers = cells
    if missing is None:
        absent = _MISSING_AMONG_NUMBERS.fullmatch
        numbers = [None if isinstance(cell, str) and absent(cell) else cell for cell in cells]
    present = [cell for cell in numbers if cell is not None]
    texts = [cell for cell in present if type(cell) not in (int, float)]
    only_signs = not present and numbers != cells
    if as_text or only_signs or not all(isinstance(t, str) for t in texts) or _are_codes(texts):
        return _Column(codes, cells, ())
    marks = tuple(mark for mark, number in _NUMBERS.items() if all(map(number.fullmatch, texts)))
    return _Column(codes, numbers if marks else cells, marks)


def _are_codes(texts: list[str]) -> bool:
    """Whether reading as numbers could merge ids: 007, 12E3, or more digits than int64 holds."""
    if not all(map(re.compile("[0-9]+([eE][0-9]+)?").fullmatch, texts)):
        return False
    return any(
        not t.isdigit() or (t[0] == "0" and len(t) > 1) or len(t) > 19 or int(t) >= 2**63
        for t in texts
    )


def _decimal_mark(
    name: str,
    column: _Column,
    lines: list[int],
    separator: str | None,
    decimal: str | None,
    evidence: set[str],
) -> str | None:
    """Choose how to read a column's numbers; None leaves it as text."""
    if not column.marks:
        return None
    marked = [c for c in column.cells if isinstance(c, str) and ("." in c or "," in c)]
    if not marked:
        return "."
    if decimal is not None:
        return decimal if decimal in column.marks else None
    if len(column.marks) == 1:  # "1,2" in a file of decimal points may be a list of codes
        return None if column.marks == (",",) and "." in evidence else column.marks[0]
    seen = "." if "." in marked[0] else ","
    if evidence == {seen} or (evidence == {"."} and separator == ","):
        return next(iter(evidence))
    if seen == "." and (separator == "," or (separator != ";" and not evidence)):
        return "."
    line = lines[int(np.argmax(column.codes == column.cells.index(marked[0])))]
    raise DataError(
        f"Column {name!r} is ambiguous: in {marked[0]!r} on line {line}, {seen!r} could mark "
        "decimals or thousands. Pass decimal='.' or decimal=',' to name the decimal mark."
    )


def _as_numbers(cells: list[Any], mark: str) -> pd.Series:
    plain = [c.translate(_TO_PYTHON[mark]) if isinstance(c, str) else c for c in cells]
    if all(re.fullmatch("[-+]?[0-9]{1,19}", str(cell)) for cell in plain if cell is not None):
        whole = [None if cell is None else int(cell) for cell in plain]
        largest = max((abs(cell) for cell in whole if cell is not None), default=0)
        if largest < 2**63 and (None not in whole or largest >= 2**53):
            return pd.Series(whole, dtype="Int64" if None in whole else np.int64)
    return pd.Series([np.nan if cell is None else float(cell) for cell in plain], dtype=float)


def _as_labels(cells: list[Any], as_text: bool) -> pd.Series:
    present = [cell for cell in cells if cell is not None]
    if not as_text and all(str(cell).lower() in ("true", "false") for cell in present):
        flags = [None if cell is None else str(cell).lower() == "true" for cell in cells]
        return pd.Series(flags, dtype="boolean" if None in flags else bool)
    if not as_text and not any(isinstance(cell, str | int | float) for cell in present):
        return pd.Series(cells)  # a spreadsheet's dates
    return pd.Series([None if cell is None else str(cell) for cell in cells])
