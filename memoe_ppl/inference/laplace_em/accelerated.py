"""Quicker sweeps with the same fixed points as the paper's, which the starts use.

They solve for beta, kappa and the modes together, which removes the slow trade between beta and u.
Under another family than the Gaussian they take one reweighted step, near enough for a start.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.floors import TINY
from memoe_ppl.inference.laplace_em.updates import (
    State,
    SweepData,
    damped_solve,
    effect_variance,
    mode_step,
    responsibilities,
    row_residuals,
    update_alpha,
    update_coefficients,
    update_covariance,
    update_sigma,
)
from memoe_ppl.inference.layout import SMALLEST_LOG_SIGMA, Layout


class _Progress(NamedTuple):
    sweeps: Array
    moved: Array
    step: Array
    state: State
    extra: Array


def joint_sweep(layout: Layout, data: SweepData, state: State) -> State:
    """The M-step for the state's responsibilities, with the modes moving along."""
    e, covariance = mode_step(layout, data, state)
    before = row_residuals(layout, data, state.blocks, state.e)
    state = update_coefficients(layout, data, state._replace(e=e), covariance, before)
    state = update_sigma(layout, data, state, covariance)
    state = update_covariance(layout, data, state, covariance)
    return update_alpha(layout, data, state)


@compiled("layout")
def run_sweeps(
    layout: Layout,
    data: SweepData,
    theta: Array,
    e: Array,
    gamma: Array,
    held: Array,
    most: Array,
    tolerance: Array,
) -> tuple[Array, Array, Array, Array]:
    """Joint sweeps until nothing but the gate moves by `tolerance`, or `most` are done.

    The first `held` use the responsibilities `gamma`. Returns theta with the family's own
    parameters, the modes, the responsibilities and the number of sweeps.
    """

    def advance(carry: _Progress) -> _Progress:
        count, _, last, state, extra = carry
        now = replace(data, extra=extra)
        fresh = responsibilities(layout, now, state.blocks, state.e)
        state = state._replace(gamma=jnp.where(count < held, gamma, fresh))
        new = joint_sweep(layout, now, state)
        extra = jnp.where(count > held, _update_extra(layout, now, state), extra)
        before = layout.pack(state.blocks)
        step = (layout.pack(new.blocks) - before) * (count >= held)
        # EM creeps. While its steps keep their direction, take up to three at once.
        cosine = step @ last / (jnp.linalg.norm(step) * jnp.linalg.norm(last) + TINY)
        further = 2 * jnp.maximum(cosine, 0) ** 4
        blocks = layout.unpack(layout.pack(new.blocks) + further * step)
        blocks = blocks._replace(log_sigma=jnp.maximum(blocks.log_sigma, SMALLEST_LOG_SIGMA))
        moved = jnp.max(jnp.abs(step[: layout.slices["alpha"].start]))
        new = State(blocks, new.e + further * (new.e - state.e), new.gamma)
        return _Progress(count + 1, jnp.where(count <= held, jnp.inf, moved), step, new, extra)

    state = State(layout.unpack(theta), e, gamma)
    count, _, _, state, extra = jax.lax.while_loop(
        lambda carry: (carry.sweeps < most) & (carry.moved > tolerance),
        advance,
        _Progress(jnp.asarray(0), jnp.asarray(jnp.inf), jnp.zeros_like(theta), state, data.extra),
    )
    return jnp.append(layout.pack(state.blocks), extra), state.e, state.gamma, count


def _update_extra(layout: Layout, data: SweepData, state: State) -> Array:
    """A scoring step in the family's own parameters, with u one deviation to each side of its
    mode."""
    if not (data.form.swept and len(data.extra)):
        return data.extra
    at = row_residuals(layout, data, state.blocks, state.e)
    covariance = mode_step(layout, data, state)[1]
    deviation = jnp.sqrt(effect_variance(layout, data, state.blocks, covariance))
    at = at._replace(residual=jnp.stack([at.residual - deviation, at.residual + deviation]))
    scores = jax.jacfwd(lambda extra: data.form.log_density(at._replace(extra=extra)))(data.extra)
    weighted = ((state.gamma * data.row_weights)[..., None] * scores).reshape(-1, len(data.extra))
    step = damped_solve(weighted.T @ scores.reshape(weighted.shape), weighted.sum(0))
    return data.form.stepped(data.extra, step)
