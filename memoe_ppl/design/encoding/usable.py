"""The rows of a table that add to the likelihood, and their matrices.

A *measured* row has y and every covariate. Where a program observes more than y, two other kinds
count, with NaN for y: a row that has the covariates and a further observed value; and one row of
each subject who has no other, if its own observations and subject-level covariates are there.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from memoe_ppl.design.formulas.expressions import Expression
from memoe_ppl.design.formulas.formula import Formulas, factors_of
from memoe_ppl.design.messages import count
from memoe_ppl.design.tables.cleaning import Columns


class Usable(NamedTuple):
    rows: np.ndarray  # positions in the table
    has_covariates: np.ndarray  # flags over `rows`
    measured: np.ndarray  # likewise
    dropped: dict[str, int]  # the missing values of the other rows, by column
    lost_subjects: int  # those with observations of their own, and no usable row

    def describe(self, n_rows: int) -> str:
        """How many rows are incomplete, with the count by column."""
        counts = ", ".join(f"{name}: {n:,}" for name, n in self.dropped.items())
        return f"{n_rows - len(self.rows):,} of {n_rows:,} rows have missing values ({counts})"

    def warning(self, n_rows: int) -> str:
        lost = (
            f" With them go {count(self.lost_subjects, 'subject')} and what subject_observed= "
            "holds of them, such as an event. Fill in their subject-level covariates."
        )
        return f"{self.describe(n_rows)} and were dropped.{lost * bool(self.lost_subjects)}"


def subject_factors(formulas: Formulas) -> list[Expression]:
    """The factors that a subject needs even if it has no measured row."""
    return factors_of(formulas, ("w", "subject_covariates", *["gate"] * formulas.gate_per_subject))


def usable_rows(
    formulas: Formulas, columns: Columns, covariates: list[str], needed: list[str]
) -> Usable:
    """A measured row has all the `needed` columns: the `covariates`, and perhaps the response."""

    def has_any(names: tuple[str, ...]) -> np.ndarray:
        given = [~columns.missing[name] for name in names if name in columns.values]
        return np.any([np.zeros(columns.n_rows, bool), *given], axis=0)

    has_covariates, lost = columns.complete(covariates), 0
    measured = columns.complete(needed)
    kept = measured | (has_covariates & has_any(formulas.observed))
    has_covariates = kept.copy()
    with_response = len(needed) > len(covariates)
    if with_response and (observes := has_any(formulas.subject_observed)).any():
        owner = np.arange(columns.n_rows)
        if (name := formulas.subject_column) in columns.values:
            owner = np.where(columns.missing[name], -1, pd.factorize(columns.values[name])[0])
        waiting = np.setdiff1d(owner[observes & (owner >= 0)], owner[kept])
        own = [column for factor in subject_factors(formulas) for column in factor.columns]
        able = np.flatnonzero(np.isin(owner, waiting) & columns.complete(own))
        first = able[np.unique(owner[able], return_index=True)[1]]
        kept[first], lost = True, len(waiting) - len(first)
    gaps = {name: int(columns.missing[name][~kept].sum()) for name in needed}
    dropped = {name: n for name, n in gaps.items() if n}
    return Usable(np.flatnonzero(kept), has_covariates[kept], measured[kept], dropped, lost)


def code_rows(
    formulas: Formulas,
    factors: list[Expression],
    usable: Usable,
    code: Callable[[list[Expression], np.ndarray], dict[str, np.ndarray]],
) -> dict[str, np.ndarray]:
    """``code(factors, rows)`` for the usable rows.

    A row that only stands for its subject gets typical values for the covariates of rows. Nothing
    that counts reads them, and they play no part in learning levels and knots.
    """
    if usable.has_covariates.all():
        return code(factors, usable.rows)
    own = [factor for factor in factors if factor in subject_factors(formulas)]
    others = code([f for f in factors if f not in own], usable.rows[usable.has_covariates])
    filled = {text: spread(values, usable.has_covariates) for text, values in others.items()}
    return code(own, usable.rows) | filled


def spread(values: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """`values` at the flagged rows, and elsewhere a middling one of them, or 1 if there is none."""
    if flags.all():
        return values
    filled = np.ones((len(flags), *values.shape[1:]), values.dtype)
    if values.size:
        filled[:] = values[np.lexsort(values.reshape(len(values), -1).T)[len(values) // 2]]
    filled[flags] = values
    return filled
