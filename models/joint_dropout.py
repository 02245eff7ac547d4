"""A growth mixture whose classes also differ in their time to an event, as in lcmm's Jointlcmm.

    y_ij   ~ Normal(x_ij' beta_k + z_ij' u_i, sigma_k^2)
    H_i(t) = (t / scale_k)^shape_k exp(c_i' log_hr)          the cumulative hazard

The observed columns are the time, then the event (1) or censoring (0)::

    mm.ReMoE("log_bili ~ years + (1 + years | id)", 2, labels="subject", program=joint_dropout,
             subject_observed=["futime", "died"], subject_covariates="~ age")
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

import memoe_ppl as mm


def joint_dropout(data: mm.Data, n_experts: int) -> None:
    (time, event), c = data.subject_observed.values(), data.subject_covariates
    q, each = data.z.shape[1], jnp.ones(n_experts)
    beta = numpyro.param("beta", jnp.zeros((n_experts, data.x.shape[1])))
    alpha = numpyro.param("alpha", jnp.zeros((n_experts, data.gate.shape[1])))
    sigma = numpyro.param("sigma", each, constraint=constraints.positive)
    kappa = numpyro.param("kappa", jnp.zeros((q, data.w.shape[1])))
    scale_u = numpyro.param("scale_u", jnp.eye(q), constraint=constraints.lower_cholesky)
    positive = {"constraint": constraints.positive, "dims": ("expert",)}
    scale = numpyro.param("scale", each * time.sum() / (event.sum() + 1), **positive)
    shape = numpyro.param("shape", each, **positive)
    named = {"dims": ("hazard_term",), "coords": {"hazard_term": list(c)}}
    log_hr = numpyro.param("log_hr", jnp.zeros(len(c)), **named)

    with numpyro.plate("subjects", len(data.w)):
        u = numpyro.sample("u", dist.MultivariateNormal(data.w @ kappa.T, scale_tril=scale_u))
        gate = dist.Categorical(logits=data.gate @ alpha.T)
        k = numpyro.sample("expert", gate, infer={"enumerate": "parallel"})
        risk = sum(b * column for b, column in zip(log_hr, c.values(), strict=True))
        log_cumulative = shape[k] * jnp.log(time / scale[k]) + risk
        log_hazard = log_cumulative + jnp.log(shape[k] / time)
        numpyro.sample("event", mm.Event(log_hazard, jnp.exp(log_cumulative)), obs=event)

    with numpyro.plate("rows", len(data.y)):
        k = k[..., data.subject]
        mean = (data.x * beta[k]).sum(-1) + (data.z * u[..., data.subject, :]).sum(-1) + data.offset
        numpyro.sample("y", dist.Normal(mean, sigma[k]), obs=data.y)


def event_by(later: float) -> Callable[[dict[str, Array], mm.Data], Array]:
    """For `Fit.posterior_mean`: the chance of the event by `later`, given the follow-up so far.

    It is NaN for a subject whose follow-up goes past `later`.
    """

    def chance(site: dict[str, Array], data: mm.Data) -> Array:
        (time, event), k, c = (
            data.subject_observed.values(),
            site["expert"],
            data.subject_covariates,
        )
        risk = sum(b * column for b, column in zip(site["log_hr"], c.values(), strict=True))
        now, then = ((t / site["scale"][k]) ** site["shape"][k] for t in (time, later))
        survives = (1 - event) * jnp.exp((now - then) * jnp.exp(risk))
        return jnp.where(time <= later, 1 - survives, jnp.nan)

    return chance
