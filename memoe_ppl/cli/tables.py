"""The command's tables: the options for reading them, and writing them as CSV."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import memoe_ppl as mm
from memoe_ppl.errors import TableWarning, warn

if TYPE_CHECKING:
    import pandas as pd  # --help need not wait for it

# By these the tables of `predict` and of `backtest` are known
_OWN_COLUMNS = ({"prediction", "history_rows", "set"}, {"prediction", "last_value", "log_score"})
_PLAIN_NUMBER = re.compile(r" *[-+]([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)? *")


def add_reading_options(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading tables (each is detected unless given)").add_argument
    add("--encoding", help="such as cp1250")
    add("--separator", metavar="CHAR", help="between the columns")
    add("--decimal", metavar="CHAR", help="the decimal mark")
    add("--header", type=int, metavar="LINE", help="the line of the column names, from 1")
    add("--skip", type=int, nargs="+", default=[], metavar="LINE", help="lines to leave out")
    add("--sheet", help="an Excel sheet or a SAS transport member: its name or number")
    add("--text", nargs="+", default=[], metavar="COLUMN", help="columns to keep as text")
    add("--na", nargs="+", metavar="TEXT", help="the spellings or codes of a missing value")
    for flag, form in ("--codes", "their codes"), ("--value-labels", "factors of their labels"):
        add(
            flag,
            nargs="*",
            metavar="COLUMN",
            help=f"Stata or SPSS columns to read as {form}; all if none is named",
        )


def read(path: Path, options: argparse.Namespace) -> "pd.DataFrame":
    given = {
        name: getattr(options, name)
        for name in ("encoding", "separator", "decimal", "header", "skip", "text")
    }
    for name in "codes", "value_labels":
        columns = getattr(options, name)
        given[name] = columns is not None and (columns or True)
    sheet = int(options.sheet) if options.sheet and options.sheet.isdecimal() else options.sheet
    return _unescaped(mm.read_table(path, **given, sheet=sheet, missing=options.na), path)


def as_csv(table: "pd.DataFrame") -> str:
    """A spreadsheet would run text that begins like a formula; an apostrophe keeps it text."""
    safe = _each_text(table, lambda text: f"'{text}" if _is_risky(text) else text)
    return safe.to_csv(index=False, lineterminator="\n")


def _is_risky(text: str) -> bool:
    """Also what only looks escaped, so that the escape can be undone."""
    bare = text.lstrip("'")
    return bare.lstrip(" ")[:1] in tuple("=+-@\t\r") and not _PLAIN_NUMBER.fullmatch(bare)


def _unescaped(table: "pd.DataFrame", path: Path) -> "pd.DataFrame":
    """Undo `as_csv` in the command's own tables. In any other, an apostrophe is the user's."""
    escaped = []

    def plain(text: str) -> str:
        if not (text.startswith("'") and _is_risky(text)):
            return text
        escaped.append(text)
        return text[1:]

    names = {str(name).removeprefix("memoe_") for name in table}
    if any(columns <= names for columns in _OWN_COLUMNS):
        return _each_text(table, plain)
    _each_text(table, plain)
    if escaped:
        warn(
            f"{path.name}: text such as {escaped[0]!r} keeps its apostrophe. If memoe added that "
            "for spreadsheets, take it off, or keep all the columns that memoe wrote.",
            TableWarning,
        )
    return table


def _each_text(table: "pd.DataFrame", change: Callable[[str], str]) -> "pd.DataFrame":
    def cell(value: Any) -> Any:
        return change(value) if isinstance(value, str) else value

    changed = table.rename(columns=cell)
    for place, (_, column) in enumerate(table.items()):
        if column.dtype.kind in "OSU":
            changed.isetitem(place, column.astype(object).map(cell))
    return changed
