"""Backtests: forecast held-out subjects' later rows from their earlier ones."""

import functools
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from memoe_ppl.design import Design, as_table, check_level
from memoe_ppl.design.encoding.arrays import measured_rows
from memoe_ppl.design.limits import check_choice, check_count
from memoe_ppl.design.messages import count, listing, show
from memoe_ppl.errors import DataError, FailedReplicateWarning, FitError, MissingDataWarning, warn
from memoe_ppl.evaluation.backtest_result import Backtest
from memoe_ppl.evaluation.comparison import degeneracy
from memoe_ppl.evaluation.forecast_scores import score_forecasts
from memoe_ppl.evaluation.selection import fit_rows, shared_design
from memoe_ppl.model import Model, formulas_of, spec_of
from memoe_ppl.prediction.conditioning.horizons import (
    as_written,
    band_of,
    choose_edges,
    is_after,
    last_times,
    read_times,
)
from memoe_ppl.prediction.predictive.scales import SCALES
from memoe_ppl.prediction.sets.calibration import Scores, identify
from memoe_ppl.prediction.sets.cohort import describe_cohort
from memoe_ppl.results.methods.fitted import solution_of
from memoe_ppl.running import Executor, map_jobs
from memoe_ppl.untyped import Options, Record, TableLike


class _Split(NamedTuple):
    """The usable rows at one origin."""

    origin: float
    training: np.ndarray  # flags those that a fit may see, unless their subject is held out
    earlier: np.ndarray  # flags the history of the subjects that have rows to score
    later: np.ndarray  # flags the rows to score
    horizon: np.ndarray


class _Plan(NamedTuple):
    """What all jobs share. Its arrays run over the rows that every model can use."""

    subject: np.ndarray
    times: np.ndarray
    fold: np.ndarray
    levels: tuple[float, ...]
    scale: str
    seed: int
    options: Options


class _Job(NamedTuple):
    """One fit, and its forecasts."""

    name: str
    model: Model
    design: Design
    rows: np.ndarray  # the plan's rows, as positions in `design`
    fold: int
    splits: list[_Split]
    times: np.ndarray  # of all the design's rows
    cut_training: bool


def backtest(
    model: Model | Mapping[str, Model] | Iterable[Model],
    data: TableLike,
    time: str,
    origins: float | Iterable[float],
    *,
    folds: int = 5,
    levels: float | Iterable[float] = (0.8, 0.95),
    horizons: float | Iterable[float] | None = None,
    cut_training: bool = False,
    scale: str = "formula",
    seed: int = 0,
    executor: Executor | None = None,
    progress: bool | None = None,
    **fit_options: Any,
) -> Backtest:
    """Forecast held-out subjects' later rows from their earlier ones, and score the forecasts.

    Each fold of subjects is left out of a fit in turn. At each origin, their rows up to it are the
    history, and their later rows are forecast, with the covariates as recorded.

    Parameters
    ----------
    model
        A model; or several, as a dict by name or a list, to be scored on the same rows and folds.
    time
        A numeric column. The formula need not use it.
    origins
        The times from which to forecast. A row at an origin belongs to the history.
    levels
        Of the sets whose coverage and length are tabulated. Any level can be calibrated later.
    horizons
        The upper ends of the table's bands; rows further ahead are not scored. A row's horizon is
        the time since its subject's last seen row. By default each of up to eight distinct
        horizons is a band, and more are cut into fifths.
    cut_training
        Fit only to the other subjects' rows up to the origin, as when forecasting past the end of
        a study. It takes a fit for each fold and origin.
    scale
        "original" scores y itself where the left side is such as log(y), so that models of
        different transforms can be compared. The calibration is the same on either scale.
    executor
        A `concurrent.futures` executor or Dask client. The result does not depend on it.
    **fit_options
        ``method``, ``n_starts``, ``missing`` and ``weights``, as for `MEMoE.fit`.

    Returns
    -------
    Backtest
        With ``table``, ``overall`` and ``plot()``. Pass it as ``calibration=`` to
        `Fit.prediction_sets`.
    """
    check_choice("scale", scale, SCALES)
    models, frame = _named(model), as_table(data)
    origins = _numbers("origins", as_written(np.array(_numbers("origins", origins))))
    levels = tuple(map(check_level, _numbers("levels", levels)))
    edges = None if horizons is None else np.array(_numbers("horizons", horizons))
    if edges is not None and edges[0] <= 0:
        raise DataError("horizons are the bands' upper ends, and must be above 0. Leave out 0.")
    if not isinstance(cut_training, bool | np.bool_):
        raise DataError(f"cut_training must be True or False, not {show(cut_training)}.")
    for candidate in models.values():
        if cut_training and candidate.subject_observed:
            raise DataError(
                f"cut_training cannot cut subject_observed={listing(candidate.subject_observed)} "
                "at an origin, so the fits would see what came later. Leave out cut_training."
            )
    designs, options = _designs(models, frame, scale, fit_options)
    rows, times = _usable_rows(designs, frame, time, fit_options.get("missing", "drop"))
    places = {name: np.searchsorted(design.rows, rows) for name, design in designs.items()}
    first, own = next(iter(designs.values())), next(iter(places.values()))
    present, subject = np.unique(first.subject[own], return_inverse=True)
    fold = _deal(subject, first.y[own], folds, check_count("seed", seed, 0))
    splits = [_split(subject, times, time, origin, edges, cut_training) for origin in origins]

    dated = {name: read_times(frame, time)[design.rows] for name, design in designs.items()}
    plan = _Plan(subject, times, fold, levels, scale, seed, options)
    jobs = [
        _Job(
            name, models[name], designs[name], places[name], held, group, dated[name], cut_training
        )
        for name in models
        for held in range(folds)
        for group in ([[split] for split in splits] if cut_training else [splits])
        if any((split.later & (fold == held)).any() for split in group)
    ]
    results = map_jobs(functools.partial(_run, plan), jobs, executor, progress, "Backtest")
    fits = pd.DataFrame([record for record, _ in results])
    _report(fits, any(parts for _, parts in results))

    scored = pd.concat([part for _, parts in results for part in parts], ignore_index=True)
    order = scored["model"].map(list(models).index), scored["origin"], scored["row"]
    scored = scored.iloc[np.lexsort(order[::-1])]
    row = scored.pop("row").to_numpy()
    number, weight = subject[row], first.weights[present][subject[row]]
    scored.insert(2, "subject", first.subject_ids[present][number])
    scored.insert(3, "weight", weight)
    scored.index = frame.index[rows[row]]
    horizon = scored["horizon"].to_numpy()
    log_tail, last_seen = scored["log_tail"].to_numpy(), times[row] - horizon
    scores = {
        name: Scores(
            identify(formulas_of(candidate), spec_of(candidate), options["method"]),
            number[its],
            weight[its],
            horizon[its],
            log_tail[its],
            last_seen[its],
            describe_cohort(subject, designs[name].y[places[name]], times, origins),
        )
        for name, candidate in models.items()
        if (its := (scored["model"] == name).to_numpy()).any()
    }
    if edges is None:
        edges = choose_edges(np.concatenate([split.horizon[split.later] for split in splits]))
    return Backtest(time, origins, bool(cut_training), edges, scores, levels, scored, row, fits)


def _named(given: object) -> dict[str, Model]:
    if isinstance(given, Mapping):
        pairs = [(str(name), model) for name, model in given.items()]
    else:
        listed = list(given) if isinstance(given, list | tuple) else [given]
        kinds = [type(model).__name__ for model in listed]
        pairs = [
            (f"{kind} {kinds[: i + 1].count(kind)}" if kinds.count(kind) > 1 else kind, listed[i])
            for i, kind in enumerate(kinds)
        ]
    if not pairs or len(dict(pairs)) < len(pairs):
        raise DataError("backtest needs a model, or a dict of models with distinct names.")
    for name, model in pairs:
        if not isinstance(model, Model):
            raise DataError(
                f"backtest fits each fold afresh, so it takes a model, not a "
                f"{type(model).__name__}. For a fit, pass fit.model."
            )
        if formulas_of(model).subject_column is None:
            raise DataError(
                f"A backtest holds out subjects, and {name} has none. Name their column with "
                "subject=."
            )
    columns = dict.fromkeys(formulas_of(model).subject_column for _, model in pairs)
    if len(columns) > 1:
        raise DataError(f"The models have different subjects: {listing(columns)}. Use one column.")
    return dict(pairs)


def _numbers(name: str, given: Any) -> tuple[float, ...]:
    """One finite number or several, in order and without repeats."""
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    if not values or not all(
        isinstance(v, Real) and not isinstance(v, bool) and np.isfinite(float(v)) for v in values
    ):
        raise DataError(f"{name} must be a finite number or a list of them, not {show(given)}.")
    return tuple(sorted(set(map(float, values))))


def _designs(
    models: dict[str, Model], frame: pd.DataFrame, scale: str, fit_options: Options
) -> tuple[dict[str, Design], Options]:
    """Each model's complete rows, and the options of the search."""
    designs, responses = {}, {}
    for name, model in models.items():
        encoder, designs[name], options = shared_design(model, frame, fit_options)
        response = encoder.response_name
        if scale == "original":
            response = encoder.response_transform(measured_rows(designs[name]).table).column
        responses["".join(response.split())] = response
    if len(responses) > 1:
        raise DataError(
            f"The models have different responses, {listing(responses.values())}, so their errors "
            "cannot be compared. For transforms of one column, pass scale='original'."
        )
    return designs, options


def _usable_rows(
    designs: dict[str, Design], frame: pd.DataFrame, time: str, missing: str
) -> tuple[np.ndarray, np.ndarray]:
    """The positions in `frame` of the dated rows that every model can use, and their times."""
    if not isinstance(time, str):
        raise DataError(f"time must be the name of a column, not a {type(time).__name__}.")
    times = read_times(frame, time)
    measured = [design.rows[design.measured] for design in designs.values()]
    rows = functools.reduce(np.intersect1d, measured)
    if any(len(own) > len(rows) for own in measured):
        message = f"All the models use only the {count(len(rows), 'row')} complete for each."
        warn(message, MissingDataWarning)
    if undated := int(np.isnan(times[rows]).sum()):
        message = f"The time column {time!r} is missing in {count(undated, 'row')}"
        if missing == "raise":
            raise DataError(f"{message}. Fill them in, or pass missing='drop' to leave them out.")
        warn(f"{message}, which were dropped.", MissingDataWarning)
    rows = rows[~np.isnan(times[rows])]
    if not len(rows):
        raise DataError(f"No row has {time!r} and all that the models need. Fill in the columns.")
    return rows, times[rows]


def _deal(subject: np.ndarray, y: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """Each row's fold: at random, but whatever the table's order and the response's scale."""
    if check_count("folds", folds, least=2) > subject.max() + 1:
        raise DataError(f"{subject.max() + 1} subjects cannot make {folds} folds. Use fewer folds.")
    rank = np.argsort(np.argsort(np.bincount(subject, scipy.stats.rankdata(y)), kind="stable"))
    return (np.random.default_rng(seed).permutation(len(rank)) % folds)[rank][subject]


def _split(
    subject: np.ndarray,
    times: np.ndarray,
    time: str,
    origin: float,
    edges: np.ndarray | None,
    cut_training: bool,
) -> _Split:
    seen = ~is_after(times, origin)
    horizon = times - last_times(subject[seen], times[seen], subject.max() + 1)[subject]
    later = ~seen & (horizon > 0)
    if not later.any():
        raise DataError(
            f"No subject has rows both up to the origin {origin:.10g} and after it. {time!r} runs "
            f"from {times.min():.10g} to {times.max():.10g}; choose origins within the series."
        )
    if edges is not None:
        nearest = horizon[later].min()
        later &= band_of(horizon, edges) < len(edges)
        if not later.any():
            raise DataError(
                f"From the origin {origin:.10g} the shortest horizon is {nearest:.4g}, and "
                f"horizons= ends at {edges[-1]:g}. Extend it."
            )
    earlier = seen & np.isin(subject, subject[later])
    return _Split(origin, seen | (not cut_training), earlier, later, horizon)


def _run(plan: _Plan, job: _Job) -> tuple[Record, list[pd.DataFrame]]:
    """The fit's line in ``Backtest.fits``, and its scored rows at each origin."""
    held, table = plan.fold == job.fold, job.design.table.iloc[job.rows]
    training = ~held & job.splits[0].training
    to_score = np.any([split.later for split in job.splits], axis=0) & held
    record = {
        "model": job.name,
        "fold": job.fold,
        "origins": tuple(split.origin for split in job.splits),
        "subjects": len(np.unique(plan.subject[to_score])),
    }
    # Rows without y are never scored, but what else they hold counts for fits and histories.
    design, parts = job.design, []
    others = ~design.measured & ~np.isin(design.subject, design.subject[job.rows[held]])
    if job.cut_training:
        others &= ~is_after(job.times, job.splits[0].origin)
    try:
        rows = np.union1d(job.rows[training], np.flatnonzero(others))
        fit = fit_rows(job.model, design, rows, plan.seed, plan.options)
        for split in job.splits:
            earlier, later = split.earlier & held, split.later & held
            if later.any():
                others = ~design.measured & ~is_after(job.times, split.origin)
                others &= np.isin(design.subject, design.subject[job.rows[later]])
                rows = np.union1d(job.rows[earlier], np.flatnonzero(others))
                history = design.table.iloc[rows], job.times[rows]
                found = score_forecasts(
                    solution_of(fit), *history, table[later], plan.levels, plan.scale
                )
                if not np.isfinite(found["log_tail"]).all():
                    raise FitError("Some forecasts have no predictive distribution.")
                where = {"model": job.name, "fold": job.fold, "row": np.flatnonzero(later)}
                when = {"origin": split.origin, "horizon": split.horizon[later]}
                parts.append(pd.DataFrame(where | when | found))
    except (DataError, FitError) as error:
        return record | {"scored": False, "problem": str(error), "degenerate": ""}, []
    problem = "" if fit.converged else "not converged"
    return record | {"scored": True, "problem": problem, "degenerate": degeneracy(fit)}, parts


def _report(fits: pd.DataFrame, any_scored: bool) -> None:
    def listed(chosen: pd.DataFrame) -> str:
        groups = chosen.groupby(["model", "problem"], sort=False)["fold"].unique()
        return " ".join(
            f"{name}, fold {listing(folds)}: {problem.rstrip('.')}."
            for (name, problem), folds in groups.items()
        )

    failed, unconverged = fits[~fits["scored"]], fits[fits["scored"] & (fits["problem"] != "")]
    if not any_scored:
        raise FitError(f"No fit of the backtest succeeded. {listed(failed)}")
    if len(failed):
        warn(
            f"{len(failed)} of {count(len(fits), 'fit')} failed. Their subjects are not scored, "
            f"which may flatter the table and the calibration. {listed(failed)}",
            FailedReplicateWarning,
        )
    if len(unconverged):
        warn(
            f"{len(unconverged)} of {count(len(fits), 'fit')} did not converge. Their forecasts "
            f"are scored as they are. {listed(unconverged)}",
            FailedReplicateWarning,
        )
