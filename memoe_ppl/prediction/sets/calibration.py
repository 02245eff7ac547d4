"""Conformal calibration: from held-out subjects' scores to the sets that keep a level.

Subjects are exchangeable, and a subject's rows are not. So each of n subjects has one vote, shared
among its rows, and the subject to come is counted as one more whose rows are all missed.
"""

import dataclasses
import json
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from memoe_ppl.design import Design, Formulas, check_level
from memoe_ppl.design.formulas.respelling import with_one_offset
from memoe_ppl.design.messages import count, listing
from memoe_ppl.errors import CalibrationWarning, DataError, warn
from memoe_ppl.estimation.setup.spec import Spec
from memoe_ppl.files import Destination, atomically
from memoe_ppl.prediction.conditioning.horizons import (
    ROUNDING,
    Timing,
    as_intervals,
    band_of,
    is_after,
    read_times,
)
from memoe_ppl.prediction.sets.cohort import Cohort, difference, read_cohort
from memoe_ppl.untyped import Record

_FORMAT, _VERSION = "memoe_ppl calibration", 2
# Counting the subject to come lengthens a band's 95% sets by under a tenth from so many subjects
# on. Higher levels need more in proportion.
_AMPLE, _AMPLE_AT = 60, 0.95
_NEARLY_ALL = 0.8  # a band with this share of the subjects gains little by joining another
_SLACK = 1e-9  # so that 19 subjects suffice for 0.95, whatever the rounding


class Scores(NamedTuple):
    """One model's held-out forecasts."""

    settings: dict[str, str]  # from `identify`
    subject: np.ndarray  # [rows] numbers from 0
    weight: np.ndarray  # [rows] the subject's
    horizon: np.ndarray
    log_tail: np.ndarray  # of the smallest set that held the response
    last_seen: np.ndarray  # the time of the subject's last seen row
    cohort: Cohort = ()  # of all the backtest's data; empty in a file of version 1

    def n_subjects(self, chosen: np.ndarray) -> float:
        """Those with a chosen row. Unequal weights count for fewer, by Kish's formula."""
        weights = self.weight[chosen][np.unique(self.subject[chosen], return_index=True)[1]]
        return float(weights.sum() ** 2 / (weights @ weights)) if len(weights) else 0.0

    def quantile(self, chosen: np.ndarray, level: float) -> float:
        """The log tail of the smallest sets that keep `level`, going by the chosen rows."""
        subject, scores = self.subject[chosen], self.log_tail[chosen]
        order = np.argsort(-scores, kind="stable")
        held = np.cumsum((self.weight[chosen] / np.bincount(subject)[subject])[order])
        needed = level * (1 + 1 / self.n_subjects(chosen)) * (1 - _SLACK)
        return float(scores[order[np.searchsorted(held, min(needed, 1) * held[-1])]])


class Bands(NamedTuple):
    edges: np.ndarray  # their upper ends
    subjects: np.ndarray
    log_tail: np.ndarray  # of the sets to ask the model for


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What a backtest found of its models' sets, for ``prediction_sets(..., calibration=)``.

    Attributes
    ----------
    time
        The column along which horizons are measured, from a subject's last seen row.
    origins
        The times from which the backtest forecast.
    cut_training
        Whether its fits saw nothing after the origin.
    """

    time: str
    origins: tuple[float, ...]
    cut_training: bool
    _edges: np.ndarray
    _scores: dict[str, Scores]

    def __repr__(self) -> str:
        return f"Calibration of {listing(self._scores)}, {self._design}"

    def calibrated_levels(self, level: float = 0.95) -> pd.DataFrame:
        """By band of horizons, what is asked of the model so that its sets keep `level`.

        ``model_level`` is the mass that those sets have under the model. It may be 1 to rounding;
        ``log_tail`` is the logarithm of 1 less it. A band with few ``subjects`` joins a neighbour.
        """
        level, tables = check_level(level), {}
        for name, scores in self._scores.items():
            edges, subjects, log_tail = self._bands(scores, level)
            columns = {"subjects": subjects, "model_level": -np.expm1(log_tail)}
            tables[name] = pd.DataFrame(columns | {"log_tail": log_tail}, as_intervals(edges))
        return by_model(tables)

    def save(self, path: Destination) -> None:
        """Write the calibration as JSON, for `load_calibration`. It holds no id and no response."""
        record = {"format": _FORMAT, "version": _VERSION, "time": self.time}
        record |= {"origins": self.origins, "cut_training": self.cut_training, "edges": self._edges}
        record["models"] = {name: scores._asdict() for name, scores in self._scores.items()}
        with atomically(path) as file:
            file.write(json.dumps(record, default=np.ndarray.tolist).encode())

    @property
    def _design(self) -> str:
        origins = ", ".join(f"{origin:.10g}" for origin in self.origins)
        cut = ", with the training rows cut there" * self.cut_training
        return f"from {self.time} = {origins}{cut}"

    def _bands(self, scores: Scores, level: float) -> Bands:
        """The backtest's bands, joined from the far end until each has subjects enough."""
        band = band_of(scores.horizon, self._edges)
        everyone, least = scores.n_subjects(band >= 0), level / (1 - level) * (1 - _SLACK)
        if everyone < least:
            weighted = " (by their unequal weights)" * bool(np.ptp(scores.weight))
            highest = math.floor(1000 * everyone / (everyone + 1)) / 1000
            raise DataError(
                f"A calibrated {100 * level:g}% set needs {math.ceil(least):,} subjects with rows "
                f"before and after an origin, and the backtest has {everyone:.4g}{weighted}. Use "
                f"a level of at most {highest:g}, or backtest on more subjects."
            )
        ample = _AMPLE * max(1, (1 - _AMPLE_AT) / (1 - level))
        enough, tops = max(least, min(ample, _NEARLY_ALL * everyone)), [band.max()]
        for below in range(band.max() - 1, -1, -1):
            sides = (below < band) & (band <= tops[0]), band <= below
            if min(map(scores.n_subjects, sides)) >= enough:
                tops.insert(0, below)
        members = [np.searchsorted(tops, band) == i for i in range(len(tops))]
        return Bands(
            self._edges[tops],
            np.array([len(np.unique(scores.subject[chosen])) for chosen in members]),
            np.array([scores.quantile(chosen, level) for chosen in members]),
        )


def by_model(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """One model's table as it is, and several under a level ``model``."""
    return pd.concat(tables, names=["model"]) if len(tables) > 1 else next(iter(tables.values()))


def load_calibration(path: str | os.PathLike[str]) -> Calibration:
    """Open a file written by a backtest's ``save``. Nothing in the file is run as code."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        record = json.loads(path.read_text("utf-8"))
        if record["format"] != _FORMAT:
            raise ValueError("it is of another format")
        if record["version"] <= _VERSION:
            return _restore(record)
    except Exception as error:  # JSON can be of the wrong shape in many ways
        raise DataError(
            f"{path} is damaged, or is not a saved calibration ({type(error).__name__}: "
            f"{str(error)[:80]}). Write one with check.save(path), or with 'memoe backtest'."
        ) from error
    raise DataError(f"{path} is of a newer format than this release reads. Upgrade memoe_ppl.")


def _restore(record: Record) -> Calibration:
    edges, models = np.array(record["edges"], float), {}
    if not (record["models"] and edges.ndim == 1 and (np.diff(edges, prepend=0) > 0).all()):
        raise ValueError("it has no models, or its bands are out of order")
    for name, entry in record["models"].items():
        numbers = np.array([entry[field] for field in Scores._fields[1:-1]], float)
        subject, weight, horizon, log_tail, _ = numbers
        valid = (weight > 0) & (horizon > 0) & (band_of(horizon, edges) < len(edges))
        if not (len(subject) and np.isfinite(numbers).all() and (valid & (log_tail <= 0)).all()):
            raise ValueError("its scores are out of range")
        subject = np.unique(subject, return_inverse=True)[1]
        settings = dict(entry["settings"])
        if record["version"] == 1:
            settings["formula"], entry["cohort"] = with_one_offset(settings["formula"]), []
        cohort = read_cohort(entry["cohort"])
        models[name] = Scores(settings, subject, weight, horizon, log_tail, numbers[-1], cohort)
    origins = tuple(map(float, record["origins"]))
    return Calibration(str(record["time"]), origins, bool(record["cut_training"]), edges, models)


def identify(formulas: Formulas, spec: Spec, method: str) -> dict[str, str]:
    """What makes two models the same, as text. A setting at its default is left out, so that a
    new one does not void saved calibrations. A program is known by its name and plain arguments."""
    settings = {"method": method}
    for part in formulas, spec:
        for field in dataclasses.fields(part):
            value = getattr(part, field.name)
            if field.name == "program" and value is not None:
                settings["program"] = _program_name(value)
            elif field.init and value != field.default and field.name != "gate_per_subject":
                value = sorted(value.items()) if isinstance(value, Mapping) else value
                settings["formula" if field.name == "mean" else field.name] = str(value)
    return settings


def _program_name(program: object) -> str:
    """With the numbers and text that `functools.partial` gave it."""
    function, bound = getattr(program, "func", program), getattr(program, "keywords", {})
    given = [*enumerate(getattr(program, "args", ())), *sorted(bound.items())]
    plain = ", ".join(f"{key}={value}" for key, value in given if isinstance(value, Real | str))
    return getattr(function, "__name__", type(function).__name__) + f"({plain})" * bool(plain)


def calibration_for(settings: dict[str, str], given: object) -> Calibration:
    """The part of a backtest, or of its file, that is of the model with these settings."""
    if isinstance(given, str | os.PathLike):
        given = load_calibration(given)
    if not isinstance(given, Calibration):
        raise DataError(
            f"calibration must be the result of mm.backtest, or a file that it saved, not a "
            f"{type(given).__name__}."
        )

    def differences(model: str) -> list[str]:
        both = given._scores[model].settings, settings
        pairs = {name: [s.get(name, "the default") for s in both] for name in both[0] | both[1]}
        return [
            f"{name} is {checked} in the backtest and {fitted} in the fit"
            for name, (checked, fitted) in pairs.items()
            if "".join(str(checked).split()) != "".join(fitted.split())
        ]

    nearest = min(given._scores, key=lambda model: len(differences(model)))
    if differences(nearest):
        raise DataError(
            f"The calibration is of another model: {'; '.join(differences(nearest))}. One model's "
            "errors say nothing of another's. Run mm.backtest(fit.model, ...), or 'memoe backtest' "
            "with the fit's options."
        )
    own, alike = {nearest: given._scores[nearest]}, [m for m in given._scores if not differences(m)]
    if any(not np.array_equal(given._scores[m].log_tail, own[nearest].log_tail) for m in alike):
        raise DataError(
            f"The backtest's models {listing(alike)} have the same settings and programs of one "
            "name, so which is the fit's cannot be told. Run mm.backtest(fit.model, ...) alone."
        )
    return Calibration(given.time, given.origins, given.cut_training, given._edges, own)


def calibrated_tails(
    calibration: Calibration, training: Design, timing: Timing, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each row: the log tail of the set to ask for, and whether the backtest checked
    such rows. A row with no horizon keeps the model's own set."""
    (scores,), time = calibration._scores.values(), calibration.time
    horizons = timing.time - timing.last_seen
    bands, unknown = calibration._bands(scores, level), np.isnan(horizons)
    remedy = (
        f"Pass their subjects' earlier rows, with the id and {time!r}, as history= (in the "
        f"command, --history); also the training rows, if the model does not use {time!r}."
    )
    if len(horizons) and unknown.all():
        raise DataError(
            "A calibration is for forecasts from a subject's last seen row, and no new row has one "
            f"to give it a horizon. {remedy} For subjects never seen, leave out the calibration."
        )
    if unknown.any():
        warn(
            f"{unknown.sum():,} of {count(len(unknown), 'row')} have no horizon, for want of an "
            f"earlier row or of {time!r}, and get the model's own sets. {remedy}",
            CalibrationWarning,
        )
    checked = ~unknown
    for rows, trouble in _unchecked(calibration, scores, training, timing):
        if found := int((rows & checked).sum()):
            warn(f"{found:,} of {count(len(rows), 'row')} {trouble}", CalibrationWarning)
            checked &= ~rows
    tails = bands.log_tail.take(band_of(horizons, bands.edges), mode="clip")
    return np.where(unknown, np.log1p(-level), tails), checked


def _unchecked(
    calibration: Calibration, scores: Scores, training: Design, timing: Timing
) -> Iterator[tuple[np.ndarray, str]]:
    """Each way in which rows may be unlike those that gave the scores, and what to say of it."""
    time, (times, last_seen, end) = calibration.time, timing
    horizons, longest = times - last_seen, scores.horizon.max()
    dated = read_times(training.table, time) if time in training.table else None
    if unlike := difference(scores.cohort, training.subject, training.y, dated):
        yield (
            np.ones(len(times), bool),
            f"take a calibration that is of other data than the fit: {unlike}. Their sets may hold "
            "far less or more than their level. Run mm.backtest on the fit's own data.",
        )
    yield (
        ~is_after(times, last_seen),
        f"are no later in {time!r} than their subject's last seen row, so they are not forecasts. "
        "They are calibrated as the shortest horizon is. Leave them out.",
    )
    far = horizons > longest * (1 + ROUNDING)
    yield (
        far,
        f"lie up to {horizons[far].max(initial=0):.4g} in {time!r} after their subject's last seen "
        f"row, past the longest horizon checked, {longest:.4g}. They are calibrated as that one "
        "is, and may hold less than their level. Backtest from an earlier origin.",
    )
    if calibration.cut_training:
        yield (
            ~is_after(times, end) & ~np.isnan(end),
            f"lie within the fit's data, which reach {time} = {end:.10g}, and the backtest checked "
            "forecasts past the end, so their level is not assured. Backtest without cut_training.",
        )
    else:
        yield (
            is_after(times, end),
            f"lie past the fit's data, which end at {time} = {end:.10g}. The backtest's fits saw "
            "the times that they forecast, so these sets may hold far less than their level. "
            "Backtest with cut_training=True (in the command, --cut-training).",
        )
    # A backtest that cuts its fits stands for the end of the study, which is after any origin.
    first = scores.last_seen.min()
    last = np.inf if calibration.cut_training else max(calibration.origins)
    other = is_after(last_seen, last) | (last_seen < first - ROUNDING * longest)
    if other.any():
        ends = dict.fromkeys(f"{pick(last_seen[other]):.10g}" for pick in (min, max))
        yield (
            other,
            f"are of subjects last seen at {time} = {' to '.join(ends)}, and the backtest forecast "
            f"{calibration._design}. With another length of history the sets may hold far less or "
            "more than their level. Backtest from the origins that you forecast from.",
        )
