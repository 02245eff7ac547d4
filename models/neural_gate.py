"""A gate with one hidden layer, for experts whose territory no straight line marks off.

Standardise the gate's columns, as in ``gate="~ scale(age) + scale(years)"``: the prior on the
weights is in their units.
"""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

import memoe_ppl as mm

HIDDEN = 4


def neural_gate(data: mm.Data, n_experts: int) -> None:
    (n_rows, p), (n_subjects, d), q = data.x.shape, data.w.shape, data.z.shape[1]
    beta = numpyro.param("beta", jnp.zeros((n_experts, p)))
    sigma = numpyro.param("sigma", jnp.ones(n_experts), constraint=constraints.positive)
    kappa = numpyro.param("kappa", jnp.zeros((q, d)))
    scale_u = numpyro.param("scale_u", jnp.eye(q), constraint=constraints.lower_cholesky)

    shape = (HIDDEN, data.gate.shape[1])
    inner = numpyro.param(
        "inner", lambda key: jax.random.normal(key, shape), dims=("unit", "gate_term")
    )
    outer = numpyro.param("outer", jnp.zeros((n_experts, HIDDEN)), dims=("expert", "unit"))
    # Many weights give the same gate. A weak prior chooses among them.
    numpyro.factor("weight_decay", -0.5 * (jnp.sum(inner**2) + jnp.sum(outer**2)) / 3**2)

    with numpyro.plate("subjects", n_subjects):
        u = numpyro.sample("u", dist.MultivariateNormal(data.w @ kappa.T, scale_tril=scale_u))

    with numpyro.plate("rows", n_rows):
        gate = dist.Categorical(logits=jnp.tanh(data.gate @ inner.T) @ outer.T)
        expert = numpyro.sample("expert", gate, infer={"enumerate": "parallel"})
        mean = (
            (data.x * beta[expert]).sum(-1)
            + (data.z * u[..., data.subject, :]).sum(-1)
            + data.offset
        )
        numpyro.sample("y", dist.Normal(mean, sigma[expert]), obs=data.y)
