"""Each subject's modes, followed from one value of the parameters to the next without a search.

A frame is a mode with its width. It keeps the responsibilities that its rows had where it was
found. With those held the integrand has one maximum, which a Newton step or a few will find again.
Where labels belong to subjects there is simply a frame for each class.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.inference.array_types import Constants
from memoe_ppl.inference.floors import HUGE
from memoe_ppl.inference.integration import small_matrices
from memoe_ppl.inference.integration.integrand import (
    Density,
    Local,
    Target,
    log_prior,
    weighted_responsibilities,
)
from memoe_ppl.inference.integration.modes import (
    FURTHER_TASKS,
    Modes,
    distinct_modes,
    find_modes,
    find_peaks,
    first_tasks,
)
from memoe_ppl.inference.integration.panel import Batch, Panel, ragged_range
from memoe_ppl.inference.integration.quadrature import split_into_tasks
from memoe_ppl.running import in_threads

AT_ONCE = 32  # values of theta in one call of a kernel
SMALL_BATCH = 128  # tiles; with a call's cost shared among many thetas, little padding matters more
_COVERED = 3.0  # a mode within so many of a frame's deviations needs no frame of its own,
_NARROWER = 1.0  # unless the log of its volume is smaller by this much
_CENTRED = 0.05  # the squared deviations by which a frame may miss its mode; lattices shift by more
_MOST_SETTLING = 15  # rounds of 8 steps; from far above a count, each step comes down by one unit
_SETTLED = 1e-2  # prior deviations; a smaller move of the centres changes no lattice's error


class Placed(NamedTuple):
    """Frames at some values of theta. Axes [frames, thetas, ...]."""

    centre: np.ndarray  # [..., q]
    precision: np.ndarray  # [..., q, q]
    spread: np.ndarray  # [..., q, q]; standard points z lie at centre + z @ spread
    log_peak: np.ndarray  # the log integrand at the centre

    @property
    def log_volume(self) -> np.ndarray:
        return np.log(np.einsum("...aa->...a", self.spread)).sum(-1)

    def at(self, theta: int) -> "Placed":
        """Without the axis of thetas."""
        return Placed(*(part[:, theta] for part in self))


@dataclass(frozen=True, eq=False)
class Frames:
    """Build them with `Frames.at`."""

    target: Target
    owner: np.ndarray  # [F] ascending; every subject has a frame
    label: np.ndarray  # [F] the class, where labels belong to subjects
    start: np.ndarray  # [F, q]
    held: np.ndarray  # [K, L, tiles] responsibilities, frame after frame

    @classmethod
    def at(cls, target: Target, theta: np.ndarray, smallest: float) -> "Frames":
        """Frames for the modes that have more than `smallest` of their subject's largest."""
        density, panel = target.density, target.panel
        everyone, k, q = np.arange(panel.n_subjects), density.n_experts, density.n_random
        if q and not density.labels.by_subject and not (density.quadratic and k == 1):
            modes = _modes(target, theta, everyone, smallest, further=True)
            modes_left = modes.take(np.diff(modes.owner, prepend=-1) == 0)
            leading = modes.take(np.diff(modes.owner, prepend=-1) > 0)
            frames = cls._of_modes(target, theta, leading)
            return frames._with_modes(theta, modes_left)
        classes = k if density.labels.by_subject else 1
        owner, label = everyone.repeat(classes), np.tile(np.arange(classes), len(everyone))
        chosen = label.repeat(np.diff(panel.first_tile)[owner]) == np.arange(k)[:, None]
        held = np.repeat(chosen[:, None], len(panel.source), 1).astype(float)
        frames = cls(target, owner, label, np.zeros((len(owner), q)), held)
        for _ in range(_MOST_SETTLING * (q > 0 and not density.quadratic)):
            centre = np.nan_to_num(frames.place(theta[None]).centre[:, 0])
            moved, frames = np.abs(centre - frames.start).max(), replace(frames, start=centre)
            if moved < _SETTLED:
                break
        return frames

    @classmethod
    def _of_modes(cls, target: Target, theta: np.ndarray, modes: Modes) -> "Frames":
        _, index, real = split_into_tasks(np.arange(len(modes.owner)), modes.centre.shape[1])
        kernel = target.bind(weighted_responsibilities, theta)
        runs = target.panel.run(kernel, modes.owner, modes.centre[index], real.astype(float))
        tiles = np.diff(target.panel.first_tile)[modes.owner]
        held = np.concatenate([gamma[..., : tiles[p.tasks].sum()] for p, gamma in runs], -1)
        return cls(target, modes.owner, np.zeros_like(modes.owner), modes.centre, held)

    @property
    def exact(self) -> bool:
        return is_exact(self.target.density)

    @functools.cached_property
    def first(self) -> np.ndarray:
        """[S] each subject's first frame."""
        return np.flatnonzero(np.diff(self.owner, prepend=-1))

    @functools.cached_property
    def shared(self) -> np.ndarray:
        """[F] whether the frame has only a share of its subject's integrand."""
        return (np.bincount(self.owner) > 1)[self.owner] & (
            not self.target.density.labels.by_subject
        )

    def extended(self, thetas: np.ndarray, smallest: float) -> "Frames":
        """With frames for any modes that these miss at up to `AT_ONCE` `thetas`, or themselves."""
        if self.exact or self.target.density.labels.by_subject:
            return self
        several, placed, frames = self.shared[self.first], self.place(thetas), self

        def missed(job: tuple[int, bool]) -> Modes:
            at, further = job
            subjects = np.flatnonzero(several == further)
            modes = _modes(self.target, thetas[at], subjects, smallest, further)
            return modes.take(~self._cover(placed.at(at), modes))

        jobs = list(itertools.product(range(len(thetas)), np.unique(several).tolist()))
        for (at, _), modes in zip(jobs, in_threads(missed, jobs), strict=True):
            frames = frames._with_modes(thetas[at], modes)
        return frames

    def place(self, thetas: np.ndarray) -> Placed:
        """The frames at up to `AT_ONCE` values of theta."""
        kernel = functools.partial(self.target.bind(_place, padded(thetas, 0)), count=len(thetas))
        found = self._panel.map(kernel, np.arange(len(self.owner)), self.start, self.label)
        return Placed(*(part[:, : len(thetas)] for part in found))

    @functools.cached_property
    def _panel(self) -> Panel:
        """A subject for each frame, with the held responsibilities as its last columns."""
        panel = self.target.panel.take(self.owner)
        tiles = np.concatenate([panel.tiles, np.pad(self.held, ((0, 0), (0, 0), (0, 1)))])
        size = SMALL_BATCH * (1 if panel.first_tile[-1] <= 2 * SMALL_BATCH else 2)
        return replace(panel, tiles=tiles, batch_size=size)

    def _with_modes(self, theta: np.ndarray, modes: Modes) -> "Frames":
        frames = self
        while len(modes.owner):
            modes = modes.take(~frames._cover(frames.place(theta[None]).at(0), modes))
            heaviest = np.diff(modes.owner, prepend=-1) > 0
            if heaviest.any():
                frames = frames._joined(self._of_modes(self.target, theta, modes.take(heaviest)))
            modes = modes.take(~heaviest)
        return frames

    def _cover(self, placed: Placed, modes: Modes) -> np.ndarray:
        counts = np.bincount(self.owner)[modes.owner]
        mode = np.arange(len(counts)).repeat(counts)
        frame = self.first[modes.owner][mode] + ragged_range(counts)
        gap = modes.centre[mode] - placed.centre[frame]
        near = np.einsum("na,nab,nb->n", gap, placed.precision[frame], gap) < _COVERED**2
        alike = placed.log_volume[frame] - _log_volume(modes)[mode] < _NARROWER
        return np.bincount(mode, near & alike, len(counts)) > 0

    def _joined(self, other: "Frames") -> "Frames":
        owner = np.append(self.owner, other.owner)
        order = np.argsort(owner, kind="stable")
        tile_owner = owner.repeat(np.diff(self.target.panel.first_tile)[owner])
        held = np.concatenate([self.held, other.held], -1)[..., tile_owner.argsort(kind="stable")]
        start = np.vstack([self.start, other.start])[order]
        return Frames(self.target, owner[order], np.zeros_like(owner), start, held)


def is_exact(density: Density) -> bool:
    """Whether the integrand is a normal density in each frame."""
    known_labels = density.labels.by_subject or density.n_experts == 1
    return density.n_random == 0 or (density.quadratic and known_labels)


def padded(array: np.ndarray, axis: int) -> np.ndarray:
    """With its last entry along the axis of thetas repeated, up to the length that is compiled."""
    length = array.shape[axis]
    return array if length == AT_ONCE else array.take(np.arange(AT_ONCE), axis, mode="clip")


@np.errstate(all="ignore")  # a start that failed has no mass
def _modes(
    target: Target, theta: np.ndarray, subjects: np.ndarray, smallest: float, further: bool
) -> Modes:
    tasks = range(first_tasks(target.density.n_experts) + FURTHER_TASKS * further)
    modes = distinct_modes(find_peaks(target, theta, subjects, tasks))
    mass = np.nan_to_num(modes.log_peak + _log_volume(modes), nan=-HUGE, neginf=-HUGE)
    kept = mass >= mass[np.searchsorted(modes.owner, modes.owner)] + np.log(smallest)
    return modes._replace(owner=subjects[modes.owner]).take(kept)


def _log_volume(modes: Modes) -> np.ndarray:
    return -np.log(np.einsum("maa->ma", modes.root)).sum(1)


def widely_compiled(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """Like ``compiled("density")``, but with the widest vectors that the processor has.

    XLA stops at 256 bits by itself. These kernels are all arithmetic, and gain a third by 512.
    """
    options = {"xla_cpu_prefer_vector_width": 512}
    jitted = jax.jit(kernel, static_argnames="density", compiler_options=options)

    @functools.wraps(kernel)
    def call(*args: Any, **kwargs: Any) -> Any:
        with jax.enable_x64(True):
            return jitted(*args, **kwargs)

    return call


def log_integrand(
    density: Density, local: Local, batch: Batch, e: Array, label: Array, single: bool = False
) -> Array:
    """log p(y_i, e), [Q, slots]; where labels belong to subjects, log p(y_i, e, label)."""
    terms = local.terms(e)
    if not density.labels.by_subject:
        return density.labels.sum_out(terms, batch, single)[0] + log_prior(e)
    by_class = terms.log_gate + batch.total(terms.log_density)
    return jnp.take_along_axis(by_class, label[None, None], 0)[0] + log_prior(e)


@widely_compiled
def _place(
    density: Density,
    thetas: Array,
    constants: Constants,
    batch: Batch,
    start: Array,
    label: Array,
    count: Array,
) -> tuple[Array, ...]:
    columns, held = jnp.split(batch.columns, [len(batch.columns) - density.n_experts])
    batch = batch._replace(columns=columns)

    def at(theta: Array) -> tuple[Array, ...]:
        local, e = density.local(theta, constants, batch), start.T[:, None]
        precision = spread = jnp.zeros((0, *e.shape))
        if density.n_random:
            if density.quadratic:
                slope, curvature = local.slope_and_curvature(e, held[:, None])
                precision = small_matrices.plus_identity(curvature)
                e += small_matrices.apply(small_matrices.inverse(precision), slope - e)
            else:
                steps = functools.partial(find_modes, free_steps=0, tolerance=_CENTRED, near=True)
                e, precision, _ = steps(density, local, batch, e, held[:, None])
            spread = small_matrices.inverse_root(precision)
        log_peak = log_integrand(density, local, batch, e, label)
        return e[:, 0], precision[:, :, 0], spread[:, :, 0], log_peak[0]

    def fill(place: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
        return jax.tree.map(lambda whole, one: whole.at[place].set(one), found, at(thetas[place]))

    q = density.n_random
    empty = tuple(jnp.zeros((AT_ONCE, *axes, batch.slots)) for axes in [(q,), (q, q), (q, q), ()])
    return tuple(jnp.moveaxis(part, -1, 0) for part in jax.lax.fori_loop(0, count, fill, empty))
