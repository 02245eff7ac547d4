"""The marginal log-likelihood with its derivatives.

By Fisher's identity a subject's score is the posterior mean of its conditional score l'. By
Louis's, its Hessian is the posterior mean of l'' plus the posterior variance of l'.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration.integrand import (
    Density,
    Target,
    conditional,
    weighted_responsibilities,
)
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.inference.integration.quadrature import (
    FINE,
    Accuracy,
    Integral,
    Nodes,
    log_marginals,
    over_parts,
)

# theta -> minus the log prior, its gradient and its Hessian
Penalty = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]


class Point(NamedTuple):
    """The objective, log-likelihood minus penalty, at one value of the parameters."""

    theta: np.ndarray
    value: float
    gradient: np.ndarray
    information: np.ndarray | None  # minus the Hessian
    meat: np.ndarray | None  # the sum of squared subject scores, plus the penalty's Hessian
    log_likelihood: float
    error: float  # of integration, summed over subjects
    noise: float  # the same, added in quadrature
    accuracy: Accuracy


class _Sums(NamedTuple):
    log_likelihood: Any
    error: Any
    squared_error: Any
    gradient: Any = 0.0
    information: Any = 0.0
    meat: Any = 0.0


class Objective(NamedTuple):
    target: Target
    penalty: Penalty

    @np.errstate(all="ignore")
    def __call__(self, theta: np.ndarray, accuracy: Accuracy = FINE, hessian: bool = True) -> Point:
        penalty, slope, curvature = self.penalty(theta)
        sums = _Sums(0.0, 0.0, 0.0, -slope, curvature, curvature)
        add_up = functools.partial(self._add_up, theta, hessian)
        for part in over_parts(add_up, self.target, theta, accuracy):
            sums = _Sums(*map(operator.add, sums, part))
        log_likelihood, error, squares, gradient, information, meat = sums
        value = log_likelihood - penalty if all(np.isfinite(s).all() for s in sums) else -np.inf
        point = Point(
            theta, value, gradient, None, None, log_likelihood, error, squares**0.5, accuracy
        )
        if not (hessian and np.isfinite(value)):
            return point
        return point._replace(information=(information + information.T) / 2, meat=meat)

    def value(self, theta: np.ndarray, accuracy: Accuracy = FINE) -> float:
        """The objective without derivatives; minus infinity where it is not finite."""
        total = self.target.panel.weights @ log_marginals(self.target, theta, accuracy)
        return total - self.penalty(theta)[0] if np.isfinite(total) else -np.inf

    @np.errstate(all="ignore")
    def _add_up(self, theta: np.ndarray, hessian: bool, part: Integral) -> _Sums:
        weights = self.target.panel.weights
        weight = weights[part.subjects]
        sums = _Sums(weight @ part.log_marginal, weight @ part.error, weight @ part.error**2)
        if not np.isfinite(sums.log_likelihood):
            return sums
        nodes = part.nodes._replace(weights=part.nodes.weights * weights[part.nodes.subject])
        if not hessian:
            pieces = self.target.panel.run(
                self.target.bind(_weighted_gradient, theta), *nodes.tasks()
            )
            return sums._replace(gradient=sum(gradient for _, gradient in pieces))
        scores, second = subject_scores(self.target, theta, nodes)
        meat = scores.T @ (scores / weight[:, None])
        return sums._replace(gradient=scores.sum(0), information=meat - second, meat=meat)


def subject_scores(
    target: Target, theta: np.ndarray, nodes: Nodes
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted sum of l' for each subject with nodes, and of l'' + l' l'^T over all."""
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
    kernel = target.bind(weighted_responsibilities, theta)
    gamma = np.empty((target.panel.n_rows, target.density.n_experts))

    def fill(part: Integral) -> None:
        rows, values = target.panel.by_row(kernel, *part.nodes.tasks())
        gamma[rows] = values

    list(over_parts(fill, target, theta, accuracy))
    return gamma


@compiled("density")
def _weighted_gradient(
    density: Density, theta: Array, constants: Any, batch: Batch, nodes: Array, weights: Array
) -> Array:
    def total(theta: Array) -> Array:
        return jnp.sum(weights.T * conditional(density, theta, constants, batch, nodes.T)[0])

    return jax.grad(total)(theta)
