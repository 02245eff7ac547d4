"""Experts whose noise depends on covariates: log sd = log sigma_k + noise_slope_k' c.

Name the columns with ``mm.MEMoE(formula, covariates="~ dose", program=varying_noise)``.
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

import memoe_ppl as mm


def varying_noise(data: mm.Data, n_experts: int) -> None:
    (n_rows, p), (n_subjects, d), q = data.x.shape, data.w.shape, data.z.shape[1]
    beta = numpyro.param("beta", jnp.zeros((n_experts, p)))
    alpha = numpyro.param("alpha", jnp.zeros((n_experts, data.gate.shape[1])))
    sigma = numpyro.param("sigma", jnp.ones(n_experts), constraint=constraints.positive)
    kappa = numpyro.param("kappa", jnp.zeros((q, d)))
    scale_u = numpyro.param("scale_u", jnp.eye(q), constraint=constraints.lower_cholesky)
    c = jnp.stack(list(data.covariates.values()), axis=-1)  # in the formula's order
    slope = numpyro.param(
        "noise_slope",
        jnp.zeros((n_experts, c.shape[1])),
        dims=("expert", "noise_term"),
        coords={"noise_term": list(data.covariates)},
    )

    with numpyro.plate("subjects", n_subjects):
        u = numpyro.sample("u", dist.MultivariateNormal(data.w @ kappa.T, scale_tril=scale_u))

    with numpyro.plate("rows", n_rows):
        gate = dist.Categorical(logits=data.gate @ alpha.T)
        expert = numpyro.sample("expert", gate, infer={"enumerate": "parallel"})
        mean = (
            (data.x * beta[expert]).sum(-1)
            + (data.z * u[..., data.subject, :]).sum(-1)
            + data.offset
        )
        sd = sigma[expert] * jnp.exp((c * slope[expert]).sum(-1))
        numpyro.sample("y", dist.Normal(mean, sd), obs=data.y)
