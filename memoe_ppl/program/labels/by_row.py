"""Each row draws its own label from its gate: the paper's model."""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from memoe_ppl.inference.integration.integrand import Terms, normalise
from memoe_ppl.inference.integration.panel import Batch, add_slices
from memoe_ppl.program.labels.process import LabelPrior, LabelProcess


@dataclass(frozen=True)
class ByRow(LabelProcess):
    def sum_out(self, terms: Terms, batch: Batch, single: bool = False) -> tuple[Array, Array]:
        top, total, gamma = normalise(terms.log_gate + terms.log_density, single)
        # Each total lies in [1, K], so one logarithm a tile is safe.
        totals = jnp.unstack(jnp.where(batch.mask, total, 1), axis=-2)
        product = functools.reduce(jnp.multiply, totals)
        tops = add_slices(jnp.where(batch.mask, top, 0), axis=-2)
        return batch.total_tiles(tops + jnp.log(product)), gamma

    def draw(self, key: Array, prior: LabelPrior, batch: Batch, classes: Array) -> Array:
        return jax.random.categorical(key, prior.log_gate, axis=0)
