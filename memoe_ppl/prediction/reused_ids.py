"""Whether the rows that a prediction takes for one subject's are those of two."""

import numpy as np
import pandas as pd

from memoe_ppl.design import Design
from memoe_ppl.design.messages import count, listing
from memoe_ppl.errors import HistoryWarning, warn
from memoe_ppl.estimation.merged_ids import are_strangers
from memoe_ppl.estimation.solution import Solution

_FEWEST_SUBJECTS = 5  # with several rows; among fewer, a column may stand still by chance
_SAME = 1e-3  # of a column's range; less is rounding, as in a file with fewer decimals
_REMEDY = (
    "Each is predicted as one subject, from all its rows. If a second cohort reuses the ids, "
    "give it new ones, or group by (1 | cohort:id)."
)


def warn_of_reused_ids(solution: Solution, new: Design, past: Design, n_training: int) -> None:
    """`past` has rows of the subjects of `new`: `n_training` of the fit's, then the history's."""
    if not len(past.y):
        return
    seen = past.measured
    if message := _changed_column(solution, new, past):
        warn(f"{message} {_REMEDY}", HistoryWarning)
    elif n_training < len(past.y):
        visit, fitted = _visits(past), np.arange(len(past.y)) < n_training
        known = seen & ~fitted & np.isin(past.subject, past.subject[fitted])
        again = known & np.isin(visit, visit[fitted & seen])
        if 2 * again.sum() > known.sum() and _are_strangers(past, fitted):
            ids = new.subject_ids[np.unique(past.subject[again])]
            warn(
                f"history= has other responses at visits that the training rows hold already, for "
                f"{count(len(ids), 'id')} ({listing(ids, 3)}), and they are unrelated to those. "
                f"{_REMEDY}",
                HistoryWarning,
            )


def _columns(design: Design) -> np.ndarray:
    return np.hstack([design.x, design.z, design.gate, design.covariates, design.offset[:, None]])


def _changed_column(solution: Solution, new: Design, past: Design) -> str:
    """One that no training subject ever changed."""
    training, encoder = solution.measured.design, solution.encoder
    if (np.bincount(training.subject) > 1).sum() < _FEWEST_SUBJECTS:
        return ""
    names = [*encoder.terms, *encoder.random_terms, *encoder.gate_terms, *encoder.covariate_terms]
    learnt = _columns(training)[:, :-1]
    slack, first = _SAME * np.ptp(learnt, axis=0), np.unique(training.subject, return_index=True)[1]
    constant = (np.abs(learnt - learnt[first][training.subject]) <= slack).all(0) & (slack > 0)
    seen = np.flatnonzero(past.measured)
    subject = np.append(past.subject[seen], new.subject)
    values = pd.DataFrame(np.vstack([_columns(past)[seen], _columns(new)])[:, :-1][:, constant])
    groups = values.groupby(subject)
    changes = (groups.max() - groups.min() > slack[constant]).loc[np.unique(past.subject[seen])]
    if not changes.any(axis=None):
        return ""
    worst = int(changes.sum().argmax())
    ids = new.subject_ids[changes.index[changes[worst]]]
    return (
        f"{names[np.flatnonzero(constant)[worst]]!r} is constant within every training subject, "
        f"but differs between the earlier and the new rows of {count(len(ids), 'id')} "
        f"({listing(ids, 3)})."
    )


def _visits(design: Design) -> np.ndarray:
    """Equal numbers for a subject's rows with equal covariates."""
    rows = pd.DataFrame(np.column_stack([design.subject, _columns(design)]))
    return pd.util.hash_pandas_object(rows, index=False).to_numpy()


def _are_strangers(past: Design, fitted: np.ndarray) -> bool:
    """Unlike subjects who go through the same protocol again, and keep their levels."""
    seen = past.measured
    subject, block = (pd.factorize(c[seen])[0] for c in (past.subject, 2 * past.subject + fitted))
    return are_strangers(past.x[seen], past.y[seen], subject, block)
