"""Which columns a model's shared_terms name."""

import difflib

import numpy as np

from memoe_ppl.errors import DataError


def shared_columns(wanted: tuple[str, ...], terms: tuple[str, ...]) -> np.ndarray:
    """Mark the columns named; a factor's name stands for all of its columns."""
    shared = np.zeros(len(terms), bool)
    for name in wanted:
        match = [t == name or (t.startswith(f"{name}[") and "]:" not in t) for t in terms]
        if not any(match):
            close = difflib.get_close_matches(name, terms, 1)
            raise DataError(
                f"shared_terms names {name!r}, which is not among the formula's terms "
                f"{list(terms)}. "
                + (f"Did you mean {close[0]!r}?" if close else "Use one of those.")
            )
        shared |= match
    return shared
