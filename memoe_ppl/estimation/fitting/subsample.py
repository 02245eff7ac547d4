"""The part of a large data set on which starts are compared."""

import numpy as np

from memoe_ppl.design import Design
from memoe_ppl.design.encoding.arrays import take_rows
from memoe_ppl.inference.integration.panel import ragged_range

_ROWS = 16_000
_ROWS_PER_PARAMETER = 100
_LONGEST_SERIES = 200


def search_sample(design: Design, n_parameters: int) -> Design:
    """A systematic sample along the response, so the order of the rows plays no part."""
    wanted = max(_ROWS, _ROWS_PER_PARAMETER * n_parameters)
    if len(design.y) <= wanted:
        return design
    counts = np.bincount(design.subject)
    longest = max(_LONGEST_SERIES, wanted // len(counts))
    by_level = np.argsort(
        np.bincount(design.subject, np.nan_to_num(design.y)) / counts, kind="stable"
    )
    share = min(1.0, 0.98 * wanted / np.minimum(counts, longest).sum())
    chosen = np.zeros(len(counts), bool)
    chosen[by_level] = _systematic(np.arange(len(counts)), share)
    rows = np.flatnonzero(chosen[design.subject])
    rows = rows[np.lexsort((design.y[rows], design.subject[rows]))]
    share_of_own = np.minimum(1, longest / counts[design.subject[rows]])
    return take_rows(design, rows[_systematic(ragged_range(counts[chosen]), share_of_own)])


def _systematic(place: np.ndarray, share: float | np.ndarray) -> np.ndarray:
    return np.floor((place + 1) * share + 0.5) > np.floor(place * share + 0.5)
