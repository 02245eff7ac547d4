"""The same model with its experts in another order."""

import itertools
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from scipy.optimize import linear_sum_assignment

from memoe_ppl.design import Design
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.inference.floors import TINY
from memoe_ppl.inference.integration.quadrature import COARSE
from memoe_ppl.inference.likelihoods.interface import Likelihood
from memoe_ppl.program.sites import STANDARD, Site, places

Axis = tuple[str, int]  # a parameter's name, and one of its axes
_MOST_GUESSES = 16  # each costs one evaluation of the likelihood
_SAME_MODEL = 0.05  # in log-likelihood; what a coarse rule may change when experts swap places
_ROUND_TRIP = 1e-9  # what a constraint's transform and its inverse may lose between them
_NO_ERROR = 1e-12  # stands for the standard error of what is held fixed


def extra_places(problem: Problem) -> dict[str, np.ndarray]:
    """For each of a program's own parameters, its places in theta, shaped like it."""
    start, found = problem.layout.slices["extra"].start, {}
    for site in problem.density.sites:
        if site.name not in STANDARD:
            found[site.name] = start + np.arange(site.size).reshape(site.raw_shape)
            start += site.size
    return found


def expert_places(problem: Problem) -> np.ndarray:
    """The places in theta of a program's own parameters that belong to one expert each, [K, n].

    A constraint across the experts, as in a simplex of their weights, leaves no such places.
    """
    k, at = problem.spec.n_experts, extra_places(problem)
    parts = [np.zeros((k, 0), int)]
    for site in problem.density.own_by_expert:
        parts.append(np.moveaxis(at[site.name], site.dims.index("expert"), 0).reshape(k, -1))
    return np.hstack(parts)


def nearest_order(
    problem: Problem,
    reference: np.ndarray,
    covariance: np.ndarray,
    theta: np.ndarray,
    reference_shares: np.ndarray | None = None,
    shares: np.ndarray | float = 1.0,
) -> np.ndarray:
    """The order that puts the experts of `theta` nearest those of `reference`, in its errors.

    An expert that holds nobody may be anywhere, and must not push another from its place. So each
    counts by its share, and by the logarithm of its distance.
    """
    layout, own = problem.layout, expert_places(problem)
    parts = [layout.index.beta, layout.index.log_sigma.reshape(len(own), -1), own]
    if layout.covariance == "separate":
        parts.append(layout.index.root[:, *layout.root_entries])
    traits = np.concatenate(
        [np.eye(layout.size)[np.hstack(parts)], layout.spread_slopes[:, None]], 1
    )
    errors = np.sqrt(np.abs((traits @ covariance * traits).sum(-1)))
    gaps = (traits @ reference)[:, None] - traits @ theta
    scale = np.average(errors, 0, reference_shares) + _NO_ERROR
    distance = shares * np.log1p(((gaps / scale) ** 2).mean(-1))
    kinds = problem.coordinates.kinds
    return linear_sum_assignment(np.where(kinds[:, None] == kinds, distance, np.inf))[1]


def relabel(
    problem: Problem, theta: np.ndarray, order: np.ndarray, also: Sequence[Axis] = ()
) -> np.ndarray:
    """Put expert ``order[k]`` in place k, along the axes named "expert" and those in `also`.

    Nothing moves if a constraint forbids the new order, as an ordered vector's does, or if it
    would give an expert another's fixed values.
    """
    if not np.array_equal(problem.coordinates.kinds[order], problem.coordinates.kinds):
        return theta.copy()
    moved, sites = problem.layout.reorder(theta, order), problem.density.sites
    if np.array_equal(order, np.arange(len(order))):
        return moved
    at, rows = extra_places(problem), places(sites)
    for site in sites:
        axes = [a for a, dim in enumerate(site.dims) if dim == "expert" or (site.name, a) in also]
        if site.name in at and axes:
            own = at[site.name].ravel()
            unit = np.diag(problem.coordinates.affine.matrix[rows[site.name]][:, own])
            raw = _permuted(site, unit * theta[own], order, axes)
            if raw is None:
                return theta.copy()
            moved[own] = raw / unit
    return moved


def relabellings(problem: Problem, theta: np.ndarray, order: np.ndarray) -> Iterator[np.ndarray]:
    """`relabel`, and then with each choice of the other axes that have an entry for each expert.

    A program need not name its axes, so only the likelihood can tell which choice is right.
    """
    yield relabel(problem, theta, order)
    axes = [
        (site.name, axis)
        for site in problem.density.sites
        for axis, dim in enumerate(site.dims)
        if site.shape[axis] == len(order) and not any(dim in dims for dims in STANDARD.values())
    ]
    choices = (c for n in range(len(axes), 0, -1) for c in itertools.combinations(axes, n))
    for also in itertools.islice(choices, _MOST_GUESSES):
        yield relabel(problem, theta, order, also)


def by_size(
    problem: Problem, objective: Likelihood, theta: np.ndarray, gamma: np.ndarray, design: Design
) -> np.ndarray:
    """Put the experts in order of their share of the rows; a tie goes to the lower response.

    Only experts with the same fixed values change places.
    """
    weighted = gamma * design.weights[design.subject, None]
    rows = weighted.sum(0)
    level = np.nan_to_num(design.y) @ weighted / np.maximum(rows, TINY)
    order = np.lexsort((level, -np.round(rows / rows.sum(), 4)))
    kinds, ranked = problem.coordinates.kinds, order.copy()
    for kind in np.unique(kinds):
        order[kinds == kind] = ranked[kinds[ranked] == kind]
    return reordered(problem, objective, tidied(problem, theta), order)


def tidied(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """The same model, exactly at its fixed values and with no negative spread."""
    if np.abs((on := problem.coordinates.project(theta)) - theta).max(initial=0) > _ROUND_TRIP:
        theta = on
    if (problem.layout.spreads(theta) < 0).any():  # mixed signs can cancel in their mean of 1
        theta = problem.layout.with_roots(theta, problem.layout.unpack(theta).root)
    return theta


def reordered(
    problem: Problem, objective: Likelihood, theta: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """The same model with expert ``order[k]`` in place k, or `theta` if there is none."""
    if problem.spec.has_closed_form or np.array_equal(order, np.arange(len(order))):
        return relabel(problem, theta, order)
    # A program or its prior may treat the experts differently; then they keep their places.
    before = objective.value(theta, COARSE)
    weight = objective.target.panel.weights.mean()
    for moved in relabellings(problem, theta, order):
        if abs(objective.value(moved, COARSE) - before) < _SAME_MODEL * weight:
            return moved
    return theta


def _permuted(site: Site, raw: np.ndarray, order: np.ndarray, axes: list[int]) -> np.ndarray | None:
    """The unconstrained form of the site's value in the new order, or None if it has none."""

    def reorder(array: np.ndarray) -> np.ndarray:
        for axis in axes:
            array = np.take(array, order, axis)
        return array

    def gives(candidate: np.ndarray) -> bool:
        value = site.constrain(candidate)
        return bool(np.allclose(value, wanted, _ROUND_TRIP, _ROUND_TRIP * np.abs(wanted).max()))

    with jax.enable_x64(True):
        wanted = reorder(np.asarray(site.constrain(raw)))
        if max(axes) < site.free_axes:  # exact even where the transform has saturated
            swapped = reorder(raw.reshape(site.raw_shape)).ravel()
            if gives(swapped):
                return swapped
        inverted = np.asarray(site.transform.inv(wanted)).ravel()
        return inverted if np.isfinite(inverted).all() and gives(inverted) else None
