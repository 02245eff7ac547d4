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

from memoe_ppl.families.registry import family_named
from memoe_ppl.program.data import Data
from memoe_ppl.program.labels import LABELS, ByRow, LabelProcess
from memoe_ppl.program.noise import BY_EXPERT, NoiseModel

Program = Callable[[Data, int], None]


def memoe(
    data: Data,
    n_experts: int,
    family: str = "gaussian",
    labels: str | LabelProcess = "observation",
    noise: NoiseModel = BY_EXPERT,
) -> None:
    """The mixed-effects mixture of experts, as a NumPyro program."""
    (n_rows, p), (n_subjects, d), q = data.x.shape, data.w.shape, data.z.shape[1]
    bounds = jnp.zeros((n_rows, 0)) if data.bounds is None else data.bounds
    kind = family_named(family, has_bounds=bounds.shape[1] > 0)
    process = LABELS.get(labels, ByRow()) if isinstance(labels, str) else labels

    beta = numpyro.param("beta", jnp.zeros((n_experts, p)))
    alpha = numpyro.param("alpha", jnp.zeros((n_experts, data.gate.shape[1])))
    kappa = numpyro.param("kappa", jnp.zeros((q, d)))
    scale_u = numpyro.param("scale_u", jnp.eye(q), constraint=constraints.lower_cholesky)
    scale = noise.scale(data, n_experts) if kind.scaled else jnp.ones_like
    response = kind.response(n_experts, bounds, scale)
    gate = process.distribution(data.gate @ alpha.T, data)
    subjects, rows = numpyro.plate("subjects", n_subjects, dim=-1), numpyro.plate("rows", n_rows)

    with subjects:
        u = numpyro.sample("u", dist.MultivariateNormal(data.w @ kappa.T, scale_tril=scale_u))
    with subjects if process.by_subject else rows:
        label = numpyro.sample("expert", gate, infer={"enumerate": "parallel"})
    with rows:
        expert = process.of_rows(jnp.asarray(label), data)
        effects = (data.z * jnp.asarray(u)[..., data.subject, :]).sum(-1)
        mean = (data.x * beta[expert]).sum(-1) + effects + data.offset
        numpyro.sample("y", response(mean, expert), obs=data.y)


@functools.cache
def built_in(family: str, labels: str | LabelProcess, noise: NoiseModel = BY_EXPERT) -> Program:
    """`memoe` with its options set; the same object each time, so that compiled code is shared."""
    return functools.partial(memoe, family=family, labels=labels, noise=noise)
