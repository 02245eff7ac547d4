"""Runs of Laplace-EM: short ones from a start, and long ones to the paper's fixed point."""

from typing import NamedTuple, Protocol, cast

import numpy as np
import scipy.optimize

from memoe_ppl.inference.integration.modes import find_peaks, first_tasks
from memoe_ppl.inference.integration.panel import Packed
from memoe_ppl.inference.likelihoods import laplace_em, numerical_em
from memoe_ppl.inference.likelihoods.gaussian_rows import GaussianDensity
from memoe_ppl.inference.likelihoods.marginal import Objective

_STILL = 1e-7  # a sweep that moves no standardised parameter further has found a fixed point


class Run(NamedTuple):
    theta: np.ndarray
    gamma: np.ndarray  # [rows, K]
    sweeps: int


class Sweeps(Protocol):
    def short(self, theta: np.ndarray, gamma: np.ndarray) -> Run:
        """A few sweeps from the responsibilities `gamma`, enough to tell starts apart."""

    def to_fixed_point(self, theta: np.ndarray) -> tuple[np.ndarray, int, bool]:
        """The end of the paper's iteration, the sweeps it took, and whether it stood still."""


def sweeps_for(objective: Objective) -> Sweeps:
    """The closed forms where they apply."""
    if isinstance(objective.target.density, GaussianDensity):
        return ClosedForm(objective)
    return Numerical(objective)


def _to_tiles(packed: Packed, gamma: np.ndarray) -> np.ndarray:
    return gamma.T[:, packed.source] * (packed.source >= 0)


def _to_rows(packed: Packed, gamma: np.ndarray) -> np.ndarray:
    real = packed.source >= 0
    rows = np.empty((real.sum(), len(gamma)))
    rows[packed.source[real]] = np.asarray(gamma)[:, real].T
    return rows


class ClosedForm:
    def __init__(self, objective: Objective) -> None:
        self.target = objective.target
        self.layout = cast(GaussianDensity, self.target.density).layout
        self.packed = self.target.panel.whole()
        gate = self.layout.slices["alpha"]
        precision = objective.penalty(np.zeros(self.layout.size))[2][gate, gate]
        weights = self.packed.to_slots(self.target.panel.weights)
        self.data = laplace_em.Data(self.packed.batch, weights, precision)

    def short(self, theta: np.ndarray, gamma: np.ndarray) -> Run:
        e = np.zeros((self.layout.n_random, self.packed.batch.slots))
        tiles = _to_tiles(self.packed, gamma)
        theta, _, tiles, count = laplace_em.run_sweeps(
            self.layout, self.data, theta, e, tiles, laplace_em.HELD_SWEEPS, 60, 1e-3
        )
        return Run(np.asarray(theta), _to_rows(self.packed, tiles), int(count))

    def to_fixed_point(self, theta: np.ndarray) -> tuple[np.ndarray, int, bool]:
        unused = np.zeros((self.layout.n_experts, *self.packed.source.shape))
        stretch = int(np.clip(2e6 // self.packed.source.size, 5, 100))
        e, sweeps = self._highest_modes(theta), 0
        while sweeps < 5000 and np.isfinite(theta).all():
            theta, e, _, count = laplace_em.run_sweeps(
                self.layout, self.data, theta, e, unused, 0, stretch, _STILL / 100
            )
            before = np.asarray(theta)
            theta, e = laplace_em.paper_sweep(
                self.layout, self.data, before, self._highest_modes(before)
            )
            theta, sweeps = np.asarray(theta), sweeps + int(count) + 1
            if np.abs(theta - before).max() < _STILL:
                return theta, sweeps, True
        return theta, sweeps, False

    def _highest_modes(self, theta: np.ndarray) -> np.ndarray:
        everyone = np.arange(self.target.panel.n_subjects)
        if not self.layout.n_random:
            return np.zeros((0, self.packed.batch.slots))
        peaks = find_peaks(self.target, theta, everyone, range(first_tasks(self.layout.n_experts)))
        return self.packed.to_slots(peaks.centre[everyone, peaks.height.argmax(1)]).T


class Numerical:
    def __init__(self, objective: Objective) -> None:
        self.target, self.penalty = objective
        self.packed = self.target.panel.whole()
        self.weights = self.packed.to_slots(self.target.panel.weights)

    def short(self, theta: np.ndarray, gamma: np.ndarray) -> Run:
        tiles, count = _to_tiles(self.packed, gamma), 0
        for count in range(1, 17):
            before, held = theta, count <= 3
            theta, tiles = self._sweep(theta, tiles, held, count % 2 == 1, 30 if held else 10)
            if not held and not np.abs(theta - before).max() > 5e-3:
                break
        return Run(theta, _to_rows(self.packed, tiles), count)

    def to_fixed_point(self, theta: np.ndarray) -> tuple[np.ndarray, int, bool]:
        k = self.target.density.n_experts
        tiles = np.full((k, *self.packed.source.shape), 1 / k)
        tiles = np.asarray(self._expect(theta, tiles, False).gamma)
        for count in range(1, 501):
            before = theta
            theta, tiles = self._sweep(theta, tiles, False, True, 100)
            if np.abs(theta - before).max() < 10 * _STILL:
                return theta, count, True
        return theta, count, False

    def _expect(self, theta: np.ndarray, gamma: np.ndarray, held: bool) -> numerical_em.Expectation:
        return self.target.bind(numerical_em.e_step, theta)(self.packed.batch, gamma, held)

    def _sweep(
        self, theta: np.ndarray, gamma: np.ndarray, held: bool, centred: bool, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        expectation = self._expect(theta, gamma, held)

        def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
            kernel = self.target.bind(numerical_em.expected_log_likelihood, theta)
            value, gradient = kernel(self.packed.batch, self.weights, expectation, centred)
            penalty, slope, _ = self.penalty(theta)
            value, gradient = penalty - float(value), slope - np.asarray(gradient)
            usable = np.isfinite(value) and np.isfinite(gradient).all()
            return (value, gradient) if usable else (1e30, np.zeros_like(theta))

        options = {"maxiter": steps, "maxcor": 30, "ftol": 1e-15, "gtol": 1e-7}
        result = scipy.optimize.minimize(loss, theta, jac=True, method="L-BFGS-B", options=options)
        return result.x, np.asarray(expectation.gamma)
