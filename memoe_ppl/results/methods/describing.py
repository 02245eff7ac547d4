"""The methods of `Fit` that describe its experts."""

import dataclasses

import numpy as np
import pandas as pd

from memoe_ppl.design import Design, as_table, check_level
from memoe_ppl.design.formulas.formula import PARTS, factors_of
from memoe_ppl.design.tables.frames import has_column
from memoe_ppl.design.tables.subjects import id_parts
from memoe_ppl.errors import DataError
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.uncertainty.standard_errors import check_kind
from memoe_ppl.prediction.means.population import population_means
from memoe_ppl.prediction.predictive.scales import transform_for
from memoe_ppl.results.classes import classification, outside
from memoe_ppl.results.methods.fitted import Fitted
from memoe_ppl.results.tables import contrasts
from memoe_ppl.results.tables.wald import WaldTest
from memoe_ppl.running import one_blas_thread
from memoe_ppl.untyped import TableLike

_NO_BOUNDS = {"trials": [1.0], "limits": [-np.inf, np.inf]}


class Describing(Fitted):
    @property
    def responsibilities(self) -> pd.DataFrame:
        """P(expert | the subject's responses) for each row with one, under the data's index."""
        measured = self._solution.measured
        return classification.by_row(measured.design, measured.responsibilities)

    @property
    def class_probabilities(self) -> pd.DataFrame:
        """P(expert | responses) by subject, for a model with ``labels="subject"``."""
        self._require_classes("fit.responsibilities")
        return classification.by_subject(self._solution.design, self._solution.responsibilities)

    def classify(self, new: TableLike) -> pd.DataFrame:
        """P(expert | the subject's rows in `new`), at the estimates. Nothing is refitted.

        Parameters
        ----------
        new
            A table with ids, covariates and responses. Only these rows count, even for a subject
            of the training data. Incomplete rows are left out, with a warning.

        Returns
        -------
        pandas.DataFrame
            Laid out like `class_probabilities`, or with row labels like `responsibilities`. For
            the training rows it equals them.
        """
        design = self._solution.encoder.encode(new, response="require")
        return classification.classify(self._solution, design)

    def classification(self, time: str | None = None) -> pd.DataFrame:
        """How many subjects each expert is likeliest for, and how clearly; or rows, by the labels.

        Parameters
        ----------
        time
            With row labels, the column that orders a subject's rows; by default the data's order.

        Returns
        -------
        pandas.DataFrame
            By expert: the number ``assigned`` and its ``share``; ``expected_share``, the mean
            probability over all; and among those assigned, the mean ``probability_k`` of each
            expert and the shares whose own is ``above_0.7``, ``above_0.8`` and ``above_0.9``.
            ``attrs["entropy"]`` is 1 when every label is certain. A weight counts copies.

            With row labels, ``changes_next`` is the share of the expert's rows after which the
            subject has another expert. ``attrs["steps_changing"]`` is that share over all, and
            ``attrs["subjects_changing"]`` that of the subjects with several rows who ever change.
            These count errors of assignment too. ``attrs["steps_changing_by_error"]`` and
            ``attrs["subjects_changing_by_error"]`` are about what those alone would give.
        """
        return classification.classification(self._solution, time)

    def expert_means(
        self,
        new: TableLike = None,
        level: float = 0.95,
        kind: str | None = None,
        *,
        scale: str = "formula",
        latent: bool = False,
    ) -> pd.DataFrame:
        """Each expert's mean response in the population, with a confidence interval.

        It is E[y | expert], averaged over the distribution of u. So it includes kappa w, and under
        a log or logit link it is not the inverse link of x' beta.

        Parameters
        ----------
        new
            A table with the covariates of the mean; by default the training rows. It needs no id
            and no response, and only a program needs the gate's columns. A row with a missing
            covariate gets NaN.
        kind
            As for `standard_errors`.
        scale
            With a left side such as log(y), "original" gives the mean of y itself.
        latent
            True gives a binomial's probability and not its count, and a censored response's mean
            before censoring. `new` then needs no limits. A binomial gives the probability too
            where `new` has no trials. It changes no other family.

        Returns
        -------
        pandas.DataFrame
            Under the index of `new`, the columns (``estimate``, ``lower`` or ``upper``) by expert.
            The ends stay in the mean's range, and are NaN where the data do not determine them.
        """
        level, kind, solution = check_level(level), check_kind(kind), self._solution
        transform, k = transform_for(solution, scale), solution.problem.spec.n_experts
        design = population_rows(self._solution, new, latent)
        table = np.full((len(design.index), 3 * k), np.nan)
        if len(design.y):
            with one_blas_thread():
                table[design.rows] = population_means(
                    solution, self._findings, design, level, kind, transform
                )
        levels = [["estimate", "lower", "upper"], range(k)]
        return pd.DataFrame(
            table, design.index, pd.MultiIndex.from_product(levels, names=[None, "expert"])
        )

    def test(self, expressions: object, kind: str | None = None, level: float = 0.95) -> WaldTest:
        """Estimate functions of the parameters, and test that they are 0: singly and all at once.

        Parameters
        ----------
        expressions
            Text such as ``"beta[0, t] - beta[1, t]"``, a list of such, or a dict of them by label.
            It may hold the names of `summary`, numbers, ``+ - * / ^``, brackets, and ``exp``,
            ``log``, ``sqrt``, ``expit`` and ``logit``. ``a = b`` stands for ``a - b``, and
            ``a = b = c`` for two rows. It is parsed, and never run as code.
        kind
            As for `standard_errors`.

        Returns
        -------
        WaldTest
            ``table`` has the columns of `summary`, by the delta method. ``statistic``, ``df`` and
            ``p_value`` test all rows at once; a row that follows from others adds nothing to
            ``df``. A fixed parameter counts as a constant. ``notes`` says why a figure is NaN.
        """
        kind, level = check_kind(kind), check_level(level)
        with one_blas_thread():
            return contrasts.wald_test(self._solution, self._findings, expressions, kind, level)

    def odds_ratios(
        self, reference: int = 0, kind: str | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The gate as exp(alpha[k] - alpha[reference]), by expert k and gate term.

        The columns are those of `summary`. Intervals and tests are formed on the log scale, so a
        p-value tests for a ratio of 1. The intercept's row is the odds where all terms are 0.
        """
        kind, level = check_kind(kind), check_level(level)
        return contrasts.odds_ratios(self._solution, self._findings, reference, kind, level)

    def compare_classes(
        self,
        column: object,
        data: TableLike = None,
        level: float = 0.95,
        *,
        categorical: bool | None = None,
    ) -> outside.ClassComparison:
        """A subject-level column's mean or shares in each class, corrected for uncertain classes.

        Grouping by assigned class draws the classes together. This is the BCH correction, and its
        errors include those of the fit. It assumes that, given the class and the gate's terms, the
        column is unrelated to the responses. It needs ``labels="subject"``.

        Parameters
        ----------
        column, data
            A column's name, and a table with it and the ids, by row or by subject. Or, without
            `data`, a Series or dict by id, or the name of a column that the model uses. Subjects
            without a value are left out, with a warning.
        categorical
            Whether to give each level's share. By default numbers get a mean, and all else shares.

        Returns
        -------
        ClassComparison
            ``table`` by class, pairwise ``differences``, and the test that all classes are alike.
        """
        self._require_classes("the column as a term of gate=")
        level, solution = check_level(level), self._solution
        with one_blas_thread():
            return outside.compare_classes(
                solution, self._findings, column, data, level, categorical
            )

    def _require_classes(self, instead: str) -> None:
        if not self._solution.problem.spec.label_process.by_subject:
            raise DataError(
                "This model gives each row its own expert, so subjects have no class. Use "
                f"{instead}, or fit with labels='subject'."
            )


def population_rows(solution: Solution, new: TableLike, latent: bool) -> Design:
    """Rows that belong to no subject. The built-in model's means do not read the gate."""
    solution.problem.density.refuse_ordered_rows("A population mean")
    encoder = solution.encoder
    design, outcome = solution.measured.design, encoder.outcome
    if new is not None:
        new, inputs = as_table(new), {c for f in factors_of(encoder.formulas) for c in f.columns}
        ids = set(id_parts(new, encoder.formulas.subject_column)) - inputs
        new = new.loc[:, [name not in ids for name in new.columns]]
        own = [name for name in outcome.bound_columns if name not in inputs]
        if outcome.bounded_by == "trials" and own:
            latent = latent or not any(has_column(new, name) for name in own)
        if latent:  # any valid bounds will do, as they are replaced below
            new = new.assign(**{name: design.table[name].iloc[0] for name in own})
        traced = not solution.problem.spec.has_closed_form
        design = encoder.encode(new, parts=[p for p in PARTS if traced or p != "gate"])
        if not traced:
            gate = np.zeros((len(design.y), solution.design.gate.shape[1]))
            design = dataclasses.replace(design, gate=gate)
    if latent and outcome.bounded_by in _NO_BOUNDS:
        bounds = np.tile(_NO_BOUNDS[outcome.bounded_by], (len(design.y), 1))
        design = dataclasses.replace(design, bounds=bounds)
    return design
