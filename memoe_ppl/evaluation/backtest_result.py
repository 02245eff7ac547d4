"""The result of a backtest: its tables, with standard errors by subject."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from memoe_ppl.design.messages import count
from memoe_ppl.evaluation.forecast_scores import percent
from memoe_ppl.prediction.conditioning.horizons import as_intervals, band_of
from memoe_ppl.prediction.sets.calibration import Calibration, by_model

_SAME_RESPONSE = 1e-9  # relative; undoing a transform leaves a rounding error
_MOST_DIGITS = 1e7  # a larger error, or a smaller inverse, reads better with an exponent

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Calibration):
    """The result of `backtest`. It serves as ``calibration=`` for a fit of any of its models.

    Figures are means over the scored rows, with their subjects' weights. Each has a column
    ``..._se``: its standard error over subjects, for the fits at hand.

    Attributes
    ----------
    levels
        Of the sets in the tables, which are the model's own and not calibrated.
    """

    levels: tuple[float, ...]
    _rows: pd.DataFrame
    _row_numbers: np.ndarray  # they tell the rows of the data apart, as their labels may not
    _fits: pd.DataFrame

    def __repr__(self) -> str:
        overall, fits = self.overall, self._fits
        subjects = count(self._rows["subject"].nunique(), "subject")
        lines = [f"Backtest of {subjects}, {self._design}. Standard errors are in brackets."]
        lines += [_as_text(self.table), "", "All horizons", _as_text(overall)]
        if overall.filter(regex="_gain$").isna().any(axis=None):
            lines.append(
                "A gain is nan where the models cannot be compared: one gives a probability and "
                "the other a density, or they censor differently, or share no scored row."
            )
        for trouble, chosen in {
            "failed, and their subjects are not scored": ~fits["scored"],
            "did not converge": fits["scored"] & (fits["problem"] != ""),
            "have a degenerate expert": fits["degenerate"] != "",
        }.items():
            for name, share in chosen.groupby(fits["model"], sort=False):
                if share.any():
                    lines.append(f"{name}: {share.sum()} of {len(share)} fits {trouble}; see .fits")
        return "\n".join(lines)

    @property
    def table(self) -> pd.DataFrame:
        """One line for each band of horizons; with several models, for each model and band.

        It has the numbers of ``subjects`` and ``rows``, and their ``mean_horizon``; ``rmse``, and
        ``last_value_rmse`` for the last seen value carried forward; ``bias``, the prediction less
        the response; ``log_score``, for each row alone; and each level's ``coverage_95`` and
        ``length_95``.
        """
        tables = {}
        for name, rows in self._rows.groupby("model", sort=False):
            bands = rows.groupby(band_of(rows["horizon"].to_numpy(), self._edges))
            lines = {band: self._summarise(part) for band, part in bands}
            index = as_intervals(self._edges)[list(lines)]
            tables[name] = pd.DataFrame(list(lines.values()), index)
        return by_model(tables)

    @property
    def overall(self) -> pd.DataFrame:
        """The same over all horizons, one line a model.

        With several, ``log_score_gain`` and ``rmse_gain`` say how much better each is than the
        first. They are paired, on the rows that both scored, so their errors are the ones to judge
        a difference by. The first is NaN where one model gives a probability and the other a
        density, and the second where they censor the response differently.
        """
        rows = self._rows.set_index(["origin", self._row_numbers])
        parts = dict(list(rows.groupby("model", sort=False)))
        lines = [self._summarise(part) for part in parts.values()]
        if len(parts) > 1:
            first = next(iter(parts.values()))
            for line, part in zip(lines, parts.values(), strict=True):
                line |= _gains(*first.align(part, join="inner", axis=0))
        return pd.DataFrame(lines, pd.Index(list(parts), name="model"))

    @property
    def rows(self) -> pd.DataFrame:
        """Every forecast, under its row's label in the data.

        ``log_tail`` is the logarithm of the mass outside the smallest set that held the response.
        ``point_mass`` says that the log score is of a probability, as for a count or a limit.
        """
        return self._rows.copy()

    @property
    def fits(self) -> pd.DataFrame:
        """One line a fit: whether its ``subjects`` were ``scored``, its ``problem`` if it failed or
        did not converge, and what is ``degenerate`` among its experts."""
        return self._fits.copy()

    def plot(self, ax: "Axes | Sequence[Axes] | None" = None) -> np.ndarray:
        """Error, log score, coverage and length against the horizon, on four axes."""
        from memoe_ppl.evaluation.backtest_plot import draw  # matplotlib is slow to import

        table = self.table
        tables = {n: table.loc[n] if len(self._scores) > 1 else table for n in self._scores}
        return draw(tables, self.levels, self.time, f"Backtest {self._design}", ax)

    def _summarise(self, rows: pd.DataFrame) -> dict[str, float]:
        mean, error = _Mean(rows), rows["prediction"] - rows["observed"]
        figures = {
            "rmse": mean.root(error**2),
            "last_value_rmse": mean.root((rows["last_value"] - rows["observed"]) ** 2),
            "bias": mean(error),
            "log_score": mean(rows["log_score"]),
        }
        for level in self.levels:
            for name in f"coverage_{percent(level)}", f"length_{percent(level)}":
                figures[name] = mean(rows[name])
        line = {"subjects": rows["subject"].nunique(), "rows": len(rows)}
        return line | {"mean_horizon": mean(rows["horizon"])[0]} | _with_errors(figures)


_Figure = tuple[float, np.ndarray]  # an estimate, and each subject's part in its error


class _Mean:
    """Weighted means over some rows."""

    def __init__(self, rows: pd.DataFrame) -> None:
        self.subject = pd.factorize(rows["subject"])[0]
        self.shares = rows["weight"].to_numpy() / rows["weight"].sum()

    def __call__(self, column: pd.Series) -> _Figure:
        with np.errstate(invalid="ignore"):  # a set may have no end
            mean = float(self.shares @ column.to_numpy())
            return mean, np.bincount(self.subject, self.shares * (column.to_numpy() - mean))

    def root(self, squares: pd.Series) -> _Figure:
        mean, parts = self(squares)
        return mean**0.5, parts / (2 * mean**0.5 or 1)


def _gains(first: pd.DataFrame, other: pd.DataFrame) -> dict[str, float]:
    if first.empty:
        return {}
    mean = _Mean(first)
    before, after = (mean.root((r["prediction"] - r["observed"]) ** 2) for r in (first, other))
    gains = {}
    if first["point_mass"].equals(other["point_mass"]):
        gains["log_score_gain"] = mean(other["log_score"] - first["log_score"])
    if np.allclose(first["observed"], other["observed"], rtol=_SAME_RESPONSE, atol=0):
        gains["rmse_gain"] = before[0] - after[0], before[1] - after[1]
    return _with_errors(gains)


def _with_errors(figures: dict[str, _Figure]) -> dict[str, float]:
    columns = {}
    for name, (estimate, parts) in figures.items():
        n = len(parts)
        columns[name] = estimate
        columns[f"{name}_se"] = np.sqrt(parts @ parts * n / (n - 1)) if n > 1 else np.nan
    return columns


def _as_text(table: pd.DataFrame) -> str:
    shown = table[["subjects", "rows"]].copy()
    for name in table:
        if f"{name}_se" in table and name != "bias":
            shown[name] = list(map(_with_error, table[name], table[f"{name}_se"]))
    return shown.to_string()


def _with_error(estimate: float, error: float) -> str:
    """To the error's second digit."""
    if not 1 / _MOST_DIGITS < error < _MOST_DIGITS:
        return f"{estimate:.4g}" + f" ({error:.2g})" * bool(np.isfinite(error))
    decimals = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{estimate:.{decimals}f} ({error:.{decimals}f})"
