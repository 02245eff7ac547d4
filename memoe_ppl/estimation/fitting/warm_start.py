"""A fit that optimises from an earlier fit in place of the search."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from memoe_ppl.design import Design, Encoder
from memoe_ppl.errors import DataError, FitError
from memoe_ppl.estimation.fitting.estimate import Estimate, estimate, is_spurious
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.fitting.subsample import search_sample
from memoe_ppl.estimation.fitting.transfer import recodings, transfer, unit_change
from memoe_ppl.estimation.setup.fixed import of_first_experts
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.estimation.setup.spec import Spec
from memoe_ppl.inference.integration.quadrature import COARSE
from memoe_ppl.inference.likelihoods.held import Held
from memoe_ppl.inference.likelihoods.interface import Likelihood, Run
from memoe_ppl.inference.search.starts import even_splits, soften

_EARLIER = "earlier fit"  # begins the kind of every start made here, in saved files too
_MOVED = ", experts changed places"  # ends the first kind where they did, in saved files too
_TRACE = 1e-3  # of each row, left to every expert of an earlier fit
_SPLITS_AN_EXPERT = 8  # one along each kind of line that the search knows
_SPLITS_OPTIMISED = 3  # a short run ranks the splits only roughly
_SAME_ROWS = 0.05  # splits whose experts differ in a smaller share of rows end at one optimum
_LOSS_A_ROW = 0.05  # in log-likelihood; parameters that lose more did not carry over
_NO_VARIANCE = 1e-3  # a standardised deviation below which EM cannot leave the boundary
_SOME_VARIANCE = 0.3  # the deviation given to such a direction: small, and quick to grow or shrink
_ROUNDING = 1e-6  # of a log-likelihood

Given = tuple[str, Run]


def is_warm(found: Estimate) -> bool:
    """Whether it optimised from an earlier fit, so that its starts are no evidence of a search."""
    return all(start["kind"].startswith(_EARLIER) for start in found.starts)


def changed_places(found: Estimate) -> bool:
    """Whether newly fixed values ended up on other experts than those of the earlier fit.

    Fits of format 2 may have tried that on purpose.
    """
    return bool(found.starts[0]["kind"].endswith(_MOVED)) or any(
        start["kind"].endswith("experts reassigned") and start["reached_best"]
        for start in found.starts
    )


def warm_solution(
    earlier: Solution,
    spec: Spec,
    encoder: Encoder,
    design: Design,
    *,
    method: str,
    seed: int,
    report: Callable[[str], None],
    map_starts: Callable[..., Iterable[Run]],
) -> Solution:
    """Optimise from `earlier`. Experts that it lacks are added one at a time, by splitting."""
    _check(earlier, spec, encoder)
    last = Problem.of(spec, encoder, design)  # first, so that a model too large is refused at once
    for k in range(min(earlier.problem.spec.n_experts + 1, spec.n_experts), spec.n_experts + 1):
        problem = last
        if k < spec.n_experts:
            smaller = dataclasses.replace(spec, n_experts=k, fixed=of_first_experts(spec.fixed, k))
            problem = Problem.of(smaller, encoder, design)
        objective = problem.likelihood(design)
        step = _Transfer(earlier, problem, objective, design, method, seed, report, map_starts)
        earlier = Solution(problem, encoder, design, step.run(encoder), objective)
    return earlier


def _check(earlier: Solution, spec: Spec, encoder: Encoder) -> None:
    if earlier.problem.spec.n_experts > spec.n_experts:
        raise DataError(
            f"start has {earlier.problem.spec.n_experts} experts, and this model only "
            f"{spec.n_experts}. Start from a fit with as many or fewer, or leave out start."
        )
    theirs, ours = earlier.encoder.response_name, encoder.response_name
    if theirs != ours:
        raise DataError(
            f"start is a fit of {theirs!r}, but this model's response is {ours!r}. Start from a "
            "fit of the same response, or leave out start."
        )


class _Carried(NamedTuple):
    """The earlier fit as a point of the new problem."""

    theta: np.ndarray
    value: float  # of the objective
    recoded: Design
    parents: np.ndarray  # the earlier expert that each new one copies


@dataclass(frozen=True, eq=False)
class _Transfer:
    """From an earlier fit to a problem with as many experts, or one more."""

    earlier: Solution
    problem: Problem
    objective: Likelihood
    design: Design
    method: str
    seed: int
    report: Callable[[str], None]
    map: Callable[..., Iterable[Run]]

    def run(self, encoder: Encoder) -> Estimate:
        carried = self._carry(encoder)
        grows = self.problem.spec.n_experts > self.earlier.problem.spec.n_experts
        name = f"{_EARLIER}, expert {carried.parents[-1]} doubled" if grows else _EARLIER
        nearest = self._nearest(name, carried)
        splits, screened_out = self._splits(nearest[1], carried.parents[-1]) if grows else ([], [])
        found = self._optimise(splits or [nearest])
        # An optimisation from the earlier fit's own parameters cannot end below it. The others can.
        fell = found.log_likelihood < self._log_likelihood(carried) - _ROUNDING
        if fell and found.starts[0]["kind"] != name and self.method == "quadrature":
            last = self._optimise([(name, self._at(carried.theta))])
            lower, found = sorted([found, last], key=lambda end: end.log_likelihood)
            beaten = [start | {"reached_best": False} for start in lower.starts]
            found = dataclasses.replace(found, starts=found.starts + beaten)
        if self._in_place and self._has_moved(found, carried):
            found.starts[0]["kind"] += _MOVED
        passed_over = found.starts[0] | {"climbed": np.nan, "reached_best": False}
        return dataclasses.replace(
            found, starts=found.starts + [passed_over | start for start in screened_out]
        )

    def _carry(self, encoder: Encoder) -> _Carried:
        """The likeliest way to write the earlier fit here. A further expert doubles one of its."""
        self.report("carrying the earlier fit over")
        experts, points = np.arange(self.earlier.problem.spec.n_experts), []
        choices = [experts]
        if self.problem.spec.n_experts > len(experts):
            choices = [np.append(experts, k) for k in experts]
        for recoded in recodings(self.earlier, encoder, self.design):
            for parents in choices:
                theta = transfer(self.earlier, recoded, self.problem, self.design, parents)
                points.append(_Carried(theta, self._value(theta), recoded, parents))
        return max(points, key=lambda point: point.value)

    def _nearest(self, name: str, carried: _Carried) -> Given:
        """The earlier fit's parameters; or where they fall short, a short run from its labels."""
        widened = self._widened(carried.theta)
        gained_effects = self.problem.layout.n_random > self.earlier.problem.layout.n_random
        if gained_effects or not self._carried_well(carried):
            # Parameters in the wrong units, or on another link's scale, are worse than none.
            labels, firsts = self._labels(carried), (widened, self.problem.coordinates.start)
            short = self.objective.short
            if self._in_place and isinstance(self.objective, Held):
                short = self.objective.short_in_place
            runs = [short(theta, labels) for theta in firsts]
            run = max(runs, key=lambda run: self._value(run.theta))
            if self._value(run.theta) > carried.value:
                return f"{name}, by its labels", run
        if not np.isfinite(carried.value):
            raise FitError(
                "start gives these rows no finite likelihood under this model. Leave out start."
            )
        theta = widened if self.method == "laplace-em" else carried.theta
        if carried.recoded is self.earlier.design:  # its own responsibilities are at hand
            return name, Run(theta, self._labels(carried), 0)
        return name, self._at(theta)

    @property
    def _in_place(self) -> bool:
        """Newly fixed values speak of the earlier fit's experts, so each must keep its number."""
        ours, theirs = self.problem.spec, self.earlier.problem.spec
        return ours.n_experts == theirs.n_experts and ours.fixed not in (None, theirs.fixed)

    def _has_moved(self, found: Estimate, carried: _Carried) -> bool:
        """Whether the experts' rows are more like those of the earlier fit's in another order."""
        gamma = self.objective.responsibilities(found.theta, COARSE)
        shared = (self._labels(carried).T * self.design.weights[self.design.subject]) @ gamma
        order = linear_sum_assignment(shared, maximize=True)[1]
        return bool((order != np.arange(len(order))).any())

    def _carried_well(self, carried: _Carried) -> bool:
        """Whether the rows are about as likely there as the earlier rows were under their fit."""
        earlier, (_, factor) = self.earlier, unit_change(self.problem, self.design, carried.recoded)
        before = earlier.estimate.log_likelihood / earlier.row_weights.sum() - np.log(factor)
        now = self._log_likelihood(carried) / self.design.weights[self.design.subject].sum()
        return bool(now > before - _LOSS_A_ROW)

    def _log_likelihood(self, carried: _Carried) -> float:
        return carried.value + self.objective.penalty(carried.theta)[0]

    def _labels(self, carried: _Carried) -> np.ndarray:
        """The earlier fit's responsibilities for the new rows, [rows, K]."""
        earlier, subject = self.earlier, self.design.subject
        if carried.recoded is earlier.design:
            gamma = earlier.responsibilities
        else:
            likelihood = earlier.problem.likelihood(carried.recoded)
            gamma = likelihood.responsibilities(earlier.theta, COARSE)
        gamma = (gamma / np.bincount(carried.parents))[:, carried.parents]
        if self.problem.spec.label_process.by_subject:
            gamma = np.column_stack([np.bincount(subject, column) for column in gamma.T])
            gamma = (gamma / np.bincount(subject)[:, None])[subject]
        return soften(gamma, _TRACE)

    def _widened(self, theta: np.ndarray) -> np.ndarray:
        """With some variance for each random effect that has none of its own."""
        layout = self.problem.layout
        widened, diagonal, spreads = theta.copy(), layout.root_diagonal, abs(layout.spreads(theta))
        widened[diagonal[np.abs(theta[diagonal]) < _NO_VARIANCE]] = _SOME_VARIANCE
        if spreads.min() < _NO_VARIANCE:
            spreads = np.maximum(spreads, _SOME_VARIANCE)
            widened[layout.spread_places] = spreads[1:] / spreads.mean() - 1
        return widened

    def _splits(self, doubled: Run, twin: int) -> tuple[list[Given], list[dict[str, object]]]:
        """The best few distinct splits after a short run, and a record of the others."""
        sample = search_sample(self.design, self.problem.layout.size)
        explored, gamma = self.objective, doubled.gamma
        if sample is not self.design:
            explored = self.problem.likelihood(sample)
            gamma = explored.responsibilities(doubled.theta, COARSE)
        whole = gamma[:, :-1].copy()
        whole[:, twin] += gamma[:, -1]
        kinds, gammas = zip(*self._split_labels(sample, whole), strict=True)
        runs = self.map(functools.partial(explored.short, self._widened(doubled.theta)), gammas)
        tried, weights = [], sample.weights[sample.subject]
        for kind, run in zip(kinds, runs, strict=True):
            self.report(kind)
            value = self._value(run.theta, explored)
            rows = weights @ run.gamma
            sound = np.isfinite(value) and not is_spurious(self.problem.layout, run.theta, rows)
            tried.append((bool(sound), value, kind, run))
        chosen: list[Given] = []
        rest: list[dict[str, object]] = []
        for sound, value, kind, run in sorted(tried, key=lambda split: split[:2], reverse=True):
            wanted = sound and len(chosen) < _SPLITS_OPTIMISED
            if wanted and not any(_alike(run.gamma, other.gamma, weights) for _, other in chosen):
                chosen.append((kind, run))
            else:
                finite = np.isfinite(value)
                outcome = "screened out" if sound else "degenerate" if finite else "failed"
                record = {"kind": kind, "sweeps": run.sweeps, "outcome": outcome}
                rest.append(record | {"screened": float(value) if finite else np.nan})
        if sample is not self.design:
            chosen = [(kind, self._at(run.theta, run.sweeps)) for kind, run in chosen]
        return chosen, rest

    def _split_labels(self, sample: Design, gamma: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """Responsibilities that give a part of one expert's rows to a new last expert."""
        features, rng = self.problem.features(sample), np.random.default_rng(self.seed)
        for k, own in enumerate(soften(gamma, _TRACE).T):
            weights, x = features.weights * own, features.x
            slopes = np.linalg.lstsq((x.T * weights) @ x, (x.T * weights) @ features.residual)[0]
            residual = features.residual - x @ slopes
            within = dataclasses.replace(features, weights=weights, residual=residual)
            for kind, halves in itertools.islice(even_splits(within, 2, rng), _SPLITS_AN_EXPERT):
                split = np.column_stack([gamma, gamma[:, k] * halves[:, 1]])
                split[:, k] *= halves[:, 0]
                yield f"{_EARLIER}, expert {k} by {kind}", soften(split, _TRACE)

    def _value(self, theta: np.ndarray, likelihood: Likelihood | None = None) -> float:
        finite = np.isfinite(theta).all()
        return (likelihood or self.objective).value(theta, COARSE) if finite else -np.inf

    def _at(self, theta: np.ndarray, sweeps: int = 0) -> Run:
        return Run(theta, self.objective.responsibilities(theta, COARSE), sweeps)

    def _optimise(self, given: list[Given]) -> Estimate:
        return estimate(
            self.problem,
            self.objective,
            self.design,
            method=self.method,
            n_starts=None,
            seed=self.seed,
            report=self.report,
            given=given,
            in_place=self._in_place,
        )


def _alike(ours: np.ndarray, theirs: np.ndarray, weights: np.ndarray) -> bool:
    """Whether each of our experts has nearly the same rows as one of theirs."""
    gaps = [(weights @ np.abs(theirs - own[:, None])).min() for own in ours.T]
    return bool((gaps < _SAME_ROWS * (weights @ ours)).all())
