"""Long delimited files, at the speed of pandas' parser and with the results of our own.

The first and last rows go through the ordinary checks. The bytes between must then prove regular:
every row of one width, and every quote at the edge of a field. A column takes pandas' numbers only
where they are the ones that `cells` would give, and otherwise goes to `cells` as text. Whatever is
irregular is left to the row-by-row reader, which words every refusal.
"""

import io
from typing import NamedTuple

import numpy as np
import pandas as pd

from memoe_ppl.design.tables.reading import cells, grid
from memoe_ppl.design.tables.reading.cells import Column, Typing
from memoe_ppl.design.tables.reading.delimited import split_rows, starts_quoted
from memoe_ppl.design.tables.reading.missing import AMONG_NUMBERS
from memoe_ppl.design.tables.reading.numerals import is_code, readings
from memoe_ppl.errors import DataError

_SAMPLE = 5 * grid.SAMPLE_ROWS  # rows from each end: more than the checks of header and footer see
_QUOTE, _NEWLINE = b'"\n'
_POWERS = 10 ** np.arange(1, 19)
# Before pandas 3.1, its default conversion of a float can be off in the last digit.
_PANDAS = tuple(int(part) for part in pd.__version__.split(".")[:2])
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


class _Irregular(Exception):
    """The file needs the row-by-row reader."""


class _Records(NamedTuple):
    """Rows as ranges of bytes. `delimiters` has the place of every separator and row's end."""

    data: np.ndarray
    delimiters: np.ndarray
    start: np.ndarray
    last: np.ndarray  # each row's end, as a position in `delimiters`
    n_fields: np.ndarray
    line: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "_Records":
        return _Records(self.data, self.delimiters, *(values[rows] for values in self[2:]))

    def joined(self) -> bytes:
        end = self.delimiters[self.last] + 1
        breaks = np.flatnonzero(self.start[1:] != end[:-1])
        runs = zip(self.start[np.r_[0, breaks + 1]], end[np.r_[breaks, -1]], strict=True)
        return b"".join(self.data[start:stop].data for start, stop in runs)

    def field(self, j: int) -> tuple[np.ndarray, np.ndarray]:
        """Where field `j` starts and stops in each row, without its quotes."""
        place = self.last - self.n_fields + 1 + j
        start = self.delimiters[place - 1] + 1 if j else self.start
        quoted = self.data[start] == _QUOTE
        return start + quoted, self.delimiters[place] - quoted


class _Parsed(NamedTuple):
    """Columns by position: whole numbers, numbers with a decimal mark, and unconverted cells."""

    whole: dict[int, np.ndarray]
    marked: dict[int, np.ndarray]
    texts: dict[int, pd.Series]


def read_long(
    text: str, header: int | None, skip: list[int], typing: Typing, notes: list[str]
) -> pd.DataFrame | None:
    """The table; None if the file is short or irregular, or has to be refused."""
    separator = typing.separator or ","
    if not separator.isascii() or (separator == " " and "\t" in text):
        return None
    found: list[str] = []
    try:
        table = _read(text, separator, header, skip, typing, found)
    except (_Irregular, DataError):
        return None
    notes += found
    return table


def _read(
    text: str, separator: str, header: int | None, skip: list[int], typing: Typing, notes: list[str]
) -> pd.DataFrame:
    records = _find_records(text, separator)
    records = records.take(~np.isin(records.line, skip)) if skip else records
    _require(len(records.line) > 2 * _SAMPLE)
    ends = records.take(np.r_[:_SAMPLE, -_SAMPLE:0])
    rows = split_rows(ends.joined().decode(), separator)
    _require(len(rows) == len(ends.line))
    rows = [(line, row) for line, (_, row) in zip(ends.line.tolist(), rows, strict=True)]
    head, sample = grid.find_body(rows, header, skip)
    _require(head[0] < records.line[_SAMPLE // 2])
    body = records.take(slice(np.searchsorted(records.line, head[0], side="right"), None))
    quoted = starts_quoted(text, head[0], sample[0][0])
    row_names = grid.has_row_names(head, sample, separator, quoted, notes)
    titles = [""] * row_names + head[1]
    _require(bool((body.n_fields == len(titles)).all()))

    columns = list(zip(*(row for _, row in sample), strict=True))
    used = [j for j, title in enumerate(titles) if title or np.subtract(*body.field(j)).any()]
    _require(all(titles[j] or any(columns[j]) for j in used))
    numbered = row_names and grid.are_whole(columns[0])
    names = dict(
        zip(used[numbered:], grid.names_of(head, used[numbered:], row_names, notes), strict=True)
    )
    cells.check_names("text", typing.text, list(names.values()))
    sampled = {j: cells.classify(names.get(j, ""), columns[j], typing) for j in used}
    mark = _expected_mark(list(sampled.values()), typing)
    whole, marked, texts = _parse(body, len(titles), sampled, mark, typing)
    numbers = whole | marked

    _check_rows(titles, numbers, texts)
    if numbered:
        _require(0 in whole and bool((whole[0] > 0).all()) and pd.Index(whole[0]).is_unique)
    elif row_names:
        _require(0 in texts and len({*map(str.strip, texts[0]), ""}) > len(body.line))
    table = {j: _as_words(names[j], texts[j], typing) for j in texts if _has_words(sampled[j])}
    read = {j: cells.classify(names[j], texts[j], typing) for j in texts if j not in table}
    evidence = cells.settled_marks([*read.values(), *(sampled[j] for j in numbers)])
    if typing.decimal is None and marked:
        _check_mark(mark, evidence, list(read.values()), separator)
    table |= {j: cells.convert(names[j], c, body.line, typing, evidence) for j, c in read.items()}
    table |= {j: _without_codes(values, ".", typing) for j, values in whole.items()}
    table |= {j: _without_codes(values, mark, typing) for j, values in marked.items()}
    return pd.DataFrame({name: table[j] for j, name in names.items()})


def _require(regular: bool) -> None:
    if not regular:
        raise _Irregular


def _find_records(text: str, separator: str) -> _Records:
    """Find the rows that hold anything."""
    data = np.frombuffer((text if text.endswith("\n") else text + "\n").encode(), np.uint8)
    delimiters = np.flatnonzero((data == ord(separator)) | (data == _NEWLINE))
    newlines = delimiters[data[delimiters] == _NEWLINE]
    if '"' in text:
        is_quote = data == _QUOTE
        quotes, edge = np.flatnonzero(is_quote), np.zeros(256, bool)
        edge[[ord(separator), _NEWLINE, _QUOTE]] = True
        _require(len(quotes) % 2 == 0)
        _require(bool(edge[data[quotes[::2] - 1]].all() and edge[data[quotes[1::2] + 1]].all()))
        delimiters = delimiters[~np.logical_xor.accumulate(is_quote)[delimiters]]
    last = np.flatnonzero(data[delimiters] == _NEWLINE)
    end, n_fields = delimiters[last], np.diff(last, prepend=-1)
    start = np.r_[0, end[:-1] + 1]
    multiline = len(newlines) > len(end)
    line: np.ndarray = 1 + (newlines.searchsorted(start) if multiline else np.arange(len(end)))
    records = _Records(data, delimiters, start, last, n_fields, line)
    filled = end - start >= n_fields
    if separator == " ":  # a run of spaces is one separator
        empty_fields = (np.diff(delimiters, prepend=-1) == 1).sum()
        _require(not multiline and empty_fields == (end == start).sum())
    return records if filled.all() else records.take(filled)


def _expected_mark(sampled: list[Column], typing: Typing) -> str:
    return typing.decimal or ("," if cells.settled_marks(sampled) == {","} else ".")


def _check_mark(mark: str, evidence: set[str], others: list[Column], separator: str) -> None:
    """Nothing in the file may speak against the mark that pandas was given."""
    rival = "," if mark == "." else "."
    _require(evidence == {mark} or (not evidence and mark == "." and separator != ";"))
    _require(not any(column.marks and column.first_with(rival) for column in others))


def _parse(
    body: _Records, width: int, sampled: dict[int, Column], mark: str, typing: Typing
) -> _Parsed:
    _require(not any(map(is_code, typing.missing.spellings)))
    raw = body.joined()
    _require(str(-(2**63)).encode() not in raw)  # pandas 2 takes it for a missing value
    absent = [spelling for spelling in typing.missing.spellings if not readings(spelling)]

    def parse(numeric: list[int], others: list[int]) -> dict[int, pd.Series]:
        frame = pd.read_csv(
            io.BytesIO(raw),
            sep=typing.separator,
            header=None,
            names=range(width),
            usecols=numeric + others,
            # Where a word leaves pandas no choice but text, it is quicker untold.
            dtype={j: str for j in others if not _has_words(sampled[j])},
            na_values=dict.fromkeys(numeric, absent),
            keep_default_na=False,
            skip_blank_lines=False,
            decimal=mark if mark != typing.separator else ".",
            low_memory=False,
            **_EXACT,
        )
        _require(len(frame) == len(body.line))
        return dict(frame.items())

    numeric = [
        j for j, column in sampled.items() if mark in column.marks and mark != typing.separator
    ]
    texts = parse(numeric, [j for j in sampled if j not in numeric])
    whole, marked, failed = {}, {}, []
    for j in numeric:
        values = texts.pop(j).to_numpy()
        if values.dtype.kind not in "if" or (np.abs(values.astype(float)) >= 2**53).any():
            failed.append(j)
        elif sampled[j].first_with(mark) or (values % 1 > 0).any():
            marked[j] = values
        elif _are_plain_integers(values, body, j):
            whole[j] = values
        else:
            failed.append(j)
    return _Parsed(whole, marked, texts | (parse([], failed) if failed else {}))


def _are_plain_integers(values: np.ndarray, body: _Records, j: int) -> bool:
    """As short as its value allows, a field is no code such as 007; but 1e2 is as short as 100."""
    start, stop = body.field(j)
    digits = 1 + np.searchsorted(_POWERS, np.abs(values), side="right")
    exponent = (digits > 2) & (body.data[stop - 2] > ord("9"))
    return bool((((stop - start == digits + (values < 0)) & ~exponent) | np.isnan(values)).all())


def _check_rows(
    titles: list[str], numbers: dict[int, np.ndarray], texts: dict[int, pd.Series]
) -> None:
    """No row may repeat the header, or be blank but for padding and quotes."""
    if any(values.dtype.kind == "i" for values in numbers.values()):
        return
    for wanted in titles, [""] * len(titles):
        alike = np.logical_and.reduce([np.isnan(values) for values in numbers.values()], axis=0)
        rows = np.flatnonzero(alike) if numbers else np.arange(len(next(iter(texts.values()))))
        for j, values in texts.items():
            rows = rows[(values.iloc[rows].str.strip() == wanted[j]).to_numpy(bool)]
        _require(len(rows) == 0)


def _has_words(sample: Column) -> bool:
    """Whether a column is text whatever its other cells are."""
    return any(
        not (readings(cell) or AMONG_NUMBERS.fullmatch(cell) or cell.lower() in ("true", "false"))
        for cell in filter(None, sample.cells)
    )


def _as_words(name: str, column: pd.Series, typing: Typing) -> pd.Series:
    stripped, missing = column.str.strip(), typing.missing
    absent = set(missing.spellings)
    if missing.has_numbers and name not in typing.text:
        numerals = stripped[stripped.str.match("[-+−.,0-9]|[iI][nN][fF]")].unique()
        absent |= {cell for cell in numerals if missing.spells_number(cell, typing.decimal)}
    return stripped.mask(stripped.isin(absent), None)


def _without_codes(values: np.ndarray, mark: str, typing: Typing) -> np.ndarray:
    absent = typing.missing.among(values, mark)
    return np.where(absent, np.nan, values) if absent.any() else values
