"""Logistic growth curves: each subject follows one, scaled by a size of its own.

    y_ij ~ Normal(plateau_k exp(u_i) / (1 + exp(-(t_ij - midpoint_k) / width_k)), sigma_k^2)

Time is the formula's last term:
``mm.ReMoE("y ~ t + (1 | id)", labels="subject", program=growth_curve)``.
"""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

import memoe_ppl as mm


def growth_curve(data: mm.Data, n_experts: int) -> None:
    t, each = data.x[:, -1], jnp.ones(n_experts)
    positive = {"constraint": constraints.positive, "dims": ("expert",)}
    plateau = numpyro.param("plateau", each * jnp.quantile(data.y, 0.9), **positive)
    midpoint = numpyro.param("midpoint", each * t.mean(), dims=("expert",))
    width = numpyro.param("width", each * t.std() / 2, **positive)
    sigma = numpyro.param("sigma", each, constraint=constraints.positive)
    alpha = numpyro.param("alpha", jnp.zeros((n_experts, data.gate.shape[1])))
    scale_u = numpyro.param("scale_u", 0.2 * jnp.eye(1), constraint=constraints.lower_cholesky)

    with numpyro.plate("subjects", len(data.w)):
        u = numpyro.sample("u", dist.MultivariateNormal(jnp.zeros(1), scale_tril=scale_u))
        gate = dist.Categorical(logits=data.gate @ alpha.T)
        expert = numpyro.sample("expert", gate, infer={"enumerate": "parallel"})

    with numpyro.plate("rows", len(t)):
        k, size = expert[..., data.subject], jnp.exp(u[..., data.subject, 0])
        mean = size * plateau[k] * jax.nn.sigmoid((t - midpoint[k]) / width[k])
        numpyro.sample("y", dist.Normal(mean, sigma[k]), obs=data.y)
