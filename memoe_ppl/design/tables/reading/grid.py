"""Find the header and the data among rows of cells."""

import re
from collections import Counter
from typing import Any

from memoe_ppl.design.messages import listing, show
from memoe_ppl.design.tables.reading.cells import MISSING
from memoe_ppl.errors import DataError

#: A line number and its cells: stripped text, or a spreadsheet's typed values. Empty is "".
Row = tuple[int, list[Any]]

_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_SUMMARY = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average)\s*:?", re.IGNORECASE)
_SAMPLE_ROWS = 100


def extract_columns(
    rows: list[Row], header: int | None, skip: list[int]
) -> tuple[dict[str, tuple[Any, ...]], list[int]]:
    """Return the cells by column name, and each data row's line number."""
    for line in skip if header is None else [header, *skip]:
        if not isinstance(line, int) or line < 1:
            raise DataError(f"header and skip are line numbers counted from 1, not {line!r}.")
    skipped = set(skip)
    rows = [row for row in rows if row[0] not in skipped and _filled(row)]
    if not rows:
        raise DataError("The file is empty.")
    if header is None:
        start = _find_header(rows[:_SAMPLE_ROWS])
    elif (start := next((i for i, row in enumerate(rows) if row[0] == header), -1)) < 0:
        raise DataError(f"header={header}, but that line is blank or past the end.")
    head = rows[start]
    body = [row for row in rows[start + 1 :] if row[1] != head[1]]  # joined files repeat it
    if not body:
        raise DataError(f"There are no rows of data below the header on line {head[0]}.")
    if header is None:
        _check_single_header(head, body[:_SAMPLE_ROWS])
    _check_footer(body)
    cells = zip(*_rectangle(head, body), strict=True)
    return _name_columns(head, list(cells)), [line for line, _ in body]


def _filled(row: Row) -> int:
    return len(row[1]) - row[1].count("")


def _is_value(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(_NUMBER.fullmatch(cell))


def _has_values(row: Row) -> bool:
    return any(map(_is_value, row[1]))


def _find_header(rows: list[Row]) -> int:
    """The header is the first full row. Titles above it are shorter."""
    usual = Counter(len(cells) for _, cells in rows[len(rows) // 2 :]).most_common(1)[0][0]
    width = max(_filled(row) for row in rows if len(row[1]) == usual)
    start = next(i for i, row in enumerate(rows) if _filled(row) >= width)
    like_data = _has_values(rows[start]) or not MISSING.isdisjoint(rows[start][1])
    # R and pandas leave the first name blank when they write row labels.
    wide = [i for i, row in enumerate(rows[:start]) if 2 * _filled(row) + (row[1][0] == "") > width]
    if like_data and (named := [i for i in wide if not _has_values(rows[i])]):
        return named[0] if len(named) == 1 else _refuse_header(rows[named[0]], rows[named[-1]])
    if wide and (like_data or not any(map(_has_values, rows[start:]))):
        return _refuse_header(rows[wide[0]], rows[start])
    if like_data and (start > 0 or _resembles_next(rows)):
        raise DataError(
            f"Line {rows[start][0]} ({listing(rows[start][1], 4)}) looks like data, not column "
            "names. Add a header row, or pass header= with the number of its line."
        )
    return start


def _resembles_next(rows: list[Row]) -> bool:
    first, second = ([_is_value(cell) for cell in row[1]] for row in (rows * 2)[:2])
    return first == second or all(first)


def _refuse_header(first: Row, second: Row) -> int:
    raise DataError(
        f"The column names could be on line {first[0]} ({listing(first[1], 3)}) or line "
        f"{second[0]} ({listing(second[1], 3)}). Pass header= with the right line, and "
        "skip= for a line of units or labels below it."
    )


def _check_single_header(head: Row, body: list[Row]) -> None:
    """A row of units, or names under a full-width title, would turn every number into text."""
    first, rest = body[0], body[1:]
    if _has_values(first) or not rest:
        return
    for j, cell in enumerate(first[1]):
        below = [cells[j] for _, cells in rest if j < len(cells) and cells[j] not in ("", *MISSING)]
        if cell and cell not in MISSING and below and all(map(_is_value, below)):
            _refuse_header(head, first)


def _check_footer(body: list[Row]) -> None:
    """A total would pass for a subject, and a note would turn its column into text."""
    line, cells = body[-1]
    first = str(next(cell for cell in cells if cell != ""))
    column = [row[1][0] for row in body[:-1][-_SAMPLE_ROWS:]]
    is_total = _SUMMARY.fullmatch(first) and not any(first in row[1] for row in body[:-1])
    alone = len(cells) > 1 and _filled(body[-1]) == 1 and not _is_value(cells[0]) and cells[0]
    apart = len(body) > 1 and line > body[-2][0] + 1
    if len(body) > 1 and (is_total or (alone and (apart or all(map(_is_value, column))))):
        raise DataError(
            f"Line {line} ({show(first)}) looks like a total or a note, not data. "
            f"Delete it, or pass skip=[{line}]."
        )


def _rectangle(head: Row, body: list[Row]) -> list[list[Any]]:
    """Cut rows to the header's width. Only empty fields past the last name may differ."""
    width = len(head[1])
    named = max(j for j, name in enumerate(head[1]) if name != "") + 1
    out = []
    for line, cells in body:
        if len(cells) < named or any(cell != "" for cell in cells[width:]):
            raise DataError(
                f"Line {line} has {len(cells)} fields ({listing(cells, 4)}), but the header on "
                f"line {head[0]} has {width}. Quote values that hold the separator and name every "
                f"column; or pass separator=, header= or skip=[{line}]."
            )
        out.append(cells if len(cells) == width else (cells + [""] * width)[:width])
    return out


def _name_columns(head: Row, columns: list[tuple[Any, ...]]) -> dict[str, tuple[Any, ...]]:
    named = {}
    for j, (cell, column) in enumerate(zip(head[1], columns, strict=True)):
        if cell == "" and column.count("") == len(column):
            continue
        name = " ".join(str(cell).split()) or f"column_{j + 1}"
        if name in named:
            raise DataError(f"Line {head[0]} names two columns {name!r}. Rename one of them.")
        named[name] = column
    return named
