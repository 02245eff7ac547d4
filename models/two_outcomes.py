"""Two outcomes with one class a subject, and random effects that are correlated across them.

    y_ij  ~ Normal(x_ij' beta_k  + z_ij' u_i, sigma_k^2)
    y2_ij ~ Normal(x_ij' beta2_k + u2_i,      sigma2_k^2)
    (u_i, u2_i) ~ Normal(kappa w_i, Sigma)

The one further effect is u2, the last entry of u::

    mm.ReMoE("log_bili ~ years + (1 + years | id)", 2, labels="subject", program=two_outcomes,
             observed="albumin", further_effects="albumin")
"""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

import memoe_ppl as mm


def two_outcomes(data: mm.Data, n_experts: int) -> None:
    (y2,), q, each = data.observed.values(), data.z.shape[1], jnp.ones(n_experts)
    positive, line = {"constraint": constraints.positive}, jnp.linalg.lstsq(data.x, y2)[0]
    beta = numpyro.param("beta", jnp.zeros((n_experts, data.x.shape[1])))
    beta2 = numpyro.param("beta2", jnp.outer(each, line), dims=("expert", "term"))
    alpha = numpyro.param("alpha", jnp.zeros((n_experts, data.gate.shape[1])))
    sigma = numpyro.param("sigma", each, **positive)
    sigma2 = numpyro.param("sigma2", each * y2.std(), dims=("expert",), **positive)
    kappa = numpyro.param("kappa", jnp.zeros((q, data.w.shape[1])))
    scale_u = numpyro.param("scale_u", y2.std() * jnp.eye(q), constraint=constraints.lower_cholesky)

    with numpyro.plate("subjects", len(data.w)):
        u = numpyro.sample("u", dist.MultivariateNormal(data.w @ kappa.T, scale_tril=scale_u))
        gate = dist.Categorical(logits=data.gate @ alpha.T)
        expert = numpyro.sample("expert", gate, infer={"enumerate": "parallel"})

    with numpyro.plate("rows", len(data.y)):
        k, u = expert[..., data.subject], u[..., data.subject, :]
        mean = (data.x * beta[k]).sum(-1) + (data.z * u).sum(-1) + data.offset
        numpyro.sample("y", dist.Normal(mean, sigma[k]), obs=data.y)
        mean2 = (data.x * beta2[k]).sum(-1) + u[..., -1]
        numpyro.sample("y2", dist.Normal(mean2, sigma2[k]), obs=y2)
