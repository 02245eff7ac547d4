"""Sweeps whose E-step is a quadrature, which follow Laplace-EM's in a short run.

Labels taken at the mode are too sure, so Laplace-EM ends tens of units of log-likelihood below the
optimum that it is near, and by more for some starts than for others. A few of these close the gap.
"""

import functools

import numpy as np

from memoe_ppl.inference.integration import rules, small_matrices
from memoe_ppl.inference.laplace_em.accelerated import update_extra
from memoe_ppl.inference.laplace_em.updates import (
    Linearised,
    State,
    SweepData,
    effect_variance,
    gate_logits,
    mode_step,
    roots,
    row_residuals,
    set_sigma,
    update_alpha,
    update_coefficients,
    update_covariance,
)
from memoe_ppl.inference.standard_columns import combine, exponentiate, softmax

# Of the paper's H^-1, the least that a posterior's covariance is taken to be. All of its weight may
# fall on one node, if the rule was laid badly.
_LEAST_SPREAD = 0.2
_LEAST_PIVOT = 1e-12  # of a variance; rounding may leave less


def corrected_sweep(data: SweepData, state: State) -> State:
    """The rule follows each subject's posterior mean and covariance from sweep to sweep."""
    (theta, e, gamma, spread), form, series = state, data.form, data.series
    centre, logits = row_residuals(data, theta, e), gate_logits(data, theta)
    root = roots(data, theta)
    if spread is None:
        spread = mode_step(data, root, e, Linearised.at(data, centre, gamma)).covariance
    rule, axes = _rule(len(e)), _root(spread)
    gaps = combine(rule.points, axes.swapaxes(0, 1)).transpose(1, 2, 0, 3)  # [q, T, W, S]
    slopes = series.spread((root[:, :, None] * axes).sum(1).astype(data.dtype))
    shift = combine(rule.points, np.einsum("ar,abtr->btr", data.columns.z, slopes)).swapaxes(0, 1)
    rows = centre._replace(
        residual=centre.residual[:, :, None] - shift[:, None], log_sigma=centre.log_sigma[..., None]
    )

    terms = form.by_theta(form.log_density, rows).astype(data.dtype, copy=False)
    terms += logits[:, :, None]
    top, total = exponentiate(terms, 1)
    log_prior = -0.5 * ((e[:, :, None] + gaps) ** 2).sum(0)
    log_joint = series.total((top + np.log(total))[:, 0]) + log_prior
    weights = softmax(log_joint + rule.log_weights[:, None], 1)[0]  # [T, W, S]
    terms *= series.spread(weights.astype(data.dtype))[:, None] / total
    gamma = terms.sum(2)
    if form.quadratic:  # linear in the residual, so its mean over the nodes serves
        residual = np.einsum("tkwr,tkwr->tkr", terms, rows.residual) / gamma
        linear = Linearised.at(data, centre._replace(residual=residual), gamma)
    else:
        linear = Linearised(*(part.sum(2) for part in Linearised.at(data, rows, terms)))
    mean = (gaps * weights).sum(2)
    gaps = gaps - mean[:, :, None]
    state, spread = State(theta, e + mean, gamma), (gaps[:, None] * gaps * weights).sum(3)

    _, covariance, _ = modes = mode_step(data, root, state.e, linear)
    if data.layout.scales:
        squares = form.by_theta(form.squares, rows, np.zeros_like(rows.log_sigma))
        state = set_sigma(data, state, np.einsum("tkwr,tkwr->tkr", terms, squares))
    if form.swept:
        state = update_extra(data, state, centre, effect_variance(data, root, spread))
    state = update_coefficients(data, state, linear, modes)
    state = update_covariance(data, state, spread)
    thin = np.einsum("aats->ts", spread) < _LEAST_SPREAD * np.einsum("aats->ts", covariance)
    spread = spread + np.where(thin, _LEAST_SPREAD, _LEAST_SPREAD**3) * covariance
    return update_alpha(data, state, logits)._replace(spread=spread)


@functools.cache
def _rule(q: int) -> rules.Rule:
    return rules.gauss_hermite(1, 5) if q == 1 else rules.for_moments(q)


def _root(covariance: np.ndarray) -> np.ndarray:
    """The lower Cholesky factors of [q, q, ...]. LAPACK would raise for a start that has failed."""
    root = np.zeros_like(covariance)
    for b in range(len(root)):
        rest = covariance[b:, b] - small_matrices.apply(root[b:, :b], root[b, :b])
        root[b:, b] = rest / np.sqrt(np.maximum(rest[0], _LEAST_PIVOT * covariance[b, b]))
    return root
