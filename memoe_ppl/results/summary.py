"""The table of estimates."""

import functools
import html
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy.stats

from memoe_ppl.estimation.diagnosis import Finding, has_sandwich
from memoe_ppl.estimation.parameters import dimensions, jacobians, values
from memoe_ppl.estimation.solution import Solution
from memoe_ppl.program.sites import STANDARD, places
from memoe_ppl.results.estimates import (
    coordinates,
    covariance_of,
    delta_errors,
    entry_name,
    remarks,
)

# (estimate, standard error times the quantile) -> the interval's two ends
Interval = Callable[[np.ndarray, np.ndarray], Any]
_BOTH = np.array([-1.0, 1.0])


class Summary(pd.DataFrame):
    """A DataFrame that prints whole, with the notes in ``attrs["notes"]`` beneath it."""

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    def __repr__(self) -> str:
        table = self.to_string(float_format=_number, na_rep="")
        lines = [line.rstrip() for line in table.splitlines()]
        return "\n".join([*lines, "", *self.attrs.get("notes", ())])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.attrs.get("notes", ()))
        return as_plain_html(self.to_html(float_format=_number, na_rep="", border=0) + notes)


def as_plain_html(body: str) -> str:
    """Keep MathJax from reading dollar signs in users' names."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def _number(value: float) -> str:
    return f"{value:.4g}"


def summarise(
    solution: Solution, findings: list[Finding], kind: str | None, level: float
) -> Summary:
    kind = kind or ("sandwich" if has_sandwich(solution) else "model")
    covariance, df = covariance_of(solution, kind), max(solution.n_subjects - 1, 1)
    quantile, coords, rows = scipy.stats.t.ppf((1 + level) / 2, df), coordinates(solution), {}
    for name, dims, shown, estimate, slope, reason, interval in _quantities(
        solution, findings, quantile
    ):
        error = np.where(reason == "", delta_errors(slope, covariance), np.nan)
        with np.errstate(all="ignore"):
            ends = interval(estimate[..., None], quantile * error[..., None])
            tested = interval is _wald or name == "cor_u"
            z = estimate / error * (1 if name != "cor_u" else _fisher_factor(estimate))
            p_value = 2 * scipy.stats.t.sf(np.abs(z), df) if tested else np.full(z.shape, np.nan)
        for at in map(tuple, np.argwhere(shown)):
            line = float(estimate[at]), float(error[at]), *ends[at], float(p_value[at]), reason[at]
            rows[entry_name(name, dims, at, coords)] = line
    columns = ["estimate", "std_error", "lower", "upper", "p_value", "note"]
    table = Summary(list(rows.values()), pd.Index(list(rows), name="parameter"), columns)
    method = "Sandwich" if kind == "sandwich" else "Model-based"
    table.attrs["notes"] = (
        f"{method} standard errors; {100 * level:g}% intervals from t({df:g}).",
        *notes(solution, findings),
    )
    return table


def notes(solution: Solution, findings: list[Finding]) -> list[str]:
    """Everything that a reader of the estimates must be told."""
    design, lines = solution.design, []
    if len(design.rows) < len(design.index):
        counts = ", ".join(f"{name}: {count}" for name, count in design.dropped.items())
        lost = len(design.index) - len(design.rows)
        lines.append(f"{lost} of {len(design.index)} rows dropped for missing values ({counts}).")
    aliased = remarks(solution, []).get("kappa", np.zeros(0, object)) != ""
    if aliased.any():
        lines.append(f"Entries of kappa fixed at 0, as aliased with beta: {aliased.sum()}.")
    density = solution.problem.density
    if density.law == "StudentT" and any(site.name == "sigma" for site in density.sites):
        lines.append("Under Student's t, sigma is a scale, not a standard deviation.")
    lines += solution.encoder.notes
    return lines + [f"{finding.category.__name__}: {finding.message}" for finding in findings]


def _wald(estimate: np.ndarray, half: np.ndarray) -> np.ndarray:
    return estimate + _BOTH * half


def _on_log_scale(estimate: np.ndarray, half: np.ndarray) -> np.ndarray:
    return estimate * np.exp(_BOTH * half / estimate)


def _for_variance(estimate: np.ndarray, half: np.ndarray, relative: float) -> np.ndarray:
    """On the scale log(variance + noise), as in the analysis of variance, and cut at 0.

    Effects seen without noise would make `half` the fraction `relative` of the estimate. The
    noise is what accounts for the rest.
    """
    noise = np.maximum(half / relative - estimate, 0)
    return np.maximum(_on_log_scale(estimate + noise, half) - noise, 0)


def _on_fisher_scale(estimate: np.ndarray, half: np.ndarray) -> np.ndarray:
    return np.tanh(np.arctanh(estimate) + _BOTH * half / (1 - estimate**2))


def _fisher_factor(r: np.ndarray) -> np.ndarray:
    """Turns r / se(r) into atanh(r) / se(atanh(r))."""
    return np.arctanh(r) * (1 - r**2) / r


def _quantities(
    solution: Solution, findings: list[Finding], quantile: float
) -> Iterator[tuple[Any, ...]]:
    """Name, dimensions, which entries to show, estimate, derivative, remark, kind of interval."""
    problem, theta = solution.problem, solution.theta
    estimates, slopes = values(problem, theta), jacobians(problem, theta)
    reasons = remarks(solution, findings)
    for name, dims in dimensions(problem).items():
        parts = estimates[name], slopes[name], reasons[name]
        shown = reasons[name] != "fixed"
        if name == "cov_u":
            relative = quantile * np.sqrt(2 / solution.n_subjects)
            yield from _covariance_quantities(dims, shown, *parts, relative)
        elif name in STANDARD:
            yield name, dims, shown, *parts, _on_log_scale if name == "sigma" else _wald
        else:
            yield name, dims, shown, *parts, _own_interval(solution, name)


def _covariance_quantities(
    dims: tuple[str, ...],
    shown: np.ndarray,
    cov: np.ndarray,
    slope: np.ndarray,
    reason: np.ndarray,
    relative: float,
) -> Iterator[tuple[Any, ...]]:
    for_variance = functools.partial(_for_variance, relative=relative)

    def for_deviation(sd: np.ndarray, half: np.ndarray) -> np.ndarray:
        return np.sqrt(for_variance(sd**2, 2 * sd * half))

    diagonal, pairs = np.eye(len(cov), dtype=bool), np.triu(shown, 1)
    yield "cov_u", dims, diagonal, cov, slope, reason, for_variance
    yield "cov_u", dims, pairs, cov, slope, reason, lambda estimate, half: _wald(estimate, half)
    with np.errstate(all="ignore"):
        sd = np.sqrt(np.diag(cov))
        log_slope = slope[diagonal] / (2 * sd**2)[:, None]
        correlation = np.clip(cov / np.outer(sd, sd), -1, 1)
        moved = slope / np.outer(sd, sd)[..., None] - correlation[..., None] * (
            log_slope + log_slope[:, None]
        )
        sd_slope = sd[:, None] * log_slope
    yield "sd_u", dims[:1], np.diag(diagonal), sd, sd_slope, np.diag(reason), for_deviation
    yield "cor_u", dims, pairs, correlation, moved, reason, _on_fisher_scale


def _own_interval(solution: Solution, name: str) -> Interval:
    """For a program's own parameter: Wald's interval on its unconstrained scale, mapped back."""
    sites = solution.problem.density.sites
    site = next(site for site in sites if site.name == name)
    if "Real" in site.constraint:
        return _wald
    if site.transform.domain.event_dim:  # its entries constrain one another, as in a simplex
        return lambda estimate, half: np.nan * _wald(estimate, half)
    origin, matrix = solution.problem.coordinates.affine
    raw = (origin + matrix @ solution.theta)[places(sites)[name]].reshape(*site.shape, 1)

    def interval(estimate: np.ndarray, half: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            slope = np.asarray(jax.jvp(site.transform, (raw,), (np.ones_like(raw),))[1])
            ends = np.asarray(site.transform(raw + _BOTH * half / slope))
        return np.where(np.isnan(half), np.nan, ends)

    return interval
