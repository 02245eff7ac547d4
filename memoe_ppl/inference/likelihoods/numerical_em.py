"""Laplace-EM for any density, with a numerical M-step.

The E-step is the paper's: modes, their Hessians, and responsibilities at the modes. The M-step
maximises the expected complete log-likelihood under Normal(mode, H^-1), taken at 2q points. For
Gaussian experts that expectation is the paper's Q exactly, so the fixed points are the same.
Where labels belong to subjects, each expert has its own mode.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration import rules
from memoe_ppl.inference.integration.integrand import Density, conditional, log_prior, normalise
from memoe_ppl.inference.integration.modes import climb
from memoe_ppl.inference.integration.panel import Batch


class EffectsDensity(Density, Protocol):
    def effects(self, theta: Array, constants: Any, batch: Batch) -> tuple[Array, Array]:
        """The location [slots, q] and root [slots or 1, q, q] in ``u = location + root @ e``.

        Where each expert has its own Sigma, the root has a leading axis of experts.
        """


class Expectation(NamedTuple):
    """What the E-step hands to the M-step."""

    e: Array  # [q, Q, slots]
    u: Array  # [Q, slots, q] the same points in the model's own units
    rows: Array  # [K, Q, L, T] the weight of each expert at each point
    gamma: Array  # [K, L, T] the responsibilities


@compiled("density")
def e_step(
    density: EffectsDensity, theta: Array, constants: Any, batch: Batch, gamma: Array, held: Array
) -> Expectation:
    """Climb to the modes from the responsibilities `gamma`, and renew those unless `held`."""
    k, q = density.n_experts, density.n_random
    by_expert = density.subject_labels
    given = jnp.eye(k)[:, :, None, None] * batch.mask if by_expert else gamma[:, None]
    e = jnp.zeros((q, given.shape[1], batch.slots))
    free_steps = 0 if by_expert else jnp.where(held, 0, 50)
    local = density.local(theta, constants, batch)
    e, precision, height = climb(
        density, local, batch, e, given, free_steps=free_steps, tolerance=1e-16
    )
    factor = jnp.linalg.cholesky(precision.T)  # [slots, modes, q, q]
    if by_expert:
        log_gate = local.terms(e).log_gate
        log_gate = jnp.einsum("kks->ks", jnp.broadcast_to(log_gate, (k, k, batch.slots)))
        width = -jnp.log(jnp.einsum("smaa->msa", factor)).sum(-1)
        fresh = batch.spread(normalise(log_gate + height + width)[2])
    else:
        fresh = conditional(density, theta, constants, batch, e)[1][:, 0]
    gamma = jnp.where(held, gamma, fresh) * batch.mask

    standard = rules.degree_three(q).points
    points = e[:, :, None] + jnp.einsum("nb,smba->amns", standard, jnp.linalg.inv(factor))
    points = points.reshape(q, e.shape[1] * len(standard), batch.slots)
    rows = given * gamma[:, None] if by_expert else gamma[:, None]
    location, root = density.effects(theta, constants, batch)
    root = _at_points(root, points)
    u = location + (root * points.transpose(1, 2, 0)[:, :, None]).sum(-1)
    return Expectation(points, u, jnp.repeat(rows, len(standard), 1) / len(standard), gamma)


def _at_points(root: Array, points: Array) -> Array:
    """Each expert's root at each of its own points, which lie expert by expert."""
    return jnp.repeat(root, points.shape[1] // len(root), 0) if root.ndim == 4 else root


@compiled("density")
def expected_log_likelihood(
    density: EffectsDensity,
    theta: Array,
    constants: Any,
    batch: Batch,
    weights: Array,
    expectation: Expectation,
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
        gate = slots if density.subject_labels else rows
        return (
            jnp.sum(jnp.where(rows > 0, rows * terms.log_density, 0))
            + jnp.sum(jnp.where(gate > 0, gate * terms.log_gate, 0))
            + jnp.sum(slots.sum(0) * effects)
        )

    return jax.value_and_grad(total)(theta)
