"""New rows of a model that reads each subject's rows in the order of a time."""

from dataclasses import replace

import numpy as np

from memoe_ppl.design import Design
from memoe_ppl.design.encoding.arrays import take_rows
from memoe_ppl.errors import DataError
from memoe_ppl.estimation.setup.problem import tied_rows
from memoe_ppl.inference.integration.series import ragged_range
from memoe_ppl.prediction.conditioning.history import History, stack
from memoe_ppl.program.density import Widths


def last_seen(widths: Widths, new: Design, history: History) -> np.ndarray:
    """[S] the time of each subject's last seen row. Minus infinity if there is none, or no time."""
    last = np.full(len(new.w), -np.inf)
    if widths.time is None:
        return last
    seen, time = history.design, widths.times(new.covariates)
    np.maximum.at(last, history.subject[seen.subject], widths.times(seen.covariates))
    for row in np.flatnonzero(time <= last[new.subject])[:1]:
        raise DataError(
            f"Subject {new.subject_ids[new.subject[row]]} has a new row at {widths.time} = "
            f"{time[row]:g}, but its history runs to {last[new.subject[row]]:g}. This model reads "
            "rows in their order: give only later rows, or condition=False."
        )
    return last


def in_turn(widths: Widths, new: Design, history: History) -> tuple[Design, History]:
    """The same forecasts, where each row is the next of its subject.

    If the order matters, the new rows before a row are steps in time whose responses are unknown.
    So each row becomes a subject, with those as blanks in its history.
    """
    last_seen(widths, new, history)
    if widths.time is None or len(new.y) == len(new.w):
        return new, history
    rows, seen = np.arange(len(new.y)), history.design
    blank = replace(new, y=np.full(len(rows), np.nan), observed=new.observed * np.nan)
    both = stack(new, [blank, seen], np.append(new.subject, history.subject[seen.subject]))
    order = np.lexsort((widths.times(both.covariates), both.subject))
    places = np.column_stack([both.subject, widths.times(both.covariates)])[order]
    for row in order[:-1][(places[1:] == places[:-1]).all(1)][:1]:
        raise tied_rows(both, widths, row)
    first = both.subject[order].searchsorted(new.subject)
    counts = order.argsort()[rows] - first
    earlier = take_rows(
        both, order[first.repeat(counts) + ragged_range(counts)], rows.repeat(counts)
    )
    return take_rows(new, rows, rows), History(earlier, np.flatnonzero(counts))
