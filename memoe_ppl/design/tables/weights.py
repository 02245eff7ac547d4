"""One weight a subject, from any of the ways of giving them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from memoe_ppl.design.messages import listing
from memoe_ppl.design.tables.cleaning import label_index
from memoe_ppl.design.tables.subjects import match_ids, per_subject, with_joined_ids
from memoe_ppl.errors import DataError


def subject_weights(
    weights: object, index: pd.Index, rows: np.ndarray, subject: np.ndarray, ids: pd.Index
) -> np.ndarray:
    """Return weights [S] from a mapping or Series by id, or one value for each row of `index`."""
    if weights is None:
        return np.ones(len(ids))
    if isinstance(weights, Mapping):
        return _by_id(pd.Series(list(weights.values()), label_index(list(weights))), ids)
    if isinstance(weights, pd.Series) and not _is_by_row(weights, index, rows, subject, ids):
        return _by_id(weights, ids)
    values = _floats(weights, "weights")
    if values.shape != (len(index),):
        raise DataError(
            f"weights has shape {values.shape}, but the data have {len(index):,} rows. Give one "
            "value a row, a column name, or a Series or dict keyed by subject id."
        )
    return row_weights(values[rows], subject, ids, "weights")


def row_weights(values: object, subject: np.ndarray, ids: pd.Index, name: str) -> np.ndarray:
    """Return weights [S] from one value for each kept row."""
    numbers = _floats(values, name)
    _check_positive(numbers, ids, subject, name)
    return per_subject(numbers[:, None], (name,), subject, ids, "weights")[:, 0]


def _is_by_row(
    weights: pd.Series, index: pd.Index, rows: np.ndarray, subject: np.ndarray, ids: pd.Index
) -> bool:
    """Tell a column of the table from a Series keyed by id; row labels often look like ids."""
    if not weights.index.equals(index):
        if weights.index.name is not None and weights.index.name == ids.name:
            return False
        labels_rows = len(weights) > len(ids) and bool(index[rows].isin(weights.index).all())
        if labels_rows or ids.name is None:
            raise DataError(
                "weights is labelled like the rows, but its index differs from the data's. Make "
                "it a column and pass its name; for weights by subject id, pass a dict."
            )
        return False
    if weights.index.name is not None and weights.index.name == ids.name:
        return not index.is_unique
    could_be_ids = len(ids) == len(index) and index.is_unique and ids.isin(index).all()
    if ids.name is not None and could_be_ids and not (index[rows] == ids[subject]).all():
        raise DataError(
            "weights could be labelled by row or by subject id. Pass an array for the first, "
            "or a dict for the second."
        )
    return True


def _by_id(weights: pd.Series, ids: pd.Index) -> np.ndarray:
    if ids.name is None:
        raise DataError("The model has no subject column, so give weights one value a row.")
    parts = str(ids.name).split(":")
    if len(parts) == weights.index.nlevels > 1:
        named = set(weights.index.names) == set(parts)
        keys = weights.index.to_frame(index=False, name=weights.index.names if named else parts)
        weights = weights.set_axis(with_joined_ids(keys, ":".join(parts))[ids.name])
    if not weights.index.is_unique or weights.index.nlevels > 1:
        raise DataError("weights must list each subject id once.")
    position = match_ids(weights.index, ids)
    if (position < 0).any():
        raise DataError(f"weights has no value for the subjects {listing(ids[position < 0])}.")
    values = _floats(weights, "weights")[position]
    _check_positive(values, ids, np.arange(len(ids)), "weights")
    return values


def _floats(values: object, name: str) -> np.ndarray:
    try:
        if np.asarray(values).dtype.kind not in "biufO":
            raise TypeError
        if isinstance(values, pd.Series | pd.api.extensions.ExtensionArray):
            return values.to_numpy(dtype=np.float64, na_value=np.nan)
        return np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan)
    except (TypeError, ValueError):
        raise DataError(f"The weights in {name!r} must be numbers. Convert them first.") from None


def _check_positive(values: np.ndarray, ids: pd.Index, subject: np.ndarray, name: str) -> None:
    bad = ~(np.isfinite(values) & (values > 0))
    if bad.any():
        raise DataError(
            f"The weights in {name!r} must be finite and above 0, but the subjects "
            f"{listing(ids[np.unique(subject[bad])])} have {listing(np.unique(values[bad]), 3)}. "
            "To leave a subject out, drop its rows."
        )
