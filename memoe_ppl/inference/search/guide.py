"""A built-in model whose quick sweeps find starts for a model that has only slow ones."""

from typing import NamedTuple

import numpy as np

from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.likelihoods.interface import Likelihood, Run
from memoe_ppl.inference.search.starts import StartingPoint, narrowed


class Guide(NamedTuple):
    """It is on the same standardised columns as the model that it guides."""

    likelihood: Likelihood
    layout: Layout
    theta: np.ndarray  # before any fitting

    def sketch(self, proposal: StartingPoint) -> Run:
        theta = narrowed(self.layout, self.theta) if proposal.narrow else self.theta
        return self.likelihood.short(theta, proposal.gamma)

    def carry(self, run: Run, layout: Layout, theta: np.ndarray) -> np.ndarray:
        """The other model's `theta`, with the run's values in the blocks that both models have."""
        theta = theta.copy()
        for name, part in layout.slices.items():
            ours = run.theta[self.layout.slices[name]]
            if len(ours) == len(theta[part]):
                theta[part] = ours
        return theta
