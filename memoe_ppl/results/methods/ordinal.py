"""The methods of `Fit` for an ordinal response."""

from dataclasses import replace

import numpy as np
import pandas as pd

from memoe_ppl.design.tables.cleaning import label_index
from memoe_ppl.errors import DataError
from memoe_ppl.prediction.predictive.scores import log_predictive
from memoe_ppl.results.methods.predicting import Predicting
from memoe_ppl.running import one_blas_thread
from memoe_ppl.untyped import TableLike


class PredictingLevels(Predicting):
    def level_probabilities(
        self,
        new: TableLike = None,
        condition: bool = True,
        history: TableLike = None,
        *,
        history_includes_training: bool | None = None,
    ) -> pd.DataFrame:
        """The probability of each level of an ordinal response, at the estimates.

        The arguments are as for `predict`. The result has the index of `new`, and a column for
        each level, under its own label; ``.idxmax(axis=1)`` is the likeliest level.
        """
        solution = self._solution
        if (levels := solution.encoder.outcome.levels) is None:
            raise DataError("level_probabilities is for family='ordinal'. Use predict.")
        design, seen_rows = self._prepare(new, condition, history, history_includes_training)
        table, rows = np.full((len(design.index), len(levels.scores)), np.nan), design.rows
        for place, score in enumerate(levels.scores if len(rows) else ()):
            at_level = replace(design, y=np.full(len(rows), float(score)))
            with one_blas_thread():
                table[rows, place] = log_predictive(solution, at_level, seen_rows, True)
        table = np.exp(table)
        columns = label_index(list(levels.labels)).rename(solution.encoder.response_name)
        return pd.DataFrame(table / table.sum(1, keepdims=True), design.index, columns)
