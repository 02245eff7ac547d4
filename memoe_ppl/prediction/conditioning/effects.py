"""Each subject's random effects given its rows, in the user's units."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration.integrand import Target
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.prediction.conditioning.posterior import (
    class_probabilities,
    moments,
    posterior_nodes,
)
from memoe_ppl.program.density import Affine, ProgramDensity


def expected_effects(solution: Solution) -> np.ndarray:
    """E[u | y], [S, q]. Where Sigma differs by class, u is linear in e only within a class."""
    problem, theta, count = solution.problem, solution.theta, len(solution.design.w)
    total = np.zeros((count, problem.density.n_random))
    if not total.size:
        return total
    nodes, _ = posterior_nodes(solution.objective.target, theta)
    target, classes = problem.program_target(solution.design), np.ones((len(nodes.subject), 1))
    if problem.density.effects_by_label:
        classes = class_probabilities(target, theta, nodes)
    for k, share in enumerate(classes.T):
        mass, e, _ = moments(nodes.subject, nodes.points, nodes.weights * share, count)
        total += mass[:, None] * effects_in_units(target, theta, e, np.full(count, k))
    return total


def effects_in_units(
    target: Target, theta: np.ndarray, e: np.ndarray, classes: np.ndarray | None = None
) -> np.ndarray:
    """u [S, q] for a program's `target`; `classes` [S] matter if Sigma differs by class."""
    u = target.panel.map(target.bind(_effects, theta), np.arange(len(e)), e)
    if u.ndim == 2:
        return u
    assert classes is not None and (classes >= 0).all()
    return u[np.arange(len(e)), classes]


@compiled("density")
def _effects(
    density: ProgramDensity, theta: Array, constants: Affine, batch: Batch, e: Array
) -> Array:
    location, root = density.effects(theta, constants, batch)
    return jnp.moveaxis(location + (root * e[:, None]).sum(-1), -2, 0)
