"""The marginal log-likelihood with its derivatives, by quadrature.

By Fisher's identity a subject's score is the posterior mean of its conditional score l'. By
Louis's, its Hessian is the posterior mean of l'' plus the posterior variance of l'.
"""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.inference.array_types import Constants
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration.integrand import (
    Density,
    Target,
    conditional,
    weighted_responsibilities,
)
from memoe_ppl.inference.integration.panel import Batch, Packed, add_runs
from memoe_ppl.inference.integration.quadrature import (
    FINE,
    Accuracy,
    Integral,
    Nodes,
    by_class,
    integrate_in_parts,
    log_marginals,
    over_parts,
)
from memoe_ppl.inference.likelihoods.interface import (
    HELD_ENTRIES,
    Likelihood,
    SubjectDerivatives,
    Sums,
)
from memoe_ppl.running import streamed

_THREADS_SHARE = 2048  # tiles in one thread's piece of the subjects' own Hessians


class Integrated(Likelihood):
    """A likelihood whose random effects are integrated out numerically."""

    @functools.cached_property
    def packed(self) -> Packed:
        """All subjects in one batch, as EM sweeps take them."""
        return self.target.panel.whole()

    def log_marginals(self, theta: np.ndarray, accuracy: Accuracy = FINE) -> np.ndarray:
        return log_marginals(self.target, theta, accuracy)

    def responsibilities(self, theta: np.ndarray, accuracy: Accuracy = FINE) -> np.ndarray:
        return responsibilities(self.target, theta, accuracy)

    def sums(self, theta: np.ndarray, accuracy: Accuracy, hessian: bool) -> Iterator[Sums]:
        add_up = functools.partial(self._add_up, theta, hessian)
        return over_parts(add_up, self.target, theta, accuracy)

    def by_subject(self, theta: np.ndarray) -> Iterator[SubjectDerivatives]:
        panel = self.target.panel
        most_tiles = max(1, min(HELD_ENTRIES // len(theta) ** 2, _THREADS_SHARE))

        def groups() -> Iterator[Nodes]:
            for part in integrate_in_parts(self.target, theta):
                subject = part.nodes.tasks()[0]
                tiles = np.cumsum(np.diff(panel.first_tile)[subject])
                group = tiles[np.searchsorted(subject, subject)] // most_tiles
                for own in np.split(subject, np.flatnonzero(np.diff(group)) + 1):
                    ends = part.nodes.subject.searchsorted([own[0], own[-1] + 1])
                    yield part.nodes.take(np.arange(*ends))

        def differentiate(nodes: Nodes) -> SubjectDerivatives:
            found = [_each(target, theta, some) for target, some in by_class(self.target, nodes)]
            scores, second = (functools.reduce(np.add, p) for p in zip(*found, strict=True))
            information = scores[:, :, None] * scores[:, None] - second
            return SubjectDerivatives(np.unique(nodes.subject), scores, information)

        return streamed(differentiate, groups())

    @np.errstate(all="ignore")
    def _add_up(self, theta: np.ndarray, hessian: bool, part: Integral) -> Sums:
        weights = self.target.panel.weights
        weight = weights[part.subjects]
        sums = Sums(weight @ part.log_marginal, weight @ part.error, weight @ part.error**2)
        if not np.isfinite(sums.log_likelihood):
            return sums
        nodes = part.nodes._replace(weights=part.nodes.weights * weights[part.nodes.subject])
        if not hessian:
            pieces = (
                piece
                for target, some in by_class(self.target, nodes)
                for piece in target.panel.run(target.bind(_weighted_gradient, theta), *some.tasks())
            )
            return sums._replace(gradient=sum(gradient for _, gradient in pieces))
        scores, second = subject_scores(self.target, theta, nodes)
        squared_scores = scores.T @ (scores / weight[:, None])
        return sums._replace(
            gradient=scores.sum(0),
            information=squared_scores - second,
            squared_scores=squared_scores,
        )


def subject_scores(
    target: Target, theta: np.ndarray, nodes: Nodes
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted sum of l' for each subject with nodes, and of l'' + l' l'^T over all."""
    parts = [_scores(own, theta, some) for own, some in by_class(target, nodes)]
    scores, second = (functools.reduce(np.add, part) for part in zip(*parts, strict=True))
    return scores, second


def _each(target: Target, theta: np.ndarray, nodes: Nodes) -> list[np.ndarray]:
    """Both sums of `subject_scores` for each subject."""
    subject, points, weights = nodes.tasks()
    kernel = functools.partial(target.density.derivatives, theta, target.constants, by_slot=True)
    first = np.unique(subject, return_index=True)[1]
    return [add_runs(part, first) for part in target.panel.map(kernel, subject, points, weights)]


def _scores(target: Target, theta: np.ndarray, nodes: Nodes) -> tuple[np.ndarray, np.ndarray]:
    subject, points, weights = nodes.tasks()
    scores, second = np.empty((len(subject), len(theta))), np.zeros((len(theta), len(theta)))
    kernel = functools.partial(target.density.derivatives, theta, target.constants)
    for packed, (first, both) in target.panel.run(kernel, subject, points, weights):
        scores[packed.tasks] = packed.from_slots(first)
        second += both
    return np.add.reduceat(scores, np.flatnonzero(np.diff(subject, prepend=-1))), second


def responsibilities(target: Target, theta: np.ndarray, accuracy: Accuracy = FINE) -> np.ndarray:
    """p(v_ij = k | y_i) with the random effects integrated out, [rows, K]."""
    if target.density.n_experts == 1:
        return np.ones((target.panel.n_rows, 1))
    gamma = np.zeros((target.panel.n_rows, target.density.n_experts))

    def fill(part: Integral) -> None:
        for own, nodes in by_class(target, part.nodes):
            kernel = own.bind(weighted_responsibilities, theta)
            rows, values = target.panel.by_row(kernel, *nodes.tasks())
            gamma[rows] += values

    list(over_parts(fill, target, theta, accuracy))
    return gamma


@compiled("density")
def _weighted_gradient(
    density: Density, theta: Array, constants: Constants, batch: Batch, nodes: Array, weights: Array
) -> Array:
    def total(theta: Array) -> Array:
        return jnp.sum(weights.T * conditional(density, theta, constants, batch, nodes.T)[0])

    return jax.grad(total)(theta)
