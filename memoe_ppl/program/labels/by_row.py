"""Each row draws its own label from its gate: the paper's model."""

import functools
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array

from memoe_ppl.inference.array_types import namespace
from memoe_ppl.inference.integration.integrand import Terms, normalise
from memoe_ppl.inference.integration.panel import Batch, add_slices
from memoe_ppl.program.labels.process import LabelPrior, LabelProcess, earlier_sums


@dataclass(frozen=True)
class ByRow(LabelProcess):
    def sum_out(self, terms: Terms, batch: Batch, single: bool = False) -> tuple[Array, Array]:
        top, total, gamma = normalise(terms.log_gate + terms.log_density, single)
        # Each total lies in [1, K], so one logarithm a tile is safe.
        xp = namespace(total)
        totals = list(xp.moveaxis(xp.where(batch.mask, total, 1), -2, 0))
        tops = add_slices(xp.where(batch.mask, top, 0), axis=-2)
        return batch.total_tiles(tops + xp.log(functools.reduce(xp.multiply, totals))), gamma

    def draw(self, key: Array, prior: LabelPrior, batch: Batch, states: Array) -> Array:
        return jax.random.categorical(key, prior.log_gate, axis=0)

    def filter(self, prior: LabelPrior, log_density: np.ndarray, place: np.ndarray) -> np.ndarray:
        top, total, _ = normalise(np.moveaxis(prior.log_gate + log_density, -1, 0))
        return prior.log_gate + earlier_sums(top + np.log(total), place)[..., None]
