"""How far apart the experts' laws are."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.setup.parameters import site_values
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.inference.integration.quadrature import COARSE, integrate_in_parts
from memoe_ppl.program.density import Affine, ProgramDensity

_IMPOSSIBLE = -1e100  # stands for the log density of a response that an expert cannot give


def divergence(solution: Solution, pairs: list[tuple[int, int]]) -> list[float]:
    """For each pair of experts, about twice their Kullback-Leibler divergence a row."""
    gamma = solution.responsibilities * solution.row_weights[:, None]
    if pairs and solution.problem.spec.program is not None:
        # Any parameter may belong to the gate, or to one expert alone. Only the densities can tell.
        log = _log_densities(solution)
        return [
            np.average((log[:, j] - log[:, k]) ** 2, weights=gamma[:, j] + gamma[:, k])
            for j, k in pairs
        ]
    return [_between(solution, j, k, gamma[:, j] + gamma[:, k]) for j, k in pairs]


def _between(solution: Solution, j: int, k: int, weights: np.ndarray) -> float:
    """For the built-in families, from the information that one row has."""
    layout = solution.problem.layout
    blocks = layout.unpack(solution.theta)
    apart = np.sum((blocks.beta[j] - blocks.beta[k]) ** 2)
    if layout.scales:
        log_sigma = blocks.log_sigma
        return apart * np.exp(-2 * log_sigma[j]) + 2 * (log_sigma[j] - log_sigma[k]) ** 2
    return apart * _information(solution, weights)


def _information(solution: Solution, weights: np.ndarray) -> float:
    """What a typical row of a discrete response tells of its linear predictor."""
    design, density = solution.design, solution.problem.density
    mean = np.average(design.y, weights=weights)
    if density.bounded_by == "levels":
        shares = np.bincount(np.unique(design.y, return_inverse=True)[1], weights) / weights.sum()
        return (1 - np.sum(shares**3)) / 3
    if density.bounded_by == "trials":
        return mean * (1 - mean / max(np.average(design.bounds[:, 0], weights=weights), 1e-300))
    if density.support == "binary":
        return mean * (1 - mean)
    return mean / (1 + mean / site_values(solution.problem, solution.theta).get("size", np.inf))


def _log_densities(solution: Solution) -> np.ndarray:
    """[rows, K], at each subject's posterior mean of its effects."""
    target, theta = solution.problem.program_target(solution.design), solution.theta
    e = np.zeros((len(solution.design.w), solution.problem.density.n_random))
    if e.size:
        for part in integrate_in_parts(solution.objective.target, theta, COARSE):
            np.add.at(e, part.nodes.subject, part.nodes.points * part.nodes.weights[:, None])
    log = target.panel.add_by_row(target.bind(_at_effects, theta), np.arange(len(e)), e)
    return np.fmax(log, _IMPOSSIBLE)


@compiled("density")
def _at_effects(
    density: ProgramDensity, theta: Array, constants: Affine, batch: Batch, e: Array
) -> Array:
    log_density = density.local(theta, constants, batch).terms(e.T[:, None]).log_density
    return jnp.squeeze(log_density, 1)
