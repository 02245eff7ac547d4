"""Find the header and the data among rows of cells."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from memoe_ppl.design.messages import listing, show
from memoe_ppl.design.tables.reading.missing import USUAL
from memoe_ppl.errors import DataError

#: A line number and its cells: stripped text, or a spreadsheet's typed values. Empty is "".
Row = tuple[int, list[Any]]

_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_SUMMARY = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average)\s*:?", re.IGNORECASE)
SAMPLE_ROWS = 100


class Merge(NamedTuple):
    """A spreadsheet's merged cell: its lines, its columns counted from 0, and its value."""

    lines: range
    columns: range
    value: Any


def find_body(rows: list[Row], header: int | None, skip: list[int]) -> tuple[Row, list[Row]]:
    """Return the header and the rows of data."""
    skipped = set(skip)
    rows = [row for row in rows if row[0] not in skipped and _filled(row)]
    if not rows:
        raise DataError("The file is empty.")
    if header is None:
        start = _find_header(rows[:SAMPLE_ROWS])
    elif (start := next((i for i, row in enumerate(rows) if row[0] == header), -1)) < 0:
        raise DataError(f"header={header}, but that line is blank or past the end.")
    head = rows[start]
    body = [row for row in rows[start + 1 :] if row[1] != head[1]]  # joined files repeat it
    if not body:
        raise DataError(f"There are no rows of data below the header on line {head[0]}.")
    if header is None:
        _check_single_header(head, body[:SAMPLE_ROWS])
    _check_footer(body)
    return head, body


def has_row_names(
    head: Row, body: list[Row], separator: str, quoted: bool, notes: list[str]
) -> bool:
    """Whether each row starts with a name that has no header, as R's write.table leaves it.

    `quoted` says that the header and the first row start with a quote, as they do by R's default.
    """
    if any(len(cells) != len(head[1]) + 1 for _, cells in body):
        return False
    names = [cells[0] for _, cells in body]
    numbered = are_whole(names)
    if "" in names or len(set(names)) < len(names):
        return False
    if not any(cells[-1] for _, cells in body):
        if numbered:
            notes.append(
                "Each row ends in an empty field that has no header, taken for a stray separator. "
                "If the first field is R's row name instead, write the file with row.names=FALSE."
            )
        return False
    # Unquoted decimal commas also give each row a field too many.
    if not (quoted or (numbered and separator != ",")):
        return False
    if not (quoted and numbered):
        notes.append(
            f"Each row has one field more than the header. The first ({show(names[0])}) was "
            f"taken for R's row name, and the second for {head[1][0]!r}. If that is wrong, name "
            "every column."
        )
    return True


def are_whole(cells: Sequence[str]) -> bool:
    """Whether cells are such numbers as R gives to rows."""
    return all(cell.isascii() and cell.isdigit() and cell[0] != "0" for cell in cells)


def columns_of(
    head: Row, body: list[Row], row_names: bool, merges: list[Merge], notes: list[str]
) -> dict[str, Sequence[Any]]:
    """Return the cells by column name. Row numbers and nameless empty columns are left out."""
    head = (head[0], head[1].copy())
    for merge in merges:
        if head[0] in merge.lines:  # a name that is merged with the line above
            head[1][merge.columns[0]] = merge.value
    titles = [""] * row_names + head[1]
    rows = _rectangle((head[0], titles), body)
    columns = [[row[j] for row in rows] for j in range(len(titles))]
    numbered = row_names and are_whole(columns[0])
    used = [j for j, cells in enumerate(columns) if titles[j] != "" or cells.count("") < len(cells)]
    position = {line: i for i, (line, _) in enumerate(body)} if merges else {}
    for merge in merges:
        is_heading = isinstance(merge.value, str) and len(merge.columns) >= max(len(used), 2)
        if merge.lines[0] > head[0] and not is_heading:
            for line, j in itertools.product(merge.lines, merge.columns):
                if line in position and j < len(columns):
                    columns[j][position[line]] = merge.value
    used = used[numbered:]
    names = names_of(head, used, row_names, notes)
    return {name: columns[j] for name, j in zip(names, used, strict=True)}


def names_of(head: Row, used: list[int], row_names: bool, notes: list[str]) -> list[str]:
    """Name the columns in the positions `used`."""
    titles = [""] * row_names + head[1]
    names = [" ".join(str(titles[j]).split()) or f"column_{j + 1}" for j in used]
    return tell_apart(names, f"Line {head[0]}", notes)


def tell_apart(names: list[str], place: str, notes: list[str]) -> list[str]:
    """Number the repeats of a name, as R and pandas do: x, x.1, x.2."""
    taken, distinct = set(names), dict[str, None]()
    for name in names:
        if name in distinct:
            name = next(new for n in itertools.count(1) if (new := f"{name}.{n}") not in taken)
            taken.add(name)
        distinct[name] = None
    if repeats := [(old, new) for old, new in zip(names, distinct, strict=True) if old != new]:
        notes.append(
            f"{place} has several columns named {listing(dict(repeats))}. The first keeps the "
            f"name, and the others are {listing(new for _, new in repeats)}."
        )
    return list(distinct)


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
    like_data = _has_values(rows[start]) or not USUAL.isdisjoint(rows[start][1])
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
        below = [cells[j] for _, cells in rest if j < len(cells) and cells[j] not in ("", *USUAL)]
        if cell and cell not in USUAL and below and all(map(_is_value, below)):
            _refuse_header(head, first)


def _check_footer(body: list[Row]) -> None:
    """A total would pass for a subject, and a note would turn its column into text."""
    line, cells = body[-1]
    first = str(next(cell for cell in cells if cell != ""))
    column = [row[1][0] for row in body[:-1][-SAMPLE_ROWS:]]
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
