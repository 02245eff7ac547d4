"""Laplace-EM for any density, with a numerical M-step.

The E-step is the paper's: modes, their Hessians, and responsibilities at the modes. The M-step
maximises the expected complete log-likelihood under Normal(mode, H^-1), taken at 2q points. For
Gaussian experts that expectation is the paper's Q exactly, so the fixed points are the same.
Where labels belong to subjects, each expert has its own mode.

Counts and censored rows make a subject's posterior skewed. A normal at its mode then misleads the
M-step in the same direction at every sweep, and the iteration runs away. On the way to a fixed
point, that normal therefore moves to where it is closest to the posterior, as in variational EM.
For Gaussian experts it is there already.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from memoe_ppl.inference.array_types import Constants
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration import rules, small_matrices
from memoe_ppl.inference.integration.integrand import (
    Density,
    Local,
    conditional,
    log_prior,
    normalise,
)
from memoe_ppl.inference.integration.modes import find_modes
from memoe_ppl.inference.integration.panel import Batch

_REFINEMENTS = 20  # half steps, which leave about a millionth of the way
_AT_MODE = 1e-16  # in squared deviations; a fixed point is only as exact as its modes


class EffectsDensity(Density, Protocol):
    def effects(self, theta: Array, constants: Constants, batch: Batch) -> tuple[Array, Array]:
        """The location [slots, q] and root [slots or 1, q, q] in ``u = location + root @ e``.

        Where each expert has its own Sigma, the root has a leading axis of experts.
        """


class WeightedPoints(NamedTuple):
    """What the E-step hands to the M-step."""

    e: Array  # [q, Q, slots]
    u: Array  # [Q, slots, q] the same points in the model's own units
    rows: Array  # [K, Q, L, T] the weight of each expert at each point
    gamma: Array  # [K, L, T] the responsibilities


@compiled("density", "closest")
def e_step(
    density: EffectsDensity,
    theta: Array,
    constants: Constants,
    batch: Batch,
    gamma: Array,
    held: Array,
    closest: bool = False,
) -> WeightedPoints:
    """Find the modes from the responsibilities `gamma`, and renew those unless `held`."""
    k, q = density.n_experts, density.n_random
    by_expert = density.labels.by_subject
    given = jnp.eye(k)[:, :, None, None] * batch.mask if by_expert else gamma[:, None]
    e = jnp.zeros((q, given.shape[1], batch.slots))
    free_steps = 0 if by_expert else jnp.where(held, 0, 50)
    local = density.local(theta, constants, batch)
    e, precision, log_peak = find_modes(
        density, local, batch, e, given, free_steps=free_steps, tolerance=_AT_MODE
    )
    factor = jnp.linalg.cholesky(precision.T)  # [slots, modes, q, q]
    if by_expert:
        log_gate = local.terms(e).log_gate
        log_gate = jnp.einsum("kks->ks", jnp.broadcast_to(log_gate, (k, k, batch.slots)))
        width = -jnp.log(jnp.einsum("smaa->msa", factor)).sum(-1)
        fresh = batch.spread(normalise(log_gate + log_peak + width)[2])
    else:
        fresh = conditional(density, theta, constants, batch, e)[1][:, 0]
    gamma = jnp.where(held, gamma, fresh) * batch.mask

    if closest and q and not density.quadratic:
        e, precision = _closest_normal(local, e, precision, given if by_expert else gamma[:, None])
    standard, points = rules.degree_three(q).points, _points(e, precision)
    rows = given * gamma[:, None] if by_expert else gamma[:, None]
    location, root = density.effects(theta, constants, batch)
    root = _at_points(root, points)
    u = location + (root * points.transpose(1, 2, 0)[:, :, None]).sum(-1)
    return WeightedPoints(points, u, jnp.repeat(rows, len(standard), 1) / len(standard), gamma)


def _points(e: Array, precision: Array) -> Array:
    """The 2q points of each normal, mode by mode, [q, modes * 2q, slots]."""
    q, modes, slots = e.shape
    standard, factor = rules.degree_three(q).points, jnp.linalg.cholesky(precision.T)
    points = e[:, :, None] + jnp.einsum("nb,smba->amns", standard, jnp.linalg.inv(factor))
    return points.reshape(q, modes * len(standard), slots)


def _closest_normal(local: Local, e: Array, precision: Array, gamma: Array) -> tuple[Array, Array]:
    """The normal over which the posterior's mean slope is 0, with its mean curvature."""
    q, modes, slots = e.shape
    gamma = jnp.repeat(gamma, len(rules.degree_three(q).points), 1)

    def refine(_: int, normal: tuple[Array, Array]) -> tuple[Array, Array]:
        e, precision = normal
        slope, curvature = (
            part.reshape(*part.shape[:-2], modes, -1, slots).mean(-2)
            for part in local.slope_and_curvature(_points(e, precision), gamma)
        )
        fresh = small_matrices.plus_identity(curvature)
        step = small_matrices.apply(small_matrices.inverse(fresh), slope - e)
        return e + step / 2, (precision + fresh) / 2  # whole steps can swing to and fro

    return jax.lax.fori_loop(0, _REFINEMENTS, refine, (e, precision))


def _at_points(root: Array, points: Array) -> Array:
    """Each expert's root at each of its own points, which lie expert by expert."""
    return jnp.repeat(root, points.shape[1] // len(root), 0) if root.ndim == 4 else root


@compiled("density")
def expected_log_likelihood(
    density: EffectsDensity,
    theta: Array,
    constants: Constants,
    batch: Batch,
    weights: Array,
    expectation: WeightedPoints,
    centred: Array,
) -> tuple[Array, Array]:
    """Q and its gradient, holding u fixed if `centred` (as the paper does) and e otherwise.

    The one is quick where the data pin the effects down and the other where they do not.
    """
    rows = expectation.rows * batch.spread(weights)
    slots = batch.total(rows) / jnp.maximum(batch.total(jnp.ones(batch.mask.shape)), 1)

    def total(theta: Array) -> Array:
        location, root = density.effects(theta, constants, batch)
        root = _at_points(root, expectation.e)
        inverse = jnp.linalg.inv(jnp.where(centred, root, jnp.eye(density.n_random)))
        moved = (inverse * (expectation.u - location)[:, :, None]).sum(-1).transpose(2, 0, 1)
        e = jnp.where(centred, moved, expectation.e)
        terms = density.local(theta, constants, batch).terms(e)
        effects = log_prior(e) + jnp.linalg.slogdet(inverse)[1]
        gate = slots if density.labels.by_subject else rows
        return (
            jnp.sum(jnp.where(rows > 0, rows * terms.log_density, 0))
            + jnp.sum(jnp.where(gate > 0, gate * terms.log_gate, 0))
            + jnp.sum(slots.sum(0) * effects)
        )

    return jax.value_and_grad(total)(theta)
