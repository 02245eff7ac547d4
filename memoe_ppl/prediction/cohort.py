"""A few figures on a data set's subjects, by which another data set can be told from it.

They are means and deviations over subjects, so they give away no id and no response.
"""

from typing import Any

import numpy as np
import pandas as pd

from memoe_ppl.prediction.horizons import is_after

# By window of time and by trait: its mean and deviation over subjects, and their number
Cohort = dict[str, dict[str, tuple[float, float, float]]]

_BEYOND_CHANCE = 4.0  # standard errors; two samples of one population all but never differ so
_MATERIAL = 0.25  # deviations between subjects; with very many, any drift is beyond chance
_FEWEST = 5  # subjects; the means of fewer would come close to their own values


def describe_cohort(
    subject: np.ndarray, y: np.ndarray, times: np.ndarray | None, origin: float
) -> Cohort:
    """Over all rows; and over those up to `origin`, which further follow-up does not change."""
    windows = {"all rows": _traits(subject, y)}
    if times is not None:
        early = np.flatnonzero(~is_after(times, origin))
        windows["early rows"] = _traits(subject[early], y[early])
    return windows


def _traits(subject: np.ndarray, y: np.ndarray) -> dict[str, tuple[float, float, float]]:
    series = pd.Series(y).groupby(subject)
    level = series.mean()
    traits = {
        "mean response": level,
        "spread between subjects": (level - level.mean()).abs(),
        "spread within subjects": series.std().dropna(),
    }
    return {
        name: (float(values.mean()), float(values.std()), len(values))
        for name, values in traits.items()
        if len(values) >= _FEWEST
    }


def difference(checked: Cohort, fitted: Cohort) -> str:
    """How the fit's data differ from the backtest's, if they do in every window; else empty."""
    found = [_difference(checked[w], fitted[w]) for w in checked if checked[w] and fitted.get(w)]
    return found[0] if found and all(found) else ""


def _difference(checked: dict[str, Any], fitted: dict[str, Any]) -> str:
    for trait in (trait for trait in checked if trait in fitted):
        means, deviations, counts = np.transpose([checked[trait], fitted[trait]])
        chance = _BEYOND_CHANCE * np.sqrt(np.sum(deviations**2 / counts))
        if np.ptp(means) > max(chance, _MATERIAL * deviations.max()):
            return f"the {trait} is {means[0]:.3g} in the backtest and {means[1]:.3g} in the fit"
    return ""


def read_cohort(record: Any) -> Cohort:
    """From a file's JSON."""
    return {
        str(window): {str(t): (float(m), float(s), float(n)) for t, (m, s, n) in traits.items()}
        for window, traits in record.items()
    }
