"""Whether one id stands for several subjects, as when each arm numbers its own from 1.

A subject-level column then changes under that id. So does a treatment in a crossover trial, but
there the rows on either side share the subject's level.
"""

import numpy as np

from memoe_ppl.design.messages import count
from memoe_ppl.estimation.visits import FEWEST_SUBJECTS, Visits

_CLEAR = 2.5  # standard errors
_RARE = 0.1  # of the ids; a column of many values that changes in fewer belongs to subjects
_MANY_VALUES = 10  # more than a state or a dose has, which may well change in a few subjects
_SLIPS = 0.02  # of the ids, which may hold a visit twice for other reasons


def merged_ids(visits: Visits) -> str:
    """A warning, or empty."""
    for name, column in reversed(visits.varying.items()):
        block = visits.cells(column)
        changes = np.bincount(_owners(visits, block)) > 1
        own = changes[visits.subject]
        if own.sum() < 2 * len(np.unique(block[own])):
            continue
        if _is_merged(visits, column, block, changes):
            return (
                f"{name!r} changes under {count(int(changes.sum()), 'id')} of the "
                f"{len(changes):,} checked, and the rows on either side look like those of "
                "different subjects, which the model takes for one. If each arm or cohort numbers "
                f"its subjects afresh, group by both columns: (1 | {name}:{visits.id_column}). "
                f"If {name!r} was misrecorded, correct it."
            )
    return ""


def _owners(visits: Visits, cell: np.ndarray) -> np.ndarray:
    return visits.subject[np.unique(cell, return_index=True)[1]]


def _is_merged(visits: Visits, column: np.ndarray, block: np.ndarray, changes: np.ndarray) -> bool:
    """`block` groups an id's rows by `column`, and `changes` flags the ids with several blocks."""
    if changes.mean() < _RARE and len(np.unique(column)) >= _MANY_VALUES:
        return True
    n_rows, n_blocks = np.bincount(visits.subject), block.max() + 1
    has_time = False
    for time in visits.varying.values():
        in_blocks = np.bincount(_owners(visits, visits.cells(column, time)))
        if in_blocks.sum() == n_blocks:
            continue
        has_time, in_ids = True, np.bincount(_owners(visits, visits.cells(time)))
        twice = (in_blocks - in_ids)[changes]  # visits that stand on both sides
        if np.mean(twice > 0) < 0.8 or in_blocks.sum() < 0.5 * n_rows.sum():
            continue
        others = (n_rows > in_ids)[~changes]
        if changes.mean() < 0.5 and others.mean() <= _SLIPS and twice.sum() > 1:
            return True
        if are_strangers(visits.x, visits.y, visits.subject, block):
            return True
    return not has_time and are_strangers(visits.x, visits.y, visits.subject, block)


def are_strangers(x: np.ndarray, y: np.ndarray, subject: np.ndarray, block: np.ndarray) -> bool:
    """Whether residuals go together within the blocks of an id, and not across them.

    Subjects and blocks are numbered from 0, without gaps.
    """
    residual = y - x @ np.linalg.lstsq(x, y)[0]
    owner = subject[np.unique(block, return_index=True)[1]]

    def products(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By id, the sums over pairs of rows in one block, and in two."""
        sums = np.bincount(block, values)
        squares = np.bincount(owner, sums**2)
        within = squares - np.bincount(subject, values**2)
        return within, np.bincount(owner, sums) ** 2 - squares

    totals, pairs = np.array(products(residual)), np.array(products(np.ones(len(block))))
    usable = (pairs > 0).all(0)
    if usable.sum() < FEWEST_SUBJECTS:
        return False
    within, across = totals[:, usable] / pairs[:, usable]

    def is_positive(values: np.ndarray) -> bool:
        return bool(values.mean() > _CLEAR * values.std(ddof=1) / np.sqrt(len(values)))

    return is_positive(within - across) and is_positive(within) and not is_positive(across)
