"""A subject-level column that the model did not see, compared across classes.

Means by assigned class are drawn together, since some subjects are assigned wrongly. But if a
column z says no more about the responses once the class is known, E[z | responses] is the sum of
p_k m_k over the classes, with p their probabilities. So the regression of z on p gives the class
means m. That is the correction of Bolck, Croon and Hagenaars, with proportional assignment.

The gate's covariates g move p, and may move z within a class too. So each m_k is linear in g, and
is then averaged over the class's own g. A subject's further observed columns, such as its time of
dropout, are part of g for the same reason. So is z if it comes from the responses: p has then seen
it, and m_k is the mean of z weighted by p_k.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from memoe_ppl.design import as_table, match_ids
from memoe_ppl.design.formulas.formula import PARTS, factors_of, response_of
from memoe_ppl.design.messages import count, show
from memoe_ppl.design.tables.cleaning import read_columns
from memoe_ppl.design.tables.frames import has_column
from memoe_ppl.design.tables.subjects import with_joined_ids
from memoe_ppl.errors import ApproximationWarning, DataError, MissingDataWarning, warn
from memoe_ppl.estimation.diagnosis.findings import Finding
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.inference.floors import TINY
from memoe_ppl.results.classes.classification import first_rows
from memoe_ppl.results.tables.summary import Summary
from memoe_ppl.results.tables.wald import Joint, WaldTest, joint_test
from memoe_ppl.untyped import TableLike

MOST_LEVELS = 30
_STEP = 0.1  # in standard errors of theta: small for the curvature, large for the quadrature
_COLLINEAR = 1e-7  # relative singular value below which the regression has no such direction
_FEWEST = 2.0  # subjects' worth of probability, for a class's mean to have an error
_MOST_LEVERAGE = 0.99
_SAME = 1e-6  # relative; a copy of a column may have passed through single precision


@dataclass(frozen=True, eq=False, repr=False)
class ClassComparison(WaldTest):
    """A column's mean or shares in each class, and the test that they are the same in all.

    Attributes
    ----------
    table : pandas.DataFrame
        By expert, or by level and expert: ``estimate``, ``std_error``, ``lower``, ``upper``,
        ``df``, the uncorrected figure ``by_assignment``, and ``note``.
    differences : pandas.DataFrame
        Each ``expert`` less each earlier one, ``against``, with a ``p_value`` that is not adjusted
        for their number.
    statistic, df, denominator_df, p_value, notes
        As for `Fit.test`.
    """

    differences: pd.DataFrame

    @property
    def _tables(self) -> list[pd.DataFrame]:
        return [self.table, self.differences]


class _Regression(NamedTuple):
    """For S subjects, K classes and L columns of z."""

    means: np.ndarray  # [K, L]
    shares: np.ndarray  # [S, K]; the means are the weighted sums of these times z
    residuals: np.ndarray  # [S, L], scaled for their leverage
    spread: np.ndarray  # [S, K, L] what each subject adds to the means through its covariates


class _Variation(NamedTuple):
    """The means' errors, as two uncorrelated sums over the subjects."""

    fit: _Regression
    weights: np.ndarray  # [S] of the subjects that have z
    rest: np.ndarray  # [all subjects, K, L] what the responses and covariates add, with weights

    def covariance(self, contrasts: np.ndarray, pooled: bool = False) -> np.ndarray:
        """[C, L, C, L] for `contrasts` [C, K] of the classes; `pooled` gives z one covariance."""
        shares, r, weights = self.fit.shares @ contrasts.T, self.fit.residuals, self.weights
        rest = np.einsum("ck,skl->scl", contrasts, self.rest)
        total = np.tensordot(rest, rest, (0, 0))
        if pooled:
            common = (r.T * weights) @ r / weights.sum()
            return total + np.einsum("cd,lm->cldm", (shares.T * weights) @ shares, common)
        own = np.sqrt(weights)[:, None, None] * shares[..., None] * r[:, None]
        return total + np.tensordot(own, own, (0, 0))

    def errors(self, contrasts: np.ndarray) -> np.ndarray:
        """[C, L]."""
        own = (
            self.weights[:, None] * (self.fit.shares @ contrasts.T) ** 2
        ).T @ self.fit.residuals**2
        return np.sqrt(own + (np.einsum("ck,skl->scl", contrasts, self.rest) ** 2).sum(0))

    def df(self, contrasts: np.ndarray) -> np.ndarray:
        """[C] Satterthwaite's. For one class of n certain members it is n - 1."""
        squares = (self.fit.shares @ contrasts.T) ** 2
        effective = (self.weights @ squares) ** 2 / np.maximum(self.weights @ squares**2, TINY)
        return np.maximum(effective - 1, 1)


def compare_classes(
    solution: Solution,
    findings: list[Finding],
    column: object,
    data: TableLike,
    level: float,
    categorical: bool | None,
) -> ClassComparison:
    design, k = solution.design, solution.problem.spec.n_experts
    if k == 1:
        raise DataError("This model has one expert, so no classes to compare. Fit it with more.")
    values = _by_subject(solution, column, data)
    known, (z, levels) = values.index.to_numpy(), _as_numbers(values, categorical)
    seen = _among_responses(solution, values)
    method = "Weighted by class probability" if seen else "Corrected for uncertain classes"
    notes = [f"{method}; {100 * level:g}% intervals from Student's t."]
    if len(known) < len(design.w):
        lost = f"{count(len(design.w) - len(known), 'subject')} of {len(design.w):,}"
        notes.append(f"{lost} left out, for having no value of {values.name!r}.")
        warn(notes[-1], MissingDataWarning)
    if seen:
        notes.append(
            f"{values.name!r} comes from the model's responses, which define the classes. So it "
            "needs no correction, and a difference is no evidence that the classes are real."
        )
    elif values.name in _columns(solution, PARTS) - _columns(solution, ("gate",)):
        notes.append(
            f"{values.name!r} is in the model and not in its gate, so the fit takes it as "
            "unrelated to the class. To compare it soundly, add it to gate= and fit again."
        )
        warn(notes[-1], ApproximationWarning)
    notes += map(str, findings)

    p, weights = solution.responsibilities[first_rows(design)][known], design.weights[known]
    reason = next((finding.note for finding in findings if finding.experts), "")
    reason = reason or "not converged" * (solution.estimate.status != "converged")
    reasons = np.where(weights @ p < _FEWEST, reason or "too few subjects", reason)
    g = _orthonormal(np.hstack([_given(solution)[known], *[z] * seen]))
    variation, shares = _variation(solution, known, g, z), bool(np.isin(z, (0, 1)).all())
    members = np.eye(k)[p.argmax(1)].T * weights
    naive = members @ z / np.where(members.any(1), members.sum(1), np.nan)[:, None]
    table = _means(variation, reasons, naive, level, levels, shares)
    joint = _joint(variation, reasons, shares)
    differences = _differences(variation, reasons, level, levels, shares)
    first = f"Is {values.name!r} the same in all classes? {joint}"
    return ClassComparison(table, *joint[:4], (first, *notes), differences)


def _columns(solution: Solution, parts: tuple[str, ...]) -> set[str]:
    return {name for f in factors_of(solution.encoder.formulas, parts) for name in f.columns}


def _among_responses(solution: Solution, values: pd.Series) -> bool:
    """By its name; or by its values, as for a copy of each subject's first response."""
    design, formulas = solution.design, solution.encoder.formulas
    names = [*response_of(formulas).columns, *formulas.all_observed]
    if values.name in names:
        return True
    if values.dtype.kind not in "iuf" or values.nunique() <= MOST_LEVELS:  # few agree by chance
        return False
    z = values.astype(float).reindex(design.subject).to_numpy()
    columns = [design.y, *design.table[names].select_dtypes("number").astype(float).to_numpy().T]
    agree = (np.isclose(column, z, _SAME, 0) for column in columns)
    return any(np.bincount(design.subject, rows)[values.index].all() for rows in agree)


def _given(solution: Solution) -> np.ndarray:
    """By subject: the gate's terms, its further observed columns, and where those are missing."""
    design, by_row = solution.design, len(solution.encoder.formulas.observed)
    gate = design.gate[first_rows(design)]
    if not solution.encoder.formulas.subject_observed:
        return gate
    own = pd.DataFrame(design.observed[:, by_row:]).groupby(design.subject).first()
    return np.hstack([gate, own.fillna(0), own.isna()])


def _regress(p: np.ndarray, g: np.ndarray, z: np.ndarray, weights: np.ndarray) -> _Regression:
    (n, k), sizes = p.shape, np.maximum(weights @ p, TINY)
    x = (p[:, :, None] * g[:, None]).reshape(n, -1)
    _, values, right = np.linalg.svd(np.sqrt(weights)[:, None] * x, full_matrices=False)
    kept = values > _COLLINEAR * values[0]
    root = right[kept].T / values[kept]  # root root' inverts the cross-products
    white = x @ root
    coefficients = (root @ (white.T * weights) @ z).reshape(k, g.shape[1], -1)
    centres = (p.T * weights) @ g / sizes[:, None]
    means = np.einsum("kg,kgl->kl", centres, coefficients)
    shares = white @ np.einsum("kg,kgr->rk", centres, root.reshape(k, g.shape[1], -1))
    each = np.einsum("sg,kgl->skl", g, coefficients)
    leverage = np.minimum((white**2).sum(1) * np.minimum(weights, 1), _MOST_LEVERAGE)
    residuals = (z - np.einsum("sk,skl->sl", p, each)) / np.sqrt(1 - leverage)[:, None]
    return _Regression(means, shares, residuals, (p / sizes)[..., None] * (each - means))


def _variation(solution: Solution, known: np.ndarray, g: np.ndarray, z: np.ndarray) -> _Variation:
    """The class probabilities are estimates, so each subject also moves the means by its score."""
    design, theta, objective = solution.design, solution.theta, solution.objective
    rows, weights = first_rows(design)[known], design.weights[known]
    fit = _regress(solution.responsibilities[rows], g, z, weights)
    root = solution.covariances.root[:, solution.covariances.root.any(0)]
    slopes = np.zeros((root.shape[1], *fit.means.shape))
    for slope, axis in zip(slopes, root.T, strict=True):
        for step in (_STEP, -_STEP):
            p = objective.responsibilities(theta + step * axis)[rows]
            slope += _regress(p, g, z, weights).means / (2 * step)
    rest = np.zeros((len(design.w), *fit.means.shape))
    rest[known] = fit.spread
    for part in objective.by_subject(theta):
        rest[part.subjects] += np.tensordot(part.scores @ root, slopes, 1)
    return _Variation(fit, weights, np.sqrt(design.weights)[:, None, None] * rest)


def _orthonormal(given: np.ndarray) -> np.ndarray:
    """A column of ones, and uncorrelated columns of variance 1 that span those given with it."""
    varying = given[:, np.ptp(given, axis=0) > 0]
    centred = (varying - varying.mean(0)) / varying.std(0)
    left, values, _ = np.linalg.svd(centred, full_matrices=False)
    kept = values > _COLLINEAR * values.max(initial=0)
    return np.column_stack([np.ones(len(given)), np.sqrt(len(given)) * left[:, kept]])


def _means(
    variation: _Variation,
    reasons: np.ndarray,
    naive: np.ndarray,
    level: float,
    levels: pd.Index | None,
    shares: bool,
) -> Summary:
    estimate, each = variation.fit.means, np.eye(len(reasons))
    df = np.where(reasons == "", variation.df(each), np.nan)[:, None]
    error = np.where(np.isnan(df), np.nan, variation.errors(each))
    quantile, note = scipy.stats.t.ppf((1 + level) / 2, df), reasons[:, None]
    lower, upper = estimate - quantile * error, estimate + quantile * error
    if shares:
        inside = np.clip(estimate, 0, 1)
        cut = (np.abs(estimate - inside) > _COLLINEAR) & (note == "")
        note, estimate = np.where(cut, "cut to lie between 0 and 1", note), inside
        per_trial = variation.weights @ variation.fit.shares**2
        lower, upper = _score_interval(estimate, error, quantile, per_trial[:, None])
    columns = {"estimate": estimate, "std_error": error, "lower": lower, "upper": upper, "df": df}
    index = pd.RangeIndex(len(reasons), name="expert").to_frame()
    return _by_level(columns | {"by_assignment": naive, "note": note}, index, levels)


def _score_interval(
    share: np.ndarray, error: np.ndarray, quantile: np.ndarray, per_trial: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Wilson's: the s within reach of `share` when the variance grows by per_trial s (1 - s)."""
    growth = quantile**2 * per_trial
    tilt = growth * (0.5 - share)
    half = np.sqrt(tilt**2 + (1 + growth) * (quantile * error) ** 2)
    lower, upper = (share + (tilt + side * half) / (1 + growth) for side in (-1, 1))
    return np.clip(lower, 0, 1), np.clip(upper, 0, 1)


def _differences(
    variation: _Variation, reasons: np.ndarray, level: float, levels: pd.Index | None, shares: bool
) -> Summary:
    """Shares are tested with one variance for all classes, as a rare level may have none in one."""
    k, fit = len(reasons), variation.fit
    against, expert = np.array(list(itertools.combinations(range(k), 2))).T
    contrasts = np.eye(k)[expert] - np.eye(k)[against]
    note = np.where(reasons[expert] == "", reasons[against], reasons[expert])[:, None]
    df = np.where(note == "", variation.df(contrasts)[:, None], np.nan)
    estimate = contrasts @ fit.means
    tested = error = np.where(note == "", variation.errors(contrasts), np.nan)
    half = scipy.stats.t.ppf((1 + level) / 2, df) * error
    lower, upper = estimate - half, estimate + half
    if shares:
        pooled = [variation.covariance(c[None], pooled=True)[0, :, 0] for c in contrasts]
        tested = np.sqrt([np.diag(matrix) for matrix in pooled])
        lower, upper = _recovered(variation, expert, against, error, level)
    with np.errstate(all="ignore"):
        p_value = 2 * scipy.stats.t.sf(np.abs(estimate / tested), df)
    if shares:
        estimate = contrasts @ np.clip(fit.means, 0, 1)
    columns = {"estimate": estimate, "std_error": error, "lower": lower, "upper": upper}
    index = pd.DataFrame({"expert": expert, "against": against})
    return _by_level(columns | {"p_value": p_value, "df": df, "note": note}, index, levels)


def _recovered(
    variation: _Variation, a: np.ndarray, b: np.ndarray, error: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Newcombe's interval for shares a less b, from their own intervals and their correlation."""
    share, each = np.clip(variation.fit.means, 0, 1), np.eye(len(variation.fit.means))
    own = variation.errors(each)
    quantile = scipy.stats.t.ppf((1 + level) / 2, variation.df(each))[:, None]
    per_trial = (variation.weights @ variation.fit.shares**2)[:, None]
    down, up = np.abs(np.stack(_score_interval(share, own, quantile, per_trial)) - share)
    shared = (own[a] ** 2 + own[b] ** 2 - error**2) / np.maximum(2 * own[a] * own[b], TINY)
    r = np.clip(shared, -1, 1)
    below, above = (
        np.sqrt(np.maximum(x**2 + y**2 - 2 * r * x * y, 0))
        for x, y in ((down[a], up[b]), (up[a], down[b]))
    )
    gap = share[a] - share[b]
    return np.maximum(gap - below, -1), np.minimum(gap + above, 1)


def _joint(variation: _Variation, reasons: np.ndarray, shares: bool) -> Joint:
    """With certain classes, that of shares is all but Pearson's chi-squared test."""
    if (reasons != "").any():
        return Joint(refusal=f"a class's mean has no error ({reasons[reasons != ''][0]})")
    k, means = len(reasons), variation.fit.means
    contrasts, width = np.eye(k)[1:] - np.eye(k)[0], max(means.shape[1] - 1, 1)  # shares sum to 1
    gaps = (contrasts @ means)[:, :width].ravel()
    covariance = variation.covariance(contrasts, pooled=shares)[:, :width, :, :width]
    statistic = gaps @ np.linalg.lstsq(covariance.reshape(len(gaps), -1), gaps)[0]
    if shares:
        return joint_test(statistic, len(gaps), variation.weights.sum() - 1, hotelling=False)
    own = variation.fit.shares @ contrasts.T
    white = np.linalg.qr(np.sqrt(variation.weights)[:, None] * own)[0]
    # The degrees of freedom of the Wishart matrix that varies as much as this covariance does.
    effective = k * (k - 1) / 2 / np.sum((white**2).sum(1) ** 2 / variation.weights)
    return joint_test(statistic, k - 1, max(effective - 1, 1))


def _by_level(
    columns: dict[str, np.ndarray], index: pd.DataFrame, levels: pd.Index | None
) -> Summary:
    """Columns that broadcast to [rows of `index`, L], one level after another."""
    shape = len(index), 1 if levels is None else len(levels)
    if levels is not None:
        index = pd.DataFrame({"level": levels}).merge(index.reset_index(drop=True), "cross")
    labels = pd.MultiIndex.from_frame(index) if index.shape[1] > 1 else index.index
    flat = {name: np.broadcast_to(values, shape).T.ravel() for name, values in columns.items()}
    return Summary(flat, labels)


def _as_numbers(values: pd.Series, categorical: bool | None) -> tuple[np.ndarray, pd.Index | None]:
    """[subjects, 1], or an indicator for each level and the levels."""
    name, values = values.name, values.infer_objects()
    if not isinstance(categorical, bool | None):
        raise DataError(f"categorical must be True, False or None, not {show(categorical)}.")
    if values.nunique() < 2:
        raise DataError(f"{name!r} has the same value for all subjects, so nothing to compare.")
    numeric = values.dtype.kind in "iufb"
    if categorical is None:
        categorical = not numeric or values.dtype.kind == "b"
    if not categorical:
        if not numeric or not np.isfinite(z := values.to_numpy(float)).all():
            raise DataError(
                f"{name!r} must hold finite numbers. Correct it, or use categorical=True."
            )
        return z[:, None], None
    codes, levels = pd.factorize(values, sort=True)
    if len(levels) > MOST_LEVELS:
        raise DataError(
            f"{name!r} has {len(levels):,} levels, and the limit is {MOST_LEVELS}. Merge some; or "
            "if it holds numbers, convert it with pandas.to_numeric."
        )
    return np.eye(len(levels))[codes], pd.Index(np.asarray(levels))


def _by_subject(solution: Solution, column: object, data: TableLike) -> pd.Series:
    """The values of those of the fit's subjects that have one, under their places in the fit."""
    design, subject = solution.design, solution.encoder.formulas.subject_column
    if isinstance(column, str):
        table = design.table if data is None else with_joined_ids(as_table(data), subject)
        if data is None and not has_column(table, column):
            raise DataError(
                f"The fit keeps only the columns of its model, and {column!r} is not one. Give "
                f"the table that has it: fit.compare_classes({column!r}, data)."
            )
        found = read_columns(table, [column, str(subject)], subject)
        rows = np.flatnonzero(found.complete(found.values))
        values = pd.Series(found.values[column][rows], name=column)
        ids = pd.Index(found.values[str(subject)][rows])
    elif isinstance(column, pd.Series | Mapping) and data is None:
        values = pd.Series(column)
        values, ids = values.rename(values.name or "the column"), values.index
        if ids.name != subject and isinstance(column, pd.Series):
            raise DataError(
                f"A Series must be indexed by {subject!r}, as in data.groupby({subject!r})"
                "[name].first(), or its row numbers could pass for ids. Or give a name and data."
            )
    else:
        raise DataError(
            "compare_classes() takes a column's name and its table, or else a Series or dict by "
            f"id alone, not {type(column).__name__}."
        )
    given = values.notna().to_numpy() & ~ids.isna()
    codes, distinct = pd.factorize(ids[given])
    place = match_ids(design.subject_ids, distinct)[codes]
    values = values[given][place >= 0].set_axis(place[place >= 0])
    if values.empty:
        raise DataError(f"No subject of the fit has a value of {values.name!r}. Check the ids.")
    if (varies := values.groupby(level=0).nunique() > 1).any():
        raise DataError(
            f"{values.name!r} varies within subject {show(design.subject_ids[varies.idxmax()])}. "
            "Give one value a subject, such as its first or its mean."
        )
    return values[~values.index.duplicated()].sort_index()
