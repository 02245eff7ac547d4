"""The methods of `Fit` that predict."""

import contextlib

import numpy as np
import pandas as pd

from memoe_ppl.design import Design, check_level
from memoe_ppl.design.encoding.arrays import measured_rows
from memoe_ppl.design.limits import check_choice
from memoe_ppl.errors import DataError
from memoe_ppl.estimation.uncertainty.standard_errors import check_kind
from memoe_ppl.prediction.conditioning.history import History, gather_history, warn_if_trained_on
from memoe_ppl.prediction.conditioning.horizons import timing_of
from memoe_ppl.prediction.means.gate import gate_probabilities
from memoe_ppl.prediction.means.points import expert_means
from memoe_ppl.prediction.predictive.scales import describe_response, log_jacobians, transform_for
from memoe_ppl.prediction.predictive.scores import log_predictive
from memoe_ppl.prediction.sets.calibration import calibrated_tails, calibration_for, identify
from memoe_ppl.prediction.sets.prediction_sets import (
    SET_METHODS,
    PredictionSets,
    calibrated_sets,
    prediction_sets,
)
from memoe_ppl.results.methods.fitted import Fitted
from memoe_ppl.running import one_blas_thread
from memoe_ppl.untyped import TableLike


class Predicting(Fitted):
    def predict(
        self,
        new: TableLike = None,
        rule: str = "mean",
        condition: bool = True,
        history: TableLike = None,
        *,
        details: bool = False,
        history_includes_training: bool | None = None,
        scale: str = "formula",
    ) -> pd.Series | pd.DataFrame:
        """Predict the response of new rows.

        Parameters
        ----------
        new
            A table with the model's covariates; by default the training rows. A row with a
            missing covariate gets NaN.
        rule
            "mean" averages the experts by the gate. "top-expert" takes the likeliest, as the
            paper does.
        condition
            Use what is known of each subject: its training rows, and its rows in `history`. An
            unseen subject, or False, gets the population's prediction.
        history
            A table of further observed rows, with ids and responses. Nothing is refitted.
        history_includes_training
            True if `history` repeats its subjects' training rows, which then count once; False if
            all its rows are further ones, whatever their values. By default this is judged for the
            table as a whole, with a `HistoryWarning` if rows are left out or it cannot be told.
        scale
            With a left side such as log(y), "original" gives the mean of y itself, which is not
            the exponential of the mean of log(y). It is NaN, with a `ScaleWarning`, where y has no
            mean, as under Student's t.
        details
            Return a DataFrame with ``prediction``, ``history_rows`` (how many seen rows it used),
            the likeliest ``expert``, and each expert's ``probability_k`` and ``mean_k``.
            These probabilities do not use the responses in `new`, so for an unseen subject they
            are the gate's. To classify subjects by their own rows, use `classify`.

        Returns
        -------
        pandas.Series
            Under the index of `new`. ``attrs["n_conditioned"]`` counts the rows that used history.
        """
        check_choice("rule", rule, ("mean", "top-expert"))
        transform = transform_for(self._solution, scale)
        design, seen_rows = self._prepare(new, condition, history, history_includes_training)
        k, n = self._solution.problem.spec.n_experts, len(design.index)
        probabilities, means, seen = (
            np.full((n, k), np.nan),
            np.full((n, k), np.nan),
            np.zeros(n, int),
        )
        if len(design.y):
            with one_blas_thread():
                found = expert_means(self._solution, design, seen_rows, transform)
            probabilities[design.rows], means[design.rows] = found
            seen[design.rows] = seen_rows.rows_by_subject(len(design.w))[design.subject]
        top = probabilities.argmax(1)
        values = (probabilities * means).sum(1) if rule == "mean" else means[np.arange(n), top]
        if not details:
            name = transform.column if transform else self._solution.encoder.response_name
            series = pd.Series(values, design.index, name=name)
            series.attrs["n_conditioned"] = int((seen > 0).sum())
            return series
        expert = pd.arrays.IntegerArray(top, np.isnan(probabilities[:, 0]))
        columns = {"prediction": values, "history_rows": seen, "expert": expert}
        columns |= {f"probability_{j}": probabilities[:, j] for j in range(k)}
        return pd.DataFrame(columns | {f"mean_{j}": means[:, j] for j in range(k)}, design.index)

    def prediction_sets(
        self,
        new: TableLike = None,
        level: float = 0.95,
        condition: bool = True,
        history: TableLike = None,
        *,
        method: str = "exact",
        history_includes_training: bool | None = None,
        scale: str = "formula",
        calibration: object = None,
    ) -> PredictionSets:
        """The shortest sets that hold new responses with probability `level`.

        Parameters
        ----------
        new, condition, history, history_includes_training
            As for `predict`.
        method
            "exact" gives highest-density sets that carry the uncertainty of all parameters.
            "plug-in" takes the parameters as known. "paper" is the paper's Algorithm 1, which
            treats every subject as new.
        scale
            With a left side such as log(y), "original" maps the sets' ends to y. They hold the
            same probability, but are not the shortest sets there.
        calibration
            The result of `backtest` for this model, or a file that it saved. Each set is then the
            highest-density set that kept `level` on its held-out subjects, at the row's horizon:
            the time since its subject's last seen row. That holds under a wrong model too, if new
            subjects and their histories are like those checked.
        """
        level, solution = check_level(level), self._solution
        check_choice("method", method, SET_METHODS)
        transform_for(solution, scale)  # to refuse what cannot be undone
        if method == "paper" and history is not None:
            raise DataError("method='paper' cannot use history=. Use method='exact'.")
        if calibration is not None:
            settings = identify(solution.encoder.formulas, solution.problem.spec, self.method)
            calibration = calibration_for(settings, calibration)
            if method != "exact" or not condition:
                raise DataError(
                    "A calibration is of the exact sets given each subject's history. Leave out "
                    "method= and condition=False (--population), or else the calibration."
                )
        design, seen_rows = self._prepare(
            new, condition and method != "paper", history, history_includes_training
        )
        response = describe_response(solution, new, design)
        with one_blas_thread():
            if calibration is None:
                return prediction_sets(solution, design, seen_rows, level, method, scale, response)
            timing = timing_of(solution, calibration.time, new, design, history, seen_rows)
            asked = calibrated_tails(calibration, solution.measured.design, timing, level)
            return calibrated_sets(solution, design, seen_rows, level, asked, scale, response)

    def log_score(
        self,
        new: TableLike,
        condition: bool = True,
        history: TableLike = None,
        *,
        by: str = "row",
        history_includes_training: bool | None = None,
        scale: str = "formula",
    ) -> pd.Series:
        """The log predictive density of observed rows, at the estimates; higher is better.

        ``by="row"`` scores each row alone, under the index of `new`. ``by="subject"`` scores each
        subject's rows together, under its id. With ``scale="original"`` it is the density of
        y and not of a left side such as log(y), so models of either can be compared. The other
        arguments are as for `predict`.
        """
        check_choice("by", by, ("row", "subject"))
        transform = transform_for(self._solution, scale)
        design = measured_rows(self._solution.encoder.encode(new, response="require"))
        seen_rows = gather_history(
            self._solution, design, condition, history, history_includes_training
        )
        warn_if_trained_on(self._solution, design, seen_rows)
        group = np.arange(len(design.y)) if by == "row" else design.subject
        with one_blas_thread():
            scores = (
                log_predictive(self._solution, design, seen_rows, by == "row")
                if len(group)
                else design.y
            )
        if transform is not None:
            scores = scores + np.bincount(group, log_jacobians(self._solution, design, transform))
        if by == "subject":
            return pd.Series(scores, design.subject_ids, float, "log_score")
        values = np.full(len(design.index), np.nan)
        values[design.rows] = scores
        return pd.Series(values, design.index, name="log_score")

    def gate_probabilities(
        self, new: TableLike = None, level: float = 0.95, kind: str | None = None
    ) -> pd.DataFrame:
        """Each expert's probability before the response is seen, with an interval.

        Only the gate's columns are needed. The result has the index of `new`, and the columns
        (``estimate``, ``lower`` or ``upper``) by expert. The ends are NaN where the data do not
        determine them. A program's gate that reads u is averaged over u, as for a new subject.
        `kind` is as for `standard_errors`.
        """
        level, kind, solution = check_level(level), check_kind(kind), self._solution
        spec = solution.problem.spec
        parts = ("gate",) if spec.has_closed_form else None
        design = (
            solution.measured.design if new is None else solution.encoder.encode(new, parts=parts)
        )
        table = np.full((len(design.index), 3 * spec.n_experts), np.nan)
        if len(design.y):
            table[design.rows] = gate_probabilities(solution, self._findings, design, level, kind)
        levels = [["estimate", "lower", "upper"], range(spec.n_experts)]
        return pd.DataFrame(
            table, design.index, pd.MultiIndex.from_product(levels, names=[None, "expert"])
        )

    def _prepare(
        self, new: TableLike, condition: bool, history: TableLike, includes_training: bool | None
    ) -> tuple[Design, History]:
        solution = self._solution
        design = solution.measured.design if new is None else None
        if new is not None and history is not None:
            # Responses show whether the history holds these rows, but any placeholder is allowed.
            with contextlib.suppress(DataError):
                design = solution.encoder.encode(new, response="optional")
        design = design or solution.encoder.encode(new)
        return design, gather_history(solution, design, condition, history, includes_training)
