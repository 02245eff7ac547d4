"""The report that compares numbers of experts."""

import functools

import pandas as pd
from matplotlib.axes import Axes

from memoe_ppl.evaluation.candidates import Candidates
from memoe_ppl.evaluation.comparison import criteria
from memoe_ppl.files import Destination
from memoe_ppl.results.fit import Fit
from memoe_ppl.results.methods.fitted import solution_of
from memoe_ppl.results.report import sections
from memoe_ppl.results.report.checklist import add_checklist
from memoe_ppl.results.report.page import Page

_CRITERIA = {
    "bic": "the lowest BIC",
    "aic": "the lowest AIC",
    "icl": "the lowest ICL",
    "log_score": "the highest held-out log score",
    "rmse": "the lowest held-out RMSE",
}


def write_report(
    selection: Candidates, path: Destination, time: str | None, options: str, n_dropped: int
) -> None:
    """`options` are those of the call that its fits do not know, as text."""
    best, candidates = selection.fits[selection.best], selection.table.index.tolist()

    def fill(page: Page) -> None:
        for k, problem in selection.table["problem"].items():
            if problem:
                page.alerts.append(f"K = {k} cannot be chosen: {problem}")
        for k, fit in selection.fits.items():
            page.alerts += [f"K = {k}, {line}" for line in sections.warnings_of(fit)]
        if selection.best == max(candidates):
            page.alerts.append("The largest candidate was chosen, so a larger one may be better.")
        if 1 not in candidates:
            page.alerts.append("One expert was not among the candidates, and it may be enough.")
        _add_comparison(page, selection)
        _add_classes(page, selection)
        _add_means(page, selection, time)
        call = f"selection = mm.select_experts(model, data, {candidates}, {options}, "
        call += f"{sections.options_of(best)})"
        sections.add_model(page, best, call, " or ".join(map(str, candidates)))
        sections.add_data(page, best, time, n_dropped)
        sections.add_software(page, best.seed)
        add_checklist(page)

    chosen = f"K = {selection.best} is chosen, for {_CRITERIA[selection.by]}."
    Page(f"The number of experts: {best.model.formula}", chosen).write(path, fill)


def _add_comparison(page: Page, selection: Candidates) -> None:
    section, fits = page.section("Comparison"), selection.fits
    with section.part("Criteria by candidate"):
        section.text(
            "AIC is -2 log-likelihood + 2 parameters, and BIC has log(subjects) in place of the 2. "
            "ICL adds to BIC twice the entropy of the labels. Lower is better for all three. A "
            "candidate with a problem is never chosen, and a tie goes to fewer experts."
        )
        table = pd.DataFrame.from_dict({k: criteria(fit) for k, fit in fits.items()}, "index")
        table = table.reindex(selection.table.index).drop(columns="converged")
        table = table.join(selection.table.drop(columns=[*table, "converged"], errors="ignore"))
        table["chosen"] = ["yes" * (k == selection.best) for k in table.index]
        section.table(table.rename_axis("K"), "Every candidate")
        section.figure(selection.plot, "The criterion that decided.")
    with section.part("Starts"):
        lines = {
            k: (
                len(fit.starts),
                fit.starts["reached_best"].sum(),
                solution_of(fit).estimate.steps,
                solution_of(fit).estimate.status,
            )
            for k, fit in fits.items()
        }
        columns = ["starts", "reached the best", "final iterations", "status"]
        table = pd.DataFrame(list(lines.values()), pd.Index(list(lines), name="K"), columns)
        section.table(table, "The search for each candidate")


def _add_classes(page: Page, selection: Candidates) -> None:
    section = page.section("Classification")
    with section.part("Class sizes"):
        tables = {}
        for k, fit in selection.fits.items():
            table = fit.classification()
            own = [table.loc[j, f"probability_{j}"] for j in range(k)]
            tables[k] = table[["assigned", "share"]].assign(
                mean_probability=own, entropy=table.attrs["entropy"]
            )
            tables[k].attrs = {}
        unit = "subjects" if selection.fits[selection.best].model.labels == "subject" else "rows"
        caption = f"The {unit} assigned to each expert, and their mean probability of it"
        section.table(pd.concat(tables, names=["K"]).round(3), caption)


def _add_means(page: Page, selection: Candidates, time: str | None) -> None:
    section = page.section("Trajectories")
    with section.part("Mean curves by candidate"):
        column = sections.require_time(time)
        for k, problem in selection.table["problem"].items():
            if k not in selection.fits:
                section.absent(f"K = {k}", problem)
                continue
            chosen = k == selection.best
            with section.part("Mean curves" if chosen else f"K = {k}"):
                remark = ", the one chosen" if chosen else problem and f" ({problem})"
                section.figure(
                    functools.partial(_means, selection.fits[k], column), f"K = {k}{remark}."
                )


def _means(fit: Fit, time: str, ax: Axes) -> None:
    fit.plot.means(time, ax=ax)
