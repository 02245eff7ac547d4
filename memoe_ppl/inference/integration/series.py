"""Subjects' rows end to end, along the last axis of NumPy's arrays."""

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np


class Series:
    """Sums are quickest where the subjects come in order of their `counts` of rows.

    Subjects without a row must come first.
    """

    def __init__(self, counts: np.ndarray) -> None:
        self.counts = counts
        self.edges = np.concatenate([[0], counts.cumsum()])

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Hand each subject's value to its rows: [..., S] to [..., R]."""
        return values.repeat(self.counts, -1)

    def total(self, values: np.ndarray) -> np.ndarray:
        """[..., R] to [..., S]."""
        count, runs = len(self.counts), self.runs
        if len(runs) == 1 and (length := runs[0][2]):
            sums = values.reshape(-1, length) @ np.ones(length, values.dtype)
            return sums.reshape(*values.shape[:-1], count)
        sums, first = np.zeros((*values.shape[:-1], count), values.dtype), self._empty
        if first < count:
            np.add.reduceat(values, self.edges[first:-1], -1, out=sums[..., first:])
        return sums

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Each subject's sum over rows of `left` [a, R] times `right` [b, R], as [S, a, b]."""
        a, b = len(left), len(right)
        sums = np.empty((len(self.counts), a, b), np.result_type(left, right))
        for subjects, rows, length in self.runs:
            count = subjects.stop - subjects.start
            ours = left[:, rows].reshape(a, count, length).transpose(1, 0, 2)
            theirs = right[:, rows].reshape(b, count, length).transpose(1, 2, 0)
            np.matmul(ours, theirs, out=sums[subjects])
        return sums

    def take(self, chosen: np.ndarray) -> tuple["Series", np.ndarray | slice]:
        """Some subjects, which ascend, and the places of their rows."""
        if len(chosen) == len(self.counts):
            return self, slice(None)
        counts, first, last = self.counts[chosen], chosen[0], chosen[-1]
        if last - first + 1 == len(chosen):
            return Series(counts), slice(self.edges[first], self.edges[last + 1])
        return Series(counts), self.edges[chosen].repeat(counts) + ragged_range(counts)

    @cached_property
    def runs(self) -> list[tuple[slice, slice, int]]:
        """Neighbours of one length: their places, those of their rows, and that length."""
        counts, edges = self.counts, self.edges
        cuts = [0, *(np.flatnonzero(counts[1:] != counts[:-1]) + 1).tolist(), len(counts)]
        return [
            (slice(a, b), slice(edges[a], edges[b]), int(counts[a]))
            for a, b in itertools.pairwise(cuts)
        ]

    @cached_property
    def _empty(self) -> int:
        return len(self.counts) - int(np.count_nonzero(self.counts))


def pick(values: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    """``values[..., rows]``, with the rows still next to each other in memory."""
    return values[..., rows] if isinstance(rows, slice) else values.take(rows, -1)


def blocks(
    widths: np.ndarray, rows: np.ndarray, spare: float, most: float
) -> Iterator[tuple[np.ndarray, int]]:
    """Subjects to work on together, and the largest of their `widths`.

    Narrow ones join wider ones while that wastes less than `spare` rows times width, the cost of
    one more call. A block has about `most` of those at most.
    """
    if (widest := int(widths.max())) * rows.sum() < most and (widest - widths) @ rows <= spare:
        yield np.arange(len(widths)), widest
        return
    distinct = np.unique(widths)
    totals, top, waste = np.bincount(widths, rows)[distinct], len(distinct) - 1, 0.0
    for place in reversed(range(len(distinct))):
        waste += totals[place - 1] * (distinct[top] - distinct[place - 1]) if place else np.inf
        if waste > spare:
            width = int(distinct[top])
            chosen = np.flatnonzero((widths >= distinct[place]) & (widths <= width))
            ends = np.maximum(rows[chosen], 1).cumsum()
            pieces = int(ends[-1] * width // most) + 1
            cuts = np.unique(ends.searchsorted(ends[-1] / pieces * np.arange(1, pieces)) + 1)
            yield from ((some, width) for some in np.split(chosen, cuts) if len(some))
            top, waste = place - 1, 0.0


def ragged_range(counts: np.ndarray) -> np.ndarray:
    """``arange(n)`` for each n of `counts`, end to end."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
