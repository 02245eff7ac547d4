"""Gaussian experts with a label for each row: lattices, and EM sweeps in closed form."""

import numpy as np

from memoe_ppl.inference.integration.modes import find_peaks, first_tasks
from memoe_ppl.inference.laplace_em import routine
from memoe_ppl.inference.laplace_em.accelerated import joint_sweep, run_sweeps
from memoe_ppl.inference.laplace_em.corrected import corrected_sweep
from memoe_ppl.inference.laplace_em.updates import State, SweepData
from memoe_ppl.inference.likelihoods.interface import HELD_SWEEPS, STILL
from memoe_ppl.inference.likelihoods.rows.row_integrand import RowSection
from memoe_ppl.inference.likelihoods.rows.swept import Swept

_MOST_SWEEPS = 5000  # to a fixed point, quick ones included
# A short run's sweeps at most, and the move that ends them: enough to tell starts apart. The first
# are Laplace-EM's and the second follow; where Laplace's approximation is exact, the third serve.
_LAPLACE, _CORRECTED, _EXACT = (14, 5e-3), (12, 2e-3), (30, 2e-3)
_STRETCH_ROWS = 2e6  # times sweeps, between two of the paper's sweeps, which find the modes afresh


class GaussianRows(Swept):
    """Its target is its integrand's."""

    def sweep(self, data: SweepData, state: State) -> tuple[State, np.ndarray]:
        for _ in range(HELD_SWEEPS):
            state = joint_sweep(data, state, held=True)
        exact = self.integrand.is_normal
        state, counts = run_sweeps(joint_sweep, data, state, *(_EXACT if exact else _LAPLACE))
        if not exact:
            state, more = run_sweeps(corrected_sweep, data, state, *_CORRECTED)
            counts += more
        return state, counts + HELD_SWEEPS

    @np.errstate(all="ignore")
    def guess_responsibilities(self, theta: np.ndarray) -> np.ndarray:
        section = RowSection(self.target, theta[None, None], self._for_starts.subjects, True)
        return section.guess_responsibilities()[0].T[section.source.argsort()].astype(float)

    @np.errstate(all="ignore")
    def to_fixed_point(self, theta: np.ndarray) -> tuple[np.ndarray, int, bool]:
        data = self.sweep_data()
        e = self.highest_modes(data, theta)
        unused = np.zeros((1, self.layout.n_experts, len(data.source)))
        stretch = int(np.clip(_STRETCH_ROWS // len(data.source), 5, 100))

        def hasten(theta: np.ndarray) -> tuple[np.ndarray, int]:
            end, count = run_sweeps(
                joint_sweep, data, State(theta[None], e, unused), stretch, STILL / 100
            )
            return end.theta[0], int(count[0])

        def sweep(theta: np.ndarray) -> np.ndarray:
            nonlocal e
            end, e, *_ = routine.sweep(data, theta[None], self.highest_modes(data, theta))
            return end[0]

        return routine.iterate(sweep, theta, STILL, _MOST_SWEEPS, hasten)

    def highest_modes(self, data: SweepData, theta: np.ndarray) -> np.ndarray:
        """[q, 1, S], in the order of the `data`."""
        count, tasks = len(data.subjects), range(first_tasks(self.layout.n_experts))
        if not self.layout.n_random:
            return np.zeros((0, 1, count))
        peaks = find_peaks(self.integrand.for_modes, theta, data.subjects, tasks)
        return peaks.centre[np.arange(count), peaks.log_peak.argmax(1)].T[:, None]
