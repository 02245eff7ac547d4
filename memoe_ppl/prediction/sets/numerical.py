"""Prediction sets for any distribution: counts, binary responses, experts nonlinear in u.

Each expert's predictive distribution becomes a histogram. Its density is first averaged over
quasi-random draws of the effects and the parameters. Where the noise is so narrow that the average
stays rough, responses are simulated at those draws instead, which is most accurate just then.
Either way the draws grow in number until separate parts of them agree.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from memoe_ppl.design import Design
from memoe_ppl.errors import IntegrationWarning, warn
from memoe_ppl.estimation.setup.programs import single_rows
from memoe_ppl.inference.floors import TINY
from memoe_ppl.inference.integration.importance import root_of
from memoe_ppl.prediction.predictive.conditional import BLOCK, CHUNK, Cases, Conditional
from memoe_ppl.prediction.predictive.new_rows import Predictive
from memoe_ppl.prediction.sets import histograms
from memoe_ppl.prediction.sets.highest_density import Pieces
from memoe_ppl.prediction.sets.histograms import GRID, Histogram, Scale

_AVERAGED = (BLOCK, 1024, 4096)  # numbers of draws, tried in turn
_SIMULATED = (8192, 32768, 131072)
_SAMPLE_PARTS = 8
# A distribution function is good enough once it is as accurate as the number of independent draws
# that would give a set's mass this standard error, and would put this many draws outside the set.
_MASS_ERROR = 1e-3
_DRAWS_OUTSIDE = 500
# The parts of a smooth quasi-random average offset each other: their spread overstates its error.
_SMOOTH_GAIN = 2
_FEW_VALUES = (2, 8, 16, GRID)  # sizes of a grid of all values; each is compiled once
_ROWS_AT_ONCE = 256  # it bounds the memory
_NEGLIGIBLE_CLASS = 1e-4  # of the mass that a set leaves out
_LEAST_NOISE, _MOST_NOISE = 2e-3, 0.1  # of the mass left out; a gap that lacks less is closed


class _CasePredictive(NamedTuple):
    """A case's predictive distribution."""

    parts: list[Histogram]  # one an expert, with masses that sum to its probability
    error: float  # the greatest standard error of the distribution function


class RowPredictive(NamedTuple):
    """The predictive distribution of some new rows that are alike."""

    rows: np.ndarray
    parts: list[Histogram]  # their sum is the distribution
    error: float  # a bound on that of the distribution function
    top: float = np.inf  # the greatest count: a number of trials, or the last level's place
    levels: np.ndarray | None = None  # an ordinal response's scores; `parts` are of their places

    def shortest_set(self, level: float, whole: bool) -> tuple[np.ndarray, np.ndarray]:
        noise = np.clip(self.error, _LEAST_NOISE * (1 - level), _MOST_NOISE * (1 - level))
        return self.possible(*histograms.shortest_set(self.parts, level, noise, whole))

    def possible(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The responses that can occur within some pieces on the scale of `parts`."""
        lower, upper = lower[lower <= self.top], np.minimum(upper[lower <= self.top], self.top)
        if self.levels is None:
            return lower, upper
        places = np.arange(len(self.levels))[:, None]
        held = self.levels[((lower <= places) & (places <= upper)).any(1)]
        return held[np.diff(held, prepend=-np.inf) > 1], held[np.diff(held, append=np.inf) > 1]


def numerical_sets(predictive: Predictive, level: float) -> Pieces:
    """For a discrete distribution the ends are whole numbers."""
    whole = predictive.problem.density.discrete
    ends: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for distribution in numerical_predictives(predictive, level):
        ends |= dict.fromkeys(distribution.rows.tolist(), distribution.shortest_set(level, whole))
    return as_pieces(ends)


def as_pieces(ends: dict[int, tuple[np.ndarray, np.ndarray]]) -> Pieces:
    """From the lower and upper ends of each row's set."""
    rows = sorted(ends)
    lower, upper = (np.concatenate([ends[i][side] for i in rows]) for side in (0, 1))
    return Pieces(np.repeat(rows, [len(ends[i][0]) for i in rows]), lower, upper)


def numerical_predictives(predictive: Predictive, level: float) -> Iterator[RowPredictive]:
    """Every row's distribution, accurate enough for sets of `level`."""
    problem, new, directions = predictive.problem, predictive.new, predictive.directions
    model = Conditional(problem.density, problem.coordinates.affine, predictive.theta, directions)
    levels = new.bounds[0] if problem.density.bounded_by == "levels" else None
    if levels is not None:
        new = replace(new, bounds=np.broadcast_to(np.arange(len(levels)) * 1.0, new.bounds.shape))
    known = np.where(np.isin(new.subject, predictive.history.subject), new.subject, -1)
    columns = [known, new.x, new.z, new.gate, new.w[new.subject], new.offset, new.covariates]
    columns += [new.subject_covariates, new.bounds]
    _, distinct, copy = np.unique(
        np.column_stack(columns), axis=0, return_index=True, return_inverse=True
    )
    copy = copy.ravel()  # NumPy 2.0.0 gives it two axes
    alike = iter(np.split(np.argsort(copy, kind="stable"), np.cumsum(np.bincount(copy))))
    rough = False
    for rows in np.split(distinct, range(_ROWS_AT_ONCE, len(distinct), _ROWS_AT_ONCE)):
        cases, owner, share = _cases(model, predictive, new, rows, level)
        with np.errstate(all="ignore"):  # a grid that fails gives NaN, and its case is simulated
            cases, distributions = _averaged(model, cases, share, level)
        left = np.setdiff1d(np.arange(len(owner)), list(distributions))
        for start in range(0, len(left), CHUNK):
            distributions |= _simulated(model, cases, share, level, left[start : start + CHUNK])
        rough |= bool(len(left)) and (1 - level) * _SIMULATED[-1] < _DRAWS_OUTSIDE / 5
        for own in np.split(np.arange(len(owner)), np.flatnonzero(np.diff(owner)) + 1):
            parts = [
                Histogram(e, m * share[i]) for i in own.tolist() for e, m in distributions[i].parts
            ]
            error = 3 * sum(distributions[i].error * share[i] for i in own.tolist())
            yield RowPredictive(next(alike), parts, error, _tops(model, cases)[own[0]], levels)
    if rough:
        warn(
            f"Some sets come from {_SIMULATED[-1]} simulated responses, too few to place the ends "
            f"of a {100 * level:g}% set well. Use a level of at most 0.999.",
            IntegrationWarning,
        )


def _cases(
    model: Conditional, predictive: Predictive, new: Design, rows: np.ndarray, level: float
) -> tuple[Cases, np.ndarray, np.ndarray]:
    """The cases of some rows, the row of each, and its share of that row's distribution."""
    whole, weights, means, covariances, sensitivity = predictive.smooth
    likely = np.flatnonzero(~(whole.weight < _NEGLIGIBLE_CLASS * (1 - level)))
    row, place = predictive.pairs(whole.subject[likely], rows)
    at = likely[place]
    data = single_rows(model.density, new, row, predictive.since[row])
    centres = model.centres(data, whole.mean[at], sensitivity[at])
    normals = weights[at], means[at] - whole.mean[at, None], root_of(covariances[at])
    return Cases(data, *centres, *normals, whole.state[at]), row, whole.weight[at]


def _tops(model: Conditional, cases: Cases) -> np.ndarray:
    """The greatest response of each case."""
    if model.density.bounded_by in ("trials", "levels"):
        return cases.data.bounds[:, 0, -1]
    return np.full(len(cases.state), 1.0 if model.density.support == "binary" else np.inf)


def _averaged(
    model: Conditional, cases: Cases, share: np.ndarray, level: float
) -> tuple[Cases, dict[int, _CasePredictive]]:
    """The cases, aligned, and the distributions of those whose density can be averaged."""
    support, shape = model.density.support, (len(share), model.density.n_experts)
    tops, whole = _tops(model, cases)[:, None, None], support == "count"
    few = tops.max() < GRID  # then every value has a cell of its own
    pilot = np.ones((*shape, BLOCK)) * (tops > 0) if few else model.responses(cases, BLOCK)[0]
    cases, scale = model.aligned(cases, pilot), Scale.of(support, pilot)
    if few:
        size = next(size for size in _FEW_VALUES if size > tops.max())
        grids = np.tile(np.arange(float(size)), (*shape, 1))
    else:  # a grid ends one past the last count, where its last cell does
        last = np.maximum(tops + 2 - GRID, 0) + np.arange(GRID)
        grids = np.minimum(histograms.grid_around(pilot, scale, whole), last)
    distributions, left = {}, np.arange(len(share))
    most_lost = np.clip(0.01 * (1 - level), 0.1 * _MASS_ERROR, 0.5 * _MASS_ERROR)
    for count in _AVERAGED:
        grid = grids[left]
        pdf, probability = model.densities(cases.take(left), grid, count)
        masses = pdf.mean(-1)
        if few:
            edges = np.concatenate([grid - 0.5, grid[..., -1:] + 0.5], -1)
        else:  # no cubic may run through the jump to 0
            masses[..., -1] = np.where(
                grid[..., -1] > tops[left, 0], masses[..., -2], masses[..., -1]
            )
            edges, masses = histograms.from_density(grid, masses, scale, whole)
        total, probability = masses.sum(-1), probability.mean(-1)
        # A grid that misses a spike or a tail does not find the expert's whole mass.
        lost = np.abs(total - probability).sum(1) * share[left] / most_lost
        coarse = np.moveaxis(pdf * np.gradient(grid, axis=-1)[..., None], -1, 0)
        error, excess = _errors(coarse, share[left], level)
        excess /= _SMOOTH_GAIN
        good = (lost < 1) & (excess < 1)
        masses *= (probability / np.maximum(total, TINY))[..., None]
        for i in np.flatnonzero(good):
            experts = np.flatnonzero(total[i] > 0)
            distributions[left[i]] = _CasePredictive(
                [Histogram(edges[i, k], masses[i, k]) for k in experts], error[i]
            )
        # Four times the draws cut the error by up to 8, and so cannot rescue what is far off.
        left = left[~good & (np.maximum(lost, excess) < 4 * _AVERAGED[-1] / count)]
        if not len(left):
            break
    return cases, distributions


def _simulated(
    model: Conditional, cases: Cases, share: np.ndarray, level: float, left: np.ndarray
) -> dict[int, _CasePredictive]:
    """The distributions of the cases `left`, from simulated responses."""
    distributions, whole = {}, model.density.discrete
    for count in _SIMULATED:
        rough = []
        for case, values, weights in zip(
            left, *model.responses(cases.take(left), count), strict=True
        ):
            parts, errors = [], []
            for k in np.flatnonzero(weights.any(1)):
                y, weight = (part[k].reshape(_SAMPLE_PARTS, -1) for part in (values, weights))
                edges, masses = histograms.from_sample(y, weight, whole)
                parts.append(Histogram(edges, masses.sum(0)))
                errors.append(_errors(_SAMPLE_PARTS * masses[:, None, None], share[case], level))
            error, excess = np.linalg.norm(errors, axis=0).ravel()
            distributions[case] = _CasePredictive(parts, error)
            rough.append(excess > 1)
        left = left[rough]
        if not len(left):
            break
    return distributions


def _errors(masses: np.ndarray, share: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """From separate estimates [parts, cases, K, cells]: each case's greatest standard error in the
    distribution function, and the greatest ratio of that error to what is allowed."""
    below = np.cumsum(masses, axis=-1)
    probability = np.maximum(below[..., -1:], TINY)
    below, probability = below / probability, probability.mean(0)
    mean, variance = below.mean(0), below.var(0, ddof=1) / len(masses) * probability**2
    draws = max(max(level * (1 - level), 0.05) / _MASS_ERROR**2, _DRAWS_OUTSIDE / (1 - level))
    tail = probability * mean * (1 - mean) + min(0.02, 1 - level)
    ratio = (variance * draws / tail).max(-1).sum(-1)
    return np.sqrt(variance.max(-1).sum(-1)), np.sqrt(ratio * share)
