"""Responses drawn from the fitted program, and random effects in the user's units."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration.integrand import Target
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.inference.integration.quadrature import Nodes
from memoe_ppl.prediction.posterior import class_probabilities, moments
from memoe_ppl.program.density import Affine, ProgramDensity

# `target` is always a program's here, never the fast path's.


def effects_in_units(target: Target, theta: np.ndarray, e: np.ndarray) -> np.ndarray:
    """u [S, q] for standardised effects `e`."""
    return target.panel.map(target.bind(_effects, theta), np.arange(len(e)), e)


@compiled("density")
def _effects(
    density: ProgramDensity, theta: Array, constants: Affine, batch: Batch, e: Array
) -> Array:
    location, root = density.effects(theta, constants, batch)
    return location + (root * e[:, None]).sum(-1)


def draw_effects(nodes: Nodes, rng: np.random.Generator) -> np.ndarray:
    """One draw of e a subject: a mode by its mass, then the normal with that mode's moments."""
    subject, n_modes = nodes.subject - nodes.subject[0], nodes.mode.max() + 1
    count = subject[-1] + 1
    mass, mean, covariance = moments(
        subject * n_modes + nodes.mode, nodes.points, nodes.weights, count * n_modes
    )
    pick = np.arange(count) * n_modes + _choose(mass.reshape(count, n_modes), rng)
    sizes, axes = np.linalg.eigh(covariance[pick])
    noise = np.sqrt(np.maximum(sizes, 0)) * rng.normal(size=sizes.shape)
    return mean[pick] + np.einsum("sab,sb->sa", axes, noise)


def draw_classes(
    target: Target, theta: np.ndarray, e: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each subject's label given its rows and `e`; -1 where labels belong to rows."""
    everyone = np.arange(len(e))
    if not target.density.subject_labels:
        return np.full(len(e), -1)
    nodes = Nodes(everyone, e, np.ones(len(e)), np.zeros_like(everyone))
    return _choose(class_probabilities(target, theta, nodes), rng)


def _choose(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    edges = np.cumsum(weights, axis=1)
    return (rng.random((len(edges), 1)) * edges[:, -1:] > edges[:, :-1]).sum(1)


def draw_responses(
    target: Target, theta: np.ndarray, e: np.ndarray, classes: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """One response a row, given each subject's `e` and class. The gate draws a class of -1."""
    seeds = rng.integers(2**62, size=len(e))
    kernel = target.bind(_responses, theta)
    return target.panel.add_by_row(kernel, np.arange(len(e)), e, classes, seeds)[:, 0]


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
    draws = trace["y"]["fn"].expand((density.n_experts, len(data.y))).sample(second)
    return jnp.take_along_axis(draws, expert[None], 0).astype(float).reshape(1, *batch.mask.shape)
