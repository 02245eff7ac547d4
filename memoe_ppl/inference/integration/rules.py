"""Ladders of ever finer quadrature rules, in units of a mode's standard deviation.

Gauss-Hermite rules come first: they are exact for a normal integrand. A skewed or multimodal one
moves on to trapezoid lattices, whose error on a mixture of normals falls exponentially with the
spacing and which waste fewer nodes in the tails.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from memoe_ppl.inference.integration.integrand import LOG_2PI

MOST_PRODUCT_TERMS = 5

# (spacing, radius) of the lattices, by the number of random terms
_LATTICES = {
    1: [(0.9, 7.0), (0.6, 9.3), (0.4, 12.6), (0.2, 25.5), (0.08, 40.0)],
    2: [(1.15, 6.3), (0.85, 7.5), (0.6, 9.5), (0.4, 13.0)],
    3: [(1.2, 6.2), (0.95, 7.2), (0.7, 8.5)],
}


class Rule(NamedTuple):
    """``integral of f`` is about ``sum(exp(log_weights) * f(points))``."""

    points: np.ndarray  # [Q, q]
    log_weights: np.ndarray  # [Q]

    @property
    def normal_weights(self) -> np.ndarray:
        """The weights for an expectation under the standard normal."""
        return np.exp(self.log_weights + _log_normal(self.points))


@functools.cache
def ladder(q: int) -> tuple[Rule, ...]:
    """The rules for `q` random terms, coarsest first."""
    if q > MOST_PRODUCT_TERMS:
        return degree_three(q), degree_five(q)
    finer = [_lattice(q, *shape) for shape in _LATTICES.get(q, [])]
    return gauss_hermite(q, 3), gauss_hermite(q, 5), *finer, *[gauss_hermite(4, 7)] * (q == 4)


def describe(q: int) -> str:
    """The name of the method that `ladder` stands for."""
    if q == 0:
        return "none needed"
    if q > MOST_PRODUCT_TERMS:
        return f"degree-5 cubature around each mode ({q} random terms rule out a product rule)"
    return "adaptive quadrature"


def gauss_hermite(q: int, order: int) -> Rule:
    points, weights = np.polynomial.hermite_e.hermegauss(order)
    grid = np.array(list(itertools.product(range(order), repeat=q)), int)
    return _for_normal(points[grid], (weights / weights.sum())[grid].prod(1))


@functools.cache
def for_moments(q: int) -> Rule:
    """A small rule that has the normal's moments up to the fifth."""
    return degree_five(q) if q > 2 else gauss_hermite(q, 3) if q else degree_three(0)


def degree_three(q: int) -> Rule:
    """The 2q points that match the normal's moments up to the third."""
    if q == 0:
        return Rule(np.zeros((1, 0)), np.zeros(1))
    return _for_normal(np.sqrt(q) * np.vstack([np.eye(q), -np.eye(q)]), np.full(2 * q, 0.5 / q))


def degree_five(q: int) -> Rule:
    """Stroud's axes and corners for q > 2, the corners thinned to a resolution-VI fraction."""
    columns: list[int] = []
    reached = [{0}, {0}, {0}, {0}]  # exclusive-ors of at most 0, 1, 2 and 3 columns
    while len(columns) < q:
        column = next(c for c in itertools.count(1) if c not in reached[3])
        columns.append(column)
        for size in (3, 2, 1):
            reached[size] |= {column ^ other for other in reached[size - 1]}
    runs = np.arange(1 << max(columns).bit_length())[:, None]
    signs = 1.0 - 2.0 * (np.bitwise_count(runs & np.array(columns)) % 2)
    corners = np.unique(np.vstack([signs, -signs]), axis=0) * np.sqrt((q + 2) / (q - 2))
    axes = np.sqrt((q + 2) / 2) * np.vstack([np.eye(q), -np.eye(q)])
    weights = np.repeat([4.0, (q - 2) ** 2 / len(corners)], [2 * q, len(corners)]) / (q + 2) ** 2
    return _for_normal(np.vstack([axes, corners]), weights)


def _lattice(q: int, spacing: float, radius: float) -> Rule:
    half = int(radius / spacing)
    axis = spacing * np.arange(-half, half + 1)
    points = np.stack(np.meshgrid(*[axis] * q), -1).reshape(-1, q)
    points = points[(points**2).sum(1) <= radius**2]
    return Rule(points, np.full(len(points), q * np.log(spacing)))


def _for_normal(points: np.ndarray, weights: np.ndarray) -> Rule:
    return Rule(points, np.log(weights) - _log_normal(points))


def _log_normal(points: np.ndarray) -> np.ndarray:
    return -0.5 * ((points**2).sum(1) + points.shape[1] * LOG_2PI)
