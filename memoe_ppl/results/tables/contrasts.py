"""Functions of the parameters, with errors by the delta method: singly, and all at once."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.optimize

from memoe_ppl.design.limits import check_count
from memoe_ppl.design.messages import show
from memoe_ppl.errors import DataError
from memoe_ppl.estimation.diagnosis.findings import Finding
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.uncertainty.standard_errors import covariance_of, errors_of
from memoe_ppl.results.tables import intervals
from memoe_ppl.results.tables.estimates import coordinates, entry_name
from memoe_ppl.results.tables.hypotheses import Hypothesis, Value, read_hypotheses
from memoe_ppl.results.tables.summary import Quantity, Summary, method_note, quantities
from memoe_ppl.results.tables.wald import Joint, WaldTest, joint_test

_CANCELLED = 1e-10  # of its terms' size; a sum this small is rounding error
_REDUNDANT = 1e-7  # of a hypothesis's own error; less than this is new beside the earlier ones
_CONTRADICTION = 1e-4  # standard errors by which a redundant hypothesis may miss the others'
_FAR = 1e6  # a quantile at which an interval has reached the ends of the parameter's range
_FIXED = "fixed"
_DERIVED = ("sd_u", "cor_u", "sd_ratio")  # nonlinear functions of other names
_AT_ROOT = 1e-12  # far below any printed digit of an interval's end


class _Row(NamedTuple):
    estimate: float
    std_error: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    p_value: float = np.nan
    df: float = np.nan
    note: str = ""


class _Tested(NamedTuple):
    """A hypothesis's row, and the quantity that is 0 under it."""

    row: _Row
    gap: float
    slope: np.ndarray
    linear: bool
    t: float = np.nan  # the statistic behind the row's p-value


class _Parameters:
    """Every name of the summary, and the fixed and mirrored entries that it leaves out."""

    def __init__(self, solution: Solution, findings: list[Finding], kind: str) -> None:
        self.solution, self.findings, self.kind = solution, findings, kind
        # A direction is ruled out for a whole expression: a sum may be known where no term is.
        by_name = [dataclasses.replace(finding, rules_out=None) for finding in findings]
        coords = coordinates(solution)
        self.entries: dict[str, tuple[Quantity, tuple[int, ...]]] = {}
        for quantity in quantities(solution, by_name, kind):
            for at in np.ndindex(quantity.estimate.shape):
                name = entry_name(quantity.name, quantity.dims, at, coords)
                mirrored = (*at[:-2], *at[:-3:-1])
                if name not in self.entries or quantity.shown[at] or quantity.shown[mirrored]:
                    self.entries[name] = quantity, at
        self.estimates = {name: float(q.estimate[at]) for name, (q, at) in self.entries.items()}

    def test(self, hypothesis: Hypothesis, level: float) -> _Tested:
        _, left, right = hypothesis
        if not left.partials:
            return self._mirrored(self.test(Hypothesis("", right, left), level))
        if left.call and left.call[0].inverse and not right.partials:
            return self._through(left, right, level)
        value = hypothesis.difference
        slope, reason = self._slope(value)
        derived = any(self.entries[name][0].name in _DERIVED for name in value.partials)
        size = sum(abs(partial * self.estimates[name]) for name, partial in value.partials.items())
        gap = (
            0.0 if reason == _FIXED and abs(value.estimate) <= _CANCELLED * size else value.estimate
        )
        row, t = _Row(gap, note=reason), np.nan
        if not reason:
            row, t = self._row(value, slope, level)
        return _Tested(row, gap, slope, value.linear and not derived, t)

    def _through(self, left: Value, right: Value, level: float) -> _Tested:
        """exp(x) = c is x = log(c), and its interval is that of x, mapped."""
        assert left.call is not None and left.call[0].inverse is not None
        (function, inner), target = left.call, right.estimate
        with np.errstate(all="ignore"):
            null = left.call[0].inverse(target)
            shift = null if np.isfinite(null) else 0.0
            tested = self.test(Hypothesis("", inner._replace(call=None), Value(shift, {})), level)
            row = tested.row._replace(
                estimate=left.estimate - target,
                std_error=tested.row.std_error * function.slope(inner.estimate),
                lower=function.value(tested.row.lower + shift) - target,
                upper=function.value(tested.row.upper + shift) - target,
            )
        if not np.isfinite(null) and np.isfinite(row.std_error):
            row = _untested(row, f"not tested: it cannot be {target:g}")
        return tested._replace(row=row)

    @staticmethod
    def _mirrored(tested: _Tested) -> _Tested:
        row = tested.row
        return tested._replace(
            row=row._replace(estimate=-row.estimate, lower=-row.upper, upper=-row.lower)
        )

    def _slope(self, value: Value) -> tuple[np.ndarray, str]:
        """The derivative in theta, and why there is no standard error, if there is none."""
        terms, reason = [], ""
        for name, partial in value.partials.items():
            quantity, at = self.entries[name]
            if partial != 0 and not (quantity.name == "cor_u" and at[-1] == at[-2]):
                own, fixed = quantity.slope[at], quantity.reason[at].startswith(_FIXED)
                terms.append(partial * (np.nan_to_num(own) if fixed else own))  # 0 / 0 in a root
                reason = reason or ("" if fixed else quantity.reason[at])
        stacked = np.reshape(terms, (len(terms), len(self.solution.theta)))
        slope = stacked.sum(0)
        if not np.isfinite(slope).all():
            return np.zeros_like(slope), reason or "on the boundary"
        slope[np.abs(slope) <= _CANCELLED * np.abs(stacked).sum(0)] = 0
        if not slope.any():
            return slope, reason or _FIXED
        return slope, reason or self._ruled_out(slope)

    def _ruled_out(self, slope: np.ndarray) -> str:
        notes = (f.note for f in self.findings if f.rules_out and f.rules_out(slope).any())
        return next(notes, "")

    def _row(self, value: Value, slope: np.ndarray, level: float) -> tuple[_Row, float]:
        """With its t statistic. A linear function of one parameter gets the summary's interval."""
        gap, partials = value.estimate, value.partials
        error, df, stand_in = (part[0] for part in errors_of(self.solution, slope[None], self.kind))
        if np.isnan(error):
            return _Row(gap, note="too few subjects for a sandwich"), np.nan
        # The row is factor * (estimate - null).
        factor, estimate, null = 1.0, gap, 0.0
        interval: intervals.Interval = intervals.wald
        shape: tuple[int, ...] = ()
        at: tuple[int, ...] = ()
        if value.linear and len(partials) == 1:
            ((name, factor),) = partials.items()
            (quantity, at), estimate = self.entries[name], self.estimates[name]
            if untested := np.broadcast_to(quantity.untested, quantity.shown.shape)[at]:
                return _Row(gap, error, note=str(untested)), np.nan
            interval, shape, null = quantity.interval, quantity.shown.shape, estimate - gap / factor
            if abs(null - round(null)) <= _CANCELLED * abs(estimate):  # ranges end at whole numbers
                null = round(null)

        @np.errstate(all="ignore")
        def ends(quantile: float) -> np.ndarray:
            parts = (np.full((*shape, 1), x) for x in (estimate, error / abs(factor), quantile))
            return interval(*parts)[at] - null

        if null and np.isnan(ends(1.0)).any():  # as for a simplex or cutpoints
            interval = intervals.wald
        far = _FAR * max(1.0, abs(gap) / error)
        lowest, highest = ends(far)
        lower, upper = np.sort(factor * ends(scipy.stats.t.ppf((1 + level) / 2, df)))
        row = _Row(gap, error, lower, upper, df=df, note=stand_in and f"model-based: {stand_in}")
        if np.isnan(lowest):
            return _untested(row, "not tested: other entries bound it"), np.nan
        if not lowest < 0 < highest:
            return _untested(row, f"not tested: {null:g} is not inside its range"), np.nan
        t = abs(gap) / error if interval is intervals.wald else _reaching_zero(ends, far)
        return row._replace(p_value=2 * scipy.stats.t.sf(t, df)), t

    def joint(self, tests: list[_Tested]) -> Joint:
        free = [each for each in tests if each.row.note != _FIXED]
        if lacking := [each.row.note for each in free if np.isnan(each.row.p_value)]:
            return Joint(refusal=f"a row has no test of its own ({lacking[0]})")
        if not free:
            return Joint(refusal="nothing in it is estimated")
        if any(each.gap for each in tests if each.row.note == _FIXED):
            return Joint(refusal="a row is fixed at another value than 0")
        gaps, slopes = np.array([t.gap for t in free]), np.array([t.slope for t in free])
        root = self.solution.covariances.root
        sizes = np.linalg.norm(slopes @ root, axis=1)
        gaps, slopes = gaps / sizes, slopes / sizes[:, None]
        kept = _independent(slopes @ root)
        made_of = np.linalg.lstsq((slopes[kept] @ root).T, (slopes @ root).T)[0].T
        missed = np.abs(gaps - made_of @ gaps[kept]).max()
        if missed > _CONTRADICTION and all(each.linear for each in free):
            return Joint(df=len(kept), refusal="the hypotheses contradict one another")
        if len(kept) == 1:
            return joint_test(free[kept[0]].t ** 2, 1, free[kept[0]].row.df)
        return self._several(gaps[kept], slopes[kept])

    def _several(self, gaps: np.ndarray, slopes: np.ndarray) -> Joint:
        """Along the axes on which the sandwich and the model's covariance are both diagonal, so
        that nothing depends on how the hypotheses were written."""
        solution, rank, model = self.solution, len(gaps), self.solution.covariances.model
        triangle = np.linalg.qr((slopes @ solution.covariances.root).T, mode="r")
        turn = scipy.linalg.solve_triangular(triangle, np.eye(rank)).T
        if self.kind != "model":
            small = self.kind == "small-sample"
            own = (
                model @ solution.leverage.squared_scores @ model
                if small
                else covariance_of(solution, "sandwich")
            )
            turn = np.linalg.eigh(turn @ slopes @ own @ (turn @ slopes).T)[1].T @ turn
        gaps, slopes = turn @ gaps, turn @ slopes
        if reason := self._ruled_out(slopes):
            return Joint(df=rank, refusal=f"a combination of the rows is {reason}")
        errors = errors_of(solution, slopes, self.kind)
        df = (
            _pooled_df(solution, slopes, errors.df) if self.kind == "small-sample" else errors.df[0]
        )
        hotelling = self.kind != "model" and bool((errors.stand_in == "").any())
        return joint_test(np.sum((gaps / errors.std_error) ** 2), rank, df, hotelling)


def _reaching_zero(ends: Callable[[float], np.ndarray], far: float) -> float:
    """The quantile, below `far`, at which an interval first holds 0."""

    def shortfall(quantile: float) -> float:
        lower, upper = ends(quantile)
        return max(lower, -upper)

    if shortfall(0.0) <= 0:
        return 0.0
    return scipy.optimize.bisect(shortfall, 0.0, far, xtol=_AT_ROOT, maxiter=200)


def _untested(row: _Row, note: str) -> _Row:
    return row._replace(p_value=np.nan, note="; ".join(filter(None, [row.note, note])))


def _independent(rows: np.ndarray) -> list[int]:
    """Of rows of length 1, those that are no combination of earlier ones."""
    kept, basis = [], np.zeros((0, rows.shape[1]))
    for place, row in enumerate(rows):
        for _ in range(2):  # the second pass removes the first one's rounding error
            row = row - row @ basis.T @ basis
        if (size := np.linalg.norm(row)) > _REDUNDANT:
            kept.append(place)
            basis = np.vstack([basis, row / size])
    return kept


def _pooled_df(solution: Solution, axes: np.ndarray, along: np.ndarray) -> float:
    """The harmonic mean of the degrees of freedom over all directions among orthonormal `axes`.

    A Wishart matrix has the same in every direction. The variance of a sandwich is quartic in the
    direction, so the axes and the diagonals between them give its mean over the sphere.
    """
    q, pairs = len(axes), np.array(list(itertools.combinations(range(len(axes)), 2)))
    first, second = axes[pairs.T]
    diagonals = np.vstack([first + second, first - second]) / np.sqrt(2)
    between = errors_of(solution, diagonals, "small-sample").df
    mean = ((4 - q) * np.sum(1 / along) + 2 * np.sum(1 / between)) / (q * (q + 2))
    both = np.append(along, between)
    return float(1 / np.clip(mean, 1 / both.max(), 1 / both.min()))


def wald_test(
    solution: Solution, findings: list[Finding], expressions: object, kind: str, level: float
) -> WaldTest:
    parameters, labels, tests = _Parameters(solution, findings, kind), [], []
    for label, text in _labelled(expressions):
        found = read_hypotheses(text, parameters.estimates)
        for hypothesis in found:
            own = label if len(found) == 1 else f"{label}: {hypothesis.text}"
            labels.append(hypothesis.text if label is None else own)
            tests.append(parameters.test(hypothesis, level))
    joint, rows = parameters.joint(tests), [each.row for each in tests]
    table = _table(rows, pd.Index(labels, name="expression"), findings, kind, level)
    return WaldTest(table, *joint[:4], (str(joint), *table.attrs["notes"]))


def odds_ratios(
    solution: Solution, findings: list[Finding], reference: int, kind: str, level: float
) -> Summary:
    k, terms = solution.problem.spec.n_experts, solution.encoder.gate_terms
    if k == 1 or all(site.name != "alpha" for site in solution.problem.density.sites):
        cause = "one expert" if k == 1 else "a gate without the parameter 'alpha'"
        raise DataError(f"This model has {cause}, so no odds ratios. See fit.gate_probabilities().")
    if (reference := check_count("reference", reference, 0)) >= k:
        raise DataError(f"reference must be an expert from 0 to {k - 1}, not {reference}.")
    parameters, rows = _Parameters(solution, findings, kind), []
    others = [expert for expert in range(k) if expert != reference]
    for expert, term in itertools.product(others, terms):
        own, base = f"alpha[{expert}, {term}]", f"alpha[{reference}, {term}]"
        gap = Value(parameters.estimates[own] - parameters.estimates[base], {own: 1, base: -1})
        row = parameters.test(Hypothesis("", gap, Value(0.0, {})), level).row
        with np.errstate(over="ignore"):
            ratio, lower, upper = np.exp([row.estimate, row.lower, row.upper])
            rows.append(_Row(ratio, ratio * row.std_error, lower, upper, *row[4:]))
    index = pd.MultiIndex.from_product([others, terms], names=["expert", "gate_term"])
    table = _table(rows, index, findings, kind, level)
    meaning = (
        f"Odds of each expert against expert {reference}: a term's row is the factor for one unit "
        "more, and the intercept's the odds at 0. The p-values test for 1."
    )
    table.attrs["notes"] = (meaning, *table.attrs["notes"])
    return table


def _labelled(expressions: Any) -> list[tuple[str | None, str]]:
    pairs: list[tuple[str | None, Any]]
    if isinstance(expressions, Mapping):
        pairs = [(str(label), text) for label, text in expressions.items()]
    elif isinstance(expressions, Iterable) and not isinstance(expressions, str):
        pairs = [(None, text) for text in expressions]
    else:
        pairs = [(None, expressions)]
    if not pairs or not all(isinstance(text, str) for _, text in pairs):
        raise DataError(
            "test() takes an expression such as 'beta[0, t] - beta[1, t]', or a list or dict of "
            f"them, not {show(expressions)}."
        )
    return pairs


def _table(
    rows: list[_Row],
    index: pd.Index,
    findings: list[Finding],
    kind: str,
    level: float,
) -> Summary:
    table = Summary(rows, index, list(_Row._fields))
    table.attrs["notes"] = (method_note(kind, level), *map(str, findings))
    return table
