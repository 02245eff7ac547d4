"""Plots that can reveal a wrong model. In each, grey marks where the model expects the dark ink."""

import itertools
import textwrap
from typing import Any

import numpy as np
import scipy.special
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from memoe_ppl.errors import DataError
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.prediction.residuals.quantiles import Residuals
from memoe_ppl.results.checks import diagnostics
from memoe_ppl.results.checks.diagnostics import NORMAL_95, Basis
from memoe_ppl.results.methods.fit_results import FitResults
from memoe_ppl.results.methods.residuals import effect_scores_of, residuals_of
from memoe_ppl.results.plots.drawing import labelled, legend, literal, new_axes
from memoe_ppl.untyped import Options

# None of these is an expert's colour.
_INK, _DOTS, _EXPECTED, _OUTSIDE = "#08306b", "#7f9bb8", "0.82", "#b2182b"
_TERM_COLOURS = (_INK, "#8c510a", "#762a83", "0.4")
_TERM_MARKERS = "os^Dv"
_LINES = ("o:", "s-", "^--", "D-.", "v:", "*-")
_MOST_DOTS = 4000  # more would merge; the furthest are always among them
_FAR = 3.0
_RESIDUAL = "quantile residual"
_FEW_DOTS = 500  # more overlap, and are drawn fainter


class DiagnosticPlots:
    """`time` and `seed` are as for `Fit.quantile_residuals`."""

    fit: FitResults
    _solution: Solution

    def residuals_by_time(self, time: str, ax: Axes | None = None, *, seed: int = 0) -> Axes:
        """Quantile residuals over time, with their mean and spread in bins."""
        values = diagnostics.time_values(self._solution, time)
        found = residuals_of(self.fit, time, seed)
        x = values[found.row]
        ax = _scatter(new_axes(ax), x, found, diagnostics.steps_in_time(x), "o")
        return legend(labelled(ax, time, _RESIDUAL, "Residuals over time"))

    def residuals_by_fitted(
        self, time: str | None = None, ax: Axes | None = None, *, seed: int = 0
    ) -> Axes:
        """Quantile residuals against the mean given the subject's earlier rows, with cubic curves
        for their mean and spread."""
        found, response = residuals_of(self.fit, time, seed), self._solution.encoder.response_name
        if not np.isfinite(found.fitted).all():
            raise DataError(
                f"There are no fitted values, as no finite mean is known for the distribution "
                f"{self._solution.problem.density.distribution}. Use plot.residuals_by_time."
            )
        curves = diagnostics.cubic_in_fitted(self._solution, found)
        ax = _scatter(new_axes(ax), found.fitted, found, curves, "")
        x = f"mean of {response} given the earlier rows"
        return legend(labelled(ax, x, _RESIDUAL, "Residuals against fitted values"))

    def residual_quantiles(
        self, time: str | None = None, ax: Axes | None = None, *, seed: int = 0
    ) -> Axes:
        """Quantile residuals against the standard normal's quantiles."""
        found, ax = residuals_of(self.fit, time, seed), new_axes(ax)
        _normal_band(ax, found.weight)
        _normal_quantiles(ax, found.score, found.weight, color=_INK, marker="o", label="rows")
        return legend(labelled(ax, "normal quantile", _RESIDUAL, "Residuals against the normal"))

    def residual_correlation(
        self, time: str | None = None, ax: Axes | None = None, *, seed: int = 0, lags: int = 10
    ) -> Axes:
        """The correlation of a subject's quantile residuals, by the number of rows between them."""
        table = self.fit.residual_correlation(time, seed, lags=lags)
        if table.empty:
            raise DataError(
                "Too few subjects have more than one row to show a correlation within them. For "
                "a model without random effects, name the subjects' column with subject=."
            )
        ax, half = new_axes(ax), NORMAL_95 * table["std_error"]
        ax.bar(table.index, 2 * half, 0.8, -half, color=_EXPECTED, label="95% expected")
        ax.axhline(0, color="0.5", linewidth=0.8)
        ax.vlines(table.index, 0, table["correlation"], _INK)
        ax.plot(table.index, table["correlation"], "o", color=_INK, label="observed")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        ax.use_sticky_edges = False
        return legend(labelled(ax, "lag, in rows", "correlation", "Residuals within subjects"))

    def random_effects(self, ax: Axes | None = None, *, seed: int = 0) -> Axes:
        """The random effects against the normal's quantiles.

        Each subject gives one draw from its posterior, less the prior mean and over the prior
        deviation. Unlike the shrunken `Fit.random_effects`, these are standard normal under the
        model.
        """
        scores = effect_scores_of(self.fit, seed)
        varies = np.isfinite(scores).all(0)
        if not varies.any():
            raise DataError("This model has no random effects that vary, so none can be plotted.")
        ax, weights = new_axes(ax), self._solution.design.weights
        _normal_band(ax, weights)
        terms = itertools.compress(self._solution.encoder.random_terms, varies)
        styles = zip(itertools.cycle(_TERM_COLOURS), itertools.cycle(_TERM_MARKERS))
        for term, score, (ink, marker) in zip(terms, scores.T[varies], styles, strict=False):
            # A label that begins with an underscore would be left out of the legend.
            _normal_quantiles(
                ax, score, weights, color=ink, marker=marker, label=f"u: {literal(term)}"
            )
        y = "standardised draw given the rows"
        return legend(labelled(ax, "normal quantile", y, "Random effects against the normal"))

    def predictive_check(
        self, time: str, ax: Axes | None = None, *, seed: int = 0, replicates: int = 200
    ) -> Axes:
        """The observed quantiles over time, within the bands of simulated data sets.

        See `Fit.predictive_check`. Where subjects drop out, a note says what that does.
        """
        table, ax = self.fit.predictive_check(time, seed, replicates=replicates), new_axes(ax)
        for place, name in enumerate(table.index.unique("statistic")):
            part, label = table.loc[name], "" if place else "95% simulated"
            ax.fill_between(
                part.index, part["lower"], part["upper"], color="0.6", alpha=0.45, lw=0, label=label
            )
            line, label = _LINES[place % len(_LINES)], f"observed {literal(name)}"
            ax.plot(part.index, part["observed"], line, color=_INK, markersize=4, label=label)
        missed = table[~table["observed"].between(table["lower"], table["upper"])]
        if len(missed):
            at = missed.index.get_level_values("time")
            ax.scatter(at, missed["observed"], 45, _OUTSIDE, marker="x", zorder=3, label="outside")
        if "note" in table.attrs:
            below: Options = {"xycoords": ("axes fraction", ax.xaxis.label), "va": "top"}
            below |= {"xytext": (0, -6), "textcoords": "offset points", "fontsize": "small"}
            ax.annotate(
                literal(textwrap.fill(table.attrs["note"], 72)), (0, 0), color="0.3", **below
            )
        response = self._solution.encoder.response_name
        y = response if "median" in table.index else f"share of rows, by {response}"
        return legend(labelled(ax, time, y, "Observed against simulated responses"))


def _scatter(ax: Axes, x: np.ndarray, found: Residuals, curves: Basis | None, marker: str) -> Axes:
    chosen = np.random.default_rng(0).permutation(len(x)) < _MOST_DOTS
    shown = chosen | (np.abs(found.score) > _FAR)
    label = (
        "rows" if shown.all() else f"{shown.sum():,} of {len(x):,} rows,\nand all beyond ±{_FAR:g}"
    )
    alpha = 0.8 if len(x) < _FEW_DOTS else 0.4
    ax.scatter(x[shown], found.score[shown], 7, _DOTS, alpha=alpha, linewidths=0, label=label)
    for level in (-1, 0, 1):
        ax.axhline(level, color="0.5", linewidth=0.6)
    if curves is not None:
        along = diagnostics.profile(found, curves)
        half = NORMAL_95 * along["std_error"]
        ax.fill_between(
            along.index,
            -half,
            half,
            color="0.6",
            alpha=0.6,
            lw=0,
            label="95% expected\nof the mean",
        )
        ax.plot(along["mean"], color=_INK, marker=marker, markersize=4, label="mean")
        ax.plot(along["spread"], "--", color=_INK, linewidth=1, label="± spread")
        ax.plot(-along["spread"], "--", color=_INK, linewidth=1)
    return ax


def _normal_band(ax: Axes, weights: np.ndarray) -> None:
    """Where each order statistic lies 95 times in 100."""
    n = diagnostics.effective_count(weights)
    edge = -scipy.special.ndtri(0.5 / n) if n > 1 else 0.0
    x = np.linspace(-edge, edge, 200)
    rank = n * scipy.special.ndtr(x) + 0.5
    ends = scipy.special.ndtri(scipy.stats.beta.ppf([[0.025], [0.975]], rank, n + 1 - rank))
    ax.fill_between(x, *ends, color=_EXPECTED, linewidth=0, label="95% expected")
    ax.plot(x[[0, -1]], x[[0, -1]], color="0.5", linewidth=0.8)


def _normal_quantiles(ax: Axes, score: np.ndarray, weights: np.ndarray, **style: Any) -> None:
    order = np.argsort(score)
    x = scipy.special.ndtri((np.cumsum(weights[order]) - weights[order] / 2) / weights.sum())
    step = -(-len(x) // _MOST_DOTS)
    shown = (np.arange(len(x)) % step == 0) | (np.abs(x) > _FAR - 1)
    ax.scatter(x[shown], score[order][shown], 7, linewidths=0, zorder=3, **style)
