"""Encode new rows as the training rows were encoded."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Literal

import numpy as np
import pandas as pd

from memoe_ppl.design.encoding.arrays import Design, build_matrices
from memoe_ppl.design.encoding.columns.evaluate import Evaluator
from memoe_ppl.design.encoding.columns.factors import apply_coding
from memoe_ppl.design.encoding.columns.model_matrix import MatrixLayout, lay_out
from memoe_ppl.design.encoding.notes import degree_notes, differences_from_r
from memoe_ppl.design.encoding.observed import read_observed
from memoe_ppl.design.encoding.response import Outcome
from memoe_ppl.design.encoding.schema import Learnt, conform
from memoe_ppl.design.encoding.serialisation import dump_encoder, load_encoder
from memoe_ppl.design.encoding.usable import code_rows, spread, usable_rows
from memoe_ppl.design.formulas.expressions import Expression
from memoe_ppl.design.formulas.formula import PARTS, Formulas, factors_of, response_of
from memoe_ppl.design.formulas.inversion import Transform, read_transform
from memoe_ppl.design.formulas.sharing import shared_columns
from memoe_ppl.design.limits import check_choice
from memoe_ppl.design.tables.cleaning import Columns, read_columns
from memoe_ppl.design.tables.frames import as_table, has_column, refuse_near_miss
from memoe_ppl.design.tables.subjects import number_subjects, with_joined_ids
from memoe_ppl.design.tables.value_labels import with_codes
from memoe_ppl.design.tables.weights import row_weights
from memoe_ppl.errors import DataError, FormulaWarning, MissingDataWarning, warn
from memoe_ppl.untyped import TableLike


@dataclass(frozen=True, eq=False)
class Encoder:
    """A model's formulas with the levels and transforms learnt by `learn_design`.

    Attributes
    ----------
    formulas
        The model's formulas.
    subject_ids
        The ids of the subjects that had a usable training row.
    """

    formulas: Formulas
    subject_ids: pd.Index = field(repr=False)
    _learnt: Learnt = field(repr=False)

    @cached_property
    def _layouts(self) -> dict[str, MatrixLayout]:
        return lay_out(self.formulas, self._learnt.codings)

    @property
    def outcome(self) -> Outcome:
        """How the response is read: what bounds it, and its levels if it is ordinal."""
        return Outcome(
            self.formulas, self._learnt.response, self._learnt.levels, self._learnt.decimals
        )

    @property
    def response_name(self) -> str:
        """The left side of the formula, such as ``"log(y)"``."""
        return response_of(self.formulas).text

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the columns of x."""
        return self._layouts["x"].names

    @property
    def random_terms(self) -> tuple[str, ...]:
        """The names of the columns of z."""
        return self._layouts["z"].names + self.formulas.further_effects

    @property
    def random_blocks(self) -> tuple[int, ...]:
        """For each column of z, its block of Sigma. Effects of different blocks are independent."""
        return self._layouts["z"].random_blocks + (0,) * len(self.formulas.further_effects)

    @property
    def gate_terms(self) -> tuple[str, ...]:
        """The names of the gate's columns."""
        return self._layouts["gate"].names

    @property
    def mean_terms(self) -> tuple[str, ...]:
        """The names of the columns of w."""
        return self._layouts["w"].names

    @property
    def covariate_terms(self) -> tuple[str, ...]:
        """The names of the extra columns."""
        return self._layouts["covariates"].names

    @property
    def subject_covariate_terms(self) -> tuple[str, ...]:
        """The names of the extra columns that belong to subjects."""
        return self._layouts["subject_covariates"].names

    @property
    def differences_from_r(self) -> list[str]:
        """The messages of the FormulaWarnings that training gives."""
        return differences_from_r(self.formulas, self._learnt)

    @property
    def notes(self) -> list[str]:
        """What a reader of the estimates must be told about the columns."""
        warned = [f"{FormulaWarning.__name__}: {line}" for line in self.differences_from_r]
        return degree_notes(self.formulas, self._learnt) + warned

    def shared_columns(self, names: tuple[str, ...]) -> np.ndarray:
        """Mark the columns of x that the terms `names` stand for."""
        return shared_columns(names, self.terms, self._layouts["x"].terms)

    def encode(
        self,
        data: TableLike,
        *,
        response: Literal["ignore", "optional", "require"] = "ignore",
        parts: Iterable[str] | None = None,
    ) -> Design:
        """Turn new rows into arrays.

        Rows with a missing covariate are left out; `Design.rows` says which remain. A row with
        no id, or in a table with no id column, is a new subject of its own, with None as its id.

        Parameters
        ----------
        data
            Anything that `as_table` accepts.
        response
            "ignore" gives NaN for y, and "optional" gives NaN where it is absent. "require"
            takes rows as training does, warns of all rows left out, and reads the training's
            weights column and observed columns if the table has them. Otherwise the weights are 1.
        parts
            Which of "x", "z", "gate", "w", "covariates", "subject_covariates" and "offset" to
            build; by default all. The others have no columns, and what only they use need not be
            in the table. The response's bounds come with "x", and with the response.
        """
        check_choice("response", response, ("ignore", "optional", "require"))
        wanted = PARTS if parts is None else tuple(parts)
        for part in wanted:
            check_choice("parts", part, PARTS)
        frame, factors = self._table(data), factors_of(self.formulas, wanted)
        inputs = [name for factor in factors for name in factor.columns]
        bounded = "x" in wanted or response != "ignore"
        for bound in self.outcome.bound_columns * bounded:
            if not has_column(frame, bound):
                refuse_near_miss(frame, bound, others=self._learnt.kinds)
                raise self.outcome.lacks(bound)
            inputs.append(bound)
        outcome = response_of(self.formulas).columns * (response == "require")
        extras = self._optional_columns(frame, response)
        columns = read_columns(
            frame, inputs + outcome + extras, self.formulas.subject_column, self._learnt.decimals
        )
        usable = usable_rows(self.formulas, columns, inputs, inputs + outcome)
        if usable.dropped and response == "require":
            warn(usable.warning(len(frame)), MissingDataWarning)

        rows, whole = usable.rows, usable.has_covariates
        subject, ids = self._subjects(columns, rows)
        coded = code_rows(self.formulas, factors, usable, partial(self._code, columns, frame.index))
        layouts = {part: self._layouts[part] for part in wanted}
        weights, name = np.ones(len(ids)), self._learnt.weights_column
        if response == "require" and name is not None and name in extras:
            weights = row_weights(columns.with_nan(name, rows), subject, ids, name)
        observed = np.full((len(rows), len(self.formulas.all_observed)), np.nan)
        if response == "require":
            observed = read_observed(self.formulas, columns, usable, subject, ids)
        bounds, y = (
            self._bounds(columns, rows[whole], frame.index, bounded),
            np.full(len(rows), np.nan),
        )
        y[whole] = self._response(columns, rows[whole], frame.index, response, bounds)
        return Design(
            y=y,
            **build_matrices(self.formulas, layouts, coded, subject, ids),
            weights=weights,
            subject=subject,
            subject_ids=ids,
            rows=rows,
            index=frame.index.copy(),
            dropped=usable.dropped,
            table=columns.frame(rows, frame.index[rows]),
            observed=observed,
            bounds=spread(bounds, whole),
        )

    def observed_of_subjects(self, data: TableLike) -> tuple[pd.Index, np.ndarray]:
        """The ids in a table, and their ``subject_observed`` values, from incomplete rows too."""
        frame, formulas = self._table(data), self.formulas
        names = [formulas.subject_column, *formulas.subject_observed]
        present = [name for name in names if name and has_column(frame, name)]
        columns = read_columns(frame, present, formulas.subject_column, self._learnt.decimals)
        every = usable_rows(formulas, columns, [], [])
        subject, ids = self._subjects(columns, every.rows)
        values = np.empty((len(ids), len(formulas.all_observed)))
        values[subject] = read_observed(formulas, columns, every, subject, ids)
        return ids, values[:, len(formulas.observed) :]

    def response_transform(self, training: pd.DataFrame) -> Transform:
        """The left side as a function that can be undone, given the training rows' table."""
        outcome, levels = response_of(self.formulas), self._learnt.levels
        if levels is not None and levels.named:
            raise DataError(
                f"The levels of {outcome.text!r} are labels, so it has no original scale of "
                "numbers. Use scale='formula'."
            )
        columns, rows = read_columns(training, outcome.columns, None), np.arange(len(training))
        evaluator = self._evaluator([outcome], columns, rows, training.index)
        return read_transform(outcome, evaluator.numbers)

    def to_json(self) -> str:
        """Write the encoder as JSON text."""
        return dump_encoder(self.formulas, self.subject_ids, self._learnt)

    @classmethod
    def from_json(cls, text: str) -> "Encoder":
        """Read what `to_json` wrote. Neither this nor using the result runs code from `text`."""
        return cls(*load_encoder(text))

    def _table(self, data: TableLike) -> pd.DataFrame:
        numeric = [name for name, kind in self._learnt.kinds.items() if kind != "text"]
        frame = with_codes(as_table(data), numeric)
        return with_joined_ids(frame, self.formulas.subject_column, optional=self._learnt.kinds)

    def _optional_columns(self, frame: pd.DataFrame, response: str) -> list[str]:
        names = [self.formulas.subject_column]
        if response == "optional":
            names += response_of(self.formulas).columns
        if response == "require":
            names += [self._learnt.weights_column, *self.formulas.all_observed]
        present = []
        for name in filter(None, names):
            if has_column(frame, name):
                present.append(name)
            else:
                refuse_near_miss(frame, name, others=self._learnt.kinds)
        return present

    def _subjects(self, columns: Columns, rows: np.ndarray) -> tuple[np.ndarray, pd.Index]:
        name = self.formulas.subject_column
        if name is None or name not in columns.values:
            return np.arange(len(rows)), pd.Index([None] * len(rows), dtype=object, name=name)
        return number_subjects(columns.values[name][rows], columns.missing[name][rows], name)

    def _evaluator(
        self, factors: list[Expression], columns: Columns, rows: np.ndarray, index: pd.Index
    ) -> Evaluator:
        values = columns.take(dict.fromkeys(c for f in factors for c in f.columns), rows)
        values = {name: conform(name, v, self._learnt.kinds[name]) for name, v in values.items()}
        return Evaluator(values, index[rows], self._learnt.states)

    def _code(
        self, columns: Columns, index: pd.Index, factors: list[Expression], rows: np.ndarray
    ) -> dict[str, np.ndarray]:
        codings = self._learnt.codings
        if len(rows) == 0:
            return {f.text: codings[f.text].no_rows for f in factors}
        evaluator = self._evaluator(factors, columns, rows, index)
        return {f.text: apply_coding(f, codings[f.text], evaluator.value(f)) for f in factors}

    def _bounds(
        self, columns: Columns, rows: np.ndarray, index: pd.Index, wanted: bool
    ) -> np.ndarray:
        """Bounds that are not `wanted` have values that any row may have."""
        expressions = self.outcome.bound_expressions
        if expressions and not wanted:
            none = [-np.inf, np.inf] if self.outcome.bounded_by == "limits" else [1.0]
            return np.tile(none, (len(rows), 1))
        needed = expressions if len(rows) else []
        return self.outcome.bounds(self._evaluator(needed, columns, rows, index))

    def _response(
        self, columns: Columns, rows: np.ndarray, index: pd.Index, response: str, bounds: np.ndarray
    ) -> np.ndarray:
        outcome, y = response_of(self.formulas), np.full(len(rows), np.nan)
        if response == "ignore" or not set(outcome.columns) <= set(columns.values):
            return y
        given = columns.complete(outcome.columns)[rows]
        if given.any():
            evaluator = self._evaluator([outcome], columns, rows[given], index)
            y[given] = self.outcome.response(evaluator, bounds[given])
        return y
