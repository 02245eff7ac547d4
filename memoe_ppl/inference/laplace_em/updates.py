"""The single updates of Laplace-EM, each in closed form, on standardised data."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.inference.array_types import AnyArray
from memoe_ppl.inference.closed_form import ClosedForm, RowValues
from memoe_ppl.inference.floors import RIDGE
from memoe_ppl.inference.integration import small_matrices
from memoe_ppl.inference.integration.integrand import log_softmax, normalise
from memoe_ppl.inference.integration.panel import Batch, add_slices
from memoe_ppl.inference.layout import SMALLEST_LOG_SIGMA, Blocks, Layout
from memoe_ppl.inference.standard_columns import StandardColumns, combine, flat, weighted_gram

_FEW_COLUMNS, _MOST_PAIRS = 12, 2**22  # beyond either, the columns' pairs cost more than they save
_NO_ROWS = 1e-100  # an expert with less weight keeps its sigma, which would be 0 / 0
_SHORTEST_STEP = 1e-9  # of Newton's; if even that loses, the gate stays
_ROUNDING = 1e-9  # a step that loses no more has not gone downhill


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SweepData:
    """All subjects in one batch. Its subject columns are d(mean of u) / d(kappa), [q, kappa]."""

    batch: Batch
    weights: AnyArray  # [slots], 0 at padding
    gate_precision: AnyArray  # of the prior on alpha[1:], flattened
    form: ClosedForm = field(metadata={"static": True})
    extra: AnyArray  # the family's own parameters, which only `run_sweeps` may move
    along: AnyArray = None  # [P, P] projects on the steps allowed to `joint_sweep`, if some are not

    @property
    def row_weights(self) -> Array:
        return self.batch.spread(self.weights) * self.batch.mask


class State(NamedTuple):
    blocks: Blocks
    e: Array  # [q, slots] the modes
    gamma: Array  # [K, L, T]


def row_residuals(layout: Layout, data: SweepData, blocks: Blocks, e: Array) -> RowValues:
    """With the residuals y - x' beta_k - z' u, [K, L, T]."""
    columns = StandardColumns.of(layout, data.batch)
    shift = add_slices(combine(blocks.root.T, columns.z) * data.batch.spread(e))
    log_sigma = blocks.log_sigma[:, None, None]
    return RowValues(columns.residuals(blocks) - shift, columns.observed, log_sigma, data.extra)


def responsibilities(layout: Layout, data: SweepData, blocks: Blocks, e: Array) -> Array:
    logits = combine(blocks.alpha, StandardColumns.of(layout, data.batch).gate)
    return normalise(logits + data.form.log_density(row_residuals(layout, data, blocks, e)))[2]


def mode_step(layout: Layout, data: SweepData, state: State) -> tuple[Array, Array]:
    """The modes given the responsibilities, and the inverse of the paper's Hessian H_i."""
    (blocks, e, gamma), batch = state, data.batch
    rows = row_residuals(layout, data, blocks, e)
    loading = combine(blocks.root.T, StandardColumns.of(layout, batch).z)
    slope = batch.total(loading * add_slices(gamma * data.form.slope_and_curvature(rows)[0]))
    curvature = batch.total(loading[:, None] * loading * add_slices(gamma * data.form.weight(rows)))
    covariance = small_matrices.inverse(small_matrices.plus_identity(curvature))
    return e + small_matrices.apply(covariance, slope - e), covariance


def damped_solve(matrix: Array, vector: Array, along: Array | None = None, first: int = 0) -> Array:
    """A Newton step that stays put in directions without information.

    The damping acts on the step and not on the estimate, so it moves no fixed point. It is
    kept within `along`, where its entries begin at `first`.
    """
    if along is not None:
        free = along[first : first + len(vector), first : first + len(vector)]
        matrix, vector = free @ matrix @ free + jnp.eye(len(free)) - free, free @ vector
    damped = matrix + jnp.diag(RIDGE * jnp.diag(matrix) + RIDGE)
    return jnp.linalg.solve(damped, vector)


def _gram(weights: Array, columns: Array) -> Array:
    """`weighted_gram` of the columns with themselves."""
    (a, b), n, rows = weights.shape[:2], len(columns), flat(columns).T
    if n > _FEW_COLUMNS or rows.size * n > _MOST_PAIRS:
        return weighted_gram(weights, columns, columns)
    # Few columns make too thin a product for XLA; that with all their pairs is far quicker.
    pairs = (rows[:, :, None] * rows[:, None]).reshape(len(rows), n * n)
    return (flat(weights) @ pairs).reshape(a, b, n, n).swapaxes(1, 2).reshape(a * n, b * n)


def update_coefficients(
    layout: Layout, data: SweepData, state: State, covariance: Array | None, linear_at: RowValues
) -> State:
    """Weighted least squares for beta with u held; or, given H^-1, for beta, kappa and u.

    The density is linearised where the modes were, so that they are exactly the modes of this step.
    """
    (blocks, e, gamma), batch = state, data.batch
    columns, k = StandardColumns.of(layout, batch), layout.n_experts
    n_shared = layout.shared - (layout.kappa if covariance is None else 0)
    x = jnp.concatenate([columns.own, columns.shared[:n_shared]])
    places = layout.mean_places[:, : layout.own + n_shared]
    fold = np.eye(k * layout.own + n_shared)[places]  # [K, columns, coefficients]

    weight, residual = data.form.weight(linear_at), row_residuals(layout, data, blocks, e).residual
    slope = weight * residual
    if not data.form.quadratic:
        slope += data.form.slope_and_curvature(linear_at)[0] - weight * linear_at.residual
    precision = gamma * weight
    weighted = precision * data.row_weights
    gram = _gram(weighted[:, None], x).reshape(k, len(x), len(x))
    normal = jnp.einsum("kia,kij,kjb->ab", fold, gram, fold)
    gradients = flat(gamma * data.row_weights * slope)
    by_expert = jnp.stack([own @ flat(x).T for own in gradients])  # quicker in XLA than one product
    score = jnp.einsum("kia,ki->a", fold, by_expert)
    if covariance is not None and layout.n_random:
        loading = combine(blocks.root.T, columns.z)
        cross = batch.total(precision[:, None, None] * x[:, None] * loading)
        cross = jnp.tensordot(fold, cross, [(0, 1), (0, 1)])  # [coefficients, q, slots]
        response = add_slices(cross[:, None] * covariance, axis=2)  # -d(modes) / d(coefficients)
        normal -= jnp.tensordot(response * data.weights, cross, [(1, 2), (1, 2)])
        step = damped_solve(normal, score, data.along)
        e = e - jnp.tensordot(step, response, 1)
    else:
        step = damped_solve(normal, score, data.along)
    beta = blocks.beta + step[layout.index.beta]
    shared = blocks.shared.at[:n_shared].add(step[k * layout.own :])
    return State(blocks._replace(beta=beta, shared=shared), e, gamma)


def effect_variance(layout: Layout, data: SweepData, blocks: Blocks, covariance: Array) -> Array:
    """The variance of each row's z' u, [L, T]."""
    loading = combine(blocks.root.T, StandardColumns.of(layout, data.batch).z)
    return add_slices(loading * small_matrices.apply(data.batch.spread(covariance), loading))


def update_sigma(layout: Layout, data: SweepData, state: State, covariance: Array) -> State:
    if not layout.scales:
        return state
    blocks, e, gamma = state
    weights, at = gamma * data.row_weights, row_residuals(layout, data, blocks, e)
    squares = data.form.squares(at, effect_variance(layout, data, blocks, covariance))
    squares = (weights * squares).sum((1, 2))
    rows = weights.sum((1, 2))
    if layout.scales == 1:
        squares, rows = squares.sum(), rows.sum()
    log_sigma = jnp.maximum(0.5 * jnp.log(squares / rows), SMALLEST_LOG_SIGMA)
    free = True if data.along is None else jnp.diag(data.along)[layout.index.log_sigma] > 0.5
    log_sigma = jnp.where((rows > _NO_ROWS) & free, log_sigma, blocks.log_sigma)
    return state._replace(blocks=blocks._replace(log_sigma=log_sigma))


def update_kappa(layout: Layout, data: SweepData, state: State) -> State:
    """Regress the modes on w. With no entry aliased this is the paper's least squares."""
    if not layout.kappa:
        return state
    blocks, e, gamma = state
    shift = data.batch.subjects.T.reshape(layout.n_random, layout.kappa, -1)
    shift = jnp.tensordot(jnp.linalg.inv(blocks.root), shift, 1)
    normal = jnp.einsum("ams,s,ans->mn", shift, data.weights, shift)
    step = damped_solve(normal, jnp.einsum("ams,s,as->m", shift, data.weights, e))
    shared = blocks.shared.at[layout.shared - layout.kappa :].add(step)
    return State(blocks._replace(shared=shared), e - jnp.einsum("ams,m->as", shift, step), gamma)


def update_covariance(layout: Layout, data: SweepData, state: State, covariance: Array) -> State:
    if not layout.n_random:
        return state
    blocks, e, gamma = state
    moment = ((e[:, None] * e + covariance) * data.weights).sum(-1) / data.weights.sum()
    factor = jnp.linalg.cholesky(moment * layout.correlated)
    e = jnp.tensordot(jnp.linalg.inv(factor), e, 1)
    return State(blocks._replace(root=blocks.root @ factor), e, gamma)


def update_alpha(layout: Layout, data: SweepData, state: State) -> State:
    """One Newton step of the multinomial logit, halved until it gains."""
    if not (layout.n_experts - 1) * layout.gate:
        return state
    gate = StandardColumns.of(layout, data.batch).gate
    weights, alpha = data.row_weights, state.blocks.alpha

    def objective(alpha: Array) -> tuple[Array, Array]:
        log_pi, free = log_softmax(combine(alpha, gate)), alpha[1:].ravel()
        fit = jnp.sum(add_slices(state.gamma * log_pi) * weights)
        return fit - 0.5 * free @ data.gate_precision @ free, log_pi

    value, log_pi = objective(alpha)
    pi = jnp.exp(log_pi)
    score = jnp.tensordot((state.gamma - pi)[1:] * weights, gate, [(1, 2), (1, 2)]).ravel()
    spread = jnp.eye(len(pi) - 1)[..., None, None] * pi[1:] - pi[1:, None] * pi[1:]
    step = damped_solve(
        _gram(spread * weights, gate) + data.gate_precision,
        score - data.gate_precision @ alpha[1:].ravel(),
        data.along,
        layout.slices["alpha"].start,
    )
    step = jnp.zeros_like(alpha).at[1:].set(step.reshape(-1, layout.gate))
    size = jax.lax.while_loop(
        lambda size: (
            (size > _SHORTEST_STEP) & ~(objective(alpha + size * step)[0] >= value - _ROUNDING)
        ),
        lambda size: size / 2,
        1.0,
    )
    alpha = jnp.where(size > _SHORTEST_STEP, alpha + size * step, alpha)
    return state._replace(blocks=state.blocks._replace(alpha=alpha))
