"""What the residuals and simulated responses say of the model, as tables.

Under the model the residuals are independent and standard normal. So a sum of standardised
functions of them, times anything that is known before the response, is near normal with a known
variance, and each check is a sum of squares of such sums. Subjects count by their weights.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.special
from numpy.polynomial.legendre import legvander

from memoe_ppl.design.formulas.formula import response_of
from memoe_ppl.design.messages import listing, suggestion
from memoe_ppl.errors import DataError
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.prediction.residuals.quantiles import Residuals

NORMAL_95 = float(scipy.special.ndtri(0.975))
_MEAN_SIZE = float(np.sqrt(2 / np.pi))  # of a standard normal number
_SIZE_SD = float(np.sqrt(1 - 2 / np.pi))
_MOST_VISITS = 12  # up to this many distinct times, each is a bin
_MOST_BINS, _ROWS_A_BIN = 10, 40
_TESTED_LAGS = 3  # serial correlation shows at the first few, and more would dilute it
_FEWEST_PAIRS = 10
# Fitted values that vary by less than this share of the response's spread, and curves that add
# less to the others, would show the rounding of the integrals and no more.
_FLAT = 0.05
_QUANTILES = {"10%": 0.1, "median": 0.5, "90%": 0.9}
_FEW_LEVELS = 7
_MUCH_DROPOUT = 0.05  # of the subjects


class Basis(NamedTuple):
    """A few functions of a column, at each row and at the places where they are drawn."""

    rows: np.ndarray  # [rows, n]
    at: np.ndarray  # [places]
    drawn: np.ndarray  # [places, n]


def time_values(solution: Solution, time: str) -> np.ndarray:
    """The column `time` of the rows used."""
    table, formulas = solution.design.table, solution.encoder.formulas
    outcomes = [*response_of(formulas).columns, *formulas.all_observed]
    numeric = table.select_dtypes(["number", "bool"]).items()
    usable = [name for name, v in numeric if name not in outcomes and np.isfinite(v).all()]
    if not isinstance(time, str) or time not in usable:
        raise DataError(
            f"time must name a numeric column that the model uses, other than its response, not "
            f"{listing([time])}.{suggestion(str(time), usable)} "
            + (f"Choose from {listing(usable, 20)}." if usable else "This model has none.")
        )
    return table[time].to_numpy(float)


def time_bins(time: np.ndarray) -> np.ndarray:
    """Each row's bin, from 0: a visit, or a span with an equal share of the rows."""
    if len(np.unique(time)) > _MOST_VISITS:
        count = np.clip(len(time) // _ROWS_A_BIN, 2, _MOST_BINS)
        edges = np.quantile(time, np.arange(1, count) / count, method="lower")
        time = np.searchsorted(edges, time)
    return np.unique(time, return_inverse=True)[1]


def steps_in_time(time: np.ndarray) -> Basis:
    bins = time_bins(time)
    steps = np.eye(bins.max() + 1)
    return Basis(steps[bins], np.bincount(bins, time) / np.bincount(bins), steps)


def cubic_in_fitted(solution: Solution, found: Residuals) -> Basis | None:
    """None where there are no fitted values, or they are all alike.

    Bins would not do: an edge among equal fitted values would part them by their integration
    errors, which depend on the responses.
    """
    if not np.isfinite(found.fitted).all():
        return None
    low, high = np.quantile(found.fitted, [0.02, 0.98])
    if not high - low > _FLAT * np.ptp(np.quantile(solution.design.y, [0.02, 0.98])):
        return None
    rows = legvander(np.clip(2 * (found.fitted - low) / (high - low) - 1, -1, 1), 3)
    _, sizes, axes = np.linalg.svd(rows, full_matrices=False)
    kept = axes[sizes > _FLAT * sizes[0]].T
    grid = np.linspace(-1, 1, 50)
    return Basis(rows @ kept, np.linspace(low, high, len(grid)), legvander(grid, 3) @ kept)


def profile(found: Residuals, curves: Basis) -> pd.DataFrame:
    """The residuals' ``mean`` and ``spread`` (1 under the model) along the curves, with the
    standard error of that mean."""
    weighted = curves.rows.T * found.weight
    smoother = np.linalg.solve(weighted @ curves.rows, weighted)
    variance = ((curves.drawn @ (smoother @ smoother.T)) * curves.drawn).sum(1)
    columns = {
        "mean": curves.drawn @ (smoother @ found.score),
        "spread": curves.drawn @ (smoother @ np.abs(found.score)) / _MEAN_SIZE,
        "std_error": np.sqrt(variance),
    }
    return pd.DataFrame(columns, curves.at)


def effective_count(weight: np.ndarray) -> float:
    return float(weight.sum() ** 2 / (weight @ weight))


def correlation(found: Residuals, lags: int) -> pd.DataFrame:
    """By lag in rows, as far as there are enough pairs."""
    lines = {}
    for lag in range(1, lags + 1):
        later = np.flatnonzero(found.place >= lag)
        if len(later) < _FEWEST_PAIRS:
            break
        a, b, weight = found.score[later], found.score[later - lag], found.weight[later]
        r = weight @ (a * b) / np.sqrt((weight @ a**2) * (weight @ b**2))
        lines[lag] = r, effective_count(weight) ** -0.5, len(later)
    return pd.DataFrame(
        list(lines.values()),
        pd.Index(list(lines), int, name="lag"),
        ["correlation", "std_error", "pairs"],
    )


def checks(
    solution: Solution, found: Residuals, time: np.ndarray | None, effects: np.ndarray
) -> pd.DataFrame:
    """One line a check. `effects` holds the random effects' scores, [S, q]."""
    z, weight = found.score, found.weight
    lines: dict[str, tuple[float, float, str]] = {}
    size = (np.abs(z) - _MEAN_SIZE) / _SIZE_SD
    along = {"time": None if time is None else steps_in_time(time[found.row])}
    along["fitted value"] = cubic_in_fitted(solution, found)
    for name, curves in along.items():
        if curves is not None:
            lines[f"mean by {name}"] = *_along(curves, z, weight), "a mean of the wrong shape"
            lines[f"spread by {name}"] = *_along(curves, size, weight), "noise of changing size"
    lines["shape"] = *_shape(z, weight), "the wrong family, or too few experts"
    lags = correlation(found, _TESTED_LAGS)
    if len(lags):
        total = ((lags["correlation"] / lags["std_error"]) ** 2).sum(skipna=False)
        lines["serial correlation"] = total, len(lags), "a missing random term, or serial noise"
    for term, score in zip(solution.encoder.random_terms, effects.T, strict=True):
        if np.isfinite(score).all():
            fault = "effects that are not normal, or too few classes"
            lines[f"random effect: {term}"] = *_shape(score, solution.design.weights), fault
    furthest = np.abs(z).max()
    lines["furthest residual"] = furthest, np.nan, "an outlier, or heavy tails"
    table = pd.DataFrame(
        list(lines.values()), pd.Index(list(lines), name="check"), ["statistic", "df", "looks_for"]
    )
    table.insert(2, "p_value", scipy.stats.chi2.sf(table["statistic"], table["df"]))
    one_row = 2 * scipy.special.ndtr(-furthest)
    table.loc["furthest residual", "p_value"] = scipy.stats.binom.sf(0, len(z), one_row)
    return table


def _along(curves: Basis, values: np.ndarray, weight: np.ndarray) -> tuple[float, int]:
    weighted = curves.rows.T * weight
    sums = weighted @ values
    return float(sums @ np.linalg.solve(weighted @ weighted.T, sums)), len(sums)


def _shape(score: np.ndarray, weight: np.ndarray) -> tuple[float, int]:
    """Neyman's smooth test of order 4."""
    terms = legvander(2 * scipy.special.ndtr(score) - 1, 4)[:, 1:] * np.sqrt([3, 5, 7, 9])
    return float(((weight @ terms) ** 2).sum() / (weight @ weight)), terms.shape[1]


def _steps(solution: Solution) -> dict[str, float]:
    """Each level but the lowest, of a response with too few for its quantiles to say much."""
    levels = solution.encoder.outcome.levels
    if levels and len(levels.scores) <= _FEW_LEVELS:
        pairs = zip(levels.labels[1:], levels.scores[1:], strict=True)
        return {f"share ≥ {label}": score for label, score in pairs}
    return {"share ≥ 1": 1} if np.isin(solution.design.y, (0, 1)).all() else {}


def predictive_check(
    solution: Solution, time: np.ndarray, simulated: Iterable[np.ndarray]
) -> pd.DataFrame:
    """Quantiles of the responses by bin of time, against those of simulated data sets."""
    design, weight, bins = solution.design, solution.row_weights, time_bins(time)
    members = [np.flatnonzero(bins == b) for b in range(bins.max() + 1)]
    steps = _steps(solution)
    names = list(steps or _QUANTILES)

    def summarise(y: np.ndarray) -> np.ndarray:
        if steps:
            above = [np.bincount(bins, weight * (y >= least)) for least in steps.values()]
            return np.ravel(above / np.bincount(bins, weight))
        levels = list(_QUANTILES.values())
        by_bin = [
            np.quantile(y[m], levels, weights=weight[m], method="inverted_cdf") for m in members
        ]
        return np.transpose(by_bin).ravel()

    ends = np.quantile([summarise(y) for y in simulated], [0.5, 0.025, 0.975], axis=0)
    at = np.bincount(bins, time) / np.bincount(bins)
    table = pd.DataFrame(
        {"observed": summarise(design.y)}
        | dict(zip(("simulated", "lower", "upper"), ends, strict=True)),
        pd.MultiIndex.from_product([names, at], names=["statistic", "time"]),
    )
    table["subjects"] = [len(np.unique(design.subject[m])) for m in members] * len(names)
    gone = 1 - table["subjects"].iloc[-1] / len(design.w)
    if solution.encoder.formulas.subject_column and gone > _MUCH_DROPOUT:
        sites = solution.problem.density.further
        given = ", ".join(dict.fromkeys(c for s in sites if s.by_subject for c in s.columns))
        how = "keep their visits whatever their responses"
        if given:
            how = f"are drawn given their own {given}, but otherwise {how}"
        table.attrs["note"] = (
            f"{100 * gone:.0f}% of the subjects have no row in the last bin. Simulated subjects "
            f"{how}, so where real ones left because of theirs, a sound model misses the late "
            "bands too."
        )
    return table
