"""Quicker sweeps with the same fixed points as the paper's, which the starts use.

They solve for beta, kappa and the modes together, which removes the slow trade between beta and u.
Under another family than the Gaussian they take one reweighted step, near enough for a start.
"""

from collections.abc import Callable

import numpy as np

from memoe_ppl.inference.closed_form import RowValues
from memoe_ppl.inference.floors import TINY
from memoe_ppl.inference.laplace_em.updates import (
    Linearised,
    State,
    SweepData,
    damped_solve,
    effect_variance,
    gate_logits,
    mode_step,
    responsibilities,
    roots,
    row_residuals,
    update_alpha,
    update_coefficients,
    update_covariance,
    update_sigma,
)
from memoe_ppl.inference.layout import SMALLEST_LOG_SIGMA

_NUDGE = 1e-2  # of the family's own parameters, for their scores


def joint_sweep(data: SweepData, state: State, held: bool = False) -> State:
    """An E-step at the state's modes, unless its responsibilities are `held`, and an M-step in
    which the modes move along."""
    rows, logits = row_residuals(data, state.theta, state.e), gate_logits(data, state.theta)
    if not held:
        state = state._replace(gamma=responsibilities(data, rows, logits))
    linear = Linearised.at(data, rows, state.gamma)
    modes = mode_step(data, root := roots(data, state.theta), state.e, linear)
    if data.form.swept and not held:
        state = update_extra(data, state, rows, effect_variance(data, root, modes.covariance))
    state = update_coefficients(data, state, linear, modes)
    state = update_sigma(data, state, modes.covariance)
    state = update_covariance(data, state, modes.covariance)
    return update_alpha(data, state, logits)


def run_sweeps(
    sweep: Callable[[SweepData, State], State],
    data: SweepData,
    state: State,
    most: int,
    tolerance: float,
) -> tuple[State, np.ndarray]:
    """Sweep each start until nothing but its gate moves by `tolerance`, or `most` times.

    Returns the numbers of sweeps too. A start that fails ends in NaN.
    """
    slices, ends = data.layout.slices, State(*map(np.copy, state[:3]))
    going, counts = np.arange(len(state.theta)), np.zeros(len(state.theta), int)
    last = np.zeros_like(state.theta)
    for count in range(most):
        new = sweep(data, state)
        step = new.theta - state.theta
        step[:, slices["extra"]] = 0
        # EM creeps. While its steps keep their direction, take up to three at once.
        cosine = (step * last).sum(1) / np.sqrt((step**2).sum(1) * (last**2).sum(1) + TINY)
        further = 2 * np.maximum(cosine, 0)[:, None] ** 4
        theta = new.theta + further * step
        np.maximum(
            theta[:, slices["log_sigma"]], SMALLEST_LOG_SIGMA, out=theta[:, slices["log_sigma"]]
        )
        state, last = new._replace(theta=theta, e=new.e + further * (new.e - state.e)), step
        moved = np.abs(step[:, : slices["alpha"].start]).max(1, initial=0)
        done = ~(moved > tolerance) & (count > 0) | (count == most - 1)
        if done.any():
            at, going = going[done], going[~done]
            counts[at] = count + 1
            ends.theta[at], ends.e[:, at], ends.gamma[at] = state.take(done)[:3]
            state, last = state.take(~done), last[~done]
        if not len(going):
            break
    return ends, counts


def update_extra(data: SweepData, state: State, rows: RowValues, unknown: np.ndarray) -> State:
    """A scoring step in the family's own parameters, with u one deviation to each side of its
    mode. `unknown` is the variance of z' u."""
    if not (data.form.swept and data.layout.extra):
        return state
    deviation, form = np.sqrt(unknown), data.form
    theta, at = state.theta.copy(), data.layout.slices["extra"]
    for start, extra in enumerate(theta[:, at]):
        residual = rows.residual[start] + np.array([-1, 1])[:, None, None] * deviation[start]
        here = RowValues(residual, rows.observed, rows.log_sigma[start], extra)
        moved = [
            [
                form.log_density(here._replace(extra=extra + side * unit))
                for unit in np.eye(len(extra))
            ]
            for side in (_NUDGE, -_NUDGE)
        ]
        scores = np.subtract(moved[0], moved[1]) / (2 * _NUDGE)
        weighted = (scores * (state.gamma[start] * data.row_weights)).reshape(len(extra), -1)
        information = weighted @ scores.reshape(weighted.shape).T
        step = damped_solve(data, information[None], weighted.sum(1)[None])[0]
        theta[start, at] = form.stepped(extra, step)
    return state._replace(theta=theta)
