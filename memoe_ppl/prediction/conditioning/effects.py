"""Each subject's random effects given its rows, in the user's units."""

import numpy as np

from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.prediction.conditioning.posterior import (
    class_probabilities,
    moments,
    posterior_nodes,
)
from memoe_ppl.prediction.predictive.replicates import effects_in_units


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
