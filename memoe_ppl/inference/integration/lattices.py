"""Marginal likelihoods at many values of the parameters, on lattices that move with the frames.

Each frame has a cubic lattice, and a second one at the centres of its cells. Their difference shows
whether they are fine enough, and the mass at their edge whether they reach far enough. Both are
shifted at random. So either alone is unbiased, and a node chosen by its weight is a draw of e.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from memoe_ppl.inference.array_types import Constants
from memoe_ppl.inference.integration.frames import (
    AT_ONCE,
    SMALL_BATCH,
    Frames,
    Placed,
    is_exact,
    log_integrand,
    padded,
    widely_compiled,
)
from memoe_ppl.inference.integration.integrand import LOG_2PI, Density, Target
from memoe_ppl.inference.integration.panel import Batch, add_runs, add_slices, ragged_range

# The first lattices, in a frame's deviations. Together they miss 1e-4 of a normal integrand.
_SPACING, _RADIUS = 1.9, 4.9
_FINER, _WIDER = 0.75, 1.3  # the steps to the next ones
_EDGE = 1.0  # the thickness of the outer shell
_MOST_NODES = 6000  # of one lattice; a subject that needs more is better off with `integrate`
_HELD_TASKS = 2048  # whose values at all nodes and thetas are in memory at once


class Tolerance(NamedTuple):
    """As shares of a subject's likelihood."""

    difference: float  # between the two lattices; the error of their mean is near its square
    edge: float  # the mass in the outer shell; what lies beyond is several times less
    shared: float  # the difference, where a frame's share ends too sharply for that square


class Found(NamedTuple):
    """Axes [S, thetas, ...]."""

    log_marginal: np.ndarray
    e: np.ndarray  # [..., q] drawn from the posterior
    label: np.ndarray  # the class drawn with it; 0 where labels belong to rows
    failed: np.ndarray  # where no lattice was good enough


class _Lattice(NamedTuple):
    points: np.ndarray  # [tasks, Q, q]; the first half of the tasks hold the first lattice
    outer: np.ndarray  # [tasks, Q]


class _LatticeSums(NamedTuple):
    """Axes [frames, thetas, ...]. The first three are in units of exp(log_peak) * volume."""

    mass: np.ndarray
    difference: np.ndarray
    edge: np.ndarray
    e: np.ndarray  # [..., q]


@dataclass(frozen=True, eq=False)
class Lattices:
    frames: Frames
    steps: np.ndarray  # [F, 2] how much finer, and how much wider, than the first lattices

    @classmethod
    def fitted(
        cls, frames: Frames, thetas: np.ndarray, tolerance: Tolerance, rng: np.random.Generator
    ) -> "Lattices":
        """The smallest lattices that serve all of `thetas`."""
        # On a line nodes are cheap, and the first lattices have too few to show what they miss.
        first = int(frames.target.density.n_random == 1)
        lattices = cls(frames, np.full((len(frames.owner), 2), first))
        if frames.exact:
            return lattices
        return cls(frames, lattices._refine(frames.place(thetas), thetas, tolerance, rng)[1])

    @property
    def work(self) -> int:
        """The number of densities that `log_marginals` evaluates for one theta on one lattice."""
        panel, density = self.frames.target.panel, self.frames.target.density
        rows = np.diff(panel.first_tile)[self.frames.owner] * len(panel.source)
        nodes = 0 if self.frames.exact else self._tasks(self.steps) * _width(density.n_random) // 2
        return int((rows * (nodes + (3 if density.quadratic else 20))).sum()) * density.n_experts

    @np.errstate(all="ignore")  # hopeless parameters give NaN, which the callers act on
    def log_marginals(
        self, thetas: np.ndarray, rng: np.random.Generator | None, both: bool
    ) -> np.ndarray:
        """[S, thetas] without any check, from one lattice or both. Without `rng` none shifts."""
        placed, mass = self.frames.place(thetas), self._normal_mass
        if not self.frames.exact:
            everyone = np.arange(len(self.steps))
            mass = self._sums(placed, thetas, everyone, self.steps, rng, both, False).mass
        return self._by_subject(placed, mass)[0]

    @np.errstate(all="ignore")
    def integrate(
        self, thetas: np.ndarray, tolerance: Tolerance, rng: np.random.Generator
    ) -> Found:
        """Checked at every subject and theta, and refined where the check fails."""
        frames, placed = self.frames, self.frames.place(thetas)
        if frames.exact:
            mass, failed = self._normal_mass, np.zeros(placed.log_peak.shape, bool)
            e = placed.centre + _times(rng.normal(size=placed.centre.shape), placed.spread)
        else:
            (mass, _, _, e), _, failed = self._refine(placed, thetas, tolerance, rng)
        log_marginal, share = self._by_subject(placed, mass)
        frame = _choose_in_runs(share, frames.first, rng)
        e = e[frame, np.arange(len(thetas))]
        failed = np.logical_or.reduceat(failed, frames.first) | ~np.isfinite(log_marginal)
        return Found(log_marginal, e, frames.label[frame], failed)

    @property
    def _normal_mass(self) -> np.ndarray:
        return np.exp(0.5 * LOG_2PI * self.frames.target.density.n_random)

    def _by_subject(self, placed: Placed, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's log marginal, and each frame's share of it."""
        first, owner = self.frames.first, self.frames.owner
        scale = placed.log_peak + placed.log_volume
        top = np.maximum.reduceat(scale, first)
        mass = np.where(scale == -np.inf, 0, mass * np.exp(scale - top[owner]))
        total = add_runs(mass, first)
        return top + np.log(total), mass / total[owner]

    def _tasks(self, steps: np.ndarray) -> np.ndarray:
        q = self.frames.target.density.n_random
        return 2 * _tasks_of_one(q, steps[:, 0], steps[:, 1])

    @np.errstate(all="ignore")
    def _refine(
        self, placed: Placed, thetas: np.ndarray, tolerance: Tolerance, rng: np.random.Generator
    ) -> tuple[_LatticeSums, np.ndarray, np.ndarray]:
        """The sums on good enough lattices, their steps, and [F, thetas] where there are none."""
        steps, width = self.steps.copy(), _width(placed.centre.shape[-1])
        sums = self._sums(placed, thetas, np.arange(len(steps)), steps, rng, True, True)
        largest = np.where(self.frames.shared, tolerance.shared, tolerance.difference)
        while True:
            weight = self._by_subject(placed, sums.mass)[1] / sums.mass
            coarse = np.abs(sums.difference) * weight > largest[:, None]
            short = sums.edge * weight > tolerance.edge
            wanted = steps + np.column_stack([coarse.any(1), short.any(1)])
            allowed = self._tasks(wanted) * width <= 2 * _MOST_NODES
            again = np.flatnonzero((wanted > steps).any(1) & allowed)
            if not len(again):
                return sums, steps, coarse | short
            steps[again] = wanted[again]
            fresh = self._sums(placed, thetas, again, steps, rng, True, True)
            for whole, part in zip(sums, fresh, strict=True):
                whole[again] = part

    def _sums(
        self,
        placed: Placed,
        thetas: np.ndarray,
        chosen: np.ndarray,
        steps: np.ndarray,
        rng: np.random.Generator | None,
        both: bool,
        draw: bool,
    ) -> _LatticeSums:
        group = np.cumsum(self._tasks(steps[chosen])) // _HELD_TASKS
        groups = np.split(chosen, np.flatnonzero(np.diff(group)) + 1)
        parts = [self._add_up(placed, thetas, g, steps[g], rng, both, draw) for g in groups]
        return _LatticeSums(*map(np.concatenate, zip(*parts, strict=True)))

    def _add_up(
        self,
        placed: Placed,
        thetas: np.ndarray,
        chosen: np.ndarray,
        steps: np.ndarray,
        rng: np.random.Generator | None,
        both: bool,
        draw: bool,
    ) -> _LatticeSums:
        frames, target, q = self.frames, self.frames.target, placed.centre.shape[-1]
        counts = self._tasks(steps) // (1 if both else 2)
        frame, first = np.arange(len(chosen)).repeat(counts), np.cumsum(counts) - counts
        lattices = [_lattice(q, *step) for step in steps.tolist()]
        points, outer = (
            np.concatenate([part[:count] for part, count in zip(parts, counts, strict=True)])
            for parts in zip(*lattices, strict=True)
        )
        spacing = _SPACING * _FINER ** steps[:, 0]
        centre, spread = placed.centre[chosen], placed.spread[chosen]
        if rng is not None:
            centre += _times((rng.random(centre.shape) - 0.5) * spacing[:, None, None], spread)

        per_task = [padded(part, 1)[frame] for part in (centre, spread, placed.log_peak[chosen])]
        owner, label = frames.owner[chosen][frame], frames.label[chosen][frame]
        values = _at_nodes(target, thetas, owner, points, label, *per_task)
        if not target.density.labels.by_subject:
            _share_out(values, frames, placed, chosen, centre, counts, points)

        sign = np.where(2 * ragged_range(counts) < counts[frame], 2.0, -2.0)
        weights = np.stack([np.ones_like(outer), sign[:, None] * np.ones_like(outer), outer], -1)
        by_task = values @ weights
        cell = spacing**q / (2 if both else 1)
        mass, difference, edge = np.moveaxis(add_runs(by_task, first) * cell[:, None, None], -1, 0)
        if draw and rng is not None:
            task = _choose_in_runs(by_task[..., 0], first, rng)
            edges = values[task, np.arange(len(thetas))].cumsum(-1)
            node = (rng.random((*task.shape, 1)) * edges[..., -1:] > edges[..., :-1]).sum(-1)
            centre += _times(points[task, node], spread)
        return _LatticeSums(mass, difference, edge, centre)


def compile_ahead(target: Target, theta: np.ndarray) -> None:
    """Compile the lattices' kernel, which can go on while the frames are found."""
    if not is_exact(target.density):
        q, first = target.density.n_random, np.zeros(1, int)
        placed = (np.zeros((1, AT_ONCE, *axes)) for axes in [(q,), (q, q), ()])
        _at_nodes(target, theta[None], first, np.zeros((1, _width(q), q)), first, *placed)


def _at_nodes(
    target: Target, thetas: np.ndarray, owner: np.ndarray, *per_task: np.ndarray
) -> np.ndarray:
    panel = replace(target.panel, batch_size=SMALL_BATCH)
    kernel = target.bind(_relative_integrand, padded(thetas, 0))
    return panel.map(kernel, owner, *per_task)[:, : len(thetas)]


def _share_out(
    values: np.ndarray,
    frames: Frames,
    placed: Placed,
    chosen: np.ndarray,
    centre: np.ndarray,
    counts: np.ndarray,
    points: np.ndarray,
) -> None:
    """Leave each frame its share of `values`, in proportion to its normal approximation."""
    owner = frames.owner[chosen]
    siblings = np.bincount(frames.owner)[owner]
    several = np.flatnonzero(siblings > 1)
    if not len(several):
        return
    tasks = (np.cumsum(counts) - counts)[several].repeat(counts[several])
    tasks += ragged_range(counts[several])
    frame = np.arange(len(several)).repeat(counts[several])
    z = points[tasks].swapaxes(1, 2)
    squares = (z[:, :, None] * z[:, None]).reshape(len(z), -1, z.shape[-1])
    powers = np.concatenate([np.ones_like(z[:, :1]), z, squares], 1)
    own, first, siblings = chosen[several], frames.first[owner[several]], siblings[several]

    def log_normal(here: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The frames `other` as polynomials in the standard points of the frames `here`."""
        gap, spread = centre[several[here]] - placed.centre[other], placed.spread[own[here]]
        gradient = _times(gap, placed.precision[other])
        level = placed.log_peak[other] - 0.5 * (gap * gradient).sum(-1)
        bend = (spread @ placed.precision[other] @ spread.mT).reshape(*level.shape, -1)
        return np.concatenate([level[..., None], -_times(gradient, spread.mT), -0.5 * bend], -1)

    mine, total = log_normal(np.arange(len(own)), own), np.ones((len(tasks), *values.shape[1:]))
    for step in range(1, siblings.max()):
        here, inside = np.flatnonzero(siblings > step), siblings[frame] > step
        other = first[here] + (own[here] - first[here] + step) % siblings[here]
        odds = (log_normal(here, other) - mine[here]).repeat(counts[several[here]], 0)
        total[inside] += np.exp(np.clip(odds @ powers[inside], -40, 600))
    values[tasks] /= total


def _times(vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Row vectors times matrices; for so few columns, quicker than ``@``."""
    terms: Iterator[np.ndarray] = (
        vectors[..., a, None] * matrices[..., a, :] for a in range(vectors.shape[-1])
    )
    return sum(terms, np.zeros(vectors.shape))


def _choose_in_runs(mass: np.ndarray, first: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each run of the rows of `mass`, and each column, a row drawn in proportion to it."""
    score = np.nan_to_num(mass) / rng.standard_exponential(mass.shape)
    best = np.maximum.reduceat(score, first).repeat(np.diff(first, append=len(mass)), 0)
    return np.maximum.reduceat(np.where(score == best, np.arange(len(mass))[:, None], 0), first)


def _width(q: int) -> int:
    return 6 if q == 1 else 24


def _tasks_of_one(q: int, finer: np.ndarray | int, wider: np.ndarray | int) -> np.ndarray:
    cells = _RADIUS * _WIDER**wider / (_SPACING * _FINER**finer)
    ball = np.pi ** (q / 2) / scipy.special.gamma(q / 2 + 1)
    return np.ceil(ball * cells**q / _width(q)).astype(int)


@functools.lru_cache(maxsize=256)
def _lattice(q: int, finer: int, wider: int) -> _Lattice:
    """Each of the two has the nodes nearest the centre, as many as fill its tasks."""
    spacing, count = _SPACING * _FINER**finer, int(_tasks_of_one(q, finer, wider)) * _width(q)
    half = int(np.ceil(count ** (1 / q) * 0.75)) + 1
    grid = np.stack(np.meshgrid(*[np.arange(-half, half + 1.0)] * q), -1).reshape(-1, q)
    both = [g[np.argsort((g**2).sum(1), kind="stable")[:count]] for g in (grid + 0.25, grid - 0.25)]
    points = spacing * np.concatenate(both).reshape(-1, _width(q), q)
    radius = np.linalg.norm(points, axis=-1)
    return _Lattice(points, (radius > radius.max() - _EDGE).astype(float))


class _SpreadOnce(Batch):
    """Fused into the arithmetic of the rows, the lookup would keep that from being vectorised."""

    def spread(self, values: Array) -> Array:
        return jax.lax.optimization_barrier(super().spread(values))


@widely_compiled
def _relative_integrand(
    density: Density,
    thetas: Array,
    constants: Constants,
    batch: Batch,
    points: Array,
    label: Array,
    centre: Array,
    spread: Array,
    log_peak: Array,
) -> Array:
    """The integrand over its value at the frame's centre, [slots, thetas, Q]."""
    batch, standard = _SpreadOnce(*batch), points.T

    def at(arguments: list[Array]) -> Array:
        theta, centre, spread, log_peak = arguments
        e = centre[:, None] + add_slices(spread[:, :, None] * standard[:, None])
        local = density.local(theta, constants, batch)
        e = jax.lax.optimization_barrier(e)
        return jnp.exp(log_integrand(density, local, batch, e, label, single=True) - log_peak)

    by_theta = [thetas, *(jnp.moveaxis(part, 0, -1) for part in (centre, spread, log_peak))]
    return jnp.moveaxis(jax.lax.map(at, by_theta), -1, 0)
