"""The log-likelihood of all subjects, quickly, at the thousands of points that a sampler tries."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.running import in_threads
from memoe_ppl.sampling.draws import subjects

# Each subject's tolerance, loosest first. Errors that are alike at all points cancel in the
# weights. What varies is smooth in theta, and moves the posterior by up to as many deviations.
_TOLERANCES = 1.0, 0.3, 0.1, 0.03, 0.01, 0.003
_FOR_TUNING, _FOR_DRAWS = 0.4, 0.05  # the deviation that is allowed of the errors' sum
_PROBES, _CHECKS = 2, 10  # points that are searched for modes, and that check the tuning's lattices
_CHEAP = 40_000  # densities of rows at one point; they cost little more than the call does


class _Lattices(NamedTuple):
    parts: list[subjects.NearEstimate]
    tolerance: float = _TOLERANCES[0]
    bias: float = 0.0  # their mean error, taken off so that all lattices' values compare


class Marginal:
    def __init__(self, solution: Solution) -> None:
        self.solution, self.weights = solution, solution.design.weights
        integrand = solution.objective.integrand
        groups = subjects.groups_of_tiles(integrand.panel, np.arange(len(self.weights)))
        self.parts = [subjects.NearEstimate.of(integrand, g, solution.theta) for g in groups]
        self.lattices = self.for_tuning = _Lattices(self.parts)
        self.visits = 0

    @property
    def is_cheap(self) -> bool:
        design, k = self.solution.design, self.solution.problem.spec.n_experts
        nodes = 18 * 2 ** (design.z.shape[1] - 1) if design.z.shape[1] else 4
        rotated = self.parts[0].integrand.rotated
        return k * (10 * len(self.weights) if rotated else nodes * len(design.y)) < _CHEAP

    def attend_to(self, thetas: np.ndarray, closely: bool) -> None:
        """Make the lattices good for `thetas`, and so for their like.

        The points of the tuning change less and less, so for them this is done ever more seldom.
        """
        if self.parts[0].integrand.is_normal:
            return
        if closely:
            tighter = [value for value in _TOLERANCES if value <= self.for_tuning.tolerance]
            self.lattices = self._loosest(thetas, tighter, _FOR_DRAWS, grow=True)
            return
        self.visits += 1
        if self.visits.bit_count() == 1:
            self.for_tuning = self._loosest(thetas[:_CHECKS], _TOLERANCES, _FOR_TUNING, grow=False)
        self.lattices = self.for_tuning

    def __call__(self, thetas: np.ndarray) -> np.ndarray:
        return self._total(self.lattices.parts, thetas) - self.lattices.bias

    def _loosest(
        self, checks: np.ndarray, tolerances: Sequence[float], allowed: float, *, grow: bool
    ) -> _Lattices:
        """Of those whose error at `checks` has the deviation `allowed`; or else the tightest.

        With `grow`, each is first grown until it serves all the typical `checks`.
        """
        exact = self._total(self.parts, checks)
        typical = exact > np.nanmax(exact, initial=-np.inf) - checks.shape[1]
        served = checks[typical & grow]
        plans = (part.trusted(checks[:_PROBES], served, tolerances) for part in self.parts)
        for tolerance, *parts in zip(tolerances, *plans, strict=True):
            errors = (self._total(parts, checks) - exact)[typical]
            errors = errors if errors.size else np.zeros(1)
            found = _Lattices(parts, tolerance, errors.mean() if np.isfinite(errors).all() else 0)
            if errors.std() < allowed:
                break
        return found

    def _total(self, parts: list[subjects.NearEstimate], thetas: np.ndarray) -> np.ndarray:
        jobs = [(part, chunk) for part in parts for chunk in part.chunks(len(thetas))]

        def add_up(job: tuple[subjects.NearEstimate, slice]) -> np.ndarray:
            posterior = job[0](thetas[job[1]], subjects.CAREFUL)
            return posterior.log_marginal @ self.weights[posterior.subjects]

        total = np.zeros(len(thetas))
        for (_, chunk), values in zip(jobs, in_threads(add_up, jobs), strict=True):
            total[chunk] += values
        return total
