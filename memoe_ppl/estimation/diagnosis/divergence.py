"""How far apart the experts' distributions are."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.setup.parameters import site_values
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration.integral import in_parts
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.inference.integration.quadrature import COARSE
from memoe_ppl.program.density import Affine, ProgramDensity

_IMPOSSIBLE = -1e100  # stands for the log density of a response that an expert cannot give


def divergence(solution: Solution, pairs: list[tuple[int, int]]) -> list[float]:
    """For each pair of experts, about twice their Kullback-Leibler divergence a row."""
    gamma = solution.responsibilities * solution.row_weights[:, None]
    if pairs and not solution.problem.spec.has_closed_form:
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
    design, own = solution.design, site_values(solution.problem, solution.theta)
    family = solution.problem.density.family
    return apart * family.information(design.y, design.bounds, weights, own)


def _log_densities(solution: Solution) -> np.ndarray:
    """[rows, K], at each subject's posterior mean of its effects."""
    target, theta = solution.problem.program_target(solution.design), solution.theta
    e = np.zeros((len(solution.design.w), solution.problem.density.n_random))
    if e.size:
        integrand, allowed = solution.objective.integrand, solution.objective.allowed(theta)
        for part in in_parts(
            lambda p: p.nodes(COARSE.negligible), integrand, allowed, accuracy=COARSE
        ):
            np.add.at(e, part.subject, part.points * part.weights[:, None])
    log = target.panel.add_by_row(target.bind(_at_effects, theta), np.arange(len(e)), e)
    return np.fmax(log, _IMPOSSIBLE)


@compiled("density")
def _at_effects(
    density: ProgramDensity, theta: Array, constants: Affine, batch: Batch, e: Array
) -> Array:
    log_density = density.local(theta, constants, batch).terms(e.T[:, None]).log_density
    return jnp.squeeze(log_density, 1)
