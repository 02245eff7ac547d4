"""Any density as an integrand, through compiled kernels."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.inference.array_types import Constants
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration import small_matrices
from memoe_ppl.inference.integration.frames import (
    AT_ONCE,
    Anchor,
    Frames,
    GivenClass,
    Integrand,
    Outline,
    Section,
)
from memoe_ppl.inference.integration.integral import modes_as_scouts
from memoe_ppl.inference.integration.integrand import (
    Density,
    Detail,
    Local,
    Target,
    conditional,
    log_prior,
    weighted_responsibilities,
)
from memoe_ppl.inference.integration.modes import find_modes
from memoe_ppl.inference.integration.nodes import Nodes
from memoe_ppl.inference.integration.panel import Batch, add_slices
from memoe_ppl.inference.integration.quadrature import log_joint_at

_SMALL_BATCH = 128  # tiles; with a call's cost shared among many thetas, padding matters more
_CENTRED = 0.05  # the squared deviations by which a frame may miss its mode
_MOST_STEPS = 120  # from far above a count, each step comes down by one unit


@dataclass(frozen=True, eq=False)
class TracedIntegrand(Integrand):
    def at(self, thetas: np.ndarray, subjects: np.ndarray, single: bool) -> Section:
        return _TracedSection(self, thetas, subjects)

    def classes(self, theta: np.ndarray) -> list[GivenClass]:
        targets = self.target.with_each_class() or [self.target]
        return [GivenClass(target, theta, 0.0) for target in targets]

    def derivatives(
        self, theta: np.ndarray, nodes: Nodes, detail: Detail
    ) -> tuple[np.ndarray, np.ndarray]:
        subjects, size = np.unique(nodes.subject), len(theta)
        scores = np.zeros((len(subjects), size))
        second = np.zeros((len(subjects),) * (detail is Detail.EACH) + (size, size))
        for k, ((density, constants, panel), *_) in enumerate(self.classes(theta)):
            if len((own := nodes.take(nodes.mode == k)).subject):
                first, both = density.derivatives(theta, constants, panel, own, detail)
                places = subjects.searchsorted(np.unique(own.subject))
                scores[places] += first
                if detail is not Detail.NONE:
                    second[places if detail is Detail.EACH else ...] += both
        return scores, second

    def gradient(self, theta: np.ndarray, nodes: Nodes) -> np.ndarray:
        total = np.zeros(len(theta))
        for k, (target, *_) in enumerate(self.classes(theta)):
            if len((own := nodes.take(nodes.mode == k)).subject):
                runs = self.panel.run(target.bind(_weighted_gradient, theta), *own.tasks())
                total += sum(gradient for _, gradient in runs)
        return total

    def responsibilities(self, theta: np.ndarray, nodes: Nodes) -> tuple[np.ndarray, np.ndarray]:
        return self.panel.by_row(self.target.bind(weighted_responsibilities, theta), *nodes.tasks())


class _TracedSection(Section):
    def __init__(self, integrand: TracedIntegrand, thetas: np.ndarray, subjects: np.ndarray):
        self.integrand, self.thetas, self.subjects = integrand, thetas, subjects
        self.target, self.peak = integrand.target, np.zeros(0)

    def outline(self, tolerance: float, anchor: Anchor | None) -> Outline:
        if not self.integrand.n_random:
            shape = (len(self.thetas), self.integrand.n_classes, len(self.subjects))
            return Outline(Frames(np.zeros((0, *shape)), np.zeros((0, 0, *shape))))
        if anchor is not None or not self.integrand.has_row_labels:
            return Outline(self._with_labels_held(anchor))
        scouts = modes_as_scouts(self.integrand, self.thetas, self.subjects)
        assert scouts is not None
        best = scouts.log_mass.argmax(0)[None]
        centre = np.take_along_axis(scouts.centre, best[None], 1)[:, 0]
        precision = np.take_along_axis(scouts.precision, best[None, None], 2)[:, :, 0]
        return Outline(Frames(centre, small_matrices.inverse_root(precision)), scouts=scouts)

    def log_peak(self, frames: Frames) -> np.ndarray:
        return self.peak if self.peak.size else super().log_peak(frames)

    def log_joint(self, chosen: np.ndarray, frames: Frames, points: np.ndarray) -> np.ndarray:
        subjects, count = self.subjects[chosen], len(points)
        if len(self.thetas) == 1:
            nodes = frames.place(points)[:, :, 0].transpose(2, 3, 1, 0)
            each = zip(self.integrand.classes(self.thetas[0]), nodes, strict=True)
            by_class = [
                log_joint_at(*given[:2], subjects.repeat(count), np.concatenate(own))
                for given, own in each
            ]
            return (
                np.reshape(by_class, (1, len(nodes), len(subjects), count))
                .transpose(3, 0, 1, 2)
                .copy()
            )
        target = self.target._replace(panel=replace(self.target.panel, batch_size=_SMALL_BATCH))
        return in_tasks(_on_frames, target, self.thetas, AT_ONCE, subjects, frames, points)

    def _with_labels_held(self, anchor: Anchor | None) -> Frames:
        """A class's integrand then has one maximum, which a few Newton steps find."""
        panel, density = self.target.panel, self.target.density
        shape = (density.n_random, self.integrand.n_classes, len(self.subjects))
        start = np.zeros(shape) if anchor is None else anchor.centre
        if anchor is not None and anchor.responsibilities is not None:
            held = anchor.responsibilities.T[:, panel.source]
            panel = replace(panel, tiles=np.concatenate([panel.tiles, held]))
        panel = replace(panel, batch_size=_SMALL_BATCH * (len(self.thetas) > 1))
        chunks = _chunks(len(self.thetas), AT_ONCE if len(self.thetas) > 1 else 1)
        kernels = (self.target.bind(_place, self.thetas[some]) for some in chunks)
        found = [panel.map(kernel, self.subjects, np.moveaxis(start, -1, 0)) for kernel in kernels]
        centre, precision, self.peak = (
            np.moveaxis(np.concatenate(part, 1)[:, : len(self.thetas)], (0, 1), (-1, -3))
            for part in zip(*found, strict=True)
        )
        return Frames(centre, small_matrices.inverse_root(precision))


def in_tasks(
    kernel: Callable[..., Array],
    target: Target,
    thetas: np.ndarray,
    at_once: int,
    subjects: np.ndarray,
    frames: Frames,
    points: np.ndarray,
) -> np.ndarray:
    """`Section.log_joint` by a `kernel` like `_on_frames`, which takes thetas `at_once`.

    A task is a few of the points, for one subject and class.
    """
    (count, q), classes = points.shape, frames.centre.shape[-2]
    width = {0: 1, 1: 8}.get(q, 24)
    pieces, pairs = -(-count // width), classes * len(subjects)
    tiles = np.tile(np.resize(points, (pieces * width, q)).reshape(pieces, width, q), (pairs, 1, 1))
    per_pair = [np.tile(subjects, classes), np.arange(classes).repeat(len(subjects))]
    per_pair += [np.moveaxis(p.reshape(*p.shape[:-2], pairs), -1, 0) for p in frames]
    owner, label, centre, axes = (part.repeat(pieces, 0) for part in per_pair)
    found = []
    for some in _chunks(len(thetas), at_once):
        own = tiles, label, centre.take(some, -1), axes.take(some, -1)
        values = target.panel.map(target.bind(kernel, thetas[some]), owner, *own)
        found.append(values.reshape(classes, len(subjects), -1, at_once)[:, :, :count])
    values = np.concatenate(found, -1) if len(found) > 1 else found[0]
    return values[..., : len(thetas)].transpose(2, 3, 0, 1).copy()


def _chunks(count: int, width: int) -> np.ndarray:
    """Places of thetas, in the length that is compiled. The last is repeated to fill it."""
    return np.minimum(np.arange(-(-count // width) * width), count - 1).reshape(-1, width)


@compiled("density")
def _weighted_gradient(
    density: Density, theta: Array, constants: Constants, batch: Batch, nodes: Array, weights: Array
) -> Array:
    def total(theta: Array) -> Array:
        return jnp.sum(weights.T * conditional(density, theta, constants, batch, nodes.T)[0])

    return jax.grad(total)(theta)


def _log_joint(
    density: Density, local: Local, batch: Batch, e: Array, label: Array, single: bool = False
) -> Array:
    """log p(y_i, e), [Q, slots]; where labels belong to subjects, log p(y_i, e, label)."""
    terms = local.terms(e)
    if not density.labels.by_subject:
        return density.labels.sum_out(terms, batch, single)[0] + log_prior(e)
    by_class = terms.log_gate + batch.total(terms.log_density)
    return jnp.take_along_axis(by_class, label[None], 0)[0] + log_prior(e)


@compiled("density")
def _place(
    density: Density, thetas: Array, constants: Constants, batch: Batch, start: Array
) -> tuple[Array, ...]:
    """Each class's mode, its precision and the log joint there, [slots, thetas, ..., C].

    With row labels, the batch's last columns are the responsibilities to hold.
    """
    k, start = density.n_experts, jnp.moveaxis(start, 0, -1)
    held, label = jnp.eye(k)[:, :, None, None] * batch.mask, jnp.arange(start.shape[1])[:, None]
    if k > 1 and not density.labels.by_subject:
        held, batch = batch.columns[-k:, None], batch._replace(columns=batch.columns[:-k])
    steps = functools.partial(
        find_modes, free_steps=0, tolerance=_CENTRED, near=True, held_steps=_MOST_STEPS
    )

    def at(theta: Array) -> tuple[Array, ...]:
        local = density.local(theta, constants, batch)
        if density.quadratic:
            slope, curvature = local.slope_and_curvature(start, held)
            precision = small_matrices.plus_identity(curvature)
            e = start + small_matrices.apply(small_matrices.inverse(precision), slope - start)
        else:
            e, precision, _ = steps(density, local, batch, start, held)
        return e, precision, _log_joint(density, local, batch, e, label)

    return tuple(jnp.moveaxis(part, -1, 0) for part in jax.lax.map(at, thetas))


class _SpreadOnce(Batch):
    """Fused into the arithmetic of the rows, the lookup would keep that from being vectorised."""

    def spread(self, values: Array) -> Array:
        return jax.lax.optimization_barrier(super().spread(values))


@compiled("density")
def _on_frames(
    density: Density,
    thetas: Array,
    constants: Constants,
    batch: Batch,
    points: Array,
    label: Array,
    centre: Array,
    axes: Array,
) -> Array:
    """The log joint, [slots, Q, thetas]. The frames lead with the slots and end in the thetas."""
    batch, standard = _SpreadOnce(*batch), points.T

    def at(arguments: tuple[Array, ...]) -> Array:
        theta, centre, axes = arguments
        e = centre[:, None] + add_slices(axes[:, :, None] * standard[:, None])
        local, e = density.local(theta, constants, batch), jax.lax.optimization_barrier(e)
        return _log_joint(density, local, batch, e, label[None], single=True)

    return jax.lax.map(at, (thetas, centre.swapaxes(0, -1), axes.swapaxes(0, -1))).T
