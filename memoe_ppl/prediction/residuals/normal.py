"""Normal experts, linear in u, with one label for a whole series: a Kalman filter a class."""

import jax
import numpy as np
from scipy.special import log_softmax

from memoe_ppl.design import Design
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.families.gaussian import normal_tails
from memoe_ppl.families.tails import Tails
from memoe_ppl.prediction.predictive.rows import row_distributions
from memoe_ppl.prediction.predictive.tails import PredictiveTails, mean_and_tails


def applies(problem: Problem) -> bool:
    density = problem.density
    one_label = density.labels.by_subject or density.n_experts == 1
    return density.quadratic and one_label and not density.further


def place_rows(problem: Problem, theta: np.ndarray, design: Design) -> PredictiveTails:
    """The rows of `design` must stand subject by subject, each subject's in their order."""
    k, q, counts = problem.density.n_experts, problem.density.n_random, np.bincount(design.subject)
    corners = np.tile(np.vstack([np.zeros(q), np.eye(q)]), (len(counts), 1, 1))
    target, everyone = problem.program_target(design), np.arange(len(counts))
    parts = (
        found for *_, found in row_distributions(mean_and_tails, target, theta, everyone, corners)
    )
    distributions = jax.tree.map(lambda *part: np.concatenate(part), *parts)
    _, location, scale = distributions.answer[1]["gaussian"]
    slope = (location[:, 1:] - location[:, :1]).mT
    location, scale, log_weight = location[:, 0], scale[:, 0], distributions.prior.log_gate[:, 0]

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
        log_weight[row] = log_classes[who]
        log_classes[who] -= gap**2 / (2 * variance) + np.log(scale[row])

    log_weight = log_softmax(log_weight, axis=1)
    by_expert = normal_tails(design.y[:, None], location, scale)
    mixed = Tails(*(np.logaddexp.reduce(log_weight + part, axis=1) for part in by_expert))
    return PredictiveTails(mixed, (np.exp(log_weight) * location).sum(1), np.zeros(len(design.y)))
