"""The methods of `Fit` that give its residuals."""

from functools import cached_property

import numpy as np
import pandas as pd

from memoe_ppl.design.limits import check_count
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.prediction.predictive.rows import in_order
from memoe_ppl.prediction.predictive.tails import PredictiveTails
from memoe_ppl.prediction.residuals import quantiles
from memoe_ppl.results.checks import diagnostics
from memoe_ppl.results.methods.fitted import Fitted, solution_of

_FEWEST_REPLICATES = 40  # fewer have no 2.5% quantile


class ResidualChecks(Fitted):
    def quantile_residuals(
        self, time: str | None = None, seed: int = 0, *, details: bool = False
    ) -> pd.Series | pd.DataFrame:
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
        found, design = residuals_of(self, time, seed), self._solution.measured.design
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
        return diagnostics.correlation(residuals_of(self, time, seed), lags)

    def diagnostics(self, time: str | None = None, seed: int = 0) -> pd.DataFrame:
        """Tests of the `quantile_residuals` and the random effects, one line for each fault.

        The columns are a chi-squared ``statistic``, its ``df`` and ``p_value``, and the fault that
        the check ``looks_for``. The statistic of the furthest residual is its size. The p-values
        take the estimates as known, which makes most of them too large. A check is left out where
        it has nothing to go on, as are those by time without `time`.
        """
        found, effects = residuals_of(self, time, seed), effect_scores_of(self, seed)
        return diagnostics.checks(
            self._solution.measured, found, _times(self._solution.measured, time), effects
        )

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

    @cached_property
    def _placed(self) -> dict[str | None, PredictiveTails]:
        """The costly part of the residuals, by the column that orders the rows."""
        return {}


def _times(solution: Solution, time: str | None) -> np.ndarray | None:
    return None if time is None else diagnostics.time_values(solution, time)


def residuals_of(fit: ResidualChecks, time: str | None, seed: int) -> quantiles.Residuals:
    solution, seed = solution_of(fit).measured, check_count("seed", seed, least=0)
    if solution is not solution_of(fit):
        solution.problem.density.refuse_ordered_rows("With rows that lack y, a residual")
    order = in_order(solution, _times(solution, time))
    if time not in fit._placed:
        fit._placed[time] = quantiles.place_rows(solution, order)
    return quantiles.residuals(solution, order, fit._placed[time], seed)


def effect_scores_of(fit: ResidualChecks, seed: int) -> np.ndarray:
    solution = solution_of(fit).measured
    if not solution.problem.density.n_random:
        return np.zeros((len(solution.design.w), 0))
    return quantiles.effect_scores(solution, check_count("seed", seed, least=0))
