"""What is known of each subject's random effects: as weighted points, and as a few normals."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from scipy.special import softmax

from memoe_ppl.errors import IntegrationWarning, warn
from memoe_ppl.estimation.setup.parameters import site_values
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.inference.array_types import Constants
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.floors import TINY
from memoe_ppl.inference.integration import rules
from memoe_ppl.inference.integration.integrand import Density, Target, log_softmax
from memoe_ppl.inference.integration.nodes import moments
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.inference.integration.quadrature import (
    ClassNodes,
    Integral,
    Nodes,
    integrate_in_parts,
    join,
    split_into_tasks,
)
from memoe_ppl.inference.likelihoods.marginal import subject_scores
from memoe_ppl.prediction.conditioning.history import History
from memoe_ppl.prediction.conditioning.normal_classes import (
    class_slopes,
    has_normal_classes,
    normal_classes,
)

_COMPONENTS = 4  # normals that stand for a posterior that is far from normal
_PRIOR_ORDERS = {1: 100, 2: 12, 3: 7, 4: 5}  # of Gauss-Hermite rules, by the number of random terms
_NO_WEIGHT = 1e-25  # ten standard deviations out
# By the rung of a subject's quadrature rule, the share of a mode's variance that each node takes:
# enough that a narrow noise cannot tell the nodes apart, and little enough to keep the skewness.
_BLUR = np.array([0.95, 0.95, 0.08, 0.05, 0.04])
_SOFTNESS = 0.5  # of the components' own spread; it makes them overlap, and so their sum smooth
_FAILED = 0.1  # a change in a subject's log-likelihood this large between the two finest rules
_RARE_CLASS = 1e-6  # a class less probable has too few nodes to tell the shape of its posterior
_OTHER_MODES = 1e-4  # with more mass in them, one normal would misplace a set's far ends
_LEAST_BLUR = 1e-20  # gives a component of one node a covariance that can be inverted


class Normals(NamedTuple):
    """Axes [S, J, C]: J normals for each subject and class."""

    weights: np.ndarray
    means: np.ndarray  # [..., q]
    covariances: np.ndarray  # [..., q, q]


class EffectsPosterior(NamedTuple):
    """The distribution of e for every subject of some new rows.

    Where labels belong to subjects there is a distribution for each of C = K classes; otherwise C =
    1.
    """

    normals: Normals
    mean: np.ndarray  # [S, C, q]
    covariance: np.ndarray  # [S, C, q, q]
    sensitivity: np.ndarray  # [S, C, q, directions] of the mean, as theta moves along each
    seen: np.ndarray  # [S] whether the subject has a history
    labelled: np.ndarray  # [S] whether the normals' weights hold the subject's class already


@functools.cache
def prior_rule(q: int) -> rules.Rule:
    if q == 0:
        return rules.degree_three(0)
    if q not in _PRIOR_ORDERS:
        return rules.degree_five(q)
    rule = rules.gauss_hermite(q, _PRIOR_ORDERS[q])
    return rules.Rule(*(part[rule.normal_weights > _NO_WEIGHT] for part in rule))


def nodes_along_lines(
    problem: Problem, theta: np.ndarray, z: np.ndarray, expert: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Points [rows, n, q] and weights [n] for the mean over e of rows with random terms `z`.

    In the built-in model a row feels e along one line only. A fine rule on that line stays right
    where u is so wide that a rule in all dimensions misses the tail of an exponential. Where
    the experts have separate Sigmas, the line is that of `expert`.
    """
    root = site_values(problem, theta)["scale_u"]
    line, rule = z @ (root[expert] if root.ndim == 3 else root), prior_rule(1)
    line /= np.maximum(np.linalg.norm(line, axis=1, keepdims=True), TINY)
    return line[:, None] * rule.points, rule.normal_weights


def posterior_nodes(target: Target, theta: np.ndarray) -> tuple[Nodes, np.ndarray]:
    """Every subject's posterior, and which of them are far from normal."""
    return _joined(integrate_in_parts(target, theta))


def _joined(parts: list[Integral]) -> tuple[Nodes, np.ndarray]:
    nodes = join([part.nodes for part in parts])
    other_modes = np.bincount(nodes.subject, nodes.weights * (nodes.mode > 0))
    return nodes, (np.concatenate([part.rung for part in parts]) > 1) | (other_modes > _OTHER_MODES)


def class_probabilities(target: Target, theta: np.ndarray, nodes: Nodes) -> np.ndarray:
    """p(v_i = k | y_i, e) at each node, [N, K], where labels belong to subjects."""
    if isinstance(nodes, ClassNodes):
        return np.eye(target.density.n_experts)[nodes.mode]
    tasks, index, real = split_into_tasks(nodes.subject, nodes.points.shape[1])
    return target.panel.map(target.bind(_classes, theta), tasks, nodes.points[index])[real]


@compiled("density")
def _classes(
    density: Density, theta: Array, constants: Constants, batch: Batch, nodes: Array
) -> Array:
    terms = density.local(theta, constants, batch).terms(nodes.T)
    return jnp.exp(log_softmax(terms.log_gate + batch.total(terms.log_density))).T


def condition_effects(
    problem: Problem, theta: np.ndarray, directions: np.ndarray, history: History, count: int
) -> EffectsPosterior:
    """The posterior for subjects with a history, and the prior for the rest of `count`."""
    q, by_expert = problem.density.n_random, problem.spec.label_process.by_subject
    # Given its class, a subject with normal experts has a normal posterior.
    components = 1 if by_expert and problem.density.quadratic else _COMPONENTS
    shape = (count, components, problem.spec.n_experts if by_expert else 1)
    normals = Normals(np.zeros(shape), np.zeros((*shape, q)), np.zeros((*shape, q, q)) + np.eye(q))
    normals.weights[:, 0] = 1
    sensitivity = np.zeros((count, shape[2], q, directions.shape[1]))
    prior = normals.means[:, 0].copy(), normals.covariances[:, 0].copy()
    posterior = EffectsPosterior(normals, *prior, sensitivity, *np.zeros((2, count), bool))
    seen = history.subject
    posterior.seen[seen], posterior.labelled[seen] = True, by_expert
    if not len(seen):
        return posterior
    if has_normal_classes(problem):
        exact = normal_classes(problem, theta, history.design)
        normals.weights[seen, 0] = exact.probability
        normals.means[seen, 0] = posterior.mean[seen] = exact.mean
        normals.covariances[seen, 0] = posterior.covariance[seen] = exact.covariance
        if directions.shape[1]:
            _move_classes(
                posterior, seen, class_slopes(problem, theta, history.design) @ directions
            )
        return posterior

    target = problem.target(history.design)
    parts = integrate_in_parts(target, theta)
    if failed := sum(int((~(part.error < _FAILED)).sum()) for part in parts):
        warn(
            f"For {failed} of {len(seen)} subjects the random effects given the earlier rows could "
            "not be found accurately, so their sets may be wrong. Check those rows for wild "
            "values, or use fewer random terms.",
            IntegrationWarning,
        )
    nodes, non_normal = _joined(parts)
    subject, points = nodes.subject, nodes.points
    classes = class_probabilities(target, theta, nodes) if by_expert else np.ones((len(points), 1))
    joint = nodes.weights[:, None] * classes
    n_modes, rung = nodes.mode.max() + 1, np.concatenate([part.rung for part in parts])
    mode, blur = subject * n_modes + nodes.mode, _BLUR.take(rung, mode="clip")
    for c, weights in enumerate(joint.T):
        mass, *whole = moments(subject, points, weights, len(seen))
        posterior.mean[seen, c], posterior.covariance[seen, c] = whole
        # Each node becomes a small normal, drawn in so that its mode keeps its mean and spread.
        _, centres, spreads = moments(mode, points, weights, len(seen) * n_modes)
        drawn_in = centres[mode] + np.sqrt(1 - blur)[subject, None] * (points - centres[mode])
        spreads = blur[:, None, None, None] * spreads.reshape(len(seen), n_modes, q, q)
        own = Nodes(subject, drawn_in, weights / np.maximum(mass, TINY)[subject], nodes.mode)
        shares = _components(own, non_normal & (mass > _RARE_CLASS) & (components > 1) & (q > 0))
        for j, share in enumerate(shares.T[:components]):
            at, found = (seen, j, c), moments(subject, drawn_in, weights * share, len(seen))
            normals.weights[at], normals.means[at], normals.covariances[at] = found
            by_mode = np.bincount(mode, weights * share, len(seen) * n_modes).reshape(-1, n_modes)
            by_mode /= np.maximum(found[0], TINY)[:, None]
            normals.covariances[at] += np.einsum("sm,smab->sab", by_mode, spreads)
    if not directions.shape[1]:
        return posterior

    # Weight that passes from one class or mode to another moves the overall mean, but makes
    # neither of them wider. So the sensitivity is that within each.
    if by_expert:
        mass = normals.weights[seen].sum(1) + TINY
        slopes = _class_slopes(target, theta, nodes, joint / mass[subject], posterior.mean[seen])
        _move_classes(posterior, seen, slopes @ directions)
    else:
        gaps = points - moments(mode, points, nodes.weights, mode.max() + 1)[1][mode]
        sensitivity[seen, 0] = _covariance_with_score(target, theta, nodes, gaps) @ directions
    return posterior


def _move_classes(posterior: EffectsPosterior, seen: np.ndarray, slopes: np.ndarray) -> None:
    """Take in `slopes` [seen, K, 1 + q, directions], and average the classes over theta."""
    mass = posterior.normals.weights[seen].sum(1) + TINY
    posterior.sensitivity[seen] = slopes[:, :, 1:]
    logits = np.log(mass)[..., None] + slopes[:, :, 0] @ standard_draws(slopes.shape[-1])
    change = np.where(mass > _RARE_CLASS, softmax(logits, axis=1).mean(-1) / mass, 1)
    posterior.normals.weights[seen] *= (change / (change * mass).sum(1, keepdims=True))[:, None]


@functools.cache
def standard_draws(size: int) -> np.ndarray:
    """[size, draws] with mean 0 and covariance I exactly, and near normal in every direction."""
    count = max(size, 32)
    rotation = scipy.stats.ortho_group.rvs(count, random_state=0)[:size]
    return np.sqrt(count) * np.hstack([rotation, -rotation])


def _class_slopes(
    target: Target, theta: np.ndarray, nodes: Nodes, weights: np.ndarray, means: np.ndarray
) -> np.ndarray:
    """The slopes in theta of log p(y, class) and then of E[e | y, class], [S, K, 1 + q, P].

    `weights` [N, K] are those of the nodes given each class, and `means` [S, K, q] the means of e.
    """
    gaps = nodes.points[:, None] - means[nodes.subject]
    factors = weights[..., None] * np.concatenate([np.ones((*weights.shape, 1)), gaps], axis=-1)
    tasks, index, real = split_into_tasks(nodes.subject, nodes.points.shape[1])
    by_task = nodes.points[index], factors[index] * real[..., None, None]
    slopes = target.panel.map(target.bind(_class_scores, theta), tasks, *by_task)
    return np.add.reduceat(slopes, np.flatnonzero(np.diff(tasks, prepend=-1)))


@compiled("density")
def _class_scores(
    density: Density, theta: Array, constants: Constants, batch: Batch, nodes: Array, factors: Array
) -> Array:
    """Each class's score, summed over the nodes with `factors` [slots, Q, K, n]."""

    def totals(theta: Array) -> Array:
        terms = density.local(theta, constants, batch).terms(nodes.T)
        log_joint = (terms.log_gate + batch.total(terms.log_density)).T[..., None]
        return jnp.where(factors != 0, factors * log_joint, 0).sum(1)

    along = jax.linearize(totals, theta)[1]
    return jnp.moveaxis(jax.lax.map(along, jnp.eye(len(theta))), 0, -1)


def mean_sensitivity(
    target: Target, theta: np.ndarray, nodes: Nodes, mean: np.ndarray
) -> np.ndarray:
    """d E[e | y] / d theta = Cov(e, score), [S, q, P]."""
    return _covariance_with_score(target, theta, nodes, nodes.points - mean[nodes.subject])


def _covariance_with_score(
    target: Target, theta: np.ndarray, nodes: Nodes, gaps: np.ndarray
) -> np.ndarray:
    slopes = np.zeros((nodes.subject[-1] + 1, gaps.shape[1], len(theta)))
    for a, gap in enumerate(gaps.T):
        slopes[:, a] = subject_scores(target, theta, nodes._replace(weights=nodes.weights * gap))
    return slopes


def _components(nodes: Nodes, non_normal: np.ndarray) -> np.ndarray:
    """Share each node among a few normals, [N, J]. Their mixture keeps the mean and variance."""
    shares = np.zeros((len(nodes.subject), _COMPONENTS))
    shares[:, 0] = 1
    chosen = non_normal[nodes.subject]
    if not chosen.any():
        return shares
    subject = np.unique(nodes.subject[chosen], return_inverse=True)[1]
    points, weights, count = nodes.points[chosen], nodes.weights[chosen], non_normal.sum()
    label = np.zeros(len(subject), int)
    for fresh in range(1, _COMPONENTS):  # halve the widest component across its longest axis
        mass, mean, covariance = moments(
            subject * _COMPONENTS + label, points, weights, count * _COMPONENTS
        )
        sizes, axes = np.linalg.eigh(covariance)
        widest = (np.sqrt(mass) * sizes[:, -1]).reshape(count, _COMPONENTS).argmax(1)
        own = subject * _COMPONENTS + label
        beyond = np.einsum("na,na->n", points - mean[own], axes[own, :, -1]) > 0
        label[beyond & (label == widest[subject])] = fresh
    soft = np.eye(_COMPONENTS)[label]
    fits = [moments(subject, points, weights * share, count) for share in soft.T]
    pooled = sum(m[:, None, None] * c for m, _, c in fits)
    blur = _SOFTNESS * pooled + _LEAST_BLUR * np.eye(points.shape[1])
    for _ in range(12):  # EM, blurred so that no normal shrinks onto a single node
        log_terms = []
        for mass, mean, covariance in fits:
            gap, precision = points - mean[subject], np.linalg.inv(covariance + blur)
            level = np.log(mass + TINY) + 0.5 * np.linalg.slogdet(precision)[1]
            distance = np.einsum("na,nab,nb->n", gap, precision[subject], gap)
            log_terms.append(level[subject] - 0.5 * distance)
        soft = np.exp(np.maximum(log_terms - np.max(log_terms, axis=0), -100)).T
        soft /= soft.sum(1, keepdims=True)
        fits = [moments(subject, points, weights * share, count) for share in soft.T]
    shares[chosen] = soft
    return shares
