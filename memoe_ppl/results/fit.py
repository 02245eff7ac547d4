"""The result of fitting a model."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.uncertainty.standard_errors import check_kind
from memoe_ppl.files import Destination
from memoe_ppl.results import overview
from memoe_ppl.results.checks.diagnostics import time_values
from memoe_ppl.results.classes.classification import numbers_in
from memoe_ppl.results.methods.fit_results import FitResults
from memoe_ppl.results.storage import netcdf

if TYPE_CHECKING:
    from memoe_ppl.results.plots.fit_plots import Plots


@dataclass(frozen=True, eq=False, repr=False)
class Fit(FitResults):
    """A fitted model. It cannot be changed, and what it hands out are copies.

    Experts are numbered from 0, in order of their share of the rows; those that ``fixed=`` tells
    apart keep their numbers, and with ``start=`` all do.

    Attributes
    ----------
    model
        The model that was fitted.
    method, seed
        As given to `MEMoE.fit`.
    """

    model: Any
    method: str
    seed: int
    _solution: Solution

    def __repr__(self) -> str:
        return overview.as_text(self, self._solution)

    def _repr_html_(self) -> str:
        return overview.as_html(self, self._solution)

    @property
    def plot(self) -> "Plots":
        """The plots, such as ``fit.plot.trajectories("years")``."""
        from memoe_ppl.results.plots.fit_plots import Plots  # matplotlib is slow to import

        return Plots(self, self._solution.measured)

    def report(
        self,
        path: Destination,
        time: str | None = None,
        *,
        kind: str | None = None,
        loo: bool = False,
    ) -> None:
        """Write one self-contained HTML page on this fit, with its warnings first.

        It has the model, the data, the search, the estimates, the classification, the mean curves,
        the diagnostics, the versions, and the items of the GRoLTS checklist. A part that cannot be
        made says why. It holds no ids, and rows only as summaries and in the plots.

        Parameters
        ----------
        path
            The file. One that exists is replaced, once the new one is whole.
        time
            A numeric column of the model. Without it there are no plots over time, and a subject's
            rows are taken in the table's order.
        kind
            As for `standard_errors`.
        loo
            Whether to add the score of `loo`, which may refit the model several times.
        """
        from memoe_ppl.results.report.of_fit import write_report  # matplotlib is slow to import

        if time is not None:
            numbers_in(self._solution.measured.design.table, time)
            time_values(self._solution.measured, time)
        write_report(self, path, time, check_kind(kind), loo)

    def save(self, path: Destination, *, draws: int = 1000, complete: bool = False) -> None:
        """Write one netCDF file that `load` and ArviZ both open. **It holds the training data.**

        For ArviZ it has `draws` draws of the parameters from the normal approximation. With
        ``complete=True`` it has the groups of `to_inference_data`, which take far longer.
        """
        netcdf.save(path, self, draws, complete)
