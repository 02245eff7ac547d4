"""A built-in model with a label for each row, on standardised data and without tracing a program.

The tests hold it equal to the NumPyro program in value, gradient and Hessian.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.inference.integration.integrand import Local, Terms, log_softmax
from memoe_ppl.inference.integration.panel import Batch, add_slices
from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.likelihoods.laws import Law, Normal, Rows
from memoe_ppl.inference.likelihoods.rows.row_derivatives import derivatives
from memoe_ppl.inference.likelihoods.standard_columns import Columns, combine


@dataclass(frozen=True)
class RowDensity:
    """A `Density` whose `constants` is the log of the scale by which y was divided."""

    layout: Layout
    law: Law
    subject_labels: bool = False

    @property
    def n_experts(self) -> int:
        return self.layout.n_experts

    @property
    def n_random(self) -> int:
        return self.layout.n_random

    @property
    def quadratic(self) -> bool:
        return isinstance(self.law, Normal)

    def local(self, theta: Array, constants: float, batch: Batch) -> Local:
        blocks, columns = self.layout.unpack(theta), Columns.of(self.layout, batch)
        residuals, loading = columns.residuals(blocks)[:, None], combine(blocks.root.T, columns.z)
        log_gate = log_softmax(combine(blocks.alpha, columns.gate))[:, None]
        log_sigma, extra = blocks.log_sigma[:, None, None, None], theta[self.layout.slices["extra"]]

        def rows(e: Array) -> Rows:
            errors = residuals - add_slices(loading[:, None] * batch.spread(e))
            return Rows(errors, columns.observed, log_sigma, extra)

        def terms(e: Array) -> Terms:
            return Terms(log_gate, self.law.log_density(rows(e)) - constants)

        def pull(e: Array, gamma: Array) -> tuple[Array, Array]:
            slope, weight = (add_slices(gamma * part) for part in self.law.pull(rows(e)))
            outer = (loading[:, None] * loading)[:, :, None]
            return batch.total(loading[:, None] * slope), batch.total(outer * weight)

        return Local(terms, pull)

    def effects(self, theta: Array, constants: float, batch: Batch) -> tuple[Array, Array]:
        layout, blocks = self.layout, self.layout.unpack(theta)
        shifts = batch.subjects.reshape(batch.slots, layout.n_random, layout.kappa)
        return shifts @ blocks.shared[layout.shared - layout.kappa :], jnp.asarray(blocks.root)[
            None
        ]

    def derivatives(
        self,
        theta: np.ndarray,
        constants: float,
        batch: Batch,
        nodes: np.ndarray,
        weights: np.ndarray,
        by_slot: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        return derivatives(self.layout, self.law, theta, batch, nodes, weights, by_slot)
