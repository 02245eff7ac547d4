"""The methods of `Fit` that check it by other means."""

from typing import TYPE_CHECKING

from memoe_ppl.results.fitted import Fitted

if TYPE_CHECKING:
    from memoe_ppl.results.nuts import Posterior


class Checking(Fitted):
    def nuts(
        self,
        draws: int = 1000,
        warmup: int = 500,
        chains: int = 4,
        seed: int = 0,
        *,
        prior_sd: float = 10.0,
        progress: bool | None = None,
    ) -> "Posterior":
        """Full Bayes on the same program, as a check on this fit. `Posterior` has the priors."""
        from memoe_ppl.results.nuts import sample  # ArviZ is slow to import

        return sample(
            self._solution, self._findings, draws, warmup, chains, seed, prior_sd, progress
        )
