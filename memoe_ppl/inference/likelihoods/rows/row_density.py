"""A built-in model with a label for each row, on standardised data and without tracing a program.

The tests hold it equal to the NumPyro program in value, gradient and Hessian.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.inference.closed_form import ClosedForm, RowValues
from memoe_ppl.inference.integration.integrand import (
    Detail,
    Labels,
    Local,
    Target,
    Terms,
    log_softmax,
)
from memoe_ppl.inference.integration.nodes import Nodes
from memoe_ppl.inference.integration.panel import Batch, Panel, add_slices
from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.likelihoods.rows.row_derivatives import derivatives
from memoe_ppl.inference.standard_columns import StandardColumns, Standardised, combine


@dataclass(frozen=True)
class RowDensity:
    """A `Density` whose `constants` is the log of the scale by which y was divided."""

    layout: Layout
    form: ClosedForm
    labels: Labels  # by row, without memory

    @property
    def n_experts(self) -> int:
        return self.layout.n_experts

    @property
    def n_random(self) -> int:
        return self.layout.n_random

    @property
    def quadratic(self) -> bool:
        return self.form.quadratic

    def on(self, data: Standardised, order: np.ndarray | None, subjects: np.ndarray) -> Target:
        """`order` lists the rows subject by subject, and `subjects` are their own columns."""
        observed = [column[:, None] for column in self.form.observed(data)]
        rows = [data.y[:, None], data.x, data.z, data.gate[:, : self.layout.gate], *observed]
        panel = Panel.of(rows, subjects, data.subject, data.weights, order)
        return Target(self, data.log_scale, panel)

    def local(self, theta: Array, constants: float, batch: Batch) -> Local:
        blocks, columns = self.layout.unpack(theta), StandardColumns.of(self.layout, batch.columns)
        residuals = columns.residuals(self.layout, theta)[:, None]
        loading = combine(blocks.root.T, columns.z)
        log_gate = log_softmax(combine(blocks.alpha, columns.gate))[:, None]
        log_sigma, extra = blocks.log_sigma[:, None, None, None], theta[self.layout.slices["extra"]]

        def rows(e: Array) -> RowValues:
            errors = residuals - add_slices(loading[:, None] * batch.spread(e))
            return RowValues(errors, columns.observed, log_sigma, extra)

        def terms(e: Array) -> Terms:
            return Terms(log_gate, self.form.log_density(rows(e)) - constants)

        def slope_and_curvature(e: Array, gamma: Array) -> tuple[Array, Array]:
            slope, weight = (
                add_slices(gamma * part) for part in self.form.slope_and_curvature(rows(e))
            )
            outer = (loading[:, None] * loading)[:, :, None]
            return batch.total(loading[:, None] * slope), batch.total(outer * weight)

        return Local(terms, slope_and_curvature)

    def effects(self, theta: Array, constants: float, batch: Batch) -> tuple[Array, Array]:
        layout, blocks = self.layout, self.layout.unpack(theta)
        shifts = batch.subjects.reshape(batch.slots, layout.n_random, layout.kappa)
        return shifts @ blocks.shared[layout.shared - layout.kappa :], jnp.asarray(blocks.root)[
            None
        ]

    def derivatives(
        self, theta: np.ndarray, constants: float, panel: Panel, nodes: Nodes, detail: Detail
    ) -> tuple[np.ndarray, np.ndarray]:
        return derivatives(self.layout, self.form, theta, panel, nodes, detail)
