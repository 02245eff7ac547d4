"""Any model's predictive tails, by quasi-random importance sampling of the random effects.

A series is cut into stretches that double in length, so the work grows in step with the rows.
One set of points serves all rows of a stretch. They lie around the modes of the posterior before
the stretch and of that after it: the first holds the bulk of a row's predictive distribution, and
the second the effects that explain a response far out in its tail. Rows on which the quarters of
the points disagree are taken again, in shorter stretches and with more points.
"""

import functools
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from memoe_ppl.design import Design
from memoe_ppl.design.encoding.arrays import take_rows
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.families.tails import Tails
from memoe_ppl.inference.floors import HUGE
from memoe_ppl.inference.integration.importance import Proposal, even_points, root_of
from memoe_ppl.inference.integration.series import ragged_range
from memoe_ppl.prediction.conditioning.components import Components
from memoe_ppl.prediction.conditioning.posterior import SubjectPosterior, over_subjects
from memoe_ppl.prediction.predictive.rows import row_distributions
from memoe_ppl.prediction.predictive.tails import PredictiveTails, mean_and_tails, tails_of

TOLERANCE = 0.02  # on a score's standard error; it adds under 0.0004 to the scores' variance of 1
_QUARTERS = 4
TASK = 32  # points in one slot of compiled code
_ROUNDS = 5  # each has four times the points of the one before
_MOST_WORK = 2e7  # rows times points in a later round, or four times the first's
_LIGHTEST_MODE = 1e-3  # a lighter mode gets no points of its own
_SHOULDER = 2.5  # its points then reach about 9 deviations


class _Stretches(NamedTuple):
    """Rows `start` to `stop` of a subject's series."""

    subject: np.ndarray
    start: np.ndarray
    stop: np.ndarray


class _Series(NamedTuple):
    problem: Problem
    theta: np.ndarray
    design: Design
    # The first round's prefixes. They lie idle in later rounds' panels, whose batches then keep
    # the shape that has been compiled.
    padding: np.ndarray

    def prefixes(self, ends: np.ndarray) -> tuple[Design, np.ndarray]:
        """For each (length, subject), the series' first rows as a subject of their own; and those
        rows' numbers."""
        length, subject = np.vstack([ends, self.padding]).T
        rows = np.searchsorted(self.design.subject, subject).repeat(length) + ragged_range(length)
        return take_rows(self.design, rows, np.arange(len(subject)).repeat(length)), rows


def place_rows(problem: Problem, theta: np.ndarray, design: Design) -> PredictiveTails:
    """The rows of `design` must stand subject by subject, each subject's in their order."""
    q, place = problem.density.n_random, ragged_range(np.bincount(design.subject))
    found = PredictiveTails(
        Tails(*np.zeros((3, len(place)))), np.zeros(len(place)), np.zeros(len(place))
    )
    # Places 0, 1, 2 to 3, 4 to 7 and so on go together.
    label = np.frexp(place)[1] * (q > 0)
    rows = np.arange(len(place))
    points = first = _first_points(q)
    padding = np.zeros((0, 2), int)
    for _ in range(_ROUNDS):
        edges = (np.diff(design.subject[rows], prepend=-1) > 0) | (np.diff(label, prepend=-1) != 0)
        begins, ends = rows[edges], rows[np.append(edges[1:], True)]
        stretches = _Stretches(design.subject[begins], place[begins], place[ends] + 1)
        if len(padding) and points * stretches.stop.sum() > max(
            _MOST_WORK, 4 * first * padding[:, 0].sum()
        ):
            break
        done, fresh = _sample(_Series(problem, theta, design, padding), stretches, points)
        if not len(padding):
            padding = np.column_stack([stretches.stop, stretches.subject])
        for old, new in zip((*found.tails, *found[1:]), (*fresh.tails, *fresh[1:]), strict=True):
            old[done] = new
        rough = ~(found.error[rows] < TOLERANCE)
        if not q or not rough.any():
            break
        stretch = np.cumsum(edges)[rough] - 1
        rows, points = rows[rough], 4 * points
        label = 2 * stretch + (2 * rows > (begins + ends)[stretch])
    return found


def _first_points(q: int) -> int:
    """Around each mode."""
    return TASK * 2 ** min(q - 1, 2) if q else _QUARTERS


def _modes(posterior: SubjectPosterior) -> Components:
    modes = posterior.components.reduced().modes()[0]
    return modes.take((modes.weight > _LIGHTEST_MODE) & np.isfinite(modes.mean).all(1))


def _propose(series: _Series, at: _Stretches) -> Proposal:
    """Its owners are the stretches."""
    q, count = series.problem.density.n_random, len(at.subject)
    if not q:
        return Proposal(np.arange(count), np.zeros((count, 0)), np.zeros((count, 0, 0)))
    ends = np.column_stack([np.append(at.start, at.stop), np.tile(at.subject, 2)])
    ends, which = np.unique(ends, axis=0, return_inverse=True)  # the empty prefixes come first
    empty, (before, after) = (ends[:, 0] == 0).sum(), which.reshape(2, count)
    likelihood = series.problem.likelihood(series.prefixes(ends[empty:])[0])
    parts = over_subjects(_modes, likelihood, series.theta, count=len(ends) - empty, rough=True)
    modes = Components.joined(parts)
    modes = modes.take(np.lexsort((-modes.weight, modes.subject)))
    place = empty + modes.subject, ragged_range(np.bincount(modes.subject))
    # The prior stands for an empty prefix, and for one whose posterior was not found.
    usable = np.arange(place[1].max(initial=0) + 1) == np.zeros((len(ends), 1))
    mean, root = np.zeros((*usable.shape, q)), np.tile(np.eye(q), (*usable.shape, 1, 1))
    usable[place], mean[place], root[place] = True, modes.mean, root_of(modes.covariance)

    # The earlier posterior's leading mode comes a second time, wider, for any shoulder it has.
    leading = (usable.cumsum(1) == 1) & usable & (ends[:, :1] > 0)
    stretch, role, mode = np.nonzero(np.stack([usable[before], usable[after], leading[before]], 1))
    end = np.where(role == 1, after[stretch], before[stretch])
    # The first coordinate of the points is the most even. It goes along the line on which the
    # stretch tells most, where a narrow noise makes a step of the tail's probability.
    own, later = root[end, mode], root[after[stretch], 0]
    shrunk = np.linalg.solve(own, later)
    own = own @ np.linalg.eigh(shrunk @ shrunk.mT)[1]
    # Points spread too widely reach the tails; in many dimensions little can be spared.
    wider = (1 + 0.7 / np.sqrt(q)) * np.where(role == 2, _SHOULDER, 1)
    return Proposal(stretch, mean[end, mode], own * wider[:, None, None])


@functools.cache
def _standard_points(q: int, count: int) -> np.ndarray:
    """[tasks, points, q]. Each task takes an equal share of each quarter of the sequence."""
    if not q:
        return np.zeros((1, count, 0))
    by_quarter = even_points(q, count).reshape(_QUARTERS, count // TASK, -1, q)
    return by_quarter.swapaxes(0, 1).reshape(-1, TASK, q)


@np.errstate(divide="ignore", invalid="ignore", over="ignore")  # `error` tells of what fails
def _sample(
    series: _Series, stretches: _Stretches, count: int
) -> tuple[np.ndarray, PredictiveTails]:
    """The stretches' rows, placed with `count` points around each mode."""
    order = np.argsort(stretches.stop, kind="stable")  # a batch then holds series of like length
    stretches = _Stretches(*(part[order] for part in stretches))
    problem, proposal = series.problem, _propose(series, stretches)
    standard = _standard_points(problem.density.n_random, count)
    shape = (len(proposal.owner) * len(standard), *standard.shape[1:])
    points = proposal.place(np.concatenate(standard))
    log_importance = (-0.5 * (points**2).sum(-1) - proposal.log_density(points)).reshape(shape[:2])
    stretch = proposal.owner.repeat(len(standard))
    prefixes, source = series.prefixes(np.column_stack([stretches.stop, stretches.subject]))
    place = ragged_range(stretches.stop)

    parts = []
    target = problem.program_target(prefixes)
    for task, row, found in row_distributions(
        mean_and_tails, target, series.theta, stretch, points.reshape(shape)
    ):
        wanted = np.flatnonzero(place[row] >= stretches.start[stretch[task]])
        log_weight = problem.density.labels.filter(found.prior, found.log_density, place[row])
        log_weight = (log_weight + found.log_subject)[wanted] + log_importance[
            task[wanted], :, None
        ]
        log_weight[np.isnan(log_weight)] = -np.inf  # far out, a program may overflow
        mean, description, side = found.take(wanted).answer
        parts.append((source[row[wanted]], *_sums(log_weight, tails_of(description, side), mean)))
    row, sums, means = map(np.concatenate, zip(*parts, strict=True))

    order = np.argsort(row, kind="stable")
    rows, first, owner = np.unique(row[order], return_index=True, return_inverse=True)
    quarters = np.logaddexp.reduceat(sums[order], first)
    whole = np.logaddexp.reduce(quarters, axis=2)
    share = np.exp(np.logaddexp.reduce(sums[order], (1, 2)) - np.logaddexp.reduce(whole, 1)[owner])
    mean = np.bincount(owner, np.where(share > 0, share * means[order], 0))
    scores = Tails(*quarters.swapaxes(0, 1)).normalised().scores()
    return rows, PredictiveTails(Tails(*whole.T).normalised(), mean, scores.std(1, ddof=1) / 2)


def _sums(log_weight: np.ndarray, tails: Tails, mean: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Each quarter's sum of the three probabilities, [rows, 3, quarters], and the mean."""
    terms = np.stack(tails, 1) + log_weight[:, None]
    terms[np.isnan(terms)] = -np.inf
    weight = np.exp(log_weight - log_weight.max((1, 2), keepdims=True))
    mean = np.where(weight > 0, weight * mean, 0).sum((1, 2)) / weight.sum((1, 2))
    return _log_sum(terms.reshape(len(terms), 3, _QUARTERS, -1), 3), mean


def _log_sum(terms: np.ndarray, axis: int) -> np.ndarray:
    """SciPy's `logsumexp`, in a fifth of its time."""
    top = np.maximum(terms.max(axis, keepdims=True), -HUGE)
    return np.log(np.exp(terms - top).sum(axis)) + top.squeeze(axis)
