"""Importance sampling of the effects: many points around a few normals, for what the integral's own
nodes are too few for."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.special

from memoe_ppl.inference.integration.integrand import LOG_2PI

_NARROWEST = 1e-20  # a variance that rounding cannot undercut


class Proposal(NamedTuple):
    """Normals, owner by owner. Each gets the same number of points."""

    owner: np.ndarray  # [M] ascending
    centre: np.ndarray  # [M, q]
    root: np.ndarray  # [M, q, q]

    def place(self, standard: np.ndarray) -> np.ndarray:
        """[M, n, q] from standard normal points, [n, q] or [M, n, q]."""
        return self.centre[:, None] + standard @ self.root.mT

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """[M, n] at such points, of the sum of their owner's normals."""
        first = np.searchsorted(self.owner, self.owner)
        siblings = np.bincount(self.owner)[self.owner]
        inverse, log_width = np.linalg.inv(self.root), np.linalg.slogdet(self.root)[1]
        total = np.full(points.shape[:2], -np.inf)
        for step in range(siblings.max()):
            here = np.flatnonzero(siblings > step)
            other = first[here] + step
            local = (points[here] - self.centre[other, None]) @ inverse[other].mT
            log_peak = -0.5 * np.einsum("mna,mna->mn", local, local) - log_width[other, None]
            total[here] = np.logaddexp(total[here], log_peak)
        return total - 0.5 * points.shape[-1] * LOG_2PI


def root_of(covariance: np.ndarray) -> np.ndarray:
    """[..., q, q], even where that is singular."""
    sizes, axes = np.linalg.eigh(np.nan_to_num(covariance))
    return axes * np.sqrt(np.maximum(sizes, _NARROWEST))[..., None, :]


@functools.cache
def even_points(q: int, count: int) -> np.ndarray:
    """[count, q] quasi-random and standard normal. Each margin is a midpoint rule."""
    uniform = scipy.stats.qmc.Sobol(q, seed=0).random(count)
    return scipy.special.ndtri((np.floor(uniform * count) + 0.5) / count)


def pick_each(owner: np.ndarray, log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One place for each of the ascending owners, in proportion to the weights."""
    keys = np.where(np.isnan(log_weights), -np.inf, log_weights) + rng.gumbel(size=len(owner))
    return np.lexsort((-keys, owner))[np.flatnonzero(np.diff(owner, prepend=-1))]
