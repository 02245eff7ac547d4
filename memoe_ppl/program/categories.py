"""A categorical response in a program."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints


class Categories(dist.Distribution):
    """A categorical distribution, or one made of it, for responses that are held as floats."""

    def __init__(self, base_dist: dist.Distribution) -> None:
        self.base_dist = base_dist
        super().__init__(base_dist.batch_shape, base_dist.event_shape)

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> constraints.Constraint:
        return self.base_dist.support

    def log_prob(self, value: ArrayLike, intermediates: None = None) -> Array:
        inside = self.support(value)
        log_mass = self.base_dist.log_prob(jnp.where(inside, value, 0).astype(int))
        return jnp.where(inside, log_mass, -jnp.inf)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.base_dist.sample(key, sample_shape)

    @property
    def mean(self) -> Array:
        """Of the categories' numbers, where NumPyro's own is NaN."""
        values = jnp.arange(self.support.upper_bound + 1).reshape(-1, *[1] * len(self.batch_shape))
        return (values * jnp.exp(self.base_dist.log_prob(values))).sum(0)
