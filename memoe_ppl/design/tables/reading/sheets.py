"""Excel workbooks, through openpyxl and xlrd."""

import io
import zipfile
from pathlib import Path

import pandas as pd

from memoe_ppl.design.messages import listing
from memoe_ppl.design.tables.reading.foreign import position_of, reading
from memoe_ppl.design.tables.reading.grid import Merge, Row
from memoe_ppl.errors import DataError

WORKBOOKS = (".xlsx", ".xlsm", ".xls")
_LAST_DAY = 2_957_003  # the year 9999, from either of Excel's origins


#: A sheet's values, and its merged ranges: top, bottom, left and right, as slices count them.
_Sheet = tuple[list[list[object]], list[tuple[int, int, int, int]]]


def read_sheet(file: Path, sheet: str | int | None) -> tuple[list[Row], list[Merge]]:
    """The rows and merged cells of the chosen sheet, or of the only one that holds anything."""
    with reading("Excel", "excel"):
        with file.open("rb") as stream:
            read = _read_xlsx if stream.read(2) == b"PK" else _read_xls
        used = {name: found for name, found in read(file, sheet).items() if found[0]}
    if len(used) > 1:
        raise DataError(f"Several sheets hold data: {listing(used, 20)}. Choose one with sheet=.")
    values, ranges = next(iter(used.values()), ([], []))
    rows = [[_cell(value) for value in row] for row in values]
    merges = [
        Merge(range(top + 1, bottom + 1), range(left, right), rows[top][left])
        for top, bottom, left, right in ranges
        if top < len(rows) and left < len(rows[top])
    ]
    return list(enumerate(rows, start=1)), merges


def _wanted(names: list[str], sheet: str | int | None) -> list[str]:
    return names if sheet is None else [names[position_of(sheet, names, "sheet")]]


def _read_xlsx(file: Path, sheet: str | int | None) -> dict[str, _Sheet]:
    with zipfile.ZipFile(file) as parts:  # openpyxl's lean mode does not see merged cells
        sheets = [name for name in parts.namelist() if "worksheets/" in name]
        merged = any(b"mergeCell " in parts.read(name) for name in sheets)
    found = {}
    with pd.ExcelFile(file, "openpyxl", engine_kwargs={"read_only": not merged}) as book:
        for name in _wanted(book.sheet_names, sheet):
            grid = pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
            ranges = book.book[name].merged_cells.ranges if merged else ()
            spans = [(r.min_row - 1, r.max_row, r.min_col - 1, r.max_col) for r in ranges]
            found[name] = grid.to_numpy().tolist(), spans
    return found


def _read_xls(file: Path, sheet: str | int | None) -> dict[str, _Sheet]:
    import xlrd

    def value(cell: xlrd.sheet.Cell) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < _LAST_DAY:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return ""
        return (
            int(cell.value)
            if isinstance(cell.value, float) and cell.value.is_integer()
            else cell.value
        )

    found = {}
    with xlrd.open_workbook(file, logfile=io.StringIO(), formatting_info=True) as book:
        for name in _wanted(book.sheet_names(), sheet):
            page = book.sheet_by_name(name)
            rows = [[value(cell) for cell in row] for row in page.get_rows()]
            filled = any(cell != "" for row in rows for cell in row)
            found[name] = rows if filled else [], page.merged_cells
    return found


def _cell(value: object) -> object:
    if isinstance(value, str | bool):
        return str(value).strip()
    return "" if pd.isna(value) else value
