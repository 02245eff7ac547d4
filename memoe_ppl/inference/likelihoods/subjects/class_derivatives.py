"""Scores and Hessian of log p(y_i | class), by Fisher's and Louis's identities, in NumPy.

They are first taken in one class's own coordinates: the coefficients of its mean, the entries of
its root, and its spread (log sigma and the family's own parameters). Each of those is a column of
the data times one of a few derivatives of the row's log density.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from memoe_ppl.inference.integration.rules import Rule
from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.likelihoods.subjects.class_integrals import PairFrames, Pairs


class ClassMap(NamedTuple):
    """How one class's own coordinates depend on `theta`."""

    slopes: np.ndarray  # [D, P]
    common: np.ndarray  # [D, P] the entry of the common root, where roots are proportional
    spread: np.ndarray  # [P] the slope of the class's multiple of that root

    @classmethod
    def of(cls, layout: Layout, theta: np.ndarray, k: int, cutpoints: bool) -> "ClassMap":
        """With `cutpoints`, the family's own parameters move the mean as well."""
        unit, q, index = np.eye(layout.size), layout.n_random, layout.index
        shape, extra = (layout.n_experts, q, q), unit[layout.slices["extra"]]
        root = np.broadcast_to(layout.root_slopes(theta), (*shape, layout.size))[k]
        mean = np.vstack([unit[layout.mean_places[k]], extra[: len(extra) * cutpoints]])
        slopes = np.vstack(
            [mean, root[layout.root_entries], unit[index.log_sigma[k : k + 1]], extra]
        )
        places, common = np.broadcast_to(index.root, shape)[k][layout.root_entries], 0 * slopes
        common[len(mean) + np.arange(len(places)), places] = 1
        return cls(slopes, common, layout.spread_slopes[k])

    def hessian(self, scores: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        """In `theta`, from scores [..., D] and a Hessian [..., D, D]."""
        half = (scores @ self.common)[..., None] * self.spread
        return self.slopes.T @ hessian @ self.slopes + half + half.mT


def derivatives(
    layout: Layout,
    pairs: Pairs,
    columns: tuple[np.ndarray, np.ndarray],
    frames: PairFrames,
    rule: Rule,
    weights: np.ndarray,
    shares: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Scores [A, D], and Hessians: [A, D, D], or their sum weighted by `shares`.

    `columns` are the rows' x [p, R] and z [q, R], and `weights` [Q, A] those of the nodes.
    """
    (x, z), (e, rows) = columns, frames.place(pairs, rule)
    _, first, second = pairs.form.expand(rows)
    shifts, scales = pairs.form.extra_columns(pairs.observed, pairs.extra)
    x, (term, effect), q = np.vstack([x, shifts]), layout.root_entries, len(z)

    by_node = _node_scores(pairs, np.vstack([x, z]), first[0])  # [A, columns, Q]
    parts = [by_node[:, : len(x)], by_node[:, len(x) + term] * e.transpose(2, 0, 1)[:, effect]]
    by_node = np.concatenate(parts + [_node_scores(pairs, scales, d) for d in first[1:]], axis=1)
    scores = np.einsum("adq,qa->ad", by_node, weights)
    by_node -= scores[..., None]
    by_node *= np.sqrt(weights * (1 if shares is None else shares)).T[:, None]

    # A row's curvature, averaged over the nodes, in: the mean, the mean times each e, the spreads.
    row_weights = pairs.spread(weights if shares is None else weights * shares)
    factors = np.concatenate([np.ones((1, *row_weights.shape)), pairs.spread(e)])
    curvature = np.empty((q + len(first), q + len(first), len(pairs.row)))
    for (a, b), part in second.items():
        part = (part - first[a] * first[b]) * row_weights
        if a:
            curvature[q + a, q + b] = curvature[q + b, q + a] = part.sum(0)
        elif b:
            curvature[: q + 1, q + b] = np.einsum("aqr,qr->ar", factors, part)
            curvature[q + b, : q + 1] = curvature[: q + 1, q + b]
        else:
            curvature[: q + 1, : q + 1] = np.einsum("aqr,bqr->abr", factors * part, factors)
    features = np.vstack([x, z[term], *[scales] * (len(first) - 1)])
    spreads = np.arange(q + 1, q + len(first)).repeat(len(scales))
    kind = np.concatenate([np.zeros(len(x), int), 1 + effect, spreads])

    if shares is None:
        hessian = pairs.total(features[:, None] * features * curvature[kind][:, kind]).T
        hessian = hessian + by_node @ by_node.mT
    else:
        by_node = by_node.transpose(1, 0, 2).reshape(len(kind), -1)
        hessian = by_node @ by_node.T
        for own, row in enumerate(curvature):
            hessian[kind == own] += features[kind == own] @ (features * row[kind]).T
    cuts = np.arange(len(x) - len(shifts), len(x))  # each of these columns is its own derivative
    hessian[..., cuts, cuts] += scores[:, cuts] if shares is None else shares @ scores[:, cuts]
    return scores, hessian


def _node_scores(pairs: Pairs, columns: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Each pair's sum over rows of `columns` [n, R] times `slopes` [Q, R], as [A, n, Q]."""
    (n, n_rows), count = columns.shape, len(pairs.counts)
    if n <= 1:
        return pairs.total(columns[:, None] * slopes).transpose(2, 0, 1)
    places = pairs.spread(n * np.arange(count))[:, None] + np.arange(n)
    entries = columns.T.ravel(), places.ravel(), n * np.arange(n_rows + 1)
    return (scipy.sparse.csc_array(entries, (count * n, n_rows)) @ slopes.T).reshape(count, n, -1)
