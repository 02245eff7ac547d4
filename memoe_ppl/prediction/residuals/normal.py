"""Normal experts, linear in u, with one label for a whole series: a Kalman filter a class."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import log_softmax

from memoe_ppl.design import Design
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.families.gaussian import normal_tails
from memoe_ppl.families.tails import Tails
from memoe_ppl.prediction.residuals.rows import PredictiveTails, row_distributions


class Filtered(NamedTuple):
    """The posterior after each subject's last row."""

    log_classes: np.ndarray  # [S, K]
    mean: np.ndarray  # [S, K, q] of e
    root: np.ndarray  # [S, K, q, q] of its covariance


def applies(problem: Problem) -> bool:
    density = problem.density
    one_label = density.labels.by_subject or density.n_experts == 1
    return density.quadratic and not density.further and (one_label or not density.n_random)


def run_filter(
    problem: Problem, theta: np.ndarray, design: Design
) -> tuple[PredictiveTails, Filtered]:
    """The rows of `design` must stand subject by subject, each subject's in their order."""
    k, q, counts = problem.density.n_experts, problem.density.n_random, np.bincount(design.subject)
    corners = np.tile(np.vstack([np.zeros(q), np.eye(q)]), (len(counts), 1, 1))
    parts = row_distributions(
        problem.program_target(design), theta, np.arange(len(counts)), corners
    )
    distributions = jax.tree.map(
        lambda *part: np.concatenate(part), *(found for _, _, found in parts)
    )
    _, location, scale = distributions.description["gaussian"]
    slope = (location[:, 1:] - location[:, :1]).mT
    location, scale, log_weight = location[:, 0], scale[:, 0], distributions.log_gate[:, 0]

    first = np.cumsum(counts) - counts
    mean, root = np.zeros((len(counts), k, q)), np.tile(np.eye(q), (len(counts), k, 1, 1))
    log_classes = log_weight[first]
    for place in range(counts.max()):
        who = np.flatnonzero(counts > place)
        row = first[who] + place
        line = np.einsum("skab,ska->skb", root[who], slope[row])
        noise, variance = scale[row], scale[row] ** 2 + (line**2).sum(-1)
        location[row] += (slope[row] * mean[who]).sum(-1)
        scale[row], gap = np.sqrt(variance), design.y[row, None] - location[row]
        gain = np.einsum("skab,skb->ska", root[who], line) / variance[..., None]
        mean[who] += gain * gap[..., None]
        # Potter's update of the root, which keeps its digits where the noise is narrow
        root[who] -= (gain / (1 + noise / scale[row])[..., None])[..., None] * line[..., None, :]
        if problem.density.labels.by_subject:
            log_weight[row] = log_classes[who]
            log_classes[who] -= gap**2 / (2 * variance) + np.log(scale[row])

    log_weight = log_softmax(log_weight, axis=1)
    by_expert = normal_tails(design.y[:, None], location, scale)
    mixed = Tails(*(np.logaddexp.reduce(log_weight + part, axis=1) for part in by_expert))
    placed = PredictiveTails(mixed, (np.exp(log_weight) * location).sum(1), np.zeros(len(design.y)))
    return placed, Filtered(log_softmax(log_classes, axis=1), mean, root)
