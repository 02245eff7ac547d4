"""Gaussian experts with one label a subject: the growth mixture, exact and without quadrature.

Given its label k a subject's responses are normal. In its `Summaries` the rows that depend on u
have covariance M = sigma_k^2 I + Z Sigma_k Z', and the others sigma_k^2 I. So all work goes by
subjects, not rows. The tests hold this equal to the NumPyro program's trace.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from memoe_ppl.inference.floors import TINY
from memoe_ppl.inference.integration.frames import Integrand
from memoe_ppl.inference.integration.integrand import Target
from memoe_ppl.inference.integration.quadrature import FINE, Accuracy
from memoe_ppl.inference.likelihoods.interface import (
    CHEAP_STARTS,
    HELD_ENTRIES,
    HELD_SWEEPS,
    Likelihood,
    Penalty,
    Run,
    SubjectDerivatives,
    Sums,
)
from memoe_ppl.inference.likelihoods.rows.row_density import RowDensity
from memoe_ppl.inference.likelihoods.subjects.class_integrand import ClassIntegrand
from memoe_ppl.inference.likelihoods.subjects.growth_derivatives import derivatives
from memoe_ppl.inference.likelihoods.subjects.growth_em import sweep
from memoe_ppl.inference.likelihoods.subjects.growth_summaries import Summaries, summarise
from memoe_ppl.inference.likelihoods.subjects.growth_terms import fitted_at
from memoe_ppl.inference.standard_columns import Standardised
from memoe_ppl.running import in_threads

_PART = 4096  # subjects whose arrays stay in the processor's cache
_MOST_SWEEPS = 25  # of a short run; Newton steps do the rest far sooner
_SETTLED = 1e-3  # a sweep that moves no standardised parameter further ends a short run


class GaussianSubjects(Likelihood):
    effort = CHEAP_STARTS
    exact = True

    def __init__(self, target: Target, penalty: Penalty, rows: RowDensity, data: Standardised):
        super().__init__(target, penalty)
        self.rows, self.layout, self.data = rows, rows.layout, data

    @cached_property
    def integrand(self) -> Integrand:
        return ClassIntegrand.of(self.rows, self.data)

    @cached_property
    def summaries(self) -> Summaries:
        return summarise(self.data)

    def log_marginals(self, theta: np.ndarray, accuracy: Accuracy = FINE) -> np.ndarray:
        values = np.concatenate(
            [fitted_at(self.layout, theta, part).log_marginal for part in self._parts()]
        )
        return values - self.summaries.counts * self.data.log_scale

    def responsibilities(self, theta: np.ndarray, accuracy: Accuracy = FINE) -> np.ndarray:
        gamma = np.hstack([fitted_at(self.layout, theta, part).gamma for part in self._parts()])
        return gamma.T[self.data.subject]

    def sums(self, theta: np.ndarray, accuracy: Accuracy, hessian: bool) -> Iterator[Sums]:
        @np.errstate(all="ignore")
        def add_up(part: Summaries) -> Sums:
            terms, weights = fitted_at(self.layout, theta, part), part.weights
            scores, information = derivatives(self.layout, theta, part, terms, weights)
            total = weights @ (terms.log_marginal - part.counts * self.data.log_scale)
            squared_scores = (scores.T * weights) @ scores
            return Sums(
                total, 0.0, 0.0, weights @ scores, information + squared_scores, squared_scores
            )

        return in_threads(add_up, self._parts())

    def by_subject(self, theta: np.ndarray) -> Iterator[SubjectDerivatives]:
        size = int(np.clip(HELD_ENTRIES // len(theta) ** 2, 1, _PART))
        for place, part in enumerate(self._parts(size)):
            scores, information = derivatives(
                self.layout, theta, part, fitted_at(self.layout, theta, part), None
            )
            information += scores[:, :, None] * scores[:, None]
            yield SubjectDerivatives(place * size + np.arange(len(scores)), scores, information)

    def short(
        self,
        theta: np.ndarray,
        gamma: np.ndarray,
        along: np.ndarray | None = None,
        most: int = _MOST_SWEEPS,
    ) -> Run:
        """`along` [P, P] projects on the steps that are allowed."""
        held = np.zeros((self.layout.n_experts, len(self.data.weights)))
        held[:, self.data.subject] = gamma.T
        last = np.zeros_like(theta)
        for count in range(1, most + 1):
            given = held if count <= HELD_SWEEPS else None
            step = sweep(self.layout, self.summaries, self.penalty, theta, given, along) - theta
            # EM creeps. While its steps keep their direction, take up to three at once.
            cosine = step @ last / (np.linalg.norm(step) * np.linalg.norm(last) + TINY)
            theta = theta + (1 + 2 * max(cosine, 0) ** 4) * step
            if given is None:
                last = step
                if not np.abs(step).max() > _SETTLED:
                    break
        return Run(theta, self.responsibilities(theta), count)

    def _parts(self, size: int = _PART) -> list[Summaries]:
        starts = range(0, len(self.data.weights), size)
        return [self.summaries.take(slice(start, start + size)) for start in starts]
