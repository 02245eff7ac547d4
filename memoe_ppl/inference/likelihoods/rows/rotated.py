"""A normal subject at many thetas, from the few rows that its own can be rotated into.

A rotation leaves independent noise as it is. The one that makes a subject's z triangular leaves q
rows that depend on u, and others that do not. Those reduce to at most one for each column of x
and y. They hold the subject's cross-products without the loss of digits that squaring brings.
"""

import numpy as np

from memoe_ppl.inference.integration import small_matrices
from memoe_ppl.inference.integration.frames import Anchor, Frames, Outline, Section
from memoe_ppl.inference.integration.integrand import LOG_2PI
from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.standard_columns import combine


def rotate(columns: np.ndarray, counts: np.ndarray, q: int) -> np.ndarray:
    """[S, rows, (z, x, y)] from those `columns`, whose rows stand subject by subject."""
    width, first = columns.shape[1], np.cumsum(counts) - counts
    rotated = np.zeros((len(counts), max(q, min(width, counts.max())), width))
    for count in np.unique(counts[counts > 0]):
        alike = np.flatnonzero(counts == count)
        factor = np.linalg.qr(columns[first[alike, None] + np.arange(count)], mode="r")
        rotated[alike, : factor.shape[1]] = factor
    return rotated


class RotatedSection(Section):
    """`rows` are [rows, (z, x, y), S], and `thetas` [T, C, P] are of a `layout` with one expert.

    `level` [T, C, S] is added to every log joint.
    """

    def __init__(
        self,
        layout: Layout,
        rows: np.ndarray,
        counts: np.ndarray,
        thetas: np.ndarray,
        level: np.ndarray,
    ) -> None:
        blocks, q = layout.unpack(thetas), layout.n_random
        scale = np.exp(-blocks.log_sigma)
        contrast = np.concatenate([-scale * thetas[..., layout.mean_places[0]], scale], -1)
        # In units of sigma: residual = loading e + noise, with e and the noise standard normal.
        residual = contrast.reshape(scale.size, -1) @ rows[:, q:]
        residual = residual.reshape(len(rows), *scale.shape[:2], -1)
        root = (blocks.root * scale[..., None]).transpose(3, 0, 1, 2)
        loading = np.moveaxis(combine(root, rows[:q, :q].swapaxes(0, 1)), -2, 0)
        curvature = (loading[:, :, None] * loading[:, None]).sum(0)
        axes = small_matrices.inverse_root(small_matrices.plus_identity(curvature))
        centre = small_matrices.solve(axes, (loading * residual[:q, None]).sum(0))
        residual[:q] -= (loading * centre).sum(1)
        squares = sum(np.einsum("a...,a...->...", part, part) for part in (residual, centre))
        self.frames = Frames(centre, axes)
        self.peak = level - counts * blocks.log_sigma - 0.5 * (squares + (counts + q) * LOG_2PI)

    def outline(self, tolerance: float, anchor: Anchor | None) -> Outline:
        return Outline(self.frames)

    def log_peak(self, frames: Frames) -> np.ndarray:
        return self.peak

    def log_joint(self, chosen: np.ndarray, frames: Frames, points: np.ndarray) -> np.ndarray:
        raise TypeError("A normal integrand is known from its peak, and takes no lattice.")
