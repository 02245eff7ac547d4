"""The predictive distribution of new rows: a mixture of the experts' distributions, weighted by the
subject's posterior and by the label that follows from it. Means and sets read nothing else."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from memoe_ppl.design import Design, Transform
from memoe_ppl.design.encoding.arrays import take_rows
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.inference.integration.importance import root_of
from memoe_ppl.inference.integration.integrand import Target
from memoe_ppl.inference.integration.nodes import split_into_tasks
from memoe_ppl.inference.integration.series import ragged_range
from memoe_ppl.prediction.conditioning.components import Components
from memoe_ppl.prediction.conditioning.history import History
from memoe_ppl.prediction.conditioning.order import in_turn, last_seen
from memoe_ppl.prediction.conditioning.posterior import Smooth, SubjectPosterior, over_subjects
from memoe_ppl.prediction.predictive.averaging import rule_for, weighted_integrals
from memoe_ppl.prediction.predictive.expectation import MeanIntegrals

T = TypeVar("T")
_PAIRS = 2**19  # of a row and a component, at a time


@dataclass(frozen=True, eq=False)
class Predictive:
    """Each row of `new` is the next of its subject."""

    problem: Problem
    theta: np.ndarray
    directions: np.ndarray  # [P, n] a root of theta's covariance; with none, theta is known
    new: Design
    history: History

    @classmethod
    def of(
        cls, solution: Solution, new: Design, history: History, uncertain: bool = False
    ) -> "Predictive":
        """At the estimate, or with the parameters' uncertainty."""
        problem, theta = solution.problem, solution.theta
        directions = np.zeros((len(theta), 0))
        if uncertain:
            theta = solution.predictive_theta
            directions = solution.narrowing @ solution.covariances.root
        return cls(problem, theta, directions, *in_turn(problem.density.widths, new, history))

    @functools.cached_property
    def since(self) -> np.ndarray:
        """[rows] the time of the row before."""
        return last_seen(self.problem.density.widths, self.new, self.history)[self.new.subject]

    @functools.cached_property
    def target(self) -> Target:
        """The program, with each row as a subject."""
        rows = np.arange(len(self.new.y))
        return self.problem.program_target(take_rows(self.new, rows, rows), self.since)

    @functools.cached_property
    def smooth(self) -> Smooth:
        """For every subject: its posterior if it has a history, and otherwise the prior."""
        prior = self._prior
        still = np.zeros((*prior.mean.shape, self.directions.shape[1]))
        parts = [Smooth(prior, *prior.reduced()[1:-1], still)]
        for part in self._over_posteriors(lambda posterior: posterior.smooth(self.directions)):
            parts.append(part._replace(whole=self._renumbered(part.whole)))
        wholes, *rest = zip(*parts, strict=True)
        whole = Components.joined(wholes)
        order = np.argsort(whole.subject, kind="stable")
        return Smooth(whole.take(order), *(np.concatenate(part)[order] for part in rest))

    def pairs(self, subject: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each of `rows` with each place that its subject has among the ascending `subject`."""
        first, end = (subject.searchsorted(self.new.subject[rows], s) for s in ("left", "right"))
        return rows.repeat(end - first), first.repeat(end - first) + ragged_range(end - first)

    def integrals(self, transform: Transform | None) -> MeanIntegrals:
        """[rows, K] each, for y itself if the model is of its `transform`."""
        target = self.target

        def of_part(posterior: SubjectPosterior) -> list[tuple[np.ndarray, np.ndarray]]:
            return list(self._sums(target, self._renumbered(posterior.components), transform))

        totals = np.zeros((len(self.new.y), target.density.n_experts, len(MeanIntegrals._fields)))
        for part in self._sums(target, self._prior, transform), *self._over_posteriors(of_part):
            for rows, sums in part:
                totals[rows] += sums
        return MeanIntegrals(*np.moveaxis(totals, -1, 0))

    def _sums(
        self, target: Target, components: Components, transform: Transform | None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        density, kernel = self.problem.density, target.bind(weighted_integrals, self.theta)
        if density.linear and transform is None:  # the mean of e is then all that matters
            components = components.merged(components.group)
        spread = components.covariance.any((1, 2))
        for normal in np.unique(spread).tolist():
            subject, state, weight, mean, covariance = components.take(spread == normal)
            root = root_of(covariance) if normal else covariance
            rule = rule_for(density, transform) if normal else None
            at_rule = functools.partial(kernel, rule=rule, transform=transform)
            counts = np.bincount(subject, minlength=len(self.new.w))[self.new.subject]
            rows = np.flatnonzero(counts)
            for some in np.array_split(rows, min(counts.sum() // _PAIRS + 1, len(rows))):
                row, place = self.pairs(subject, some)
                row, index, real = split_into_tasks(row, 0 if normal else density.n_random)
                at = place[index]
                sums = target.panel.map(
                    at_rule, row, mean[at], root[at], state[at], weight[at] * real
                )
                yield some, np.add.reduceat(sums, row.searchsorted(some))

    @property
    def _prior(self) -> Components:
        unseen = np.setdiff1d(np.arange(len(self.new.w)), self.history.subject)
        return Components.prior(unseen, self.problem.density.n_random)

    def _renumbered(self, components: Components) -> Components:
        return components._replace(subject=self.history.subject[components.subject])

    def _over_posteriors(self, function: Callable[[SubjectPosterior], T]) -> Iterator[T]:
        if len(self.history.subject):
            likelihood = self.problem.likelihood(self.history.design)
            yield from over_subjects(function, likelihood, self.theta, self.problem.density.labels)
