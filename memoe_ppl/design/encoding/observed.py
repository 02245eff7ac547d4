"""The further columns that a program observes. Unlike all others, they may be missing."""

import numpy as np
import pandas as pd

from memoe_ppl.design.encoding.usable import Usable
from memoe_ppl.design.formulas.formula import Formulas
from memoe_ppl.design.messages import count, listing
from memoe_ppl.design.tables.cleaning import Columns, is_labels, not_numbers
from memoe_ppl.design.tables.subjects import per_subject
from memoe_ppl.errors import DataError, MissingDataWarning, warn


def read_observed(
    formulas: Formulas, columns: Columns, usable: Usable, subject: np.ndarray, ids: pd.Index
) -> np.ndarray:
    """[rows, `Formulas.all_observed`], with NaN where a value or a whole column is absent.

    A subject's own value goes to all its rows, from whichever row holds it, a dropped one too.
    """
    rows = usable.rows
    found = np.full((len(rows), len(formulas.all_observed)), np.nan)
    for place, name in enumerate(formulas.all_observed):
        if name not in columns.values:
            continue
        values = _numbers(name, columns)
        if name in formulas.observed:
            found[:, place] = np.where(usable.has_covariates, values[rows], np.nan)
            continue
        owner = _owners(formulas, columns, rows, subject)
        given = (owner >= 0) & ~np.isnan(values)
        by_subject = np.full(len(ids), np.nan)
        if given.any():
            known, code = np.unique(owner[given], return_inverse=True)
            own = per_subject(values[given, None], (name,), code, ids[known], "subject_observed")
            by_subject[known] = own[:, 0]
        found[:, place] = by_subject[subject]
    return found


def check_observed(formulas: Formulas, observed: np.ndarray, subject: np.ndarray) -> None:
    """In training, refuse an empty column, and warn of the subjects that lack a value."""
    for name, lacking in zip(formulas.all_observed, np.isnan(observed).T, strict=True):
        if lacking.all():
            raise DataError(
                f"The observed column {name!r} is missing in every usable row. Fill it in, or fit "
                "a model without it."
            )
        if name in formulas.subject_observed and lacking.any():
            warn(
                f"{name!r} is missing for {count(len(np.unique(subject[lacking])), 'subject')}. "
                "Their rows count, but the sites that read this column do not.",
                MissingDataWarning,
            )


def _numbers(name: str, columns: Columns) -> np.ndarray:
    values, missing = columns.values[name], columns.missing[name]
    if is_labels(values) and any(isinstance(level, str) for level in values.categories):
        levels = values.categories.tolist()
        raise DataError(
            f"The observed column {name!r} holds text ({listing(not_numbers(levels) or levels, 4)}"
            "). Convert it to numbers; for an event, 1 if it happened and 0 if not."
        )
    if not is_labels(values) and values.dtype.kind in "mM":
        raise DataError(
            f"The observed column {name!r} holds dates or durations. Give the time elapsed as a "
            "number, as in (date - first_date).dt.days / 365.25."
        )
    numbers = np.full(len(missing), np.nan)
    numbers[~missing] = np.asarray(values[~missing], float)
    if np.isinf(numbers).any():
        raise DataError(
            f"The observed column {name!r} holds {numbers[np.isinf(numbers)][0]:g}. Correct it, "
            "or leave it missing."
        )
    return numbers


def _owners(
    formulas: Formulas, columns: Columns, rows: np.ndarray, subject: np.ndarray
) -> np.ndarray:
    """For every row of the table, the number of its subject among those kept, or -1."""
    owner, name = np.full(columns.n_rows, -1), formulas.subject_column
    if name is not None and name in columns.values:
        code = np.where(columns.missing[name], -1, pd.factorize(columns.values[name])[0])
        place = np.full(columns.n_rows + 1, -1)
        place[code[rows]] = subject
        owner = np.where(code < 0, -1, place[code])
    owner[rows] = subject
    return owner
