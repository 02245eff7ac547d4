"""The definition of the model.

    u_i  ~ Normal(kappa w_i, Sigma)
    v_ij ~ Categorical(softmax(alpha g_ij))
    y_ij ~ Normal(x_ij' beta[v_ij] + z_ij' u_i, sigma[v_ij]^2)

ReMoE is this program with no columns in w, MoE with none in z, and LMM with one expert.
Where each expert has its own Sigma, scale_u and u arrive with a leading axis of experts.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from memoe_ppl.program.data import Data
from memoe_ppl.program.families import FAMILIES

Program = Callable[[Data, int], None]


def memoe(
    data: Data, n_experts: int, family: str = "gaussian", labels: str = "observation"
) -> None:
    """The mixed-effects mixture of experts, as a NumPyro program."""
    (n_rows, p), (n_subjects, d), q = data.x.shape, data.w.shape, data.z.shape[1]
    beta = numpyro.param("beta", jnp.zeros((n_experts, p)))
    alpha = numpyro.param("alpha", jnp.zeros((n_experts, data.gate.shape[1])))
    kappa = numpyro.param("kappa", jnp.zeros((q, d)))
    scale_u = numpyro.param("scale_u", jnp.eye(q), constraint=constraints.lower_cholesky)
    response = FAMILIES[family](n_experts, data.bounds)
    subjects, rows = numpyro.plate("subjects", n_subjects, dim=-1), numpyro.plate("rows", n_rows)

    with subjects:
        u = numpyro.sample("u", dist.MultivariateNormal(data.w @ kappa.T, scale_tril=scale_u))
    with subjects if labels == "subject" else rows:
        gate = dist.Categorical(logits=data.gate @ alpha.T)
        expert = jnp.asarray(numpyro.sample("expert", gate, infer={"enumerate": "parallel"}))
    if labels == "subject":
        expert = expert[..., data.subject]
    with rows:
        effects = (data.z * jnp.asarray(u)[..., data.subject, :]).sum(-1)
        mean = (data.x * beta[expert]).sum(-1) + effects + data.offset
        numpyro.sample("y", response(mean, expert), obs=data.y)


@functools.cache
def built_in(family: str, labels: str) -> Program:
    """`memoe` with its options set; the same object each time, so that compiled code is shared."""
    return functools.partial(memoe, family=family, labels=labels)
