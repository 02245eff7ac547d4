"""The arrays that a table becomes."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from memoe_ppl.design.encoding.columns.model_matrix import MatrixLayout
from memoe_ppl.design.formulas.formula import PARTS, Formulas
from memoe_ppl.design.tables.subjects import per_subject

BY_ROW: tuple[str, ...] = ("y", "x", "z", "gate", "covariates", "offset", "rows")
BY_ROW += ("subject_covariates", "observed", "bounds")


def _absent() -> np.ndarray:
    return np.empty((0, 0))


@dataclass(frozen=True, eq=False)
class Design:
    """The n usable rows of a table, in its order, for S subjects.

    Attributes
    ----------
    y, offset
        [n]. `y` is NaN where it was not given, or the row is kept for what else a program
        observes. `offset` is 0 without an offset term.
    x, z, gate, covariates
        [n, p], [n, q], [n, g] and [n, c]. `gate` may be the same array as `x`.
    w, weights
        [S, d] and [S].
    subject
        [n] positions in `subject_ids`.
    subject_ids
        The user's ids, sorted, then None for each row that has no id. A model without a subject
        column has the row positions here in training, and None for new rows.
    rows, index
        [n] positions in the input, and the whole input's index.
    dropped
        The number of missing values among the other rows, by needed column.
    table
        A private copy of the usable rows and the columns read, with text as categoricals.
    subject_covariates
        [n, s], constant within a subject.
    observed
        [n, m], for `Formulas.all_observed`; NaN where missing.
    bounds
        [n, b] what limits each row's response: its trials, the scores of all levels, or the lower
        and upper limit at which it is censored. See `Outcome.bounded_by`.
    """

    y: np.ndarray
    x: np.ndarray
    z: np.ndarray
    gate: np.ndarray
    covariates: np.ndarray
    offset: np.ndarray
    w: np.ndarray
    weights: np.ndarray
    subject: np.ndarray
    subject_ids: pd.Index
    rows: np.ndarray
    index: pd.Index
    dropped: dict[str, int]
    table: pd.DataFrame
    subject_covariates: np.ndarray = field(default_factory=_absent)
    observed: np.ndarray = field(default_factory=_absent)
    bounds: np.ndarray = field(default_factory=_absent)

    def __post_init__(self) -> None:
        for name in ("subject_covariates", "observed", "bounds"):
            if not getattr(self, name).shape[1]:
                object.__setattr__(self, name, np.empty((len(self.y), 0)))

    @property
    def measured(self) -> np.ndarray:
        """Flags the rows that have y."""
        return ~np.isnan(self.y)

    @property
    def headcounts(self) -> np.ndarray:
        """The weights, raised to a mean of 1 if it is less: small ones make no subject vanish."""
        return self.weights / min(1.0, self.weights.mean())


def take_rows(design: Design, rows: np.ndarray, subject: np.ndarray | None = None) -> Design:
    """The design's arrays for some rows, regrouped by `subject` if that is given."""
    groups = design.subject[rows] if subject is None else subject
    _, first, codes = np.unique(groups, return_index=True, return_inverse=True)
    kept = design.subject[rows[first]]
    return replace(
        design,
        **{name: getattr(design, name)[rows] for name in BY_ROW},
        **{name: getattr(design, name)[kept] for name in ("w", "weights", "subject_ids")},
        subject=codes,
    )


def measured_rows(design: Design) -> Design:
    """The rows that have y, with their table. Subjects who have none are left out."""
    if design.measured.all():
        return design
    rows = np.flatnonzero(design.measured)
    return replace(take_rows(design, rows), table=design.table.iloc[rows])


def build_matrices(
    formulas: Formulas,
    layouts: dict[str, MatrixLayout],
    coded: dict[str, np.ndarray],
    subject: np.ndarray,
    ids: pd.Index,
) -> dict[str, np.ndarray]:
    """Build the fields of a Design named in `PARTS`; those not in `layouts` get no columns."""
    n_rows = len(subject)
    built = {layout: layout.build(coded, n_rows) for layout in dict.fromkeys(layouts.values())}
    out = {p: built[layouts[p]] if p in layouts else np.empty((n_rows, 0)) for p in PARTS}
    names = {p: layouts[p].names if p in layouts else () for p in PARTS}
    if formulas.gate_per_subject:
        per_subject(out["gate"], names["gate"], subject, ids, "a gate that labels whole subjects")
    own = "subject_covariates"
    per_subject(out[own], names[own], subject, ids, own)
    if "z" in layouts and formulas.further_effects:
        out["z"] = np.pad(out["z"], [(0, 0), (0, len(formulas.further_effects))])
    out["w"] = per_subject(out["w"], names["w"], subject, ids, "random_mean")
    out["offset"] = out["offset"].sum(axis=1)
    return out
