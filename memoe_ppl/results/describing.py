"""The methods of `Fit` that describe its experts."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from memoe_ppl.design import Design, as_table, check_level
from memoe_ppl.design.formulas.formula import PARTS, factors_of
from memoe_ppl.errors import DataError
from memoe_ppl.estimation.uncertainty import check_kind
from memoe_ppl.prediction.population import population_means
from memoe_ppl.prediction.scales import transform_for
from memoe_ppl.results import classification
from memoe_ppl.results.fitted import Fitted
from memoe_ppl.running import one_blas_thread


class Describing(Fitted):
    @property
    def responsibilities(self) -> pd.DataFrame:
        """P(expert | the subject's responses) for each row used, under the data's own index."""
        return classification.by_row(self._solution.design, self._solution.responsibilities)

    @property
    def class_probabilities(self) -> pd.DataFrame:
        """P(expert | responses) by subject, for a model with ``labels="subject"``."""
        self._require_classes("fit.responsibilities")
        return classification.by_subject(self._solution.design, self._solution.responsibilities)

    def classify(self, new: Any) -> pd.DataFrame:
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
        """
        return classification.classification(self._solution, time)

    def expert_means(
        self,
        new: Any = None,
        level: float = 0.95,
        kind: str | None = None,
        *,
        scale: str = "formula",
    ) -> pd.DataFrame:
        """Each expert's mean response in the population, with a confidence interval.

        It is E[y | expert], averaged over the law of u. So it includes kappa w, and under a log
        or logit link it is not the inverse link of x' beta.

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

        Returns
        -------
        pandas.DataFrame
            Under the index of `new`, the columns (``estimate``, ``lower`` or ``upper``) by expert.
            The ends stay in the mean's range, and are NaN where the data do not determine them.
        """
        level, kind, solution = check_level(level), check_kind(kind), self._solution
        transform, k = transform_for(solution, scale), solution.problem.spec.n_experts
        design = solution.design if new is None else self._population(as_table(new))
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

    def _population(self, new: pd.DataFrame) -> Design:
        """Rows that belong to no subject. The built-in model's means do not read the gate."""
        solution, formulas = self._solution, self._solution.encoder.formulas
        if not any(formulas.subject_column in factor.columns for factor in factors_of(formulas)):
            new = new.loc[:, [name != formulas.subject_column for name in new.columns]]
        if solution.problem.spec.program is not None:
            return solution.encoder.encode(new)
        design = solution.encoder.encode(new, parts=[part for part in PARTS if part != "gate"])
        gate = np.zeros((len(design.y), solution.design.gate.shape[1]))
        return dataclasses.replace(design, gate=gate)

    def _require_classes(self, instead: str) -> None:
        if not self._solution.problem.spec.subject_labels:
            raise DataError(
                "This model gives each row its own expert, so subjects have no class. Use "
                f"{instead}, or fit with labels='subject'."
            )
