"""Numbers of experts side by side, and the one chosen."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from memoe_ppl.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Candidates:
    """Numbers of experts, compared.

    Attributes
    ----------
    best
        The number of experts chosen.
    table
        The criteria, one row for each candidate.
    by
        The column that decided.
    fits
        Each candidate's fit to all the data.
    """

    best: int
    table: pd.DataFrame
    by: str
    fits: dict[int, Fit]

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.5g}".format)
        return f"Best by {self.by}: n_experts = {self.best}\n{table}"

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The deciding criterion against the number of experts."""
        from memoe_ppl.results.plots import fit_plots  # matplotlib is slow to import

        return fit_plots.choice_of_experts(self.table, self.by, self.best, ax)
