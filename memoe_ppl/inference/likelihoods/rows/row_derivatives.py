"""Scores and Hessian of a built-in model with row labels, in closed form.

A row depends on the parameters only through four small groups of coordinates: each expert's mean,
spread (log sigma and the family's own parameters) and logit, and the root of Sigma. So
differentiate in those, sum over the nodes, and only then bring in the columns. This is matrix
products from end to end, which NumPy does as fast as XLA, with nothing to compile.
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np
import scipy.sparse

from memoe_ppl.inference.closed_form import ClosedForm, Expansion, RowValues
from memoe_ppl.inference.integration.panel import Batch, add_runs
from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.standard_columns import StandardColumns, combine, weighted_gram

_MEAN, _SCALE, _GATE, _ROOT = range(4)
_DENSE_FOLD = 100  # parameters up to which a dense product is the quicker


def derivatives(
    layout: Layout,
    form: ClosedForm,
    theta: np.ndarray,
    batch: Batch,
    nodes: np.ndarray,
    weights: np.ndarray,
    by_slot: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """See `Density.derivatives`. Arrays here are [..., Q, L, T]."""
    used, width = int(batch.mask[0].sum()), np.flatnonzero(weights.any(0)).max(initial=0) + 1
    nodes, weights = nodes[:, :width], weights[:, :width]  # NumPy needs no padding
    batch = batch._replace(columns=np.ascontiguousarray(batch.columns[..., :used]))
    owner, mask = batch.owner[:used], batch.mask[:, :used]
    blocks, columns = layout.unpack(theta), StandardColumns.of(layout, batch)
    e = np.ascontiguousarray(nodes[owner].T)[:, :, None]

    shift = (combine(blocks.root.T, columns.z)[:, None] * e).sum(0)
    residuals, extra = columns.residuals(blocks)[:, None] - shift, theta[layout.slices["extra"]]
    log_sigma = blocks.log_sigma[:, None, None, None]
    expansion = form.expand(RowValues(residuals, columns.observed, log_sigma, extra))
    logits = combine(blocks.alpha, columns.gate)
    pi, gamma = _softmax(logits.copy()), _softmax(logits[:, None] + expansion.value)
    gradient, *spreads = (gamma * part for part in expansion.first)
    spread = spreads[0] if len(spreads) == 1 else np.concatenate([gamma[:0], *spreads])
    first = [gradient, spread, gamma[1:], gradient.sum(0) * e]
    shifts, scales = form.extra_columns(columns.observed, extra)
    features = [
        np.concatenate([columns.own, columns.shared, shifts]),
        mask * scales,
        columns.gate,
        columns.z,
    ]

    node_weights = weights[owner].T[:, None] * mask
    weighted = [d * node_weights for d in first]
    within = _within_experts(expansion, weighted, gamma * node_weights, e, pi)
    starts, parts = np.flatnonzero(np.diff(owner, prepend=-1)), {}
    gram = functools.partial(_gram_by_slot, starts) if by_slot else weighted_gram
    for a, b in itertools.combinations_with_replacement(range(4), 2):
        row_hessian = within[a, b] - np.einsum("aqlt,bqlt->ablt", weighted[a], first[b])
        narrow = len(features[a]) <= len(features[b])
        left, right = (a, b) if narrow else (b, a)
        row_hessian = row_hessian if narrow else row_hessian.swapaxes(0, 1)
        parts[left, right] = gram(row_hessian, features[left], features[right])
        parts[right, left] = parts[left, right].mT
    hessian = np.block([[parts[a, b] for b in range(4)] for a in range(4)])

    first[_GATE] = gamma[1:] - pi[1:, None]
    scores = _node_scores(first, [f * mask for f in features], starts)  # [slots, columns, Q]
    rooted = np.sqrt(np.abs(weights[: len(scores)]))[:, None] * scores
    if not by_slot:
        rooted = rooted.transpose(1, 0, 2).reshape(len(hessian), -1)
    hessian += rooted @ rooted.mT
    fold = _fold(layout, len(shifts) > 0)
    scores = np.einsum("spq,sq->sp", scores, weights[: len(scores)])
    # Each column of `shifts` is its own derivative.
    means = np.arange(len(gradient) * len(features[_MEAN])).reshape(len(gradient), -1)
    cuts = means[:, means.shape[1] - len(shifts) :].ravel()
    hessian[..., cuts, cuts] += scores[:, cuts] if by_slot else scores[:, cuts].sum(0)
    return fold(scores), fold(fold(hessian).mT)


def _gram_by_slot(
    starts: np.ndarray, weights: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """`weighted_gram` for each slot, whose tiles begin at `starts`."""
    (a, b, length, tiles), i, j = weights.shape, len(left), len(right)
    products = (weights[:, None] * left[None, :, None]).reshape(a * i * b, length, tiles)
    by_tile = np.ascontiguousarray(products.transpose(2, 0, 1)) @ np.ascontiguousarray(right.T)
    return add_runs(by_tile, starts).reshape(len(starts), a * i, b * j)


def _softmax(logits: np.ndarray) -> np.ndarray:
    """In place. The floor keeps products of weights clear of slow denormal numbers."""
    logits -= logits.max(0)
    np.exp(np.maximum(logits, -100, out=logits), out=logits)
    logits /= logits.sum(0)
    return logits


def _within_experts(
    expansion: Expansion,
    weighted: list[np.ndarray],
    weights: np.ndarray,
    e: np.ndarray,
    pi: np.ndarray,
) -> dict[tuple[int, int], np.ndarray]:
    """Over nodes and experts, gamma (a'' + a' a'^T), where a is one expert's log term."""
    mean, scale, _, _ = weighted
    k, n, tiles = len(mean), len(expansion.first) - 1, mean.shape[2:]
    eye, share, effects = np.eye(k)[..., None, None], weights.sum(1), e[:, :, 0]
    total, mean_mean = share.sum(0), weights * expansion.second[0, 0]
    mean_scale = np.empty((n, *mean.shape))
    scale_scale = np.empty((n, k, n, k, *tiles))
    for (a, b), part in expansion.second.items():
        if a:
            sums = eye * np.einsum("kqlt,kqlt->klt", weights, part)
            scale_scale[a - 1, :, b - 1] = scale_scale[b - 1, :, a - 1] = sums
        elif b:
            np.multiply(weights, part, out=mean_scale[b - 1])

    def with_effects(values: np.ndarray) -> np.ndarray:
        return np.einsum("kqlt,aqt->kalt", values, effects)

    by_expert = np.tile(eye, (n, 1, 1, 1))  # which expert each coordinate of spread belongs to
    mean_scale = mean_scale.reshape(scale.shape)
    return {
        (_MEAN, _MEAN): eye * mean_mean.sum(1),
        (_MEAN, _SCALE): by_expert.swapaxes(0, 1) * mean_scale.sum(1),
        (_MEAN, _GATE): (eye * mean.sum(1))[:, 1:],
        (_MEAN, _ROOT): with_effects(mean_mean),
        (_SCALE, _SCALE): scale_scale.reshape(n * k, n * k, *tiles),
        (_SCALE, _GATE): by_expert[:, 1:] * scale.sum(1)[:, None],
        (_SCALE, _ROOT): with_effects(mean_scale),
        (_GATE, _GATE): (eye * (share - pi * total) + pi[:, None] * pi * total)[1:, 1:],
        (_GATE, _ROOT): with_effects(mean[1:]),
        (_ROOT, _ROOT): with_effects(mean_mean.sum(0) * e),
    }


def _node_scores(
    first: list[np.ndarray], features: list[np.ndarray], starts: np.ndarray
) -> np.ndarray:
    """Each slot's score at each node, [slots, (coordinate, column), Q]."""
    parts = []
    for d, f in zip(first, features, strict=True):
        a, n_nodes, length, n_tiles = d.shape
        by_tile = np.ascontiguousarray(d.reshape(a * n_nodes, length, n_tiles).T)
        by_tile = np.ascontiguousarray(f.transpose(2, 0, 1)) @ by_tile
        sums = add_runs(by_tile.reshape(n_tiles, len(f) * a * n_nodes), starts)
        sums = sums.reshape(len(starts), len(f), a, n_nodes).swapaxes(1, 2)
        parts.append(sums.reshape(len(starts), a * len(f), n_nodes))
    return np.concatenate(parts, axis=1)


@functools.lru_cache(maxsize=8)
def _fold(layout: Layout, cutpoints: bool) -> Callable[[np.ndarray], np.ndarray]:
    """Adds each (coordinate, column) pair, along the last axis, into its place in `theta`.

    With `cutpoints` the family's own parameters are columns, and otherwise coordinates.
    """
    index, mean = layout.index, layout.mean_places
    extra = np.tile(np.arange(layout.size)[layout.slices["extra"]], (layout.n_experts, 1))
    mean, extra = (np.hstack([mean, extra]), extra) if cutpoints else (mean, extra.T)
    places = [mean, index.log_sigma, extra, index.alpha[1:], index.root.T]
    place = np.concatenate([part.ravel() for part in places])
    matrix = scipy.sparse.eye_array(layout.size + 1, format="csr")[place][:, :-1]
    if layout.size < _DENSE_FOLD:
        matrix = matrix.toarray()
    return lambda values: (values.reshape(-1, len(place)) @ matrix).reshape(*values.shape[:-1], -1)
