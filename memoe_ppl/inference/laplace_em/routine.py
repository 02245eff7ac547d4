"""Laplace-EM: the E-step, the M-step, and their iteration.

The labels v are summed out. Each subject's posterior of u is taken as normal, around its mode and
with the inverse of the Hessian H_i there as its covariance. The effects are held whitened, as e in
u = kappa w + root e.

This is the paper's algorithm for Gaussian experts with a label for each row. `accelerated` reaches
the same fixed points in fewer sweeps, and `numerical` has both steps for any other density.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from memoe_ppl.inference.laplace_em.updates import (
    Linearised,
    State,
    SweepData,
    gate_logits,
    mode_step,
    responsibilities,
    roots,
    row_residuals,
    update_alpha,
    update_coefficients,
    update_covariance,
    update_kappa,
    update_sigma,
)

_MOST_MODE_STEPS, _MOST_GATE_STEPS = 500, 50
_SETTLED = 1e-11  # an inner step this small is far below what ends the iteration


class Expectation(NamedTuple):
    """What the E-step hands to the M-step."""

    state: State  # the parameters, the modes and the responsibilities gamma_ijk
    linear: Linearised  # gamma_ijk / sigma_k^2, and that times the residual at the mode
    covariance: np.ndarray  # [q, q, starts, subjects] the inverse of H_i


def e_step(data: SweepData, theta: np.ndarray, e: np.ndarray) -> Expectation:
    """Each subject's mode, sought from `e`, and the responsibilities there."""
    logits = gate_logits(data, theta)
    for _ in range(_MOST_MODE_STEPS):
        # gamma_ijk is proportional to pi_k(g_ij) Normal(y_ij; x_ij' beta_k + z_ij' u_i, sigma_k^2)
        rows = row_residuals(data, theta, e)
        state = State(theta, e, responsibilities(data, rows, logits))
        # H_i = Sigma^-1 + the sum over j and k of gamma_ijk z_ij z_ij' / sigma_k^2
        linear = Linearised.at(data, rows, state.gamma)
        step, covariance, _ = mode_step(data, roots(data, theta), e, linear)
        if not np.abs(step).max(initial=0) > _SETTLED:
            break
        e = e + step
    return Expectation(state, linear, covariance)


def m_step(data: SweepData, expectation: Expectation) -> State:
    """The parameters that maximise the expected complete log-likelihood, block by block."""
    state, linear, covariance = expectation
    # alpha: a multinomial logit of gamma on the gate's columns
    for _ in range(_MOST_GATE_STEPS):
        before, state = state.theta, update_alpha(data, state, gate_logits(data, state.theta))
        if not np.abs(state.theta - before).max() > _SETTLED:
            break
    # beta_k: least squares of y_ij - z_ij' u_i on x_ij, weighted by gamma_ijk
    state = update_coefficients(data, state, linear)
    # sigma_k^2: the mean of residual^2 + z_ij' H_i^-1 z_ij, weighted likewise
    state = update_sigma(data, state, covariance)
    # kappa: least squares of the modes on w_i
    state = update_kappa(data, state)
    # Sigma: the mean of (u_i - kappa w_i)(u_i - kappa w_i)' + H_i^-1
    return update_covariance(data, state, covariance)


@np.errstate(all="ignore")  # a start that fails ends in NaN, which the callers act on
def sweep(data: SweepData, theta: np.ndarray, e: np.ndarray) -> State:
    """One E-step and M-step from `theta` [starts, P], with the modes sought from `e`."""
    return m_step(data, e_step(data, theta, e))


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
