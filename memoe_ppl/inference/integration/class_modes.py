"""One mode for each class, where the law of a subject's effects depends on its class.

The classes' integrands then differ in width and shape, and may lie one on top of another. A climb
with the labels summed out would end on the narrowest, and lose the mass of the others.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration.integrand import Density, Target
from memoe_ppl.inference.integration.modes import Modes, Peaks, climb
from memoe_ppl.inference.integration.panel import Batch

_MOST_CLIMBS = 12  # of a few steps each; from far above a count it takes a hundred steps
_AT_THE_TOP = 0.01  # a climb that gains less in log density is the last
_NEGLIGIBLE = 14.0  # a class with exp(-14) of the leading one's mass is dropped


def class_modes(target: Target, theta: np.ndarray, subjects: np.ndarray) -> tuple[Peaks, Modes]:
    """Each class's peak, and those that carry weight as modes, the heaviest first."""
    peaks = Peaks(*target.panel.map(target.bind(_class_peaks, theta), subjects))
    root = np.linalg.cholesky(peaks.precision)
    mass = peaks.height - np.log(np.einsum("skaa->ska", root)).sum(-1)
    mass = np.nan_to_num(mass, nan=-1e300, neginf=-1e300)
    order = np.argsort(-mass, axis=1, kind="stable")
    ranked = np.take_along_axis(mass, order, 1)
    owner, rank = np.nonzero(ranked >= ranked[:, :1] - _NEGLIGIBLE)
    at = owner, order[owner, rank]
    return peaks, Modes(owner, peaks.centre[at], root[at], peaks.height[at])


@compiled("density")
def _class_peaks(
    density: Density, theta: Array, constants: Any, batch: Batch
) -> tuple[Array, Array, Array]:
    k, q, local = density.n_experts, density.n_random, density.local(theta, constants, batch)
    given = jnp.eye(k)[:, :, None, None] * batch.mask

    def again(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, e, _, before = carry
        found = climb(density, local, batch, e, given, free_steps=0, tolerance=_AT_THE_TOP)
        rising = jnp.any(found[2] > before + _AT_THE_TOP) & (not density.quadratic)
        return count + 1, rising, *found

    flat = jnp.zeros((k, batch.slots))
    start = jnp.zeros((q, *flat.shape)), jnp.zeros((q, q, *flat.shape)), flat - jnp.inf
    _, _, e, precision, height = jax.lax.while_loop(
        lambda carry: carry[1] & (carry[0] < _MOST_CLIMBS),
        again,
        (jnp.asarray(0), jnp.asarray(True), *start),
    )
    log_gate = jnp.broadcast_to(local.terms(e).log_gate, (k, *flat.shape))
    return e.T, precision.T, (height + jnp.einsum("kks->ks", log_gate)).T
