"""A built-in model whose quick sweeps find starts for a model that has only slow ones."""

from typing import NamedTuple

import numpy as np

from memoe_ppl.inference.integration.quadrature import ROUGH
from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.likelihoods.interface import Likelihood, Run
from memoe_ppl.inference.search.starts import StartingPoint, narrowed

_ALIKE = 0.02  # in log-likelihood, a row: what a fifth of a sigma in every mean would cost


class Guide(NamedTuple):
    """It is on the same standardised columns as the model that it guides."""

    likelihood: Likelihood
    layout: Layout
    theta: np.ndarray  # before any fitting
    blind: bool  # whether that model's experts differ in parameters that this one lacks

    def begin(self, proposal: StartingPoint) -> Run:
        theta = narrowed(self.layout, self.theta) if proposal.narrow else self.theta
        return Run(theta, proposal.gamma, 0)

    def carry(self, run: Run, layout: Layout, theta: np.ndarray) -> np.ndarray:
        """The other model's `theta`, with the run's values in the blocks that both models have."""
        return _carried(run.theta, self.layout, theta, layout)

    def stands_in(self, other: Likelihood, layout: Layout, start: StartingPoint) -> bool:
        """Whether its short runs serve as the other model's own, so that those need no compiling.

        They do if the two models fit about alike with the same parameters.
        """
        if self.blind:
            return False
        begin = self.begin(start)
        run = self.likelihood.short(begin.theta, begin.gamma)
        ours = self.likelihood.value(run.theta, ROUGH)
        theirs = other.value(self.carry(run, layout, start.theta), ROUGH)
        return bool(abs(ours - theirs) < _ALIKE * len(run.gamma))

    def shorts(self, layout: Layout, starts: list[Run]) -> list[Run]:
        """From starts of the other model, and in its terms."""
        own = [s._replace(theta=_carried(s.theta, layout, self.theta, self.layout)) for s in starts]
        pairs = zip(self.likelihood.shorts(own), starts, strict=True)
        return [run._replace(theta=self.carry(run, layout, start.theta)) for run, start in pairs]


def _carried(theta: np.ndarray, layout: Layout, onto: np.ndarray, other: Layout) -> np.ndarray:
    onto = onto.copy()
    for name, part in other.slices.items():
        if len(values := theta[layout.slices[name]]) == len(onto[part]):
            onto[part] = values
    return onto
