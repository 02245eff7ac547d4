"""Point predictions and predictive densities, at the estimated parameters."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.design import Design
from memoe_ppl.design.encoding.arrays import take_rows
from memoe_ppl.errors import DataError, ProgramError
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.floors import NO_GATE
from memoe_ppl.inference.integration.panel import Batch, ragged_range
from memoe_ppl.inference.integration.quadrature import Nodes, split_into_tasks
from memoe_ppl.prediction.conditioning import posterior
from memoe_ppl.prediction.conditioning.history import History, stack
from memoe_ppl.prediction.conditioning.normal_classes import has_normal_classes, normal_classes
from memoe_ppl.program.density import Affine, ProgramDensity, Widths


class ExpertMeans(NamedTuple):
    probabilities: np.ndarray  # [rows, K] of the row's label, before its response is seen
    means: np.ndarray  # [rows, K]


def expert_means(solution: Solution, new: Design, history: History) -> ExpertMeans:
    """Each expert's probability and mean, averaged over what is known of the subject."""
    problem, found = solution.problem, _averaged(solution, new, history, 0)
    if problem.layout.covariance == "separate" and not problem.density.linear:
        for k in range(1, problem.spec.n_experts if problem.spec.has_closed_form else 1):
            found.means[:, k] = _averaged(solution, new, history, k).means[:, k]
    return found


def _averaged(solution: Solution, new: Design, history: History, expert: int) -> ExpertMeans:
    """With nodes along the line on which `expert` feels e, where they lie along a line."""
    problem, theta, k = solution.problem, solution.theta, solution.problem.spec.n_experts
    q = problem.density.n_random
    along_lines = q > 1 and problem.spec.has_closed_form and not problem.density.linear
    if along_lines:  # each row of an unseen subject gets nodes of its own
        apart = len(new.w) + np.arange(len(new.y))
        groups = np.where(np.isin(new.subject, history.subject), new.subject, apart)
        new = take_rows(new, np.arange(len(new.y)), groups)
        history = history._replace(subject=np.arange(len(history.subject)))
    unseen = np.setdiff1d(np.arange(len(new.w)), history.subject)
    if problem.density.linear:  # the mean of e is then all that matters
        points, weights = np.zeros((len(unseen), 1, q)), np.ones(1)
    elif along_lines:
        points, weights = posterior.nodes_along_lines(
            problem, theta, new.z[groups == apart], expert
        )
    else:
        rule = posterior.prior_rule(q)
        points, weights = np.tile(rule.points, (len(unseen), 1, 1)), rule.normal_weights
    subject = unseen.repeat(len(weights))
    prior = points.reshape(len(subject), q), np.tile(weights, len(unseen))
    parts = [(subject, *prior, np.zeros((len(subject), k)))]
    if len(history.subject) and has_normal_classes(problem):  # one node a class
        exact, count = normal_classes(problem, theta, history.design), len(history.subject)
        centres, labels = exact.mean.reshape(count * k, q), np.tile(np.eye(k), (count, 1))
        parts.append((history.subject.repeat(k), centres, exact.probability.ravel(), labels))
    elif len(history.subject):
        target = problem.target(history.design)
        nodes, _ = posterior.posterior_nodes(target, theta)
        classes = np.zeros((len(nodes.subject), k))
        if problem.spec.label_process.by_subject:
            classes = posterior.class_probabilities(target, theta, nodes)
        elif problem.density.linear:
            count = len(history.subject)
            mean = posterior.moments(nodes.subject, nodes.points, nodes.weights, count)[1]
            nodes = Nodes(np.arange(count), mean, np.ones(count), np.zeros(count, int))
            classes = classes[:count]
        parts.append((history.subject[nodes.subject], nodes.points, nodes.weights, classes))
    subject, points, weights, classes = map(np.concatenate, zip(*parts, strict=True))
    tasks, index, real = split_into_tasks(subject, q)
    target = problem.program_target(new)
    sums = target.panel.add_by_row(
        target.bind(_expected, theta), tasks, points[index], weights[index] * real, classes[index]
    )
    return ExpertMeans(sums[:, :k], sums[:, k:] / sums[:, :k])


@compiled("density")
def _expected(
    density: ProgramDensity,
    theta: Array,
    constants: Affine,
    batch: Batch,
    nodes: Array,
    weights: Array,
    classes: Array,
) -> Array:
    """Sums over nodes of p(k) and p(k) mean_k; `classes`, unless all 0, stands in for the gate."""
    data = density.data(batch)

    def at_node(e: Array, weight: Array, known: Array) -> Array:
        trace = density.trace(theta, constants, data, e)
        gate = jnp.exp(density.log_gate(trace, data))
        if density.labels.by_subject:
            gate = jnp.where(known.sum(1) > 0, known.T, gate)[:, data.subject]
        try:
            mean = trace["y"]["fn"].mean
        except NotImplementedError:
            raise ProgramError(
                f"Site 'y': NumPyro knows no mean for {density.distribution}. Use "
                "prediction_sets()."
            ) from None
        share = jnp.maximum(gate, NO_GATE) * weight[data.subject]
        return jnp.concatenate([share, jnp.where(share > 0, share * mean, 0)])

    sums = jax.vmap(at_node, 1)(nodes, weights, classes).sum(0)
    return sums.reshape(-1, *batch.mask.shape)


def log_predictive(
    solution: Solution, new: Design, history: History, group: np.ndarray
) -> np.ndarray:
    """log p(a group's responses | its subject's history), for groups 0, 1, ... of the new rows.

    It is a ratio of two marginal likelihoods, so it is as exact as they are. Whatever else
    a program observes counts in the history, and is not scored.
    """
    new = dataclasses.replace(new, observed=np.full(new.observed.shape, np.nan))
    problem, theta = solution.problem, solution.theta
    owner = new.subject[np.unique(group, return_index=True)[1]]
    if problem.density.widths.time:
        _check_continuation(problem.density.widths, new, history, owner)
    counts = history.rows_by_subject(len(new.w))
    order = np.argsort(history.design.subject, kind="stable")
    first = np.cumsum(counts) - counts
    copied = order[np.repeat(first[owner], counts[owner]) + ragged_range(counts[owner])]
    groups = np.concatenate([group, np.repeat(np.arange(len(owner)), counts[owner])])
    both = stack(new, [new, take_rows(history.design, copied)], owner[groups])
    joint = problem.likelihood(take_rows(both, np.arange(len(groups)), groups)).log_marginals(theta)
    before = np.zeros(len(new.w))
    if len(history.subject):
        before[history.subject] = problem.likelihood(history.design).log_marginals(theta)
    return joint - before[owner]


def _check_continuation(widths: Widths, new: Design, history: History, owner: np.ndarray) -> None:
    """Where the order matters, the ratio is a density only of what follows the history at once."""
    assert widths.time is not None
    if len(np.unique(owner)) < len(owner):
        raise DataError(
            f"This model reads each subject's rows in the order of {widths.time}, so a row cannot "
            "be taken apart from the new rows before it. Give one row a subject, or use "
            "log_score(by='subject')."
        )
    column, last = widths.covariates.index(widths.time), np.full(len(new.w), -np.inf)
    seen = history.design
    np.maximum.at(last, history.subject[seen.subject], seen.covariates[:, column])
    for row in np.flatnonzero(new.covariates[:, column] <= last[new.subject])[:1]:
        raise DataError(
            f"Subject {new.subject_ids[new.subject[row]]} has a new row at {widths.time} = "
            f"{new.covariates[row, column]:g}, but its history runs to {last[new.subject[row]]:g}. "
            "This model reads rows in their order: give only later rows, or condition=False."
        )
