"""Responses drawn from the fitted program."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from memoe_ppl.errors import ProgramError
from memoe_ppl.families.registry import drawing_family
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration.integrand import Target
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.program import tracing
from memoe_ppl.program.density import Affine, ProgramDensity

# `target` is always a program's here, never the fast path's.


def draw_responses(
    target: Target, theta: np.ndarray, e: np.ndarray, classes: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """One response a row, given each subject's `e` and class. The gate draws a class of -1."""
    seeds = rng.integers(2**62, size=len(e))
    kernel = target.bind(_responses, theta)
    started = target.panel.add_by_row(kernel, np.arange(len(e)), e, classes, seeds)[:, 0]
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
    classes: Array,
    seeds: Array,
) -> Array:
    data, (first, second) = density.data(batch), jax.random.split(jax.random.key(seeds[0]))
    trace = density.trace(theta, constants, data, e)
    expert = density.labels.draw(first, density.label_prior(trace, data), batch, classes)
    draws = start_draws(trace["y"]["fn"], (density.n_experts, len(data.y)), second)
    return jnp.take_along_axis(draws, expert[None], 0).reshape(1, *batch.mask.shape)
