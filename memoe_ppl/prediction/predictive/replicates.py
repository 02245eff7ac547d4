"""Responses drawn from the fitted program."""

import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from memoe_ppl.design import Design
from memoe_ppl.errors import ProgramError
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.setup.gaussian_draws import draw_gaussian
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.families.registry import drawing_family
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration.integrand import Target
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.prediction.conditioning.history import History
from memoe_ppl.prediction.conditioning.order import last_seen
from memoe_ppl.prediction.conditioning.posterior import draw_subjects
from memoe_ppl.program import tracing
from memoe_ppl.program.density import Affine, ProgramDensity

# thetas [T, P], e [T, S, q] and the subjects' states [T, S] -> responses [T, rows]
Simulator = Callable[[np.ndarray, np.ndarray, np.ndarray, np.random.Generator], np.ndarray]


def simulate(
    solution: Solution, new: Design, history: History, rng: np.random.Generator
) -> np.ndarray:
    """One joint draw of the rows, at the estimate. A subject's effects and state are drawn given
    its history, if it has one."""
    problem, theta, density = solution.problem, solution.theta, solution.problem.density
    e, states = rng.normal(size=(len(new.w), density.n_random)), np.full(len(new.w), -1)
    target = problem.program_target(new, last_seen(density.widths, new, history))
    if len(seen := history.subject):
        likelihood = problem.likelihood(history.design)
        e[seen], states[seen] = draw_subjects(likelihood, theta, rng, density.labels)
    return draw_responses(target, theta, e, states, rng)


def simulator(problem: Problem, design: Design) -> Simulator:
    """For many thetas."""
    if problem.is_gaussian:
        return functools.partial(draw_gaussian, problem, design)
    draw = functools.partial(draw_responses, problem.program_target(design).for_many_thetas())
    return lambda thetas, e, states, rng: np.array(
        [draw(*one, rng) for one in zip(thetas, e, states, strict=True)]
    )


def draw_responses(
    target: Target, theta: np.ndarray, e: np.ndarray, states: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """One response a row of a program's `target`, given each subject's `e` and state."""
    seeds = rng.integers(2**62, size=len(e))
    kernel = target.bind(_responses, theta)
    started = target.panel.add_by_row(kernel, np.arange(len(e)), e, states, seeds)[:, 0]
    return finish_draws(cast(ProgramDensity, target.density), started, rng)


def start_draws(distribution: dist.Distribution, shape: tuple[int, ...], key: Array) -> Array:
    """The part of a draw that compiled code does. `finish_draws` does the rest."""
    inner = tracing.unwrap(distribution)
    if family := drawing_family(type(inner).__name__):
        return family.begin_draw(inner, shape, key)
    try:
        return distribution.expand(shape).sample(key).astype(float)
    except NotImplementedError:
        raise ProgramError(
            f"Site 'y': {type(inner).__name__} cannot be sampled, which simulations and "
            "prediction sets need. Give it a method sample(key, sample_shape)."
        ) from None


def finish_draws(
    density: ProgramDensity, started: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    family = drawing_family(density.distribution)
    return family.finish_draw(started, rng) if family else started


@compiled("density")
def _responses(
    density: ProgramDensity,
    theta: Array,
    constants: Affine,
    batch: Batch,
    e: Array,
    states: Array,
    seeds: Array,
) -> Array:
    data, (first, second) = density.data(batch), jax.random.split(jax.random.key(seeds[0]))
    trace = density.trace(theta, constants, data, e)
    expert = density.labels.draw(first, density.label_prior(trace, data), batch, states)
    draws = start_draws(trace["y"]["fn"], (density.n_experts, len(data.y)), second)
    return jnp.take_along_axis(draws, expert[None], 0).reshape(1, *batch.mask.shape)
