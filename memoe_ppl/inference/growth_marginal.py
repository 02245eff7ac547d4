"""The marginal likelihood of a Gaussian growth mixture, in a form that JAX can differentiate."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from memoe_ppl.inference.integration.integrand import LOG_2PI, log_softmax
from memoe_ppl.inference.integration.panel import add_slices
from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.likelihoods.subjects.growth_summaries import Summaries


def growth_log_likelihood(layout: Layout, data: Summaries, log_scale: float, theta: Array) -> Array:
    """Summed with the subjects' weights. Arrays here end in [K, S]."""
    blocks, k, q = layout.unpack(theta), layout.n_experts, layout.n_random
    log_sigma, variance = blocks.log_sigma[:, None], jnp.exp(2 * blocks.log_sigma[:, None])
    contrast = jnp.hstack([-blocks.beta, -jnp.tile(blocks.shared, (k, 1)), jnp.ones((k, 1))])
    within = jnp.einsum("kp,snp->nks", contrast, data.within)
    deviance = add_slices(within**2) / variance + 2 * (data.counts - q) * log_sigma

    # The rows that depend on u, each given those before it.
    gaps = list(jnp.einsum("kp,snp->nks", contrast, data.between))
    loading = jnp.einsum("sab,kbc->acks", data.z, jnp.broadcast_to(blocks.root, (k, q, q)))
    left = [
        [add_slices(loading[a] * loading[b]) + variance * (a == b) for b in range(a + 1)]
        for a in range(q)
    ]
    for a in range(q):
        deviance += gaps[a] ** 2 / left[a][a] + jnp.log(left[a][a])
        for b in range(a + 1, q):
            slope = left[b][a] / left[a][a]
            gaps[b] -= slope * gaps[a]
            for c in range(a + 1, b + 1):
                left[b][c] -= slope * left[c][a]
    joint = log_softmax(blocks.alpha @ data.gate.T) - deviance / 2
    return data.weights @ (logsumexp(joint, axis=0) - data.counts * (LOG_2PI / 2 + log_scale))
