"""Any density: quadrature, automatic differentiation, and EM sweeps with a numerical M-step."""

import itertools
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property, lru_cache
from typing import cast

import numpy as np
import scipy.optimize

from memoe_ppl.inference.integration.integrand import Detail
from memoe_ppl.inference.integration.nodes import Nodes
from memoe_ppl.inference.integration.panel import Packed
from memoe_ppl.inference.integration.quadrature import log_joint_at
from memoe_ppl.inference.laplace_em import numerical, routine
from memoe_ppl.inference.likelihoods.interface import COSTLY_STARTS, STILL, Run
from memoe_ppl.inference.likelihoods.marginal import Integrated

_MOST_SWEEPS = 2000  # to a fixed point; counts with large random effects take several hundred
_SHORT_STILL = 5e-3  # sweeps that move less do not change how starts rank
_HOPELESS = 1e30  # a loss from which L-BFGS steps back, as it cannot from infinity
# An M-step ends by its gradient or its count of steps, as a loss near a fixed point hardly falls.
_LBFGS = {"maxcor": 30, "ftol": 1e-15, "gtol": 1e-7}


@lru_cache(maxsize=64)
def _visits(density: Hashable) -> Iterator[int]:
    return itertools.count()


def _is_new(density: Hashable) -> bool:
    return next(_visits(density)) == 0


class AnyDensity(Integrated):
    """Its target's density is a `numerical.EffectsDensity`."""

    cheap_hessian = False  # automatic differentiation pays with one pass a parameter
    effort = COSTLY_STARTS

    @cached_property
    def packed(self) -> Packed:
        """All subjects in one batch, as EM sweeps take them."""
        return self.target.panel.whole()

    @cached_property
    def weights(self) -> np.ndarray:
        return self.packed.to_slots(self.target.panel.weights)

    def kernels(self, theta: np.ndarray) -> list[Callable[[], object]]:
        if self.cheap_hessian or not _is_new(cast(Hashable, self.target.density)):
            return []
        integrand, first = self.integrand, np.zeros(1, int)
        nodes = Nodes(first, np.zeros((1, integrand.n_random)), np.ones(1), first)
        calls: list[Callable[[], object]] = [
            lambda: integrand.derivatives(theta, nodes, Detail.SUM),
            lambda: log_joint_at(integrand.classes(theta)[0].target, theta, first, nodes.points),
            lambda: integrand.gradient(theta, nodes),
        ]
        return calls + [lambda: integrand.responsibilities(theta, nodes)] * integrand.has_row_labels

    def short(self, theta: np.ndarray, gamma: np.ndarray) -> Run:
        tiles, count = self.packed.to_tiles(gamma), 0
        for count in range(1, 17):
            before, held = theta, count <= 3
            theta, tiles = self._m_step(
                theta, self._e_step(theta, tiles, held), count % 2 == 1, 30 if held else 10
            )
            if not held and not np.abs(theta - before).max() > _SHORT_STILL:
                break
        return Run(theta, self.packed.to_rows(tiles), count)

    def to_fixed_point(self, theta: np.ndarray) -> tuple[np.ndarray, int, bool]:
        k = self.target.density.n_experts
        tiles = np.full((k, *self.packed.source.shape), 1 / k)
        tiles = np.asarray(self._e_step(theta, tiles, False, closest=True).gamma)

        def sweep(theta: np.ndarray) -> np.ndarray:
            nonlocal tiles
            expectation = self._e_step(theta, tiles, False, closest=True)
            theta, tiles = self._m_step(theta, expectation, True, 100)
            return theta

        return routine.iterate(sweep, theta, 10 * STILL, _MOST_SWEEPS)

    def _e_step(
        self, theta: np.ndarray, gamma: np.ndarray, held: bool, closest: bool = False
    ) -> numerical.WeightedPoints:
        return self.target.bind(numerical.e_step, theta)(self.packed.batch, gamma, held, closest)

    def _m_step(
        self, theta: np.ndarray, expectation: numerical.WeightedPoints, centred: bool, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
            kernel = self.target.bind(numerical.expected_log_likelihood, theta)
            value, gradient = kernel(self.packed.batch, self.weights, expectation, centred)
            penalty, slope, _ = self.penalty(theta)
            value, gradient = penalty - float(value), slope - np.asarray(gradient)
            usable = np.isfinite(value) and np.isfinite(gradient).all()
            return (value, gradient) if usable else (_HOPELESS, np.zeros_like(theta))

        options = {"maxiter": steps, **_LBFGS}
        result = scipy.optimize.minimize(loss, theta, jac=True, method="L-BFGS-B", options=options)
        return result.x, np.asarray(expectation.gamma)
