"""For each draw of the parameters and effects: responses, and the effects in the user's units."""

from collections.abc import Callable

import numpy as np

from memoe_ppl.design import Design, match_ids
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.setup.effect_scales import effect_scales
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.inference.integration.frames import AT_ONCE
from memoe_ppl.prediction.conditioning.history import gather_history
from memoe_ppl.prediction.predictive.replicates import simulator
from memoe_ppl.running import in_threads, progress_bar
from memoe_ppl.sampling.draws.subjects import Units

_HELD = 2**17  # draws times rows that are worked on at once

# Some draws' places -> their e and their classes
_Effects = Callable[[np.ndarray, np.random.Generator], tuple[np.ndarray, np.ndarray]]


def effects(solution: Solution, thetas: np.ndarray, units: Units) -> np.ndarray:
    """u, [draws, S, q]."""
    scales, u = effect_scales(solution.problem, solution.design), np.empty_like(units.e)
    for some in _chunks(*units.classes.shape):
        u[some] = scales(thetas[some]).effects(units.e[some], units.classes[some])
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

    def given(some: np.ndarray, _: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return units.e[some], units.classes[some]

    return _each_draw(solution.problem, design, thetas, given, rng, progress)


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
    gather_history(solution, new, True, None)  # for its checks
    known = match_ids(solution.design.subject_ids, new.subject_ids)

    def given(some: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        e, classes = units.e[some[:, None], known], units.classes[some[:, None], known]
        e = np.where(known[:, None] >= 0, e, rng.normal(size=e.shape))
        return e, np.where(known >= 0, classes, -1)

    y[:, new.rows] = _each_draw(solution.problem, new, thetas, given, rng, progress)
    return y


def _each_draw(
    problem: Problem,
    design: Design,
    thetas: np.ndarray,
    given: _Effects,
    rng: np.random.Generator,
    progress: bool | None,
) -> np.ndarray:
    result = np.empty((len(thetas), len(design.y)))
    chunks, draw = _chunks(*result.shape), simulator(problem, design)

    def fill(job: tuple[np.ndarray, np.random.Generator]) -> int:
        some, rng = job
        e, classes = given(some, rng)
        result[some] = draw(thetas[some], e, classes.astype(int), rng)
        return len(some)

    with progress_bar(progress, "Predicting", len(result)) as bar:
        for done in in_threads(fill, list(zip(chunks, rng.spawn(len(chunks)), strict=True))):
            bar.update(done)
    return result


def _chunks(draws: int, rows: int) -> list[np.ndarray]:
    size = int(np.clip(_HELD // rows, 1, AT_ONCE))
    return np.split(np.arange(draws), np.arange(size, draws, size))
