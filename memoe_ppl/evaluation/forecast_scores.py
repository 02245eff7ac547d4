"""One fit's forecasts of held-out subjects' later rows, scored row by row."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from memoe_ppl.design import Design
from memoe_ppl.design.encoding.arrays import take_rows
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.prediction.conditioning.history import History
from memoe_ppl.prediction.conditioning.horizons import last_times
from memoe_ppl.prediction.means.points import expert_means
from memoe_ppl.prediction.predictive.new_rows import Predictive
from memoe_ppl.prediction.predictive.scales import (
    censored_rows,
    describe_response,
    log_jacobians,
    original_responses,
    transform_for,
)
from memoe_ppl.prediction.predictive.scores import log_predictive
from memoe_ppl.prediction.sets.nested_sets import nested_sets
from memoe_ppl.prediction.sets.prediction_sets import as_sets
from memoe_ppl.running import one_blas_thread


def percent(level: float) -> str:
    """As in the columns ``coverage_95`` and ``length_97.5``."""
    return f"{100 * level:.10g}"


def score_forecasts(
    solution: Solution,
    earlier: pd.DataFrame,
    times: np.ndarray,
    later: pd.DataFrame,
    levels: Sequence[float],
    scale: str,
) -> dict[str, np.ndarray]:
    """Columns for the rows of `later`, given `earlier`: the same subjects' rows at `times`."""
    encoder, density = solution.encoder, solution.problem.density
    # What a program observes of a subject as a whole, such as its time of death, may lie ahead.
    earlier = earlier.drop(columns=list(encoder.formulas.subject_observed))
    seen, new = (encoder.encode(table, response="require") for table in (earlier, later))
    history, transform = _as_history(solution, seen), transform_for(solution, scale)
    tails = [np.full(len(new.y), np.log1p(-p)) for p in levels]
    with one_blas_thread():
        nested = nested_sets(Predictive.of(solution, new, history, True), tails, score=True)
        log_score, before, y = log_predictive(solution, new, history, True), seen.y, new.y
        shares, means = expert_means(solution, new, history, transform)
        if transform is not None:
            before, y = (original_responses(solution, design, transform) for design in (seen, new))
            log_score = log_score + log_jacobians(solution, new, transform)
    times = np.where(seen.measured, times[seen.rows], np.nan)
    latest = times == last_times(seen.subject, times, len(seen.w))[seen.subject]
    last_value = np.bincount(seen.subject[latest], before[latest]) / np.bincount(
        seen.subject[latest]
    )
    columns = {
        "observed": y,
        "prediction": (shares * means).sum(1),
        "last_value": last_value[new.subject],
        "log_score": log_score,
        "point_mass": censored_rows(solution, new)
        | density.discrete
        | (density.mass_at_zero & (new.y == 0)),
        "log_tail": nested.scores,
    }
    response = describe_response(solution, later, new)
    for level, pieces in zip(levels, nested.sets, strict=True):
        sets = as_sets(solution, new, history, pieces, level, scale, response)
        held = sets.contains(new.y, scale="formula")
        columns[f"coverage_{percent(level)}"] = held.to_numpy(float, na_value=np.nan)
        columns[f"length_{percent(level)}"] = sets.length.to_numpy()
    return columns


def _as_history(solution: Solution, seen: Design) -> History:
    """These rows are known to be neither training rows nor the answers, so nothing is checked."""
    problem = solution.problem
    if not problem.density.links_rows:
        seen = take_rows(seen, np.zeros(0, int))
    return History(dataclasses.replace(seen, weights=np.ones(len(seen.w))), np.arange(len(seen.w)))
