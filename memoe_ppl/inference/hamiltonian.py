"""The joint posterior of parameters and random effects, in coordinates that suit NUTS."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from memoe_ppl.inference.integration.integrand import Density, conditional, log_prior
from memoe_ppl.inference.integration.panel import Batch


class Whitening(NamedTuple):
    """A linear map that makes the normal approximation standard. It changes no posterior."""

    theta: Any  # [P]
    root: Any  # [P, P]
    mean: Any  # [S, q]
    sensitivity: Any  # [S, q, P] of the mean, along the columns of `root`
    spread: Any  # [S, q, q]

    def restore(self, position: Any) -> tuple[Any, Any]:
        """Theta and e [S, q] for a sampler's position."""
        step, noise = position[: len(self.theta)], position[len(self.theta) :]
        own = (self.spread * noise.reshape(self.mean.shape)[:, None]).sum(-1)
        return self.theta + self.root @ step, self.mean + self.sensitivity @ step + own


def log_joint(density: Density, theta: Array, constants: Any, batch: Batch, e: Array) -> Array:
    """log p(y, e | theta) with the labels summed out; `batch` holds all the subjects of `e`."""
    padded = jnp.pad(e, ((0, batch.slots - len(e)), (0, 0))).T[:, None]
    given = conditional(density, theta, constants, batch, padded)[0][0, : len(e)]
    return jnp.sum(given + log_prior(e.T))
