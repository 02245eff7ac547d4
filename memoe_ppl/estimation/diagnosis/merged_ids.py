"""Whether one id stands for several subjects, as when each arm numbers its own from 1.

A subject-level column then changes under that id. So does a treatment in a crossover trial, but
there the rows on either side share the subject's level.
"""

import numpy as np
import pandas as pd

from memoe_ppl.design.messages import count
from memoe_ppl.estimation.diagnosis.visits import FEWEST_SUBJECTS, Visits

_CLEAR = 2.5  # standard errors
_MOST = 0.8  # of the ids under which a column changes; the others may have a series of one row
_SLIPS = 0.02  # of the ids or rows, which may hold a visit twice for other reasons
_SAME_START = 0.25  # of an id's span of time; series that begin closer than that begin together


def merged_ids(visits: Visits) -> str:
    """A warning, or empty."""
    found = []
    for name, column in visits.varying.items():
        if 2 * visits.n_cells[name] > len(column) + visits.n_subjects:  # it changes row by row
            continue
        block = visits.cells(column)
        changes = np.bincount(_owners(visits, block)) > 1
        own = changes[visits.subject]
        if own.sum() >= 2 * len(np.unique(block[own])) and _is_merged(visits, block, changes):
            found.append((-block.max(), len(np.unique(column)), name, int(changes.sum())))
    if not found:
        return ""
    *_, name, n_changing = min(found)  # the column that ids are numbered within splits them most
    column = visits.columns[name]
    apart = max(visits.cells(column, time).max() + 1 for time in visits.varying.values())
    within = name if apart > (1 - _SLIPS) * len(column) else "site"
    return (
        f"{name!r} changes under {count(n_changing, 'id')} of the {visits.n_subjects:,} checked, "
        "and the rows on either side look like those of different subjects, which the model takes "
        "for one. If each arm, site or cohort numbers its subjects afresh, group by that column "
        f"too, be it in the model or not, as in (1 | {within}:{visits.id_column})."
    )


def _owners(visits: Visits, cell: np.ndarray) -> np.ndarray:
    return visits.subject[np.unique(cell, return_index=True)[1]]


def _is_merged(visits: Visits, block: np.ndarray, changes: np.ndarray) -> bool:
    """`block` groups an id's rows by a column, and `changes` flags the ids with several blocks."""
    n_rows = np.bincount(visits.subject)
    cells = ((name, visits.cells(block, visits.columns[name])) for name in visits.orders if name)
    time, in_blocks = next(((n, c) for n, c in cells if c.max() > block.max()), (None, block))
    if time is None:
        return are_strangers(visits.x, visits.y, visits.subject, block)
    in_ids = np.bincount(_owners(visits, visits.cells(visits.columns[time])))
    twice = (np.bincount(_owners(visits, in_blocks)) - in_ids)[changes]  # visits on both sides
    repeats = np.mean(twice > 0) >= _MOST
    exception = changes.mean() < 0.5 and (n_rows > in_ids)[~changes].mean() <= _SLIPS
    if repeats and exception and twice.sum() > 1:
        return True
    together = repeats or _begin_together(visits, visits.columns[time], block)[changes].mean() > 0.5
    return together and are_strangers(visits.x, visits.y, visits.subject, block)


def _begin_together(visits: Visits, time: np.ndarray, block: np.ndarray) -> np.ndarray:
    """By id, whether its blocks run side by side, where a change of treatment would follow."""
    starts = pd.Series(time).groupby(block).min().groupby(_owners(visits, block))
    spans = pd.Series(time).groupby(visits.subject)
    return np.asarray(starts.max() - starts.min() < _SAME_START * (spans.max() - spans.min()))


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
