"""The prior of NUTS and of the draws for ArviZ. docs/results.md gives it in the user's terms."""

import numpy as np

from memoe_ppl.estimation.solution import Solution

PRIOR_SD = 10.0  # on standardised data, wide enough to leave the likelihood in charge


def precision(solution: Solution, prior_sd: float) -> np.ndarray:
    """Of the normal prior on theta, whose mean is 0. A program's own factors multiply it."""
    layout = solution.problem.layout
    sd = prior_sd * solution.units
    sd[layout.slices["log_sigma"].start : layout.slices["root"].stop] /= 4
    sd[layout.slices["alpha"]] = np.inf
    return np.diag(sd**-2) + layout.gate_precision(solution.problem.spec.gate_prior_sd or prior_sd)


def beyond_the_fit(solution: Solution, prior_sd: float) -> np.ndarray:
    """What `precision` adds to the penalty that the fit maximised with."""
    gate_sd = solution.problem.spec.gate_prior_sd or np.inf
    return precision(solution, prior_sd) - solution.problem.layout.gate_precision(gate_sd)


def log_density(solution: Solution, prior_sd: float, thetas: np.ndarray) -> np.ndarray:
    """At `thetas` [n, P], up to a constant, and with a program's own factors."""
    penalties = np.array([solution.objective.penalty(theta)[0] for theta in thetas])
    return -penalties - 0.5 * (thetas @ beyond_the_fit(solution, prior_sd) * thetas).sum(1)
