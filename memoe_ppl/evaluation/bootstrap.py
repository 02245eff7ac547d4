"""The parametric bootstrap test of K experts against K + 1."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from memoe_ppl.design import Design, Encoder
from memoe_ppl.design.limits import check_count
from memoe_ppl.errors import DataError, FailedReplicateWarning, FitError, ProgramError, warn
from memoe_ppl.evaluation.comparison import problem_of
from memoe_ppl.model import LMM, Model, check_search, fit_design, read_design
from memoe_ppl.results.fit import Fit
from memoe_ppl.results.methods.fitted import solution_of
from memoe_ppl.running import Executor, map_jobs
from memoe_ppl.untyped import Options, TableLike

_CLEAR_BIC = 10.0  # a gain in BIC that is by custom very strong evidence


@dataclass(frozen=True, eq=False, repr=False)
class BootstrapTest:
    """The result of `bootstrap_test`.

    Attributes
    ----------
    statistic
        Twice the gain in log-likelihood from the further expert.
    replicates
        The same for each data set drawn from the smaller model; NaN where a fit failed.
    null, alternative
        The two fits to the data.
    """

    statistic: float
    replicates: np.ndarray
    null: Fit
    alternative: Fit

    @property
    def n_failed(self) -> int:
        return int(np.isnan(self.replicates).sum())

    @property
    def p_value(self) -> float:
        """(1 + replicates at least as large) / (1 + replicates that succeeded)."""
        return (1 + self._larger) / (1 + len(self.replicates) - self.n_failed)

    @property
    def p_value_bounds(self) -> tuple[float, float]:
        """The p-value if the failed replicates were all smaller, and if all were larger."""
        total = 1 + len(self.replicates)
        return (1 + self._larger) / total, (1 + self._larger + self.n_failed) / total

    @property
    def _larger(self) -> int:
        return int((self.replicates >= self.statistic).sum())

    def __repr__(self) -> str:
        k = self.null.model.n_experts
        return (
            f"{k} against {k + 1} experts: statistic {self.statistic:.2f}, p = {self.p_value:.3g} "
            f"({len(self.replicates)} replicates, {self.n_failed} failed)"
        )


def bootstrap_test(
    model: Model,
    data: TableLike,
    replicates: int = 199,
    *,
    seed: int = 0,
    missing: str = "drop",
    method: str = "quadrature",
    n_starts: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> BootstrapTest:
    """Test the model's K experts against K + 1, where the chi-square distribution does not hold.

    Each replicate draws responses from the K-expert fit and fits both models again. It fails if
    either fit does not converge. K + 1 experts always get the same search as on the data: a lesser
    one would make the p-value too small. K experts optimise from the fit that drew the responses if
    the data clearly hold that many, and are searched for otherwise.
    """
    if isinstance(model, LMM):
        raise DataError("An LMM has no gate to extend. Use MEMoE or ReMoE with n_experts=1.")
    for name in ("observed", "subject_observed"):
        if getattr(model, name):
            raise DataError(
                f"bootstrap_test draws the response alone, and cannot simulate the columns in "
                f"{name}=. Compare the numbers of experts by BIC or fit.loo()."
            )
    options = check_search(method, n_starts)
    seeds = np.random.default_rng(seed).integers(2**32, size=check_count("replicates", replicates))
    null, alternative = _both(model, *read_design(model, data, missing), seed, options)
    if not (null.converged and alternative.converged):
        k = model.n_experts + null.converged
        raise FitError(f"The fit with {k} experts did not converge, so there is nothing to test.")
    work = functools.partial(_replicate, null, options, _has_one_optimum(null, options))
    drawn = np.array(map_jobs(work, seeds.tolist(), executor, progress, "Bootstrap"))
    test = BootstrapTest(_statistic(null, alternative), drawn, null, alternative)
    if test.n_failed:
        low, high = test.p_value_bounds
        warn(
            f"{test.n_failed} of {replicates} replicates failed and are left out. Whatever they "
            f"would have given, the p-value lies between {low:.3g} and {high:.3g}.",
            FailedReplicateWarning,
        )
    return test


def _has_one_optimum(null: Fit, options: Options) -> bool:
    """Whether a search on data drawn from `null` would end where an optimisation from `null` does.

    Where an expert is barely needed, noise makes higher optima elsewhere. Missing them would
    inflate the replicates.
    """
    model, solution = null.model, solution_of(null)
    if model.n_experts == 1:
        return True
    if problem_of(null) or null.starts["reached_best"].mean() < 0.5:
        return False
    smaller = model.replace(n_experts=model.n_experts - 1)
    try:
        fewer = fit_design(smaller, solution.encoder, solution.design, null.seed, **options)
    except (DataError, FitError, ProgramError):
        return False
    return fewer.converged and null.bic < fewer.bic - _CLEAR_BIC


def _both(
    model: Model,
    encoder: Encoder,
    design: Design,
    seed: int,
    options: Options,
    start: Fit | None = None,
) -> tuple[Fit, Fit]:
    """The fits of K and K + 1 experts. Only the first may optimise from `start`."""
    null = fit_design(model, encoder, design, seed, start=start, **options)
    if start is not None and problem_of(null):
        null = fit_design(model, encoder, design, seed, **options)
    larger = model.replace(n_experts=model.n_experts + 1)
    return null, fit_design(larger, encoder, design, seed, **options)


def _statistic(null: Fit, alternative: Fit) -> float:
    """The larger model holds the smaller, so its maximum is never lower."""
    return max(0.0, 2 * (alternative.log_likelihood - null.log_likelihood))


def _replicate(null: Fit, options: Options, warm: bool, seed: int) -> float:
    solution = solution_of(null)
    drawn, levels = null.simulate(seed), solution.encoder.outcome.levels
    y = levels.score(drawn, "") if levels else drawn.to_numpy()
    design = dataclasses.replace(solution.design, y=y)
    try:
        fits = _both(null.model, solution.encoder, design, seed, options, null if warm else None)
    except (DataError, FitError):
        return np.nan
    return _statistic(*fits) if all(fit.converged for fit in fits) else np.nan
