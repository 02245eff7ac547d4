"""Scores and information of a Gaussian growth mixture, in closed form."""

from functools import partial

import numpy as np

from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.likelihoods.subjects.growth_summaries import Summaries
from memoe_ppl.inference.likelihoods.subjects.growth_terms import (
    GrowthModel,
    gate_information,
    gram_of,
    times,
)


def derivatives(
    layout: Layout,
    theta: np.ndarray,
    data: Summaries,
    terms: GrowthModel,
    weights: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's score s, and its information less s s': summed with `weights`, or apart.

    With a_k the log of class k's term, these are the posterior means of a' and of -a'' - a' a'^T.
    """
    (k, count), gate, summed = terms.gamma.shape, layout.slices["alpha"], weights is not None
    shares = terms.gamma * (1.0 if weights is None else weights)
    scores = np.zeros((count, k, layout.size))
    information = np.zeros((*(() if summed else (count,)), layout.size, layout.size))
    information[..., gate, gate] = gate_information(data.gate, terms.pi, weights)
    centred = (np.eye(k)[:, 1:] - terms.pi[1:].T[:, None])[..., None]
    scores[..., gate] = (centred * data.gate[:, None, None]).reshape(scores[..., gate].shape)
    for expert, means in enumerate(layout.mean_places):
        root = _own(layout.index.root, expert)[layout.root_entries]
        at = np.hstack([means, layout.index.log_sigma[expert], root, layout.spread_places])
        score, own = _given_label(layout, data, terms, expert, shares[expert], summed)
        if layout.covariance == "proportional":
            score, own = _through_spread(layout, theta, expert, shares[expert], score, own)
        scores[:, expert, at] = score
        information[..., at[:, None], at] += own
    information -= gram_of(np.ones(count), summed, scores * np.sqrt(shares.T)[..., None])
    return np.einsum("ks,skp->sp", terms.gamma, scores), information


def _own(roots: np.ndarray, k: int) -> np.ndarray:
    return roots if roots.ndim == 2 else roots[k]


def _through_spread(
    layout: Layout,
    theta: np.ndarray,
    k: int,
    shares: np.ndarray,
    scores: np.ndarray,
    information: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The chain rule from expert k's own root to the common root and the spreads."""
    common, size = theta[layout.index.root[k][layout.root_entries]], scores.shape[1]
    root, moves = slice(size - len(common), size), layout.spread_slopes[k, layout.spread_places]
    chain = np.eye(size, size + len(moves))
    chain[root] *= layout.spreads(theta)[k]
    chain[root, size:] = np.outer(common, moves)
    bend = (shares[:, None] * scores[:, root])[..., None] * moves  # a product has a cross term
    bend = bend.sum(0) if information.ndim == 2 else bend
    information = chain.T @ information @ chain
    information[..., root, size:] -= bend
    information[..., size:, root] -= bend.mT
    return scores @ chain, information


def _given_label(
    layout: Layout, data: Summaries, terms: GrowthModel, k: int, shares: np.ndarray, summed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A normal distribution's scores and information in the means, log sigma and the root's
    entries."""
    (count, q, width), (row, column) = data.between.shape, layout.root_entries
    p, sigma, gram = width - 1, np.exp(terms.blocks.log_sigma[k]), partial(gram_of, shares, summed)
    whitener, r, noise = terms.whitener[k % len(terms.whitener)], terms.between[k], terms.within[k]
    z = whitener @ data.z
    half = z.mT[:, row, :, None] * times(z, _own(terms.blocks.root, k)).mT[:, column, None]
    for_sigma = 2 * sigma**2 * (whitener @ whitener.mT)[:, None]
    slopes = np.concatenate([for_sigma, half + half.mT], 1)  # of M, whitened: [S, 1 + roots, q, q]

    # How the whitened residuals move, less the sign. Their Gram matrix is most of the information.
    between = np.dstack([whitener @ data.between[..., :p], np.einsum("snab,sb->san", slopes, r)])
    within = np.dstack([data.within[..., :p] / sigma, 2 * noise])
    scores = np.einsum("san,sa->sn", between, r)
    scores[:, : p + 1] += np.einsum("san,sa->sn", within, noise)
    scores[:, p:] = (scores[:, p:] - np.einsum("snaa->sn", slopes)) / 2
    scores[:, p] -= data.counts - q

    information = gram(between)
    information[..., : p + 1, : p + 1] += gram(within)
    information[..., p:, p:] -= gram(slopes.reshape(count, 1 + len(row), q * q).mT) / 2
    # M is not linear in log sigma or in the root, which adds a term in each.
    bend = -2 * shares * (scores[:, p] + data.counts - q)
    information[..., p, p] += bend.sum() if summed else bend
    in_sigma = gram(z) - gram(r[:, None] @ z)
    information[..., p + 1 :, p + 1 :] += in_sigma[..., row[:, None], row] * (
        column[:, None] == column
    )
    return scores, information
