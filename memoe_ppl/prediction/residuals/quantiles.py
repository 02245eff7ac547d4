"""Quantile residuals of the training rows, their like for the random effects, and replicates."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import softmax

from memoe_ppl.design import Design
from memoe_ppl.design.encoding.arrays import take_rows
from memoe_ppl.errors import IntegrationWarning, warn
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.setup.effect_scales import effect_scales
from memoe_ppl.inference.integration.series import ragged_range
from memoe_ppl.prediction.conditioning.posterior import draw_subjects
from memoe_ppl.prediction.predictive.replicates import draw_responses
from memoe_ppl.prediction.predictive.rows import row_distributions
from memoe_ppl.prediction.predictive.tails import PredictiveTails, mean_and_tails
from memoe_ppl.prediction.residuals import normal, sampled
from memoe_ppl.running import one_blas_thread

_ROWS_AT_ONCE = 8000  # it bounds the memory, and keeps batches at the size of a small fit's
_ROUGH = 0.1  # a standard error of a score that a plot could show
_PRIOR_TASKS = 8  # for each subject, of the points among which its effects are resampled
# Draws here must not repeat those of data that were simulated from the same seed.
_ROW_STREAM, _EFFECT_STREAM = 7101, 7102


class Residuals(NamedTuple):
    """By row, subject by subject and each subject's in their order."""

    row: np.ndarray  # in the design
    subject: np.ndarray
    place: np.ndarray  # the number of earlier rows
    weight: np.ndarray
    score: np.ndarray
    fitted: np.ndarray  # the mean given the earlier rows
    error: np.ndarray


def _pieces(design: Design, order: np.ndarray) -> Iterator[Design]:
    """The rows in `order`, some whole subjects at a time."""
    subject = design.subject[order]
    cuts = np.unique([*np.searchsorted(subject, subject[::_ROWS_AT_ONCE]), len(order)])
    return (take_rows(design, order[start:stop]) for start, stop in itertools.pairwise(cuts))


def place_rows(solution: Solution, order: np.ndarray) -> PredictiveTails:
    """Each response's place in its distribution given the rows that come before it in `order`."""
    problem, theta, design = solution.problem, solution.theta, solution.design
    method = normal if normal.applies(problem) else sampled
    with one_blas_thread():
        parts = [method.place_rows(problem, theta, rows) for rows in _pieces(design, order)]
    return jax.tree.map(lambda *part: np.concatenate(part), *parts)


def residuals(
    solution: Solution, order: np.ndarray, placed: PredictiveTails, seed: int
) -> Residuals:
    """Normal scores. A response with a probability of its own takes a random place within it."""
    if rough := int((~(placed.error < _ROUGH)).sum()):
        warn(
            f"{rough:,} of {len(order):,} residuals may be off by {_ROUGH} or more, as the "
            "integral over the random effects was rough. Their error is in "
            "quantile_residuals(details=True). Fewer random terms make it smaller.",
            IntegrationWarning,
        )
    uniform = np.random.default_rng([seed, _ROW_STREAM]).random(len(order))
    subject, score = solution.design.subject[order], placed.tails.scores(uniform)
    place, weight = ragged_range(np.bincount(subject)), solution.row_weights[order]
    return Residuals(order, subject, place, weight, score, placed.mean, placed.error)


def effect_scores(solution: Solution, seed: int) -> np.ndarray:
    """One draw of each subject's effects given its rows, in units of their prior, [S, q].

    Under the model such a draw follows the prior itself. A posterior mean does not: it is shrunk,
    and the more so the fewer rows the subject has.
    """
    theta, rng = solution.theta, np.random.default_rng([seed, _EFFECT_STREAM])
    with one_blas_thread():
        e, classes = draw_subjects(solution.objective, theta, rng)
    scales = effect_scales(solution.problem, solution.design)(theta[None])
    (root,) = scales.of(np.arange(len(e)), classes[None])[1]
    with np.errstate(invalid="ignore"):  # NaN for a term that is fixed
        return np.einsum("sab,sb->sa", root, e) / np.linalg.norm(root, axis=-1)


def simulated_responses(solution: Solution, seeds: np.ndarray) -> Iterator[np.ndarray]:
    """For each seed, new responses at the training rows, with fresh effects and labels.

    A subject's rows end with its follow-up. So where a program observes such columns of the
    subject's own, the effects and the label are drawn given those, by resampling from the prior.
    """
    design, density = solution.design, solution.problem.density
    target, everyone = solution.problem.program_target(design), np.arange(len(design.w))
    classes, shape = np.full(len(everyone), -1), (len(everyone), density.n_random)
    if given := any(site.by_subject for site in density.further):
        points, log_weight = _given_own_sites(solution, np.random.default_rng(seeds))
        edges = np.cumsum(softmax(log_weight.reshape(len(everyone), -1), axis=1), axis=1)
    for rng in map(np.random.default_rng, seeds):
        if given:
            chosen = (rng.random((len(edges), 1)) > edges[:, :-1]).sum(1)
            point, classes = np.divmod(chosen, density.n_experts)
            e = points[everyone, point]
        else:
            e = rng.normal(size=shape)
        yield draw_responses(target, solution.theta, e, classes, rng)


def _given_own_sites(solution: Solution, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Points [S, n, q] of e's prior, and log p(label, the subject's own sites | e), [S, n, K]."""
    design, q = solution.design, solution.problem.density.n_random
    count, target = len(design.w), solution.problem.program_target(design)
    points = rng.normal(size=(count * _PRIOR_TASKS, sampled.TASK, q))
    parts = []
    subject = np.arange(count).repeat(_PRIOR_TASKS)
    for task, _, found in row_distributions(
        mean_and_tails, target, solution.theta, subject, points
    ):
        first = np.unique(task, return_index=True)[1]
        parts.append(found.prior.log_gate[first] + found.log_subject[first])
    shape = count, _PRIOR_TASKS * sampled.TASK
    log_weight = np.concatenate(parts).reshape(*shape, -1)
    return points.reshape(*shape, q), np.where(np.isnan(log_weight), -np.inf, log_weight)
