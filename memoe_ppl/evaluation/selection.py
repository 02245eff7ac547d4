"""Cross-validation, and the choice of the number of experts."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from memoe_ppl.design import Design, match_ids
from memoe_ppl.design.limits import check_choice, check_count
from memoe_ppl.errors import DataError, FailedReplicateWarning, FitError, warn
from memoe_ppl.evaluation.comparison import criteria
from memoe_ppl.model import LMM, Model, check_search
from memoe_ppl.results.fit import Fit
from memoe_ppl.running import map_jobs


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The result of `select_experts`.

    Attributes
    ----------
    best
        The number of experts chosen.
    table
        The criteria, one row for each candidate.
    by
        The column that decided.
    fits
        Each candidate's fit to all the data; empty after cross-validation.
    """

    best: int
    table: pd.DataFrame
    by: str
    fits: dict[int, Fit]

    def __repr__(self) -> str:
        table = self.table.to_string(float_format="{:.5g}".format)
        return f"Best by {self.by}: n_experts = {self.best}\n{table}"

    def plot(self, ax: Any = None) -> Any:
        """The deciding criterion against the number of experts."""
        from memoe_ppl.results.plots import choice_of_experts  # matplotlib is slow to import

        return choice_of_experts(self.table, self.by, self.best, ax)


def select_experts(
    model: Model,
    data: Any,
    candidates: Iterable[int] = range(1, 6),
    *,
    by: str = "bic",
    score: str = "log_score",
    folds: int = 5,
    split: str = "subjects",
    condition: bool = True,
    rule: str = "mean",
    seed: int = 0,
    executor: Any = None,
    progress: bool | None = None,
    **fit_options: Any,
) -> Selection:
    """Choose the number of experts.

    A candidate that fails, does not converge, or has a degenerate expert is listed and never
    chosen.

    Parameters
    ----------
    by
        "bic", "aic", "icl", or "cv" for cross-validation.
    score, folds, split, condition, rule
        For "cv": "log_score" or "rmse" decides. The rest are as for `cross_validate`.
    executor
        A `concurrent.futures` executor or Dask client. The result does not depend on it.
    **fit_options
        ``method``, ``n_starts``, ``missing`` and ``weights``, as for `MEMoE.fit`.
    """
    check_choice("by", by, ("bic", "aic", "icl", "cv"))
    check_choice("score", score, ("log_score", "rmse"))
    if isinstance(model, LMM):
        raise DataError("An LMM has one expert. Pass a MEMoE, ReMoE or MoE.")
    models = {k: model.replace(n_experts=k) for k in sorted(set(candidates))}
    if not models:
        raise DataError("candidates is empty. Give numbers of experts, such as range(1, 6).")
    design, options = _prepare(model, data, fit_options)
    fits: dict[int, Fit] = {}
    if by == "cv":
        jobs = _fold_jobs(models.values(), design, folds, split, seed)
        work = functools.partial(_score_fold, design, split, condition, rule, seed, options)
        scores = pd.DataFrame(map_jobs(work, jobs, executor, progress, "Folds"))
        table = scores.groupby(np.repeat(list(models), folds)).apply(_pool_folds)
        table["failed_folds"] = table["failed_folds"].astype(int)
        usable, by = table["failed_folds"] == 0, score
    else:
        refit = functools.partial(_fit_candidate, design, seed, options)
        results = dict(
            zip(
                models,
                map_jobs(refit, models.values(), executor, progress, "Candidates"),
                strict=True,
            )
        )
        fits = {k: fit for k, fit in results.items() if isinstance(fit, Fit)}
        rows = [
            criteria(fits[k]) | {"problem": _problem(fits[k])}
            if k in fits
            else {"problem": results[k]}
            for k in models
        ]
        table = pd.DataFrame(rows, list(models))
        usable = table["problem"] == ""
    _report(table["problem"][~usable].rename("n_experts={}".format), all_failed=not usable.any())
    best = table[by][usable].idxmax() if by == "log_score" else table[by][usable].idxmin()
    return Selection(int(best), table.rename_axis("n_experts"), by, fits)


def cross_validate(
    model: Model,
    data: Any,
    *,
    folds: int = 5,
    split: str = "subjects",
    condition: bool = True,
    rule: str = "mean",
    seed: int = 0,
    executor: Any = None,
    progress: bool | None = None,
    **fit_options: Any,
) -> pd.DataFrame:
    """Held-out ``rmse`` and ``log_score`` (a mean over rows), one line a fold.

    Parameters
    ----------
    split
        "subjects" holds out whole subjects and scores each one's rows jointly. "rows" holds out
        rows, as the paper does, and scores each alone.
    condition, rule
        As for `Fit.predict`. The paper's choice is ``condition=False, rule="top-expert"``.
    seed, executor, **fit_options
        As for `select_experts`.
    """
    design, options = _prepare(model, data, fit_options)
    work = functools.partial(_score_fold, design, split, condition, rule, seed, options)
    jobs = _fold_jobs([model], design, folds, split, seed)
    table = pd.DataFrame(map_jobs(work, jobs, executor, progress, "Folds")).rename_axis("fold")
    failed = table["problem"] != ""
    _report(table["problem"][failed].rename("fold {}".format), all_failed=failed.all())
    return table


def _prepare(model: Model, data: Any, fit_options: dict[str, Any]) -> tuple[Design, dict[str, Any]]:
    """Drop incomplete rows once, for all the fits."""
    options = dict(fit_options)
    _, design = model._learn(data, options.pop("missing", "drop"), options.pop("weights", None))
    return design, check_search(**options)


def _fold_jobs(
    models: Iterable[Model], design: Design, folds: int, split: str, seed: int
) -> list[tuple[Model, np.ndarray]]:
    check_choice("split", split, ("subjects", "rows"))
    unit = design.subject if split == "subjects" else np.arange(len(design.y))
    if check_count("folds", folds, least=2) > unit.max() + 1:
        raise DataError(f"{unit.max() + 1} {split} cannot make {folds} folds. Use fewer folds.")
    # Deal out the units in order of their responses, so that the table's order plays no part.
    rank = np.argsort(np.argsort(np.bincount(unit, design.y), kind="stable"))
    fold = (np.random.default_rng(seed).permutation(len(rank)) % folds)[rank][unit]
    return [(model, fold == held) for model in models for held in range(folds)]


def _fit_rows(model: Model, design: Design, rows: Any, seed: int, options: dict[str, Any]) -> Fit:
    weights = design.weights[design.subject][rows]
    encoder, part = model._learn(design.table.iloc[rows], weights=weights)
    return model._fit_design(encoder, part, seed, **options)


def _fit_candidate(design: Design, seed: int, options: dict[str, Any], model: Model) -> Fit | str:
    try:
        return _fit_rows(model, design, slice(None), seed, options)
    except (DataError, FitError) as error:
        return str(error)


def _score_fold(
    design: Design,
    split: str,
    condition: bool,
    rule: str,
    seed: int,
    options: dict[str, Any],
    job: tuple[Model, np.ndarray],
) -> dict[str, Any]:
    model, held = job
    test, weights = design.table[held], design.weights[design.subject][held]
    try:
        fit = _fit_rows(model, design, ~held, seed, options)
        errors = fit.predict(test, rule, condition).to_numpy() - design.y[held]
        scores = fit.log_score(test, condition, by="row" if split == "rows" else "subject")
    except (DataError, FitError) as error:
        return {"rows": weights.sum(), "rmse": np.nan, "log_score": np.nan, "problem": str(error)}
    score_weights = weights
    if split == "subjects" and model._formulas.subject_column:
        score_weights = design.weights[match_ids(design.subject_ids, scores.index)]
    return {
        "rows": weights.sum(),
        "rmse": np.sqrt(np.average(errors**2, weights=weights)),
        "log_score": score_weights @ scores.to_numpy() / weights.sum(),
        "problem": "" if fit.converged else fit._solution.estimate.status,
    }


def _pool_folds(scores: pd.DataFrame) -> pd.Series:
    problems = scores["problem"][scores["problem"] != ""]
    return pd.Series(
        {
            "rmse": np.sqrt(np.average(scores["rmse"] ** 2, weights=scores["rows"])),
            "rmse_se": scores["rmse"].sem(),
            "log_score": np.average(scores["log_score"], weights=scores["rows"]),
            "log_score_se": scores["log_score"].sem(),
            "failed_folds": len(problems),
            "problem": next(iter(problems), ""),
        }
    )


def _problem(fit: Fit) -> str:
    degenerate = [finding.note for finding in fit._findings if finding.experts]
    return next(iter(degenerate), "" if fit.converged else "not converged")


def _report(problems: pd.Series, all_failed: bool) -> None:
    listed = "; ".join(f"{name}: {problem}" for name, problem in problems.items())
    if all_failed:
        raise FitError(f"No fit succeeded. {listed}")
    if len(problems):
        warn(f"Some fits cannot be used. {listed}", FailedReplicateWarning)
