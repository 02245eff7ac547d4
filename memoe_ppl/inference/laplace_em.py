"""The paper's Laplace-EM for Gaussian experts, each update in closed form.

`paper_sweep` follows the paper line by line. `joint_sweep` has the same fixed points but solves
for beta, kappa and the modes together, which removes the slow trade between beta and u. Under
another law it takes one reweighted step, which is near enough for a start.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration import small_matrices
from memoe_ppl.inference.integration.integrand import log_softmax, normalise
from memoe_ppl.inference.integration.panel import Batch, add_slices
from memoe_ppl.inference.layout import Blocks, Layout
from memoe_ppl.inference.likelihoods.interface import SMALLEST_LOG_SIGMA
from memoe_ppl.inference.likelihoods.laws import Law, Normal, Rows
from memoe_ppl.inference.likelihoods.standard_columns import Columns, combine, flat, weighted_gram


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Data:
    """All subjects in one batch. Its subject columns are d(mean of u) / d(kappa), [q, kappa]."""

    batch: Batch
    weights: Any  # [slots], 0 at padding
    gate_precision: Any  # of the prior on alpha[1:], flattened
    law: Law = field(metadata={"static": True})
    extra: Any  # the law's own parameters, which only `run_sweeps` may move
    along: Any = None  # [P, P] projects on the steps allowed to `joint_sweep`, if some are not

    @property
    def row_weights(self) -> Array:
        return self.batch.spread(self.weights) * self.batch.mask


class State(NamedTuple):
    blocks: Blocks
    e: Array  # [q, slots] the modes
    gamma: Array  # [K, L, T]


class _Progress(NamedTuple):
    sweeps: Array
    moved: Array
    step: Array
    state: State
    extra: Array


def _rows(layout: Layout, data: Data, blocks: Blocks, e: Array) -> Rows:
    """With the residuals y - x' beta_k - z' u, [K, L, T]."""
    columns = Columns.of(layout, data.batch)
    shift = add_slices(combine(blocks.root.T, columns.z) * data.batch.spread(e))
    log_sigma = blocks.log_sigma[:, None, None]
    return Rows(columns.residuals(blocks) - shift, columns.observed, log_sigma, data.extra)


def _responsibilities(layout: Layout, data: Data, blocks: Blocks, e: Array) -> Array:
    logits = combine(blocks.alpha, Columns.of(layout, data.batch).gate)
    return normalise(logits + data.law.log_density(_rows(layout, data, blocks, e)))[2]


def _mode_step(layout: Layout, data: Data, state: State) -> tuple[Array, Array]:
    """The modes given the responsibilities, and the inverse of the paper's Hessian H_i."""
    (blocks, e, gamma), batch = state, data.batch
    rows = _rows(layout, data, blocks, e)
    loading = combine(blocks.root.T, Columns.of(layout, batch).z)
    slope = batch.total(loading * add_slices(gamma * data.law.pull(rows)[0]))
    curvature = batch.total(loading[:, None] * loading * add_slices(gamma * data.law.weight(rows)))
    covariance = small_matrices.inverse(small_matrices.plus_identity(curvature))
    return e + small_matrices.apply(covariance, slope - e), covariance


def _solve(matrix: Array, vector: Array, along: Array | None = None, first: int = 0) -> Array:
    """A Newton step that stays put in directions without information.

    The damping acts on the step and not on the estimate, so it moves no fixed point. It is
    kept within `along`, where its entries begin at `first`.
    """
    if along is not None:
        free = along[first : first + len(vector), first : first + len(vector)]
        matrix, vector = free @ matrix @ free + jnp.eye(len(free)) - free, free @ vector
    damped = matrix + jnp.diag(1e-12 * jnp.diag(matrix) + 1e-12)
    return jnp.linalg.solve(damped, vector)


def _gram(weights: Array, columns: Array) -> Array:
    """`weighted_gram` of the columns with themselves."""
    (a, b), n, rows = weights.shape[:2], len(columns), flat(columns).T
    if n > 12 or rows.size * n > 2**22:
        return weighted_gram(weights, columns, columns)
    # Few columns make too thin a product for XLA; that with all their pairs is far quicker.
    pairs = (rows[:, :, None] * rows[:, None]).reshape(len(rows), n * n)
    return (flat(weights) @ pairs).reshape(a, b, n, n).swapaxes(1, 2).reshape(a * n, b * n)


def _update_coefficients(
    layout: Layout, data: Data, state: State, covariance: Array | None, linear_at: Rows
) -> State:
    """Weighted least squares for beta with u held; or, given H^-1, for beta, kappa and u.

    The law is linearised where the modes were, so that they are exactly the modes of this step.
    """
    (blocks, e, gamma), batch = state, data.batch
    columns, k = Columns.of(layout, batch), layout.n_experts
    n_shared = layout.shared - (layout.kappa if covariance is None else 0)
    x = jnp.concatenate([columns.own, columns.shared[:n_shared]])
    places = layout.mean_places[:, : layout.own + n_shared]
    fold = np.eye(k * layout.own + n_shared)[places]  # [K, columns, coefficients]

    weight, residual = data.law.weight(linear_at), _rows(layout, data, blocks, e).residual
    slope = weight * residual
    if not isinstance(data.law, Normal):
        slope += data.law.pull(linear_at)[0] - weight * linear_at.residual
    precision = gamma * weight
    weighted = precision * data.row_weights
    gram = _gram(weighted[:, None], x).reshape(k, len(x), len(x))
    normal = jnp.einsum("kia,kij,kjb->ab", fold, gram, fold)
    pulls = flat(gamma * data.row_weights * slope)
    pulled = jnp.stack([pull @ flat(x).T for pull in pulls])  # quicker in XLA than one product
    score = jnp.einsum("kia,ki->a", fold, pulled)
    if covariance is not None and layout.n_random:
        loading = combine(blocks.root.T, columns.z)
        cross = batch.total(precision[:, None, None] * x[:, None] * loading)
        cross = jnp.tensordot(fold, cross, [(0, 1), (0, 1)])  # [coefficients, q, slots]
        response = add_slices(cross[:, None] * covariance, axis=2)  # -d(modes) / d(coefficients)
        normal -= jnp.tensordot(response * data.weights, cross, [(1, 2), (1, 2)])
        step = _solve(normal, score, data.along)
        e = e - jnp.tensordot(step, response, 1)
    else:
        step = _solve(normal, score, data.along)
    beta = blocks.beta + step[layout.index.beta]
    shared = blocks.shared.at[:n_shared].add(step[k * layout.own :])
    return State(blocks._replace(beta=beta, shared=shared), e, gamma)


def _unknown(layout: Layout, data: Data, blocks: Blocks, covariance: Array) -> Array:
    """The variance of each row's z' u, [L, T]."""
    loading = combine(blocks.root.T, Columns.of(layout, data.batch).z)
    return add_slices(loading * small_matrices.apply(data.batch.spread(covariance), loading))


def _update_extra(layout: Layout, data: Data, state: State) -> Array:
    """A scoring step in the law's own parameters, with u one deviation to each side of its mode."""
    if not (data.law.swept and len(data.extra)):
        return data.extra
    at, covariance = _rows(layout, data, state.blocks, state.e), _mode_step(layout, data, state)[1]
    deviation = jnp.sqrt(_unknown(layout, data, state.blocks, covariance))
    at = at._replace(residual=jnp.stack([at.residual - deviation, at.residual + deviation]))
    scores = jax.jacfwd(lambda extra: data.law.log_density(at._replace(extra=extra)))(data.extra)
    weighted = ((state.gamma * data.row_weights)[..., None] * scores).reshape(-1, len(data.extra))
    step = _solve(weighted.T @ scores.reshape(weighted.shape), weighted.sum(0))
    return data.law.stepped(data.extra, step)


def _update_sigma(layout: Layout, data: Data, state: State, covariance: Array) -> State:
    if not layout.scales:
        return state
    blocks, e, gamma = state
    weights, at = gamma * data.row_weights, _rows(layout, data, blocks, e)
    squares = data.law.squares(at, _unknown(layout, data, blocks, covariance))
    squares = (weights * squares).sum((1, 2))
    rows = weights.sum((1, 2))
    if layout.scales == 1:
        squares, rows = squares.sum(), rows.sum()
    log_sigma = jnp.maximum(0.5 * jnp.log(squares / rows), SMALLEST_LOG_SIGMA)
    free = True if data.along is None else jnp.diag(data.along)[layout.index.log_sigma] > 0.5
    log_sigma = jnp.where((rows > 1e-100) & free, log_sigma, blocks.log_sigma)
    return state._replace(blocks=blocks._replace(log_sigma=log_sigma))


def _update_kappa(layout: Layout, data: Data, state: State) -> State:
    """Regress the modes on w. With no entry aliased this is the paper's least squares."""
    if not layout.kappa:
        return state
    blocks, e, gamma = state
    shift = data.batch.subjects.T.reshape(layout.n_random, layout.kappa, -1)
    shift = jnp.tensordot(jnp.linalg.inv(blocks.root), shift, 1)
    normal = jnp.einsum("ams,s,ans->mn", shift, data.weights, shift)
    step = _solve(normal, jnp.einsum("ams,s,as->m", shift, data.weights, e))
    shared = blocks.shared.at[layout.shared - layout.kappa :].add(step)
    return State(blocks._replace(shared=shared), e - jnp.einsum("ams,m->as", shift, step), gamma)


def _update_covariance(layout: Layout, data: Data, state: State, covariance: Array) -> State:
    if not layout.n_random:
        return state
    blocks, e, gamma = state
    moment = ((e[:, None] * e + covariance) * data.weights).sum(-1) / data.weights.sum()
    factor = jnp.linalg.cholesky(moment * layout.correlated)
    e = jnp.tensordot(jnp.linalg.inv(factor), e, 1)
    return State(blocks._replace(root=blocks.root @ factor), e, gamma)


def _update_alpha(layout: Layout, data: Data, state: State) -> State:
    """One Newton step of the multinomial logit, halved until it gains."""
    if not (layout.n_experts - 1) * layout.gate:
        return state
    gate, weights, alpha = Columns.of(layout, data.batch).gate, data.row_weights, state.blocks.alpha

    def objective(alpha: Array) -> tuple[Array, Array]:
        log_pi, free = log_softmax(combine(alpha, gate)), alpha[1:].ravel()
        fit = jnp.sum(add_slices(state.gamma * log_pi) * weights)
        return fit - 0.5 * free @ data.gate_precision @ free, log_pi

    value, log_pi = objective(alpha)
    pi = jnp.exp(log_pi)
    score = jnp.tensordot((state.gamma - pi)[1:] * weights, gate, [(1, 2), (1, 2)]).ravel()
    spread = jnp.eye(len(pi) - 1)[..., None, None] * pi[1:] - pi[1:, None] * pi[1:]
    step = _solve(
        _gram(spread * weights, gate) + data.gate_precision,
        score - data.gate_precision @ alpha[1:].ravel(),
        data.along,
        layout.slices["alpha"].start,
    )
    step = jnp.zeros_like(alpha).at[1:].set(step.reshape(-1, layout.gate))
    size = jax.lax.while_loop(
        lambda size: (size > 1e-9) & ~(objective(alpha + size * step)[0] >= value - 1e-9),
        lambda size: size / 2,
        1.0,
    )
    alpha = jnp.where(size > 1e-9, alpha + size * step, alpha)
    return state._replace(blocks=state.blocks._replace(alpha=alpha))


def _until_still(step: Any, state: State, watch: Any, most: int) -> State:
    def advance(carry: tuple[int, Array, State]) -> tuple[int, Array, State]:
        new = step(carry[2])
        return carry[0] + 1, jnp.max(jnp.abs(watch(new) - watch(carry[2])), initial=0.0), new

    start = (0, jnp.asarray(jnp.inf), state)
    return jax.lax.while_loop(lambda c: (c[0] < most) & (c[1] > 1e-11), advance, start)[2]


@compiled("layout")
def paper_sweep(layout: Layout, data: Data, theta: Array, e: Array) -> tuple[Array, Array]:
    """One E-step and M-step from `theta`, climbing to the modes from `e` [q, slots]."""
    blocks = layout.unpack(theta)

    def towards_modes(state: State) -> State:
        e = _mode_step(layout, data, state)[0]
        return State(blocks, e, _responsibilities(layout, data, blocks, e))

    state = State(blocks, e, _responsibilities(layout, data, blocks, e))
    state = _until_still(towards_modes, state, lambda s: s.e, 500)
    covariance = _mode_step(layout, data, state)[1]
    state = _until_still(
        lambda s: _update_alpha(layout, data, s), state, lambda s: s.blocks.alpha, 50
    )
    state = _update_coefficients(layout, data, state, None, _rows(layout, data, blocks, state.e))
    state = _update_sigma(layout, data, state, covariance)
    state = _update_kappa(layout, data, state)
    state = _update_covariance(layout, data, state, covariance)
    return layout.pack(state.blocks), state.e


def joint_sweep(layout: Layout, data: Data, state: State) -> State:
    """The M-step for the state's responsibilities, with the modes moving along."""
    e, covariance = _mode_step(layout, data, state)
    before = _rows(layout, data, state.blocks, state.e)
    state = _update_coefficients(layout, data, state._replace(e=e), covariance, before)
    state = _update_sigma(layout, data, state, covariance)
    state = _update_covariance(layout, data, state, covariance)
    return _update_alpha(layout, data, state)


@compiled("layout")
def run_sweeps(
    layout: Layout,
    data: Data,
    theta: Array,
    e: Array,
    gamma: Array,
    held: Array,
    most: Array,
    tolerance: Array,
) -> tuple[Array, Array, Array, Array]:
    """Joint sweeps until nothing but the gate moves by `tolerance`, or `most` are done.

    The first `held` use the responsibilities `gamma`. Returns theta with the law's own parameters,
    the modes, the responsibilities and the number of sweeps.
    """

    def advance(carry: _Progress) -> _Progress:
        count, _, last, state, extra = carry
        now = replace(data, extra=extra)
        fresh = _responsibilities(layout, now, state.blocks, state.e)
        state = state._replace(gamma=jnp.where(count < held, gamma, fresh))
        new = joint_sweep(layout, now, state)
        extra = jnp.where(count > held, _update_extra(layout, now, state), extra)
        before = layout.pack(state.blocks)
        step = (layout.pack(new.blocks) - before) * (count >= held)
        # EM creeps. While its steps keep their direction, take up to three at once.
        cosine = step @ last / (jnp.linalg.norm(step) * jnp.linalg.norm(last) + 1e-300)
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
