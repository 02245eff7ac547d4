"""For each draw of the parameters and effects: responses, and the effects in the user's units."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from memoe_ppl.design import Design, match_ids
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.setup.parameters import site_values
from memoe_ppl.estimation.setup.problem import Problem, subject_values
from memoe_ppl.inference.integration.frames import AT_ONCE
from memoe_ppl.inference.integration.integrand import Target
from memoe_ppl.inference.integration.posterior import pick_by_weight
from memoe_ppl.inference.standard_columns import combine, exponentiate
from memoe_ppl.prediction.conditioning.effects import effects_in_units
from memoe_ppl.prediction.conditioning.history import gather_history
from memoe_ppl.prediction.predictive import replicates
from memoe_ppl.running import in_threads, progress_bar
from memoe_ppl.sampling.draws import growth
from memoe_ppl.sampling.draws.subjects import Units

_BATCH = 256  # tiles; random numbers cost as much for padding as for rows
_HELD = 2**17  # draws times rows that are worked on at once

# Some draws' places -> their e and their classes
_Effects = Callable[[np.ndarray, np.random.Generator], tuple[np.ndarray, np.ndarray]]


def effects(solution: Solution, thetas: np.ndarray, units: Units) -> np.ndarray:
    """u, [draws, S, q]."""
    problem, design, u = solution.problem, solution.design, np.empty_like(units.e)
    if problem.spec.has_closed_form:
        for some in _chunks(len(thetas), len(design.w)):
            found = site_values(problem, thetas[some])
            u[some] = _built_in_effects(found, design, units.e[some], units.classes[some])
        return u
    target = _target(problem, design)
    for draw, theta in enumerate(thetas):
        u[draw] = effects_in_units(target, theta, units.e[draw], units.classes[draw])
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
    chunks = _chunks(*result.shape)
    if growth.is_gaussian(problem):
        draw = functools.partial(_gaussian, problem, design)
    else:
        draw = functools.partial(_traced, _target(problem, design))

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


def _target(problem: Problem, design: Design) -> Target:
    target = problem.program_target(design)
    size = 0 if target.panel.is_large else _BATCH
    return target._replace(panel=replace(target.panel, batch_size=size, keeps_batches=True))


def _traced(
    target: Target, thetas: np.ndarray, e: np.ndarray, classes: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    each = zip(thetas, e, classes, strict=True)
    return np.array([replicates.draw_responses(target, *one, rng) for one in each])


def _gaussian(
    problem: Problem,
    design: Design,
    thetas: np.ndarray,
    e: np.ndarray,
    classes: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """As `_traced`, without compiling. The gate draws a class of -1."""
    found = site_values(problem, thetas)

    def from_gate(gate: np.ndarray) -> np.ndarray:
        logits = combine(found["alpha"].swapaxes(0, 1), gate.T)
        exponentiate(logits, 0)
        return pick_by_weight(logits, rng)

    if problem.spec.label_process.by_subject and (classes < 0).any():
        classes = np.where(classes < 0, from_gate(subject_values(design, design.gate)), classes)
    expert = (
        classes[:, design.subject]
        if problem.spec.label_process.by_subject
        else from_gate(design.gate)
    )
    u = _built_in_effects(found, design, e, classes)
    y = np.take_along_axis(found["beta"] @ design.x.T, expert[:, None], 1)[:, 0] + design.offset
    y += np.einsum("nja,ja->nj", u[:, design.subject], design.z)
    return y + np.take_along_axis(found["sigma"], expert, 1) * rng.normal(size=y.shape)


def _built_in_effects(
    found: dict[str, np.ndarray], design: Design, e: np.ndarray, classes: np.ndarray
) -> np.ndarray:
    """kappa w + root e, [draws, S, q]."""
    u = (design.w @ found["kappa"].mT)[:, None] + e[:, None] @ growth.roots(found).mT
    if u.shape[1] > 1:
        u = np.take_along_axis(u, classes[:, None, :, None], 1)
    return u[:, 0]
