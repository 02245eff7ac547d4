"""What is known of each subject's random effects: as weighted points, and as a few normals."""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.estimation.problem import Problem
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration import rules
from memoe_ppl.inference.integration.integrand import Density, Target, log_softmax
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.inference.integration.quadrature import (
    Nodes,
    integrate_in_parts,
    join,
    split_into_tasks,
)
from memoe_ppl.inference.likelihoods.marginal import subject_scores
from memoe_ppl.prediction.history import Past

_LUMPS = 4  # normals that stand for a posterior that is far from normal


class Normals(NamedTuple):
    """Axes [S, J, K or 1]: J normals a subject, for each expert where labels are the subject's."""

    weights: np.ndarray
    means: np.ndarray  # [..., q]
    covariances: np.ndarray  # [..., q, q]


class Belief(NamedTuple):
    """The law of e for every subject of some new rows."""

    normals: Normals
    mean: np.ndarray  # [S, q]
    covariance: np.ndarray  # [S, q, q]
    sensitivity: np.ndarray  # [S, q, directions] of the mean, as theta moves along each
    seen: np.ndarray  # [S] whether the subject has a past
    labelled: np.ndarray  # [S] whether the normals' weights hold the subject's class already


def prior_rule(q: int) -> rules.Rule:
    order = {1: 32, 2: 12, 3: 7}.get(q)
    if q == 0:
        return rules.degree_three(0)
    return rules.gauss_hermite(q, order) if order else rules.degree_five(q)


def posterior_nodes(target: Target, theta: np.ndarray) -> tuple[Nodes, np.ndarray]:
    """Every subject's posterior, and which of them are far from normal."""
    parts = integrate_in_parts(target, theta)
    nodes = join([part.nodes for part in parts])
    other_modes = np.bincount(nodes.subject, nodes.weights * (nodes.mode > 0))
    return nodes, (np.concatenate([part.rung for part in parts]) > 1) | (other_modes > 1e-4)


def class_probabilities(target: Target, theta: np.ndarray, nodes: Nodes) -> np.ndarray:
    """p(v_i = k | y_i, e) at each node, [N, K], where labels belong to subjects."""
    tasks, index, real = split_into_tasks(nodes.subject, nodes.points.shape[1])
    return target.panel.map(target.bind(_classes, theta), tasks, nodes.points[index])[real]


@compiled("density")
def _classes(density: Density, theta: Array, constants: Any, batch: Batch, nodes: Array) -> Array:
    terms = density.local(theta, constants, batch).terms(nodes.T)
    return jnp.exp(log_softmax(terms.log_gate + batch.total(terms.log_density))).T


def moments(
    group: np.ndarray, points: np.ndarray, weights: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each group's mass, mean and covariance."""
    q = points.shape[1]
    mass = np.bincount(group, weights, count)
    share = weights / np.maximum(mass, 1e-300)[group]
    mean, covariance = np.zeros((count, q)), np.zeros((count, q, q))
    for a in range(q):
        mean[:, a] = np.bincount(group, share * points[:, a], count)
    gap = points - mean[group]
    for a, b in itertools.combinations_with_replacement(range(q), 2):
        products = np.bincount(group, share * gap[:, a] * gap[:, b], count)
        covariance[:, a, b] = covariance[:, b, a] = products
    return mass, mean, covariance


def believe(
    problem: Problem, theta: np.ndarray, directions: np.ndarray, past: Past, count: int
) -> Belief:
    """The posterior for subjects with a past, and the prior for the rest of `count`."""
    q, by_expert = problem.density.n_random, problem.spec.subject_labels
    shape = (count, 1, problem.spec.n_experts) if by_expert else (count, _LUMPS, 1)
    normals = Normals(np.zeros(shape), np.zeros((*shape, q)), np.zeros((*shape, q, q)) + np.eye(q))
    normals.weights[:, 0] = 1
    sensitivity = np.zeros((count, q, directions.shape[1]))
    prior = normals.means[:, 0, 0].copy(), normals.covariances[:, 0, 0].copy()
    belief = Belief(normals, *prior, sensitivity, *np.zeros((2, count), bool))
    seen = past.subject
    belief.seen[seen] = True
    if not len(seen):
        return belief

    target = problem.target(past.design)
    nodes, lumpy = posterior_nodes(target, theta)
    _, mean, covariance = moments(nodes.subject, nodes.points, nodes.weights, len(seen))
    belief.mean[seen], belief.covariance[seen], belief.labelled[seen] = mean, covariance, by_expert
    if directions.shape[1]:
        sensitivity[seen] = mean_sensitivity(target, theta, nodes, mean) @ directions
    shares = class_probabilities(target, theta, nodes) if by_expert else _lumps(nodes, lumpy)
    for place, share in enumerate(shares.T):
        at = (seen, 0, place) if by_expert else (seen, place, 0)
        found = moments(nodes.subject, nodes.points, nodes.weights * share, len(seen))
        normals.weights[at], normals.means[at], normals.covariances[at] = found
    return belief


def mean_sensitivity(
    target: Target, theta: np.ndarray, nodes: Nodes, mean: np.ndarray
) -> np.ndarray:
    """d E[e | y] / d theta = Cov(e, score), [S, q, P]."""
    slopes = np.zeros((*mean.shape, len(theta)))
    for a, gap in enumerate((nodes.points - mean[nodes.subject]).T):
        slopes[:, a] = subject_scores(target, theta, nodes._replace(weights=nodes.weights * gap))[0]
    return slopes


def _lumps(nodes: Nodes, lumpy: np.ndarray) -> np.ndarray:
    """Share each node among a few normals, [N, J]. Their mixture keeps the mean and variance."""
    shares = np.zeros((len(nodes.subject), _LUMPS))
    shares[:, 0] = 1
    chosen = lumpy[nodes.subject]
    if not chosen.any():
        return shares
    subject = np.unique(nodes.subject[chosen], return_inverse=True)[1]
    points, weights, count = nodes.points[chosen], nodes.weights[chosen], lumpy.sum()
    label = np.zeros(len(subject), int)
    for fresh in range(1, _LUMPS):  # halve the widest lump across its longest axis
        mass, mean, covariance = moments(subject * _LUMPS + label, points, weights, count * _LUMPS)
        sizes, axes = np.linalg.eigh(covariance)
        widest = (np.sqrt(mass) * sizes[:, -1]).reshape(count, _LUMPS).argmax(1)
        own = subject * _LUMPS + label
        beyond = np.einsum("na,na->n", points - mean[own], axes[own, :, -1]) > 0
        label[beyond & (label == widest[subject])] = fresh
    soft = np.eye(_LUMPS)[label]
    fits = [moments(subject, points, weights * share, count) for share in soft.T]
    blur = 0.1 * sum(m[:, None, None] * c for m, _, c in fits) + 1e-20 * np.eye(points.shape[1])
    for _ in range(12):  # EM, blurred so that no normal shrinks onto a single node
        log_terms = []
        for mass, mean, covariance in fits:
            gap, precision = points - mean[subject], np.linalg.inv(covariance + blur)
            level = np.log(mass + 1e-300) + 0.5 * np.linalg.slogdet(precision)[1]
            distance = np.einsum("na,nab,nb->n", gap, precision[subject], gap)
            log_terms.append(level[subject] - 0.5 * distance)
        soft = np.exp(np.maximum(log_terms - np.max(log_terms, axis=0), -100)).T
        soft /= soft.sum(1, keepdims=True)
        fits = [moments(subject, points, weights * share, count) for share in soft.T]
    shares[chosen] = soft
    return shares
