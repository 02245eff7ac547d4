"""What all plots share: axes, colours, and text that is never read as mathematics."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

# Okabe and Ito's eight colours, which stay distinct under colour blindness; then some of Paul Tol's
_COLOURS = (
    "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#F0E442",
    "#332288", "#882255", "#999933", "#888888",
)  # fmt: skip


def new_axes(ax: Axes | None, size: tuple[float, float] = (7, 4.2)) -> Axes:
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def colour(expert: int) -> str:
    return _COLOURS[expert % len(_COLOURS)]


def literal(text: Any) -> str:
    return str(text).replace("$", r"\$")


def labelled(ax: Axes, x: str, y: str, title: str) -> Axes:
    ax.set(xlabel=literal(x), ylabel=literal(y), title=literal(title))
    return ax


def legend(ax: Axes) -> Axes:
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
