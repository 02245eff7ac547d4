"""The table of estimates."""

import html
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from memoe_ppl.estimation.diagnosis.family_checks import family_notes
from memoe_ppl.estimation.diagnosis.findings import Finding
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.setup.parameters import dimensions, jacobians, values
from memoe_ppl.estimation.uncertainty.standard_errors import errors_of
from memoe_ppl.program.sites import STANDARD
from memoe_ppl.results.tables import intervals
from memoe_ppl.results.tables.estimates import (
    ALIASED,
    coordinates,
    entry_name,
    given_entries,
    remarks,
)

_METHODS = {
    "small-sample": "Small-sample sandwich standard errors",
    "sandwich": "Sandwich standard errors, too small where few subjects stand behind a parameter",
    "model": "Model-based standard errors",
}
_RATIO = "sd_ratio[k] is expert k's sd_u over expert 0's, and its p-value tests for 1."


class Quantity(NamedTuple):
    """An array of the summary's rows."""

    name: str
    dims: tuple[str, ...]
    shown: np.ndarray
    estimate: np.ndarray
    slope: np.ndarray  # its derivative in theta
    reason: np.ndarray  # why an entry has no standard error
    interval: intervals.Interval = intervals.wald
    statistic: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = np.divide  # tests for 0
    untested: np.ndarray | str = ""  # why an entry has no interval or test, though it has an error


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


def summarise(solution: Solution, findings: list[Finding], kind: str, level: float) -> Summary:
    coords, rows = coordinates(solution), {}
    for quantity in quantities(solution, findings, kind):
        name, dims, shown, estimate, slope, reason, interval, statistic, untested = quantity
        error, df, stand_in = errors_of(solution, slope, kind)
        untested = np.broadcast_to(untested, error.shape)
        error = np.where(reason == "", error, np.nan)
        df = np.where((reason == "") & (untested == ""), df, np.nan)
        quantile = np.asarray(scipy.stats.t.ppf((1 + level) / 2, df))
        with np.errstate(all="ignore"):
            ends = interval(estimate[..., None], error[..., None], quantile[..., None])
            z = np.nan if statistic is None else statistic(estimate, error)
            p_value = 2 * scipy.stats.t.sf(np.abs(z), df)
        for at in map(tuple, np.argwhere(shown)):
            note = reason[at] or untested[at] or (stand_in[at] and f"model-based: {stand_in[at]}")
            if not note and np.isfinite(error[at]) and np.isnan(ends[at]).all():
                note = "no interval: other entries bound it"  # as in a program's simplex
            numbers = map(float, (estimate[at], error[at], *ends[at], p_value[at], df[at]))
            rows[entry_name(name, dims, at, coords)] = *numbers, str(note)
    columns = ["estimate", "std_error", "lower", "upper", "p_value", "df", "note"]
    table = Summary(list(rows.values()), pd.Index(list(rows), name="parameter"), columns)
    table.attrs["notes"] = (
        method_note(kind, level),
        *[_RATIO] * bool(solution.problem.layout.spread_places.size),
        *notes(solution, findings),
    )
    return table


def method_note(kind: str, level: float) -> str:
    method = _METHODS[kind]
    return f"{method}; {100 * level:g}% intervals from Student's t on df degrees of freedom."


def notes(solution: Solution, findings: list[Finding]) -> list[str]:
    """Everything that a reader of the estimates must be told."""
    design, lines = solution.design, []
    if len(design.rows) < len(design.index):
        counts = ", ".join(f"{name}: {count}" for name, count in design.dropped.items())
        lost = len(design.index) - len(design.rows)
        lines.append(f"{lost} of {len(design.index)} rows dropped for missing values ({counts}).")
    lines += _gaps(solution)
    if (design.weights != 1).any():
        lines.append(
            f"Weights count copies: the {len(design.w):,} subjects stand for "
            f"{solution.n_subjects:,.6g}, and errors, tests and BIC are those of so many."
        )
    aliased = remarks(solution, []).get("kappa", np.zeros(0, object)) == ALIASED
    if aliased.any():
        lines.append(f"Entries of kappa fixed at 0, as aliased with beta: {aliased.sum()}.")
    if fixed := solution.problem.spec.fixed:
        listed = "; ".join(f"{name} = {value:g}" for name, value in fixed.items())
        lines.append(f"Fixed, and not counted as parameters: {listed}.")
    density = solution.problem.density
    if density.distribution == "StudentT" and any(site.name == "sigma" for site in density.sites):
        lines.append("Under Student's t, sigma is a scale, not a standard deviation.")
    lines += [*family_notes(solution), *solution.encoder.notes]
    return lines + [str(finding) for finding in findings]


def _gaps(solution: Solution) -> Iterator[str]:
    """Where the further columns that a program observes are missing."""
    design, formulas = solution.design, solution.encoder.formulas
    if lacking := int((~design.measured).sum()):
        wholly = int((np.bincount(design.subject, design.measured) == 0).sum())
        yield (
            f"{solution.encoder.response_name!r} is not measured in {lacking} of {len(design.y)} "
            f"rows, and in no row of {wholly} subjects. Their other observations still count."
        )
    for name, column in zip(formulas.all_observed, design.observed.T, strict=True):
        missing, unit = np.isnan(column), "rows"
        if name in formulas.subject_observed:
            missing, unit = np.bincount(design.subject, ~missing) == 0, "subjects"
        if missing.any():
            yield (
                f"{name!r} is missing in {missing.sum()} of {len(missing)} {unit}, whose other "
                "observations still count."
            )


def quantities(solution: Solution, findings: list[Finding], kind: str) -> Iterator[Quantity]:
    problem, theta = solution.problem, solution.theta
    estimates, slopes = values(problem, theta), jacobians(problem, theta)
    reasons, given = remarks(solution, findings), given_entries(solution)
    for name, dims in dimensions(problem).items():
        shown = (reasons[name] != "fixed") | given.get(name, False)
        plain = Quantity(name, dims, shown, estimates[name], slopes[name], reasons[name])
        if name == "cov_u":
            yield from _covariance_quantities(solution, plain, kind)
        elif name == "sigma":
            yield plain._replace(interval=intervals.on_log_scale, statistic=None)
        elif name in STANDARD:
            yield plain
        else:
            own = intervals.for_own_parameter(solution, name)
            yield plain if own is intervals.wald else plain._replace(interval=own, statistic=None)


def _covariance_quantities(solution: Solution, whole: Quantity, kind: str) -> Iterator[Quantity]:
    """Variances, covariances, standard deviations and correlations, by expert where they differ."""
    _, dims, shown, cov, slope, reason, *_ = whole
    each = np.arange(cov.shape[-1])
    own, own_slope = reason[..., each, each], slope[..., each, each, :]
    diagonal, pairs = shown & (each[:, None] == each), np.triu(shown, 1)
    # The subjects behind each variance, shaped for a vector's intervals and for a matrix's.
    subjects = solution.class_sizes if "expert" in dims else np.array(solution.n_subjects)
    by_term, by_pair = subjects[..., None, None], subjects[..., None, None, None]
    for_variance = partial(intervals.for_variance, by_pair)
    yield whole._replace(shown=diagonal, interval=for_variance, statistic=None)
    yield whole._replace(shown=pairs, statistic=None)
    with np.errstate(all="ignore"):
        variance = cov[..., each, each]
        sd, log_slope = np.sqrt(variance), own_slope / (2 * variance)[..., None]
        product = sd[..., None] * sd[..., None, :]
        correlation = np.clip(cov / product, -1, 1)
        moved = slope / product[..., None] - correlation[..., None] * (
            log_slope[..., None, :] + log_slope[..., None, :, :]
        )
        sd_slope = sd[..., None] * log_slope
        error, z = errors_of(solution, own_slope, "model").std_error, scipy.stats.norm.ppf(0.975)
        ends = intervals.for_variance(by_term, variance[..., None], error[..., None], z)
        vanishes = ends[..., 0] == 0
    for_deviation = partial(intervals.for_deviation, by_term)
    yield Quantity("sd_u", dims[:-1], diagonal.any(-1), sd, sd_slope, own, for_deviation, None)

    noisy = kind == "small-sample"
    either = np.where(own[..., None, :] != "", own[..., None, :], own[..., None])
    undetermined = vanishes[..., None] | vanishes[..., None, :]
    if solution.problem.layout.covariance == "proportional":
        yield _ratios(sd, log_slope, own)
        # One correlation serves all the experts, and all their subjects stand behind it.
        by_term = by_pair = np.array(solution.n_subjects)
        undetermined = undetermined.all(0)
    yield Quantity(
        "cor_u",
        dims,
        pairs,
        correlation,
        moved,
        np.where(reason != "", reason, either),
        partial(intervals.for_correlation, by_pair if noisy else None),
        lambda r, e: np.divide(*intervals.on_fisher_scale(by_term if noisy else None, r, e)[:2]),
        np.where(undetermined, "undetermined: a variance may be 0", ""),
    )


@np.errstate(all="ignore")
def _ratios(sd: np.ndarray, log_slope: np.ndarray, reason: np.ndarray) -> Quantity:
    """Each expert's deviations over the first expert's, which is the same for every term."""
    term = np.lexsort((-sd.sum(0), (reason != "").sum(0)))[0]  # one that is not 0, if there is one
    sd, log_slope, reason = sd[:, term], log_slope[:, term], reason[:, term]
    ratio = sd / sd[0]
    return Quantity(
        "sd_ratio",
        ("expert",),
        np.arange(len(sd)) > 0,
        ratio,
        ratio[:, None] * (log_slope - log_slope[0]),
        np.where(reason != "", reason, reason[0]),
        intervals.on_log_scale,
        lambda ratio, error: np.log(ratio) * ratio / error,  # tests for 1
    )
