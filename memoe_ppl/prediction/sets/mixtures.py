"""A new response's distribution as a mixture of normals, for experts that are linear in u.

The parameters' uncertainty enters by the delta method. It adds to each expert's variance; it
averages the gate; and it turns each variance into two, which gives the tails of Student's t.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration.integrand import normalise
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.inference.integration.series import ragged_range
from memoe_ppl.prediction.conditioning.posterior import standard_draws
from memoe_ppl.prediction.predictive.new_rows import Predictive
from memoe_ppl.prediction.sets.highest_density import Mixture
from memoe_ppl.program import tracing
from memoe_ppl.program.density import Affine, ProgramDensity

_MOST_SPREAD = 1.5  # of a log variance; two points cannot stand for a wider distribution
_STUDENT_NODES = 20
_STUDENT_RANGE = 2e-5, 1 - 2e-5  # quantiles of the precision; a wider range would thin the nodes


class _Experts(NamedTuple):
    """For a row and a state of its subject, by expert, at that state's mean effects."""

    location: np.ndarray
    slope: np.ndarray  # [rows, K, q] of the location in e
    noise: np.ndarray  # the squared scale
    df: np.ndarray
    gate: np.ndarray  # averaged over the parameters
    location_variance: np.ndarray  # owed to the parameters
    log_variance_sd: np.ndarray  # how uncertain the logarithm of the whole variance is


def predictive_mixture(predictive: Predictive) -> Mixture:
    target, directions, smooth = predictive.target, predictive.directions, predictive.smooth
    whole, rows = smooth.whole, np.arange(len(predictive.new.y))
    row, at = predictive.pairs(whole.subject, rows)

    def kernel(batch: Batch, at: np.ndarray) -> _Experts:
        known = whole.state, whole.mean, whole.covariance, smooth.sensitivity
        bound = target.bind(_linearise, predictive.theta)
        return bound(batch, directions, *(part[at] for part in known))

    experts = _Experts(*(part[:, None] for part in target.panel.map(kernel, row, at)))
    used = smooth.weights.any(0)
    weights, means, covariances = (part[:, used][at] for part in smooth[1:-1])
    weights = (weights * whole.weight[at, None])[..., None] * experts.gate
    slope = experts.slope[:, 0]
    location = experts.location + (means - whole.mean[at, None]) @ slope.mT
    rest = experts.location_variance + np.einsum("nka,njab,nkb->njk", slope, covariances, slope)
    # Side by side for each row: its subject's states, their normals and the experts.
    place = np.nonzero(weights)
    line = row[place[0]]
    column = ragged_range(np.bincount(line))

    def by_row(values: np.ndarray, padding: float = 1.0) -> np.ndarray:
        found = np.full((len(rows), column.max() + 1, 1), padding)
        found[line, column, 0] = np.broadcast_to(values, weights.shape)[place]
        return found

    spread = by_row(np.minimum(experts.log_variance_sd, _MOST_SPREAD))
    noise, rest = by_row(experts.noise), by_row(rest)
    if np.isfinite(experts.df).any():
        shares, log_factor = _student_scales(by_row(experts.df), spread)
        variance = noise * np.exp(log_factor) + rest
    else:
        signs = np.array([-1.0, 1.0] if directions.size else [0.0])
        shares = np.full(len(signs), 1 / len(signs))
        variance = (noise + rest) * np.exp(signs * spread)
    sds = np.sqrt(variance * np.exp(spread**2 / 2))  # a log variance's posterior leans upwards
    parts = np.broadcast_arrays(by_row(weights, 0.0) * shares, by_row(location), sds)
    return Mixture(*(part.reshape(len(rows), -1) for part in parts))


def _student_scales(df: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Student's t as normals whose precision is gamma: weights, and log factors on the variance."""
    half = df / 2
    unique, place = np.unique(half, return_inverse=True)
    low, high = (np.log(scipy.stats.gamma.ppf(p, unique) / unique)[place] for p in _STUDENT_RANGE)
    log_precision = low + (high - low) * np.linspace(0, 1, _STUDENT_NODES)
    shares = scipy.special.softmax(half * (log_precision - np.exp(log_precision)), axis=-1)
    centre = (shares * log_precision).sum(-1, keepdims=True)
    wider = np.sqrt(1 + spread**2 / scipy.special.polygamma(1, unique)[place])
    return shares, -(centre + wider * (log_precision - centre))


@compiled("density")
def _linearise(
    density: ProgramDensity,
    theta: Array,
    constants: Affine,
    batch: Batch,
    directions: Array,
    state: Array,
    mean: Array,
    covariance: Array,
    sensitivity: Array,
) -> _Experts:
    """Every slot of `batch` holds one row."""
    data = density.data(batch)
    shape, q = (density.n_experts, len(data.y)), density.n_random

    def distributions(theta: Array, e: Array) -> tuple[Array, ...]:
        trace = density.trace(theta, constants, data, e)
        distribution = tracing.unwrap(trace["y"]["fn"])
        parts = (
            distribution.loc,
            distribution.scale**2,
            getattr(distribution, "df", jnp.inf),
            density.log_next(trace, data, state),
        )
        return tuple(jnp.broadcast_to(part, shape) for part in parts)

    def moved(step: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        at, e = theta + directions @ step, mean + sensitivity @ step
        location, noise, df, log_gate = distributions(at, e)
        slope = jnp.zeros((q, *shape))
        for a in range(q):
            unit = jnp.zeros_like(e).at[:, a].set(1.0)
            slope = slope.at[a].set(jax.jvp(lambda e: distributions(at, e)[0], (e,), (unit,))[1])
        effects = (slope[:, None] * slope * covariance.T[:, :, None]).sum((0, 1))
        tails = jnp.exp(2.6 / df)  # how t's 97.5% point, squared, grows as df falls
        return (location, jnp.log(noise * tails + effects), log_gate), (slope, noise, df)

    still = jnp.zeros(directions.shape[1])
    (location, _, log_gate), along, (slope, noise, df) = jax.linearize(moved, still, has_aux=True)
    d_location, d_log_variance, d_gate = jax.vmap(along)(jnp.eye(len(still)))
    logits = log_gate[..., None] + jnp.tensordot(d_gate, standard_draws(len(still)), (0, 0))
    gate, spread = normalise(logits)[2].mean(-1), jnp.sqrt((d_log_variance**2).sum(0))
    parts = location, slope, noise, df, gate, (d_location**2).sum(0), spread
    return _Experts(*(part.T for part in parts))  # type: ignore[arg-type]
