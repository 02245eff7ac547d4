"""Fits of one data set, side by side."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import scipy.special

from memoe_ppl import arviz_lines
from memoe_ppl.design import match_ids
from memoe_ppl.design.encoding.arrays import take_rows
from memoe_ppl.design.limits import check_choice
from memoe_ppl.errors import CollapsedVarianceWarning, DataError
from memoe_ppl.prediction.predictive.scales import log_jacobians, original_responses, transform_for
from memoe_ppl.results.arviz.inference_data import labels
from memoe_ppl.results.checks.loo import leave_one_out, total_with_error
from memoe_ppl.results.fit import Fit
from memoe_ppl.results.methods.fitted import findings_of, solution_of

_BAD_K = 0.7  # importance sampling with a larger Pareto k is of no use
_ROUNDING = 1e-12  # relative; undoing a transform changes a response by less


class _LeftOutScores(NamedTuple):
    """A fit's leave-one-out scores, by the subjects that all the fits share."""

    elpd: np.ndarray  # of one copy of each subject
    n_bad: int
    approximation_k: float


class _Scaled(NamedTuple):
    """A fit, with its responses on the scale of the comparison."""

    fit: Fit
    y: np.ndarray
    log_jacobian: np.ndarray  # by subject


def criteria(fit: Fit, n_subjects: float | None = None) -> dict[str, float]:
    """Likelihood and information criteria. ICL is BIC plus twice the entropy of the labels."""
    solution = solution_of(fit)
    weights, subject = solution.row_weights, solution.design.subject
    if solution.problem.spec.label_process.by_subject:
        weights = weights / np.bincount(subject)[subject]
    doubt = float(weights @ scipy.special.entr(solution.responsibilities).sum(1))
    k = solution.problem.spec.n_experts
    bic = -2 * fit.log_likelihood + fit.n_parameters * np.log(n_subjects or solution.n_subjects)
    return {
        "log_likelihood": fit.log_likelihood,
        "n_parameters": fit.n_parameters,
        "aic": fit.aic,
        "bic": bic,
        "icl": bic + 2 * doubt,
        "entropy": 1 - doubt / (weights.sum() * np.log(k)) if k > 1 else np.nan,
        "converged": fit.converged,
    }


def degeneracy(fit: Fit) -> str:
    """What is wrong with the fit's experts, such as "duplicate expert"; empty if nothing is."""
    return ", ".join(dict.fromkeys(finding.note for finding in findings_of(fit) if finding.experts))


def problem_of(fit: Fit) -> str:
    """Why a fit is not to be chosen; empty if it is sound."""
    return degeneracy(fit) or ("" if fit.converged else "not converged")


def compare(
    fits: Mapping[str, Fit],
    *,
    by: str = "bic",
    scale: str = "formula",
    loo: bool | Literal["psis"] = True,
    draws: int = 1000,
    seed: int = 0,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Rank fits of the same responses, best first. The unit is the subject throughout.

    A `MoE` without ``subject=`` takes its subjects from the other fits. A fit that did not
    converge, or whose likelihood is raised by a collapsed variance, goes last.

    Parameters
    ----------
    fits
        The fits by name.
    by
        "bic", "aic", "icl" or "loo".
    scale
        "original" makes every likelihood that of the column behind the formula's left side, with
        the Jacobian, so that a model of ``y`` compares with one of ``log(y)``.
    loo
        Whether to add leave-one-subject-out cross-validation, by `Fit.loo`. "psis" gives its
        Bayesian form instead, by Pareto-smoothed importance sampling.
    draws, seed
        For `Fit.to_inference_data`, with ``loo="psis"``. `Fit.loo` draws nothing.

    Returns
    -------
    pandas.DataFrame
        ``log_likelihood``, ``n_parameters``, ``aic``, ``bic``, ``icl``, ``entropy`` (1 when every
        label is certain) and ``converged``. With LOO: ``elpd_loo`` and ``loo_se``; ``elpd_diff``
        from the highest, and its standard error ``diff_se``; ``n_bad_k``, the subjects whose value
        cannot be trusted (`Fit.loo` names them; under "psis", those with Pareto k over 0.7);
        ``approximation_k``, the Pareto k of the draws, which is NaN without any; and
        ``loo_reliable``, true where neither is a concern. Last is ``problem``, which is empty for
        a sound fit and otherwise says how it is degenerate, or that it did not converge.
    """
    if isinstance(loo, str) and loo != "psis":
        raise DataError(f"loo must be True, False or 'psis', not {loo!r}.")
    check_choice("by", by, ("bic", "aic", "icl", *["loo"] * bool(loo)))
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(f, Fit) for f in fits.values())
    ):
        raise DataError(
            "compare takes fits by name, such as compare({'memoe': fit, 'lmm': other})."
        )
    reference = min(fits, key=lambda name: fits[name].n_subjects)
    scaled = {name: _on_scale(fit, scale) for name, fit in fits.items()}
    units = {
        name: _units(name, each, reference, scaled[reference]) for name, each in scaled.items()
    }
    weights = solution_of(fits[reference]).design.weights
    table = pd.DataFrame([criteria(fit, weights.sum()) for fit in fits.values()], list(fits))
    # What one copy of each subject gains on that scale
    gains = np.array([np.bincount(units[name], each.log_jacobian) for name, each in scaled.items()])
    table["log_likelihood"] += gains @ weights
    table[["aic", "bic", "icl"]] -= 2 * (gains @ weights)[:, None]
    if loo:
        found = [
            _by_draws(fit, units[name], draws, seed, progress)
            if loo == "psis"
            else _by_steps(fit, units[name], progress)
            for name, fit in fits.items()
        ]
        elpd = np.array([scores.elpd for scores in found]) + gains
        table["elpd_loo"], table["loo_se"] = total_with_error(elpd, weights)
        behind = elpd - elpd[np.argmax(table["elpd_loo"].fillna(-np.inf))]
        table["elpd_diff"], table["diff_se"] = total_with_error(behind, weights)
        table["n_bad_k"] = [scores.n_bad for scores in found]
        table["approximation_k"] = [scores.approximation_k for scores in found]
        close = (table["approximation_k"] <= _BAD_K) | (loo != "psis")
        table["loo_reliable"] = (table["n_bad_k"] == 0) & close
    table["problem"] = [problem_of(fit) for fit in fits.values()]
    unranked = [
        not fit.converged or any(f.category is CollapsedVarianceWarning for f in findings_of(fit))
        for fit in fits.values()
    ]
    order = np.lexsort((-table["elpd_loo"] if by == "loo" else table[by], unranked))
    return table.iloc[order].rename_axis("model")


def _by_steps(fit: Fit, unit: np.ndarray, progress: bool | None) -> _LeftOutScores:
    solution, design = solution_of(fit), solution_of(fit).design
    if len(unit) > unit.max() + 1:  # its subjects are single rows, which must leave together
        design = take_rows(design, np.arange(len(design.y)), unit[design.subject])
        solution, unit = replace(solution, design=design, ready=None), np.arange(len(design.w))
    found = leave_one_out(solution, findings_of(fit), fit.method, progress)
    elpd = np.bincount(unit, found.pointwise / design.weights)
    return _LeftOutScores(elpd, int((found.table["problem"] != "").sum()), np.nan)


def _by_draws(
    fit: Fit, unit: np.ndarray, draws: int, seed: int, progress: bool | None
) -> _LeftOutScores:
    data = fit.to_inference_data(draws, seed, progress=progress)
    ids = labels(solution_of(fit).design.subject_ids)
    drawn = data.log_likelihood["y"].sel(subject=ids).to_numpy().reshape(-1, len(unit))
    drawn = drawn / solution_of(fit).design.weights
    elpd, k = arviz_lines.loo(np.array([np.bincount(unit, row) for row in drawn]))
    return _LeftOutScores(elpd, int((~(k <= _BAD_K)).sum()), data.posterior.attrs["pareto_k"])


def _on_scale(fit: Fit, scale: str) -> _Scaled:
    solution, design = solution_of(fit), solution_of(fit).design
    y, by_row = design.y.copy(), np.zeros(len(design.y))
    if (transform := transform_for(solution, scale)) is not None:
        y[design.measured] = original_responses(solution, solution.measured.design, transform)
        by_row[design.measured] = log_jacobians(solution, solution.measured.design, transform)
    return _Scaled(fit, y, np.bincount(design.subject, by_row))


def _units(name: str, scaled: _Scaled, reference_name: str, base: _Scaled) -> np.ndarray:
    """For each of the fit's subjects, the reference's subject that holds it."""
    fit, reference = scaled.fit, base.fit
    ours, theirs = (replace(solution_of(each.fit).design, y=each.y) for each in (scaled, base))
    names = {solution_of(f).encoder.response_name for f in (fit, reference)}

    def refuse(reason: str) -> DataError:
        return DataError(
            f"{name!r} and {reference_name!r} were fitted to different data: {reason}. Their "
            "likelihoods cannot be compared. Fit both to the same complete rows and response."
            + " If one response is a transform of the other, pass scale='original'."
            * (len(names) > 1)
        )

    if len(ours.y) != len(theirs.y):
        raise refuse(f"{len(ours.y)} rows against {len(theirs.y)}")
    supports = [solution_of(f).problem.density.support for f in (fit, reference)]
    if len({support in ("count", "binary") for support in supports}) > 1:
        raise refuse("one takes the response as discrete and the other as continuous")
    if solution_of(fit).encoder.formulas.subject_column:
        unit = match_ids(theirs.subject_ids, ours.subject_ids)
    elif np.array_equal(ours.y, theirs.y, equal_nan=True):
        unit = theirs.subject
    else:  # rows in another order: pair them by response and label
        unit = np.empty(len(ours.y), int)
        ours_order, theirs_order = (
            np.lexsort((d.index[d.rows].to_flat_index().map(str).to_numpy(str), d.y))
            for d in (ours, theirs)
        )
        unit[ours_order] = theirs.subject[theirs_order]
    if (unit < 0).any():
        raise refuse("their subjects differ")
    mine, other = _seen(fit) | {"responses": ours.y}, _seen(reference) | {"responses": theirs.y}
    if all(solution_of(f).problem.density.bounded_by == "trials" for f in (fit, reference)):
        mine["trials"], other["trials"] = ours.bounds[:, 0], theirs.bounds[:, 0]
    if mine.keys() != other.keys():
        only = sorted(mine.keys() ^ other.keys())
        raise refuse(f"only one has a likelihood for the {' and the '.join(only)}")
    sides = [unit[ours.subject], *mine.values()], [theirs.subject, *(other[key] for key in mine)]
    rows = (np.array(side)[:, np.lexsort(side[::-1])] for side in sides)
    agree = _alike(*rows).all(1)
    if not agree.all():
        raise refuse(f"their {['responses', *mine][agree.argmin()]} differ")
    if not np.allclose(ours.weights, theirs.weights[unit]):
        raise refuse("their weights differ")
    return unit


@np.errstate(over="ignore")
def _alike(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Equal, or one is the other in single precision, as a fit of format 2 holds it."""
    single = (a.astype(np.float32) == b) | (b.astype(np.float32) == a)
    return np.isclose(a, b, rtol=_ROUNDING, atol=0, equal_nan=True) | (
        single & (a % 1 * (b % 1) > 0)
    )


def _seen(fit: Fit) -> dict[str, np.ndarray]:
    """By row, all that the fit's likelihood is the density or the probability of."""
    solution, design = solution_of(fit), solution_of(fit).design
    columns = dict(zip(solution.encoder.formulas.all_observed, design.observed.T, strict=True))
    counted = {name for site in solution.problem.density.further for name in site.columns}
    side = np.zeros(len(design.y))  # a censored row has a probability, and no density
    if solution.problem.density.censored:
        side = (design.y[:, None] == design.bounds) @ np.array([-1, 1])
    found = {"responses": design.y, "censored rows": side}
    if solution.problem.density.mass_at_zero and (design.y == 0).any():
        found["share of zeros"] = design.y == 0
    return found | {f"values of {c!r}": columns[c] for c in sorted(counted)}
