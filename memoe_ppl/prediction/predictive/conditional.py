"""A new row's distribution given draws of its effects and of the parameters: responses, and
densities."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.special
from jax import Array

from memoe_ppl.inference.compiled import compiled
from memoe_ppl.prediction.predictive.replicates import finish_draws, start_draws
from memoe_ppl.program.data import Data
from memoe_ppl.program.density import Affine, ProgramDensity

BLOCK = 256  # draws in one call of compiled code
PARTS = 4  # a block's density comes in this many parts, whose spread tells the error
CHUNK = 8  # cases in one call
_WIDEN = 1.5  # the leading effect is drawn this much too wide, to put draws where a set ends
_PROBES = 16  # draws at which the leading effect is sought


class Cases(NamedTuple):
    """Rows, each with the distribution of its e as J normals. A row makes one case for each state
    that its subject may have."""

    data: Data  # every field has a leading axis of cases, then one row
    centre: np.ndarray  # [cases, q] the mean of u; [cases, K, q] where Sigma differs by expert
    sensitivity: np.ndarray  # [cases, q, directions] of that mean, as theta moves along each
    weights: np.ndarray  # [cases, J], summing to 1
    means: np.ndarray  # [cases, J, q] of e, about its overall mean
    roots: np.ndarray  # [cases, J, q, q]
    state: np.ndarray  # [cases]

    def take(self, chosen: np.ndarray) -> "Cases":
        return jax.tree.map(lambda part: part[chosen], self)


class Draws(NamedTuple):
    """Quasi-random draws, common to all cases."""

    effects: np.ndarray  # [n, q] standard normal, under `weights`
    pick: np.ndarray  # [n] uniform; it chooses among the J normals
    steps: np.ndarray  # [n, directions] standard normal
    thetas: np.ndarray  # [n, P]
    weights: np.ndarray  # [n], with mean 1
    seeds: np.ndarray  # [n] for the response


@dataclass(frozen=True, eq=False)
class Conditional:
    """A program at `theta`. `directions` [P, n] is a root of theta's covariance."""

    density: ProgramDensity
    constants: Affine
    theta: np.ndarray
    directions: np.ndarray
    _draws: dict[int, Draws] = field(default_factory=dict)

    def draws(self, count: int) -> Draws:
        if count not in self._draws:
            q = self.density.n_random
            uniform = scipy.stats.qmc.Sobol(q + 1 + self.directions.shape[1], seed=0).random(count)
            # Left unscrambled, the leading effect is evenly spaced within each part as well.
            uniform[:, :1] = scipy.stats.qmc.Sobol(1, scramble=False).random(count)
            uniform = (np.floor(uniform * count) + 0.5) / count  # each margin is a midpoint rule
            normal = scipy.special.ndtri(uniform)
            leading, steps = normal[:, : min(q, 1)], normal[:, q + 1 :]
            weights = np.exp((1 - _WIDEN**2) / 2 * (leading**2).sum(1))
            leading *= _WIDEN
            thetas = self.theta + steps @ self.directions.T
            parts = normal[:, :q], uniform[:, q], steps, thetas, weights / weights.mean()
            self._draws[count] = Draws(*parts, np.arange(count))
        return self._draws[count]

    def centres(
        self, data: Data, mean: np.ndarray, sensitivity: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean of u and its sensitivity, from those of e.

        A well known subject's u stays put as Sigma moves, while its e does not. So u is what may
        be taken as linear in theta: with e, the neglected terms can dwarf a narrow noise.
        """
        if not self.density.n_random:
            return mean, sensitivity
        kernel = functools.partial(
            _centres, self.density, self.constants, self.theta, self.directions
        )
        centre, slopes = _in_chunks(kernel, data, mean, sensitivity)
        return centre, slopes

    def responses(self, cases: Cases, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Each expert's simulated responses and their weights, [cases, K, count]."""
        values, weights = self._run(_responses, self.draws(count), cases)
        finished = [finish_draws(self.density, v, np.random.default_rng(0)) for v in values]
        return np.array(finished), weights / count

    def densities(
        self, cases: Cases, grid: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each expert's part of the density on `grid` [cases, K, points], and its probability.

        Both have a last axis of `PARTS` independent estimates.
        """
        found = self._run(_densities, self.draws(count), cases, grid)
        pdf, share = (part.reshape(*part.shape[:-1], PARTS, -1).mean(-1) for part in found)
        return pdf, share

    def aligned(self, cases: Cases, y: np.ndarray) -> Cases:
        """The same distributions, with the first axis of each root the one that moves the response
        most.

        The first coordinate of the draws is the most even. `y` is [cases, K, draws].
        """
        if self.density.n_random < 2:
            return cases
        draws = Draws(*(part[:_PROBES] for part in self.draws(BLOCK)))
        (scores,) = self._run(_scores, draws, cases, y[..., :_PROBES])
        scores = np.einsum("cjab,ckan->cjbkn", cases.roots, scores)
        scores = scores.reshape(*scores.shape[:3], -1)
        scores = np.nan_to_num(
            scores / np.linalg.norm(scores, axis=2, keepdims=True), posinf=0, neginf=0
        )
        axes = np.linalg.eigh(scores @ scores.mT)[1][..., ::-1]
        return cases._replace(roots=cases.roots @ axes)

    def _run(
        self, kernel: Callable[..., tuple[Array, ...]], draws: Draws, *by_case: Cases | np.ndarray
    ) -> list[np.ndarray]:
        """Call `kernel` on pieces of one shape. Cases come first in its results, and draws last."""
        starts = range(0, len(draws.pick), BLOCK)
        blocks = [Draws(*(part[start : start + BLOCK] for part in draws)) for start in starts]

        def all_blocks(*chunk: Cases | np.ndarray) -> list[np.ndarray]:
            results = [kernel(self.density, self.constants, block, *chunk) for block in blocks]
            return [np.concatenate(part, -1) for part in zip(*results, strict=True)]

        return _in_chunks(all_blocks, *by_case)


def _in_chunks(
    function: Callable[..., Sequence[np.ndarray]], *by_case: Cases | Data | np.ndarray
) -> list[np.ndarray]:
    count, found = len(jax.tree.leaves(by_case)[0]), []
    for start in range(0, count, CHUNK):
        chosen = np.minimum(np.arange(start, start + CHUNK), count - 1)
        take = functools.partial(np.take, indices=chosen, axis=0)
        found.append(function(*jax.tree.map(take, by_case)))
    return [np.concatenate(part)[:count] for part in zip(*found, strict=True)]


@compiled("density")
def _centres(
    density: ProgramDensity,
    constants: Affine,
    theta: Array,
    directions: Array,
    data: Data,
    mean: Array,
    sensitivity: Array,
) -> tuple[Array, Array]:
    def one(data: Data, mean: Array, sensitivity: Array) -> tuple[Array, Array]:
        def u(theta: Array, e: Array) -> Array:
            return density.trace(theta, constants, data, e[None])["u"]["value"][..., 0, :]

        centre, along = jax.linearize(u, theta, mean)
        return centre, jax.vmap(along, 1, -1)(directions, sensitivity)

    return jax.vmap(one)(data, mean, sensitivity)


def _effects(case: Cases, draw: Draws) -> Array:
    pick = (draw.pick > jnp.cumsum(case.weights)[:-1]).sum()
    return case.means[pick] + (case.roots[pick] * draw.effects).sum(-1)


def _distribution(
    density: ProgramDensity, constants: Affine, case: Cases, draw: Draws, e: Array
) -> tuple[dist.Distribution, Array]:
    """For one case and one draw: the distribution of y, [K, 1], and each expert's weight, [K]."""
    centre = case.centre + case.sensitivity @ draw.steps
    theta = jnp.asarray(draw.thetas)
    trace = density.trace(theta, constants, case.data, e[None], centre=centre[..., None, :])
    weight = jnp.exp(density.log_next(trace, case.data, jnp.atleast_1d(case.state)))
    return trace["y"]["fn"].expand(weight.shape), weight[:, 0] * draw.weights


@compiled("density")
def _responses(
    density: ProgramDensity, constants: Affine, draws: Draws, cases: Cases
) -> tuple[Array, Array]:
    def one(case: Cases, draw: Draws) -> tuple[Array, Array]:
        distribution, weight = _distribution(density, constants, case, draw, _effects(case, draw))
        begun = start_draws(distribution, weight[:, None].shape, jax.random.key(draw.seeds))
        return begun[:, 0], weight

    return jax.vmap(jax.vmap(one, (None, 0), -1), (0, None))(cases, draws)


@compiled("density")
def _densities(
    density: ProgramDensity, constants: Affine, draws: Draws, cases: Cases, grid: Array
) -> tuple[Array, Array]:
    def one(case: Cases, grid: Array, draw: Draws) -> tuple[Array, Array]:
        distribution, weight = _distribution(density, constants, case, draw, _effects(case, draw))
        y = grid.T[..., None]
        pdf = jnp.exp(distribution.log_prob(y))
        usable = distribution.support(y) & jnp.isfinite(pdf)
        return (jnp.where(usable, pdf, 0)[..., 0] * weight).T, weight

    found = jax.vmap(jax.vmap(one, (None, None, 0), -1), (0, 0, None))(cases, grid, draws)
    pdf, share = (part.reshape(*part.shape[:-1], PARTS, -1).mean(-1) for part in found)
    return pdf, share


@compiled("density")
def _scores(
    density: ProgramDensity, constants: Affine, draws: Draws, cases: Cases, y: Array
) -> tuple[Array]:
    """The slope in e of each expert's log density at `y`, [cases, K, q, draws]."""

    def one(case: Cases, y: Array, draw: Draws) -> Array:
        def log_density(e: Array) -> Array:
            return _distribution(density, constants, case, draw, e)[0].log_prob(y[:, None])[:, 0]

        return jax.jacfwd(log_density)(_effects(case, draw))

    return (jax.vmap(jax.vmap(one, (None, 1, 0), -1), (0, 0, None))(cases, y, draws),)
