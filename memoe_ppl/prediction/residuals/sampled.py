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
import scipy.special

from memoe_ppl.design import Design
from memoe_ppl.design.encoding.arrays import take_rows
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.families.tails import Tails
from memoe_ppl.inference.floors import HUGE
from memoe_ppl.inference.integration.panel import ragged_range
from memoe_ppl.inference.integration.quadrature import COARSE, integrate, join
from memoe_ppl.prediction.conditioning.posterior import moments
from memoe_ppl.prediction.residuals.rows import PredictiveTails, RowDistributions, row_distributions
from memoe_ppl.prediction.residuals.tails import tails_of

TOLERANCE = 0.02  # on a score's standard error; it adds under 0.0004 to the scores' variance of 1
_QUARTERS = 4
TASK = 32  # points in one slot of compiled code
_ROUNDS = 5  # each has four times the points of the one before
_MOST_WORK = 2e7  # rows times points in a later round, or four times the first's
_AT_ONCE = 1024  # posteriors sought together; it bounds the memory
_LIGHTEST_MODE = 1e-3  # a lighter mode gets no points of its own
_SHOULDER = 2.5  # its points then reach about 9 deviations
_NARROWEST = 1e-20  # a variance that rounding cannot undercut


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


class _Proposal(NamedTuple):
    """Normals, stretch by stretch. Each has the same number of points."""

    stretch: np.ndarray  # [M] ascending
    centre: np.ndarray  # [M, q]
    root: np.ndarray  # [M, q, q]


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


def draw_posterior(
    problem: Problem, theta: np.ndarray, design: Design, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """One draw of each subject's e [S, q] and last label [S], by importance resampling.

    A normal in the posterior's place would not do: after a few binary responses it is skewed.
    The rows of `design` must stand subject by subject.
    """
    q, counts = problem.density.n_random, np.bincount(design.subject)
    series = _Series(problem, theta, design, np.zeros((0, 2), int))
    proposal = _propose(series, _Stretches(np.arange(len(counts)), counts, counts))
    count = 2 * _first_points(q)  # resampling is biased by about one over their number
    noise = rng.normal(size=(len(proposal.stretch), count, q))
    points = proposal.centre[:, None] + noise @ proposal.root.mT
    log_importance = _log_importance(proposal, points).reshape(-1, TASK, 1)
    points, subject = points.reshape(-1, TASK, q), proposal.stretch.repeat(count // TASK)
    place, parts = ragged_range(counts), []
    for task, row, distributions in row_distributions(
        problem.program_target(design), theta, subject, points
    ):
        log_weight = _given_the_history(
            distributions, task, place[row], problem.density.labels.by_subject
        )
        last = place[row] == counts[subject[task]] - 1
        parts.append((log_weight + distributions.log_density)[last])
    keys = np.concatenate(parts) + log_importance
    keys = np.where(np.isnan(keys), -np.inf, keys) + rng.gumbel(size=keys.shape)
    keys = keys.reshape(len(subject), -1)
    chosen = np.lexsort((-keys.max(1), subject))[np.searchsorted(subject, np.arange(len(counts)))]
    point, label = np.divmod(keys[chosen].argmax(1), problem.density.n_experts)
    return points[chosen, point], label


def _first_points(q: int) -> int:
    """Around each mode."""
    return TASK * 2 ** min(q - 1, 2) if q else _QUARTERS


def _propose(series: _Series, at: _Stretches) -> _Proposal:
    q, count = series.problem.density.n_random, len(at.subject)
    if not q:
        return _Proposal(np.arange(count), np.zeros((count, 0)), np.zeros((count, 0, 0)))
    ends = np.column_stack([np.append(at.start, at.stop), np.tile(at.subject, 2)])
    ends, which = np.unique(ends, axis=0, return_inverse=True)  # the empty prefixes come first
    empty, (before, after) = (ends[:, 0] == 0).sum(), which.reshape(2, count)
    target = series.problem.target(series.prefixes(ends[empty:])[0])
    wanted = np.split(np.arange(len(ends) - empty), range(_AT_ONCE, len(ends) - empty, _AT_ONCE))
    nodes = join([integrate(target, series.theta, part, COARSE).nodes for part in wanted])
    width = nodes.mode.max() + 1
    group = (empty + nodes.subject) * width + nodes.mode
    mass, mean, covariance = (
        part.reshape(len(ends), width, *part.shape[1:])
        for part in moments(group, nodes.points, nodes.weights, len(ends) * width)
    )
    # The prior stands for an empty prefix, and for one whose posterior was not found.
    usable = np.isfinite(covariance).all((2, 3)) & (mass > _LIGHTEST_MODE)
    lost = ~usable.any(1)
    usable[lost, 0], mean[lost, 0], covariance[lost, 0] = True, 0, np.eye(q)
    sizes, axes = np.linalg.eigh(np.where(usable[..., None, None], covariance, np.eye(q)))
    root = axes * np.sqrt(np.maximum(sizes, _NARROWEST))[..., None, :]

    # The earlier posterior's leading mode comes a second time, wider, for any shoulder it has.
    leading = (usable.cumsum(1) == 1) & usable & (ends[:, :1] > 0)
    stretch, role, mode = np.nonzero(np.stack([usable[before], usable[after], leading[before]], 1))
    end = np.where(role == 1, after[stretch], before[stretch])
    # The first coordinate of the points is the most even. It goes along the line on which the
    # stretch tells most, where a narrow noise makes a step of the tail's probability.
    own, later = root[end, mode], root[after, usable[after].argmax(1)][stretch]
    shrunk = np.linalg.solve(own, later)
    own = own @ np.linalg.eigh(shrunk @ shrunk.mT)[1]
    # Points spread too widely reach the tails; in many dimensions little can be spared.
    wider = (1 + 0.7 / np.sqrt(q)) * np.where(role == 2, _SHOULDER, 1)
    return _Proposal(stretch, mean[end, mode], own * wider[:, None, None])


@functools.cache
def _standard_points(q: int, count: int) -> np.ndarray:
    """[tasks, points, q]. Each task takes an equal share of each quarter of the sequence."""
    if not q:
        return np.zeros((1, count, 0))
    uniform = scipy.stats.qmc.Sobol(q, seed=0).random(count)
    normal = scipy.special.ndtri((np.floor(uniform * count) + 0.5) / count)
    by_quarter = normal.reshape(_QUARTERS, count // TASK, -1, q)
    return by_quarter.swapaxes(0, 1).reshape(-1, TASK, q)


def _log_importance(proposal: _Proposal, points: np.ndarray) -> np.ndarray:
    """The prior over the proposal at `points` [M, n, q], up to a constant for each stretch."""
    first = np.searchsorted(proposal.stretch, proposal.stretch)
    siblings = np.bincount(proposal.stretch)[proposal.stretch]
    inverse, log_width = np.linalg.inv(proposal.root), np.linalg.slogdet(proposal.root)[1]
    log_proposal = np.full(points.shape[:2], -np.inf)
    for step in range(siblings.max()):
        here = np.flatnonzero(siblings > step)
        other = first[here] + step
        local = (points[here] - proposal.centre[other, None]) @ inverse[other].mT
        log_peak = -0.5 * np.einsum("mna,mna->mn", local, local) - log_width[other, None]
        log_proposal[here] = np.logaddexp(log_proposal[here], log_peak)
    return -0.5 * (points**2).sum(-1) - log_proposal


@np.errstate(divide="ignore", invalid="ignore", over="ignore")  # `error` tells of what fails
def _sample(
    series: _Series, stretches: _Stretches, count: int
) -> tuple[np.ndarray, PredictiveTails]:
    """The stretches' rows, placed with `count` points around each mode."""
    order = np.argsort(stretches.stop, kind="stable")  # a batch then holds series of like length
    stretches = _Stretches(*(part[order] for part in stretches))
    problem, proposal = series.problem, _propose(series, stretches)
    standard = _standard_points(problem.density.n_random, count)
    shape = (len(proposal.stretch) * len(standard), *standard.shape[1:])
    points = proposal.centre[:, None] + np.concatenate(standard) @ proposal.root.mT
    log_importance = _log_importance(proposal, points).reshape(shape[:2])
    stretch = proposal.stretch.repeat(len(standard))
    prefixes, source = series.prefixes(np.column_stack([stretches.stop, stretches.subject]))
    place = ragged_range(stretches.stop)

    parts = []
    target = problem.program_target(prefixes)
    for task, row, distributions in row_distributions(
        target, series.theta, stretch, points.reshape(shape)
    ):
        wanted = np.flatnonzero(place[row] >= stretches.start[stretch[task]])
        log_weight = _given_the_history(
            distributions, task, place[row], problem.density.labels.by_subject
        )[wanted]
        log_weight += log_importance[task[wanted], :, None]
        parts.append((source[row[wanted]], *_sums(log_weight, distributions.take(wanted))))
    row, sums, means = map(np.concatenate, zip(*parts, strict=True))

    order = np.argsort(row, kind="stable")
    rows, first, owner = np.unique(row[order], return_index=True, return_inverse=True)
    quarters = np.logaddexp.reduceat(sums[order], first)
    whole = np.logaddexp.reduce(quarters, axis=2)
    share = np.exp(np.logaddexp.reduce(sums[order], (1, 2)) - np.logaddexp.reduce(whole, 1)[owner])
    mean = np.bincount(owner, np.where(share > 0, share * means[order], 0))
    scores = Tails(*quarters.swapaxes(0, 1)).normalised().scores()
    return rows, PredictiveTails(Tails(*whole.T).normalised(), mean, scores.std(1, ddof=1) / 2)


def _given_the_history(
    distributions: RowDistributions, task: np.ndarray, place: np.ndarray, by_subject: bool
) -> np.ndarray:
    """log p(the earlier rows, the subject's sites, this row's expert | e), [rows, points, K]."""
    own = (
        distributions.log_density
        if by_subject
        else _log_sum(distributions.log_gate + distributions.log_density, 2)[..., None]
    )
    task = task - task[0]
    history = np.zeros((task[-1] + 1, place.max() + 2, *own.shape[1:]))
    history[task, place + 1] = own
    log_weight = (
        np.cumsum(history, axis=1)[task, place] + distributions.log_gate + distributions.log_subject
    )
    return np.where(np.isnan(log_weight), -np.inf, log_weight)  # far out, a program may overflow


def _sums(log_weight: np.ndarray, distributions: RowDistributions) -> tuple[np.ndarray, np.ndarray]:
    """Each quarter's sum of the three probabilities, [rows, 3, quarters], and the mean."""
    terms = (
        np.stack(tails_of(distributions.description, distributions.side), 1) + log_weight[:, None]
    )
    terms[np.isnan(terms)] = -np.inf
    weight = np.exp(log_weight - log_weight.max((1, 2), keepdims=True))
    mean = np.where(weight > 0, weight * distributions.mean, 0).sum((1, 2)) / weight.sum((1, 2))
    return _log_sum(terms.reshape(len(terms), 3, _QUARTERS, -1), 3), mean


def _log_sum(terms: np.ndarray, axis: int) -> np.ndarray:
    """SciPy's `logsumexp`, in a fifth of its time."""
    top = np.maximum(terms.max(axis, keepdims=True), -HUGE)
    return np.log(np.exp(terms - top).sum(axis)) + top.squeeze(axis)
