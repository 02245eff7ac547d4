"""Scores and Hessian of a built-in model with row labels, in closed form.

A row depends on the parameters only through four small groups of coordinates: each expert's mean,
spread (log sigma and the family's own parameters) and logit, and the root of Sigma. So
differentiate in those, sum over the nodes, and only then bring in the columns. Arrays here end in
[nodes, rows].
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from memoe_ppl.inference.closed_form import ClosedForm, Expansion, RowValues
from memoe_ppl.inference.integration.integrand import Detail
from memoe_ppl.inference.integration.nodes import Nodes
from memoe_ppl.inference.integration.panel import Panel
from memoe_ppl.inference.integration.series import Series, blocks
from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.likelihoods.rows.precision import Use, precision_for
from memoe_ppl.inference.standard_columns import (
    StandardColumns,
    combine,
    exponentiate,
    softmax,
    weighted_gram,
)

_MEAN, _SCALE, _GATE, _ROOT = range(4)
_DENSE_FOLD = 100  # parameters up to which a dense product is the quicker
_CALL, _BLOCK = 20_000, 100_000  # densities of rows: what one block costs, and the most in one


class _Block(NamedTuple):
    """Some subjects, each with the same number of nodes."""

    places: np.ndarray  # [n] among those that have nodes
    source: np.ndarray  # [R] row numbers
    series: Series
    columns: StandardColumns
    weights: np.ndarray  # [W, n], 0 at padding
    e: np.ndarray  # [q, W, R]
    rows: RowValues  # [K, W, R]
    logits: np.ndarray  # [K, R] the gate's
    prior: np.ndarray  # [K, W or 1, R] those of the labels at each node


def derivatives(
    layout: Layout, form: ClosedForm, theta: np.ndarray, panel: Panel, nodes: Nodes, detail: Detail
) -> tuple[np.ndarray, np.ndarray]:
    """See `Density.derivatives`."""
    dtype = precision_for(Use.ROUGH_HESSIAN, layout, theta, panel, detail is Detail.ROUGH)
    found = [
        (block.places, *_differentiate(layout, form, block, detail))
        for block in _blocks(layout, theta, panel, nodes, dtype)
    ]
    places, scores, second = zip(*found, strict=True)
    order = np.concatenate(places).argsort()
    second = np.concatenate(second)[order] if detail is Detail.EACH else np.sum(second, 0)
    return np.concatenate(scores)[order], second


def responsibilities(
    layout: Layout, form: ClosedForm, theta: np.ndarray, panel: Panel, nodes: Nodes
) -> tuple[np.ndarray, np.ndarray]:
    """See `Integrand.responsibilities`. They are as exact as the nodes' weights."""
    dtype = np.float32 if nodes.points.dtype == np.float32 else np.float64
    rows, gamma = [], []
    for block in _blocks(layout, theta, panel, nodes, dtype):
        terms = (form.log_density(block.rows) + block.prior).astype(dtype, copy=False)
        weights = block.series.spread(block.weights) / exponentiate(terms, 0)[1][0]
        rows.append(block.source)
        gamma.append(np.einsum("kwr,wr->rk", terms, weights))
    return np.concatenate(rows), np.concatenate(gamma)


def _blocks(
    layout: Layout, theta: np.ndarray, panel: Panel, nodes: Nodes, dtype: DTypeLike
) -> Iterator[_Block]:
    first = np.flatnonzero(np.diff(nodes.subject, prepend=-1))
    subjects, sizes = nodes.subject[first], np.diff(first, append=len(nodes.subject))
    order = panel.rank[subjects].argsort()
    points, weights = nodes.points.T.astype(dtype), nodes.weights.astype(dtype)
    parameters, extra = layout.unpack(theta), theta[layout.slices["extra"]]
    log_sigma = parameters.log_sigma.astype(dtype)[:, None, None]
    work = panel.counts[subjects[order]] * layout.n_experts
    for some, width in blocks(sizes[order], work, _CALL, _BLOCK):
        places, node = order[some], np.arange(width)[:, None]
        values, source, series = panel.rows(subjects[places])
        columns = StandardColumns.of(layout, values).cast(dtype)
        index = first[places] + np.minimum(node, sizes[places] - 1)
        e = series.spread(points[:, index])
        shift = np.einsum("ar,awr->wr", combine(parameters.root.T, columns.z), e)
        residual = columns.residuals(layout, theta)[:, None] - shift
        rows = RowValues(residual, columns.observed, log_sigma, extra)
        own = weights[index] * (node < sizes[places])
        logits = combine(parameters.alpha, columns.gate)
        prior = _given_labels(series, nodes.mode[index], logits)
        yield _Block(places, source, series, columns, own, e, rows, logits, prior)


def _given_labels(series: Series, modes: np.ndarray, logits: np.ndarray) -> np.ndarray:
    """The `logits` at each node, less the experts that its labelling rules out, if it has one."""
    if modes.min() >= 0:
        return logits[:, None]
    k, labelling = len(logits), series.spread(~modes)
    later = series.spread(series.edges[1:]) - 1 - np.arange(logits.shape[1])
    label = labelling // k ** np.where(labelling[0] < 0, 0, later) % k
    allowed = (labelling < 0) | (label == np.arange(k)[:, None, None])
    return np.where(allowed, logits[:, None], -np.inf)


def _differentiate(
    layout: Layout, form: ClosedForm, block: _Block, detail: Detail
) -> tuple[np.ndarray, np.ndarray]:
    """Each node's terms carry the root of its weight, so that a product of two has it once."""
    _, _, series, columns, weights, e, rows, logits, prior = block
    expansion, (k, width, n_rows), dtype = form.expand(rows), rows.residual.shape, e.dtype
    roots = np.sqrt(np.abs(weights))
    rooted, gamma = series.spread(roots), (expansion.value + prior).astype(dtype, copy=False)
    gamma *= rooted / exponentiate(gamma, 0)[1]
    pi = softmax(logits.copy(), 0)[0]

    sizes = [k, k * (len(expansion.first) - 1), k - 1, len(e)]
    groups = [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(sizes)])]
    first = np.empty((sum(sizes), width, n_rows), dtype)
    for place, part in enumerate(expansion.first):
        np.multiply(gamma, part, out=first[place * k : (place + 1) * k])
    first[groups[_GATE]] = gamma[1:]
    np.multiply(first[:k].sum(0), e, out=first[groups[_ROOT]])
    shifts, scales = form.extra_columns(columns.observed, rows.extra)
    means = np.vstack([columns.x, shifts], dtype=dtype)
    features = [means, scales.astype(dtype), columns.gate, columns.z]
    if detail is not Detail.NONE:
        curvature = _within_experts(expansion, first, groups, gamma, rooted, e, pi)
        for a, line in enumerate(first):
            curvature[a, a:] -= np.einsum("wr,bwr->br", line, first[a:])
            curvature[a:, a] = curvature[a, a:]

    first[groups[_GATE]] -= pi[1:, None] * rooted
    by_node = _node_scores(series, [first[group] for group in groups], features)
    scores = np.einsum("pnw,wn->np", by_node, np.copysign(roots, weights)).astype(float)
    fold = _fold(layout, len(shifts) > 0)
    if detail is Detail.NONE:
        return fold(scores), np.zeros(0)

    each = detail is Detail.EACH
    by_node = by_node.swapaxes(0, 1) if each else by_node.reshape(len(by_node), -1)
    hessian = (by_node @ by_node.mT).astype(float)
    _add_rows(hessian, curvature, groups, features, series if each else None)
    if len(shifts):  # each of these columns is its own derivative
        cuts = np.arange(k * len(means)).reshape(k, -1)[:, len(columns.x) :].ravel()
        hessian[..., cuts, cuts] += scores[:, cuts] if each else scores[:, cuts].sum(0)
    return fold(scores), fold(fold(hessian).mT)


def _within_experts(
    expansion: Expansion,
    first: np.ndarray,
    groups: list[slice],
    gamma: np.ndarray,
    rooted: np.ndarray,
    e: np.ndarray,
    pi: np.ndarray,
) -> np.ndarray:
    """Over nodes and experts, gamma (a'' + a' a'^T), where a is one expert's log term.

    It is [coordinates, coordinates, R], and filled on and above the diagonal.
    """
    k, gate, root = len(gamma), groups[_GATE], groups[_ROOT]
    sums = np.zeros((len(first), len(first), first.shape[-1]), first.dtype)
    experts, weights, rooted_e = np.arange(k), gamma * rooted, rooted * e
    for (a, b), part in expansion.second.items():
        if a:
            sums[a * k + experts, b * k + experts] = np.einsum("kwr,kwr->kr", weights, part)
            continue
        part = (weights * part).astype(first.dtype, copy=False)
        sums[experts, b * k + experts] = part.sum(1)
        sums[b * k : (b + 1) * k, root] = np.einsum("kwr,awr->kar", part, e)
        if not b:
            sums[root, root] = np.einsum("awr,bwr->abr", part.sum(0) * e, e)
    if k > 1:
        means = np.einsum("dwr,wr->dr", first[: gate.stop], rooted)
        logits, total = gate.start + experts[:-1], weights.sum((0, 1))
        for start in range(0, gate.start, k):
            sums[start + experts[1:], logits] = means[start + 1 : start + k]
        sums[gate, gate] = pi[1:, None] * (pi[1:] * total)
        sums[logits, logits] += means[gate] - pi[1:] * total
        sums[gate, root] = np.einsum("kwr,awr->kar", first[1:k], rooted_e)
    return sums


def _node_scores(series: Series, first: list[np.ndarray], features: list[np.ndarray]) -> np.ndarray:
    """Each subject's score at each node, [(coordinate, column), n, W]."""
    (_, width, n_rows), count = first[0].shape, len(series.counts)
    size = sum(len(d) * len(f) for d, f in zip(first, features, strict=True))
    scores, start = np.empty((size, count, width), first[0].dtype), 0
    for d, f in zip(first, features, strict=True):
        if a_i := len(d) * len(f):
            sums = series.products(f, d.reshape(len(d) * width, n_rows))
            own = scores[start : start + a_i].reshape(len(d), len(f), count, width)
            own[:] = sums.reshape(count, len(f), len(d), width).transpose(2, 1, 0, 3)
            start += a_i
    return scores


def _add_rows(
    hessian: np.ndarray,
    curvature: np.ndarray,
    groups: list[slice],
    features: list[np.ndarray],
    series: Series | None,
) -> None:
    """Add the rows' own Hessians, from their coordinates: to each of the `series`, or to one."""
    sizes = [(g.stop - g.start) * len(f) for g, f in zip(groups, features, strict=True)]
    at = [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(sizes)])]
    for pair in itertools.combinations_with_replacement(np.flatnonzero(sizes).tolist(), 2):
        a, b = sorted(pair, key=lambda group: len(features[group]))
        weights = curvature[groups[a], groups[b]]
        if series is None:
            gram = weighted_gram(weights, features[a], features[b])
        else:
            products = weights[:, None] * features[a][None, :, None]
            products = products.reshape(np.prod(products.shape[:-1]), products.shape[-1])
            gram = series.products(products, features[b]).reshape(-1, sizes[a], sizes[b])
        hessian[..., at[a], at[b]] += gram
        if a != b:
            hessian[..., at[b], at[a]] += gram.mT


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
