"""A fit's estimates, and with them every method that gives numbers."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from memoe_ppl.design import check_level
from memoe_ppl.design.limits import check_choice
from memoe_ppl.errors import DataError
from memoe_ppl.estimation.setup.parameters import values
from memoe_ppl.estimation.uncertainty.standard_errors import check_kind
from memoe_ppl.prediction.conditioning.effects import expected_effects, subject_effects
from memoe_ppl.prediction.conditioning.posterior_mean import Function, posterior_mean
from memoe_ppl.prediction.means.variances import variances
from memoe_ppl.prediction.predictive.replicates import simulate
from memoe_ppl.results.methods.checking import Checking
from memoe_ppl.results.methods.describing import Describing
from memoe_ppl.results.methods.ordinal import PredictingLevels
from memoe_ppl.results.methods.residuals import ResidualChecks
from memoe_ppl.results.methods.sampling import Sampling
from memoe_ppl.results.tables import estimates, summary
from memoe_ppl.running import one_blas_thread
from memoe_ppl.untyped import TableLike


class FitResults(PredictingLevels, Describing, Sampling, Checking, ResidualChecks):
    """Plots, reports and files are made from this; `Fit` adds the methods that make them."""

    @property
    def params(self) -> xr.Dataset:
        """Beta, alpha, sigma, kappa, ``cov_u`` and a program's own, in the data's units."""
        solution = self._solution
        return estimates.as_dataset(solution, values(solution.problem, solution.theta))

    def standard_errors(self, kind: str | None = None) -> xr.Dataset:
        """Laid out like `params`, and NaN where an entry is fixed or has no valid error.

        Parameters
        ----------
        kind
            "model" inverts the observed information H. "sandwich" is H^-1 J H^-1, with J the sum
            of the subjects' squared scores. It also holds where the model is wrong, but only if
            many subjects stand behind the parameter. "small-sample", the default, corrects each
            score for the subject's leverage. Where no sandwich exists it gives the model-based
            error, and ``attrs["model_based"]`` lists those entries.
        """
        return estimates.standard_errors(self._solution, self._findings, check_kind(kind))

    def summary(self, kind: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Estimates with standard errors, intervals and p-values, and every warning beneath.

        `kind` is as for `standard_errors`; the default gives each parameter its own degrees of
        freedom. Intervals are formed on a log scale for variances and on Fisher's for
        correlations, so they stay in range. That of a random effect's variance may reach 0.
        """
        kind, level = check_kind(kind), check_level(level)
        return summary.summarise(self._solution, self._findings, kind, level)

    @property
    def notes(self) -> list[str]:
        """The warnings of this fit, and what was dropped or fixed."""
        return summary.notes(self._solution, self._findings)

    @property
    def log_likelihood(self) -> float:
        """The marginal log-likelihood, with all constants and without the gate's prior."""
        return self._solution.estimate.log_likelihood

    @property
    def integration_error(self) -> float:
        """A cautious estimate of how far quadrature leaves `log_likelihood` from the truth."""
        return self._solution.estimate.error

    @property
    def converged(self) -> bool:
        return self._solution.estimate.status == "converged"

    @property
    def starts(self) -> pd.DataFrame:
        """One row a start: the objective after its short run and after its optimisation, and its
        fate."""
        return pd.DataFrame(self._solution.estimate.starts).rename_axis("start")

    @property
    def n_rows(self) -> int:
        return len(self._solution.design.y)

    @property
    def n_subjects(self) -> int:
        return len(self._solution.design.w)

    @property
    def n_parameters(self) -> int:
        return self._solution.n_parameters

    @property
    def aic(self) -> float:
        return -2 * self.log_likelihood + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        """With the number of subjects as the sample size, as in lcmm; lme4 counts rows."""
        return -2 * self.log_likelihood + self.n_parameters * float(
            np.log(self._solution.n_subjects)
        )

    @property
    def data(self) -> pd.DataFrame:
        """The rows and columns that were used."""
        return self._solution.design.table.copy()

    @property
    def random_effects(self) -> pd.DataFrame:
        """E[u_i | y_i], which includes its mean kappa w_i: subject id by random term."""
        solution, terms = self._solution, self._solution.encoder.random_terms
        with one_blas_thread():
            u = expected_effects(solution)
        return pd.DataFrame(u, solution.design.subject_ids, pd.Index(terms, name="random_term"))

    def subject_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Each subject's random effects given its rows, with errors and intervals.

        They take the parameters as known, as lme4's conditional variances do, and carry the doubt
        about the subject's labels. ``fit.plot.subject_effects()`` draws them.

        Returns
        -------
        pandas.DataFrame
            By ``subject`` and ``random_term``: the ``estimate`` of `random_effects`, the
            posterior's deviation as ``std_error``, and its quantiles ``lower`` and ``upper``.
        """
        solution, terms = self._solution, list(self._solution.encoder.random_terms)
        with one_blas_thread():
            found = subject_effects(solution, check_level(level))
        levels = [solution.design.subject_ids.to_flat_index(), terms]
        index = pd.MultiIndex.from_product(levels, names=["subject", "random_term"])
        return pd.DataFrame({name: part.ravel() for name, part in found._asdict().items()}, index)

    def variance_explained(self) -> pd.Series:
        """Marginal and conditional R squared and the ICC; with one expert, Nakagawa's.

        The variance over the training rows is the sum of ``fixed`` (of the population means),
        ``experts`` (of the experts' means about those), ``random`` and ``residual``. It is on the
        scale of the linear predictor, or that of the response where a distribution is of no
        built-in family; ``attrs["scale"]`` says which.

        Returns
        -------
        pandas.Series
            ``marginal_r2``, the share of `fixed`; ``experts_share``; ``conditional_r2``, that of
            all but `residual`; ``icc``, the share of all but `fixed` that a subject keeps for good,
            which is `random`, and with subject labels `experts` too; and the four variances.
        """
        with one_blas_thread():
            parts, scale = variances(self._solution)
        total, whole = sum(parts), self._solution.problem.spec.label_process.by_subject
        shares = {
            "marginal_r2": parts.fixed / total,
            "conditional_r2": 1 - parts.residual / total,
            "icc": (parts.random + whole * parts.experts) / sum(parts[1:]),
            "experts_share": parts.experts / total,
        }
        found = pd.Series(shares | parts._asdict(), name="variance_explained")
        found.attrs["scale"] = scale
        return found

    def posterior_mean(
        self, function: Function, data: TableLike = None, by: str = "subject"
    ) -> pd.Series:
        """E[function(u, label) | the subject's rows], at the estimates.

        Parameters
        ----------
        function
            ``function(site, data)``, written in `jax.numpy` like a program. `site` maps the names
            of the program's parameters and sites, such as "u" and "expert", to their values.
            `data` is a `Data` whose missing observed values are NaN.
        data
            The rows to condition on, with their responses; by default the training rows. No other
            rows are used.
        by
            Whether the function gives one number a "subject" or one a "row".

        Examples
        --------
        The chance that each subject's random slope is positive:

        >>> fit.posterior_mean(lambda site, data: site["u"][..., 1] > 0)
        """
        check_choice("by", by, ("subject", "row"))
        if not callable(function):
            raise DataError("function must be a function(site, data), such as a lambda.")
        solution = self._solution
        design = solution.design
        if data is not None:
            design = solution.encoder.encode(data, response="require")
        with one_blas_thread():
            found = posterior_mean(solution.problem, solution.theta, design, function, by == "row")
        if by == "subject":
            return pd.Series(found, design.subject_ids, name="posterior_mean")
        values = np.full(len(design.index), np.nan)
        values[design.rows] = np.where(design.measured, found, np.nan)
        return pd.Series(values, design.index, name="posterior_mean")

    def simulate(
        self,
        seed: int = 0,
        new: TableLike = None,
        *,
        condition: bool | None = None,
        history: TableLike = None,
        history_includes_training: bool | None = None,
    ) -> pd.Series:
        """A new response for each row, at the estimates, with fresh random effects and labels.

        An ordinal response whose levels have names comes as an ordered categorical.

        Parameters
        ----------
        new
            A table with the model's covariates; by default the training rows that have a response.
            Rows with one id share their effects, and a row without one is a subject of its own. A
            row with a missing covariate gets NaN.
        condition, history, history_includes_training
            As for `predict`, to draw a known subject's effects and class given its rows. Here
            `condition` is False unless it or `history` is given.
        """
        try:
            solution, rng = self._solution, np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise DataError(
                "seed must be a whole number from 0. A table comes second: simulate(seed, new)."
            ) from None
        condition = history is not None if condition is None else condition
        design, seen_rows = self._prepare(new, condition, history, history_includes_training)
        if new is not None:  # the order of the draws would follow any responses in it
            design = replace(design, y=np.full(len(design.y), np.nan))
        with one_blas_thread():
            y = simulate(solution, design, seen_rows, rng) if len(design.y) else design.y
        levels = solution.encoder.outcome.levels
        drawn = pd.Series(levels.label(y) if levels and levels.named else y, design.rows)
        drawn = drawn.reindex(design.rows if new is None else range(len(design.index)))
        return drawn.set_axis(design.index[drawn.index]).rename(solution.encoder.response_name)
