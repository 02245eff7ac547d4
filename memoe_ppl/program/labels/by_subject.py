"""Each subject draws one label for all its rows: the growth mixture."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.inference.integration.integrand import Terms, normalise
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.program.data import Data
from memoe_ppl.program.labels.process import LabelPrior, LabelProcess, earlier_sums


@dataclass(frozen=True)
class BySubject(LabelProcess):
    by_subject = True

    def of_rows(self, labels: Array, data: Data) -> Array:
        return labels[..., data.subject]

    def sum_out(self, terms: Terms, batch: Batch, single: bool = False) -> tuple[Array, Array]:
        top, total, gamma = normalise(terms.log_gate + batch.total(terms.log_density))
        return top + jnp.log(total), batch.spread(gamma)

    def draw(self, key: Array, prior: LabelPrior, batch: Batch, states: Array) -> Array:
        drawn = jax.random.categorical(key, prior.log_gate, axis=0)
        return jnp.tile(jnp.where(states < 0, drawn, states)[batch.owner], len(batch.mask))

    def log_next(self, prior: LabelPrior, data: Data, states: Array) -> Array:
        kept = jnp.where(jnp.arange(len(prior.log_gate))[:, None] == states, 0, -jnp.inf)
        return self.of_rows(jnp.where(states < 0, prior.log_gate, kept), data)

    def filter(self, prior: LabelPrior, log_density: np.ndarray, place: np.ndarray) -> np.ndarray:
        return prior.log_gate + earlier_sums(log_density, place)
