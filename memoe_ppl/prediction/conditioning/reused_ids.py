"""Whether the rows that a prediction takes for one subject's are those of two."""

from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from memoe_ppl.design import Design
from memoe_ppl.design.messages import count, listing
from memoe_ppl.design.tables.subjects import first_rows
from memoe_ppl.errors import HistoryWarning, warn
from memoe_ppl.estimation.diagnosis.merged_ids import are_strangers
from memoe_ppl.estimation.fitting.solution import Solution

_FEWEST_SUBJECTS = 5  # with several rows; among fewer, a column may stand still by chance
_SAME = 1e-3  # of a column's range; less is rounding, as in a file with fewer decimals
_REMEDY = (
    "Each is predicted as one subject, from all its rows. If a second cohort reuses the ids, "
    "give it new ones, or group by (1 | cohort:id)."
)


def warn_of_reused_ids(solution: Solution, rows: Design, n_training: int, n_history: int) -> None:
    """`rows` has the new subjects' training rows, their history up to `n_history`, and the new."""
    if not n_history:
        return
    place = np.arange(len(rows.y))
    message = _changed_column(solution, rows, rows.measured | (place >= n_history))
    if message := message or _repeated_visits(rows, place < n_training):
        warn(f"{message} {_REMEDY}", HistoryWarning)


def _repeated_visits(rows: Design, fitted: np.ndarray) -> str:
    known = rows.measured & ~fitted & np.isin(rows.subject, rows.subject[fitted])
    if not known.any():
        return ""
    visit = _visits(rows)
    again = known & np.isin(visit, visit[fitted & rows.measured])
    if 2 * again.sum() <= known.sum() or not _are_strangers(rows, fitted):
        return ""
    ids = rows.subject_ids[np.unique(rows.subject[again])]
    return (
        "These rows have other responses at visits that the training rows hold already, for "
        f"{count(len(ids), 'id')} ({listing(ids, 3)}), and they are unrelated to those."
    )


def _columns(design: Design) -> np.ndarray:
    return np.hstack([design.x, design.z, design.gate, design.covariates, design.offset[:, None]])


_CONSTANT: WeakKeyDictionary[Design, tuple[np.ndarray, np.ndarray]] = WeakKeyDictionary()


def _constant_columns(training: Design) -> tuple[np.ndarray, np.ndarray]:
    """Flags those that differ only between subjects; and what counts as a difference in each."""
    if training not in _CONSTANT:
        learnt, first = _columns(training)[:, :-1], first_rows(training.subject, len(training.w))
        slack = _SAME * np.ptp(learnt, axis=0)
        constant = (np.abs(learnt - learnt[first][training.subject]) <= slack).all(0)
        _CONSTANT[training] = constant & (slack > 0), slack
    return _CONSTANT[training]


def _changed_column(solution: Solution, rows: Design, real: np.ndarray) -> str:
    """One that no training subject ever changed. Only `real` rows have their own values."""
    training, encoder = solution.measured.design, solution.encoder
    if (np.bincount(training.subject) > 1).sum() < _FEWEST_SUBJECTS:
        return ""
    names = [*encoder.terms, *encoder.random_terms, *encoder.gate_terms, *encoder.covariate_terms]
    constant, slack = _constant_columns(training)
    if not constant.any():
        return ""
    groups = pd.DataFrame(_columns(rows)[real, :-1][:, constant]).groupby(rows.subject[real])
    changes = groups.max() - groups.min() > slack[constant]
    changes = changes[changes.index.isin(rows.subject[rows.measured])]
    if not changes.any(axis=None):
        return ""
    worst = int(changes.sum().argmax())
    ids = rows.subject_ids[changes.index[changes[worst]]]
    return (
        f"{names[np.flatnonzero(constant)[worst]]!r} is constant within every training subject, "
        f"but differs between the earlier and the new rows of {count(len(ids), 'id')} "
        f"({listing(ids, 3)})."
    )


def _visits(design: Design) -> np.ndarray:
    """Equal numbers for a subject's rows with equal covariates."""
    rows = pd.DataFrame(np.column_stack([design.subject, _columns(design)]))
    return pd.util.hash_pandas_object(rows, index=False).to_numpy()


def _are_strangers(history: Design, fitted: np.ndarray) -> bool:
    """Unlike subjects who go through the same protocol again, and keep their levels."""
    seen = history.measured
    subject, block = (
        pd.factorize(c[seen])[0] for c in (history.subject, 2 * history.subject + fitted)
    )
    return are_strangers(history.x[seen], history.y[seen], subject, block)
