"""The modes of each subject's integrand.

Given its labels a subject's integrand has one mode, so labellings make the starts: the gate's
own, all rows to one expert, and fixed pseudo-random ones. Each is optimised with the paper's
approximate Hessian, which is positive definite where the exact one need not be.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from memoe_ppl.inference.array_types import Constants, namespace, while_loop
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.floors import HUGE
from memoe_ppl.inference.integration import small_matrices
from memoe_ppl.inference.integration.integrand import Density, Local, Target, log_prior
from memoe_ppl.inference.integration.panel import Batch

STARTS_PER_TASK = 8
FURTHER_TASKS = 3
_FOLLOW_GATE, _LEAVE_OUT = -1, -2
_PATTERN_LENGTH = 64
_MOST_MODES = 12
_MOST_STEPS = 100  # from far above a count, Newton comes down by one unit of log mean a step
_NEGLIGIBLE = 14.0  # a mode with exp(-14) of the leading mode's mass is dropped
_SAME_MODE = 2.5  # standard deviations
_CONTENDING = 1.5 * _NEGLIGIBLE  # a start further below the best is not waited for
_ROUNDING = 1e-9  # a step that loses no more has not gone downhill
_LEAST_DAMPING = 1e-20  # a step shortened so far moves nothing
_SAME_WIDTH = 0.7  # in log volume: within a factor of 2
_NEAR_MODE = 5e-2  # in squared deviations; a rule of quadrature needs its centre no more exactly


class Peaks(NamedTuple):
    """Where each start ended: [S, starts, ...]."""

    centre: np.ndarray
    precision: np.ndarray
    log_peak: np.ndarray


class Modes(NamedTuple):
    """Distinct modes, subject by subject and the heaviest first."""

    owner: np.ndarray  # [M]
    centre: np.ndarray  # [M, q]
    root: np.ndarray  # [M, q, q] lower Cholesky factor of the precision
    log_peak: np.ndarray  # [M] log integrand at the mode

    def take(self, chosen: np.ndarray) -> "Modes":
        return Modes(*(field[chosen] for field in self))


class _ModeSearch(NamedTuple):
    e: Array
    log_peak: Array
    precision: Array
    step: Array
    rise: Array
    damping: Array


def find_modes(
    density: Density,
    local: Local,
    batch: Batch,
    e: Array,
    given: Array,
    *,
    free_steps: int | Array,
    tolerance: float,
    near: bool = False,
    held_steps: int = 8,
) -> tuple[Array, Array, Array]:
    """Maximise over `e` with the responsibilities `given`, then for `free_steps` with labels
    summed out. Returns the modes, their precisions and the log integrand there.

    From a start that is `near`, the optimisation may end at any step that leaves less than
    `tolerance`.
    """
    held_steps, by_experts = 1 if density.quadratic else held_steps, density.labels.by_subject
    xp = namespace(e, batch.columns)

    def advance(carry: tuple[Array, _ModeSearch]) -> tuple[Array, _ModeSearch]:
        count, state = carry
        held = (count < held_steps) | (free_steps == 0)
        trial = state.e + state.damping * state.step
        terms = local.terms(trial)
        log_peak, gamma = density.labels.sum_out(terms, batch)
        if (
            by_experts or not density.quadratic
        ):  # otherwise the held step is exact: no need to check
            weighted = xp.where(given > 0, given * terms.log_density, 0)
            log_peak = xp.where(held, batch.total(weighted.sum(0)), log_peak)
        log_peak += log_prior(trial)
        slope, curvature = local.slope_and_curvature(trial, xp.where(held, given, gamma))
        precision = small_matrices.plus_identity(curvature)
        step = small_matrices.apply(small_matrices.inverse(precision), slope - trial)
        rise = (step * (slope - trial)).sum(0)
        fresh = _ModeSearch(trial, log_peak, precision, step, rise, xp.ones_like(log_peak))
        better = (log_peak >= state.log_peak - _ROUNDING) | (count == held_steps)
        retry = state._replace(damping=state.damping / 4)
        kept = _ModeSearch(
            *map(functools.partial(xp.where, better & xp.isfinite(rise)), fresh, retry)
        )
        if not density.quadratic:  # the objective is about to change: start it from a known point
            switch = count == held_steps - 1
            kept = kept._replace(damping=xp.where(switch, 0.0, kept.damping))
        return count + 1, kept

    def unfinished(carry: tuple[Array, _ModeSearch]) -> Array:
        count, state = carry
        contends = state.log_peak > state.log_peak.max(0) - _CONTENDING
        moving = xp.any(contends & (state.rise > tolerance) & (state.damping > _LEAST_DAMPING))
        early = count < (1 if near else held_steps + (1 if density.n_experts == 1 else 3))
        return (count <= held_steps + free_steps) & (early | moving)

    flat = xp.zeros(e.shape[1:])
    identity = small_matrices.plus_identity(xp.zeros((len(e), *e.shape)))
    start = _ModeSearch(e, flat - xp.inf, identity, xp.zeros_like(e), flat, flat + 1)
    _, state = while_loop(xp, unfinished, advance, (xp.asarray(0), start))
    return state.e, state.precision, state.log_peak


def first_tasks(n_experts: int) -> int:
    """Tasks a subject that hold the gate's labelling and each expert's."""
    return -(-(n_experts + 1) // STARTS_PER_TASK)


@functools.cache
def _patterns(n_experts: int) -> np.ndarray:
    """Labellings [starts, rows]. Those that leave rows out find the narrow modes."""
    n_starts = STARTS_PER_TASK * (first_tasks(n_experts) + FURTHER_TASKS)
    rng = np.random.default_rng(0)
    labels = rng.integers(n_experts, size=(n_starts, _PATTERN_LENGTH))
    kept = rng.choice([1.0, 0.5, 0.25], size=(n_starts, 1))
    labels[rng.random(labels.shape) > kept] = _LEAVE_OUT
    labels[0] = _FOLLOW_GATE
    labels[1 : n_experts + 1] = np.arange(n_experts)[:, None]
    return labels


@compiled("density")
def _peaks(
    density: Density, theta: Array, constants: Constants, batch: Batch, starts: Array
) -> tuple[Array, Array, Array]:
    length, xp = len(batch.mask), namespace(theta)
    place = (batch.position * length + xp.arange(length)[:, None]) % _PATTERN_LENGTH
    labels = xp.asarray(_patterns(density.n_experts))[batch.spread(starts.T), place]
    e = xp.zeros((density.n_random, *starts.T.shape))
    local = density.local(theta, constants, batch)
    gate = xp.exp(local.terms(e[:, :1]).log_gate)
    gate = batch.spread(gate) if density.labels.by_subject else gate
    chosen = labels == xp.arange(density.n_experts)[:, None, None, None]
    given = xp.where(labels == _FOLLOW_GATE, gate, chosen)
    steps = 7 if density.quadratic else _MOST_STEPS
    e, precision, log_peak = find_modes(
        density, local, batch, e, given, free_steps=steps, tolerance=_NEAR_MODE
    )
    return e.T, precision.T, log_peak.T


def find_peaks(target: Target, theta: np.ndarray, subjects: np.ndarray, tasks: range) -> Peaks:
    """Optimise from the starts of the given tasks, for each subject."""
    density = target.density
    width = 1 if density.quadratic and density.n_experts == 1 else STARTS_PER_TASK
    starts = np.arange(tasks.start * width, tasks.stop * width).reshape(-1, width)
    results = target.panel.map(
        target.bind(_peaks, theta),
        np.repeat(subjects, len(tasks)),
        np.tile(starts, (len(subjects), 1)),
    )
    return Peaks(*(part.reshape(len(subjects), -1, *part.shape[2:]) for part in results))


def distinct_modes(peaks: Peaks) -> Modes:
    """Keep, heaviest first, the peaks that differ in place or width from all kept before."""
    root = _cholesky(peaks.precision)
    log_width = -np.log(np.einsum("smaa->sma", root)).sum(-1)
    mass = np.nan_to_num(peaks.log_peak + log_width, nan=-HUGE, neginf=-HUGE)
    mass[mass < mass.max(1, keepdims=True) - _NEGLIGIBLE] = -np.inf
    open_, owners = np.arange(len(mass)), []
    picks: list[np.ndarray] = []
    while len(open_) and len(picks) < _MOST_MODES:
        pick = mass[open_].argmax(1)
        owners.append(open_)
        picks.append(pick)
        gap = peaks.centre[open_] - peaks.centre[open_, pick][:, None]
        theirs = (np.einsum("sma,smab->smb", gap, root[open_]) ** 2).sum(-1)
        ours = ((gap @ root[open_, pick]) ** 2).sum(-1)
        alike = np.abs(log_width[open_] - log_width[open_, pick][:, None]) < _SAME_WIDTH
        same = alike & (np.maximum(ours, theirs) < _SAME_MODE**2)
        mass[open_] = np.where(same, -np.inf, mass[open_])
        open_ = open_[mass[open_].max(1) > -np.inf]
    owner, pick = np.concatenate(owners), np.concatenate(picks)
    order = np.argsort(owner, kind="stable")
    at = owner[order], pick[order]
    return Modes(at[0], peaks.centre[at], root[at], peaks.log_peak[at])


def _cholesky(precision: np.ndarray) -> np.ndarray:
    if precision.shape[-1] == 1:
        return np.sqrt(precision)
    try:
        return np.linalg.cholesky(precision)
    except np.linalg.LinAlgError:
        # A start that stuck where an exponential is huge has lost the prior's I to rounding.
        sizes, axes = np.linalg.eigh(np.nan_to_num(precision, posinf=0, neginf=0))
        upper = np.linalg.qr(np.sqrt(np.maximum(sizes, 1))[..., None] * axes.mT, mode="r")
        return upper.mT * np.sign(np.einsum("...aa->...a", upper))[..., None, :]
