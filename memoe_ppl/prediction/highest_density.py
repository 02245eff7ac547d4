"""The shortest set that holds a given mass of a normal mixture, for many mixtures at once.

The set is where the density exceeds a threshold. Between the density's turning points it crosses
the threshold at most once, so the ends are roots in known brackets, and so is the threshold.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from memoe_ppl.running import in_threads

_AROUND_MEANS = np.array([-1.2, -0.6, 0.0, 0.6, 1.2])  # every mode is within 1 sd of some mean
_HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)


class Mixture(NamedTuple):
    """One mixture a row: [rows, components]."""

    weights: np.ndarray
    means: np.ndarray
    sds: np.ndarray


class Pieces(NamedTuple):
    """Closed intervals, by row and from left to right."""

    row: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def join_pieces(parts: list[tuple[np.ndarray, Pieces]]) -> Pieces:
    """Put together the sets of several groups of rows, each given with its rows' numbers."""
    empty = [(np.zeros(0, int), np.zeros(0), np.zeros(0))]
    renumbered = [(rows[pieces.row], pieces.lower, pieces.upper) for rows, pieces in parts]
    row, lower, upper = map(np.concatenate, zip(*empty, *renumbered, strict=True))
    order = np.argsort(row, kind="stable")
    return Pieces(row[order], lower[order], upper[order])


def highest_density_sets(mixture: Mixture, level: float) -> Pieces:
    """Each row's highest-density set of mass `level`."""
    order = np.argsort(-mixture.weights, axis=1)
    weights, means, sds = (np.take_along_axis(part, order, 1) for part in mixture)
    matters = weights > 1e-7 * (1 - level)
    means, sds = np.where(matters, means, means[:, :1]), np.where(matters, sds, sds[:, :1])
    weights, counts, parts = weights * matters, matters.sum(1), []
    sizes = np.unique(counts[counts > 0])
    for count, larger in itertools.zip_longest(sizes, sizes[1:]):
        alike, size = np.flatnonzero(counts == count), max(16, 100_000 // count)
        if larger and len(alike) * (larger**2 - count**2) < 10_000:  # too few to solve apart
            counts[alike] = larger
            continue
        parts += [(rows, count) for rows in np.split(alike, range(size, len(alike), size))]

    def solve(part: tuple[np.ndarray, int]) -> tuple[np.ndarray, Pieces]:
        rows, count = part
        centre, unit = means[rows, 0], sds[rows, 0]
        shares = weights[rows, :count].T / weights[rows, :count].sum(1)
        scaled = (means[rows, :count].T - centre) / unit, sds[rows, :count].T / unit
        row, lower, upper = _solve(_Columns.of(shares, *scaled), level)
        return rows, Pieces(row, *(centre[row] + unit[row] * np.array([lower, upper])))

    return join_pieces(list(in_threads(solve, parts)))


class _Columns(NamedTuple):
    """Mixtures as [components, rows]."""

    weights: np.ndarray
    means: np.ndarray
    inverse_sds: np.ndarray
    log_peaks: np.ndarray

    @classmethod
    def of(cls, weights: np.ndarray, means: np.ndarray, sds: np.ndarray) -> "_Columns":
        parts = weights, means, 1 / sds, np.log(weights / sds + 1e-300) - _HALF_LOG_2PI
        return cls(*map(np.ascontiguousarray, parts))

    def take(self, row: np.ndarray) -> "_Columns":
        """Some rows, for `log_density` alone."""
        return _Columns(self.weights, *(part.take(row, 1) for part in self[1:]))

    def log_density(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log f and its slope, at one place a row."""
        z = y - self.means
        z *= self.inverse_sds
        terms = z * z
        terms *= -0.5
        terms += self.log_peaks
        top = terms.max(0)
        terms -= top
        np.exp(np.maximum(terms, -60, out=terms), out=terms)
        total = terms.sum(0)
        return top + np.log(total), -np.einsum("cn,cn,cn->n", terms, z, self.inverse_sds) / total

    def cdf(self, row: np.ndarray, y: np.ndarray) -> np.ndarray:
        z = (y - self.means.take(row, 1)) * self.inverse_sds.take(row, 1)
        return np.einsum("cn,cn->n", self.weights.take(row, 1), ndtr(z))


def _turning_points(mixture: _Columns) -> tuple[np.ndarray, np.ndarray]:
    """The row and place of each mode and antimode."""
    n_rows = mixture.means.shape[1]
    grid = mixture.means + _AROUND_MEANS[:, None, None] / mixture.inverse_sds
    grid = np.sort(grid.reshape(-1, n_rows), axis=0)
    rising = np.array([mixture.log_density(y)[1] > 0 for y in grid])
    row, cell = np.nonzero((rising[:-1] != rising[1:]).T)
    low, high, starts_rising = grid[cell, row], grid[cell + 1, row], rising[cell, row]
    turning = mixture.take(row)
    for _ in range(16):
        middle = (low + high) / 2
        before = (turning.log_density(middle)[1] > 0) == starts_rising
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return row, (low + high) / 2


def _solve(mixture: _Columns, level: float) -> Pieces:
    n_rows, everyone = mixture.means.shape[1], np.arange(mixture.means.shape[1])
    reach = 12 / mixture.inverse_sds
    left, right = (mixture.means - reach).min(0), (mixture.means + reach).max(0)
    turn_row, turn = _turning_points(mixture)
    order = np.argsort(np.concatenate([everyone, turn_row, everyone]), kind="stable")
    row = np.concatenate([everyone, turn_row, everyone])[order]
    place = np.concatenate([left, turn, right])[order]
    height = mixture.take(row).log_density(place)[0]

    # Stretches on which the density is monotone.
    first = np.flatnonzero(row[:-1] == row[1:])
    row, start, stop, heights = (
        row[first],
        place[first],
        place[first + 1],
        height[[first, first + 1]],
    )
    sign, bottom, top = np.where(heights[1] > heights[0], 1.0, -1.0), heights.min(0), heights.max(0)
    z = ndtri((1 + level) / 2)
    ends = np.where(
        sign > 0,
        np.maximum(stop - z, (start + stop) / 2),
        np.minimum(start + z, (start + stop) / 2),
    )

    def crossings(rows: np.ndarray, threshold: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move `ends` to the threshold; return the stretches that cross it, and their slopes."""
        cut = np.full(n_rows, np.nan)
        cut[rows] = threshold
        crossed = np.flatnonzero((bottom < cut[row]) & (cut[row] < top))
        slopes = np.empty(len(crossed))

        def excess(which: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            at = crossed[which]
            value, slopes[which] = mixture.take(row[at]).log_density(y)
            return sign[at] * (value - cut[row[at]]), sign[at] * slopes[which]

        ends[crossed] = _roots(excess, start[crossed], stop[crossed], ends[crossed])
        return crossed, slopes

    def shortfall(rows: np.ndarray, threshold: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        crossed, slopes = crossings(rows, threshold)
        mass = -sign[crossed] * mixture.cdf(row[crossed], ends[crossed])
        outside = np.maximum(1 - np.bincount(row[crossed], mass, n_rows)[rows], 1e-300)
        rate = np.bincount(row[crossed], 1 / np.maximum(np.abs(slopes), 1e-12), n_rows)[rows]
        return np.log(outside / (1 - level)), rate * np.exp(threshold) / outside

    highest = np.maximum.reduceat(top, np.searchsorted(row, everyone))
    lowest = np.log((1 - level) / (right - left))
    threshold = _roots(shortfall, lowest, highest, np.clip(highest - z * z / 2, lowest, highest))
    crossed, _ = crossings(everyone, threshold)
    lower, upper = crossed[sign[crossed] > 0], crossed[sign[crossed] < 0]
    return Pieces(row[lower], ends[lower], ends[upper])


def _roots(
    function: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]],
    low: np.ndarray,
    high: np.ndarray,
    guess: np.ndarray,
) -> np.ndarray:
    """Roots of increasing functions by Newton's method, bisecting where it misbehaves.

    ``function(which, x)`` gives the values and slopes of those still open.
    """
    roots, which, x, last = guess.copy(), np.arange(len(guess)), guess, np.inf
    for _ in range(200):
        if not len(which):
            break
        value, slope = function(which, x)
        low, high = np.where(value < 0, x, low), np.where(value > 0, x, high)
        step = -value / np.maximum(slope, 1e-200)
        newton = (low <= x + step) & (x + step <= high) & (np.abs(step) < 0.9 * last)
        step = np.where(newton, step, (low + high) / 2 - x)
        roots[which] = x = x + step
        going = ~(newton & (np.abs(value) < 1e-7)) & (high - low > 1e-13)
        which, x, low, high = which[going], x[going], low[going], high[going]
        last = np.where(newton, np.abs(step), np.inf)[going]
    return roots
