"""The shortest set that holds a given mass of a normal mixture, for many mixtures at once.

The set is where the density exceeds a threshold. Between the density's turning points it crosses
the threshold at most once, so the ends are roots in known brackets, and so is the threshold.

A set is named by its log tail, the logarithm of the mass outside it. Calibrating a badly wrong
model asks for sets whose level is 1 to rounding.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from memoe_ppl.inference.floors import TINY
from memoe_ppl.running import in_threads

_AROUND_MEANS = 1.2  # every mode is within 1 sd of some mean
# Points about each mean at which the slope's sign is read. A shoulder can hide a mode and an
# antimode between two of them; a set whose mass then comes out wrong is solved again with more.
_GRIDS = (5, 49, 481)
_WRONG_TAIL = 1e-4  # relative
_HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)
_REACH = 12  # standard deviations beyond which a component has no mass that counts
_SHALLOW = np.log(1e-6)  # above this log tail, 1 less the mass inside has digits enough
_CELLS_AT_ONCE = 100_000  # rows times components; it keeps the work in the processor's cache
_TOO_FEW = 10_000  # pairs of components; padding by fewer costs less than solving apart
_SHRINKING = 0.9  # a Newton step that is not this much shorter than the last gives way to bisection
_AT_ROOT, _NO_WIDTH = 1e-7, 1e-13  # one more Newton step squares the first; the second is rounding
_NEGLIGIBLE = 1e-7  # of the mass left out; a lighter component cannot move a set's ends
_FLAT, _NO_SLOPE = 1e-12, 1e-200  # floors of slopes that divide; bisection takes over from there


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


def sets_leaving(mixture: Mixture, log_tail: np.ndarray) -> Pieces:
    """Each row's highest-density set that leaves out the mass exp(`log_tail`), [rows]."""

    def solve(part: _AlikeRows) -> tuple[np.ndarray, Pieces]:
        row, lower, upper = _solve(part.columns(), log_tail[part.rows])
        ends = part.centre[row] + part.unit[row] * np.array([lower, upper])
        return part.rows, Pieces(row, *ends)

    return join_pieces(list(in_threads(solve, _parts(mixture, _NEGLIGIBLE * np.exp(log_tail)))))


def log_tails(mixture: Mixture, y: np.ndarray) -> np.ndarray:
    """The log tail of each row's smallest set that holds `y`: log P(f(Y) <= f(y))."""

    def solve(part: _AlikeRows) -> np.ndarray:
        columns = part.columns()
        threshold = columns.log_density((y[part.rows] - part.centre) / part.unit)[0]
        slopes = _Slopes(columns, np.maximum(columns.log_peaks.max(0) - threshold, 0))
        crossed, _ = slopes.cross(np.arange(len(threshold)), threshold)
        return np.minimum(slopes.log_outside(crossed), 0)

    found, parts = np.full(len(y), np.nan), _parts(mixture, np.zeros(len(y)))
    for part, values in zip(parts, in_threads(solve, parts), strict=True):
        found[part.rows] = values
    return found


class _AlikeRows(NamedTuple):
    """Some rows with equally many components, the heaviest first."""

    rows: np.ndarray
    whole: Mixture
    size: int

    @property
    def centre(self) -> np.ndarray:
        return self.whole.means[self.rows, 0]

    @property
    def unit(self) -> np.ndarray:
        return self.whole.sds[self.rows, 0]

    def columns(self) -> "_ByComponent":
        """Standardised by the heaviest component."""
        weights, means, sds = (part[self.rows, : self.size].T for part in self.whole)
        return _ByComponent.of(
            weights / weights.sum(0), (means - self.centre) / self.unit, sds / self.unit
        )


def _parts(mixture: Mixture, negligible: np.ndarray) -> list[_AlikeRows]:
    """Rows in groups, without the components that weigh no more than `negligible`, [rows]."""
    order = np.argsort(-mixture.weights, axis=1)
    weights, means, sds = (np.take_along_axis(part, order, 1) for part in mixture)
    matters = weights > negligible[:, None]
    means, sds = np.where(matters, means, means[:, :1]), np.where(matters, sds, sds[:, :1])
    whole, counts, parts = Mixture(weights * matters, means, sds), matters.sum(1), []
    sizes = np.unique(counts[counts > 0])
    for count, larger in itertools.zip_longest(sizes, sizes[1:]):
        alike, size = np.flatnonzero(counts == count), max(16, _CELLS_AT_ONCE // count)
        if larger and len(alike) * (larger**2 - count**2) < _TOO_FEW:
            counts[alike] = larger
            continue
        groups = np.split(alike, range(size, len(alike), size))
        parts += [_AlikeRows(rows, whole, count) for rows in groups]
    return parts


class _ByComponent(NamedTuple):
    """Mixtures as [components, rows]."""

    weights: np.ndarray
    means: np.ndarray
    inverse_sds: np.ndarray
    log_peaks: np.ndarray

    @classmethod
    def of(cls, weights: np.ndarray, means: np.ndarray, sds: np.ndarray) -> "_ByComponent":
        parts = weights, means, 1 / sds, np.log(weights / sds + TINY) - _HALF_LOG_2PI
        return cls(*map(np.ascontiguousarray, parts))

    def take(self, row: np.ndarray) -> "_ByComponent":
        """Some rows, for `log_density` alone."""
        return _ByComponent(self.weights, *(part.take(row, 1) for part in self[1:]))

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

    def log_mass(self, row: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Of intervals, however far out in a tail."""
        a, b = (np.array([lower, upper])[:, None] - self.means[:, row]) * self.inverse_sds[:, row]
        return log_mass_between(self.weights[:, row], a, b)


@np.errstate(all="ignore")  # an empty interval, or a component without weight
def log_mass_between(weights: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Of standard normals from `a` to `b`, summed over the first axis with `weights`."""
    near, far = log_ndtr(np.where(a > 0, [-a, -b], [b, a]))
    return np.logaddexp.reduce(np.log(weights * -np.expm1(np.minimum(far - near, 0))) + near)


def _turning_points(mixture: _ByComponent, points: int) -> tuple[np.ndarray, np.ndarray]:
    """The row and place of each mode and antimode."""
    n_rows = mixture.means.shape[1]
    steps = np.linspace(-_AROUND_MEANS, _AROUND_MEANS, points)
    grid = mixture.means + steps[:, None, None] / mixture.inverse_sds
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


class _Slopes:
    """The stretches on which each row's density is monotone, and a point on each.

    They reach out until the density is far more than exp(`depth`) [rows] below its peaks.
    """

    def __init__(self, mixture: _ByComponent, depth: np.ndarray, points: int = _GRIDS[0]) -> None:
        everyone = np.arange(len(depth))
        reach = np.sqrt(_REACH**2 + 2 * depth) / mixture.inverse_sds
        left, right = (mixture.means - reach).min(0), (mixture.means + reach).max(0)
        turn_row, turn = _turning_points(mixture, points)
        order = np.argsort(np.concatenate([everyone, turn_row, everyone]), kind="stable")
        row = np.concatenate([everyone, turn_row, everyone])[order]
        place = np.concatenate([left, turn, right])[order]
        first = np.flatnonzero(row[:-1] == row[1:])
        at_ends = mixture.take(row).log_density(place)[0][[first, first + 1]]

        self.mixture, self.span = mixture, right - left
        self.row, self.start, self.stop = row[first], place[first], place[first + 1]
        self.sign = np.where(at_ends[1] > at_ends[0], 1.0, -1.0)
        self.bottom, self.top = at_ends.min(0), at_ends.max(0)
        self.radius = -ndtri_exp(-depth - np.log(2))  # of a normal's set whose log tail is -depth
        middle, radius = (self.start + self.stop) / 2, self.radius[self.row]
        self.ends = np.where(
            self.sign > 0,
            np.maximum(self.stop - radius, middle),
            np.minimum(self.start + radius, middle),
        )

    def cross(self, rows: np.ndarray, threshold: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move `ends` to the threshold; return the stretches that cross it, and their slopes."""
        row, sign, cut = self.row, self.sign, np.full(len(self.span), np.nan)
        cut[rows] = threshold
        crossed = np.flatnonzero((self.bottom < cut[row]) & (cut[row] < self.top))
        slopes = np.empty(len(crossed))

        def excess(which: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            at = crossed[which]
            value, slopes[which] = self.mixture.take(row[at]).log_density(y)
            return sign[at] * (value - cut[row[at]]), sign[at] * slopes[which]

        brackets = self.start[crossed], self.stop[crossed]
        self.ends[crossed] = _roots(excess, *brackets, self.ends[crossed])
        return crossed, slopes

    def log_outside(self, crossed: np.ndarray) -> np.ndarray:
        """By row, the log mass outside the set that the `crossed` stretches' ends enclose."""
        row, ends = self.row[crossed], self.ends[crossed]
        first, last = np.diff(row, prepend=-1) > 0, np.diff(row, append=len(self.span)) > 0
        rising, before = self.sign[crossed] > 0, np.where(first, -np.inf, np.roll(ends, 1))
        total = np.zeros(len(self.span))
        total[row[last]] = self.mixture.log_mass(row[last], ends[last], ends[last] + np.inf)
        gaps = self.mixture.log_mass(row[rising], before[rising], ends[rising])
        np.logaddexp.at(total, row[rising], gaps)
        return total

    def log_outside_quickly(self, crossed: np.ndarray) -> np.ndarray:
        """The same, for sets that leave out much more than a rounding error."""
        row = self.row[crossed]
        mass = -self.sign[crossed] * self.mixture.cdf(row, self.ends[crossed])
        return np.log(np.maximum(1 - np.bincount(row, mass, len(self.span)), TINY))


def _solve(mixture: _ByComponent, log_tail: np.ndarray, grids: tuple[int, ...] = _GRIDS) -> Pieces:
    slopes, everyone = _Slopes(mixture, -log_tail, grids[0]), np.arange(len(log_tail))
    log_outside = slopes.log_outside_quickly if log_tail.min() > _SHALLOW else slopes.log_outside
    missed = np.zeros(len(everyone))

    def shortfall(rows: np.ndarray, threshold: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        crossed, steepness = slopes.cross(rows, threshold)
        outside, flatness = log_outside(crossed)[rows], 1 / np.maximum(np.abs(steepness), _FLAT)
        missed[rows] = outside - log_tail[rows]
        rate = np.bincount(slopes.row[crossed], flatness, len(everyone))[rows]
        return missed[rows], rate * np.exp(np.minimum(threshold - outside, 600))

    highest = np.maximum.reduceat(slopes.top, np.searchsorted(slopes.row, everyone))
    lowest = log_tail - np.log(slopes.span)
    guess = np.clip(highest - slopes.radius**2 / 2, lowest, highest)
    crossed, _ = slopes.cross(everyone, _roots(shortfall, lowest, highest, guess))
    wrong = (np.abs(missed) > _WRONG_TAIL) & (len(grids) > 1)
    crossed = crossed[~wrong[slopes.row[crossed]]]
    lower, upper = crossed[slopes.sign[crossed] > 0], crossed[slopes.sign[crossed] < 0]
    pieces = Pieces(slopes.row[lower], slopes.ends[lower], slopes.ends[upper])
    if not wrong.any():
        return pieces
    again = _solve(_ByComponent(*(part[:, wrong] for part in mixture)), log_tail[wrong], grids[1:])
    return join_pieces([(everyone, pieces), (everyone[wrong], again)])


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
        step = -value / np.maximum(slope, _NO_SLOPE)
        newton = (low <= x + step) & (x + step <= high) & (np.abs(step) < _SHRINKING * last)
        step = np.where(newton, step, (low + high) / 2 - x)
        roots[which] = x = x + step
        going = ~(newton & (np.abs(value) < _AT_ROOT)) & (high - low > _NO_WIDTH)
        which, x, low, high = which[going], x[going], low[going], high[going]
        last = np.where(newton, np.abs(step), np.inf)[going]
    return roots
