"""Steps and draws that stay plausible where a random effect's variance is near 0.

The likelihood is about quadratic in a variance, so near 0 it is quartic in Sigma's root. There
the information says little of how far the root may move. Standard errors of Sigma still hold, but
any move away from the estimate must be checked against the likelihood itself.
"""

from collections.abc import Callable

import numpy as np
import scipy.optimize

from memoe_ppl.inference.layout import Layout

# a step from the estimate -> the log-likelihood that it loses
Cost = Callable[[np.ndarray], float]


def shortened(cost: Cost, step: np.ndarray, information: np.ndarray) -> np.ndarray:
    """`step`, halved until it loses not much more likelihood than `information` foretells."""
    for _ in range(30):
        if cost(step) < step @ information @ step + 0.05:
            break
        step = step / 2
    return step


def narrowing(cost: Cost, layout: Layout, theta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The matrix [P, P] that draws a normal deviation from `theta` in where it goes too far.

    Two standard errors should cost 2 in log-likelihood. An axis of the root along which they cost
    over twice that is shrunk until they do. Away from 0 the matrix is the identity.
    """
    part, matrix = layout.slices["root"], np.eye(len(theta))
    smallest = np.linalg.svd(layout.unpack(theta).root, compute_uv=False).min(initial=np.inf)
    variances, axes = np.linalg.eigh(covariance[part, part])
    for variance, axis in zip(variances, axes.T, strict=True):
        if variance > max(smallest / 4, 1e-9) ** 2:
            follow = covariance[:, part] @ axis / variance  # how all parameters move with the axis
            outwards = np.copysign(2 * np.sqrt(variance), axis @ theta[part])
            kept = _fraction_that_costs_two(cost, outwards * follow)
            matrix[:, part] -= (1 - kept) * np.outer(follow, axis)
    return matrix


def _fraction_that_costs_two(cost: Cost, step: np.ndarray) -> float:
    def excess(log_fraction: float) -> float:
        return min(cost(np.exp(log_fraction) * step), 10) - 2

    return 1.0 if excess(0) < 2 else np.exp(scipy.optimize.bisect(excess, -16, 0, xtol=0.05))
