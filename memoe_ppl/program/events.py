"""The distribution of a time to event, for programs that model dropout."""

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints


class Event(dist.Distribution):
    """Follow-up that ends in an event (1) or is censored (0), under any hazard h::

        log p = event log h(t) - H(t)

    Observe the indicator: ``numpyro.sample("death", Event(log_h, H), obs=died)``.

    Parameters
    ----------
    log_hazard
        log h(t), at the time t when follow-up ended.
    cumulative_hazard
        H(t), the integral of h from the subject's entry to t.
    """

    arg_constraints = {  # noqa: RUF012 (as NumPyro declares it)
        "log_hazard": constraints.real,
        "cumulative_hazard": constraints.nonnegative,
    }
    support = constraints.boolean

    def __init__(self, log_hazard: Array, cumulative_hazard: Array) -> None:
        self.log_hazard, self.cumulative_hazard = jnp.broadcast_arrays(
            log_hazard, cumulative_hazard
        )
        super().__init__(batch_shape=self.log_hazard.shape)

    def log_prob(self, value: ArrayLike, intermediates: None = None) -> Array:
        return value * self.log_hazard - self.cumulative_hazard
