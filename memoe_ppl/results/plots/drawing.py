"""What all plots share: axes, colours, and text that is never read as mathematics."""

import math
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from memoe_ppl.errors import DataError

# Okabe and Ito's eight colours, which stay distinct under colour blindness; then some of Paul Tol's
_COLOURS = (
    "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#F0E442",
    "#332288", "#882255", "#999933", "#888888",
)  # fmt: skip
_PANELS_ABREAST = 3


def new_axes(ax: Axes | None, size: tuple[float, float] = (7, 4.2)) -> Axes:
    if ax is None:
        ax = plt.subplots(figsize=size, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def grid_of_axes(
    given: Axes | Sequence[Axes] | None, count: int, shared: bool = True
) -> list[Axes]:
    if given is not None:
        if len(axes := list(np.asarray(given, object).flat)) != count:
            raise DataError(
                f"The plot makes {count} panels, but ax= holds {len(axes)}. Give {count}."
            )
        return axes
    down = math.ceil(count / _PANELS_ABREAST)
    across = math.ceil(count / down)
    figure = plt.figure(figsize=(0.6 + 3.9 * across, 0.6 + 3.5 * down), layout="constrained")
    axes = []
    for place in range(count):
        like = axes[0] if axes and shared else None
        axes.append(figure.add_subplot(down, across, place + 1, sharex=like, sharey=like))
        axes[-1].spines[["top", "right"]].set_visible(False)
    return axes


def colour(expert: int) -> str:
    return _COLOURS[expert % len(_COLOURS)]


def literal(text: object) -> str:
    return str(text).replace("$", r"\$")


def labelled(ax: Axes, x: str, y: str, title: str) -> Axes:
    ax.set(xlabel=literal(x), ylabel=literal(y), title=literal(title))
    return ax


def legend(ax: Axes) -> Axes:
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax
