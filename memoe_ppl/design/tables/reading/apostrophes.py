"""The apostrophe that keeps a spreadsheet from running text as a formula, put on and taken off."""

import re
from collections.abc import Callable

import pandas as pd

_PLAIN_NUMBER = re.compile(r" *[-+]([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)? *")
# By these the tables of `memoe predict` and of `memoe backtest` are known.
_OWN_COLUMNS = ({"prediction", "history_rows", "set"}, {"prediction", "last_value", "log_score"})
_SEARCHED = 5000  # rows of a table that is not the command's own


def escaped(table: pd.DataFrame) -> pd.DataFrame:
    return _each_text(table, lambda text: f"'{text}" if _is_risky(text) else text)


def unescaped(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Undo `escaped` in the command's own tables. In any other, an apostrophe is the user's."""
    found = []

    def plain(text: str) -> str:
        if not (text.startswith("'") and _is_risky(text)):
            return text
        found.append(text)
        return text[1:]

    names = {str(name).removeprefix("memoe_") for name in table}
    own = any(columns <= names for columns in _OWN_COLUMNS)
    changed = _each_text(table if own else table.iloc[:_SEARCHED], plain)
    if found and not own:
        notes.append(
            f"Text such as {found[0]!r} keeps its apostrophe. If memoe added that for "
            "spreadsheets, take it off, or keep all the columns that memoe wrote."
        )
    return changed if found and own else table


def _is_risky(text: str) -> bool:
    """Also what only looks escaped, so that the escape can be undone."""
    bare = text.lstrip("'")
    return bare.lstrip(" ")[:1] in tuple("=+-@\t\r") and not _PLAIN_NUMBER.fullmatch(bare)


def _each_text(table: pd.DataFrame, change: Callable[[str], str]) -> pd.DataFrame:
    def cell(value: object) -> object:
        return change(value) if isinstance(value, str) else value

    changed = table.rename(columns=cell)
    for place, (_, column) in enumerate(table.items()):
        if column.dtype.kind in "OSU":
            changed.isetitem(place, column.astype(object).map(cell))
    return changed
