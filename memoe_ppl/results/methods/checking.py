"""The methods of `Fit` that check it by other means."""

from typing import TYPE_CHECKING

from memoe_ppl.results.checks.loo import LeaveOneOut, leave_one_out, warn_of_trouble
from memoe_ppl.results.methods.fitted import Fitted
from memoe_ppl.sampling.priors import PRIOR_SD

if TYPE_CHECKING:
    from memoe_ppl.results.arviz.full_bayes import Posterior


class Checking(Fitted):
    def loo(self, *, progress: bool | None = None) -> LeaveOneOut:
        """Score each subject at the estimates that the other subjects give. It needs no draws.

        Most subjects take one Newton step from this fit, and those who move it far are refitted
        from it. An `ApproximationWarning` names any for whom the others give no estimate.

        Returns
        -------
        LeaveOneOut
            With ``pointwise``, ``elpd``, ``std_error`` and the ``influential`` subjects.
        """
        found = leave_one_out(self._solution, self._findings, self.method, progress)
        warn_of_trouble(found)
        return found

    def nuts(
        self,
        draws: int = 1000,
        warmup: int = 500,
        chains: int = 4,
        seed: int = 0,
        *,
        prior_sd: float = PRIOR_SD,
        pointwise: str = "subject",
        progress: bool | None = None,
    ) -> "Posterior":
        """Full Bayes on the same model, as a check on this fit. `Posterior` has the priors.

        The chains start near the fit. If they part, a `ConvergenceWarning` says whether they sit
        at different optima, and at which.

        Parameters
        ----------
        draws, warmup
            For each chain.
        pointwise
            As for `to_inference_data`.
        """
        from memoe_ppl.results.arviz.full_bayes import sample  # ArviZ is slow to import

        return sample(
            self._solution,
            self._findings,
            draws,
            warmup,
            chains,
            seed,
            prior_sd,
            pointwise,
            progress,
        )
