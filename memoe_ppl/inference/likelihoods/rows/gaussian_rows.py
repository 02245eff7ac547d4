"""Gaussian experts with a label for each row: quadrature, and EM sweeps in closed form."""

from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from memoe_ppl.inference.integration.integrand import Target
from memoe_ppl.inference.integration.modes import find_peaks, first_tasks
from memoe_ppl.inference.integration.panel import Panel
from memoe_ppl.inference.laplace_em import routine
from memoe_ppl.inference.laplace_em.accelerated import run_sweeps
from memoe_ppl.inference.laplace_em.updates import SweepData
from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.likelihoods.interface import HELD_SWEEPS, STILL, Penalty, Run
from memoe_ppl.inference.likelihoods.marginal import Integrated
from memoe_ppl.inference.likelihoods.rows.row_density import RowDensity
from memoe_ppl.inference.standard_columns import Standardised

_MOST_SWEEPS = 5000  # to a fixed point, quick ones included
_SHORT_SWEEPS, _SHORT_STILL = 60, 1e-3  # enough to tell starts apart
_STRETCH_ROWS = 2e6  # times sweeps, between two of the paper's sweeps, which find the modes afresh


class GaussianRows(Integrated):
    """Its target's density is a `RowDensity`."""

    @classmethod
    def of(
        cls, density: RowDensity, penalty: Penalty, data: Standardised, order: np.ndarray
    ) -> "GaussianRows":
        """`order` lists the rows subject by subject."""
        observed = [column[:, None] for column in density.form.observed(data)]
        rows = [data.y[:, None], data.x, data.z, data.gate, *observed]
        subjects = data.shifts.reshape(len(data.shifts), -1)
        panel = Panel.of(rows, subjects, data.subject, data.weights, order)
        return cls(Target(density, data.log_scale, panel), penalty)

    @cached_property
    def layout(self) -> Layout:
        """Of the parameters that sweeps move."""
        return replace(cast(RowDensity, self.target.density).layout, extra=0)

    @cached_property
    def data(self) -> SweepData:
        density, gate = cast(RowDensity, self.target.density), self.layout.slices["alpha"]
        precision = self.penalty(np.zeros(density.layout.size))[2][gate, gate]
        weights = self.packed.to_slots(self.target.panel.weights)
        return SweepData(self.packed.batch, weights, precision, density.form, np.zeros(0))

    def short(self, theta: np.ndarray, gamma: np.ndarray, along: np.ndarray | None = None) -> Run:
        """`along` [P, P] projects on the steps that are allowed."""
        theta, extra = np.split(theta, [self.layout.size])
        e, tiles = (
            np.zeros((self.layout.n_random, self.packed.batch.slots)),
            self.packed.to_tiles(gamma),
        )
        data = replace(self.data, extra=extra, along=along)
        theta, _, tiles, count = run_sweeps(
            self.layout, data, theta, e, tiles, HELD_SWEEPS, _SHORT_SWEEPS, _SHORT_STILL
        )
        return Run(np.asarray(theta), self.packed.to_rows(tiles), int(count))

    def to_fixed_point(self, theta: np.ndarray) -> tuple[np.ndarray, int, bool]:
        unused = np.zeros((self.layout.n_experts, *self.packed.source.shape))
        stretch = int(np.clip(_STRETCH_ROWS // self.packed.source.size, 5, 100))
        e = self._highest_modes(theta)

        def hasten(theta: np.ndarray) -> tuple[np.ndarray, int]:
            end, _, _, count = run_sweeps(
                self.layout, self.data, theta, e, unused, 0, stretch, STILL / 100
            )
            return np.asarray(end), int(count)

        def sweep(theta: np.ndarray) -> np.ndarray:
            nonlocal e
            end, e = routine.sweep(self.layout, self.data, theta, self._highest_modes(theta))
            return np.asarray(end)

        return routine.iterate(sweep, theta, STILL, _MOST_SWEEPS, hasten)

    def _highest_modes(self, theta: np.ndarray) -> np.ndarray:
        everyone = np.arange(self.target.panel.n_subjects)
        if not self.layout.n_random:
            return np.zeros((0, self.packed.batch.slots))
        peaks = find_peaks(self.target, theta, everyone, range(first_tasks(self.layout.n_experts)))
        return self.packed.to_slots(peaks.centre[everyone, peaks.log_peak.argmax(1)]).T
