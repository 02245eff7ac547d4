"""The log-likelihood of all subjects, quickly, at the thousands of points that a sampler tries."""

from dataclasses import replace

import numpy as np

from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.inference.integration.integral import Reuse
from memoe_ppl.running import in_threads
from memoe_ppl.sampling.draws import growth, subjects

# Each subject's tolerance, loosest first. Errors that are alike at all points cancel in the
# weights, so the loosest serves at which their sum varies by less than this.
_TOLERANCES, _NOISE = (1.0, 0.3, 0.1, 0.03, 0.01), 0.25
_PROBES, _CHECKS = 2, 10  # points that are searched for modes, and at which that sum is measured
_CHEAP = 40_000  # densities of rows at one point; they cost little more than the call does


class Marginal:
    def __init__(self, solution: Solution) -> None:
        self.solution, self.weights = solution, solution.design.weights
        self.closed = growth.Growth(solution) if growth.has_closed_form(solution.problem) else None
        self.parts: list[subjects.NearEstimate] = []
        self.visits = 0
        if not self.closed:
            integrand = solution.objective.integrand
            groups = subjects.groups_of_tiles(integrand.panel, np.arange(len(self.weights)))
            self.parts = [subjects.NearEstimate.of(integrand, g, solution.theta) for g in groups]

    @property
    def is_cheap(self) -> bool:
        design, k = self.solution.design, self.solution.problem.spec.n_experts
        nodes = 18 * 2 ** (design.z.shape[1] - 1) if design.z.shape[1] else 4
        return k * (10 * len(self.weights) if self.closed else nodes * len(design.y)) < _CHEAP

    def attend_to(self, thetas: np.ndarray) -> None:
        """Make the lattices good for `thetas`, and so for their like.

        The sampler's points change less and less, so this is done ever more seldom.
        """
        self.visits += 1
        if self.closed or self.parts[0].integrand.is_normal or self.visits.bit_count() > 1:
            return
        probes, checks, unplanned = thetas[:_PROBES], thetas[-_CHECKS:], self.parts
        careful = [replace(part, reuse=Reuse(part.reuse.anchor, None)) for part in unplanned]
        exact = self._total(careful, checks)
        for parts in zip(*(part.trusted(probes, _TOLERANCES) for part in unplanned), strict=True):
            self.parts = list(parts)
            errors = (self(checks) - exact)[
                exact > np.nanmax(exact, initial=-np.inf) - thetas.shape[1]
            ]
            if not errors.size or errors.std() < _NOISE:
                break

    def __call__(self, thetas: np.ndarray) -> np.ndarray:
        if self.closed:
            return self.closed.log_marginals(thetas) @ self.weights
        return self._total(self.parts, thetas)

    def _total(self, parts: list[subjects.NearEstimate], thetas: np.ndarray) -> np.ndarray:
        jobs = [(part, chunk) for part in parts for chunk in part.chunks(len(thetas))]

        def add_up(job: tuple[subjects.NearEstimate, slice]) -> np.ndarray:
            posterior = job[0](thetas[job[1]], subjects.CAREFUL)
            return posterior.log_marginal @ self.weights[posterior.subjects]

        total = np.zeros(len(thetas))
        for (_, chunk), values in zip(jobs, in_threads(add_up, jobs), strict=True):
            total[chunk] += values
        return total
