"""The single updates of Laplace-EM, each in closed form, on standardised data.

They move several starts at once, so every array leads with an axis of starts, after any of the
random terms. Rows come last.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from memoe_ppl.inference.closed_form import ClosedForm, RowValues
from memoe_ppl.inference.floors import RIDGE
from memoe_ppl.inference.integration import small_matrices
from memoe_ppl.inference.integration.series import Series
from memoe_ppl.inference.layout import SMALLEST_LOG_SIGMA, Layout
from memoe_ppl.inference.standard_columns import StandardColumns, combine, exponentiate, softmax

_MOST_PAIRS = 2**23  # entries of the products of all pairs of columns, if they are to be kept
_NO_ROWS = 1e-8  # an expert with less weight keeps its sigma, which would be 0 / 0
_MOST_HALVINGS = 30  # of a Newton step; if even that loses, the gate stays
_SAFE_STEP = 0.3  # in standardised coefficients of the gate; so short a Newton step gains
_ROUNDING = 8  # units in the last place, that a sum over rows may have lost


@dataclass(frozen=True, eq=False)
class SweepData:
    layout: Layout
    form: ClosedForm
    columns: StandardColumns  # in the sweeps' precision; the gate's may be one a subject
    series: Series
    subjects: np.ndarray  # [S] their numbers
    source: np.ndarray  # [R] row numbers
    weights: np.ndarray  # [S]
    shifts: np.ndarray  # [S, (q, kappa)] d(mean of u) / d(kappa), for the paper's own M-step
    gate_precision: np.ndarray  # of the prior on alpha[1:], flattened
    along: np.ndarray | None = None  # [P, P] projects on the steps allowed, if some are not

    @property
    def dtype(self) -> np.dtype:
        return self.columns.y.dtype

    @cached_property
    def row_weights(self) -> np.ndarray:
        return self.series.spread(self.weights).astype(self.dtype)

    @cached_property
    def x(self) -> "Weighted":
        return Weighted(self.columns.x, self.row_weights)

    @cached_property
    def gate(self) -> "Weighted":
        by_row = self.columns.gate.shape[1] == len(self.source)
        return Weighted(
            self.columns.gate, self.row_weights if by_row else self.weights.astype(self.dtype)
        )

    @cached_property
    def zz(self) -> np.ndarray:
        return self.columns.z[:, None] * self.columns.z

    @cached_property
    def zx(self) -> scipy.sparse.csc_array:
        """[(q, p, S), R]; it takes weights of rows to each subject's sum of z x'."""
        z, x, count = self.columns.z, self.columns.x, len(self.weights)
        size, n_rows = len(z) * len(x), x.shape[1]
        places = self.series.spread(np.arange(count))[:, None] + count * np.arange(size)
        entries = (z[:, None] * x).reshape(size, n_rows).T.ravel(), places.ravel()
        return scipy.sparse.csc_array(
            (*entries, size * np.arange(n_rows + 1)), (size * count, n_rows)
        )


class Weighted:
    """Sums over all rows, each with its subject's weight, against some columns [n, R]."""

    def __init__(self, columns: np.ndarray, weights: np.ndarray) -> None:
        self.columns, self.weights, self.weighted = columns, weights, columns * weights
        few = len(columns) * columns.size < _MOST_PAIRS
        self.upper = np.triu_indices(len(columns))
        self._by_row, self.pairs = np.ascontiguousarray(self.weighted.T), None
        if few:
            self.pairs = np.ascontiguousarray(
                (self.weighted[self.upper[0]] * columns[self.upper[1]]).T
            )

    def sums(self, values: np.ndarray) -> np.ndarray:
        """[..., R] to [..., n]."""
        return combine(values, self._by_row).astype(float)

    def gram(self, values: np.ndarray) -> np.ndarray:
        """[..., R] to [..., n, n]."""
        gram, (a, b) = np.empty((*values.shape[:-1], *2 * [len(self.columns)])), self.upper
        if self.pairs is not None:
            gram[..., a, b] = gram[..., b, a] = combine(values, self.pairs)
            return gram
        for place in np.ndindex(values.shape[:-1]):
            gram[place] = (self.weighted * values[place]) @ self.columns.T
        return gram


class State(NamedTuple):
    theta: np.ndarray  # [T, P]
    e: np.ndarray  # [q, T, S] the modes, or after a quadrature the means
    gamma: np.ndarray  # [T, K, R]
    spread: np.ndarray | None = None  # [q, q, T, S] the covariances, after a quadrature

    def take(self, starts: np.ndarray) -> "State":
        spread = None if self.spread is None else self.spread[:, :, starts]
        return State(self.theta[starts], self.e[:, starts], self.gamma[starts], spread)


def roots(data: SweepData, theta: np.ndarray) -> np.ndarray:
    """[q, q, T, 1]."""
    layout = data.layout
    root = np.zeros((layout.n_random, layout.n_random, len(theta), 1))
    row, column = layout.root_entries
    root[row, column, :, 0] = theta[:, layout.slices["root"]].T
    return root


def row_residuals(
    data: SweepData, theta: np.ndarray, e: np.ndarray, root: np.ndarray | None = None
) -> RowValues:
    """With the residuals y - x' beta_k - z' u, [T, K, R]. With its `root`, e may be by class."""
    layout, columns = data.layout, data.columns
    residual = columns.residuals(layout, theta)
    if len(e):
        u = small_matrices.apply(roots(data, theta) if root is None else root, e).astype(data.dtype)
        shift = np.einsum("ar,atr->tr", columns.z, data.series.spread(u))
        residual -= shift.reshape(len(theta), -1, shift.shape[-1])
    log_sigma = theta[:, layout.index.log_sigma, None].astype(data.dtype)
    return RowValues(residual, columns.observed, log_sigma, theta[:, layout.slices["extra"]])


def gate_logits(data: SweepData, theta: np.ndarray) -> np.ndarray:
    layout, count = data.layout, len(theta)
    alpha = np.zeros((count, layout.n_experts * layout.gate), data.dtype)
    alpha[:, layout.gate :] = theta[:, layout.slices["alpha"]]
    return combine(alpha.reshape(count, layout.n_experts, layout.gate), data.columns.gate)


def responsibilities(data: SweepData, rows: RowValues, logits: np.ndarray) -> np.ndarray:
    terms = data.form.by_theta(data.form.log_density, rows).astype(data.dtype, copy=False)
    terms += logits
    terms /= exponentiate(terms, 1)[1]
    return terms


class Linearised(NamedTuple):
    """Each row's slope and curvature in each expert's mean, times gamma, [T, K, R]."""

    slope: np.ndarray
    precision: np.ndarray

    @classmethod
    def at(cls, data: SweepData, rows: RowValues, gamma: np.ndarray) -> "Linearised":
        form = data.form
        precision = (gamma * form.by_theta(form.weight, rows)).astype(data.dtype, copy=False)
        if form.quadratic:
            return cls(precision * rows.residual, precision)
        slope = gamma * form.by_theta(form.slope_and_curvature, rows)[0]
        return cls(slope.astype(data.dtype, copy=False), precision)


class ModeStep(NamedTuple):
    move: np.ndarray  # [q, T, S]
    covariance: np.ndarray  # [q, q, T, S] the inverse of
    precision: np.ndarray  # the paper's H_i


def mode_step(data: SweepData, root: np.ndarray, e: np.ndarray, linear: Linearised) -> ModeStep:
    """The step to the modes, given the responsibilities."""
    if not len(e):
        return ModeStep(e, e[None][:0], e[None][:0])
    slope = data.series.total(data.columns.z[:, None] * linear.slope.sum(1))
    curvature = data.series.total(data.zz[:, :, None] * linear.precision.sum(1))
    precision = small_matrices.plus_identity(small_matrices.rotate(root, curvature))
    covariance = small_matrices.inverse(precision)
    move = small_matrices.apply(covariance, (root * slope[:, None]).sum(0) - e)
    return ModeStep(move, covariance, precision)


def damped_solve(
    data: SweepData, matrix: np.ndarray, vector: np.ndarray, first: int | None = None
) -> np.ndarray:
    """Newton steps [T, n] that stay put in directions without information.

    The damping acts on the step and not on the estimate, so it moves no fixed point. If the step's
    entries begin at `first` in theta, it is kept to what the data allow.
    """
    size = vector.shape[-1]
    if data.along is not None and first is not None:
        free = data.along[first : first + size, first : first + size]
        matrix, vector = free @ matrix @ free + np.eye(size) - free, vector @ free
    diagonal = np.einsum("taa->ta", matrix)
    diagonal += RIDGE * (diagonal + 1)
    try:
        return np.linalg.solve(matrix, vector[..., None])[..., 0]
    except np.linalg.LinAlgError:  # one start has failed, which must not stop the others
        if len(matrix) == 1:
            return np.full(vector.shape, np.nan)
        return np.vstack(
            [damped_solve(data, m[None], v[None]) for m, v in zip(matrix, vector, strict=True)]
        )


def update_coefficients(
    data: SweepData, state: State, linear: Linearised, modes: ModeStep | None = None
) -> State:
    """Weighted least squares for beta with u held; or, given `mode_step`, for beta, kappa and u."""
    layout, theta, e = data.layout, state.theta.copy(), state.e
    size = layout.slices["shared"].stop - (layout.kappa if modes is None else 0)
    normal, score = data.x.gram(linear.precision), data.x.sums(linear.slope)
    if modes is None or not len(e):
        step = solve_coefficients(data, normal, score, size)
    else:
        move, covariance = (part.astype(data.dtype) for part in modes[:2])
        weights = data.weights.astype(data.dtype)
        cross = cross_products(data, roots(data, theta), linear.precision)
        response = small_matrices.apply(covariance[:, :, :, None], cross)  # -d(modes) / d(them)
        score -= (cross @ (move * weights)[..., None]).sum(0).reshape(score.shape)
        shared = ((response * weights) @ cross.mT).sum(0)
        step = solve_coefficients(data, normal, score, size, shared)
        own = step[:, None, layout.mean_places.ravel()].astype(data.dtype)
        e = e + modes.move - (own @ response)[:, :, 0]
    theta[:, :size] += step
    return state._replace(theta=theta, e=e)


def cross_products(data: SweepData, root: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Each subject's curvature between e and each expert's coefficients, [q, T, (K, p), S]."""
    (t, k, n_rows), q, p = precision.shape, len(root), len(data.columns.x)
    cross = data.zx @ np.ascontiguousarray(precision.reshape(t * k, n_rows).T)
    cross = cross.reshape(q, p, len(data.weights), t, k).transpose(0, 3, 4, 1, 2)
    cross = cross.reshape(q, 1, t, k * p, len(data.weights))
    return (root.astype(data.dtype)[..., None] * cross).sum(0)


def solve_coefficients(
    data: SweepData,
    normal: np.ndarray,
    score: np.ndarray,
    size: int,
    taken: np.ndarray | float = 0.0,
) -> np.ndarray:
    """The step in the first `size` entries of theta, from each expert's equations [T, K, p, ...].

    `taken` [T, (K, p), (K, p)] is the information that the effects take from them.
    """
    t, k, p = score.shape
    whole = side_by_side(normal)
    np.einsum("taa->ta", whole)[:] *= 1 + _ROUNDING * float(np.finfo(data.dtype).eps)
    fold = np.eye(data.layout.size)[data.layout.mean_places.ravel(), :size]
    return damped_solve(data, fold.T @ (whole - taken) @ fold, score.reshape(t, k * p) @ fold, 0)


def side_by_side(matrices: np.ndarray) -> np.ndarray:
    """[T, K, p, p] as block diagonal matrices."""
    t, k, p, _ = matrices.shape
    return (matrices[:, :, :, None] * np.eye(k)[:, None, :, None]).reshape(t, k * p, k * p)


def effect_variance(data: SweepData, root: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The variance of each row's z' u, [T, 1, R]."""
    if not len(root):
        return np.zeros((root.shape[2], 1, len(data.source)), data.dtype)
    of_u = (root[:, None] * (root[:, :, None] * covariance).sum(1)).sum(2).astype(data.dtype)
    return np.einsum("abr,abtr->tr", data.zz, data.series.spread(of_u))[:, None]


def update_sigma(data: SweepData, state: State, covariance: np.ndarray) -> State:
    if not data.layout.scales:
        return state
    rows = row_residuals(data, state.theta, state.e)
    unknown = effect_variance(data, roots(data, state.theta), covariance)
    return set_sigma(
        data, state, state.gamma * data.form.by_theta(data.form.squares, rows, unknown)
    )


def set_sigma(data: SweepData, state: State, squares: np.ndarray) -> State:
    """From each row's expected `squares` in each expert, times gamma."""
    layout, (theta, e, gamma, _) = data.layout, state
    squares, size = ((part @ data.row_weights).astype(float) for part in (squares, gamma))
    if layout.scales == 1:
        squares, size = squares.sum(1, keepdims=True), size.sum(1, keepdims=True)
    log_sigma = np.maximum(0.5 * np.log(squares / size), SMALLEST_LOG_SIGMA)
    at = layout.slices["log_sigma"]
    free = True if data.along is None else np.diag(data.along)[at] > 0.5
    theta = theta.copy()
    theta[:, at] = np.where((size > _NO_ROWS) & free, log_sigma, theta[:, at])
    return state._replace(theta=theta, e=e)


def update_kappa(data: SweepData, state: State) -> State:
    """Regress the modes on w. With no entry aliased this is the paper's least squares."""
    layout, (theta, e, *_) = data.layout, state
    if not layout.kappa:
        return state
    shift = data.shifts.reshape(-1, layout.n_random, layout.kappa)
    shift = np.einsum("tab,sbm->tsam", np.linalg.inv(layout.unpack(theta).root), shift)
    normal = np.einsum("tsam,s,tsan->tmn", shift, data.weights, shift)
    step = damped_solve(data, normal, np.einsum("tsam,s,ats->tm", shift, data.weights, e))
    theta, end = theta.copy(), layout.slices["shared"].stop
    theta[:, end - layout.kappa : end] += step
    return state._replace(theta=theta, e=e - np.einsum("tsam,tm->ats", shift, step))


def update_covariance(data: SweepData, state: State, covariance: np.ndarray) -> State:
    layout, (theta, e, *_) = data.layout, state
    if not layout.n_random:
        return state
    moment = (e[:, None] * e + covariance) @ (data.weights / data.weights.sum())
    factor = cholesky(moment.transpose(2, 0, 1) * layout.correlated)
    theta, root = theta.copy(), layout.unpack(theta).root @ factor
    theta[:, layout.slices["root"]] = root[:, *layout.root_entries]
    return state._replace(theta=theta, e=(np.linalg.inv(factor) @ e.swapaxes(0, 1)).swapaxes(0, 1))


def cholesky(matrices: np.ndarray) -> np.ndarray:
    """Of [..., q, q]; NaN where one has none. A start that has failed must not stop the others."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        sizes = np.linalg.eigvalsh(np.nan_to_num(matrices, posinf=0, neginf=0))
        factor, sound = np.full(matrices.shape, np.nan), sizes[..., 0] > RIDGE * sizes[..., -1]
        factor[sound] = np.linalg.cholesky(matrices[sound])
        return factor


def update_alpha(data: SweepData, state: State, logits: np.ndarray) -> State:
    """One Newton step of the multinomial logit from its `logits`, halved until it gains."""
    layout, (theta, e, *_), (t, k, _) = data.layout, state, logits.shape
    if not (k - 1) * layout.gate:
        return state
    at, prior, (pi, log_total) = layout.slices["alpha"], data.gate_precision, softmax(logits, 1)
    alpha, seen = theta[:, at], data.gate.sums(state.gamma[:, 1:]).reshape(t, -1)
    information = np.empty((t, k - 1, layout.gate, k - 1, layout.gate))
    for a in range(k - 1):
        spread = -pi[:, a + 1 :]
        spread[:, 0] += 1
        gram = data.gate.gram(spread * pi[:, a + 1, None])
        information[:, a:, :, a], information[:, a, :, a:] = gram, gram.swapaxes(1, 2)
    information = information.reshape(t, len(prior), len(prior))
    information *= 1 + np.eye(len(prior)) * _ROUNDING * float(np.finfo(data.dtype).eps)
    score = seen - data.gate.sums(pi[:, 1:]).reshape(t, -1) - alpha @ prior
    step = damped_solve(data, information + prior, score, at.start)
    theta = theta.copy()
    theta[:, at] += step
    long = np.flatnonzero(np.abs(step).max(1) > _SAFE_STEP)
    for _ in range(_MOST_HALVINGS):
        if not len(long):
            break
        after = softmax(gate_logits(data, theta[long]), 1)[1]
        gain = ((seen - (alpha + step / 2) @ prior) * step)[long].sum(1)
        long = long[~(gain >= (after - log_total[long]) @ data.gate.weights)]
        step[long] /= 2
        theta[long, at] -= step[long]
        long = long[np.abs(step[long]).max(1) > _SAFE_STEP]
    theta[long, at] = alpha[long]
    return state._replace(theta=theta, e=e)
