"""Give each column of cells its type."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from memoe_ppl.design.messages import listing, suggestion
from memoe_ppl.design.tables.reading.missing import AMONG_NUMBERS, Missing
from memoe_ppl.design.tables.reading.numerals import NUMBERS, TO_PYTHON, WHOLE, are_codes
from memoe_ppl.errors import DataError


class Typing(NamedTuple):
    """The options that decide types. `separator` is None for a spreadsheet."""

    separator: str | None
    decimal: str | None
    text: list[str]
    missing: Missing


@dataclass(frozen=True)
class Column:
    """Distinct cells, None where missing, and the decimal marks under which all are numbers."""

    codes: np.ndarray
    cells: list[Any]
    marks: tuple[str, ...]

    def first_with(self, marks: str) -> str | None:
        """The first cell that is written with one of `marks`."""
        texts = (cell for cell in self.cells if isinstance(cell, str))
        return next((text for text in texts if marks[0] in text or marks[-1] in text), None)


def check_names(option: str, names: Sequence[str], columns: Sequence[str]) -> None:
    """Refuse an option that names a column which the file lacks."""
    for name in names:
        if name not in columns:
            raise DataError(
                f"{option} names no column {name!r}.{suggestion(str(name), columns)} "
                f"The columns are: {listing(columns, 20)}."
            )


def convert_columns(
    columns: dict[str, Sequence[object]], lines: Sequence[int], typing: Typing
) -> pd.DataFrame:
    """Type the columns as numbers, booleans or text."""
    check_names("text", typing.text, list(columns))
    read = {name: classify(name, cells, typing) for name, cells in columns.items()}
    evidence = settled_marks(list(read.values()))
    return pd.DataFrame({n: convert(n, c, lines, typing, evidence) for n, c in read.items()})


def settled_marks(columns: list[Column]) -> set[str]:
    """The decimal marks of the columns that can be read in only one way."""
    return {column.marks[0] for column in columns if len(column.marks) == 1}


def classify(name: str, raw: Sequence[object] | pd.Series, typing: Typing) -> Column:
    """Find which cells are missing, and whether the others are numbers."""
    codes, distinct = pd.factorize(raw if isinstance(raw, pd.Series) else np.array(raw, object))
    missing = typing.missing
    cells = distinct.tolist()
    if typing.separator is not None:
        cells = list(map(str.strip, cells))
    if typing.separator is None or not missing.spellings.isdisjoint(cells):
        cells = [None if str(cell) in missing.spellings else cell for cell in cells]
    if name in typing.text:
        return Column(codes, cells, ())
    column = _find_numbers(codes, cells, missing.usual)
    if column.marks or not missing.has_numbers:
        return column
    cells = [None if missing.spells_number(cell, typing.decimal) else cell for cell in cells]
    return _find_numbers(codes, cells, missing.usual)


def _find_numbers(codes: np.ndarray, cells: list[Any], signs_are_missing: bool) -> Column:
    marks, signs, texts = list(NUMBERS), set(), []
    for cell in cells:
        if cell is None or type(cell) in (int, float):
            continue
        fitting = [m for m in marks if NUMBERS[m].fullmatch(cell)] if isinstance(cell, str) else []
        if fitting:
            marks = fitting
            texts.append(cell)
        elif signs_are_missing and AMONG_NUMBERS.fullmatch(str(cell)):
            signs.add(cell)
        else:
            return Column(codes, cells, ())
    numbers = [None if cell in signs else cell for cell in cells] if signs else cells
    if are_codes(texts) or (signs and numbers.count(None) == len(numbers)):
        return Column(codes, cells, ())
    return Column(codes, numbers, tuple(marks))


def convert(
    name: str, column: Column, lines: Sequence[int] | np.ndarray, typing: Typing, evidence: set[str]
) -> pd.Series:
    """The column's values. `evidence` has the decimal marks that the file's columns settle."""
    if mark := _decimal_mark(name, column, lines, typing, evidence):
        values = _as_numbers(column.cells, mark, typing.missing.numbers[mark])
    else:
        values = _as_labels(column.cells, name in typing.text)
    return pd.Series(values.array.take(column.codes), dtype=values.dtype, copy=False)


def _decimal_mark(
    name: str, column: Column, lines: Sequence[int] | np.ndarray, typing: Typing, evidence: set[str]
) -> str | None:
    """Choose how to read a column's numbers; None leaves it as text."""
    if not column.marks:
        return None
    if (marked := column.first_with(".,")) is None:
        return "."
    if typing.decimal is not None:
        return typing.decimal if typing.decimal in column.marks else None
    if len(column.marks) == 1:  # "1,2" in a file of decimal points may be a list of codes
        return None if column.marks == (",",) and "." in evidence else column.marks[0]
    seen, separator = "." if "." in marked else ",", typing.separator
    if evidence == {seen} or (evidence == {"."} and separator == ","):
        return next(iter(evidence))
    if seen == "." and (separator == "," or (separator != ";" and not evidence)):
        return "."
    line = lines[int(np.argmax(column.codes == column.cells.index(marked)))]
    raise DataError(
        f"Column {name!r} is ambiguous: in {marked!r} on line {line}, {seen!r} could mark "
        "decimals or thousands. Pass decimal='.' or decimal=',' to name the decimal mark."
    )


def _as_numbers(cells: list[Any], mark: str, absent: frozenset[int | float]) -> pd.Series:
    plain = [c.translate(TO_PYTHON[mark]) if isinstance(c, str) else c for c in cells]
    if absent:
        plain = [None if cell is None or _value(cell) in absent else cell for cell in plain]
    if all(WHOLE.fullmatch(str(cell)) for cell in plain if cell is not None):
        whole = [None if cell is None else int(cell) for cell in plain]
        largest = max((abs(cell) for cell in whole if cell is not None), default=0)
        if largest < 2**63 and (None not in whole or largest >= 2**53):
            return pd.Series(whole, dtype="Int64" if None in whole else np.int64)
    return pd.Series([np.nan if cell is None else float(cell) for cell in plain], dtype=float)


def _value(cell: str | float) -> int | float:
    return int(cell) if WHOLE.fullmatch(str(cell)) else float(cell)


def _as_labels(cells: list[object], as_text: bool) -> pd.Series:
    if not as_text and all(str(c).lower() in ("true", "false") for c in cells if c is not None):
        flags = [None if cell is None else str(cell).lower() == "true" for cell in cells]
        return pd.Series(flags, dtype="boolean" if None in flags else bool)
    if not as_text and not any(isinstance(cell, str | int | float) for cell in cells):
        return _as_times(cells)
    if set(map(type, cells)) <= {str, type(None)}:
        return pd.Series(cells)
    return pd.Series([None if cell is None else str(cell) for cell in cells])


def _as_times(cells: list[Any]) -> pd.Series:
    """A spreadsheet's dates. Its readers give 2 hours as a time, but 26 as a date in 1900."""
    kinds = {type(cell) for cell in cells if cell is not None}
    dates = [cell for cell in cells if isinstance(cell, datetime.datetime)]
    if len(kinds) < 2 or any(date.year > 1900 for date in dates):
        return pd.Series(cells)
    return pd.Series(pd.to_timedelta([_duration(cell) for cell in cells]))


def _duration(cell: datetime.time | datetime.datetime | datetime.timedelta | None) -> object:
    day_zero = datetime.datetime(1899, 12, 31)
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(day_zero, cell)
    if isinstance(cell, datetime.datetime):  # Excel counts a 29 February 1900
        return cell - day_zero + datetime.timedelta(days=cell.month > 2 and cell.year == 1900)
    return cell
