"""A short series of Gaussian rows, summed over every way to label it.

Given its labels a subject is normal, so this is exact. It serves where experts lie so far apart, or
one is so narrow, that the integrand is many sharp peaks, and a lattice or a search may miss some.
"""

import itertools

import numpy as np

from memoe_ppl.inference.integration import rules, small_matrices
from memoe_ppl.inference.integration.integrand import LOG_2PI, Target
from memoe_ppl.inference.integration.nodes import Nodes, join
from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.standard_columns import StandardColumns, combine, softmax

_HELD = 2**18  # rows of labellings at once
_NEGLIGIBLE = 1e-12  # of a subject's posterior; a lighter labelling gets no nodes


def by_labelling(
    layout: Layout, target: Target, thetas: np.ndarray, subjects: np.ndarray, with_nodes: bool
) -> tuple[np.ndarray, Nodes | None]:
    """log p(y_i), [T, S], and the posteriors at the first theta.

    A node's `mode` is ``~m``, where the digits of m in base K are its rows' labels.
    """
    counts, nodes = target.panel.counts[subjects], []
    log_marginal = np.empty((len(thetas), len(subjects)))
    for length in np.unique(counts).tolist():
        alike = np.flatnonzero(counts == length)
        pieces = len(thetas) * len(alike) * length * layout.n_experts**length // _HELD + 1
        for some in np.array_split(alike, min(pieces, len(alike))):
            log_mass, centre, axes = _normals(layout, target, thetas, subjects[some], length)
            shares, log_marginal[:, some] = softmax(log_mass, 0)
            if with_nodes:
                nodes.append(
                    _nodes(subjects[some], shares[:, 0], centre[..., 0, :], axes[..., 0, :])
                )
    return log_marginal, join(nodes) if nodes else None


def _normals(
    layout: Layout, target: Target, thetas: np.ndarray, subjects: np.ndarray, length: int
) -> tuple[np.ndarray, ...]:
    """Each labelling's log mass [M, T, S], and its posterior's centre and axes."""
    blocks, k = layout.unpack(thetas), layout.n_experts
    columns = StandardColumns.of(layout, target.panel.rows(subjects).columns)
    labels = (
        np.array(list(itertools.product(range(k), repeat=length)), int).reshape(k**length, length).T
    )

    def by_place(values: np.ndarray) -> np.ndarray:
        """[T, A, R] to [A, rows of a subject, T, S]."""
        return values.reshape(*values.shape[:2], len(subjects), length).transpose(1, 3, 0, 2)

    own = labels, np.arange(length)[:, None]  # arrays are then [rows of a subject, M, T, S]
    residual = by_place(columns.residuals(layout, thetas))[own]
    log_sigma, logits = blocks.log_sigma.T[labels, :, None], combine(blocks.alpha, columns.gate)
    log_gate = by_place(logits - softmax(logits.copy(), 1)[1][:, None])[own]
    loading, weight = by_place(combine(blocks.root.mT, columns.z)), np.exp(-2 * log_sigma)
    curvature = np.einsum("abjts,jmt->abmts", loading[:, None] * loading, weight[..., 0])
    axes = small_matrices.inverse_root(small_matrices.plus_identity(curvature))
    centre = small_matrices.solve(axes, np.einsum("ajts,jmts->amts", loading, weight * residual))
    residual -= np.einsum("ajts,amts->jmts", loading, centre)
    log_mass = (log_gate - log_sigma - 0.5 * weight * residual**2).sum(0) - 0.5 * (centre**2).sum(0)
    level = length * (target.constants + 0.5 * LOG_2PI)
    return log_mass + small_matrices.log_determinant(axes) - level, centre, axes


def _nodes(subjects: np.ndarray, shares: np.ndarray, centre: np.ndarray, axes: np.ndarray) -> Nodes:
    """With the labels held, derivatives are polynomials in e that this rule integrates exactly."""
    q, (place, labelling) = len(centre), np.nonzero(~(shares.T < _NEGLIGIBLE))
    rule, own = rules.for_moments(q), np.moveaxis(axes[:, :, labelling, place], -1, 0)
    points = np.concatenate(centre[:, labelling, place].T[:, None] + rule.points @ own)
    weights, width = shares[labelling, place, None] * rule.normal_weights, len(rule.points)
    return Nodes(subjects[place].repeat(width), points, weights.ravel(), ~labelling.repeat(width))
