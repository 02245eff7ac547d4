"""The caterpillar plot of subjects' random effects."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from memoe_ppl.errors import DataError
from memoe_ppl.results.plots.drawing import colour, grid_of_axes, labelled, literal

_MOST_NAMED = 30  # subjects; more ids would run into one another
_MOST_DRAWN = 400  # more would only fill the panel


def caterpillar(
    effects: pd.DataFrame, term: str | None, level: float, ax: Axes | Sequence[Axes] | None
) -> Axes | np.ndarray:
    terms = list(effects.index.unique("random_term"))
    if not terms:
        raise DataError("This model has no random effects to draw. Add a term such as (1 | id).")
    if term is not None and term not in terms:
        raise DataError(f"{term!r} is not a random term of the model. Choose from {terms}.")
    terms = terms if term is None else [term]
    axes = grid_of_axes(ax, len(terms), shared=False)
    for name, panel in zip(terms, axes, strict=True):
        _draw(panel, effects.xs(name, level="random_term"), name, level)
    return axes[0] if len(axes) == 1 else np.array(axes)


def _draw(ax: Axes, effects: pd.DataFrame, term: str, level: float) -> None:
    count, named = len(effects), len(effects) <= _MOST_NAMED
    rank = np.linspace(0, count - 1, min(count, _MOST_DRAWN)).round().astype(int)
    shown = effects.sort_values("estimate", kind="stable").iloc[rank]
    ax.axvline(0, color="0.7", linewidth=0.8)
    ax.hlines(
        rank + 1, shown["lower"], shown["upper"], colour(0), lw=1 if named else 0.4, alpha=0.7
    )
    ax.scatter(
        shown["estimate"], rank + 1, s=14 if named else 2, color="black", linewidths=0, zorder=3
    )
    if named:
        ax.set_yticks(rank + 1, [literal(subject) for subject in shown.index], fontsize="x-small")
    else:
        ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    part = f"\n{len(rank)} of {count:,} subjects, evenly by rank" * (len(rank) < count)
    label = f"effect and {100 * level:g}% interval"
    labelled(ax, label, "subject" if named else "subject's rank", f"{term}{part}")
