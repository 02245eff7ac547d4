"""Each subject's rows, `rotate`d into the few that a Gaussian likelihood needs."""

from typing import NamedTuple

import numpy as np

from memoe_ppl.inference.likelihoods.rows.rotated import rotate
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
    counts, order = np.bincount(data.subject), np.argsort(data.subject, kind="stable")
    q, first = data.z.shape[1], np.cumsum(counts) - counts
    rotated = rotate(np.hstack([data.z, data.x, data.y[:, None]])[order], counts, q)
    parts = rotated[:, :q, :q], rotated[:, :q, q:], rotated[:, q:, q:]
    z, between, within = map(np.ascontiguousarray, parts)
    return Summaries(z, between, within, data.gate[order[first]], counts, data.weights)
