"""Gaussian experts with row labels at the thousands of thetas near an estimate that draws need.

So much work repays one small compiled kernel, whose innermost axis is the thetas. Frames take no
pass over the rows: with the estimate's responsibilities held, they follow from subjects' sums.
"""

import functools
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration import small_matrices
from memoe_ppl.inference.integration.frames import Anchor, Frames, Integrand, Outline, Section
from memoe_ppl.inference.integration.integrand import LOG_2PI
from memoe_ppl.inference.integration.panel import Batch, add_slices
from memoe_ppl.inference.integration.traced import in_tasks
from memoe_ppl.inference.likelihoods.rows.precision import Use, precision_for
from memoe_ppl.inference.likelihoods.rows.row_density import RowDensity
from memoe_ppl.inference.likelihoods.rows.row_integrand import RowIntegrand, RowSection
from memoe_ppl.inference.standard_columns import StandardColumns

_THETAS, _TILES = 128, 64  # in one call of the kernel
_FEWEST_THETAS = 24  # fewer are quicker in NumPy than padded to a whole call
# Rows times experts from which the compiling pays; each further random term needs a fifth as many.
_WORTH_COMPILING, _NODES_A_TERM = 1500, 5


class NormalRows(RowIntegrand):
    def near(self, estimate: np.ndarray, anchor: Anchor, subjects: np.ndarray) -> Integrand:
        work = self.panel.counts[subjects].sum() * self.density.n_experts
        small = work * _NODES_A_TERM ** (self.n_random - 1) < _WORTH_COMPILING
        if small or anchor.responsibilities is None:
            return super().near(estimate, anchor, subjects)
        subjects = self.panel.in_order(subjects)
        values, source, series = self.panel.rows(subjects)
        y, x, z, *_ = StandardColumns.of(self.density.layout, values)
        weighted = z[:, None] * anchor.responsibilities[source].T
        sums = series.products(weighted.reshape(-1, len(source)), np.vstack([z, y, x]))
        extent = self.at(estimate[None], subjects, False).outline(np.inf, anchor).extent
        sums = sums.T.reshape(-1, *weighted.shape[:2], len(subjects))
        return _NearEstimate(self.target, sums, extent)


@dataclass(frozen=True, eq=False)
class _NearEstimate(RowIntegrand):
    """It serves just the subjects that it was made for."""

    sums: np.ndarray  # [(z, y, x), q, K, S] over rows, of those times z and the responsibilities
    extent: np.ndarray | float  # the outline's at the estimate, where the labels are in doubt

    @property
    def at_once(self) -> int:
        return _THETAS

    def at(self, thetas: np.ndarray, subjects: np.ndarray, single: bool) -> Section:
        return _Section(self, thetas, subjects, single)


class _Section(Section):
    def __init__(
        self, integrand: _NearEstimate, thetas: np.ndarray, subjects: np.ndarray, single: bool
    ) -> None:
        self.integrand, self.thetas, self.subjects = integrand, thetas, subjects
        layout, self.single = integrand.density.layout, single
        self.dtype = precision_for(Use.VALUE, layout, thetas, integrand.panel, single)
        self.compiles = self.dtype == np.float32 and len(thetas) >= _FEWEST_THETAS
        self.cost = 0.05 if self.compiles else 1.0

    @functools.cached_property
    def in_numpy(self) -> RowSection:
        return RowSection(self.integrand.target, self.thetas[:, None], self.subjects, self.single)

    def outline(self, tolerance: float, anchor: Anchor | None) -> Outline:
        layout, sums = self.integrand.density.layout, self.integrand.sums
        q = layout.n_random
        blocks, means = layout.unpack(self.thetas), self.thetas[:, layout.mean_places]
        weight, root = np.exp(-2 * blocks.log_sigma), blocks.root.transpose(1, 2, 0)[..., None]
        contrast = np.concatenate([weight[..., None], -weight[..., None] * means], -1)
        slope = np.tensordot(contrast, sums[q:], ((1, 2), (2, 0))).swapaxes(0, 1)
        curvature = small_matrices.rotate(root, weight @ sums[:q])
        axes = small_matrices.inverse_root(small_matrices.plus_identity(curvature))
        centre = small_matrices.solve(axes, (root * slope[:, None]).sum(0))
        frames = Frames(*(part[..., None, :].astype(self.dtype) for part in (centre, axes)))
        return Outline(frames, self.integrand.extent)

    def log_joint(self, chosen: np.ndarray, frames: Frames, points: np.ndarray) -> np.ndarray:
        if not self.compiles:
            return self.in_numpy.log_joint(chosen, frames, points)
        target = self.integrand.target
        target = target._replace(panel=replace(target.panel, batch_size=_TILES, slots=_TILES // 2))
        subjects = self.subjects[chosen]
        return in_tasks(_on_frames, target, self.thetas, _THETAS, subjects, frames, points)


@compiled("density")
def _on_frames(
    density: RowDensity,
    thetas: Array,
    log_scale: float,
    batch: Batch,
    points: Array,
    label: Array,
    centre: Array,
    axes: Array,
) -> Array:
    """A kernel for `in_tasks`, in single precision. Rows' arrays are [L, T, nodes, thetas]."""
    layout, keep = density.layout, jax.lax.optimization_barrier  # or XLA works it out at each node
    thetas, values, points = (part.astype(jnp.float32) for part in (thetas, batch.columns, points))
    blocks, (y, x, z, gate, _) = layout.unpack(thetas), StandardColumns.of(layout, values)
    log_sigma, real = blocks.log_sigma.T, batch.mask[..., None, None]
    scale = jnp.exp(-log_sigma) * 0.5**0.5

    # At every node, expert k's log term is level - (gap - scale z' u)^2. Padding has the density 1.
    means = jnp.tensordot(x, thetas[:, layout.mean_places].T, (0, 0))  # [L, T, K, thetas]
    gap = jnp.where(real, scale * (y[0, ..., None, None] - means), 0)
    logits = jnp.tensordot(gate, blocks.alpha.T, (0, 0))
    top, total = _scaled_sum(jnp.split(logits, layout.n_experts, 2))
    level = logits - (top + jnp.log(total)) - real * (log_sigma + log_scale + 0.5 * LOG_2PI)
    e = centre[:, :, None] + add_slices(points.mT[:, :, None, :, None] * axes[..., None, :], 1)
    u = add_slices(blocks.root.transpose(1, 2, 0)[:, :, None] * e[:, None], 2)[batch.owner]
    gap, level, scale, z, u = keep((gap, level, scale, z * batch.mask, u))
    log_tile, product = jnp.float32(0), jnp.float32(1)
    for row in range(len(real)):  # written out, so that it all fuses into one loop
        shift = sum(z[a, row, :, None, None] * u[:, a] for a in range(layout.n_random))
        top, total = _scaled_sum(
            [
                level[row, :, k, None] - (gap[row, :, k, None] - scale[k] * shift) ** 2
                for k in range(layout.n_experts)
            ]
        )
        log_tile, product = log_tile + top, product * total
    by_tile = keep(log_tile + jnp.log(product))
    by_slot = jax.ops.segment_sum(by_tile, batch.owner, batch.slots, indices_are_sorted=True)
    return by_slot - 0.5 * add_slices(e**2 + LOG_2PI, 1)


def _scaled_sum(logs: list[Array]) -> tuple[Array, Array]:
    """Their largest, and the sum of their exponentials over its: with one exponential saved."""
    top, total = logs[0], jnp.ones_like(logs[0])
    for term in logs[1:]:
        ratio = jnp.exp(-abs(term - top))
        top, total = jnp.maximum(top, term), jnp.where(term > top, total * ratio + 1, total + ratio)
    return top, total
