"""The prior of NUTS and of the draws for ArviZ. docs/results.md gives it in the user's terms."""

from typing import NamedTuple

import numpy as np

from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.program import factors
from memoe_ppl.program.density import ProgramDensity
from memoe_ppl.program.factors import Factors

PRIOR_SD = 10.0  # on standardised data, wide enough to leave the likelihood in charge


class Prior(NamedTuple):
    """On theta: a normal distribution of mean 0, times a program's own factors."""

    density: ProgramDensity
    sd: float
    default: np.ndarray  # the normal distribution's precision, if there were no factors
    precision: np.ndarray  # what is left of it: nothing where a factor takes its place
    factors: Factors | None

    @classmethod
    def of(cls, solution: Solution, prior_sd: float) -> "Prior":
        layout, density = solution.problem.layout, solution.problem.density
        sd = prior_sd * solution.units
        sd[layout.slices["log_sigma"].start : layout.slices["root"].stop] /= 4
        sd[layout.slices["alpha"]] = np.inf
        gate = layout.gate_precision(solution.problem.spec.gate_prior_sd or prior_sd)
        default = np.diag(sd**-2) + gate
        if not density.penalised:
            return cls(density, prior_sd, default, default, None)
        own = Factors.of(solution.objective.target)
        read = factors.constrained_entries_read(density, own, solution.theta)
        own = own._replace(jacobian=1.0 * np.isin(np.arange(len(own.constants.origin)), read))
        # Dividing by those entries' marginal density leaves that of the rest, given them.
        rows = own.constants.matrix[
            read[~factors.without_a_tail(density, own, solution.theta, read)]
        ]
        marginal = rows.T @ np.linalg.pinv(rows @ np.linalg.solve(default, rows.T)) @ rows
        return cls(density, prior_sd, default, default - marginal, own)

    def log_density(self, thetas: np.ndarray) -> np.ndarray:
        """At `thetas` [n, P], up to a constant."""
        normal = -0.5 * (thetas @ self.precision * thetas).sum(1)
        if self.factors is None:
            return normal
        return normal + factors.log_priors(self.density, self.factors, self.factors.raw(thetas))

    def derivatives(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and Hessian of minus `log_density`."""
        own = (
            (0, 0, 0)
            if self.factors is None
            else factors.penalty(self.density, self.factors, theta)
        )
        return self.precision @ theta + np.asarray(own[1]), self.precision + np.asarray(own[2])
