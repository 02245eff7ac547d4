"""The method of `Fit` that hands it to ArviZ."""

from typing import Any

from memoe_ppl import arviz_lines
from memoe_ppl.estimation.uncertainty.standard_errors import check_kind
from memoe_ppl.results.arviz import inference_data
from memoe_ppl.results.arviz.narrow_draws import warn_of_narrow_draws
from memoe_ppl.results.methods.fitted import Fitted
from memoe_ppl.untyped import TableLike


class Sampling(Fitted):
    def to_inference_data(
        self,
        draws: int = 1000,
        seed: int = 0,
        *,
        new: TableLike = None,
        covariance: str = "model",
        pointwise: str = "subject",
        progress: bool | None = None,
    ) -> Any:
        """The fit in the installed ArviZ's own container.

        The draws follow the posterior under the weak priors of `nuts`, around this fit's optimum.
        They come from importance resampling, so R-hat says nothing of them.
        ``posterior.attrs["pareto_k"]`` does: above 0.7 they are poor, and an
        `ApproximationWarning` names the parameters at fault.

        Parameters
        ----------
        new
            Rows for a ``predictions`` group. Subjects seen in training keep their random effects.
        covariance
            With "sandwich" or "small-sample", the draws come instead from a normal distribution
            with that kind of `standard_errors`, on the unconstrained scale. They are then no
            posterior, so LOO from them is not valid.
        pointwise
            The unit of ``log_likelihood``. With "subject", ``az.loo`` leaves out whole subjects,
            and what pairs it with the rows' predictions does not apply. With "row", each row's
            density and its ``posterior_predictive`` are given its subject's other rows. Use that
            for ``az.loo_pit``, ``az.loo_metrics``, ``az.loo_r2`` and their like. By subject they
            fail.
        """
        solution = self._solution
        groups = inference_data.groups(solution, draws, seed, new, covariance, progress, pointwise)
        warn_of_narrow_draws(solution, self._findings, check_kind(covariance))
        return arviz_lines.container(groups)
