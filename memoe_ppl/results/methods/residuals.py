"""The methods of `Fit` that give its residuals and its report."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from memoe_ppl.design.limits import check_count
from memoe_ppl.estimation.uncertainty.standard_errors import check_kind
from memoe_ppl.files import Destination
from memoe_ppl.prediction.residuals import quantiles
from memoe_ppl.prediction.residuals.rows import Placed
from memoe_ppl.results.checks import diagnostics
from memoe_ppl.results.classes.classification import numbers_in
from memoe_ppl.results.methods.fitted import Fitted

if TYPE_CHECKING:
    from memoe_ppl.results.fit import Fit

_FEWEST_REPLICATES = 40  # fewer have no 2.5% quantile


class Reporting(Fitted):
    def quantile_residuals(
        self, time: str | None = None, seed: int = 0, *, details: bool = False
    ) -> Any:
        """Residuals that are independent and standard normal if the model is right.

        That of row j is the normal quantile of P(Y_j <= y_j | the subject's earlier rows), at the
        estimates, with the random effects and the labels integrated out. Where a program observes
        more than y, the earlier rows' other columns and the subject's own are given too.

        Parameters
        ----------
        time
            The column that orders each subject's rows; by default they are taken as in the table.
            The order must not depend on the responses.
        seed
            A discrete or censored response takes a random place within its own probability.
        details
            Return a DataFrame with ``residual``, ``fitted`` (the mean given the earlier rows),
            ``earlier_rows``, and ``error``, the residual's standard error from integration.

        Returns
        -------
        pandas.Series
            For each row with a response, under the data's own index.
        """
        found, design = self._residuals(time, seed), self._solution.measured.design
        columns = {"residual": found.score, "fitted": found.fitted}
        table = pd.DataFrame(columns | {"earlier_rows": found.place, "error": found.error})
        table = table.iloc[np.argsort(found.row)].set_axis(design.index[design.rows])
        return table if details else table["residual"]

    def residual_correlation(
        self, time: str | None = None, seed: int = 0, *, lags: int = 10
    ) -> pd.DataFrame:
        """The correlation of a subject's `quantile_residuals` that stand `lag` rows apart.

        It is 0 under the model, give or take ``std_error``. Lags with under 10 ``pairs`` are left
        out.
        """
        lags = check_count("lags", lags)
        return diagnostics.correlation(self._residuals(time, seed), lags)

    def diagnostics(self, time: str | None = None, seed: int = 0) -> pd.DataFrame:
        """Tests of the `quantile_residuals` and the random effects, one line for each fault.

        The columns are a chi-squared ``statistic``, its ``df`` and ``p_value``, and the fault that
        the check ``looks_for``. The statistic of the furthest residual is its size. The p-values
        take the estimates as known, which makes most of them too large. A check is left out where
        it has nothing to go on, as are those by time without `time`.
        """
        found, effects = self._residuals(time, seed), self._effect_scores(seed)
        return diagnostics.checks(self._solution.measured, found, self._time(time), effects)

    def predictive_check(self, time: str, seed: int = 0, *, replicates: int = 200) -> pd.DataFrame:
        """The responses' 10%, 50% and 90% quantiles over time, against the model's.

        Each of `replicates` data sets is simulated at the observed rows. So where subjects left
        because of their responses, the late quantiles differ even under the right model; the
        `quantile_residuals` allow for leaving that depends on earlier responses.

        Returns
        -------
        pandas.DataFrame
            By statistic and by the mean time of a bin: ``observed``, the median of the
            ``simulated`` values, the ``lower`` and ``upper`` ends of their central 95%, and the
            number of ``subjects``. A binary response, or an ordinal one of up to 7 levels, has
            the share at or above each level in place of quantiles.
        """
        values = diagnostics.time_values(self._solution.measured, time)
        count = check_count("replicates", replicates, _FEWEST_REPLICATES)
        seeds = np.random.default_rng(check_count("seed", seed, 0)).integers(2**62, size=count)
        simulated = quantiles.simulated_responses(self._solution.measured, seeds)
        return diagnostics.predictive_check(self._solution.measured, values, simulated)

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
            self._time(time)
        write_report(cast("Fit", self), path, time, check_kind(kind), loo)

    @cached_property
    def _placed(self) -> dict[str | None, Placed]:
        """The costly part of the residuals, by the column that orders the rows."""
        return {}

    def _time(self, time: str | None) -> np.ndarray | None:
        return None if time is None else diagnostics.time_values(self._solution.measured, time)

    def _residuals(self, time: str | None, seed: int) -> quantiles.Residuals:
        seed = check_count("seed", seed, least=0)
        order = quantiles.in_order(self._solution.measured, self._time(time))
        if time not in self._placed:
            self._placed[time] = quantiles.place_rows(self._solution.measured, order)
        return quantiles.residuals(self._solution.measured, order, self._placed[time], seed)

    def _effect_scores(self, seed: int) -> np.ndarray:
        if not self._solution.measured.problem.density.n_random:
            return np.zeros((len(self._solution.measured.design.w), 0))
        return quantiles.effect_scores(self._solution.measured, check_count("seed", seed, least=0))
