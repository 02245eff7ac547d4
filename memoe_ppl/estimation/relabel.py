"""The same model with its experts in another order."""

import numpy as np

from memoe_ppl.estimation.problem import Problem
from memoe_ppl.program.sites import STANDARD


def extra_places(problem: Problem) -> dict[str, np.ndarray]:
    """For each of a program's own parameters, its places in theta, shaped like it."""
    start, found = problem.layout.slices["extra"].start, {}
    for site in problem.density.sites:
        if site.name not in STANDARD:
            found[site.name] = start + np.arange(site.size).reshape(site.raw_shape)
            start += site.size
    return found


def expert_places(problem: Problem) -> np.ndarray:
    """The places in theta of a program's own parameters that have an expert axis, [K, n]."""
    k, at = problem.spec.n_experts, extra_places(problem)
    parts = [np.zeros((k, 0), int)]
    for site in problem.density.sites:
        if site.name in at and "expert" in site.dims and site.raw_shape == site.shape:
            parts.append(np.moveaxis(at[site.name], site.dims.index("expert"), 0).reshape(k, -1))
    return np.hstack(parts)


def relabel(problem: Problem, theta: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Put expert ``order[k]`` in place k."""
    moved, at = problem.layout.reorder(theta, order), expert_places(problem)
    moved[at] = theta[at[order]]
    return moved
