"""Laplace-EM: the E-step, the M-step, and their iteration.

The labels v are summed out. Each subject's posterior of u is taken as normal, around its mode and
with the inverse of the Hessian H_i there as its covariance. The effects are held whitened, as e in
u = kappa w + root e.

This is the paper's algorithm for Gaussian experts with a label for each row. `accelerated` reaches
the same fixed points in fewer sweeps, and `numerical` has both steps for any other density.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.laplace_em.updates import (
    State,
    SweepData,
    mode_step,
    responsibilities,
    row_residuals,
    update_alpha,
    update_coefficients,
    update_covariance,
    update_kappa,
    update_sigma,
)
from memoe_ppl.inference.layout import Blocks, Layout

_MOST_MODE_STEPS, _MOST_GATE_STEPS = 500, 50
_SETTLED = 1e-11  # an inner step this small is far below what ends the iteration


class Expectation(NamedTuple):
    """What the E-step hands to the M-step."""

    state: State  # the parameters, the modes and the responsibilities gamma_ijk
    covariance: Array  # [q, q, slots] the inverse of H_i


def e_step(layout: Layout, data: SweepData, blocks: Blocks, e: Array) -> Expectation:
    """Each subject's mode, sought from `e`, and the responsibilities there."""

    def at(e: Array) -> State:
        # gamma_ijk is proportional to pi_k(g_ij) Normal(y_ij; x_ij' beta_k + z_ij' u_i, sigma_k^2)
        return State(blocks, e, responsibilities(layout, data, blocks, e))

    def newton_step(state: State) -> State:
        # H_i = Sigma^-1 + the sum over j and k of gamma_ijk z_ij z_ij' / sigma_k^2
        return at(mode_step(layout, data, state)[0])

    state = _until_settled(newton_step, at(e), lambda state: state.e, _MOST_MODE_STEPS)
    return Expectation(state, mode_step(layout, data, state)[1])


def m_step(layout: Layout, data: SweepData, expectation: Expectation) -> State:
    """The parameters that maximise the expected complete log-likelihood, block by block."""
    state, covariance = expectation
    residuals = row_residuals(layout, data, state.blocks, state.e)
    # alpha: a multinomial logit of gamma on the gate's columns
    gate_step = functools.partial(update_alpha, layout, data)
    state = _until_settled(gate_step, state, lambda state: state.blocks.alpha, _MOST_GATE_STEPS)
    # beta_k: least squares of y_ij - z_ij' u_i on x_ij, weighted by gamma_ijk
    state = update_coefficients(layout, data, state, None, residuals)
    # sigma_k^2: the mean of residual^2 + z_ij' H_i^-1 z_ij, weighted likewise
    state = update_sigma(layout, data, state, covariance)
    # kappa: least squares of the modes on w_i
    state = update_kappa(layout, data, state)
    # Sigma: the mean of (u_i - kappa w_i)(u_i - kappa w_i)' + H_i^-1
    return update_covariance(layout, data, state, covariance)


@compiled("layout")
def sweep(layout: Layout, data: SweepData, theta: Array, e: Array) -> tuple[Array, Array]:
    """One E-step and M-step. Returns theta and the modes, [q, slots]."""
    state = m_step(layout, data, e_step(layout, data, layout.unpack(theta), e))
    return layout.pack(state.blocks), state.e


def iterate(
    one_sweep: Callable[[np.ndarray], np.ndarray],
    theta: np.ndarray,
    tolerance: float,
    most: int,
    hasten: Callable[[np.ndarray], tuple[np.ndarray, int]] = lambda theta: (theta, 0),
) -> tuple[np.ndarray, int, bool]:
    """Sweep until theta stands still. Returns it, the number of sweeps, and whether it did.

    Before each sweep, `hasten` may take quicker ones; it gives their end and their number.
    """
    count = 0
    while count < most and np.isfinite(theta).all():
        before, quick = hasten(theta)
        theta, count = one_sweep(before), count + quick + 1
        if np.abs(theta - before).max() < tolerance:
            return theta, count, True
    return theta, count, False


def _until_settled(
    step: Callable[[State], State], state: State, watch: Callable[[State], Array], most: int
) -> State:
    def advance(carry: tuple[int, Array, State]) -> tuple[int, Array, State]:
        new = step(carry[2])
        return carry[0] + 1, jnp.max(jnp.abs(watch(new) - watch(carry[2])), initial=0.0), new

    start = (0, jnp.asarray(jnp.inf), state)
    return jax.lax.while_loop(lambda c: (c[0] < most) & (c[1] > _SETTLED), advance, start)[2]
