"""The rows already seen of the subjects for whom a prediction is wanted."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from memoe_ppl.design import Design, match_ids
from memoe_ppl.errors import DataError, MEMoEWarning, warn
from memoe_ppl.estimation.problem import BY_ROW, take_rows
from memoe_ppl.estimation.solution import Solution


class Past(NamedTuple):
    """Seen rows, for those of the new rows' subjects that have any."""

    design: Design
    subject: np.ndarray  # for each of its subjects, that subject's number among the new rows'

    def rows_by_subject(self, n_subjects: int) -> np.ndarray:
        return np.bincount(self.subject[self.design.subject], minlength=n_subjects)


def gather_past(solution: Solution, new: Design, condition: bool, history: Any) -> Past:
    """The subjects' training rows, and their rows in `history`."""
    problem, encoder = solution.problem, solution.encoder
    informative = problem.density.n_random or problem.spec.subject_labels
    if history is not None and not condition:
        raise DataError("history= has no effect with condition=False. Leave one of them out.")
    sources = []
    if condition and informative and encoder.formulas.subject_column:
        sources.append(solution.design)
        if history is not None:
            sources.append(_unseen(solution, _encode_history(solution, new, history)))
    parts = [(take_rows(new, np.zeros(0, int)), np.zeros(0, int))]
    for source in sources:
        place = _places(source, new)
        rows = np.flatnonzero(place[source.subject] >= 0)
        _check_constant(solution, source, rows, new, place[source.subject[rows]])
        parts.append((take_rows(source, rows), place[source.subject[rows]]))
    subject = np.concatenate([places for _, places in parts])
    joined = stack(new, [part for part, _ in parts], subject)
    return Past(take_rows(joined, np.arange(len(subject))), np.unique(subject))


def stack(like: Design, parts: list[Design], subject: np.ndarray) -> Design:
    """The parts' rows end to end, as rows of the subjects of `like`."""
    rows: dict[str, Any] = {
        name: np.concatenate([getattr(part, name) for part in parts]) for name in BY_ROW
    }
    return dataclasses.replace(like, **rows, subject=subject, weights=np.ones(len(like.w)))


def _places(source: Design, new: Design) -> np.ndarray:
    """For each subject of `source`, its number among the subjects of `new`, or -1."""
    place, found = np.full(len(source.w), -1), match_ids(source.subject_ids, new.subject_ids)
    known = found[found >= 0]
    if len(np.unique(known)) < len(known):
        twins = new.subject_ids[found == np.bincount(known).argmax()].tolist()
        raise DataError(f"The ids {twins} all match one known subject. Spell them the same way.")
    place[known] = np.flatnonzero(found >= 0)
    return place


def _encode_history(solution: Solution, new: Design, history: Any) -> Design:
    design = solution.encoder.encode(history, response="require")
    column = solution.encoder.formulas.subject_column
    if design.subject_ids.isna().any() or (len(new.y) and new.subject_ids.isna().all()):
        raise DataError(
            f"To use history=, every row of it and the new rows need the subject column "
            f"{column!r}, to say whose history it is. Add the ids."
        )
    if len(design.y) and len(new.y) and (_places(design, new) < 0).all():
        message = f"history= holds none of the new rows' subjects; check the column {column!r}."
        warn(message, MEMoEWarning)
    return design


def _unseen(solution: Solution, history: Design) -> Design:
    """Leave out rows of the history that are training rows, which would count twice."""
    training = solution.design
    known = match_ids(training.subject_ids, history.subject_ids)[history.subject]
    if not (known >= 0).any():
        return history

    def keys(design: Design, subject: np.ndarray) -> pd.Series:
        values = pd.DataFrame(np.column_stack([subject, design.y, design.x, design.z]))
        if solution.problem.density.support in ("count", "binary"):  # equal values prove nothing
            values["label"] = design.index[design.rows].to_flat_index().map(str)
        return pd.util.hash_pandas_object(values, index=False)

    repeated = keys(history, known).isin(keys(training, training.subject)).to_numpy()
    if repeated.any():
        message = f"{repeated.sum()} rows of history= are training rows; they are counted once."
        warn(message, MEMoEWarning)
    return take_rows(history, np.flatnonzero(~repeated))


def _check_constant(
    solution: Solution, source: Design, rows: np.ndarray, new: Design, place: np.ndarray
) -> None:
    encoder = solution.encoder
    pairs = [(encoder.mean_terms, source.w[source.subject[rows]], new.w[place])]
    if solution.problem.spec.subject_labels:
        gate = np.empty((len(new.w), new.gate.shape[1]))
        gate[new.subject] = new.gate
        pairs.append((encoder.gate_terms, source.gate[rows], gate[place]))
    for terms, before, now in pairs:
        slack = 1e-6 * np.abs(before).max(0, initial=0)
        for row, column in np.argwhere(np.abs(before - now) > slack)[:1]:
            raise DataError(
                f"{terms[column]!r} must be constant within a subject, but subject "
                f"{new.subject_ids[place[row]]} has {now[row, column]:g} in the new rows and "
                f"{before[row, column]:g} in its earlier ones. Correct it, use a new id, or pass "
                "condition=False."
            )
