"""Ragged series as batches of one fixed shape.

Each subject's rows are cut into tiles of L rows. A batch holds T tiles and has a fixed number of
slots, each for one *task*: a subject, with whatever the kernel is to do for it. A subject that
needs more quadrature nodes takes more slots. So one compilation serves any number of rows and of
nodes, and memory follows the number of rows.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from memoe_ppl.inference.array_types import AnyArray, Kernel, namespace
from memoe_ppl.inference.integration.series import Series, ragged_range

TILES_PER_BATCH = 512
Row = TypeVar("Row")
_SHORT_AXIS = 8  # a longer one, unrolled, costs more to compile than it saves
_FEW_VALUES = 20_000  # adding these costs less than building a sparse matrix
_FEW_ROWS = 1.75  # a subject, on average; with fewer, tiles of four would be mostly padding
_MANY_BATCHES = 32  # from here, larger ones repay their compiling
_FEW_SUBJECTS = 32  # their lengths are too much a matter of chance to choose a shape by
_SHORT_SERIES = 2.5  # tiles a subject; shorter ones fill the slots before the tiles


class Batch(NamedTuple):
    """What a compiled kernel sees. Padding repeats real rows and is masked out."""

    columns: AnyArray  # [columns, L, T]
    mask: AnyArray  # [L, T] true at real rows
    subjects: AnyArray  # [slots, subject columns]
    owner: AnyArray  # [T] the slot of each tile, ascending
    position: AnyArray  # [T] the tile's place in its subject's series

    @property
    def slots(self) -> int:
        return self.subjects.shape[0]

    def spread(self, values: Array) -> Array:
        """Hand each slot's value to its rows: [..., slots] to [..., 1, T]."""
        return namespace(values).take(values, self.owner, axis=-1, mode="clip")[..., None, :]

    def total(self, values: Array) -> Array:
        """Sum real rows by slot: [..., L, T] to [..., slots]."""
        real = namespace(values, self.mask).where(self.mask, values, 0.0)
        return self.total_tiles(add_slices(real, axis=-2))

    def total_tiles(self, values: Array) -> Array:
        """Sum tiles by slot: [..., T] to [..., slots]."""
        if isinstance(values, np.ndarray):  # where no slot is padding
            return np.add.reduceat(values, np.flatnonzero(self.position == 0), -1)
        # Fused with the transposition, the work that makes `values` would run three times slower.
        values = jax.lax.optimization_barrier(values)
        sums = jax.ops.segment_sum(
            jnp.moveaxis(values, -1, 0), self.owner, self.slots, indices_are_sorted=True
        )
        return jnp.moveaxis(sums, 0, -1)

    @property
    def first_rows(self) -> Array:
        """[L, T] true where a subject's series begins."""
        return (jnp.arange(len(self.mask))[:, None] == 0) & (self.position == 0)

    def scan(
        self, step: Callable[[Array, Row], tuple[Array, Array]], start: Array, rows: Row
    ) -> Array:
        """Go through each subject's rows in the panel's order, with a state that is first `start`.

        `rows` is a tuple of arrays [..., L, T]. ``step(state, row)`` gives the next state and the
        row's result, and those results are returned, [..., L, T].
        """

        def in_order(values: Array) -> Array:
            return jnp.moveaxis(values.mT.reshape(*values.shape[:-2], -1), -1, 0)

        def advance(state: Array, place: tuple[Row, Array, Array]) -> tuple[Array, Array]:
            row, first, real = place
            new, result = step(jnp.where(first, start, state), row)
            return jnp.where(real, new, state), result

        places = jax.tree.map(in_order, (rows, self.first_rows, self.mask))
        results = jnp.moveaxis(jax.lax.scan(advance, start, places)[1], 0, -1)
        return results.reshape(*results.shape[:-1], *self.mask.shape[::-1]).mT


def add_slices(values: Array, axis: int = 0) -> Array:
    """Sum over a short axis as elementwise additions, which XLA fuses and a reduction not."""
    if isinstance(values, np.ndarray) or not 0 < values.shape[axis] <= _SHORT_AXIS:
        return values.sum(axis)
    first, *others = jnp.unstack(values, axis=axis)
    return sum(others, first)


class Rows(NamedTuple):
    """What a kernel in NumPy sees, which needs no fixed shape."""

    columns: np.ndarray  # [columns, R]
    source: np.ndarray  # [R] row numbers
    series: Series


class Packed(NamedTuple):
    """A batch, with the host's record of what went into it."""

    batch: Batch
    tasks: slice
    source: np.ndarray  # [L, T] row numbers, -1 at padding

    def to_slots(self, per_task: np.ndarray) -> np.ndarray:
        """This batch's part of a per-task array, padded with zeros."""
        part = per_task[self.tasks]
        padded = np.zeros((self.batch.slots, *part.shape[1:]), part.dtype)
        padded[: len(part)] = part
        return padded

    def from_slots(self, per_slot: np.ndarray) -> np.ndarray:
        return per_slot[: self.tasks.stop - self.tasks.start]

    def to_tiles(self, by_row: np.ndarray) -> np.ndarray:
        """[rows, A] to [A, L, T], with zeros at padding."""
        return by_row.T[:, self.source] * (self.source >= 0)

    def to_rows(self, tiles: np.ndarray | Array) -> np.ndarray:
        """[A, L, T] to [rows, A], for a batch that holds every row once."""
        real = self.source >= 0
        rows = np.empty((real.sum(), len(tiles)))
        rows[self.source[real]] = np.asarray(tiles)[:, real].T
        return rows


@dataclass(frozen=True, eq=False)
class Panel:
    """A data set in tiles. Build it with `Panel.of`."""

    tiles: np.ndarray  # [columns, L, tiles + 1]; the last tile is padding
    source: np.ndarray  # [L, tiles + 1] row numbers, -1 at padding
    first_tile: np.ndarray  # [S + 1]
    subjects: np.ndarray  # [S, subject columns]
    weights: np.ndarray  # [S]
    n_rows: int
    batch_size: int = 0  # tiles and slots of a batch; with 0 they are chosen from the data
    slots: int = 0  # if there are to be fewer than that
    keeps_batches: bool = False  # those of all subjects, for a caller that asks again and again
    in_numpy: bool = False  # whether kernels run as they are written, on batches without padding

    @classmethod
    def of(
        cls,
        rows: list[np.ndarray],
        subjects: np.ndarray,
        subject: np.ndarray,
        weights: np.ndarray,
        order: np.ndarray | None = None,
    ) -> "Panel":
        """Tile the matrices `rows` side by side; `order` lists the rows subject by subject."""
        order = np.argsort(subject, kind="stable") if order is None else order
        counts = np.bincount(subject, minlength=len(subjects))
        length = 1 if len(subject) < _FEW_ROWS * len(subjects) else 4
        first_tile = np.concatenate([[0], np.cumsum(-(-counts // length))])
        source = np.full((first_tile[-1] + 1) * length, -1)
        source[np.repeat(first_tile[:-1] * length, counts) + ragged_range(counts)] = order
        source = np.ascontiguousarray(source.reshape(-1, length).T)
        filled = np.where(source >= 0, source, np.maximum(source[:1], 0))
        columns = [column for matrix in rows for column in matrix.T]
        tiles = np.empty((len(columns), *source.shape))
        for place, column in enumerate(columns):
            tiles[place] = column[filled]
        return cls(tiles, source, first_tile, subjects, weights, len(subject))

    @property
    def n_subjects(self) -> int:
        return len(self.subjects)

    @property
    def is_large(self) -> bool:
        """Whether bigger batches, on which threads wait less for Python, repay their compiling."""
        return bool(self.first_tile[-1] > _MANY_BATCHES * TILES_PER_BATCH)

    def take(self, subjects: np.ndarray) -> "Panel":
        """The panel of some subjects, which may repeat. Rows keep their numbers."""
        counts = np.diff(self.first_tile)[subjects]
        tile = self.first_tile[subjects].repeat(counts) + ragged_range(counts)
        tile, first_tile = np.append(tile, self.first_tile[-1]), np.append(0, np.cumsum(counts))
        tiles, source = self.tiles.take(tile, axis=2), self.source.take(tile, axis=1)
        own = self.subjects[subjects], self.weights[subjects]
        return Panel(tiles, source, first_tile, *own, self.n_rows)

    @cached_property
    def counts(self) -> np.ndarray:
        """[S] of rows."""
        return np.add.reduceat((self.source >= 0).sum(0)[:-1], self.first_tile[:-1])

    @cached_property
    def rank(self) -> np.ndarray:
        """[S] places in an order by length that the subjects' names do not change, so that they
        do not change the rounding of sums in single precision either."""
        y = np.add.reduceat((self.tiles[0] * (self.source >= 0)).sum(0), self.first_tile[:-1])
        return np.lexsort((y.astype(np.float32), self.counts)).argsort()

    def in_order(self, subjects: np.ndarray) -> np.ndarray:
        return subjects[self.rank[subjects].argsort()]

    @cached_property
    def largest(self) -> np.ndarray:
        """Each column's largest value."""
        return self.tiles.max((1, 2))

    def rows(self, subjects: np.ndarray) -> "Rows":
        """Those of some subjects, end to end."""
        counts, length = self.counts[subjects], len(self.source)
        tile, place = np.divmod(ragged_range(counts), length)
        at = place * self.source.shape[1] + self.first_tile[subjects].repeat(counts) + tile
        columns = self.tiles.reshape(len(self.tiles), -1).take(at, 1)
        return Rows(columns, self.source.take(at), Series(counts))

    def whole(self) -> Packed:
        """All subjects in one batch, its size rounded up to a power of two."""
        n_tiles = _bucket(self.first_tile[-1], TILES_PER_BATCH)
        slots = _bucket(self.n_subjects, n_tiles // 4)
        return self._pack(np.arange(self.n_subjects), slice(0, self.n_subjects), n_tiles, slots)

    def batches(self, subject: np.ndarray) -> Iterator[Packed]:
        """Pack tasks, given as the subject of each, into batches."""
        if self.keeps_batches and np.array_equal(subject, np.arange(self.n_subjects)):
            return iter(self._batches_of_all)
        return self._batches(subject)

    @cached_property
    def _batches_of_all(self) -> list[Packed]:
        return list(self._batches(np.arange(self.n_subjects)))

    def _batches(self, subject: np.ndarray) -> Iterator[Packed]:
        many = self.n_subjects > _FEW_SUBJECTS or len(self.source) == 1
        short = many and self.first_tile[-1] < _SHORT_SERIES * self.n_subjects
        single_rows = len(self.source) == 1 and self.n_subjects > TILES_PER_BATCH
        size = TILES_PER_BATCH * (4 if single_rows else 1 + self.is_large)
        slots = size if short or self.in_numpy else size // 4
        if self.batch_size:
            size, slots = self.batch_size, self.slots or self.batch_size
        ends = np.cumsum(self.first_tile[subject + 1] - self.first_tile[subject])
        start = 0
        while start < len(subject):
            before = ends[start - 1] if start else 0
            n_tiles = _bucket(ends[start] - before, size, factor=4)
            stop = min(int(np.searchsorted(ends, before + n_tiles, "right")), start + slots)
            shape = (ends[stop - 1] - before, stop - start) if self.in_numpy else (n_tiles, slots)
            yield self._pack(subject[start:stop], slice(start, stop), *shape)
            start = stop

    def run(
        self, kernel: Kernel, subject: np.ndarray, *per_task: np.ndarray
    ) -> Iterator[tuple[Packed, AnyArray]]:
        """Yield each batch with ``kernel(batch, *per_slot)``, packing one while another runs."""
        running: deque[tuple[Packed, AnyArray]] = deque()
        for packed in self.batches(subject):
            running.append((packed, kernel(packed.batch, *map(packed.to_slots, per_task))))
            if len(running) > 2:
                done, result = running.popleft()
                yield done, jax.tree.map(np.asarray, result)
        for done, result in running:
            yield done, jax.tree.map(np.asarray, result)

    def map(self, kernel: Kernel, subject: np.ndarray, *per_task: np.ndarray) -> AnyArray:
        """`run` for kernels whose results all lead with the slot axis: results by task."""
        parts = [
            jax.tree.map(packed.from_slots, result)
            for packed, result in self.run(kernel, subject, *per_task)
        ]
        return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)

    def add_by_row(self, kernel: Kernel, subject: np.ndarray, *per_task: np.ndarray) -> np.ndarray:
        """`run` for a kernel that gives [A, L, T]: its sum over tasks, [rows, A]."""
        rows, values = self.by_row(kernel, subject, *per_task)
        sums = np.zeros((self.n_rows, values.shape[1]))
        sums[rows] = values
        return sums

    def by_row(
        self, kernel: Kernel, subject: np.ndarray, *per_task: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`add_by_row` for only the rows that the tasks touch: their numbers, and their sums."""
        rows, values = [], []
        for packed, result in self.run(kernel, subject, *per_task):
            rows.append(packed.source[packed.source >= 0])
            values.append(result[:, packed.source >= 0])
        touched, place = np.unique(np.concatenate(rows), return_inverse=True)
        return touched, np.column_stack([np.bincount(place, v) for v in np.hstack(values)])

    def _pack(self, subject: np.ndarray, tasks: slice, n_tiles: int, slots: int) -> Packed:
        counts = self.first_tile[subject + 1] - self.first_tile[subject]
        used = counts.sum()
        owner = np.full(n_tiles, len(subject) - 1, np.int32)
        owner[:used] = np.repeat(np.arange(len(subject)), counts)
        position = np.zeros(n_tiles, np.int32)
        position[:used] = ragged_range(counts)
        tile = self.first_tile[subject][owner] + position
        tile[used:] = self.first_tile[-1]
        chosen = np.full(slots, subject[0])
        chosen[: len(subject)] = subject
        source = self.source.take(tile, axis=1)
        columns = self.tiles.take(tile, axis=2)
        return Packed(
            Batch(columns, source >= 0, self.subjects[chosen], owner, position), tasks, source
        )


def add_runs(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """`np.add.reduceat` along the first axis, many times faster for wide rows."""
    if len(starts) == len(values):
        return values
    if values.size < _FEW_VALUES:
        return np.add.reduceat(values, starts)
    edges, count = np.append(starts, len(values)), len(values)
    runs = scipy.sparse.csr_array((np.ones(count), np.arange(count), edges), (len(starts), count))
    return (runs @ values.reshape(count, -1)).reshape(len(starts), *values.shape[1:])


def _bucket(needed: int, size: int, factor: int = 2) -> int:
    while size < needed:
        size *= factor
    return size
