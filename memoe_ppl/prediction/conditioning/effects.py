"""Subjects' random effects in the user's units."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from memoe_ppl.errors import DataError
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.setup.effect_scales import EffectScales, effect_scales
from memoe_ppl.inference.floors import TINY
from memoe_ppl.prediction.conditioning.components import Components, run_numbers
from memoe_ppl.prediction.conditioning.posterior import SubjectPosterior, over_subjects

_BISECTIONS = 50
_ON_A_LINE, _OTHERWISE = 256, 2048  # points around each mode
_FAR_OUT, _MORE, _TOO_FAR = 0.005, 8, 1e-4  # a smaller tail takes more of them; its least size

# Of some subjects' u, given as the integral's components and as so many points around each mode
_Summary = Callable[[Components, Callable[[int], Components]], list[np.ndarray]]


class Effects(NamedTuple):
    """Of u given each subject's rows, at the estimates. Each is [S, q]."""

    estimate: np.ndarray
    std_error: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def expected_effects(solution: Solution) -> np.ndarray:
    """E[u | y], [S, q]."""
    if not solution.problem.density.n_random:
        return np.zeros((len(solution.design.w), 0))
    return _summarise(solution, lambda u, _: [u.merged(run_numbers(u.subject)).mean])[0]


def subject_effects(solution: Solution, level: float) -> Effects:
    tail, normal = (1 - level) / 2, solution.objective.exact
    if tail < _TOO_FAR and not normal:
        raise DataError(
            f"This model's intervals come from sampling, which serves a level of at most "
            f"{1 - 2 * _TOO_FAR:g}."
        )
    count = _ON_A_LINE if solution.problem.density.n_random == 1 else _OTHERWISE

    def summary(u: Components, points: Callable[[int], Components]) -> list[np.ndarray]:
        whole = u.merged(run_numbers(u.subject))
        error = np.sqrt(np.einsum("saa->sa", whole.covariance))
        if normal:
            ends = _of_normals(u, whole.mean, error, tail)
        else:
            ends = _of_points(points(count * (_MORE if tail < _FAR_OUT else 1)), tail)
        return [whole.mean, error, *ends]

    return Effects(*_summarise(solution, summary))


def _summarise(solution: Solution, summary: _Summary) -> list[np.ndarray]:
    scales = effect_scales(solution.problem, solution.design)(solution.theta[None])

    def work(posterior: SubjectPosterior) -> list[np.ndarray]:
        u = _in_units(posterior.components, scales)
        return summary(u, lambda count: _in_units(posterior.resampled(count), scales))

    parts = over_subjects(work, solution.objective, solution.theta)
    return list(map(np.concatenate, zip(*parts, strict=True)))


def _in_units(e: Components, scales: EffectScales) -> Components:
    """Where Sigma differs by class, u is linear in e only within a class."""
    (location,), (root,) = scales.of(e.subject, e.state[None])
    mean = location + np.einsum("nab,nb->na", root, e.mean)
    covariance = root @ e.covariance @ root.mT if e.covariance.any() else e.covariance
    return e._replace(mean=mean, covariance=covariance)


def _of_normals(u: Components, mean: np.ndarray, error: np.ndarray, tail: float) -> np.ndarray:
    """[2, S, q] the ends that leave out `tail` on each side, by bisection."""
    run, sign = run_numbers(u.subject), np.array([1, -1])[:, None, None]
    deviation = np.sqrt(np.maximum(np.einsum("naa->na", u.covariance), TINY))
    ends, first = np.array([mean, mean]), np.flatnonzero(np.diff(run, prepend=-1))
    for step in tail**-0.5 / 2.0 ** np.arange(1, _BISECTIONS):  # from Chebyshev's bound
        beyond = u.weight[:, None] * ndtr(sign * (ends[:, run] - u.mean) / deviation)
        ends += np.where(np.add.reduceat(beyond, first, 1) < tail, sign, -sign) * step * error
    return ends


def _of_points(u: Components, tail: float) -> np.ndarray:
    """The same, by interpolation."""
    run = run_numbers(u.subject)
    first, ends = np.flatnonzero(np.diff(run, prepend=-1)), []
    for values in u.mean.T:
        weight = np.nan_to_num(u.weight[order := np.lexsort((values, run))])
        below = weight.cumsum() - weight / 2
        wanted = below[first] - weight[first] / 2 + np.array([[tail], [1 - tail]])
        wanted = wanted.clip(below[first], below[np.append(first[1:], 0) - 1])
        ends.append(np.interp(wanted, below, values[order]))
    return np.stack(ends, -1)
