"""What a report says of any fit: its warnings, model, data and software.

Subjects' ids never appear, and rows only as summaries and as the pixels of plots.
"""

import platform
from importlib import metadata

import numpy as np
import pandas as pd

from memoe_ppl.errors import DataError
from memoe_ppl.results.checks import diagnostics
from memoe_ppl.results.methods.fit_results import FitResults
from memoe_ppl.results.methods.fitted import findings_of, solution_of
from memoe_ppl.results.report.page import Page
from memoe_ppl.version import __version__

_PACKAGES = ("numpyro", "jax", "numpy", "scipy", "pandas", "formulaic", "matplotlib")
_MOST_LEVELS = 12  # a factor with more is counted, not listed
_LATE = 0.8  # a subject with a row among the latest fifth has stayed
_FEWEST_COMPARED = 5  # the means of fewer subjects would come close to their own values


def require_time(time: str | None) -> str:
    if time is None:
        raise DataError("It needs the column of time: pass time=, or --time to the command.")
    return time


def warnings_of(fit: FitResults) -> list[str]:
    """The notes that are warnings, without subjects' ids."""
    return [f"{f.category.__name__}: {f.without_ids or f.message}" for f in findings_of(fit)]


def family_of(fit: FitResults) -> str:
    problem = solution_of(fit).problem
    if problem.spec.program is None:
        return problem.spec.family
    return f"{problem.density.distribution}, from the program {_name(problem.spec.program)}"


def _name(program: object) -> str:
    """Its repr could hold the data or the paths that it closes over."""
    return getattr(getattr(program, "func", program), "__name__", "program")


def add_model(page: Page, fit: FitResults, call: str, n_experts: object) -> None:
    """`call` is the line that makes the results from ``model`` and ``data``."""
    section, model, encoder = page.section("Model"), fit.model, solution_of(fit).encoder
    with section.part("Settings"):
        unit = "subject" if model.labels == "subject" else "row"
        facts = {
            "Formula": model.formula,
            "Family": family_of(fit),
            "Experts": f"{n_experts}; each {unit} has one",
            "Gate's terms": ", ".join(encoder.gate_terms),
            "Random terms": ", ".join(encoder.random_terms) or "none",
            "Terms of their mean": ", ".join(encoder.mean_terms) or "none",
        }
        if n_experts == 1:
            facts["Experts"] = "1"
            del facts["Gate's terms"]
        section.facts(facts)
        given = model.settings().items()
        settings = {name: repr(value) for name, value in given if value != ()}
        if model.program is not None:
            settings["program"] = _name(model.program)
        lines = "".join(f"    {name}={value},\n" for name, value in settings.items())
        section.code(
            f"import memoe_ppl as mm\n\nmodel = mm.{type(model).__name__}(\n{lines})\n{call}"
        )


def options_of(fit: FitResults) -> str:
    """The arguments of `Model.fit` that a fit knows, as text."""
    solution = solution_of(fit)
    options = f"seed={fit.seed}, method={fit.method!r}"
    return options + ", weights=weights" * bool((solution.design.weights != 1).any())


def add_data(page: Page, fit: FitResults, time: str | None, n_dropped: int) -> None:
    section, solution = page.section("Data"), solution_of(fit).measured
    design, column = solution.design, solution.encoder.formulas.subject_column
    counts, weights = np.bincount(design.subject), solution_of(fit).design.weights
    facts: dict[str, object] = {"Rows used": fit.n_rows}
    if column:
        facts["Subjects"] = f"{fit.n_subjects:,}, by the column {column}"
        facts["Rows a subject"] = (
            f"median {np.median(counts):g}, from {counts.min()} to {counts.max()}"
        )
    else:
        facts["Subjects"] = "each row is its own"
    if others := fit.n_rows - len(design.y):
        facts["Rows without the response"] = (
            f"{others:,}; they count for what else is observed, and the tables leave them out"
        )
    if (weights != 1).any():
        facts["Weights"] = (
            f"from {weights.min():.4g} to {weights.max():.4g}, {weights.sum():.6g} in all; the "
            "tables of this section leave them out"
        )
    if solution.encoder.outcome.bounded_by == "limits":
        low, high = (design.y[:, None] == design.bounds).sum(0)
        facts["Rows censored"] = f"{low:,} at the lower limit, {high:,} at the upper"
    facts["Rows dropped"] = "none"
    if design.dropped:
        # A candidate of `select_experts` knows what was missing, but not in how many rows.
        lost = f"{n_dropped:,} of {n_dropped + fit.n_rows:,}" if n_dropped else "some"
        by_column = ", ".join(f"{name}: {count:,}" for name, count in design.dropped.items())
        facts["Rows dropped"] = f"{lost}, for missing values ({by_column})"
        page.alerts.append(f"Rows dropped: {facts['Rows dropped']}.")
    section.facts(facts)
    with section.part("Missing data"):
        further = ", ".join(site.name for site in solution.problem.density.further)
        section.text(
            "Nothing is imputed. A row that lacks the response or a covariate is left out, and a "
            "subject counts with the rows that it has. The estimates hold if rows are missing at "
            "random: for reasons that depend on nothing but covariates and observed responses"
            + (
                f", or that the program models by its further sites ({further}). Those count "
                "in rows and subjects without the response too."
                if further
                else "."
            )
        )
    with section.part("Variables"):
        numbers, levels = _variables(fit)
        section.table(numbers, "Numeric columns, over the rows used")
        if len(levels):
            section.table(levels, "Other columns")
    with section.part("Time"):
        values = diagnostics.time_values(solution, require_time(time))
        table = pd.DataFrame({"t": values, "y": design.y, "subject": design.subject})
        groups, y = table.groupby(diagnostics.time_bins(values) + 1), solution.encoder.response_name
        columns = {"rows": groups.size(), "subjects": groups["subject"].nunique()}
        for label, name in (("t", time), ("y", y)):
            columns |= {f"mean {name}": groups[label].mean(), f"SD {name}": groups[label].std()}
        span = f"from {values.min():.4g} to {values.max():.4g}"
        caption = f"By visit or span of {time}, which runs {span}"
        section.table(pd.DataFrame(columns).rename_axis("bin"), caption)
    with section.part("Attrition"):
        section.table(*_attrition(fit, require_time(time)))


def _attrition(fit: FitResults, time: str) -> tuple[pd.DataFrame, str]:
    """Subjects who left early beside the others, and a caption."""
    solution = solution_of(fit).measured
    subject, t = solution.design.subject, diagnostics.time_values(solution, time)
    late = np.quantile(t, _LATE, method="lower")
    stayed = np.bincount(subject, t >= late) > 0
    if not solution.encoder.formulas.subject_column:
        raise DataError("The model has no subjects to follow.")
    if min(stayed.sum(), (~stayed).sum()) < _FEWEST_COMPARED:
        raise DataError(
            f"Of {len(stayed):,} subjects, {(~stayed).sum():,} have no row from {time} = "
            f"{late:.4g} on. A comparison takes {_FEWEST_COMPARED} on each side."
        )
    first = _numbers(fit).iloc[pd.Series(t).groupby(subject).idxmin()]
    groups = first.groupby(np.where(stayed, "stayed", "left"))
    table = groups.mean().T.rename(columns={name: f"{name} ({len(own):,})" for name, own in groups})
    caption = (
        f"Means at the first row, of subjects with and without a row from {time} = {late:.4g} on"
    )
    return table.rename_axis("column"), caption


def _columns(fit: FitResults) -> pd.DataFrame:
    table = solution_of(fit).measured.design.table.reset_index(drop=True)
    return table.drop(
        columns=solution_of(fit).encoder.formulas.subject_column or [], errors="ignore"
    )


def _numbers(fit: FitResults) -> pd.DataFrame:
    """The formula's left side, and the numeric columns."""
    response = {solution_of(fit).encoder.response_name: solution_of(fit).measured.design.y}
    numeric = _columns(fit).select_dtypes(["number", "bool"]).astype(float)
    return pd.DataFrame(response | dict(numeric.where(np.isfinite(numeric)).items()))


def _variables(fit: FitResults) -> tuple[pd.DataFrame, pd.DataFrame]:
    """No extreme is given: it would be one row's value."""
    lines = {
        name: [v.mean(), v.std(), *v.quantile([0.25, 0.5, 0.75]), v.skew()]
        for name, v in _numbers(fit).items()
    }
    numbers = pd.DataFrame.from_dict(
        lines, "index", float, ["mean", "SD", "25%", "median", "75%", "skewness"]
    )
    levels = {}
    for name, values in _columns(fit).select_dtypes(exclude=["number", "bool"]).items():
        counts = values.value_counts(sort=False)
        listed = ", ".join(f"{level}: {count:,}" for level, count in counts.items())
        levels[name] = listed if len(counts) <= _MOST_LEVELS else f"{len(counts):,} levels"
    return numbers.rename_axis("column"), pd.DataFrame(
        {"rows by level": pd.Series(levels, dtype=object)}
    ).rename_axis("column")


def add_software(page: Page, seed: int) -> None:
    section = page.section("Software")
    with section.part("Versions"):
        others = ", ".join(f"{name} {metadata.version(name)}" for name in _PACKAGES)
        section.facts(
            {
                "This page was made by": f"memoe_ppl {__version__}",
                "With": f"Python {platform.python_version()}, {others}",
                "Seed": f"{seed}, for the search and for every random draw on this page",
            }
        )
