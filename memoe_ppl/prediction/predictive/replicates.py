"""Responses drawn from the fitted program, and random effects in the user's units."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from memoe_ppl.errors import ProgramError
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration.integrand import Target
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.program import tracing
from memoe_ppl.program.density import Affine, ProgramDensity
from memoe_ppl.program.distributions import NegativeBinomialLogMean

# `target` is always a program's here, never the fast path's.

# JAX draws Poisson counts in single precision, which distorts their spread from rates of about 1e5.
# For these laws compiled code therefore draws only the rate, and NumPy the count.
_POISSON_LAWS = ("Poisson", "ZeroInflatedPoisson", "NegativeBinomialLogMean")
_NORMAL_RATE = 1e12  # NumPy's draws fail in turn, where a count is normal to one part in a million


def effects_in_units(
    target: Target, theta: np.ndarray, e: np.ndarray, classes: np.ndarray | None = None
) -> np.ndarray:
    """u [S, q] for standardised effects `e`; `classes` [S] matter if Sigma differs by class."""
    u = target.panel.map(target.bind(_effects, theta), np.arange(len(e)), e)
    if u.ndim == 2:
        return u
    assert classes is not None and (classes >= 0).all()
    return u[np.arange(len(e)), classes]


@compiled("density")
def _effects(
    density: ProgramDensity, theta: Array, constants: Affine, batch: Batch, e: Array
) -> Array:
    location, root = density.effects(theta, constants, batch)
    return jnp.moveaxis(location + (root * e[:, None]).sum(-1), -2, 0)


def draw_responses(
    target: Target, theta: np.ndarray, e: np.ndarray, classes: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """One response a row, given each subject's `e` and class. The gate draws a class of -1."""
    seeds = rng.integers(2**62, size=len(e))
    kernel = target.bind(_responses, theta)
    started = target.panel.add_by_row(kernel, np.arange(len(e)), e, classes, seeds)[:, 0]
    return finish_draws(cast(ProgramDensity, target.density), started, rng)


def start_draws(law: dist.Distribution, shape: tuple[int, ...], key: Array) -> Array:
    """The part of a draw from `law` that compiled code does. `finish_draws` does the rest."""
    inner = tracing.unwrap(law)
    if isinstance(inner, NegativeBinomialLogMean):
        return jax.random.gamma(key, inner.size, shape, float) / inner.rate
    if type(inner).__name__ in _POISSON_LAWS:
        zero = jax.random.uniform(key, shape) < inner.gate if hasattr(inner, "gate") else False
        return jnp.where(zero, 0.0, jnp.broadcast_to(inner.rate, shape))
    try:
        return law.expand(shape).sample(key).astype(float)
    except NotImplementedError:
        raise ProgramError(
            f"Site 'y': {type(inner).__name__} cannot be sampled, which simulations and "
            "prediction sets need. Give it a method sample(key, sample_shape)."
        ) from None


def finish_draws(
    density: ProgramDensity, started: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    if density.law not in _POISSON_LAWS:
        return started
    huge = ~(started < _NORMAL_RATE)
    counts = rng.poisson(np.where(huge, 0, started)).astype(float)
    counts[huge] = np.round(rng.normal(started[huge], np.sqrt(started[huge])))
    return counts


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
    expert = jax.random.categorical(first, density.log_gate(trace, data), axis=0)
    if density.subject_labels:
        expert = jnp.where(classes < 0, expert, classes)[data.subject]
    draws = start_draws(trace["y"]["fn"], (density.n_experts, len(data.y)), second)
    return jnp.take_along_axis(draws, expert[None], 0).reshape(1, *batch.mask.shape)
