"""The map from a subject's standardised effects e to its u, in the user's units."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.design import Design
from memoe_ppl.estimation.setup.parameters import site_values
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.program.density import Affine, ProgramDensity


class EffectScales(NamedTuple):
    """u = location + root e, at T values of theta. C is 1 unless Sigma differs by class."""

    location: np.ndarray  # [T, S, q]
    root: np.ndarray  # [T, S or 1, C, q, q]

    def of(self, subject: np.ndarray, classes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The location [T, N, q] and root [T, N, q, q] of some subjects, with `classes` [T, N]."""
        count, subjects, roots = self.root.shape[:3]
        at = np.arange(count)[:, None], subject * (subjects > 1), classes * (roots > 1)
        return self.location[:, subject], self.root[at]

    def effects(self, e: np.ndarray, classes: np.ndarray) -> np.ndarray:
        """u for all subjects, [T, S, q]."""
        location, root = self.of(np.arange(e.shape[1]), classes)
        return location + np.einsum("tsab,tsb->tsa", root, e)


def effect_scales(problem: Problem, design: Design) -> Callable[[np.ndarray], EffectScales]:
    """A function of thetas [T, P]: the closed form if there is one, and otherwise the trace."""

    def built_in(thetas: np.ndarray) -> EffectScales:
        found = site_values(problem, thetas)
        root = found["scale_u"]
        root = root[:, None] if root.ndim == 4 else root[:, None, None]
        return EffectScales(design.w @ found["kappa"].mT, root)

    if problem.spec.has_closed_form:
        return built_in
    target, everyone = problem.program_target(design).for_many_thetas(), np.arange(len(design.w))

    def traced(thetas: np.ndarray) -> EffectScales:
        each = (target.panel.map(target.bind(_scales, theta), everyone) for theta in thetas)
        return EffectScales(*map(np.stack, zip(*each, strict=True)))

    return traced


@compiled("density")
def _scales(
    density: ProgramDensity, theta: Array, constants: Affine, batch: Batch
) -> tuple[Array, Array]:
    location, root = density.effects(theta, constants, batch)
    root = root if root.ndim == 4 else root[None]
    return location, jnp.broadcast_to(root, (len(root), batch.slots, *root.shape[2:])).swapaxes(
        0, 1
    )
