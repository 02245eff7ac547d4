"""For each draw of the parameters and effects: responses, and the effects in the user's units."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from memoe_ppl.design import Design, match_ids
from memoe_ppl.estimation.solution import Solution
from memoe_ppl.inference.integration.frames import AT_ONCE
from memoe_ppl.inference.integration.integrand import Target
from memoe_ppl.prediction import replicates
from memoe_ppl.prediction.history import gather_past
from memoe_ppl.results.draws.subjects import Units
from memoe_ppl.running import in_threads, progress_bar

_BATCH = 256  # tiles; random numbers cost as much for padding as for rows


def effects(solution: Solution, thetas: np.ndarray, units: Units) -> np.ndarray:
    """u, [draws, S, q]."""
    target, u = _target(solution, solution.design), np.empty_like(units.e)
    for draw, theta in enumerate(thetas):
        u[draw] = replicates.effects_in_units(target, theta, units.e[draw], units.classes[draw])
    return u


def responses(
    solution: Solution,
    design: Design,
    thetas: np.ndarray,
    units: Units,
    rng: np.random.Generator,
    progress: bool | None,
) -> np.ndarray:
    """[draws, rows]; the subjects of `design` are the units."""
    target = _target(solution, design)

    def one(draw: int, rng: np.random.Generator) -> np.ndarray:
        e, classes = units.e[draw], units.classes[draw].astype(int)
        return replicates.draw_responses(target, thetas[draw], e, classes, rng)

    return _each_draw(one, (len(thetas), len(design.y)), rng, progress)


def predictions(
    solution: Solution,
    new: Design,
    thetas: np.ndarray,
    units: Units,
    rng: np.random.Generator,
    progress: bool | None,
) -> np.ndarray:
    """[draws, rows of the input]. Subjects seen in training keep their effects and class."""
    y = np.full((len(thetas), len(new.index)), np.nan)
    if not len(new.y):
        return y
    gather_past(solution, new, True, None)  # for its checks
    known, target = match_ids(solution.design.subject_ids, new.subject_ids), _target(solution, new)

    def one(draw: int, rng: np.random.Generator) -> np.ndarray:
        e = units.e[draw, known]
        e = np.where(known[:, None] >= 0, e, rng.normal(size=e.shape))
        classes = np.where(known >= 0, units.classes[draw, known], -1).astype(int)
        return replicates.draw_responses(target, thetas[draw], e, classes, rng)

    y[:, new.rows] = _each_draw(one, (len(thetas), len(new.y)), rng, progress)
    return y


def _target(solution: Solution, design: Design) -> Target:
    target = solution.problem.program_target(design)
    size = 0 if target.panel.is_large else _BATCH
    return target._replace(panel=replace(target.panel, batch_size=size, keeps_batches=True))


def _each_draw(
    function: Callable[[int, np.random.Generator], np.ndarray],
    shape: tuple[int, int],
    rng: np.random.Generator,
    progress: bool | None,
) -> np.ndarray:
    result = np.empty(shape)
    chunks = np.split(np.arange(len(result)), np.arange(AT_ONCE, len(result), AT_ONCE))

    def fill(job: tuple[np.ndarray, np.random.Generator]) -> int:
        for draw in job[0]:
            result[draw] = function(draw, job[1])
        return len(job[0])

    with progress_bar(progress, "Predicting", len(result)) as bar:
        for done in in_threads(fill, list(zip(chunks, rng.spawn(len(chunks)), strict=True))):
            bar.update(done)
    return result
