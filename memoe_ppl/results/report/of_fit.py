"""The report of one fit."""

import functools

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from memoe_ppl.design.formulas.formula import factors_of
from memoe_ppl.design.messages import count
from memoe_ppl.errors import DataError
from memoe_ppl.estimation.fitting.warm_start import is_warm
from memoe_ppl.files import Destination
from memoe_ppl.results import overview
from memoe_ppl.results.checks import diagnostics
from memoe_ppl.results.checks.loo import leave_one_out
from memoe_ppl.results.methods.fit_results import FitResults
from memoe_ppl.results.methods.fitted import findings_of, solution_of
from memoe_ppl.results.plots.drawing import colour
from memoe_ppl.results.plots.fit_plots import Plots
from memoe_ppl.results.plots.mean_curves import Curves, joined, rows_to_show
from memoe_ppl.results.report import sections
from memoe_ppl.results.report.checklist import add_checklist
from memoe_ppl.results.report.page import Page
from memoe_ppl.results.report.sections import require_time

_FLAGGED = 0.01  # a check with a smaller p-value is named among the warnings; there are about ten
_MOST_OPTIMA = 10  # listed
_ONE_EXPERT = "The model has one expert."


def write_report(
    fit: FitResults, path: Destination, time: str | None, kind: str, loo: bool
) -> None:
    solution = solution_of(fit)
    title, size, *_ = overview.heading(fit, solution)

    def fill(page: Page) -> None:
        page.alerts += sections.warnings_of(fit)
        start = ", start=earlier_fit" * is_warm(solution.estimate)
        call = f"fit = model.fit(data, {sections.options_of(fit)}{start})"
        call += f"  # it made {count(len(fit.starts), 'start')}"
        sections.add_model(page, fit, call, fit.model.n_experts)
        sections.add_data(page, fit, time, len(solution.design.index) - fit.n_rows)
        _add_search(page, fit, loo)
        _add_estimates(page, fit, kind)
        _add_classification(page, fit, time)
        _add_trajectories(page, fit, time, kind)
        _add_diagnostics(page, fit, time)
        sections.add_software(page, fit.seed)
        add_checklist(page)

    Page(title, size).write(path, fill)


def _add_search(page: Page, fit: FitResults, loo: bool) -> None:
    section, solution = page.section("Search and fit"), solution_of(fit)
    with section.part("Starts"):
        section.text(*(f"{line}." for line in overview.heading(fit, solution)[3:]))
        section.facts(
            {
                "Log-likelihood": f"{fit.log_likelihood:.3f}",
                "Parameters": fit.n_parameters,
                "AIC": f"{fit.aic:.2f}",
                "BIC": f"{fit.bic:.2f}, counting subjects",
                "Final iterations": solution.estimate.steps,
            }
        )
        starts = fit.starts
        ends = starts.groupby([starts["climbed"].round(1), "outcome"]).size()[::-1]
        table = ends.head(_MOST_OPTIMA).rename_axis(["objective", "outcome"]).rename("starts")
        section.table(
            table.reset_index("outcome"),
            f"The highest ends. Starts optimised: {ends.sum()} of {len(starts)}. The objective is "
            "the log-likelihood with any prior, such as the gate's",
        )
    with section.part("Leave-one-subject-out score"):
        if not loo:
            raise DataError("It may need refits, so it is made only by report(loo=True).")
        found = leave_one_out(solution, findings_of(fit), fit.method, None)  # `loo` warns with ids
        section.text(
            f"The leave-one-subject-out log score is {found.elpd:.2f}, with standard error "
            f"{found.std_error:.2f}. Influential subjects: {len(found.influential)}."
        )
        if not found.reliable:
            page.alerts.append(
                "The leave-one-subject-out score is not reliable; fit.loo() says why."
            )


def _add_estimates(page: Page, fit: FitResults, kind: str) -> None:
    section = page.section("Estimates")
    with section.part("Parameters"):
        summary = fit.summary(kind)
        section.text(*_remarks(fit, summary))
        if fit.model.program is None:
            section.text(
                "beta holds each expert's coefficients, and alpha the gate's log odds against "
                "expert 0. kappa is the mean of the random effects, and cov_u their covariance."
            )
        section.table(_without_empty_notes(summary), "Parameters")
    with section.part("Odds ratios of the gate"):
        if fit.model.n_experts == 1:
            raise DataError(_ONE_EXPERT)
        ratios = fit.odds_ratios(kind=kind)
        section.table(_without_empty_notes(ratios), ratios.attrs["notes"][0])


def _remarks(fit: FitResults, table: pd.DataFrame) -> list[str]:
    """The table's notes but for the warnings, which stand first on the page and may hold ids."""
    warned = set(map(str, findings_of(fit)))
    return [note for note in table.attrs["notes"] if note not in warned]


def _without_empty_notes(table: pd.DataFrame) -> pd.DataFrame:
    return table if (table["note"] != "").any() else table.drop(columns="note")


def _add_classification(page: Page, fit: FitResults, time: str | None) -> None:
    section = page.section("Classification")
    with section.part("Class sizes"):
        if fit.model.n_experts == 1:
            raise DataError(_ONE_EXPERT)
        table = fit.classification(time)
        section.text(" ".join(table.attrs["notes"]))
        section.table(
            table.round(3),
            "probability_k is the mean posterior probability of expert k among those assigned, "
            "and above_p the share whose own exceeds p",
        )


def _add_trajectories(page: Page, fit: FitResults, time: str | None, kind: str) -> None:
    section, plot = page.section("Trajectories"), Plots(fit, solution_of(fit).measured)
    k = fit.model.n_experts
    with section.part("Mean curves"):
        column = require_time(time)
        section.figure(
            lambda ax: plot.means(column, ax=ax, kind=kind),
            "Each expert's population mean, over the observed series.",
        )
    gate = factors_of(solution_of(fit).encoder.formulas, ("gate",))
    if k > 1 and time is not None and any(time in factor.columns for factor in gate):
        with section.part("The gate over time"):
            section.figure(
                lambda ax: plot.gate(time, ax=ax, kind=kind),
                "Each expert's probability before the response is seen, at typical covariates.",
            )
    with section.part("Series by expert"):
        if k == 1:
            raise DataError(_ONE_EXPERT)
        for expert in range(k):
            draw = functools.partial(_one_expert, fit, require_time(time), kind, expert)
            section.figure(draw, f"What is assigned to expert {expert}, under all the means.")


def _one_expert(fit: FitResults, time: str, kind: str, expert: int, ax: Axes) -> None:
    solution = solution_of(fit).measured
    t, y = diagnostics.time_values(solution, time), Curves(fit, time).observed()[0]
    Plots(fit, solution).means(time, ax=ax, kind=kind, observed=False)
    own = np.flatnonzero(solution.responsibilities.argmax(1) == expert)
    rows, part = rows_to_show(solution, t, own)
    if solution.problem.spec.label_process.by_subject:
        ax.plot(*joined(solution, rows, t, y), color=colour(expert), alpha=0.4, linewidth=0.5)
    ax.scatter(t[rows], y[rows], 4, colour(expert), alpha=0.4, linewidths=0)
    ax.update_datalim(np.column_stack([t, y]))  # the same scale for every expert
    ax.autoscale_view()
    ax.title.set_text("\n".join([f"Expert {expert}{part}", *ax.get_title().split("\n")[1:]]))


def _add_diagnostics(page: Page, fit: FitResults, time: str | None) -> None:
    section, plot = page.section("Diagnostics"), Plots(fit, solution_of(fit).measured)
    seed = fit.seed
    order = "the table's order" if time is None else f"the order of {time}"
    section.text(
        f"A quantile residual places a response in the model's distribution for it, given the "
        f"subject's earlier rows in {order}. If the model is right they are independent and "
        "standard normal. Grey bands hold 95% at each point, so a few points fall outside by "
        "chance."
    )
    with section.part("Checks"):
        table = fit.diagnostics(time, seed)
        section.table(
            table,
            "Tests at the estimates. With many rows, a small p-value may stand for a slight "
            "fault: judge its size from the plots",
        )
        if flagged := table.index[table["p_value"] < _FLAGGED].tolist():
            page.alerts.append(
                f"These diagnostics speak against the model (p < {_FLAGGED}): {'; '.join(flagged)}."
            )
    figures = {
        "Residuals over time": (
            lambda ax: plot.residuals_by_time(require_time(time), ax, seed=seed),
            "A mean that leaves its band shows a trajectory of the wrong shape. The spread "
            "should stay at ±1.",
        ),
        "Residuals against fitted values": (
            lambda ax: plot.residuals_by_fitted(time, ax, seed=seed),
            "A spread that grows or shrinks calls for a transform of the response, or another "
            "family.",
        ),
        "Residuals against the normal": (
            lambda ax: plot.residual_quantiles(time, ax, seed=seed),
            "Ends that leave the line show skewness, heavy tails or outliers.",
        ),
        "Correlation within subjects": (
            lambda ax: plot.residual_correlation(time, ax, seed=seed),
            "Correlation at the first lags shows a missing random term, or serial noise.",
        ),
        "Random effects": (
            lambda ax: plot.random_effects(ax, seed=seed),
            "One posterior draw a subject. A bend shows skewed effects, or a missing class.",
        ),
        "Predictive check": (
            lambda ax: plot.predictive_check(require_time(time), ax, seed=seed),
            "The observed responses over time, against data simulated from the fit.",
        ),
    }
    for name, (draw, caption) in figures.items():
        with section.part(name):
            section.figure(draw, caption)
