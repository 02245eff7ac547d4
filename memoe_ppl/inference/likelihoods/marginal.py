"""The marginal log-likelihood with its derivatives, by quadrature.

By Fisher's identity a subject's score is the posterior mean of its conditional score l'. By
Louis's, its Hessian is the posterior mean of l'' plus the posterior variance of l'.
"""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import TypeVar

import numpy as np

from memoe_ppl.inference.integration import lattice
from memoe_ppl.inference.integration.integral import posterior_of
from memoe_ppl.inference.integration.integrand import Detail
from memoe_ppl.inference.integration.nodes import Nodes
from memoe_ppl.inference.integration.posterior import EffectsPosterior
from memoe_ppl.inference.integration.quadrature import FINE, Accuracy, parts_of
from memoe_ppl.inference.likelihoods.interface import (
    HELD_ENTRIES,
    Likelihood,
    SubjectDerivatives,
    Sums,
)
from memoe_ppl.running import in_threads, streamed

T = TypeVar("T")
_THREADS_SHARE = 8192  # rows in one thread's piece of the subjects' own Hessians
_REMEMBERED = 4_000_000  # nodes


class Integrated(Likelihood):
    """A likelihood whose random effects are integrated out numerically."""

    _last: tuple[Hashable, dict[tuple[int, int], EffectsPosterior]] = (None, {})

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_last"}

    def over_parts(
        self, function: Callable[[EffectsPosterior], T], theta: np.ndarray, accuracy: Accuracy
    ) -> Iterator[T]:
        """Integrate all subjects, part by part and in parallel, and apply `function` to each part.

        The last posteriors are remembered, within a limit, because callers often ask again at once.
        """
        parts, key, (last, known) = self._parts, (theta.tobytes(), accuracy), self._last
        known = known if key == last else {}
        self._last = key, known

        @np.errstate(all="ignore")
        def work(part: tuple[int, int]) -> T:
            posterior = known.get(part) or posterior_of(
                self.integrand, theta[None], np.arange(*part), accuracy, moments=True
            )
            if posterior.size * len(parts) < _REMEMBERED:
                known[part] = posterior
            return function(posterior)

        return in_threads(work, parts)

    def log_marginals(self, theta: np.ndarray, accuracy: Accuracy = FINE) -> np.ndarray:
        def in_order(part: EffectsPosterior) -> np.ndarray:
            return part.log_marginal[0, part.subjects.argsort()]

        return np.concatenate(list(self.over_parts(in_order, theta, accuracy)))

    def responsibilities(self, theta: np.ndarray, accuracy: Accuracy = FINE) -> np.ndarray:
        integrand, panel, k = self.integrand, self.target.panel, self.target.density.n_experts
        gamma = np.ones((panel.n_rows, k))

        def fill(part: EffectsPosterior) -> None:
            if not integrand.has_row_labels:
                _, rows, series = panel.rows(part.subjects)
                gamma[rows] = series.spread(part.shares[0]).T
            elif np.isfinite(part.log_marginal).all():
                rows, values = integrand.responsibilities(theta, nodes_of(part, accuracy))
                gamma[rows] = values / values.sum(1, float, keepdims=True)
            else:
                gamma[panel.rows(part.subjects).source] = np.nan

        if k > 1:
            list(self.over_parts(fill, theta, accuracy))
        return gamma

    def sums(self, theta: np.ndarray, accuracy: Accuracy, hessian: bool) -> Iterator[Sums]:
        add_up = functools.partial(self._add_up, theta, accuracy, hessian)
        return self.over_parts(add_up, theta, accuracy)

    def by_subject(self, theta: np.ndarray) -> Iterator[SubjectDerivatives]:
        counts = self.target.panel.counts
        most_rows = max(1, min(4 * HELD_ENTRIES // len(theta) ** 2, _THREADS_SHARE))

        def groups() -> Iterator[np.ndarray]:
            for part in self._parts:
                subjects = np.arange(*part)
                group = np.maximum(counts[subjects], 4).cumsum() // most_rows
                yield from np.split(subjects, np.flatnonzero(np.diff(group)) + 1)

        @np.errstate(all="ignore")
        def differentiate(subjects: np.ndarray) -> SubjectDerivatives:
            key, known = self._last
            posterior = known.get((subjects[0], subjects[-1] + 1))
            if posterior is None or key != (theta.tobytes(), FINE):
                posterior = posterior_of(self.integrand, theta[None], subjects, moments=True)
            scores, second = self.integrand.derivatives(theta, nodes_of(posterior), Detail.EACH)
            return SubjectDerivatives(
                subjects, scores, scores[:, :, None] * scores[:, None] - second
            )

        return streamed(differentiate, groups())

    @functools.cached_property
    def _parts(self) -> list[tuple[int, int]]:
        return parts_of(self.target.panel, self.target.density.n_random)

    def _add_up(
        self, theta: np.ndarray, accuracy: Accuracy, hessian: bool, part: EffectsPosterior
    ) -> Sums:
        weights, error = self.target.panel.weights, part.error[0]
        weight = weights[part.subjects]
        sums = Sums(weight @ part.log_marginal[0], weight @ error, weight @ error**2)
        if not np.isfinite(sums.log_likelihood):
            return sums
        nodes = nodes_of(part, accuracy)
        nodes = nodes._replace(weights=nodes.weights * weights[nodes.subject])
        if not hessian:
            return sums._replace(gradient=self.integrand.gradient(theta, nodes))
        detail = Detail.SUM if accuracy.tolerance < lattice.STRICT else Detail.ROUGH
        scores, second = self.integrand.derivatives(theta, nodes, detail)
        squared_scores = scores.T @ (scores / weights[np.sort(part.subjects), None])
        return sums._replace(
            gradient=scores.sum(0),
            information=squared_scores - second,
            squared_scores=squared_scores,
        )


def nodes_of(posterior: EffectsPosterior, accuracy: Accuracy = FINE) -> Nodes:
    """Those that derivatives need."""
    return posterior.nodes(accuracy.negligible * lattice.ease(posterior.frames))
