"""Wording shared by refusals."""

import difflib
from collections.abc import Iterable

import numpy as np

_LONGEST = 120  # characters of a user's text; more would bury the message around it


def show(value: object) -> str:
    """Quote a value as the user would type it, cut short if long."""
    text = repr(value.item() if isinstance(value, np.number | np.str_ | np.bool_) else value)
    return text if len(text) <= _LONGEST else text[: _LONGEST - 3] + "..."


def listing(values: Iterable[object], most: int = 6) -> str:
    """Quote the first few values, and count the rest."""
    items = list(values)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(show, items[:most])) + rest


def suggestion(name: str, choices: Iterable[str]) -> str:
    """Return " Did you mean ...?" with the closest choice, or nothing."""
    folded = {choice.strip().casefold(): choice for choice in choices}
    close = difflib.get_close_matches(name.strip().casefold(), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def count(n: int, noun: str) -> str:
    """Write "1 row" or "2 rows"."""
    return f"{n:,} {noun}{'' if n == 1 else 's'}"
