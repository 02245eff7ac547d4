"""A Gaussian growth mixture at one value of its parameters."""

from typing import NamedTuple

import numpy as np

from memoe_ppl.inference.integration.integrand import LOG_2PI
from memoe_ppl.inference.layout import Blocks, Layout
from memoe_ppl.inference.likelihoods.subjects.growth_summaries import Summaries
from memoe_ppl.inference.standard_columns import softmax


class GrowthModel(NamedTuple):
    """The model at one theta. Axis V has length K, or 1 where the experts share all variances."""

    blocks: Blocks
    whitener: np.ndarray  # [V, S, q, q] with whitener' whitener = M^-1
    between: np.ndarray  # [K, S, q] whitened residuals
    within: np.ndarray  # [K, S, rows] residuals over sigma
    pi: np.ndarray  # [K, S] the gate's probabilities
    gamma: np.ndarray  # [K, S]
    log_marginal: np.ndarray  # [S] of the standardised responses


@np.errstate(all="ignore")  # hopeless parameters give NaN, which the callers act on
def fitted_at(layout: Layout, theta: np.ndarray, data: Summaries) -> GrowthModel:
    blocks, q = layout.unpack(theta), layout.n_random
    log_sigma = blocks.log_sigma[: layout.scales, None]
    whitener = _whitener(loadings(blocks, data), np.exp(2 * log_sigma))
    between, within = residuals(blocks, data)
    between = np.einsum("ksab,ksb->ksa", whitener, between)
    within = within * np.exp(-log_sigma)[..., None]
    log_norm = np.log(np.einsum("vsaa->vsa", whitener)).sum(-1) - (data.counts - q) * log_sigma
    logits = blocks.alpha @ data.gate.T
    pi, log_total = softmax(logits.copy(), 0)
    gamma, log_joint = softmax(logits + log_norm - 0.5 * (square(between) + square(within)), 0)
    log_marginal = log_joint - log_total - 0.5 * LOG_2PI * data.counts
    return GrowthModel(blocks, whitener, between, within, pi, gamma, log_marginal)


def loadings(blocks: Blocks, data: Summaries) -> np.ndarray:
    """z root, [K, S, q, q]; the first axis has length 1 where the experts share Sigma."""
    if blocks.root.ndim == 2:
        return times(data.z, blocks.root)[None]
    return np.stack([times(data.z, root) for root in blocks.root])


def times(stack: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """``stack @ matrix`` as one product."""
    rows = stack.shape[0] * stack.shape[1]
    return (stack.reshape(rows, len(matrix)) @ matrix).reshape(*stack.shape[:2], matrix.shape[1])


def square(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...a,...a->...", vectors, vectors)


def _whitener(loading: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The inverse Cholesky factor of variance + loading loading', entry by entry for all subjects.

    LAPACK's batched routines would spend their time on overhead at these sizes.
    """
    roots, count, q, _ = loading.shape
    inverse = np.zeros((q, q, max(roots, len(variance)), count))
    columns = np.ascontiguousarray(loading.transpose(3, 2, 0, 1))
    for a in range(q):
        products = (columns[:, : a + 1] * columns[:, [a]]).sum(0)
        line = (inverse[:a, :a] * products[:a]).sum(1)  # row a of the factor
        pivot = np.sqrt(np.maximum(products[a] - (line**2).sum(0), 0) + variance)
        inverse[a, :a] = -(line[:, None] * inverse[:a, :a]).sum(0) / pivot
        inverse[a, a] = 1 / pivot
    return np.ascontiguousarray(inverse.transpose(2, 3, 0, 1))


def residuals(blocks: Blocks, data: Summaries) -> tuple[np.ndarray, np.ndarray]:
    """y less each expert's mean, in the rows that depend on u and in the others: [K, S, rows]."""
    k, (count, _, width) = len(blocks.beta), data.between.shape
    contrast = np.hstack([-blocks.beta, np.tile(-blocks.shared, (k, 1)), np.ones((k, 1))])
    between, within = (
        (contrast @ rows.reshape(-1, width).T).reshape(k, count, rows.shape[1])
        for rows in (data.between, data.within)
    )
    return between, within


def gram_of(weights: np.ndarray, summed: bool, rows: np.ndarray) -> np.ndarray:
    """weights[s] rows[s]' rows[s], for each subject or summed over them."""
    if not summed:
        return (rows * weights[:, None, None]).mT @ rows
    flat = rows.reshape(len(rows) * rows.shape[1], rows.shape[2])
    return (flat.T * weights.repeat(rows.shape[1])) @ flat


def gate_information(gate: np.ndarray, pi: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """(diag(pi) - pi pi') times gate gate', summed with `weights` or for each subject."""
    k, (count, width) = len(pi), gate.shape
    centred = np.eye(k)[:, 1:] - pi[1:].T[:, None]  # [S, K, K - 1]
    rows = (np.sqrt(pi.T)[..., None] * centred)[..., None] * gate[:, None, None]
    rows = rows.reshape(count, k, (k - 1) * width)
    return gram_of(np.ones(count) if weights is None else weights, weights is not None, rows)
