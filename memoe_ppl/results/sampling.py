"""The method of `Fit` that hands it to ArviZ."""

from typing import Any

from memoe_ppl.estimation.uncertainty import check_kind
from memoe_ppl.results import arviz_lines, inference_data
from memoe_ppl.results.fitted import Fitted
from memoe_ppl.results.narrow_draws import warn_of_narrow_draws


class Sampling(Fitted):
    def to_inference_data(
        self,
        draws: int = 1000,
        seed: int = 0,
        *,
        new: Any = None,
        covariance: str = "model",
        progress: bool | None = None,
    ) -> Any:
        """The fit in the installed ArviZ's own container.

        The draws are independent, from a normal approximation on the unconstrained scale, so
        R-hat says nothing of them. ``posterior.attrs["pareto_k"]`` does: above 0.7 the
        approximation is poor, and an `ApproximationWarning` says so.

        Parameters
        ----------
        new
            Rows for a ``predictions`` group. Subjects seen in training keep their random effects.
        covariance
            A kind of `standard_errors`. LOO takes the draws for a posterior, which needs "model".
        """
        groups = inference_data.groups(self._solution, draws, seed, new, covariance, progress)
        warn_of_narrow_draws(self._solution, self._findings, check_kind(covariance))
        return arviz_lines.container(groups)
