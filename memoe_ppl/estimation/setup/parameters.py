"""Parameters in the user's units, and their derivatives in theta."""

import jax
import numpy as np

from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.program.sites import PROPORTIONAL, STANDARD, constrain, places


def site_values(problem: Problem, theta: np.ndarray) -> dict[str, np.ndarray]:
    """The program's parameters for `theta` [..., P]."""
    origin, matrix = problem.coordinates.affine
    with jax.enable_x64(True):
        values = constrain(problem.density.sites, origin + theta @ matrix.T)
        return {name: np.asarray(value) for name, value in values.items()}


def values(problem: Problem, theta: np.ndarray) -> dict[str, np.ndarray]:
    """What is reported: the program's parameters, with ``cov_u`` in place of its root."""
    found = site_values(problem, theta)
    if "scale_u" in found:
        root = found.pop("scale_u")
        found["cov_u"] = root @ root.swapaxes(-1, -2)
    return {name: found[name] for name in dimensions(problem)}


def dimensions(problem: Problem) -> dict[str, tuple[str, ...]]:
    """The reported parameters' dimensions, in the order in which they are shown."""
    dims = {site.name: site.dims for site in problem.density.sites}
    ordered = {name: dims[name] for name in STANDARD if name in dims} | dims
    return {"cov_u" if name == "scale_u" else name: dim for name, dim in ordered.items()}


def jacobians(problem: Problem, theta: np.ndarray) -> dict[str, np.ndarray]:
    """The derivative of each of `values`, [*shape, P]."""
    origin, matrix = problem.coordinates.affine
    raw, at, found = origin + matrix @ theta, places(problem.density.sites), {}
    for site in problem.density.sites:
        here, linear = raw[at[site.name]], matrix[at[site.name]]
        if site.name == "sigma":
            linear = np.exp(here)[:, None] * linear
        elif site.constraint == PROPORTIONAL:
            k = site.shape[0]
            linear = here[:k, None, None] * linear[k:] + here[k:, None] * linear[:k, None]
        elif site.name not in STANDARD:
            with jax.enable_x64(True):
                linear = np.asarray(jax.jacfwd(site.constrain)(here)) @ linear
        found[site.name] = linear.reshape(*site.shape, len(theta))
        if site.name == "scale_u":
            half = np.einsum("...acp,...bc->...abp", found.pop("scale_u"), site.constrain(here))
            found["cov_u"] = half + half.swapaxes(-2, -3)
    return found
