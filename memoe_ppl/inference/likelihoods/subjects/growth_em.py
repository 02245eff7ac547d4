"""One EM sweep of a Gaussian growth mixture."""

import numpy as np

from memoe_ppl.inference.floors import RIDGE
from memoe_ppl.inference.layout import SMALLEST_LOG_SIGMA, Blocks, Layout
from memoe_ppl.inference.likelihoods.interface import Penalty
from memoe_ppl.inference.likelihoods.subjects.growth_summaries import Summaries
from memoe_ppl.inference.likelihoods.subjects.growth_terms import (
    GrowthModel,
    fitted_at,
    gate_information,
    gram_of,
    loadings,
    residuals,
    square,
)

_NO_ROWS = 1e-50  # an expert with less weight keeps its sigma, which would be 0 / 0


@np.errstate(all="ignore")
def sweep(
    layout: Layout,
    data: Summaries,
    penalty: Penalty,
    theta: np.ndarray,
    gamma: np.ndarray | None = None,
    along: np.ndarray | None = None,
) -> np.ndarray:
    """Generalised least squares for the means, EM for the variances, Newton for the gate.

    `along` [P, P] projects on the steps that are allowed, where some parameters are held.
    """
    terms = fitted_at(layout, theta, data)
    gamma = terms.gamma if gamma is None else gamma
    weights, new = gamma * data.weights, np.append(theta, 0.0)
    means, gate = slice(0, layout.slices["shared"].stop), layout.slices["alpha"]
    try:
        new[means] += _solve(*_mean_equations(layout, data, terms, weights), along, means)
        log_sigma, root = _variances(layout, data, terms, layout.unpack(new[:-1]), weights)
        new[layout.index.log_sigma] = log_sigma
        step = _solve(*_gate_equations(layout, data, penalty(theta), terms, weights), along, gate)
        new[gate] += step / max(1.0, np.abs(step).max(initial=0) / 2)  # cut short if it goes far
    except np.linalg.LinAlgError:
        return np.full_like(theta, np.nan)
    new = layout.with_roots(new[:-1], root)
    return new if along is None else theta + (new - theta) @ along


def _gate_equations(
    layout: Layout,
    data: Summaries,
    penalty: tuple[float, np.ndarray, np.ndarray],
    terms: GrowthModel,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The information and the score of the multinomial logit."""
    part, (_, slope, precision) = layout.slices["alpha"], penalty
    score = ((weights - terms.pi * data.weights)[1:] @ data.gate).ravel() - slope[part]
    information = gate_information(data.gate, terms.pi, data.weights) + precision[part, part]
    return information, score


def _mean_equations(
    layout: Layout, data: Summaries, terms: GrowthModel, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    size = layout.slices["shared"].stop
    normal, score = np.zeros((size, size)), np.zeros(size)
    whitened, blocks = terms.whitener @ data.between, terms.blocks
    for k, at in enumerate(layout.mean_places):
        gram = gram_of(weights[k], True, whitened[k % len(whitened)])
        gram += gram_of(weights[k], True, data.within) * np.exp(-2 * blocks.log_sigma[k])
        normal[at[:, None], at] += gram[:-1, :-1]
        score[at] += gram[:-1, -1] - gram[:-1, :-1] @ np.append(blocks.beta[k], blocks.shared)
    return normal, score


def _variances(
    layout: Layout, data: Summaries, terms: GrowthModel, blocks: Blocks, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """EM's log sigma and root of Sigma, at the means of `blocks`."""
    q, variance = layout.n_random, np.exp(2 * blocks.log_sigma)[:, None]
    between, within = residuals(blocks, data)
    precision = terms.whitener.mT @ terms.whitener
    gradient = np.einsum("ksab,ksb->ksa", precision, between)
    unknown = q - variance * np.einsum("vsaa->vs", precision)
    expected = square(within) + variance * (variance * square(gradient) + unknown)
    squares = (weights * expected).sum(1)
    rows = weights @ data.counts
    if layout.scales == 1:
        squares, rows = squares.sum(), rows.sum()
    log_sigma = np.maximum(0.5 * np.log(squares / rows), SMALLEST_LOG_SIGMA)

    loading = loadings(blocks, data)
    e, seen = np.einsum("ksab,ksa->ksb", loading, gradient), terms.whitener @ loading
    shares = weights if len(seen) > 1 else weights.sum(0, keepdims=True)
    known = np.stack([gram_of(share, True, part) for share, part in zip(shares, seen, strict=True)])
    root = blocks.root @ _growth(layout, (e.mT * weights[:, None]) @ e, known, weights.sum(1))
    return np.where(rows > _NO_ROWS, log_sigma, blocks.log_sigma), root


def _growth(
    layout: Layout, squares: np.ndarray, known: np.ndarray, subjects: np.ndarray
) -> np.ndarray:
    """The factor on the root, or on each expert's, that brings e's second moment back to I.

    Over each expert's `subjects`, `squares` sums E[e] E[e]' and `known` sums I - Var[e].
    """
    identity = np.eye(layout.n_random)
    pooled = (identity + (squares.sum(0) - known.sum(0)) / subjects.sum()) * layout.correlated
    if not layout.roots_by_expert:
        return np.linalg.cholesky(pooled)
    own = identity + (squares - known) / np.maximum(subjects, _NO_ROWS)[:, None, None]
    if layout.covariance == "separate":
        return np.linalg.cholesky(own * layout.correlated)
    sizes = np.einsum("ab,kba->k", np.linalg.inv(pooled), own) / layout.n_random
    return np.sqrt(sizes)[:, None, None] * np.linalg.cholesky(pooled)


def _solve(
    matrix: np.ndarray, vector: np.ndarray, along: np.ndarray | None, part: slice
) -> np.ndarray:
    """A Newton step in `part` that stays put in directions without information, or held."""
    if along is not None:
        free = along[part, part]
        matrix, vector = free @ matrix @ free + np.eye(len(free)) - free, free @ vector
    return np.linalg.solve(matrix + np.diag(RIDGE * np.diag(matrix) + RIDGE), vector)
