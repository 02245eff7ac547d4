"""Learn a model's encoding from its training table."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from memoe_ppl.design.encoding.absent import explain_absent
from memoe_ppl.design.encoding.arrays import Design, build_matrices
from memoe_ppl.design.encoding.checks import check_rank
from memoe_ppl.design.encoding.columns.evaluate import Evaluator
from memoe_ppl.design.encoding.columns.factors import Coding, apply_coding, learn_coding
from memoe_ppl.design.encoding.columns.levels import learn_levels
from memoe_ppl.design.encoding.columns.model_matrix import ROLES, MatrixLayout, lay_out, random_span
from memoe_ppl.design.encoding.columns.transforms import State
from memoe_ppl.design.encoding.encoder import Encoder
from memoe_ppl.design.encoding.observed import check_observed, read_observed
from memoe_ppl.design.encoding.response import Outcome, check_left_side
from memoe_ppl.design.encoding.schema import RESPONSES, Learnt, column_kind, single_number
from memoe_ppl.design.encoding.usable import Usable, code_rows, spread, usable_rows
from memoe_ppl.design.formulas.expressions import Expression
from memoe_ppl.design.formulas.formula import Formulas, factors_of, response_of
from memoe_ppl.design.limits import check_choice
from memoe_ppl.design.messages import listing
from memoe_ppl.design.tables.cleaning import Columns, check_true_factor, is_labels, read_columns
from memoe_ppl.design.tables.frames import as_table, find_columns
from memoe_ppl.design.tables.subjects import number_subjects, warn_of_letter_case, with_joined_ids
from memoe_ppl.design.tables.weights import row_weights, subject_weights
from memoe_ppl.errors import DataError, FormulaWarning, MissingDataWarning, warn
from memoe_ppl.untyped import TableLike

# A categorical column is taken at its word up to this many levels, even if they look like numbers.
_PLAUSIBLE_LEVELS = 50


def learn_design(
    formulas: Formulas,
    data: TableLike,
    *,
    missing: Literal["drop", "raise"] = "drop",
    weights: Any = None,
    response: Literal["real", "count", "binary", "trials", "levels"] = "real",
) -> tuple[Encoder, Design]:
    """Check a training table and turn it into arrays.

    Parameters
    ----------
    formulas
        The model's formulas.
    data
        Anything that `as_table` accepts. It is never changed.
    missing
        Whether rows with a missing value in any column used are dropped, with a
        MissingDataWarning, or refused. They go before any transform is learnt. Rows stay that a
        program's further sites can use.
    weights
        Positive subject weights: a column name, a Series or mapping by subject id, or one value
        a row.
    response
        The values that the response may take; "trials" are binomial and "levels" ordinal.

    Returns
    -------
    Encoder
        Encodes new rows in the same way.
    Design
        The training arrays.
    """
    check_choice("missing", missing, ("drop", "raise"))
    check_choice("response", response, RESPONSES)
    check_left_side(formulas, response)
    frame = with_joined_ids(as_table(data), formulas.subject_column)
    if len(frame) == 0:
        raise DataError("The data are empty: they have no rows.")
    outcome, id_column = response_of(formulas), formulas.subject_column
    weights_column = weights if isinstance(weights, str) else None
    covariates = [name for factor in factors_of(formulas) for name in factor.columns]
    covariates += Outcome(formulas, response).bound_columns
    inputs, id_columns = outcome.columns + covariates, [id_column] if id_column else []
    explain_absent(frame, outcome.columns, inputs, id_column)
    others = [weights] * (weights_column is not None) + list(formulas.all_observed)
    columns = read_columns(frame, inputs + id_columns + others, id_column, decimals=True)
    usable = usable_rows(formulas, columns, covariates + id_columns, inputs + id_columns)
    _report_dropped(usable, columns, missing, formulas)
    rows, measured = usable.rows, usable.rows[usable.measured]
    states: dict[str, State] = {}
    codings: dict[str, Coding] = {}

    def evaluator(rows: np.ndarray) -> Evaluator:
        return Evaluator(columns.take(inputs, rows), frame.index[rows], states)

    def learn(factors: list[Expression], rows: np.ndarray) -> dict[str, np.ndarray]:
        return _learn_factors(formulas, factors, evaluator(rows), columns.undeclared, codings)

    levels, ordered, of_measured = None, {}, evaluator(measured)
    if response == "levels":
        ordered = _ordered_response(frame, outcome, columns, rows)
        order = next((column.categories.tolist() for column in ordered.values()), None)
        levels = learn_levels(outcome, of_measured.value(outcome), order)
    reader, y = Outcome(formulas, response, levels, decimals=True), np.full(len(rows), np.nan)
    bounds = reader.bounds(evaluator(rows[usable.has_covariates]))
    bounds = spread(bounds, usable.has_covariates)
    y[usable.measured] = reader.response(of_measured, bounds[usable.measured])
    reader.check_training(y[usable.measured], bounds[usable.measured], of_measured)
    coded = code_rows(formulas, factors_of(formulas), usable, learn)
    layouts = lay_out(formulas, codings)

    values = columns.take(columns.values, rows)
    subject, ids = np.arange(len(rows)), pd.Index(rows)
    if id_column:
        subject, ids = number_subjects(values[id_column], np.zeros(len(rows), bool), id_column)
        warn_of_letter_case(
            ids.tolist() if ids.dtype.kind == "O" else [],
            f"The id column {id_column!r}",
            "subjects",
        )
    for name in dict.fromkeys(inputs):
        if is_labels(values[name]) and name != id_column:
            warn_of_letter_case(values[name].categories.tolist(), f"Column {name!r}", "levels")
    matrices = build_matrices(formulas, layouts, coded, subject, ids)
    span, z = random_span(formulas, codings), matrices["z"][:, : len(layouts["z"].names)]
    overlap = len(span.names) < len(layouts["z"].names)  # of the bars, of which there is a warning
    checked = {"x": matrices["x"], "z": span.build(coded, len(rows)) if overlap else z}
    if len(measured) < len(rows):
        checked = {part: matrix[usable.measured] for part, matrix in checked.items()}
    _check_matrices(matrices | checked, layouts | {"z": span} if overlap else layouts)
    if levels is not None:
        _check_intercept(matrices["x"])
    if weights_column is None:
        by_subject = subject_weights(weights, frame.index, rows, subject, ids)
    else:
        by_subject = row_weights(columns.with_nan(weights, rows), subject, ids, weights)

    observed = read_observed(formulas, columns, usable, subject, ids)
    check_observed(formulas, observed, subject)
    own = zip(formulas.all_observed, observed.T, strict=True)
    kinds = {name: column_kind(values[name]) for name in inputs}
    values |= {n: columns.with_nan(n, rows) for n in inputs if columns.missing[n][rows].any()}
    values |= {name: column.copy() for name, column in own if name not in inputs}

    learnt = Learnt(kinds, states, codings, response, weights_column, levels, decimals=True)
    design = Design(
        y=y,
        **matrices,
        weights=by_subject,
        subject=subject,
        subject_ids=ids,
        rows=rows,
        index=frame.index.copy(),
        dropped=usable.dropped,
        table=pd.DataFrame(values | ordered, index=frame.index[rows], copy=False),
        observed=observed,
        bounds=bounds,
    )
    encoder = Encoder(formulas, ids, learnt)
    if len(set(terms := encoder.random_terms)) < len(terms):
        raise DataError(f"Two random effects share a name: {listing(terms)}. Rename one.")
    for message in encoder.differences_from_r:
        warn(message, FormulaWarning)
    return encoder, design


def _ordered_response(
    frame: pd.DataFrame, response: Expression, columns: Columns, rows: np.ndarray
) -> dict[str, pd.Categorical]:
    """The response's column with all its categories, if they are ordered. Folds need them too."""
    column = response.arguments[0] if response.kind == "C" else response
    if column.kind != "column":
        return {}
    ordered = getattr(find_columns(frame, [column.value])[column.value].dtype, "ordered", False)
    return {column.value: columns.values[column.value][rows].as_ordered()} if ordered else {}


def _check_intercept(x: np.ndarray) -> None:
    scaled = x / np.abs(x).max(0)
    if (x == 1).all(0).any() or np.allclose(scaled @ np.linalg.lstsq(scaled, x[:, 0] ** 0)[0], 1):
        return
    raise DataError(
        "family='ordinal' fixes the first cutpoint at 0, so the experts need an intercept. Take "
        "0 + or - 1 out of the formula."
    )


def _report_dropped(usable: Usable, columns: Columns, missing: str, formulas: Formulas) -> None:
    summary = usable.describe(columns.n_rows)
    if not len(usable.rows):
        raise DataError(f"No rows are left: {summary}. Fill in or leave out those columns.")
    if not usable.measured.any():
        response = response_of(formulas).text
        raise DataError(f"No row has both {response!r} and every covariate. Fill them in.")
    if usable.dropped and missing == "raise":
        raise DataError(f"{summary}. Fill them in, or pass missing='drop' to leave them out.")
    if usable.dropped:
        remark = _learnt_from_fewer(formulas, columns, len(usable.rows))
        warn(usable.warning(columns.n_rows) + remark, MissingDataWarning)


def _learnt_from_fewer(formulas: Formulas, columns: Columns, n_usable: int) -> str:
    """Name the transforms that R, which drops rows last, would learn from more rows."""
    calls = dict.fromkeys(
        node.text
        for factor in factors_of(formulas)
        for node in factor.walk()
        if node.kind == "learnt"
        and not node.settings.get("raw")
        and columns.complete(node.columns).sum() > n_usable
    )
    if not calls:
        return ""
    return f" Only the other rows set the knots or scale of {listing(calls)}; R would use all."


def _learn_factors(
    formulas: Formulas,
    factors: list[Expression],
    evaluator: Evaluator,
    undeclared: frozenset[str],
    codings: dict[str, Coding],
) -> dict[str, np.ndarray]:
    """Each factor's columns. Its coding is added to `codings`."""
    coded, offsets = {}, factors_of(formulas, ("offset",))
    for factor in factors:
        if factor in offsets:
            single_number(factor, evaluator, "offset")
        values = evaluator.value(factor)
        if is_labels(values) and factor.kind != "C":
            name, levels = factor.columns[0], values.categories.tolist()
            if name in undeclared or len(levels) > _PLAUSIBLE_LEVELS:
                check_true_factor(name, levels)
        codings[factor.text] = learn_coding(factor, values)
        coded[factor.text] = apply_coding(factor, codings[factor.text], values)
    return coded


def _check_matrices(matrices: dict[str, np.ndarray], layouts: dict[str, MatrixLayout]) -> None:
    for part in ("x", "gate"):
        if not layouts[part].names:
            raise DataError(f"There are no columns in {ROLES[part]}. Keep at least the intercept.")
    for part in ("x", "z", "gate", "w"):
        if part != "gate" or layouts["gate"] is not layouts["x"]:
            unit = "subject" if part == "w" else "row"
            check_rank(matrices[part], layouts[part].names, ROLES[part], unit)
