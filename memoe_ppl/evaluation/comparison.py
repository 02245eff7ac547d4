"""Fits of one data set, side by side."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import scipy.special

from memoe_ppl.design import match_ids
from memoe_ppl.design.limits import check_choice
from memoe_ppl.errors import CollapsedVarianceWarning, DataError
from memoe_ppl.results import arviz_lines, inference_data
from memoe_ppl.results.fit import Fit


def criteria(fit: Fit, n_subjects: float | None = None) -> dict[str, float]:
    """Likelihood and information criteria. ICL is BIC plus twice the entropy of the labels."""
    solution = fit._solution
    weights, subject = solution.row_weights, solution.design.subject
    if solution.problem.spec.subject_labels:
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
    return ", ".join(dict.fromkeys(finding.note for finding in fit._findings if finding.experts))


def problem_of(fit: Fit) -> str:
    """Why a fit is not to be chosen; empty if it is sound."""
    return degeneracy(fit) or ("" if fit.converged else "not converged")


def compare(
    fits: Mapping[str, Fit],
    *,
    by: str = "bic",
    loo: bool = True,
    draws: int = 1000,
    seed: int = 0,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Rank fits of the same responses, best first. The unit is the subject throughout.

    A `MoE` without ``subject=`` takes its subjects from the other fits. A fit that did not
    converge, or whose likelihood owes its height to a collapsed variance, goes last.

    Parameters
    ----------
    fits
        The fits by name.
    by
        "bic", "aic", "icl" or "loo".
    loo, draws, seed
        Whether to add leave-one-subject-out cross-validation, by Pareto-smoothed importance
        sampling from `draws` draws of each fit's normal approximation.

    Returns
    -------
    pandas.DataFrame
        ``log_likelihood``, ``n_parameters``, ``aic``, ``bic``, ``icl``, ``entropy`` (1 when every
        label is certain) and ``converged``. With LOO: ``elpd_loo`` and ``loo_se``; ``elpd_diff``
        from the highest and ``diff_se``; ``n_bad_k``, the subjects with Pareto k over 0.7;
        ``approximation_k``, that of the normal approximation; and ``loo_reliable``, true where
        neither is a concern. Last is ``problem``, which is empty for a sound fit and otherwise
        says how it is degenerate, or that it did not converge.
    """
    check_choice("by", by, ("bic", "aic", "icl", *["loo"] * loo))
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(f, Fit) for f in fits.values())
    ):
        raise DataError(
            "compare takes fits by name, such as compare({'memoe': fit, 'lmm': other})."
        )
    reference = min(fits, key=lambda name: fits[name].n_subjects)
    units = {name: _units(name, fit, reference, fits[reference]) for name, fit in fits.items()}
    weights = fits[reference]._solution.design.weights
    table = pd.DataFrame([criteria(fit, weights.sum()) for fit in fits.values()], list(fits))
    if loo:
        found = [_loo(fit, units[name], draws, seed, progress) for name, fit in fits.items()]
        elpd = np.array([pointwise for pointwise, _, _ in found])
        behind = elpd - elpd[np.argmax(elpd @ weights)]
        table["elpd_loo"], table["loo_se"] = _total(elpd, weights)
        table["elpd_diff"], table["diff_se"] = _total(behind, weights)
        table["n_bad_k"], table["approximation_k"] = np.array([f[1:] for f in found]).T
        table["n_bad_k"] = table["n_bad_k"].astype(int)
        table["loo_reliable"] = (table["n_bad_k"] == 0) & (table["approximation_k"] <= 0.7)
    table["problem"] = [problem_of(fit) for fit in fits.values()]
    unranked = [
        not fit.converged or any(f.category is CollapsedVarianceWarning for f in fit._findings)
        for fit in fits.values()
    ]
    order = np.lexsort((-table["elpd_loo"] if by == "loo" else table[by], unranked))
    return table.iloc[order].rename_axis("model")


def _total(pointwise: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    total = pointwise @ weights
    return total, np.sqrt((pointwise - total[:, None] / weights.sum()) ** 2 @ weights)


def _loo(
    fit: Fit, unit: np.ndarray, draws: int, seed: int, progress: bool | None
) -> tuple[np.ndarray, int, float]:
    solution, rng = fit._solution, np.random.default_rng(seed)
    thetas, log_proposal = inference_data.normal_draws(solution, draws, rng, "model")
    drawn = inference_data.with_subjects(solution, thetas, rng, progress)
    elpd, k = arviz_lines.loo(np.array([np.bincount(unit, row) for row in drawn.log_likelihood]))
    return (
        elpd,
        int((~(k <= 0.7)).sum()),
        inference_data.importance_k(solution, drawn, log_proposal),
    )


def _units(name: str, fit: Fit, reference_name: str, reference: Fit) -> np.ndarray:
    """For each of the fit's subjects, the reference's subject that holds it."""
    ours, theirs = fit._solution.design, reference._solution.design

    def refuse(reason: str) -> DataError:
        return DataError(
            f"{name!r} and {reference_name!r} were fitted to different data: {reason}. Their "
            "likelihoods cannot be compared. Fit both to the same complete rows and response."
        )

    if len(ours.y) != len(theirs.y):
        raise refuse(f"{len(ours.y)} rows against {len(theirs.y)}")
    if (
        len({f._solution.problem.density.support in ("count", "binary") for f in (fit, reference)})
        > 1
    ):
        raise refuse("one takes the response as discrete and the other as continuous")
    if fit._solution.encoder.formulas.subject_column:
        unit = match_ids(theirs.subject_ids, ours.subject_ids)
    elif np.array_equal(ours.y, theirs.y):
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
    pairs = (ours.y, unit[ours.subject]), (theirs.y, theirs.subject)
    mine, other = (np.array(pair)[:, np.lexsort(pair)] for pair in pairs)
    if not np.allclose(mine, other, rtol=1e-12, atol=0):
        raise refuse("their responses differ")
    if not np.allclose(ours.weights, theirs.weights[unit]):
        raise refuse("their weights differ")
    return unit
