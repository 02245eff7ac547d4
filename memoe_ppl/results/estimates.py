"""Estimates and standard errors with the user's own names."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from memoe_ppl.design.limits import check_choice
from memoe_ppl.estimation.diagnosis import Finding, has_sandwich
from memoe_ppl.estimation.parameters import dimensions, jacobians
from memoe_ppl.estimation.solution import Solution


def coordinates(solution: Solution) -> dict[str, Any]:
    """The labels along each of the parameters' dimensions."""
    encoder = solution.encoder
    names = {
        "term": encoder.terms,
        "gate_term": encoder.gate_terms,
        "random_term": encoder.random_terms,
        "random_term_2": encoder.random_terms,
        "mean_term": encoder.mean_terms,
    }
    found: dict[str, Any] = {}
    for site in solution.problem.density.sites:
        for dim, size in zip(site.dims, site.shape, strict=True):
            found[dim] = np.array(names[dim], dtype=str) if dim in names else np.arange(size)
    for site in solution.problem.density.sites:
        found |= {dim: labels.copy() for dim, labels in site.coords.items()}
    return found


def entry_name(
    name: str, dims: tuple[str, ...], at: tuple[int, ...], coords: dict[str, Any]
) -> str:
    """Such as ``beta[0, age]``, as ArviZ writes it."""
    labels = ", ".join(str(coords[dim][place]) for dim, place in zip(dims, at, strict=True))
    return f"{name}[{labels}]" if dims else name


def as_dataset(solution: Solution, arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
    variables = {name: (dims, arrays[name]) for name, dims in dimensions(solution.problem).items()}
    return xr.Dataset(variables, coordinates(solution))


def covariance_of(solution: Solution, kind: str) -> np.ndarray:
    """The covariance of theta; NaN for a sandwich of too few subjects."""
    check_choice("kind", kind, ("sandwich", "model"))
    if kind == "model":
        return solution.covariances.model
    return solution.covariances.sandwich * (1.0 if has_sandwich(solution) else np.nan)


def delta_errors(slope: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Standard errors of quantities with derivatives `slope` [..., P]."""
    return np.sqrt(np.maximum(((slope @ covariance) * slope).sum(-1), 0))


def standard_errors(
    solution: Solution, findings: list[Finding], kind: str
) -> dict[str, np.ndarray]:
    """NaN wherever `remarks` gives a reason."""
    covariance, reasons = covariance_of(solution, kind), remarks(solution, findings)
    return {
        name: np.where(reasons[name] == "", delta_errors(slope, covariance), np.nan)
        for name, slope in jacobians(solution.problem, solution.theta).items()
    }


def remarks(solution: Solution, findings: list[Finding]) -> dict[str, np.ndarray]:
    """For each entry, why it has no standard error; empty if it has one."""
    problem, found = solution.problem, {}
    slopes = jacobians(problem, solution.theta)
    for name, dims in dimensions(problem).items():
        reason = np.full(slopes[name].shape[:-1], "", object)
        for finding in reversed(findings):
            mask = np.zeros(reason.shape, bool) | finding.entries.get(name, False)
            if "expert" in dims and finding.experts:
                # Every row of alpha is measured against the first expert.
                experts = (
                    slice(None)
                    if name == "alpha" and 0 in finding.experts
                    else list(finding.experts)
                )
                np.moveaxis(mask, dims.index("expert"), 0)[experts] = True
            reason[mask] = finding.note
        fixed = ~slopes[name].any(-1)
        if name == "cov_u":
            fixed &= ~problem.layout.correlated
        reason[fixed] = "fixed at 0: aliased with beta" if name == "kappa" else "fixed"
        found[name] = reason
    return found
