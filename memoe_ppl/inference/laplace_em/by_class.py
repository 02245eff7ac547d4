"""Laplace-EM's quick sweep where labels belong to subjects: each class has its own mode.

A state's e is [q, T, K * S] here. The classes' modes are found as those of so many more starts.
"""

import numpy as np

from memoe_ppl.inference.integration import small_matrices
from memoe_ppl.inference.laplace_em.accelerated import update_extra
from memoe_ppl.inference.laplace_em.updates import (
    Linearised,
    State,
    SweepData,
    cholesky,
    cross_products,
    effect_variance,
    gate_logits,
    mode_step,
    row_residuals,
    set_sigma,
    side_by_side,
    solve_coefficients,
    update_alpha,
)
from memoe_ppl.inference.standard_columns import softmax

_NO_SUBJECTS = 1e-6  # a class with less weight keeps its own Sigma, which would be 0 / 0


def class_sweep(data: SweepData, state: State, held: bool = False) -> State:
    """As `joint_sweep`. A class's probability comes from Laplace's approximation at its mode."""
    layout, form, series, theta = data.layout, data.form, data.series, state.theta
    first = theta
    (t, k, n_rows), q, count = state.gamma.shape, layout.n_random, len(data.weights)
    root = np.broadcast_to(
        layout.unpack(theta).root.reshape(t, -1, q, q) if q else 0.0, (t, k, q, q)
    )
    roots = np.moveaxis(root.reshape(t * k, q, q), 0, -1)[..., None]
    e = state.e.reshape(q, t * k, count)
    rows, logits = row_residuals(data, theta, e, roots), gate_logits(data, theta)
    given = Linearised.at(data, rows, np.ones_like(rows.residual))
    move, covariance, precision = mode_step(
        data, roots, e, Linearised(*(p.reshape(t * k, 1, n_rows) for p in given))
    )
    if held:
        gamma = state.gamma[..., series.edges[:-1]]
    else:
        # log p(y_i | class): the integrand at e, what the step to its mode gains, and its width
        log_mass = series.total(form.by_theta(form.log_density, rows)).reshape(t * k, count)
        if q:
            gain = (move * small_matrices.apply(precision, move) - e**2).sum(0) / 2
            log_mass = (
                log_mass
                + gain
                + small_matrices.log_determinant(small_matrices.inverse_root(precision))
            )
        gamma = softmax(log_mass.reshape(t, k, count) + logits, 1)[0].astype(data.dtype)
    state = state._replace(gamma=series.spread(gamma))
    unknown = effect_variance(data, roots, covariance).reshape(t, k, n_rows)
    if not held:
        state = update_extra(data, state, rows, unknown)

    # The coefficients, with the modes moving along
    weights = (gamma * data.weights.astype(data.dtype)).reshape(t * k, count)
    normal = data.x.gram(given.precision * state.gamma)
    score = data.x.sums(given.slope * state.gamma)
    cross = cross_products(data, roots, given.precision.reshape(t * k, 1, n_rows))
    response = small_matrices.apply(covariance.astype(data.dtype)[:, :, :, None], cross)
    taken = side_by_side(((response * weights[:, None]) @ cross.mT).sum(0).reshape(normal.shape))
    score -= (cross @ (move * weights)[..., None]).sum(0).reshape(score.shape)
    step = solve_coefficients(data, normal, score, layout.slices["shared"].stop, taken)
    theta = state.theta.copy()
    theta[:, : step.shape[1]] += step
    e = e + move - (step[:, layout.mean_places].reshape(t * k, 1, -1) @ response)[:, :, 0]
    state = state._replace(theta=theta)

    if layout.scales:
        squares = form.by_theta(form.squares, row_residuals(data, theta, e, roots), unknown)
        state = set_sigma(data, state, state.gamma * squares)
    moment = (
        ((e[:, None] * e + covariance) * weights).sum(-1).reshape(q, q, t, k).transpose(2, 3, 0, 1)
    )
    size = weights.sum(1).reshape(t, k, 1, 1) + _NO_SUBJECTS
    moment += _NO_SUBJECTS * np.eye(q)
    if not layout.roots_by_expert:
        moment, size = moment.sum(1, keepdims=True), size.sum(1, keepdims=True)
    factor = cholesky(moment / size * layout.correlated)
    root, theta = root @ factor, state.theta
    if layout.roots_by_expert:
        theta = np.array([layout.with_roots(*own) for own in zip(theta, root, strict=True)])
    else:
        theta[:, layout.slices["root"]] = root[:, 0, *layout.root_entries]
    e = np.linalg.inv(factor) @ np.moveaxis(e.reshape(q, t, k, count), 0, 2)
    theta = update_alpha(data, State(theta, e, gamma), logits).theta
    if data.along is not None:
        theta = first + (theta - first) @ data.along
    return State(theta, np.moveaxis(e, 2, 0).reshape(q, t, k * count), state.gamma)
