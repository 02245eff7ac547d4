"""Cross-validation, and the choice of the number of experts."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from memoe_ppl.design import Design, Encoder, match_ids
from memoe_ppl.design.encoding.arrays import measured_rows
from memoe_ppl.design.limits import check_choice, check_count
from memoe_ppl.errors import DataError, FailedReplicateWarning, FitError, warn
from memoe_ppl.estimation.diagnosis.design_checks import check_design
from memoe_ppl.evaluation.candidates import Candidates
from memoe_ppl.evaluation.comparison import criteria, degeneracy, problem_of
from memoe_ppl.files import Destination
from memoe_ppl.model import LMM, Model, check_search, fit_design, formulas_of, read_design, spec_of
from memoe_ppl.prediction.predictive.scales import SCALES
from memoe_ppl.results.classes.classification import numbers_in
from memoe_ppl.results.fit import Fit
from memoe_ppl.results.methods.fitted import solution_of
from memoe_ppl.running import Executor, map_jobs
from memoe_ppl.untyped import Options, Record, TableLike

# Differences that the optimiser's tolerance alone can make.
_TIED_CRITERION = 0.01
_TIED_SCORE = 1e-4  # in the log score of a row, or as a share of the RMSE


@dataclass(frozen=True, eq=False, repr=False)
class Selection(Candidates):
    """The result of `select_experts`, with the `best` K, a `table`, its column `by`, and `fits`."""

    _options: str = ""  # those of the call that its fits do not know, as text
    _n_dropped: int = 0

    def report(self, path: Destination, time: str | None = None) -> None:
        """Write one self-contained HTML page that compares the candidates.

        With `time`, a numeric column of the model, it has each candidate's mean curves.
        """
        from memoe_ppl.evaluation.selection_report import write_report  # it imports matplotlib

        if time is not None:
            numbers_in(solution_of(self.fits[self.best]).design.table, time)
        write_report(self, path, time, self._options, self._n_dropped)


class _Scoring(NamedTuple):
    split: str
    condition: bool
    rule: str
    original: np.ndarray | None = None  # the responses, if scored on their original scale


def select_experts(
    model: Model,
    data: TableLike,
    candidates: Iterable[int] = range(1, 6),
    *,
    by: str = "bic",
    score: str = "log_score",
    folds: int = 5,
    split: str = "subjects",
    condition: bool = True,
    rule: str = "mean",
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
    **fit_options: object,
) -> Selection:
    """Choose the number of experts.

    A candidate whose fit to all the data fails, does not converge, or has a degenerate expert is
    listed and never chosen; nor is one with a failed fold. A tie goes to fewer experts.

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
    _, design, options = shared_design(model, data, fit_options)
    jobs = _fold_jobs(models.values(), design, design.y, folds, split, seed) if by == "cv" else []
    refit = functools.partial(_fit_candidate, design, seed, options)
    fitted = map_jobs(refit, models.values(), executor, progress, "Candidates")
    results = dict(zip(models, fitted, strict=True))
    fits = {k: fit for k, fit in results.items() if isinstance(fit, Fit)}
    problems = pd.Series({k: problem_of(fits[k]) if k in fits else results[k] for k in models})
    given: dict[str, object] = {"by": by}
    if by == "cv":
        given |= {"score": score, "folds": folds, "split": split}
        given |= {"condition": condition, "rule": rule}
        scoring = _Scoring(split, condition, rule)
        work = functools.partial(_score_fold, design, scoring, seed, options)
        scores = pd.DataFrame(map_jobs(work, jobs, executor, progress, "Folds"))
        table = scores.groupby(np.repeat(list(models), folds)).apply(_pool_folds)
        table = table.astype({"failed_folds": int, "degenerate_folds": int})
        problems, by = problems.where(problems != "", table["problem"]), score
    else:
        table = pd.DataFrame([criteria(fits[k]) if k in fits else {} for k in models], list(models))
    table["problem"], usable = problems, problems == ""
    _report(problems[~usable].rename("n_experts={}".format), all_failed=not usable.any())
    best = _fewest_of_the_best(table[by][usable], by)
    given |= {"n_starts": options["n_starts"]}
    call = ", ".join(f"{name}={value!r}" for name, value in given.items() if value is not None)
    n_dropped = len(design.index) - len(design.rows)
    return Selection(best, table.rename_axis("n_experts"), by, fits, call, n_dropped)


def _fewest_of_the_best(values: pd.Series, by: str) -> int:
    loss = -values if by == "log_score" else values
    slack = {"log_score": _TIED_SCORE, "rmse": _TIED_SCORE * loss.min()}.get(by, _TIED_CRITERION)
    tied = loss.index[loss <= loss.min() + slack]
    if tied.empty:
        raise FitError(f"No candidate has a value of {by}. Choose by another criterion.")
    return int(tied.min())


def cross_validate(
    model: Model,
    data: TableLike,
    *,
    folds: int = 5,
    split: str = "subjects",
    condition: bool = True,
    rule: str = "mean",
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
    scale: str = "formula",
    **fit_options: object,
) -> pd.DataFrame:
    """Held-out ``rmse`` and ``log_score`` (a mean over rows), one line a fold.

    ``problem`` says why a fold failed. ``degenerate`` says what is wrong with the experts of its
    fit, whose scores are honest all the same.

    Parameters
    ----------
    split
        "subjects" holds out whole subjects and scores each one's rows jointly. "rows" holds out
        rows, as the paper does, and scores each alone.
    condition, rule
        As for `Fit.predict`. The paper's choice is ``condition=False, rule="top-expert"``.
    scale
        "original" scores y itself where the left side is such as log(y). The folds are then the
        same for every transform of y, so their results can be compared.
    seed, executor, **fit_options
        As for `select_experts`.
    """
    check_choice("scale", scale, SCALES)
    encoder, design, options = shared_design(model, data, fit_options)
    y, scoring = design.y, _Scoring(split, condition, rule)
    if scale == "original":
        y = design.table[encoder.response_transform(measured_rows(design).table).column]
        y = y.to_numpy(float, na_value=np.nan)
        scoring = scoring._replace(original=y)
    work = functools.partial(_score_fold, design, scoring, seed, options)
    jobs = _fold_jobs([model], design, y, folds, split, seed)
    table = pd.DataFrame(map_jobs(work, jobs, executor, progress, "Folds")).rename_axis("fold")
    failed = table["problem"] != ""
    _report(table["problem"][failed].rename("fold {}".format), all_failed=failed.all())
    return table


def shared_design(
    model: Model, data: TableLike, fit_options: Options
) -> tuple[Encoder, Design, Options]:
    """Drop incomplete rows and warn of the design once, for all the fits."""
    options = dict(fit_options)
    if options.pop("start", None) is not None:
        raise DataError(
            "Folds and candidates take no start: one that saw the held-out rows would flatter the "
            "scores, and candidates must be searched alike. Leave out start."
        )
    encoder, design = read_design(
        model, data, options.pop("missing", "drop"), options.pop("weights", None)
    )
    options = check_search(**options)
    for category, message in check_design(spec_of(model), encoder, design):
        warn(message, category)
    return encoder, design, options


def _fold_jobs(
    models: Iterable[Model], design: Design, y: np.ndarray, folds: int, split: str, seed: int
) -> list[tuple[Model, np.ndarray]]:
    check_choice("split", split, ("subjects", "rows"))
    unit = design.subject if split == "subjects" else np.arange(len(design.y))
    if check_count("folds", folds, least=2) > unit.max() + 1:
        raise DataError(f"{unit.max() + 1} {split} cannot make {folds} folds. Use fewer folds.")
    # Deal out the units in order of their responses, so that the table's order plays no part.
    rank = np.argsort(np.argsort(np.bincount(unit, np.nan_to_num(y)), kind="stable"))
    fold = (np.random.default_rng(seed).permutation(len(rank)) % folds)[rank][unit]
    return [(model, fold == held) for model in models for held in range(folds)]


def fit_rows(model: Model, design: Design, rows: object, seed: int, options: Options) -> Fit:
    weights = design.weights[design.subject][rows]
    encoder, part = read_design(model, design.table.iloc[rows], weights=weights)
    return fit_design(model, encoder, replace(part, dropped=design.dropped), seed, **options)


def _fit_candidate(design: Design, seed: int, options: Options, model: Model) -> Fit | str:
    try:
        return fit_rows(model, design, slice(None), seed, options)
    except (DataError, FitError) as error:
        return str(error)


def _score_fold(
    design: Design,
    scoring: _Scoring,
    seed: int,
    options: Options,
    job: tuple[Model, np.ndarray],
) -> Record:
    (model, held), (split, condition, rule, original) = job, scoring
    y, scale = (design.y, "formula") if original is None else (original, "original")
    training, held = ~held | (~design.measured & (split == "rows")), held & design.measured
    test, weights = design.table[held], design.weights[design.subject][held]
    try:
        fit = fit_rows(model, design, training, seed, options)
        errors = fit.predict(test, rule, condition, scale=scale).to_numpy() - y[held]
        scores = fit.log_score(
            test, condition, by="row" if split == "rows" else "subject", scale=scale
        )
    except (DataError, FitError) as error:
        failed = {"rmse": np.nan, "log_score": np.nan, "problem": str(error), "degenerate": ""}
        return {"rows": weights.sum()} | failed
    score_weights = weights
    if split == "subjects" and formulas_of(model).subject_column:
        score_weights = design.weights[match_ids(design.subject_ids, scores.index)]
    return {
        "rows": weights.sum(),
        "rmse": np.sqrt(np.average(errors**2, weights=weights)),
        "log_score": score_weights @ scores.to_numpy() / weights.sum(),
        "problem": "" if fit.converged else solution_of(fit).estimate.status,
        "degenerate": degeneracy(fit),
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
            "degenerate_folds": (scores["degenerate"] != "").sum(),
        }
    )


def _report(problems: pd.Series, all_failed: bool) -> None:
    listed = "; ".join(f"{name}: {problem}" for name, problem in problems.items())
    if all_failed:
        raise FitError(f"No fit succeeded. {listed}")
    if len(problems):
        warn(f"Some fits cannot be used. {listed}", FailedReplicateWarning)
