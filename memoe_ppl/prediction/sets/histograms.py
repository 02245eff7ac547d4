"""Distributions of one number as histograms, and the highest-density set of a sum of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import expit, logit

from memoe_ppl.families.family import Support
from memoe_ppl.inference.floors import TINY
from memoe_ppl.prediction.sets.paper import runs

GRID = 64  # points at which a density is evaluated: 0.13 sd apart at a normal's centre
_CELLS = 8  # between two such points
_QUANTILES = (1 - np.cos(np.linspace(0, np.pi, 513))) / 2  # cells of a sample; finer in the tails

Transform = Callable[[np.ndarray], np.ndarray]
_NEAR_ZERO = 1e-280  # the next number from 0 itself is so near that a density would overflow


class Histogram(NamedTuple):
    """For whole numbers the edges lie halfway between them. Cells may be empty."""

    edges: np.ndarray  # [..., cells + 1]
    masses: np.ndarray  # [..., cells]


class Scale(NamedTuple):
    """A scale on which a distribution is roughly bell-shaped, and the way back from it."""

    forward: Transform
    back: Transform

    @classmethod
    def of(cls, support: Support, draws: np.ndarray) -> "Scale":
        if support == "count":
            return cls(np.arcsinh, np.sinh)
        if support == "positive" and not (draws < 0).any():
            return cls(np.log, np.exp)
        if support == "bounded" and not (np.abs(draws - 0.5) > 0.5).any():
            return cls(logit, expit)
        return cls(np.positive, np.positive)


def grid_around(draws: np.ndarray, scale: Scale, whole: bool) -> np.ndarray:
    """Points [..., grid] that reach well beyond `draws` [..., n], and lie closest amid them."""
    ordered, last = scale.forward(np.sort(draws)), draws.shape[-1] - 1
    low, first, centre, third, high = (ordered[..., [last * i // 4]] for i in range(5))
    width = np.maximum(1.5 * (third - first), (high - low) / 50)
    if whole:
        width = np.maximum(width, 1 / np.cosh(centre))
    start, stop = np.arcsinh((low - centre) / width) - 1, np.arcsinh((high - centre) / width) + 1
    if whole:
        start = np.where(low < 0, start, np.maximum(start, np.arcsinh(-centre / width)))
    grid = scale.back(centre + width * np.sinh(start + (stop - start) * np.linspace(0, 1, GRID)))
    if not whole:
        return grid
    place = np.arange(GRID)
    return np.maximum.accumulate(np.round(grid) - place, axis=-1) + place  # without repeats


def least_width(values: np.ndarray) -> np.ndarray:
    """Of a cell at each of `values`."""
    return np.spacing(np.abs(values) + _NEAR_ZERO)


def from_density(grid: np.ndarray, pdf: np.ndarray, scale: Scale, whole: bool) -> Histogram:
    """Cells from a density's values on `grid`, by cubics through their logarithms."""
    steps = np.diff(grid)[..., None] * np.linspace(0, 1, _CELLS + 1)
    edges = grid[..., :-1, None] + (np.round(steps) - 0.5 if whole else steps)
    middle = scale.forward((edges[..., 1:] + edges[..., :-1]) / 2)
    window = np.clip(np.arange(-1, GRID - 2), 0, GRID - 4) + np.arange(4)[:, None]
    log_pdf = np.log(np.maximum(pdf, TINY))
    knots, terms = ([part[..., at] for at in window] for part in (scale.forward(grid), log_pdf))
    for order in range(1, 4):  # Newton's divided differences
        for i in range(3, order - 1, -1):
            terms[i] = (terms[i] - terms[i - 1]) / (knots[i] - knots[i - order])
    cubic = terms[3][..., None]
    for i in (2, 1, 0):
        cubic = terms[i][..., None] + (middle - knots[i][..., None]) * cubic
    # Beside a jump a cubic overshoots; at a smooth mode it passes its two ends by far less.
    ceiling = np.maximum(log_pdf[..., 1:], log_pdf[..., :-1])[..., None] + 0.1
    masses = np.exp(np.minimum(cubic, ceiling)) * np.diff(edges)
    flat = (*grid.shape[:-1], -1)
    edges = np.concatenate([edges[..., :-1].reshape(flat), edges[..., -1, -1:]], axis=-1)
    return Histogram(edges, masses.reshape(flat))


def from_sample(draws: np.ndarray, weights: np.ndarray, whole: bool) -> Histogram:
    """Cells between the quantiles of `draws` [parts, n]; the masses are [parts, cells]."""
    ordered = np.sort(draws, axis=None)
    tops = ordered[np.round(_QUANTILES * (len(ordered) - 1)).astype(int)]
    atoms = np.append(tops[0], tops[1:][np.diff(tops) == 0])  # each gets a cell to itself
    bottoms = atoms - np.maximum(0.5 * whole, least_width(atoms))
    edges = np.union1d(tops + 0.5 * whole, bottoms)
    cells = np.searchsorted(edges, draws) - 1
    masses = [np.bincount(*part, len(edges) - 1) for part in zip(cells, weights, strict=True)]
    return Histogram(edges, np.array(masses))


def shortest_set(
    parts: list[Histogram], level: float, error: float, whole: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper ends of the densest pieces that hold `level` of the sum of `parts`.

    A dip or a bump of less mass than `error` may be noise, so it does not part two pieces.
    """
    edges, pdf = _add(parts)
    width = np.diff(edges)
    mass = pdf * width
    order = np.argsort(-pdf, kind="stable")
    order, excess = _enough(order, mass, level)
    if np.ptp(order) >= len(order) or order.min() < order[-1] < order.max():
        order, excess = _enough(_smooth_order(pdf, width, order, error), mass, level)
    last, cells = order[-1], np.sort(order)
    lower, upper, spare = edges[:-1].copy(), edges[1:].copy(), excess / pdf[last]
    spare = min(np.floor(spare), width[last] - 1) if whole else spare
    if last - 1 in cells:
        upper[last] -= spare
    else:
        lower[last] += spare
    lower, upper = lower[cells], upper[cells]
    apart = lower[1:] > upper[:-1]
    lower, upper = lower[np.append(True, apart)], upper[np.append(apart, True)]
    return (np.ceil(lower) + 0.0, np.floor(upper)) if whole else (lower, upper)


def _add(parts: list[Histogram]) -> tuple[np.ndarray, np.ndarray]:
    """The edges of all parts, and the density between them."""
    edges = np.unique(np.concatenate([part.edges for part in parts]))
    pdf = np.zeros(len(edges) - 1)
    for own, masses in parts:
        densities = np.concatenate([[0], masses / np.maximum(np.diff(own), TINY), [0]])
        pdf += densities[np.searchsorted(own, edges[:-1], "right")]
    return edges, pdf


def _enough(order: np.ndarray, mass: np.ndarray, level: float) -> tuple[np.ndarray, float]:
    """The first cells of `order` that hold `level` of the mass, and by how much they pass it."""
    held = np.cumsum(mass[order])
    last = np.searchsorted(held, level * held[-1])
    return order[: last + 1], held[last] - level * held[-1]


def _smooth_order(
    pdf: np.ndarray, width: np.ndarray, chosen: np.ndarray, error: float
) -> np.ndarray:
    """Cells by falling density, once that is made monotone between its real turning points."""
    first, after = _real_pieces(pdf, width, chosen, error)
    place = np.arange(len(pdf))
    valleys = [a + pdf[a:b].argmin() for a, b in zip(after, first[1:], strict=False)]
    smooth, distance = np.empty(len(pdf)), np.empty(len(pdf))
    for start, stop, a, b in zip([0, *valleys], [*valleys, len(pdf)], first, after, strict=True):
        peak = a + pdf[a:b].argmax()
        for side, rising in (slice(start, peak + 1), True), (slice(peak, stop), False):
            smooth[side] = isotonic_regression(pdf[side], weights=width[side], increasing=rising).x
            distance[side] = np.abs(place[side] - peak)
    return np.lexsort((distance, -smooth))


def _real_pieces(
    pdf: np.ndarray, width: np.ndarray, chosen: np.ndarray, error: float
) -> tuple[np.ndarray, np.ndarray]:
    """The runs of `chosen` cells, as `runs` gives them, joined where noise may part them."""
    marked = np.zeros((1, len(pdf)), bool)
    marked[0, chosen] = True
    _, first, after = runs(marked)
    held, span = np.append(0, np.cumsum(pdf * width)), np.append(0, np.cumsum(width))

    def between(start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return held[stop] - held[start], span[stop] - span[start]

    mass, length = between(after[:-1], first[1:])
    real = pdf[chosen[-1]] * length - mass > error  # the gap lacks this much of the threshold
    first, after = first[np.append(True, real)], after[np.append(real, True)]
    while len(first) > 1:
        floor, (mass, length) = np.divide(*between(after[:-1], first[1:])), between(first, after)
        left, right = mass[:-1] - floor * length[:-1], mass[1:] - floor * length[1:]
        # Both sides must stand out from a gap. Of those that fail, the highest closes first.
        standing = np.minimum(left, right)
        gap = np.where(standing < error, floor, -1).argmax()
        if standing[gap] >= error:
            break
        first, after = np.delete(first, gap + 1), np.delete(after, gap)
    return first, after
