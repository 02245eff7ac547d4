"""For each subject and class, the integral over the random effects, in NumPy.

Given its class, a subject's integrand under a log-concave distribution has one mode. So each such
pair gets a rule of its own about that mode, and goes up the ladder of rules until two in a row
agree.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from memoe_ppl.inference.closed_form import ClosedForm, RowValues
from memoe_ppl.inference.floors import LEAST_TOLERANCE
from memoe_ppl.inference.integration import rules
from memoe_ppl.inference.integration.panel import ragged_range
from memoe_ppl.inference.integration.quadrature import Accuracy

_ENTRIES = 2**15  # rows times nodes at once; arrays of that size stay in the processor's cache
_MOST_STEPS = 200  # from far above a count, Newton comes down by one unit of log mean a step
_AT_MODE = 1e-4  # a step that would gain less is the last; a rule need not be centred exactly
_LAPLACE_ERROR = 10.0  # as a factor, by which Laplace's value may understate a class's probability
_SHARP = 100.0  # a posterior precision above which the information needs more exact moments
_SPARE = 1e-3  # nodes are kept this far below the negligible, as derivatives weigh the tails more
_ROUNDING = 1e-9  # a step that loses no more has not gone downhill
_NO_STEP = 1e-12  # one shortened so far moves nothing


class Pairs(NamedTuple):
    """Some pairs of a subject and a class, with their rows end to end."""

    form: ClosedForm
    extra: np.ndarray
    counts: np.ndarray  # [A] of rows
    row: np.ndarray  # [R] places in the data
    residual: np.ndarray  # [R] at e = 0
    loading: np.ndarray  # [q, R] of the mean on e
    observed: np.ndarray  # [columns, R]
    log_sigma: np.ndarray  # [R]

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.counts) - self.counts

    def take(self, chosen: np.ndarray) -> "Pairs":
        """`chosen` ascend."""
        if len(chosen) == len(self.counts):
            return self
        counts = self.counts[chosen]
        rows = self.starts[chosen].repeat(counts) + ragged_range(counts)
        return Pairs(self.form, self.extra, counts, *(part.take(rows, -1) for part in self[3:]))

    def pieces(self, chosen: np.ndarray, n_nodes: int) -> Iterator[np.ndarray]:
        """`chosen`, in parts of a bounded size."""
        group = np.cumsum(self.counts[chosen]) * n_nodes // _ENTRIES
        yield from np.split(chosen, np.flatnonzero(np.diff(group)) + 1) if len(chosen) else ()

    def spread(self, values: np.ndarray) -> np.ndarray:
        """[..., A] to [..., R]."""
        return values.repeat(self.counts, -1)

    def total(self, values: np.ndarray) -> np.ndarray:
        """[..., R] to [..., A]."""
        return np.add.reduceat(values, self.starts, -1)

    def rows(self, shift: np.ndarray) -> RowValues:
        return RowValues(self.residual - shift, self.observed, self.log_sigma, self.extra)


class PairFrames(NamedTuple):
    """Each pair's nodes are ``centre + axes @ point``."""

    centre: np.ndarray  # [A, q]
    axes: np.ndarray  # [A, q, q], triangular

    def take(self, chosen: np.ndarray) -> "PairFrames":
        return PairFrames(self.centre[chosen], self.axes[chosen])

    def place(self, pairs: Pairs, rule: rules.Rule) -> tuple[np.ndarray, RowValues]:
        """The nodes e [q, Q, A], and the rows there [Q, R]."""
        points = np.column_stack([np.ones(len(rule.points)), rule.points])
        maps = np.concatenate([self.centre[..., None], self.axes], -1).transpose(1, 2, 0)
        shift = points @ (pairs.spread(maps) * pairs.loading[:, None]).sum(0)
        return points @ maps, pairs.rows(shift)


class Piece(NamedTuple):
    """Some pairs' posteriors on one rule."""

    chosen: np.ndarray  # [A]
    rule: rules.Rule
    weights: np.ndarray  # [Q, A], summing to 1 for each pair


class Integrals(NamedTuple):
    log_marginal: np.ndarray  # [K, S] log p(y_i | class)
    error: np.ndarray  # [K, S]
    frames: PairFrames
    pieces: list[Piece]  # a pair whose class is negligible is in none


def integrate(pairs: Pairs, log_gate: np.ndarray, accuracy: Accuracy) -> Integrals:
    """The pairs go class by class, as `log_gate` [K, S] does. A negligible one gets no rule."""
    q, shape = len(pairs.loading), log_gate.shape
    frames, log_peak, sharpness = _modes(pairs)
    log_width = np.log(np.einsum("aii->ai", frames.axes)).sum(1)
    values, error = log_peak + log_width, np.zeros(len(log_peak))
    share = softmax(log_gate + values.reshape(shape), axis=0).ravel()
    pending = np.flatnonzero(~(_LAPLACE_ERROR * share < accuracy.negligible))
    ladder = rules.ladder(q)[: accuracy.rungs] if q else (rules.degree_three(0),)
    tolerance = np.maximum(accuracy.tolerance * np.minimum(1, _SHARP / sharpness), LEAST_TOLERANCE)
    moments, pieces = np.zeros((q + 1, len(values))), []
    for rung, rule in enumerate(ladder):
        powers, left = np.vstack([rule.points.T, (rule.points**2).sum(1)]), [pending[:0]]
        for chosen in pairs.pieces(pending, len(rule.points)):
            some = pairs.take(chosen)
            e, rows = frames.take(chosen).place(some, rule)
            terms = some.total(pairs.form.log_density(rows)) - 0.5 * (e**2).sum(0)
            terms += rule.log_weights[:, None] - 0.5 * q * rules.LOG_2PI
            top = terms.max(0)
            weights = np.exp(np.maximum(terms - top, -100))
            mass = weights.sum(0)
            weights /= mass
            value, moment = top + np.log(mass) + log_width[chosen], powers @ weights
            change = np.abs(value - values[chosen])
            moved = 0.1 * np.abs(moment - moments[:, chosen]).max(0) / np.maximum(moment[-1], 1)
            doubt = np.maximum(change, moved) * np.sqrt(share[chosen])
            values[chosen], error[chosen], moments[:, chosen] = value, change * (rung > 0), moment
            done = (rung == len(ladder) - 1) | ((rung > 0) & ~(doubt > tolerance[chosen]))
            left.append(chosen[~done])
            if done.any():
                used = weights[:, done].max(1) >= accuracy.negligible * _SPARE
                kept = rules.Rule(rule.points[used], rule.log_weights[used])
                pieces.append(Piece(chosen[done], kept, weights[used][:, done]))
        pending = np.concatenate(left)
    return Integrals(values.reshape(shape), error.reshape(shape), frames, pieces)


def _modes(pairs: Pairs) -> tuple[PairFrames, np.ndarray, np.ndarray]:
    """Each pair's frame, its mode's log density, and the trace of the precision there."""
    count, q = len(pairs.counts), len(pairs.loading)
    e, step, log_peak = np.zeros((count, q)), np.zeros((count, q)), np.full(count, -np.inf)
    precision, moving, some = np.tile(np.eye(q), (count, 1, 1)), np.arange(count), pairs
    for _ in range(_MOST_STEPS):
        trial = e[moving] + step[moving]
        rows = some.rows((some.loading * some.spread(trial.T)).sum(0))
        value = some.total(pairs.form.log_density(rows)) - 0.5 * (trial**2).sum(1)
        slope, curvature = pairs.form.slope_and_curvature(rows)
        slope = some.total(some.loading * slope).T - trial
        curvature = some.total(some.loading[:, None] * (some.loading * curvature)).T + np.eye(q)
        axes = _axes(curvature)
        ahead = np.einsum("aij,aj->ai", axes, np.einsum("aij,ai->aj", axes, slope))
        rise = (ahead * slope).sum(1)
        better = (value >= log_peak[moving] - _ROUNDING) & np.isfinite(rise)
        step[moving] /= 4
        at = moving[better]
        e[at], step[at] = trial[better], ahead[better]
        log_peak[at], precision[at] = value[better], curvature[better]
        going = np.where(better, rise > _AT_MODE, np.abs(step[moving]).sum(1) > _NO_STEP)
        if not going.any():
            break
        moving, some = moving[going], some.take(np.flatnonzero(going))
    return (
        PairFrames(e + step, _axes(precision)),
        log_peak,
        np.maximum(np.einsum("aii->a", precision), 1),
    )


def _axes(precision: np.ndarray) -> np.ndarray:
    """Triangular roots of the inverses of [A, q, q], by Gram and Schmidt.

    Each is the identity plus a curvature, so no pivot is below 1 but by rounding. LAPACK would
    take longer on matrices this small, and would raise at hopeless parameters.
    """
    axes = np.zeros(precision.shape)
    for j in range(precision.shape[-1]):
        earlier, column = axes[:, :, :j], precision[:, :, j]
        along = np.einsum("aib,ai->ab", earlier, column)
        axes[:, :, j] = -np.einsum("aib,ab->ai", earlier, along)
        axes[:, j, j] = 1
        axes[:, :, j] /= np.sqrt(np.maximum(column[:, j] - (along**2).sum(1), 1))[:, None]
    return axes
