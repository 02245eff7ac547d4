"""A forecast's horizon: the time from its subject's last seen row."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from memoe_ppl.design import Design, as_table, match_ids
from memoe_ppl.design.tables.cleaning import is_labels, read_columns
from memoe_ppl.design.tables.frames import has_column, locate
from memoe_ppl.errors import DataError
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.prediction.conditioning.history import History
from memoe_ppl.untyped import TableLike

_MOST_DISTINCT = 8  # up to so many horizons each get a band of their own
_BANDS = 5  # of equally many rows, where there are more
_EDGE_DIGITS = 3
ROUNDING = 1e-6  # relative; a horizon so little past a band's end is at that end
_SAME_TIME = 1e-12  # relative; 0.1 * 3 is not after 0.3
_MEANT_DIGITS = 12  # a time with no more, such as 1990.03125, is exact as it stands


class Timing(NamedTuple):
    """When some new rows are."""

    time: np.ndarray  # [rows]
    last_seen: np.ndarray  # [rows] NaN unless the subject has seen rows, and all are dated
    end: float  # of the training rows; NaN if the fit does not hold their times


def is_after(times: np.ndarray, others: np.ndarray | float) -> np.ndarray:
    """By more than rounding; False where either is NaN."""
    return times - others > _SAME_TIME * np.fmax.reduce(np.abs(times), initial=0)


@np.errstate(over="ignore")
def as_written(times: np.ndarray) -> np.ndarray:
    """Undo single precision, in which Stata's 0.6, say, is 0.6000000238418579."""
    values, place = np.unique(times, return_inverse=True)
    for i in np.flatnonzero((values.astype(np.float32) == values) & (values != np.round(values))):
        if float(f"{values[i]:.{_MEANT_DIGITS}g}") != values[i]:
            values[i] = float(str(np.float32(values[i])))
    return values[place]


def read_times(table: pd.DataFrame, time: str) -> np.ndarray:
    """The column `time` as floats, with NaN where it is missing."""
    columns = read_columns(table, [time], None)
    values, missing = columns.values[time], columns.missing[time]
    if missing.all():
        return np.full(len(table), np.nan)
    if is_labels(values) or values.dtype.kind not in "iuf":
        raise DataError(
            f"The time column {time!r} must hold numbers. Convert it, for instance to the days "
            "since each subject's first visit."
        )
    if np.isinf(values).any():
        where = locate(table.index, np.isinf(values))
        raise DataError(f"The time column {time!r} is infinite in {where}. Correct or drop them.")
    return as_written(np.where(missing, np.nan, values.astype(float)))


def last_times(subject: np.ndarray, times: np.ndarray, count: int) -> np.ndarray:
    """Each of `count` subjects' latest time; NaN if it has none."""
    last = np.full(count, np.nan)
    np.fmax.at(last, subject, times)
    return last


def timing_of(
    solution: Solution,
    time: str,
    new: TableLike,
    design: Design,
    history: TableLike,
    seen_rows: History,
) -> Timing:
    """For the rows of `design`, which encodes `new`."""

    def times(table: TableLike, name: str) -> np.ndarray:
        if not has_column(table := as_table(table), time):
            raise DataError(
                f"The calibration measures horizons along {time!r}, which is not in {name}. Pass "
                "rows that have that column."
            )
        return read_times(table, time)

    training, sources, end = solution.measured.design, [], np.nan
    if has_column(training.table, time):
        sources.append((training, read_times(training.table, time)))
        end = np.fmax.reduce(sources[0][1])
    if history is not None:
        seen = solution.encoder.encode(history, response="optional")
        dated = np.where(np.isnan(seen.y), np.nan, times(history, "history=")[seen.rows])
        sources.append((seen, dated))
    last, n_dated = np.full(len(design.w), np.nan), np.zeros(len(design.w))
    for source, dated in sources:
        place, count = match_ids(source.subject_ids, design.subject_ids), len(source.w) + 1
        last = np.fmax(last, last_times(source.subject, dated, count)[place])  # -1 gives the extra
        n_dated += np.bincount(source.subject, ~np.isnan(dated), count)[place]
    n_seen = np.bincount(
        seen_rows.subject[seen_rows.design.subject], seen_rows.design.measured, len(design.w)
    )
    last[n_dated < n_seen] = np.nan  # an undated row may be the last
    if new is None:
        return Timing(times(training.table, "the fit's own columns"), last[design.subject], end)
    return Timing(times(new, "the new rows")[design.rows], last[design.subject], end)


def choose_edges(horizons: np.ndarray) -> np.ndarray:
    """The upper ends of a few bands that hold all `horizons`, as round numbers."""

    def rounded_up(values: np.ndarray) -> np.ndarray:
        unit = 10.0 ** (np.floor(np.log10(values)) + 1 - _EDGE_DIGITS)
        edges = np.ceil(values / (1 + ROUNDING / 2) / unit) * unit
        return np.unique([float(f"{edge:.{_EDGE_DIGITS}g}") for edge in edges])

    distinct = rounded_up(np.unique(horizons))
    if len(distinct) <= _MOST_DISTINCT:
        return distinct
    return rounded_up(np.quantile(horizons, np.arange(1, _BANDS + 1) / _BANDS, method="lower"))


def band_of(horizons: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Each horizon's band; ``len(edges)`` if it is past them all."""
    return np.searchsorted(edges * (1 + ROUNDING), horizons)


def as_intervals(edges: np.ndarray) -> pd.IntervalIndex:
    return pd.IntervalIndex.from_breaks(np.append(0.0, edges), name="horizon")
