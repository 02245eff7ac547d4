"""The marginal log-likelihood with its derivatives.

By Fisher's identity a subject's score is the posterior mean of its conditional score l'. By
Louis's, its Hessian is the posterior mean of l'' plus the posterior variance of l'.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.density import (
    Density,
    Target,
    conditional,
    weighted_responsibilities,
)
from memoe_ppl.inference.panel import Batch
from memoe_ppl.inference.quadrature import FINE, Accuracy, Nodes, integrate_in_parts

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


class Objective(NamedTuple):
    target: Target
    penalty: Penalty

    @np.errstate(all="ignore")
    def __call__(self, theta: np.ndarray, accuracy: Accuracy = FINE, hessian: bool = True) -> Point:
        weights = self.target.panel.weights
        penalty, slope, curvature = self.penalty(theta)
        gradient, information, meat = -slope, curvature.copy(), curvature.copy()
        log_likelihood, error, noise = 0.0, 0.0, 0.0
        for part in integrate_in_parts(self.target, theta, accuracy):
            weight = weights[part.subjects]
            log_likelihood += weight @ part.log_marginal
            if not np.isfinite(log_likelihood):
                return Point(
                    theta, -np.inf, gradient, None, None, -np.inf, np.inf, np.inf, accuracy
                )
            error += weight @ part.error
            noise += weight @ part.error**2
            weighted = part.nodes._replace(weights=part.nodes.weights * weights[part.nodes.subject])
            if hessian:
                scores, second = subject_scores(self.target, theta, weighted)
                squares = scores.T @ (scores / weight[:, None])
                gradient, meat = gradient + scores.sum(0), meat + squares
                information += squares - second
            else:
                kernel = self.target.bind(_weighted_gradient, theta)
                gradient = gradient + sum(
                    g for _, g in self.target.panel.run(kernel, *weighted.tasks())
                )
        value = log_likelihood - penalty
        if not (np.isfinite(gradient).all() and np.isfinite(information).all()):
            value = -np.inf
        information, noise = (information + information.T) / 2, noise**0.5
        point = Point(theta, value, gradient, None, None, log_likelihood, error, noise, accuracy)
        return point._replace(information=information, meat=meat) if hessian else point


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
    parts = integrate_in_parts(target, theta, accuracy)
    return sum(target.panel.add_by_row(kernel, *part.nodes.tasks()) for part in parts)  # type: ignore[return-value]


@compiled("density")
def _weighted_gradient(
    density: Density, theta: Array, constants: Any, batch: Batch, nodes: Array, weights: Array
) -> Array:
    def total(theta: Array) -> Array:
        return jnp.sum(weights.T * conditional(density, theta, constants, batch, nodes.T)[0])

    return jax.grad(total)(theta)
