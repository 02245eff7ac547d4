"""A few figures on a data set's subjects, by which another data set can be told from it.

They are means and deviations over subjects, so they give away no id and no response.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from memoe_ppl.prediction.conditioning.horizons import is_after

Traits = dict[str, tuple[float, float, float]]  # a mean and deviation over subjects; their number
Cohort = Sequence[tuple[float, Traits]]  # of the rows up to each of some times, the last with all

_CUTS = np.linspace(0.1, 1, 10)  # quantiles of time; a fit may hold only the earlier rows
_BEYOND_CHANCE = 4.0  # standard errors; two samples of one population all but never differ so
_MATERIAL = 0.25  # deviations between subjects; with very many, any drift is beyond chance
_FEWEST = 5  # subjects; the means of fewer would come close to their own values


def describe_cohort(
    subject: np.ndarray, y: np.ndarray, times: np.ndarray, origins: tuple[float, ...]
) -> Cohort:
    ends = np.union1d(np.quantile(times, _CUTS, method="lower"), origins).tolist()
    return [(end, _traits(subject, y, ~is_after(times, end))) for end in ends]


def _traits(subject: np.ndarray, y: np.ndarray, rows: np.ndarray | slice) -> Traits:
    series = pd.Series(y[rows]).groupby(subject[rows])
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


def difference(
    checked: Cohort, subject: np.ndarray, y: np.ndarray, times: np.ndarray | None
) -> str:
    """How a fit's rows differ from the backtest's. Empty if they may be the same data, with
    follow-up that ends sooner or later."""
    if not checked:
        return ""
    (end, whole), fitted = checked[-1], _traits(subject, y, slice(None))
    pairs = [(traits, fitted) for _, traits in checked if fitted.keys() <= traits.keys()]
    if times is not None and (early := _traits(subject, y, ~is_after(times, end))):
        pairs.append((whole, early))
    return _difference(whole, fitted) if all(_difference(*pair) for pair in pairs) else ""


def _difference(checked: Traits, fitted: Traits) -> str:
    for trait in (trait for trait in checked if trait in fitted):
        means, deviations, counts = np.transpose([checked[trait], fitted[trait]])
        chance = _BEYOND_CHANCE * np.sqrt(np.sum(deviations**2 / counts))
        if np.ptp(means) > max(chance, _MATERIAL * deviations.max()):
            return f"the {trait} is {means[0]:.3g} in the backtest and {means[1]:.3g} in the fit"
    return ""


def read_cohort(record: Any) -> Cohort:
    """From a file's JSON."""
    return [
        (float(end), {str(t): (float(m), float(s), float(n)) for t, (m, s, n) in traits.items()})
        for end, traits in record
    ]
