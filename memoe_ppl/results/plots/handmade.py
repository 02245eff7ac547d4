"""Columns that users computed from others, which a plot must not hold still while those move.

A table has often been through a file, so such a column is a function of others only to rounding.
"""

import itertools
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from memoe_ppl.inference.floors import HUGE

_ROUNDING = 0.03  # of a column's spread; times with one decimal leave about 0.01 in their square
_MOST_TURNS = 3  # of a column that is taken for a function of time, such as its square
_TIMES_A_TURN = 25  # with so many, more turns are a wave's; noise turns at two times in three
_MOST_LEVELS = 12  # of a column that has a product of its own at each
_MOST_ROWS = 5000  # enough to find a formula
_ROWS_A_TERM = 3  # with fewer, a regression could fit any column

Recipe = Callable[[pd.DataFrame], np.ndarray]
_SAME_VALUE = 1e-9  # a computed value this near a seen one is that one


def _is_numeric(column: pd.Series) -> bool:
    return bool(column.dtype.kind in "iuf")


def _slack(values: np.ndarray) -> float:
    return _ROUNDING * float(np.ptp(np.quantile(values, [0.05, 0.95])))


def follows(column: pd.Series, t: np.ndarray) -> bool:
    """Whether the column is a function of time, as its square or a period's name is."""
    values = column.to_numpy(float) if _is_numeric(column) else pd.factorize(column)[0]
    values = np.nan_to_num(values, posinf=HUGE, neginf=-HUGE)  # of limits
    slack = _slack(values) * _is_numeric(column) + _SAME_VALUE * np.median(np.abs(values))
    times, first, place = np.unique(t, return_index=True, return_inverse=True)
    if values.min() == values.max() or np.abs(values - values[first][place]).max() > slack:
        return False
    if 2 * len(times) <= len(t):  # so many ties do not agree by chance
        return True
    # A rare value makes few turns too, but only a function of time holds it for long.
    commonest = np.unique(values, return_counts=True)[1].max()
    most = max(_MOST_TURNS, len(times) // _TIMES_A_TURN)
    return bool(_turns(values[first], slack, most) <= most and len(values) - commonest > 2 * most)


def _turns(values: np.ndarray, slack: float, most: int) -> int:
    """How often the values turn back by more than `slack`, counted to just past `most`."""
    turns, direction, low, high = -1, 0, values[0], values[0]
    for value in values.tolist():
        low, high = min(low, value), max(high, value)
        if (direction <= 0 and value > low + slack) or (direction >= 0 and value < high - slack):
            direction = 1 if direction <= 0 and value > low + slack else -1
            turns, low, high = turns + 1, value, value
            if turns > most:
                break
    return turns


def products(
    table: pd.DataFrame, moving: list[str], held: list[str], given: Collection[str]
) -> dict[str, Recipe]:
    """Those of the `held` columns that are made of one or two others and perhaps a `moving`
    one, as arm * time is. The `given` ones are not, as the user has set them."""
    table, found = table.iloc[:: len(table) // _MOST_ROWS + 1], dict[str, Recipe]()
    for name in reversed(held):
        if name in given or not _is_numeric(table[name]) or not np.isfinite(table[name]).all():
            continue
        free = [other for other in held if other != name and other not in found]
        chosen = [other for other in free if other in given]
        options = [([a], moving) for a in free]
        options += [([a, b], moving) for a in chosen for b in free if b != a]
        recipes = itertools.chain(
            (_Product.of(table, name, *option) for option in options),
            (_function_of(table, name, other) for other in chosen),
        )
        if recipe := next(filter(None, recipes), None):
            found[name] = recipe
    return dict(reversed(found.items()))  # a column comes after those that it is made of


def _function_of(table: pd.DataFrame, name: str, other: str) -> Recipe | None:
    """As a logarithm is. It is interpolated, and unknown beyond the values that occur."""
    pairs = table[[other, name]].drop_duplicates().sort_values(other)
    if not _is_numeric(pairs[other]) or not follows(pairs[name], pairs[other].to_numpy(float)):
        return None
    known, values = pairs.to_numpy(float).T
    return lambda new: np.interp(new[other].to_numpy(float), known, values, np.nan, np.nan)


@dataclass(frozen=True, eq=False)
class _Product:
    """A regression on every product of functions of the `factors` with one of the `others`."""

    table: pd.DataFrame
    name: str
    factors: list[str]
    others: list[str]

    @classmethod
    def of(
        cls, table: pd.DataFrame, name: str, factors: list[str], others: list[str]
    ) -> Recipe | None:
        """None unless it gives the column `name` to within rounding."""
        product, values = cls(table, name, factors, others), table[name].to_numpy(float)
        terms = product._terms(table)
        if not np.isfinite(terms).all() or len(values) < _ROWS_A_TERM * terms.shape[1]:
            return None
        slack = _slack(values) + _SAME_VALUE * np.abs(values).max()
        return product if np.abs(product(table, snap=False) - values).max() <= slack else None

    def __call__(self, new: pd.DataFrame, snap: bool = True) -> np.ndarray:
        values = self.table[self.name].to_numpy(float)
        found = self._terms(new) @ np.linalg.lstsq(self._terms(self.table), values)[0]
        if not snap:
            return found
        seen = np.unique(values)  # under C(), only the very values that occur will do
        nearest = seen[np.searchsorted((seen[1:] + seen[:-1]) / 2, found)]
        return np.where(np.abs(nearest - found) < _SAME_VALUE * np.abs(seen).max(), nearest, found)

    def _terms(self, rows: pd.DataFrame) -> np.ndarray:
        terms = np.hstack([self._functions(rows, name, 1) for name in self.others])
        for name in self.factors:
            left = self._functions(rows, name, 2 // len(self.factors))
            terms = (left[:, :, None] * terms[:, None]).reshape(len(rows), -1)
        return terms

    def _functions(self, rows: pd.DataFrame, name: str, degree: int) -> np.ndarray:
        """Powers of a number, or an indicator for each level."""
        seen = self.table[name]
        if not _is_numeric(seen):
            levels = np.asarray(seen.unique(), object)[:_MOST_LEVELS]
            return 1.0 * (np.asarray(rows[name], object)[:, None] == levels)
        with np.errstate(all="ignore"):
            standard = (rows[name].to_numpy(float) - seen.mean()) / (seen.std() or 1.0)
            return standard[:, None] ** np.arange(min(degree, seen.nunique() - 1) + 1)
