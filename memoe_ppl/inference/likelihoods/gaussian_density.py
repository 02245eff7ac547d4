"""The fast path: the Gaussian MEMoE's density on standardised data.

The tests hold it equal to the NumPyro program in value, gradient and Hessian.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.inference.integration.integrand import LOG_2PI, Local, Terms, log_softmax
from memoe_ppl.inference.integration.panel import Batch, add_slices
from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.likelihoods.gaussian_columns import Columns, combine
from memoe_ppl.inference.likelihoods.gaussian_derivatives import derivatives


@dataclass(frozen=True)
class GaussianDensity:
    """A `Density` whose `constants` is the log of the scale by which y was divided."""

    layout: Layout
    subject_labels: bool = False
    quadratic: bool = True

    @property
    def n_experts(self) -> int:
        return self.layout.n_experts

    @property
    def n_random(self) -> int:
        return self.layout.n_random

    def local(self, theta: Array, constants: Any, batch: Batch) -> Local:
        blocks, columns = self.layout.unpack(theta), Columns.of(self.layout, batch)
        residuals, loading = columns.residuals(blocks)[:, None], combine(blocks.root.T, columns.z)
        log_gate = log_softmax(combine(blocks.alpha, columns.gate))[:, None]
        log_sigma = blocks.log_sigma[:, None, None, None]
        precision, log_norm = jnp.exp(-2 * log_sigma), log_sigma + constants + 0.5 * LOG_2PI

        def errors(e: Array) -> Array:
            return residuals - add_slices(loading[:, None] * batch.spread(e))

        def terms(e: Array) -> Terms:
            return Terms(log_gate, -0.5 * precision * errors(e) ** 2 - log_norm)

        def pull(e: Array, gamma: Array) -> tuple[Array, Array]:
            slope, weight = add_slices(gamma * precision * errors(e)), add_slices(gamma * precision)
            outer = (loading[:, None] * loading)[:, :, None]
            return batch.total(loading[:, None] * slope), batch.total(outer * weight)

        return Local(terms, pull)

    def derivatives(
        self,
        theta: np.ndarray,
        constants: Any,
        batch: Batch,
        nodes: np.ndarray,
        weights: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        return derivatives(self.layout, theta, batch, nodes, weights)

    def slot_derivatives(
        self,
        theta: np.ndarray,
        constants: Any,
        batch: Batch,
        nodes: np.ndarray,
        weights: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        return derivatives(self.layout, theta, batch, nodes, weights, by_slot=True)
