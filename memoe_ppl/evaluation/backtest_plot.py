"""The plot of a backtest."""

import itertools
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from memoe_ppl.errors import DataError
from memoe_ppl.evaluation.forecast_scores import percent
from memoe_ppl.results.plots.drawing import colour, labelled, literal

_GREY = "0.5"
_DODGE = 0.008  # of the longest horizon, between models, so that their error bars do not overlap


def draw(
    tables: dict[str, pd.DataFrame],
    levels: Sequence[float],
    time: str,
    title: str,
    ax: Axes | Sequence[Axes] | None,
) -> np.ndarray:
    """Each model's table, with bars of one standard error."""
    axes = _four_axes(ax, title)
    error, score, coverage, length = axes.flat
    styles = dict(zip(levels[::-1], itertools.cycle(["-", "--", "-.", ":"])))
    first = next(iter(tables.values()))
    step = _DODGE * first["mean_horizon"].max()

    def line(ax: Axes, table: pd.DataFrame, column: str, shift: float, **style: Any) -> None:
        values = table[[column, f"{column}_se"]].replace([np.inf, -np.inf], np.nan).to_numpy().T
        ax.errorbar(table["mean_horizon"] + shift, *values, marker="o", markersize=3.5, **style)

    for i, (name, table) in enumerate(tables.items()):
        shift = step * (i - (len(tables) - 1) / 2)
        line(error, table, "rmse", shift, color=colour(i), label=literal(name).lstrip("_"))
        line(score, table, "log_score", shift, color=colour(i))
        for level, style in styles.items():
            for panel, figure in (coverage, "coverage"), (length, "length"):
                line(panel, table, f"{figure}_{percent(level)}", shift, color=colour(i), ls=style)
    line(error, first, "last_value_rmse", 0, color=_GREY, ls=":", label="last value", zorder=1)
    for level, style in styles.items():
        coverage.axhline(level, color=_GREY, linestyle=style, linewidth=0.8, zorder=1)
        length.plot([], [], color=_GREY, linestyle=style, label=f"{percent(level)}% sets")
    horizon = f"{time} since the last seen row"
    labelled(error, horizon, "RMSE", "Error").legend(frameon=False)
    labelled(score, horizon, "mean log density", "Log score (higher is better)")
    labelled(coverage, horizon, "share of responses held", "Coverage, against each level")
    labelled(length, horizon, "mean length", "Length of the sets").legend(frameon=False)
    return axes


def _four_axes(given: Axes | Sequence[Axes] | None, title: str) -> np.ndarray:
    if given is None:
        figure, axes = plt.subplots(2, 2, figsize=(9, 6.6), layout="constrained")
        figure.suptitle(literal(title))
        for ax in axes.flat:
            ax.spines[["top", "right"]].set_visible(False)
        return axes
    if np.asarray(given, object).size != 4:
        raise DataError("A backtest has four panels. Pass four axes, as plt.subplots(2, 2) gives.")
    return np.asarray(given)
