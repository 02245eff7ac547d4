"""Where a report meets each item of GRoLTS, and which only the author can.

The items are those of van de Schoot, Sijbrandij, Winter, Depaoli and Vermunt (2017), Structural
Equation Modeling 24(3), 451-467, here named in short.
"""

from typing import NamedTuple

import pandas as pd

from memoe_ppl.results.report.page import Page

_SELECT = "Compare numbers of experts with select_experts, whose report has this."
_OTHERS = "Only this one is here. Say which others you fitted."
_TIME = "Pass time= to have it here."


class _Item(NamedTuple):
    topic: str
    part: str  # of a report, which meets it
    still: str = ""  # what the author must add even so
    otherwise: str = ""  # and what, where the report lacks that part


_ITEMS = {
    "1": _Item("The metric of time", "Time", "Give its unit and its origin.", _TIME),
    "2": _Item("Mean and variance of time within a wave", "Time", "", _TIME),
    "3a": _Item("The mechanism of missing data", "Missing data", "Say why the assumption holds."),
    "3b": _Item(
        "What attrition is related to",
        "Attrition",
        "Add the reasons, and columns that the model does not use.",
        "Compare those who left with those who stayed.",
    ),
    "3c": _Item("How missing data were handled", "Missing data", "Add what you removed before."),
    "4": _Item("The distribution of the observed variables", "Variables"),
    "5": _Item("The software", "Versions"),
    "6a": _Item("Other forms of variation within a class", "Settings", _OTHERS),
    "6b": _Item("Other covariance structures across classes", "Settings", _OTHERS),
    "7": _Item("Other shapes of trajectory", "Settings", _OTHERS),
    "8": _Item(
        "Covariates, so that the analysis can be repeated", "Settings", "Say how each was measured."
    ),
    "9": _Item("Starts and final iterations", "Starts"),
    "10": _Item("The tools of model choice", "Criteria by candidate", "", _SELECT),
    "11": _Item(
        "All models fitted, one class included", "Criteria by candidate", "Add any others.", _SELECT
    ),
    "12": _Item(
        "Cases per class in each model", "Class sizes", "", "There are no classes to count."
    ),
    "13": _Item("Entropy", "Class sizes", "", "There are no classes to tell apart."),
    "14a": _Item("Mean trajectories of the final model", "Mean curves", "", _TIME),
    "14b": _Item(
        "Mean trajectories of each model",
        "Mean curves by candidate",
        "",
        f"{_SELECT} It needs time=.",
    ),
    "14c": _Item(
        "Means with the observed series, class by class",
        "Series by expert",
        "",
        "The chosen fit's report has this, given time= and several experts.",
    ),
    "15": _Item(
        "The final classes in numbers", "Parameters", "", "The chosen fit's report has this."
    ),
    "16": _Item("The syntax", "Settings", "Publish the script that prepares the data too."),
}


def add_checklist(page: Page) -> None:
    section = page.section("Checklist")
    lines: dict[str, tuple[object, ...]] = {}
    for number, (topic, part, still, otherwise) in _ITEMS.items():
        if part in page.made:
            lines[number] = topic, page.link(part), still
        else:
            lines[number] = topic, "Not here", otherwise or still
    section.text(
        "GRoLTS, the Guidelines for Reporting on Latent Trajectory Studies (van de Schoot and "
        "others, Structural Equation Modeling, 2017). The last column is what only the author can "
        "supply."
    )
    table = pd.DataFrame.from_dict(lines, "index", object, ["topic", "where", "for the author"])
    section.table(table.rename_axis("item"), "The items, and where this page meets them")
