"""Steps and draws that stay plausible where the likelihood is far from quadratic.

That is so where something is near 0. The likelihood is about quadratic in a variance, so near 0 it
is quartic in Sigma's root. In the logarithm of a rate or of a probability near 0 it is flat on one
side, and falls ever more steeply on the other. There the information says little of how far a
parameter may move, and any move away from the estimate must be checked against the likelihood.
"""

from collections.abc import Callable

import numpy as np
import scipy.optimize

from memoe_ppl.inference.layout import Layout

# a step from the estimate -> the log-likelihood that it loses
Cost = Callable[[np.ndarray], float]

# On standardised data, the likelihood cannot bend much within a few standard errors this small.
_SMALL_ERROR = 0.25
# Draws reach this many standard errors. There they may lose twice what the quadratic foretells.
_REACH = 4.0
_MOST_COST = _REACH**2
_JOINT_PROBES = 8
_SLACK = 0.05  # in log-likelihood; a loss this small may be the quadrature's
_NO_DEVIATION = 1e-9  # less is rounding, and there is nothing to narrow


def shortened(cost: Cost, step: np.ndarray, information: np.ndarray) -> np.ndarray:
    """`step`, halved until it loses not much more likelihood than `information` foretells."""
    for _ in range(30):
        if cost(step) < step @ information @ step + _SLACK:
            break
        step = step / 2
    return step


def narrowing(
    cost: Cost, layout: Layout, theta: np.ndarray, covariance: np.ndarray, units: np.ndarray
) -> np.ndarray:
    """The matrix [P, P] that draws a normal deviation from `theta` in where it goes too far.

    Where the likelihood is near quadratic, it is the identity. `units` are theta's natural steps.
    """
    part, matrix = layout.slices["root"], np.eye(len(theta))
    smallest = np.linalg.svd(layout.unpack(theta).root, compute_uv=False).min(initial=np.inf)
    variances, axes = np.linalg.eigh(covariance[part, part])
    rest = np.eye(len(theta))  # what is left of a deviation once the root's part is taken out
    for variance, axis in zip(variances, axes.T, strict=True):
        if variance > max(smallest / 4, _NO_DEVIATION) ** 2:
            follow = covariance[:, part] @ axis / variance  # how all parameters move with the axis
            outwards = np.copysign(2 * np.sqrt(variance), axis @ theta[part]) * follow
            # Two standard errors should cost 2. If they cost over twice that, shrink until they do.
            kept = 1.0 if cost(outwards) < 4 else _fraction_that_costs(2, cost, outwards)
            matrix[:, part] -= (1 - kept) * np.outer(follow, axis)
            rest[:, part] -= np.outer(follow, axis)
    rest /= units[:, None]
    variances, axes = np.linalg.eigh(rest @ covariance @ rest.T)
    wide = variances > _SMALL_ERROR**2
    axes, steps = axes[:, wide], axes[:, wide] * np.sqrt(variances[wide]) * units[:, None]
    return matrix - (axes * units[:, None] * (1 - _allowed_fractions(cost, steps))) @ axes.T @ rest


def _allowed_fractions(cost: Cost, steps: np.ndarray) -> np.ndarray:
    """For each column of `steps`, which is one standard error long, how much of it may be kept."""
    kept = np.ones(steps.shape[1])

    def shrink(which: np.ndarray, mix: np.ndarray) -> None:
        for sign in (1, -1):
            step = sign * _REACH * (steps * kept)[:, which] @ mix
            if not cost(step) < _MOST_COST:
                kept[which] *= _fraction_that_costs(_MOST_COST, cost, step)

    for axis in range(len(kept)):
        shrink(np.array([axis]), np.ones(1))
    # Axes that each stop short of a steep fall may still reach it together.
    steep = np.flatnonzero(kept < 0.5)
    if len(steep) > 1:
        for mix in np.random.default_rng(0).normal(size=(_JOINT_PROBES, len(steep))):
            shrink(steep, mix / np.linalg.norm(mix))
    return kept


def _fraction_that_costs(allowed: float, cost: Cost, step: np.ndarray) -> float:
    def excess(log_fraction: float) -> float:
        return np.log(np.clip(cost(np.exp(log_fraction) * step) / allowed, 0.01, 100))

    shortest = -16.0
    if excess(shortest) >= 0:
        return np.exp(shortest)
    return np.exp(scipy.optimize.brentq(excess, shortest, 0, xtol=0.02))
