"""The plain MEMoE, to copy and change: ``mm.MEMoE(formula, program=template)``."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

import memoe_ppl as mm


def template(data: mm.Data, n_experts: int) -> None:
    (n_rows, p), (n_subjects, d), q = data.x.shape, data.w.shape, data.z.shape[1]
    beta = numpyro.param("beta", jnp.zeros((n_experts, p)))
    alpha = numpyro.param("alpha", jnp.zeros((n_experts, data.gate.shape[1])))
    sigma = numpyro.param("sigma", jnp.ones(n_experts), constraint=constraints.positive)
    kappa = numpyro.param("kappa", jnp.zeros((q, d)))
    scale_u = numpyro.param("scale_u", jnp.eye(q), constraint=constraints.lower_cholesky)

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
        numpyro.sample("y", dist.Normal(mean, sigma[expert]), obs=data.y)
