"""Families. Each declares its parameters and maps (linear predictor, expert) to y's law."""

from collections.abc import Callable
from typing import Any, Literal

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

Response = Callable[[Any, Any], dist.Distribution]
Support = Literal["real", "positive", "count", "binary", "bounded"]

# Above 1 the mean exists; at 1000 the law is normal for every purpose.
DF_RANGE, DF_START = constraints.interval(1.0, 1000.0), 8.0


def _sigma(n_experts: int) -> Any:
    return numpyro.param("sigma", jnp.ones(n_experts), constraint=constraints.positive)


def gaussian(n_experts: int) -> Response:
    sigma = _sigma(n_experts)
    return lambda mean, expert: dist.Normal(mean, sigma[expert])


def student_t(n_experts: int) -> Response:
    sigma = _sigma(n_experts)
    df = numpyro.param("df", DF_START, constraint=DF_RANGE)
    return lambda mean, expert: dist.StudentT(df, mean, sigma[expert])


def poisson(n_experts: int) -> Response:
    return lambda log_mean, expert: dist.Poisson(jnp.exp(jnp.clip(log_mean, -300, 300)))


def bernoulli(n_experts: int) -> Response:
    return lambda log_odds, expert: dist.Bernoulli(logits=log_odds)


FAMILIES: dict[str, Callable[[int], Response]] = {
    "gaussian": gaussian,
    "student_t": student_t,
    "poisson": poisson,
    "bernoulli": bernoulli,
}
LAWS: dict[str, tuple[str, Support]] = {
    "gaussian": ("Normal", "real"),
    "student_t": ("StudentT", "real"),
    "poisson": ("Poisson", "count"),
    "bernoulli": ("BernoulliLogits", "binary"),
}
