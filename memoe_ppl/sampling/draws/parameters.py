"""Draws of theta: from the posterior, from its normal approximation, and from the prior."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg
from tqdm import tqdm

from memoe_ppl.errors import DataError
from memoe_ppl.estimation.fitting.relabel import expert_places, relabel
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.setup.parameters import jacobians, values
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.estimation.uncertainty.standard_errors import covariance_of
from memoe_ppl.inference.integration.frames import AT_ONCE
from memoe_ppl.inference.integration.quadrature import COARSE
from memoe_ppl.running import progress_bar
from memoe_ppl.sampling.draws.importance import LogDensity, Outside, Pool, choose, importance_sample
from memoe_ppl.sampling.draws.marginal import Marginal
from memoe_ppl.sampling.priors import PRIOR_SD, Prior

_EFFORT_IF_CHEAP = 2
_BETWEEN_REPORTS = 512  # points
_OUT_OF_REACH = 8.0  # standard errors; no draw gets to a mirror that is further away
_SAME_MODEL = 0.05  # in log-likelihood; what a coarse rule may change in a mirror image
_NEWTON_STEPS = 50
_NO_VARIANCE = 1e-24  # of the largest; a direction with less is held, and has only rounding
_AT_MODE = 1e-4  # a squared step, in standard errors, that no draw would show


class Sample(NamedTuple):
    """Draws, with the weighted pool that they were chosen from."""

    pool: Pool
    outside: Outside  # its places are those where each expert is idle
    thetas: np.ndarray  # [points, P]
    entries: list[tuple[str, tuple[int, ...]]]  # the reported parameters that vary
    values: np.ndarray  # [points, entries]
    chosen: np.ndarray  # [draws]

    @property
    def draws(self) -> np.ndarray:
        return self.thetas[self.chosen]


def normal_draws(
    solution: Solution, count: int, rng: np.random.Generator, kind: str
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of theta, and their log density up to a constant."""
    covariance = covariance_of(solution, kind)
    if np.isnan(covariance).any():
        raise DataError("There are too few subjects for a sandwich. Use covariance='model'.")
    sizes, axes = np.linalg.eigh(covariance)
    used = sizes > _NO_VARIANCE * sizes[-1]
    noise = rng.normal(size=(count, len(sizes))) @ axes * used
    deviations = (noise * np.sqrt(sizes * used)) @ (solution.narrowing @ axes).T
    return solution.theta + deviations, -0.5 * (noise**2).sum(1)


def posterior_sample(
    solution: Solution, count: int, rng: np.random.Generator, progress: bool | None
) -> Sample:
    """Directions that the data do not determine stay at the estimate."""
    free, prior = _free_directions(solution), Prior.of(solution, PRIOR_SD)
    root = free @ free.T @ solution.narrowing @ solution.covariances.root
    axes, sizes, _ = np.linalg.svd(root, full_matrices=False)
    root = (axes * sizes)[:, : free.shape[1] - solution.covariances.flat.shape[1]]
    in_fit = solution.problem.layout.gate_precision(solution.problem.spec.gate_prior_sd or np.inf)
    more = root.T @ (prior.precision - in_fit) @ root
    root = root @ np.linalg.inv(np.linalg.cholesky(np.eye(len(more)) + more)).T
    with progress_bar(progress, "Sampling") as bar:
        return _sample(solution, _PosteriorDensity(solution, prior, root, rng, bar), count, rng)


def prior_sample(
    solution: Solution, prior: Prior, count: int, rng: np.random.Generator
) -> np.ndarray | Sample:
    """The draws themselves where the prior is normal; a program's factors need a sampler."""
    free, precision = _free_directions(solution), prior.precision
    if prior.factors is None:
        inner = free.T @ precision @ free
        mean = solution.theta - free @ np.linalg.solve(inner, free.T @ precision @ solution.theta)
        noise = rng.normal(size=(count, len(inner)))
        return mean + noise @ np.linalg.inv(np.linalg.cholesky(inner)) @ free.T
    density = _PriorDensity(solution, prior, *_normal_near_prior(solution, prior, free))
    return _sample(solution, density, count, rng)


def _free_directions(solution: Solution) -> np.ndarray:
    """[P, n] orthonormal: those in which theta may move."""
    plane = solution.problem.coordinates.plane
    return (
        np.eye(len(solution.theta)) if plane is None else scipy.linalg.null_space(plane.normals.T)
    )


class _PriorDensity(LogDensity):
    """The prior, at theta = centre + root @ point."""

    def __init__(
        self, solution: Solution, prior: Prior, centre: np.ndarray, root: np.ndarray
    ) -> None:
        self.solution, self.prior, self.centre, self.root = solution, prior, centre, root
        self.size = root.shape[1]

    def thetas(self, points: np.ndarray) -> np.ndarray:
        return self.centre + points @ self.root.T

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.prior.log_density(self.thetas(points))


class _PosteriorDensity(_PriorDensity):
    def __init__(
        self,
        solution: Solution,
        prior: Prior,
        root: np.ndarray,
        rng: np.random.Generator,
        bar: tqdm,
    ) -> None:
        super().__init__(solution, prior, solution.theta, root)
        self.marginal, self.bar = Marginal(solution), bar
        self.mirrors = _mirrors(solution, root, rng)
        self.attend_to(rng.normal(size=(AT_ONCE, self.size)), closely=False)
        self.effort = _EFFORT_IF_CHEAP if self.marginal.is_cheap else 1

    def attend_to(self, points: np.ndarray, closely: bool) -> None:
        self.marginal.attend_to(self.thetas(points), closely)

    def far_places(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each expert, where it is idle: its parameters and its gate are as in the prior.

        The likelihood there is that of the other experts. It is lower, but over a vast volume.
        """
        problem, places = self.solution.problem, []
        k, unit = problem.spec.n_experts, np.eye(len(self.centre) + 1)[:, :-1]
        own, alpha = _own_places(problem), unit[problem.layout.index.alpha]
        precision = self.prior.default
        for expert in range(k if k > 1 else 0):
            gate = alpha[expert] if expert else alpha.sum(0)
            moves = np.vstack([unit[own[expert]], gate]).T
            spread = moves @ np.linalg.inv(np.linalg.cholesky(moves.T @ precision @ moves)).T
            white = np.linalg.lstsq(self.root, spread)[0]
            root = np.linalg.qr(np.vstack([np.eye(self.size), white.T]), mode="r").T
            places.append(
                (-white @ spread.T @ precision @ self.centre, root * np.sign(np.diag(root)))
            )
        return places

    def __call__(self, points: np.ndarray) -> np.ndarray:
        thetas, found = self.thetas(points), np.full(len(points), -np.inf)
        inside = np.flatnonzero((thetas @ self.mirrors.T >= 0).all(1))
        for start in range(0, len(inside), _BETWEEN_REPORTS):
            some = inside[start : start + _BETWEEN_REPORTS]
            with np.errstate(all="ignore"):  # what is not finite counts as outside
                found[some] = self.marginal(thetas[some]) + super().__call__(points[some])
            self.bar.set_postfix_str(f"{self.bar.n + len(some)} points", refresh=False)
            self.bar.update(len(some))
        return found


def _mirrors(solution: Solution, root: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """[n, P] normals of planes beyond which the posterior only repeats itself.

    The same model results if a column of Sigma's root changes sign, or if two experts swap places.
    Draws keep to the estimate's side. Fixed values or a program may break either symmetry, so the
    likelihood is asked.
    """
    problem, theta, size = solution.problem, solution.theta, len(solution.theta)
    index, k = problem.layout.index, problem.spec.n_experts
    point, found = theta + 0.5 * root @ rng.normal(size=root.shape[1]), []
    value = functools.partial(solution.objective.value, accuracy=COARSE)

    def consider(normal: np.ndarray, image: np.ndarray) -> None:
        near = normal @ theta < _OUT_OF_REACH * np.linalg.norm(normal @ root)
        if near and abs(value(image) - value(point)) < _SAME_MODEL:
            found.append(normal)

    q = problem.layout.n_random
    for places in np.unique(index.root.reshape(-1, q, q), axis=0) if q else ():
        for c in range(q):
            flipped = np.isin(np.arange(size), places[:, c])
            sign = np.copysign(np.arange(size) == places[c, c], theta)
            consider(sign, np.where(flipped, -point, point))
    own = _own_places(problem)
    variance = (root**2).sum(1)[own].mean(0) + _NO_VARIANCE
    for a, b in itertools.combinations(range(k), 2):
        normal, order = np.zeros(size), np.arange(k)
        normal[own[a]] += (theta[own[a]] - theta[own[b]]) / variance
        normal[own[b]] -= (theta[own[a]] - theta[own[b]]) / variance
        order[[a, b]] = b, a
        if normal @ (image := relabel(problem, point, order)) * (normal @ point) < 0:
            consider(normal, image)
    return np.reshape(found, (-1, size))


def _own_places(problem: Problem) -> np.ndarray:
    """[K, n] the places in theta of what is one expert's alone, but for its gate and Sigma."""
    layout, k = problem.layout, problem.spec.n_experts
    log_sigma = layout.index.log_sigma.reshape(k, -1)[:, : layout.scales == k]
    return np.hstack([layout.index.beta, log_sigma, expert_places(problem)])


def _normal_near_prior(
    solution: Solution, prior: Prior, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The prior's mode, by damped Newton steps, and a root of the covariance there."""
    theta, least = solution.theta, np.linalg.eigvalsh(prior.default)[0]
    for _ in range(_NEWTON_STEPS):
        slope, curvature = prior.derivatives(theta)
        sizes, axes = np.linalg.eigh(free.T @ curvature @ free)
        root = free @ axes / np.sqrt(np.maximum(sizes, least))
        white = root.T @ slope
        trials = theta - np.append(0.5 ** np.arange(12), 0)[:, None] * (root @ white)
        log_priors = np.nan_to_num(prior.log_density(trials), nan=-np.inf)
        theta = trials[log_priors.argmax()]
        if white @ white < _AT_MODE:
            break
    return theta, root


def _sample(
    solution: Solution, density: _PriorDensity, count: int, rng: np.random.Generator
) -> Sample:
    pool, outside = importance_sample(density, count, rng)
    thetas = density.thetas(pool.points)
    with np.errstate(over="ignore"):  # far in the guard's tail, where the weights are 0
        drawn = values(solution.problem, thetas)
    entries = [
        (name, at)
        for name, slope in jacobians(solution.problem, thetas[0]).items()
        for at in np.ndindex(slope.shape[:-1])
        if slope[at].any() and (name != "cov_u" or at[-2] <= at[-1])
    ]
    table = np.column_stack([drawn[name][:, *at] for name, at in entries])
    return Sample(pool, outside, thetas, entries, table, choose(pool, table, count, rng))
