"""Estimates and standard errors with the user's own names."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from memoe_ppl.estimation.diagnosis.findings import Finding
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.setup.fixed import find_entries
from memoe_ppl.estimation.setup.parameters import dimensions, jacobians
from memoe_ppl.estimation.uncertainty.standard_errors import errors_of

ALIASED = "fixed at 0: aliased with beta"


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
    found: dict[str, object] = {}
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


def standard_errors(solution: Solution, findings: list[Finding], kind: str) -> xr.Dataset:
    """NaN wherever `remarks` gives a reason."""
    reasons, dims = remarks(solution, findings), dimensions(solution.problem)
    coords, errors, model_based = coordinates(solution), {}, []
    for name, slope in jacobians(solution.problem, solution.theta).items():
        found, valid = errors_of(solution, slope, kind, with_df=False), reasons[name] == ""
        errors[name] = np.where(valid, found.std_error, np.nan)
        for at in np.argwhere(valid & (found.stand_in != "")):
            model_based.append(entry_name(name, dims[name], tuple(at), coords))
    return as_dataset(solution, errors).assign_attrs(kind=kind, model_based=model_based)


def remarks(solution: Solution, findings: list[Finding]) -> dict[str, np.ndarray]:
    """For each entry, why it has no standard error; empty if it has one."""
    problem, found, given = solution.problem, {}, given_entries(solution)
    slopes = jacobians(problem, solution.theta)
    for name, dims in dimensions(problem).items():
        reason = np.full(slopes[name].shape[:-1], "", object)
        for finding in reversed(findings):
            mask = np.zeros(reason.shape, bool) | finding.entries.get(name, False)
            if finding.rules_out is not None:
                mask |= finding.rules_out(slopes[name])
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
        reason[fixed] = ALIASED if name == "kappa" else "fixed"
        reason[given.get(name, False)] = "fixed"
        found[name] = reason
    return found


def given_entries(solution: Solution) -> dict[str, np.ndarray]:
    """Masks of the entries that ``fixed=`` holds: those it names, and those shared with them."""
    spec, encoder, masks = solution.problem.spec, solution.encoder, dict[str, np.ndarray]()
    if not spec.fixed:
        return masks
    for site, at in find_entries(spec.fixed, solution.problem.density.sites, encoder).values():
        masks.setdefault(site.name, np.zeros(site.shape, bool))[at] = True
    if "beta" in masks:
        masks["beta"] |= masks["beta"].any(0) & encoder.shared_columns(spec.shared_terms)
    if "sigma" in masks:
        masks["sigma"] |= bool(spec.shared_variance)
    return masks
