"""The other built-in families with one label a subject: a sum of K mixed models.

Each class has its own lattice, and nothing is compiled. The tests hold this equal to the NumPyro
program's trace.
"""

import numpy as np

from memoe_ppl.inference.laplace_em.accelerated import run_sweeps
from memoe_ppl.inference.laplace_em.by_class import class_sweep
from memoe_ppl.inference.laplace_em.updates import State, SweepData
from memoe_ppl.inference.likelihoods.interface import HELD_SWEEPS, Effort
from memoe_ppl.inference.likelihoods.rows.swept import Swept
from memoe_ppl.inference.likelihoods.traced import AnyDensity

_SHORT = 20, 3e-3  # a short run's sweeps at most, and the move that ends them


class FamilySubjects(Swept):
    """Its target is the program's, from which predictions come."""

    effort = Effort(first=22, fresh=6, nearby=12, patience=(3, 5, 5), optimised=0.25)

    def sweep(self, data: SweepData, state: State) -> tuple[State, np.ndarray]:
        # The modes begin far from where they will be, and a class's probability needs them near.
        for _ in range(2 * HELD_SWEEPS):
            state = class_sweep(data, state, held=True)
        state, counts = run_sweeps(class_sweep, data, state, *_SHORT)
        return state, counts + 2 * HELD_SWEEPS

    def to_fixed_point(self, theta: np.ndarray) -> tuple[np.ndarray, int, bool]:
        return AnyDensity(self.target, self.penalty).to_fixed_point(theta)
