"""The fit from beginning to end: search, finish, and a stable order of the experts."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from memoe_ppl.design import Design
from memoe_ppl.errors import DataError, FitError
from memoe_ppl.estimation.fitting.relabel import by_size, tidied
from memoe_ppl.estimation.fitting.subsample import search_sample
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.inference.integration.quadrature import COARSE, FINE, Accuracy
from memoe_ppl.inference.layout import SMALLEST_LOG_SIGMA, Layout
from memoe_ppl.inference.likelihoods.interface import Likelihood, Point, Run
from memoe_ppl.inference.search.newton import (
    CONVERGED_GAIN,
    Finish,
    Status,
    maximise,
    one_step_on,
    remaining_gain,
)
from memoe_ppl.inference.search.ranking import SAME_OPTIMUM, Search, Start
from memoe_ppl.running import meanwhile
from memoe_ppl.untyped import Record

METHODS = ("quadrature", "laplace-em")
FAR_BELOW = 0.1  # a sigma under this share of the largest may be on its way to 0
_COLLAPSED = 1e-5  # and one under this share has arrived
_HANDFUL = 3  # times its parameters; an expert can fit fewer rows closely by chance
_SHARPER = 2, 10  # times less noise than the rest is suspect: with no row to spare, and with some
# A run is given up if it would stay so far behind after so many times its predicted gain.
_BEHIND, _BEYOND_QUADRATIC = 3, 5
_SAMPLING_SLACK = 20  # in log-likelihood; optima this close on a sample may swap on all rows
# Times the sample; on so many more rows several steps are needed, and rough ones cost a third.
_FAR_LARGER = 20
_ONE_STEP_LEFT = 5.0  # a gain; on so many rows the likelihood is quadratic that near its top
_AT_FLOOR = 1e-6  # a log sigma this near its floor was clipped to it
# The finest gain that is sought: on few rows, and as a multiple of the squared number of rows.
_LEAST_GAIN, _NOISE = 1e-8, 2e-16
_ROUGH_GAIN = 1e-2  # in log-likelihood; far below what tells two optima apart


@dataclass(frozen=True, eq=False)
class Estimate:
    """A fit in the engine's coordinates."""

    theta: np.ndarray
    information: np.ndarray
    squared_scores: np.ndarray
    log_likelihood: float
    status: Status
    steps: int  # Newton steps of the last optimisation, or EM sweeps
    gain: float  # the log-likelihood that one more Newton step would add
    error: float  # of integration
    starts: list[Record]
    search_rows: int


def estimate(
    problem: Problem,
    objective: Likelihood,
    design: Design,
    *,
    method: str,
    n_starts: int | None,
    seed: int,
    report: Callable[[str], None],
    map_starts: Callable[..., Iterable[list[Run]]] = map,
    given: Sequence[tuple[str, Run]] = (),
    in_place: bool = False,
) -> Estimate:
    """Search for the best optimum, or optimise from the `given` (kind, run) pairs alone.

    The experts are put in order of size, unless they are to stay `in_place`.
    """
    layout = problem.layout
    if method == "laplace-em" and problem.density.labels.has_memory:
        raise DataError(
            f"method='laplace-em' has no M-step for labels={problem.spec.labels!r}, which depend "
            "on the row before. Use the default method."
        )
    sample = design if given else search_sample(design, layout.size)
    explored = objective if sample is design else problem.likelihood(sample)

    def finished(
        likelihood: Likelihood,
        theta: np.ndarray,
        accuracy: Accuracy,
        to_beat: float = -np.inf,
        rough_gain: float = _ROUGH_GAIN,
    ) -> Finish:
        if method == "laplace-em" and (end := likelihood.to_fixed_point(theta)):
            return _at_fixed_point(likelihood, layout, *end)
        # The sample's optimum is off by its own standard errors, which are so many times larger.
        farther = np.sqrt(likelihood.target.panel.n_rows / len(sample.y))
        return _newton(problem, likelihood, theta, accuracy, report, to_beat, farther, rough_gain)

    def ordered(theta: np.ndarray, gamma: np.ndarray) -> np.ndarray:
        if in_place:
            return tidied(problem, theta)
        return by_size(problem, explored, theta, gamma, sample)

    def optimise(run: Run, to_beat: float, alone: bool) -> Finish:
        theta = ordered(run.theta, run.gamma)
        accuracy = FINE if alone and sample is design else COARSE
        return finished(explored, theta, accuracy, to_beat)

    features, degenerate = problem.features(sample), functools.partial(is_spurious, layout)
    first, guide = problem.coordinates.start, problem.guide(sample)
    search = Search(
        explored, layout, features, first, optimise, degenerate, report, map_starts, guide
    )
    if given:
        search.optimise_from(given)
    else:
        with meanwhile(*explored.kernels(first)):
            search.run(np.random.default_rng(seed), n_starts)

    for start in _finalists(search, objective, sample is not design):
        assert start.finish is not None and start.gamma is not None
        finish = start.finish
        theta = ordered(finish.point.theta, start.gamma)
        settled = finish.point.accuracy is FINE and np.array_equal(theta, finish.point.theta)
        far = len(design.y) > _FAR_LARGER * len(sample.y) and not objective.exact
        if far and method != "laplace-em":
            rough = finished(objective, theta, COARSE, rough_gain=_ONE_STEP_LEFT)
            if rough.status != "failed":
                near = rough.status == "converged"
                theta = one_step_on(rough.point) if near else rough.point.theta
        if sample is not design or not settled:
            finish = finished(objective, theta, FINE)
        if finish.status != "failed":
            return _record(finish, search, start, len(sample.y))
    raise FitError(
        f"None of {len(search.starts)} starts gave a finite likelihood. Look for extreme values "
        "in the response, try fewer experts, or give a custom program better initial values."
    )


def has_collapsed(layout: Layout, theta: np.ndarray) -> bool:
    log_sigma = theta[layout.slices["log_sigma"]]
    floor = max(SMALLEST_LOG_SIGMA + _AT_FLOOR, log_sigma.max(initial=-np.inf) + np.log(_COLLAPSED))
    return bool((log_sigma < floor).any())


def spurious_experts(layout: Layout, theta: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Experts that owe a small variance to fitting a handful of rows almost exactly."""
    if layout.scales < 2:
        return np.zeros(layout.n_experts, bool)
    log_sigma, needed = theta[layout.slices["log_sigma"]], layout.own + 1
    below = np.average(log_sigma, weights=rows) - log_sigma
    return (
        (rows > 0.5)
        & (rows < _HANDFUL * needed)
        & (below > np.log(np.where(rows < needed + 1, *_SHARPER)))
    )


def is_spurious(layout: Layout, theta: np.ndarray, rows: np.ndarray, stalled: bool = False) -> bool:
    """An optimisation that stalls with one sigma far below the others is on its way to a
    collapse."""
    log_sigma = theta[layout.slices["log_sigma"]]
    if stalled and layout.scales and log_sigma.min() < min(log_sigma.max(), 0) + np.log(FAR_BELOW):
        return True
    return has_collapsed(layout, theta) or bool(spurious_experts(layout, theta, rows).any())


def optimise_roughly(problem: Problem, objective: Likelihood, theta: np.ndarray) -> Point:
    """The optimum nearest `theta`, well enough to rank it."""
    return _newton(problem, objective, theta, COARSE, lambda _: None).point


def _newton(
    problem: Problem,
    objective: Likelihood,
    theta: np.ndarray,
    accuracy: Accuracy,
    report: Callable[[str], None],
    to_beat: float = -np.inf,
    farther: float = 1.0,
    rough_gain: float = _ROUGH_GAIN,
) -> Finish:
    def evaluate(theta: np.ndarray, hessian: bool) -> Point:
        point = objective(theta, accuracy, hessian)
        report(f"Newton step, log-likelihood {point.log_likelihood:.2f}")
        return point

    # The quadrature's own error grows with the rows, and on many a last step polishes only noise.
    fine = min(CONVERGED_GAIN, max(_LEAST_GAIN, _NOISE * objective.target.panel.n_rows**2))
    return maximise(
        evaluate,
        theta,
        tolerance=fine if accuracy is FINE else rough_gain,
        max_steps=(200 if accuracy is FINE else 60) * (1 if objective.cheap_hessian else 2),
        collapsed=functools.partial(has_collapsed, problem.layout),
        hessian_every=1 if objective.cheap_hessian else 1 + len(theta) // 4,
        hopeless=lambda point, gain: point.value + _BEYOND_QUADRATIC * gain + _BEHIND < to_beat,
        least_rise=-np.inf if accuracy is FINE else SAME_OPTIMUM / 2,
        farther=farther,
    )


def _at_fixed_point(
    objective: Likelihood, layout: Layout, theta: np.ndarray, count: int, still: bool
) -> Finish:
    point = objective(theta)
    if point.information is None or not np.isfinite(point.value):
        return Finish(point, "failed", count, np.inf)
    status: Status = "converged" if still else "not converged"
    gain = remaining_gain(point.gradient, point.information)
    return Finish(point, "collapsed" if has_collapsed(layout, theta) else status, count, gain)


def _finalists(search: Search, objective: Likelihood, sampled: bool) -> list[Start]:
    """The optimised starts, best first. Close rivals are ranked on all rows at full accuracy."""
    finished = (start for start in search.starts if start.gamma is not None)
    optimised = sorted(finished, key=lambda start: start.rank)[::-1]

    def fewest_rows(start: Start) -> float:
        assert start.gamma is not None
        return (search.features.weights @ start.gamma).min()

    needed = search.layout.own + 1
    if optimised and fewest_rows(optimised[0]) < needed:
        # An empty expert is no answer either, and would hide a collapse onto many tied rows.
        optimised.sort(
            key=lambda start: not (start.degenerate and fewest_rows(start) > _HANDFUL * needed)
        )
    rivals = optimised[:1]
    for start in optimised[1:]:
        close = (
            start.rank[:2] == rivals[0].rank[:2]
            and rivals[0].value - start.value < 1 + _SAMPLING_SLACK * sampled
        )
        if close and rivals[-1].value - start.value > SAME_OPTIMUM:
            rivals.append(start)

    def accurate(start: Start) -> float:
        assert start.finish is not None
        return objective.value(start.finish.point.theta)

    if len(rivals) > 1:
        rivals.sort(key=accurate, reverse=True)
    return rivals + [start for start in optimised if not any(start is rival for rival in rivals)]


def _record(finish: Finish, search: Search, winner: Start, search_rows: int) -> Estimate:
    point = finish.point
    assert point.information is not None and point.squared_scores is not None
    return Estimate(
        theta=point.theta,
        information=point.information,
        squared_scores=point.squared_scores,
        log_likelihood=float(point.log_likelihood),
        status=finish.status,
        steps=finish.steps,
        gain=finish.gain,
        error=float(point.error),
        starts=[_describe(start, winner, search.is_independent(start)) for start in search.starts],
        search_rows=search_rows,
    )


def _describe(start: Start, winner: Start, independent: bool) -> Record:
    leader = start.leader
    if leader.passed_over:
        outcome = "screened out"
    elif not np.isfinite(leader.screened) or (leader.finish and leader.finish.status == "failed"):
        outcome = "failed"
    else:
        outcome = (
            "degenerate" if leader.degenerate else "climbed" if leader.finish else "screened out"
        )
    return {
        "kind": start.kind,
        "sweeps": start.run.sweeps,
        "screened": float(leader.screened) if np.isfinite(leader.screened) else np.nan,
        "climbed": float(start.value) if np.isfinite(start.value) else np.nan,
        "outcome": outcome,
        "reached_best": bool(start.reached(winner)),
        "independent": independent,
    }
