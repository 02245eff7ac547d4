"""The posterior of parameters and random effects, in coordinates that suit NUTS.

A subject's effects often have several modes: its rows may lie near one expert with one u, or near
another expert with another. No trajectory crosses the valley between them. So each mode gets a
frame, e = mean + spread n, and the sampler moves only the noise n, which the modes share. The
density of n is the sum over the modes of the density at each one's e, times that mode's share of
the point, times the Jacobian. The shares add up to 1 everywhere, so integrating n out gives the
exact likelihood whatever the frames are. Good frames only make n close to a standard normal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from memoe_ppl.inference.array_types import AnyArray, Constants
from memoe_ppl.inference.integration.integrand import Density, conditional, log_prior
from memoe_ppl.inference.integration.modes import find_modes
from memoe_ppl.inference.integration.panel import Batch, add_slices
from memoe_ppl.inference.integration.rules import Rule

_MOST_STEPS = 3  # of the optimisation from a frame's mean to the mode
_AT_MODE = 1e-2  # what a further step would gain; quadrature needs the mode only roughly
_WIDER = 1.2  # the curvature at a mode takes the labels as known, and so overstates the precision


class NoiseFrames(NamedTuple):
    """T frames: those of the subjects with one mode, then M for each of the `several` others.

    Their means and spreads follow theta to first order.
    """

    theta: AnyArray  # [P] at which they were found
    batch: Batch  # a slot for each frame
    mean: AnyArray  # [q, T]
    spread: AnyArray  # [q, q, T] lower triangular
    mean_slope: AnyArray  # [q, T, P] in units of the noise
    spread_slope: AnyArray  # [q (q + 1) / 2, T, P] of a triangular factor to the right of `spread`
    log_mass: AnyArray  # [M, several]
    columns: AnyArray  # [q, P] 1 at the entries of theta in each column of Sigma's root
    weights: AnyArray  # [subjects] the power of each one's likelihood


class _NoiseFramesAt(NamedTuple):
    """Frames at one value of theta."""

    mean: Array
    spread: Array
    whitener: Array  # [q, q, T] about the inverse of `spread`; it only draws the shares' borders
    signs: Array  # [q] by which the frames' points are multiplied to give e


def log_joint(
    density: Density, constants: Constants, frames: NoiseFrames, theta: Array, noise: Array
) -> Array:
    """log p(y, n | theta) for noise [q, subjects]. With effects, every weight must be 1."""
    if not density.n_random:
        values = conditional(density, theta, constants, frames.batch, noise[:, None])[0]
        return frames.weights @ values[0]
    placed = _following(frames, theta)
    return _log_density(density, constants, frames, placed, theta, noise[:, None]).sum()


def log_marginal(
    density: Density, constants: Constants, frames: NoiseFrames, theta: Array, rule: Rule
) -> Array:
    """The weighted log-likelihood, with the noise integrated out by `rule` at the modes.

    Its gradient holds the nodes still, as Fisher's identity allows.
    """
    held, batch = jax.lax.stop_gradient(theta), frames.batch
    near = _following(frames, held)
    start = (near.signs[:, None] * near.mean)[:, None]
    gamma = conditional(density, held, constants, batch, start)[1]
    local = density.local(held, constants, batch)
    mode, precision, _ = find_modes(
        density, local, batch, start, gamma, free_steps=_MOST_STEPS, tolerance=_AT_MODE
    )
    spread = jnp.moveaxis(jnp.linalg.cholesky(jnp.linalg.inv(precision[:, :, 0].T)), 0, -1)
    spread *= _WIDER if density.n_experts > 1 else 1
    placed = _NoiseFramesAt(mode[:, 0], spread, _inverse(spread), jnp.ones(len(mode)))
    nodes = rule.points.T[..., None] * jnp.ones(len(frames.weights))
    values = _log_density(density, constants, frames, placed, theta, nodes)
    return frames.weights @ logsumexp(values + rule.log_weights[:, None], axis=0)


def _following(frames: NoiseFrames, theta: Array) -> _NoiseFramesAt:
    """The mean's move is stretched like the noise. That holds u still as Sigma's root changes,
    which is right for a subject whose rows determine u."""
    # A column of the root and its effect may change sign together; the frames follow them there.
    signs = jnp.where(frames.columns @ (theta * frames.theta) < 0, -1.0, 1.0)
    q, shift = len(frames.mean), theta * (1 + (signs - 1) @ frames.columns) - frames.theta
    # Far from the estimate a line is no guide to a spread, so it levels off.
    entries = jnp.tanh(frames.spread_slope @ shift)
    bend = [[jnp.zeros(frames.batch.slots)] * q for _ in range(q)]
    for a, b, entry in zip(*np.tril_indices(q), jnp.unstack(entries), strict=True):
        bend[a][b] = jnp.exp(entry) if a == b else entry
    spread = add_slices(frames.spread[:, :, None] * jnp.array(bend), axis=1)
    mean = frames.mean + _times(spread, frames.mean_slope @ shift)
    return _NoiseFramesAt(mean, spread, _inverse(frames.spread), signs)


def _log_density(
    density: Density,
    constants: Constants,
    frames: NoiseFrames,
    placed: _NoiseFramesAt,
    theta: Array,
    noise: Array,
) -> Array:
    """log p(y_i, n | theta), [Q, subjects], at `noise` [q, Q, subjects]."""
    modes, several = frames.log_mass.shape
    single = len(frames.weights) - several
    noise = jnp.concatenate([noise, *[noise[..., single:]] * (modes - 1)], axis=-1)
    e = placed.mean[:, None] + _times(placed.spread[:, :, None], noise)
    values = conditional(density, theta, constants, frames.batch, placed.signs[:, None, None] * e)[
        0
    ]
    values += log_prior(e) + _log_determinant(placed.spread)
    if not several:
        return values

    def by_mode(array: Array) -> Array:
        return array[..., single:].reshape(*array.shape[:-1], modes, several)

    # What each mode claims of each mode's point: [Q, claimant, point, several].
    gaps = by_mode(e)[:, :, None] - by_mode(placed.mean)[:, None, :, None]
    whitener = by_mode(placed.whitener)
    claims = log_prior(_times(whitener[:, :, None, :, None], gaps))
    claims += (frames.log_mass + _log_determinant(whitener))[:, None]
    shares = jnp.einsum("nmms->nms", claims) - logsumexp(claims, axis=1)
    return jnp.hstack([values[:, :single], logsumexp(by_mode(values) + shares, axis=1)])


def _times(matrices: Array, vectors: Array) -> Array:
    """[q, q, ...] times [q, ...]."""
    return add_slices(matrices * vectors, axis=1)


def _log_determinant(triangular: Array) -> Array:
    return add_slices(jnp.log(jnp.stack([triangular[a, a] for a in range(len(triangular))])))


def _inverse(triangular: Array) -> Array:
    """Of lower triangular matrices [q, q, T], by forward substitution."""
    rows: list[Array] = []
    for a, unit in enumerate(np.eye(len(triangular))[..., None]):
        rows.append((unit - sum(triangular[a, b] * rows[b] for b in range(a))) / triangular[a, a])
    return jnp.stack(rows)
