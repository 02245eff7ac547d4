"""Each subject's rows, rotated into the few that a Gaussian likelihood needs.

A rotation leaves independent noise as it is. The one that makes a subject's z triangular leaves q
rows that depend on u, and others that do not. Those reduce to at most one for each column of x
and y. They hold the subject's cross-products without the loss of digits that squaring brings.
"""

from typing import NamedTuple

import numpy as np

from memoe_ppl.inference.standard_columns import Standardised


class Summaries(NamedTuple):
    """The last axis of `between` and `within` runs over the columns of x, and then y."""

    z: np.ndarray  # [S, q, q]
    between: np.ndarray  # [S, q, p + 1] the rows that depend on u
    within: np.ndarray  # [S, rows, p + 1] those that do not
    gate: np.ndarray  # [S, gate]
    counts: np.ndarray  # [S] of the original rows
    weights: np.ndarray  # [S]

    def take(self, part: slice) -> "Summaries":
        return Summaries(*(field[part] for field in self))


def summarise(data: Standardised) -> Summaries:
    columns = np.hstack([data.z, data.x, data.y[:, None]])
    q, width = data.z.shape[1], columns.shape[1]
    counts, order = np.bincount(data.subject), np.argsort(data.subject, kind="stable")
    first = np.cumsum(counts) - counts
    rotated = np.zeros((len(counts), max(q, min(width, counts.max())), width))
    for count in np.unique(counts):
        alike = np.flatnonzero(counts == count)
        factor = np.linalg.qr(columns[order[first[alike, None] + np.arange(count)]], mode="r")
        rotated[alike, : factor.shape[1]] = factor
    parts = rotated[:, :q, :q], rotated[:, :q, q:], rotated[:, q:, q:]
    z, between, within = map(np.ascontiguousarray, parts)
    return Summaries(z, between, within, data.gate[order[first]], counts, data.weights)
