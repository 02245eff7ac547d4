"""Row labels, and dropout whose hazard depends on the subject's random effects.

    y_ij   ~ Normal(x_ij' beta[v_ij] + z_ij' u_i, sigma[v_ij]^2)
    H_i(t) = (t / scale)^shape exp(u_i' link + c_i' log_hr)     the cumulative hazard

The observed columns are the time, then the event (1) or censoring (0)::

    mm.ReMoE("log_bili ~ years + (1 + years | id)", 2, program=shared_dropout,
             subject_observed=["futime", "died"], subject_covariates="~ age")
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

import memoe_ppl as mm


def shared_dropout(data: mm.Data, n_experts: int) -> None:
    (time, event), c, q = data.subject_observed.values(), data.subject_covariates, data.z.shape[1]
    positive = {"constraint": constraints.positive}
    beta = numpyro.param("beta", jnp.zeros((n_experts, data.x.shape[1])))
    alpha = numpyro.param("alpha", jnp.zeros((n_experts, data.gate.shape[1])))
    sigma = numpyro.param("sigma", jnp.ones(n_experts), **positive)
    kappa = numpyro.param("kappa", jnp.zeros((q, data.w.shape[1])))
    scale_u = numpyro.param("scale_u", jnp.eye(q), constraint=constraints.lower_cholesky)
    scale = numpyro.param("scale", time.sum() / (event.sum() + 1), **positive)
    shape = numpyro.param("shape", 1.0, **positive)
    link = numpyro.param("link", jnp.zeros(q), dims=("random_term",))
    named = {"dims": ("hazard_term",), "coords": {"hazard_term": list(c)}}
    log_hr = numpyro.param("log_hr", jnp.zeros(len(c)), **named)

    with numpyro.plate("subjects", len(data.w)):
        u = numpyro.sample("u", dist.MultivariateNormal(data.w @ kappa.T, scale_tril=scale_u))
        risk = u @ link + sum(b * column for b, column in zip(log_hr, c.values(), strict=True))
        log_cumulative = shape * jnp.log(time / scale) + risk
        log_hazard = log_cumulative + jnp.log(shape / time)
        numpyro.sample("event", mm.Event(log_hazard, jnp.exp(log_cumulative)), obs=event)

    with numpyro.plate("rows", len(data.y)):
        gate = dist.Categorical(logits=data.gate @ alpha.T)
        k = numpyro.sample("expert", gate, infer={"enumerate": "parallel"})
        mean = (data.x * beta[k]).sum(-1) + (data.z * u[data.subject]).sum(-1) + data.offset
        numpyro.sample("y", dist.Normal(mean, sigma[k]), obs=data.y)


def event_by(later: float) -> Callable[[dict[str, Array], mm.Data], Array]:
    """For `Fit.posterior_mean`: the chance of the event by `later`, given the follow-up so far.

    It is NaN for a subject whose follow-up goes past `later`.
    """

    def chance(site: dict[str, Array], data: mm.Data) -> Array:
        (time, event), c = data.subject_observed.values(), data.subject_covariates
        risk = sum(b * column for b, column in zip(site["log_hr"], c.values(), strict=True))
        now, then = ((t / site["scale"]) ** site["shape"] for t in (time, later))
        survives = (1 - event) * jnp.exp((now - then) * jnp.exp(site["u"] @ site["link"] + risk))
        return jnp.where(time <= later, 1 - survives, jnp.nan)

    return chance
