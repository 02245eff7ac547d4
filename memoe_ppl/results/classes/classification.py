"""Which expert each subject or row belongs to, and how clearly."""

import dataclasses

import numpy as np
import pandas as pd
import scipy.special

from memoe_ppl.design import Design
from memoe_ppl.design.encoding.arrays import take_rows
from memoe_ppl.design.messages import count, listing, suggestion
from memoe_ppl.errors import DataError, MissingDataWarning, warn
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.inference.floors import TINY
from memoe_ppl.results.tables.summary import Summary
from memoe_ppl.running import one_blas_thread

THRESHOLDS = (0.7, 0.8, 0.9)  # those by which papers in the field judge a classification


def first_rows(design: Design) -> np.ndarray:
    """One row of each subject."""
    return np.unique(design.subject, return_index=True)[1]


def by_row(design: Design, gamma: np.ndarray) -> pd.DataFrame:
    experts = pd.RangeIndex(gamma.shape[1], name="expert")
    return pd.DataFrame(gamma, design.index[design.rows], experts, copy=True)


def by_subject(design: Design, gamma: np.ndarray) -> pd.DataFrame:
    return by_row(design, gamma).iloc[first_rows(design)].set_axis(design.subject_ids)


def classify(solution: Solution, new: Design) -> pd.DataFrame:
    """P(expert | the subject's rows in `new`), at the estimates."""
    problem, column = solution.problem, solution.encoder.formulas.subject_column
    nameless = np.asarray(new.subject_ids.isna())[new.subject]
    linked = problem.density.links_rows
    if column and linked and nameless.any() and len(nameless) > 1:
        if nameless.all():
            raise DataError(
                f"classify() needs the subject column {column!r}, to know which rows belong "
                "together. Add it; for a single subject any one value will do."
            )
        lost = count(int(nameless.sum()), "row")
        warn(f"{lost} with no {column!r} cannot be classified.", MissingDataWarning)
        new = take_rows(new, np.flatnonzero(~nameless))
    gamma = np.zeros((0, problem.spec.n_experts))
    if len(new.y):
        unweighted = dataclasses.replace(new, weights=np.ones(len(new.w)))
        with one_blas_thread():
            gamma = problem.likelihood(unweighted).responsibilities(solution.theta)
    if problem.spec.label_process.by_subject:
        return by_subject(new, gamma)
    return by_row(new, gamma)[new.measured]


def classification(solution: Solution, time: str | None) -> Summary:
    solution = solution if solution.problem.spec.label_process.by_subject else solution.measured
    design, gamma, weights = solution.design, solution.responsibilities, solution.row_weights
    subject_labels, k = solution.problem.spec.label_process.by_subject, gamma.shape[1]
    time = solution.problem.spec.time if time is None else time
    order = _in_order(design, time)
    if subject_labels:
        gamma, weights = gamma[first_rows(design)], design.weights
    members = np.eye(k)[gamma.argmax(1)].T * weights
    sizes, total = members.sum(1), weights.sum()
    within = members / np.where(sizes > 0, sizes, np.nan)[:, None]
    columns = {
        "assigned": _counts(sizes),
        "share": sizes / total,
        "expected_share": weights @ gamma / total,
        **{f"probability_{j}": within @ gamma[:, j] for j in range(k)},
        **{f"above_{least}": within @ (gamma.max(1) > least) for least in THRESHOLDS},
    }
    doubt = weights @ scipy.special.entr(gamma).sum(1) / total
    figures = {"entropy": float(1 - doubt / np.log(k)) if k > 1 else np.nan}
    unit = "subjects" if subject_labels else "rows"
    notes = [f"{total:,.10g} {unit}, each assigned to its likeliest expert."]
    if k > 1:
        notes.append(f"Entropy {figures['entropy']:.3f}; it is 1 when every label is certain.")
    if not subject_labels and len(design.w) < len(design.y):
        columns["changes_next"], changes = _changes(design, gamma.argmax(1), k, order)
        figures |= changes | _changes_by_error(design, gamma, members)
        notes.append(
            f"The likeliest expert changes in {figures['steps_changing']:.1%} of the steps from "
            f"one row to the next, in the order of {'the data' if time is None else repr(time)}, "
            f"and in {figures['subjects_changing']:.1%} of the subjects with several rows. If "
            "nobody ever changed expert, errors of assignment alone would give about "
            f"{figures['steps_changing_by_error']:.1%} and "
            f"{figures['subjects_changing_by_error']:.1%}. To see whether anyone does, compare "
            "with a fit under labels='subject'."
        )
    table = Summary(columns, pd.RangeIndex(k, name="expert"))
    table.attrs = {**figures, "notes": tuple(notes)}
    return table


def _changes(
    design: Design, expert: np.ndarray, k: int, order: np.ndarray
) -> tuple[np.ndarray, dict[str, float]]:
    """By expert, the share of its rows whose next row is another's; and the overall shares."""
    subject, expert = design.subject[order], expert[order]
    step = np.flatnonzero(np.diff(subject) == 0)
    subject, before, changed = subject[step], expert[step], expert[step] != expert[step + 1]
    weights = design.weights[subject]
    steps, changes = np.bincount(before, weights, k), np.bincount(before, weights * changed, k)
    several, movers = (design.weights[np.unique(s)].sum() for s in (subject, subject[changed]))
    overall = {"subjects_changing": movers / several, "steps_changing": changes.sum() / steps.sum()}
    by_expert = changes / np.where(steps > 0, steps, np.nan)
    return by_expert, {name: float(share) for name, share in overall.items()}


def _changes_by_error(design: Design, gamma: np.ndarray, members: np.ndarray) -> dict[str, float]:
    """The same shares if each subject kept one expert, and its rows were misassigned as the
    responsibilities say that rows are. `members` [K, rows] weights each row at its likeliest."""
    confusion = (members @ gamma).T  # by true and by assigned expert
    totals = confusion.sum(1)
    shares, assigned = totals / totals.sum(), confusion / np.maximum(totals, TINY)[:, None]
    lengths = np.bincount(design.subject)
    distinct, place = np.unique(np.append(2, lengths), return_inverse=True)
    ever = (1 - (assigned ** distinct[:, None, None]).sum(-1) @ shares)[place].clip(0)
    return {
        "subjects_changing_by_error": float(
            np.average(ever[1:], 0, design.weights * (lengths > 1))
        ),
        "steps_changing_by_error": float(ever[0]),
    }


def _in_order(design: Design, time: str | None) -> np.ndarray:
    if time is None:
        return np.argsort(design.subject, kind="stable")
    return np.lexsort((numbers_in(design.table, time), design.subject))


def _counts(sizes: np.ndarray) -> np.ndarray:
    """Whole numbers, unless the subjects' weights are not."""
    return sizes.astype(int) if (sizes == sizes.round()).all() else sizes


def column_in(table: pd.DataFrame, name: str) -> pd.Series:
    """A column of the table that a design keeps."""
    if not isinstance(name, str) or name not in table:
        hint = suggestion(str(name), map(str, table)) or f" Choose from {listing(table, 30)}."
        raise DataError(f"{name!r} is not among the columns that the model uses.{hint}")
    return table[name]


def numbers_in(table: pd.DataFrame, name: str) -> np.ndarray:
    column = column_in(table, name)
    if not pd.api.types.is_numeric_dtype(column):
        raise DataError(f"The column {name!r} is not numeric. Give one that is, such as time.")
    return column.to_numpy(float, na_value=np.nan)
