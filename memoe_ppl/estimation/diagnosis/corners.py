"""Corners and jumps of a program's density in the random effects.

The information is the posterior mean of second derivatives, and automatic differentiation finds
none at a corner. So the corner's whole share of the curvature is lost from every standard error.
"""

import numpy as np
import scipy

from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.inference.floors import HUGE
from memoe_ppl.inference.integration.quadrature import COARSE, Nodes, integrate, log_joint_at

_SUBJECTS = 64  # that are looked at
_POINTS, _REACH = 65, 3.0  # of the first grid, which ends so many posterior deviations out
_ZOOMS = 3  # each makes the grid 8 times finer, and a smooth function's trace 512 times smaller
_MOST_LOST = 0.005  # of the curvature of a typical subject's posterior


def has_corners(solution: Solution) -> bool:
    """Whether they matter, along a line through each of some subjects' posteriors."""
    problem, theta, target = solution.problem, solution.theta, solution.objective.target
    if problem.density.single_index or not problem.density.n_random:
        return False
    subjects = np.unique(np.linspace(0, len(solution.design.w) - 1, _SUBJECTS).astype(int))
    nodes, rng = integrate(target, theta, subjects, COARSE).nodes, np.random.default_rng(0)
    lines = [_line(nodes.take(nodes.subject == subject), rng) for subject in subjects]
    centres, axes = np.swapaxes(lines, 0, 1)[:, :, None]
    middle = np.zeros((len(subjects), 1))
    for step in 2 * _REACH / (_POINTS - 1) / 8.0 ** np.arange(_ZOOMS + 1):
        grid = middle + step * (np.arange(_POINTS) - _POINTS // 2)
        points = np.concatenate(centres + grid[..., None] * axes)
        log_densities = log_joint_at(target, theta, subjects.repeat(_POINTS), points)
        log_densities = log_densities.reshape(grid.shape)
        # At a corner the fourth difference is about the step times the change of slope.
        with np.errstate(invalid="ignore"):
            bends = np.nan_to_num(np.abs(np.diff(log_densities, 4)) / step, posinf=HUGE)
        lost = bends * scipy.stats.norm.pdf(grid[:, 2:-2])
        middle = np.take_along_axis(grid[:, 2:-2], lost.argmax(1)[:, None], 1)
    return bool(np.minimum(lost.max(1), 1).mean() > _MOST_LOST)


def _line(nodes: Nodes, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A subject's posterior mean, and a step of one deviation in some direction."""
    centre = nodes.weights @ nodes.points
    sizes, axes = np.linalg.eigh(
        (nodes.points - centre).T * nodes.weights @ (nodes.points - centre)
    )
    direction = rng.normal(size=len(centre))
    return centre, axes @ (np.sqrt(np.abs(sizes)) * direction / np.linalg.norm(direction))
