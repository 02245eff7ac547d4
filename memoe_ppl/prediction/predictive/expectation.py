"""The mean of y when the program gives the distribution of a transform of y, and whether it
exists."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.transforms import Transform as Bijection
from numpyro.distributions.transforms import biject_to

from memoe_ppl.design import Transform
from memoe_ppl.families.censoring import Censored
from memoe_ppl.inference.array_types import AnyArray

# A double-exponential rule: 0.04 spreads apart at the centre, and reaching 1e30 spreads out.
_STEP = 0.04
_X = _STEP * np.arange(-124, 125)
_NODES = np.sinh(np.sinh(_X))
_LOG_WIDTHS = np.log(_STEP * np.cosh(np.sinh(_X)) * np.cosh(_X))
_FAR_NODE = 1e25
_FAR_LOG_MASS = -100.0  # a mean that leans on so improbable a tail is taken not to exist
_UNDERFLOW = -700.0  # the log of the least mass that counts, unless the tail is a power
_POWER_TAIL = -1e7  # a power's log density at the last node is above this, any other's far below
_TOLERANCE = 1e-3  # for the far tail's share of the mean, and for mass that the rule misses
_TRIALS = 33  # draws that locate a distribution of which nothing else is known

#: Where y has a pole there is strictly no mean. Values this improbable are left out of it.
BESIDE_POLE = 1e-10
_NEAR_POLE = 100 * BESIDE_POLE  # and the mean must not depend on just where that cut is


class MeanIntegrals(NamedTuple):
    """Integrals over an expert's distribution, each times its share, so that they can be added."""

    share: AnyArray
    mean: AnyArray
    size: AnyArray  # of |y|
    far: AnyArray  # of |y| in the far tails
    stray: AnyArray  # the probability of values that no y gives
    missed: AnyArray  # how far the rule's total probability is from 1

    @np.errstate(all="ignore")
    def estimate(self, transform: Transform | None) -> np.ndarray:
        """The expert's mean; NaN where that of the inverse `transform` does not exist."""
        settled = (self.far <= _TOLERANCE * self.size) & (self.missed <= _TOLERANCE * self.share)
        exists = transform is None or settled & np.isfinite(self.size)
        return np.where(exists, self.mean / self.share, np.nan)


def expect(
    distribution: dist.Distribution, transform: Transform, shape: tuple[int, ...]
) -> MeanIntegrals:
    """For the inverse transform of a continuous `distribution`, with a share of 1."""
    zeros, share, limits = jnp.zeros(shape), jnp.ones(shape), None
    if isinstance(distribution, Censored):
        distribution, limits = distribution.base, (distribution.lower, distribution.upper)
    kinds = [step.kind for step in transform.steps if step.kind != "affine"]
    if type(distribution) is dist.Normal and kinds == ["log"] and limits is None:
        last = transform.steps[-1]
        slope = last.a if last.kind == "affine" else 1.0
        mean = share * transform.inverse(
            distribution.loc + distribution.scale**2 / (2 * slope), jnp
        )
        return MeanIntegrals(share, mean, jnp.abs(mean), zeros, zeros, zeros)

    onto = biject_to(distribution.support)
    centre, spread = _locate(distribution, onto)

    def at(z: AnyArray) -> tuple[Array, Array]:
        free = centre + spread * z
        t = onto(free)
        return t, distribution.log_prob(t) + onto.log_abs_det_jacobian(free, t) + jnp.log(spread)

    heavy_left, heavy_right = (at(z)[1] > _POWER_TAIL for z in _NODES[[0, -1]])
    crosses_pole = transform.has_pole and distribution.support is dist.constraints.real

    def add(totals: Array, node: Array) -> tuple[Array, None]:
        z, log_width = node
        t, log_density = at(z)
        log_mass = log_density + log_width
        heavy = jnp.where(z < 0, heavy_left, heavy_right)
        used = jnp.isfinite(log_mass) & ((log_mass > _UNDERFLOW) | heavy)
        mass = jnp.where(used, share * jnp.exp(log_mass), 0)
        used &= (mass > BESIDE_POLE) | (not crosses_pole)
        y, stray = transform.inverse_and_strays(t if limits is None else jnp.clip(t, *limits), jnp)
        term = jnp.where(used, mass * y, 0)
        far = (log_mass < _FAR_LOG_MASS) | (jnp.abs(z) > _FAR_NODE)
        far |= crosses_pole & (mass < _NEAR_POLE)
        parts = term, jnp.abs(term), jnp.where(far, jnp.abs(term), 0), mass * stray, mass
        return totals + jnp.stack(parts), None

    totals = jax.lax.scan(add, jnp.stack([zeros] * 5), jnp.stack([_NODES, _LOG_WIDTHS], 1))[0]
    return MeanIntegrals(share, totals[0], totals[1], totals[2], totals[3], jnp.abs(totals[4] - 1))


def _locate(distribution: dist.Distribution, onto: Bijection) -> tuple[Array, Array]:
    """Roughly the distribution's centre and spread, on the real line that `onto` maps to its
    support."""
    if isinstance(
        distribution, dist.Normal | dist.StudentT | dist.Laplace | dist.Logistic | dist.LogNormal
    ):
        return jnp.asarray(distribution.loc), jnp.asarray(distribution.scale)
    if isinstance(distribution, dist.Gamma | dist.Beta):  # slow to draw from
        centre, spread = jax.jvp(onto.inv, (distribution.mean,), (jnp.sqrt(distribution.variance),))
        return centre, spread
    draws = onto.inv(distribution.sample(jax.random.key(0), (_TRIALS,)))
    centre = jnp.median(draws, 0)
    return centre, jnp.median(jnp.abs(draws - centre), 0)
