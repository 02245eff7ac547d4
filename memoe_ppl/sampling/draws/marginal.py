"""The log-likelihood of all subjects, quickly, at the thousands of points that a sampler tries."""

from dataclasses import replace

import numpy as np

from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.inference.integration.integral import Reuse
from memoe_ppl.running import in_threads
from memoe_ppl.sampling.draws import growth, subjects

# Each subject's tolerance, loosest first. Errors that are alike at all points cancel in the
# weights. What varies is smooth in theta, and moves the posterior by up to as many deviations.
_TOLERANCES = 1.0, 0.3, 0.1, 0.03, 0.01, 0.003
_WHILE_TUNING, _FOR_DRAWS = 0.4, 0.05  # the deviation that is allowed of the errors' sum
# Points that are searched for modes; and for each of those two, points at which that is measured
_PROBES, _CHECKS = 2, (10, 128)
_CHEAP = 40_000  # densities of rows at one point; they cost little more than the call does


class Marginal:
    def __init__(self, solution: Solution) -> None:
        self.solution, self.weights = solution, solution.design.weights
        self.closed = growth.Growth(solution) if growth.has_closed_form(solution.problem) else None
        self.parts: list[subjects.NearEstimate] = []
        self.visits, self.tolerance, self.bias = 0, _TOLERANCES[0], 0.0
        if not self.closed:
            integrand = solution.objective.integrand
            groups = subjects.groups_of_tiles(integrand.panel, np.arange(len(self.weights)))
            self.parts = [subjects.NearEstimate.of(integrand, g, solution.theta) for g in groups]

    @property
    def is_cheap(self) -> bool:
        design, k = self.solution.design, self.solution.problem.spec.n_experts
        nodes = 18 * 2 ** (design.z.shape[1] - 1) if design.z.shape[1] else 4
        return k * (10 * len(self.weights) if self.closed else nodes * len(design.y)) < _CHEAP

    def attend_to(self, thetas: np.ndarray, closely: bool) -> None:
        """Make the lattices good for `thetas`, and so for their like.

        The points of the tuning change less and less, so for them this is done ever more seldom.
        """
        self.visits += not closely
        seldom = self.visits.bit_count() > 1 and not closely
        if self.closed or self.parts[0].integrand.is_normal or seldom:
            return
        probes = thetas[:_PROBES]
        checks, unplanned = thetas[: _CHECKS[closely]], self.parts
        careful = [replace(part, reuse=Reuse(part.reuse.anchor, None)) for part in unplanned]
        exact = self._total(careful, checks)
        typical = exact > np.nanmax(exact, initial=-np.inf) - thetas.shape[1]
        others = checks[typical & closely]
        ladder = [
            tolerance for tolerance in _TOLERANCES if not closely or tolerance <= self.tolerance
        ]
        plans = (part.trusted(probes, others, ladder) for part in unplanned)
        for tolerance, *parts in zip(ladder, *plans, strict=True):
            self.tolerance, self.parts = tolerance, parts
            errors = (self._total(self.parts, checks) - exact)[typical]
            errors = errors if errors.size else np.zeros(1)
            self.bias = float(np.nan_to_num(errors.mean(), posinf=0, neginf=0))
            if errors.std() < (_FOR_DRAWS if closely else _WHILE_TUNING):
                break

    def __call__(self, thetas: np.ndarray) -> np.ndarray:
        if self.closed:
            return self.closed.log_marginals(thetas) @ self.weights
        return self._total(self.parts, thetas) - self.bias

    def _total(self, parts: list[subjects.NearEstimate], thetas: np.ndarray) -> np.ndarray:
        jobs = [(part, chunk) for part in parts for chunk in part.chunks(len(thetas))]

        def add_up(job: tuple[subjects.NearEstimate, slice]) -> np.ndarray:
            posterior = job[0](thetas[job[1]], subjects.CAREFUL)
            return posterior.log_marginal @ self.weights[posterior.subjects]

        total = np.zeros(len(thetas))
        for (_, chunk), values in zip(jobs, in_threads(add_up, jobs), strict=True):
            total[chunk] += values
        return total
