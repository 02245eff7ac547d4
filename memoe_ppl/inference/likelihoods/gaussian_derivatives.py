"""Scores and Hessian of the Gaussian MEMoE in closed form.

A row depends on the parameters only through four small groups of coordinates: each expert's
mean, log sigma and logit, and the root of Sigma. So differentiate in those, sum over the nodes,
and only then bring in the columns. This is matrix products from end to end, which NumPy does as
fast as XLA, with nothing to compile.
"""

import functools
import itertools

import numpy as np
import scipy.sparse

from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.likelihoods.gaussian_columns import Columns, combine, weighted_gram

_MEAN, _SCALE, _GATE, _ROOT = range(4)


def derivatives(
    layout: Layout, theta: np.ndarray, batch: Batch, nodes: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """See `Density.derivatives`. Arrays here are [..., Q, L, T]."""
    used, width = int(batch.mask[0].sum()), np.flatnonzero(weights.any(0)).max(initial=0) + 1
    nodes, weights = nodes[:, :width], weights[:, :width]  # NumPy needs no padding
    batch = batch._replace(columns=np.ascontiguousarray(batch.columns[..., :used]))
    owner, mask = batch.owner[:used], batch.mask[:, :used]
    blocks, columns = layout.unpack(theta), Columns.of(layout, batch)
    e = np.ascontiguousarray(nodes[owner].T)[:, :, None]
    inverse_sigma = np.exp(-blocks.log_sigma)[:, None, None, None]

    shift = (combine(blocks.root.T, columns.z)[:, None] * e).sum(0)
    r = (columns.residuals(blocks)[:, None] - shift) * inverse_sigma
    logits, v = combine(blocks.alpha, columns.gate), r * r - 1
    pi = _softmax(logits.copy())
    gamma = _softmax(logits[:, None] + np.log(inverse_sigma) - 0.5 * v)
    pull = gamma * r * inverse_sigma
    first = [pull, gamma * v, gamma[1:], pull.sum(0) * e]
    features = [
        np.concatenate([columns.own, columns.shared]),
        mask[None] * 1.0,
        columns.gate,
        columns.z,
    ]

    node_weights = weights[owner].T[:, None] * mask
    weighted = [d * node_weights for d in first]
    within = _within_experts(weighted, node_weights, r, v, e, pi, inverse_sigma)
    parts = {}
    for a, b in itertools.combinations_with_replacement(range(4), 2):
        row_hessian = within[a, b] - np.einsum("aqlt,bqlt->ablt", weighted[a], first[b])
        narrow = len(features[a]) <= len(features[b])
        left, right = (a, b) if narrow else (b, a)
        row_hessian = row_hessian if narrow else row_hessian.swapaxes(0, 1)
        parts[left, right] = weighted_gram(row_hessian, features[left], features[right])
        parts[right, left] = parts[left, right].T
    hessian = np.block([[parts[a, b] for b in range(4)] for a in range(4)])

    first[_GATE] = gamma[1:] - pi[1:, None]
    scores = _node_scores(first, [f * mask for f in features], owner)  # [slots, columns, Q]
    rooted = np.sqrt(np.abs(weights[: len(scores)]))[:, None] * scores
    rooted = rooted.transpose(1, 0, 2).reshape(len(hessian), -1)
    hessian += rooted @ rooted.T
    fold = _fold(layout)
    return np.einsum("spq,sq->sp", scores, weights[: len(scores)]) @ fold, fold.T @ hessian @ fold


def _softmax(logits: np.ndarray) -> np.ndarray:
    """In place. The floor keeps products of weights clear of slow denormal numbers."""
    logits -= logits.max(0)
    np.exp(np.maximum(logits, -100, out=logits), out=logits)
    logits /= logits.sum(0)
    return logits


def _within_experts(
    weighted: list[np.ndarray],
    node_weights: np.ndarray,
    r: np.ndarray,
    v: np.ndarray,
    e: np.ndarray,
    pi: np.ndarray,
    inverse_sigma: np.ndarray,
) -> dict[tuple[int, int], np.ndarray]:
    """Over nodes and experts, gamma (a'' + a' a'^T), where a is one expert's log term."""
    mean, scale, gate, _ = weighted
    eye, total = np.eye(len(r))[..., None, None], node_weights.sum(0)
    share = np.concatenate([total - gate.sum((0, 1))[None], gate.sum(1)])
    mean_mean, mean_scale = scale * inverse_sigma**2, mean * (v - 2)
    scale_scale = np.einsum("kqlt,kqlt->klt", scale, v) - 2 * (scale.sum(1) + share)
    effects = e[:, :, 0]

    def with_effects(values: np.ndarray) -> np.ndarray:
        return np.einsum("kqlt,aqt->kalt", values, effects)

    return {
        (_MEAN, _MEAN): eye * mean_mean.sum(1),
        (_MEAN, _SCALE): eye * mean_scale.sum(1),
        (_MEAN, _GATE): (eye * mean.sum(1))[:, 1:],
        (_MEAN, _ROOT): with_effects(mean_mean),
        (_SCALE, _SCALE): eye * scale_scale,
        (_SCALE, _GATE): (eye * scale.sum(1))[:, 1:],
        (_SCALE, _ROOT): with_effects(mean_scale),
        (_GATE, _GATE): (eye * (share - pi * total) + pi[:, None] * pi * total)[1:, 1:],
        (_GATE, _ROOT): with_effects(mean[1:]),
        (_ROOT, _ROOT): with_effects(mean_mean.sum(0) * e),
    }


def _node_scores(
    first: list[np.ndarray], features: list[np.ndarray], owner: np.ndarray
) -> np.ndarray:
    """Each slot's score at each node, [slots, (coordinate, column), Q]."""
    starts, parts = np.flatnonzero(np.diff(owner, prepend=-1)), []
    for d, f in zip(first, features, strict=True):
        a, n_nodes, length, n_tiles = d.shape
        by_tile = np.ascontiguousarray(d.reshape(a * n_nodes, length, n_tiles).T)
        by_tile = np.ascontiguousarray(f.transpose(2, 0, 1)) @ by_tile
        sums = _add_runs(by_tile.reshape(n_tiles, len(f) * a * n_nodes), starts)
        sums = sums.reshape(len(starts), len(f), a, n_nodes).swapaxes(1, 2)
        parts.append(sums.reshape(len(starts), a * len(f), n_nodes))
    return np.concatenate(parts, axis=1)


def _add_runs(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """`np.add.reduceat` along the first axis, many times faster for wide rows."""
    if len(starts) == len(values):
        return values
    edges, count = np.append(starts, len(values)), len(values)
    runs = scipy.sparse.csr_array((np.ones(count), np.arange(count), edges), (len(starts), count))
    return runs @ values


@functools.lru_cache(maxsize=8)
def _fold(layout: Layout) -> np.ndarray:
    """The 0/1 matrix that adds each (coordinate, column) pair into its place in `theta`."""
    index = layout.index
    means = np.hstack([index.beta, np.tile(index.shared, (layout.n_experts, 1))])
    places = [means, index.log_sigma, index.alpha[1:], index.root.T]
    return np.eye(layout.size + 1)[np.concatenate([part.ravel() for part in places]), :-1]
