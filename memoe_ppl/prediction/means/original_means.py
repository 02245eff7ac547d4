"""Each expert's mean on the original scale of a transformed response."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from memoe_ppl.design import Design, Transform
from memoe_ppl.design.messages import count
from memoe_ppl.errors import DataError, ScaleWarning, warn
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.floors import NO_GATE
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.inference.integration.quadrature import split_into_tasks
from memoe_ppl.prediction.conditioning import posterior
from memoe_ppl.prediction.conditioning.history import History
from memoe_ppl.prediction.means.points import ExpertMeans, expert_means
from memoe_ppl.prediction.predictive.expectation import BESIDE_POLE, MeanIntegrals, expect
from memoe_ppl.program import tracing
from memoe_ppl.program.density import Affine, ProgramDensity

_MANY_STRAYS = 0.05  # beyond this much probability outside y's range, the model fits a row badly
_NO_CLASS = 1e-100  # a class's least probability, so that its mean is still defined


class _Effects(NamedTuple):
    """The distribution of each subject's e, as weighted normals. Those of covariance 0 are
    points."""

    subject: np.ndarray
    means: np.ndarray  # [N, q]
    covariances: np.ndarray  # [N, q, q]
    weights: np.ndarray
    classes: np.ndarray  # [N, K]; unless all 0, it stands in for the gate


def original_means(
    solution: Solution, new: Design, history: History, transform: Transform
) -> ExpertMeans:
    """E[y], which is not the inverse transform of the left side's mean. NaN where there is none."""
    problem, k = solution.problem, solution.problem.spec.n_experts
    if transform.affine:
        probabilities, means = expert_means(solution, new, history)
        return ExpertMeans(probabilities, transform.inverse(means))
    if problem.density.support in ("count", "binary"):
        raise DataError(
            f"scale='original' gives no mean for the discrete response "
            f"{solution.encoder.response_name}. Use scale='formula', or prediction_sets()."
        )
    subject, means, covariances, weights, classes = _effects(solution, new, history)
    few = len(subject) <= k * len(new.w)  # then tasks of one node, as without effects, waste none
    tasks, index, real = split_into_tasks(subject, 0 if few else problem.density.n_random)
    target = problem.program_target(new)
    nodes = means[index], covariances[index], weights[index] * real, classes[index]
    kernel = target.bind(_expected, solution.theta)
    totals = target.panel.add_by_row(lambda *given: kernel(*given, transform), tasks, *nodes)
    share, *rest = np.split(totals, 1 + len(MeanIntegrals._fields), axis=1)
    sums = MeanIntegrals(*rest)
    exists = sums.exists(share)
    warn_of_scale(solution, transform, exists.all(1), sums.stray.sum(1))
    return ExpertMeans(share, np.where(exists, sums.mean / share, np.nan))


def warn_of_scale(
    solution: Solution, transform: Transform, exists: np.ndarray, stray: np.ndarray
) -> None:
    name, left = repr(transform.column), solution.encoder.response_name
    if not exists.all():
        distribution = solution.problem.density.distribution
        cause = "it is infinite within reach" if transform.has_pole else "its tail is too heavy"
        warn(
            f"With a {distribution} distribution for {left}, {name} has no mean that can be "
            f"computed in {count(int((~exists).sum()), 'row')}: {cause}. "
            "The prediction is NaN there. Sets and scores on the original scale are still valid.",
            ScaleWarning,
        )
    elif transform.has_pole and solution.problem.density.support == "real":
        warn(
            f"Strictly, {name} has no mean, as it is infinite at a finite value of {left}. These "
            f"predictions leave out tails of probability near {BESIDE_POLE:g}, which hold it.",
            ScaleWarning,
        )
    if (many := exists & (stray > _MANY_STRAYS)).any():
        warn(
            f"In {count(int(many.sum()), 'row')}, the model gives up to {stray[many].max():.0%} to "
            f"values that {left} cannot take. They count as the end of the range of {name}. "
            "Another transform or family may fit better.",
            ScaleWarning,
        )


def _effects(solution: Solution, new: Design, history: History) -> _Effects:
    """Normals where they are exact, since a rule of few nodes misses the tail of an exponential."""
    problem, theta, k = solution.problem, solution.theta, solution.problem.spec.n_experts
    q, normal = problem.density.n_random, problem.density.quadratic
    rule, unseen = posterior.prior_rule(q), np.setdiff1d(np.arange(len(new.w)), history.subject)
    points, weights = (
        (np.zeros((1, q)), np.ones(1)) if normal else (rule.points, rule.normal_weights)
    )
    size = len(unseen) * len(weights)
    prior = _Effects(
        unseen.repeat(len(weights)),
        np.tile(points, (len(unseen), 1)),
        np.broadcast_to(normal * np.eye(q), (size, q, q)),
        np.tile(weights, len(unseen)),
        np.zeros((size, k)),
    )
    if not len(history.subject):
        return prior
    target, seen = problem.target(history.design), len(history.subject)
    nodes, _ = posterior.posterior_nodes(target, theta)
    classes = np.full((len(nodes.subject), k), float(k == 1))
    if problem.spec.label_process.by_subject:
        classes = posterior.class_probabilities(target, theta, nodes)
    if normal and (k == 1 or problem.spec.label_process.by_subject):
        by_class = [
            posterior.moments(nodes.subject, nodes.points, nodes.weights * share, seen)
            for share in classes.T
        ]
        mass, means, covariances = (np.stack(part, 1) for part in zip(*by_class, strict=True))
        known = _Effects(
            history.subject.repeat(k),
            means.reshape(seen * k, q),
            covariances.reshape(seen * k, q, q),
            np.ones(seen * k),
            (np.maximum(mass, _NO_CLASS)[:, None] * np.eye(k)).reshape(seen * k, k),
        )
    else:
        none = np.zeros((len(classes), q, q))
        known = _Effects(history.subject[nodes.subject], nodes.points, none, nodes.weights, classes)
    return _Effects(*map(np.concatenate, zip(prior, known, strict=True)))


@compiled("density", "transform")
def _expected(
    density: ProgramDensity,
    theta: Array,
    constants: Affine,
    batch: Batch,
    means: Array,
    covariances: Array,
    weights: Array,
    classes: Array,
    transform: Transform,
) -> Array:
    """Sums over the normals of p(k), and of p(k) times each of `MeanIntegrals`."""
    data = density.data(batch)

    def distribution_at(e: Array) -> dist.Distribution:
        return tracing.unwrap(density.trace(theta, constants, data, e)["y"]["fn"])

    def at_node(e: Array, covariance: Array, weight: Array, known: Array) -> Array:
        gate = jnp.exp(density.log_gate(density.trace(theta, constants, data, e), data))
        if density.labels.by_subject:
            gate = jnp.where(known.sum(1) > 0, known.T, gate)[:, data.subject]
        distribution = distribution_at(e)
        if density.quadratic and density.n_random:
            steps = jnp.eye(density.n_random)
            slopes = jnp.stack(
                [distribution_at(e + step).loc - distribution.loc for step in steps], -1
            )
            effects = jnp.einsum("...ja,jab,...jb->...j", slopes, covariance[data.subject], slopes)
            distribution = dist.Normal(
                distribution.loc, jnp.sqrt(distribution.scale**2 + effects), validate_args=False
            )
        share = jnp.broadcast_to(weight[data.subject], gate.shape)
        sums = jnp.stack([share, *expect(distribution, transform, share)])
        return jnp.where(share > 0, jnp.maximum(gate, NO_GATE) * sums, 0)

    with tracing.exclusively():
        sums = jax.vmap(at_node, 1)(means, covariances, weights, classes).sum(0)
    return sums.reshape(-1, *batch.mask.shape)
