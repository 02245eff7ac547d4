"""The table's own columns, subject by subject, for checks that need no model of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from memoe_ppl.design import Design, Encoder
from memoe_ppl.design.formulas.formula import factors_of, response_of

FEWEST_SUBJECTS = 8  # with several rows; among fewer, chance makes such patterns
_MOST_ROWS = 4000  # the patterns sought run through all subjects, so a sample shows them
_MOST_ORDERS = 4  # columns that are tried as time
_MOSTLY = 0.6  # of the values; the others may come from rows that were dropped
_MOST_COMPARED = 500  # pairs of values; more would only take longer
_UNRELATED = 0.2  # a squared correlation; even a skewed variable has more with its logarithm
_NO_SCATTER = 0.01  # of a rival's; a copy that was rounded or transformed keeps less
_NEARLY_ALL = 0.9  # of the rows; a rival that misses fewer could be the source too
_ROUNDING_SCATTER = 1e-12  # where both fit exactly, neither is the better
_SAME_VALUE = 1e-6  # a copy that was stored in single precision is nearer
_FAR = 1e100  # stands for an infinite limit; its square is still finite


class Baseline(NamedTuple):
    where: str
    rows: np.ndarray  # one for each of most subjects
    beside: np.ndarray  # the same subjects' nearest other rows


@dataclass(frozen=True, eq=False)
class Visits:
    """The measured rows of the subjects that have several, in the table's order within each."""

    response: str
    id_column: str
    subject: np.ndarray
    y: np.ndarray
    censored: np.ndarray
    responses: list[np.ndarray]  # y, and the columns that it is made from
    columns: dict[str, np.ndarray]  # the covariates' own, with codes for text
    x: np.ndarray

    @classmethod
    def of(cls, encoder: Encoder, design: Design) -> Self:
        formulas, counts = encoder.formulas, np.bincount(design.subject, design.measured)
        several = np.flatnonzero(counts > 1)
        step = min(int(counts[several].sum()) // _MOST_ROWS + 1, len(several) // 50 + 1)
        rows = np.flatnonzero(design.measured & np.isin(design.subject, several[::step]))
        rows = rows[np.argsort(design.subject[rows], kind="stable")]
        table, y = design.table.iloc[rows], design.y[rows]

        def numbers(name: str) -> np.ndarray:
            if pd.api.types.is_numeric_dtype(table[name]):
                return np.nan_to_num(table[name].to_numpy(float), posinf=_FAR, neginf=-_FAR)
            return pd.factorize(table[name], sort=True)[0].astype(float)

        names = dict.fromkeys(name for factor in factors_of(formulas) for name in factor.columns)
        raw = [numbers(name) for name in response_of(formulas).columns if name not in names][:1]
        return cls(
            encoder.response_name,
            str(formulas.subject_column),
            np.unique(design.subject[rows], return_inverse=True)[1],
            y,
            (y[:, None] == design.bounds[rows]).any(1) & (formulas.censor is not None),
            [y, *(column for column in raw if not np.array_equal(column, y))],
            {name: numbers(name) for name in names},
            design.x[rows],
        )

    @property
    def n_subjects(self) -> int:
        return int(self.subject.max(initial=-1)) + 1

    def cells(self, *columns: np.ndarray) -> np.ndarray:
        """Equal numbers, from 0, for the rows of a subject that are equal in `columns`."""
        cell = self.subject
        for column in columns:
            cell = pd.factorize(cell * len(cell) + pd.factorize(column)[0])[0]
        return cell

    @cached_property
    def n_cells(self) -> dict[str, int]:
        """By column, its distinct values within a subject, summed over subjects."""
        return {name: self.cells(column).max() + 1 for name, column in self.columns.items()}

    @cached_property
    def constant(self) -> dict[str, np.ndarray]:
        return {n: c for n, c in self.columns.items() if self.n_cells[n] == self.n_subjects}

    @cached_property
    def varying(self) -> dict[str, np.ndarray]:
        """Those that tell most of a subject's rows apart come first."""
        names = sorted(self.columns.keys() - self.constant.keys(), key=list(self.columns).index)
        return {n: self.columns[n] for n in sorted(names, key=lambda n: -self.n_cells[n])}

    @cached_property
    def orders(self) -> dict[str | None, np.ndarray]:
        """The rows in each order that may be that of time; under None, the table's own.

        Visits recur from subject to subject, or rise along the table, as measurements seldom do.
        """

        def unlikeness(name: str) -> float:
            column = self.varying[name]
            falls = np.mean((np.diff(column) < 0) & (np.diff(self.subject) == 0))
            shared = len(np.unique(column)) / len(column)
            return min(falls, shared) + 1 - self.n_cells[name] / len(column)

        likeliest = sorted(self.varying, key=unlikeness)[:_MOST_ORDERS]
        rows = np.arange(len(self.y))
        keys = [*((name, self.varying[name]) for name in likeliest), (None, rows)]
        return {name: np.lexsort((key, self.subject)) for name, key in keys}

    def steps(self, order: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row but a subject's first, the row before it, and whether that one is the first."""
        starts = np.append(True, np.diff(self.subject) > 0)
        later = np.flatnonzero(~starts)
        return order[later], order[later - 1], starts[later - 1]

    @cached_property
    def baselines(self) -> list[Baseline]:
        """The rows that may be the baseline's: those at time 0, and the first in each order."""
        found = []
        for name, order in self.orders.items():
            now, before, first = self.steps(order)
            if name is not None:
                zero = (self.columns[name][before] == 0) & (self.columns[name][now] != 0)
                if zero.sum() >= max(self.n_subjects / 2, FEWEST_SUBJECTS):
                    found.append(Baseline(f"row at {name} = 0", before[zero], now[zero]))
            where = "first row" + f" by {name!r}" * (name is not None)
            found.append(Baseline(where, before[first], now[first]))
        return found

    def finder(self, column: np.ndarray) -> Callable[[np.ndarray], bool]:
        """Whether most values of `column` stand, in any of the subject's rows, in another column
        whose values seldom recur."""

        def is_among(other: np.ndarray) -> bool:
            distinct = pd.Index(pd.unique(other))
            if (
                2 * len(distinct) < len(other)
                or np.mean(distinct.get_indexer(column) >= 0) < _MOSTLY
            ):
                return False
            own, theirs = (self.subject + 1j * values for values in (column, other))
            return bool(np.isin(own, theirs).mean() >= _MOSTLY)

        return is_among


def is_copy(column: np.ndarray, source: np.ndarray, rival: np.ndarray) -> bool:
    """Whether `column` is `source`, perhaps rounded or transformed.

    A subject's values may all be alike, so it must be far closer to that than to `rival`, which is
    the same measurement in a neighbouring row.
    """
    step = len(column) // _MOST_COMPARED + 1
    column, source, rival = column[::step], source[::step], rival[::step]
    missed, by_rival = (
        np.abs(column - np.array([source, rival])) > _SAME_VALUE * np.abs(column)
    ).sum(1)
    if by_rival > _NEARLY_ALL * len(column) and missed < (1 - _MOSTLY) * by_rival:
        return True
    a, b = column - column.mean(), source - source.mean()
    if (a @ b) ** 2 <= _UNRELATED * (a @ a) * (b @ b):
        return False
    if not np.ptp(rival) or np.sum(source != rival) < FEWEST_SUBJECTS:
        return False
    for values in np.array([column, source, rival]), _ranks([column, source, rival]):
        scatter, of_rival = 1 - np.corrcoef(values)[0, 1:] ** 2
        if scatter + _ROUNDING_SCATTER < _NO_SCATTER * of_rival:
            return True
    return False


def _ranks(columns: list[np.ndarray]) -> np.ndarray:
    """Ties share their mean rank. SciPy's statistics take longer to import than a fit takes."""
    return np.array([pd.Series(column).rank() for column in columns])
