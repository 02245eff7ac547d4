"""One lattice for each subject, which grows and tightens until its own error is small.

It is a cubic lattice in the subject's frame, and a second one at the centres of its cells. On a
smooth integrand the error of such a sum falls exponentially with the spacing, so that of both is
far below their difference. That difference shows whether they are fine enough, and the mass at
their edge whether they reach far enough.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.special

from memoe_ppl.inference.floors import HUGE, LEAST_TOLERANCE
from memoe_ppl.inference.integration import small_matrices
from memoe_ppl.inference.integration.frames import Frames, Outline, Section
from memoe_ppl.inference.integration.series import blocks, pick

# With a smaller tolerance the two lattices must agree within it. With a larger one their
# difference is squared, which is about the error of their mean.
STRICT = 1e-3
_SHELL = 0.5  # the thickness of the edge, in cells
# The mass allowed there, as a share of a loose tolerance and of a strict one: in a fit with one
# random term, where nodes are cheap, and elsewhere. What lies beyond is lost in every subject.
_EDGE = (0.05, 0.3), (0.001, 0.003)
_HEADROOM = 4.0  # a normal integrand passes both checks by this factor, so that most subjects do
_FINER, _WIDER = 0.7, 1.35  # the steps in spacing and in radius
_SIZES = 1.15  # the ratio of one lattice's number of nodes to the next smaller's
# The information is a difference of two terms as large as the posterior's precision. Above this
# precision, it needs the posterior's moments more exactly.
_SHARP = 100.0
_CALL, _BLOCK = 25_000, 400_000  # densities of rows: what one call costs, and the most in one
_LIGHT = 0.1  # of the tolerance; a scout with a smaller share is not followed


class Plan(NamedTuple):
    """[S] each. A subject's lattice serves all its classes and all values of theta."""

    spacing: np.ndarray  # in deviations of the frame
    radius: np.ndarray


class Piece(NamedTuple):
    """Some nodes of some subjects' lattices."""

    chosen: np.ndarray  # [n] places among the subjects
    frames: Frames  # with the spacing as their unit
    points: np.ndarray  # [W, q]
    log_scale: np.ndarray  # [T, C, n]
    weights: np.ndarray  # [W, T, C, n] p(y_i, class, cell) over exp(log_scale)

    def take(self, kept: np.ndarray) -> "Piece":
        own = pick(self.log_scale, kept), pick(self.weights, kept)
        return Piece(self.chosen[kept], self.frames.take(kept), self.points, *own)


class LatticeSums(NamedTuple):
    log_joint: np.ndarray  # [T, C, S] log p(y_i, class)
    error: np.ndarray  # [T, C, S] as a share of that
    failed: np.ndarray  # [T, S] where no lattice of the allowed size is good enough
    pieces: list[Piece]
    plan: Plan | None


class Demands(NamedTuple):
    tolerance: float  # on each subject's log marginal likelihood
    most_nodes: int
    moments: bool = False  # whether derivatives will be taken on the nodes
    checked: bool = True  # if not, the plan stands whatever the sums show


def on_lattices(
    section: Section,
    outline: Outline,
    work: np.ndarray,
    demands: Demands,
    plan: Plan | None = None,
    rng: np.random.Generator | None = None,
) -> LatticeSums:
    """Sum each subject's integrand. `work` [S] is the number of densities at one node.

    With `rng` the lattices shift at random, so that a node chosen by its weight is a draw of e.
    """
    frames, q = outline.frames, len(outline.frames.centre)
    difference, edge = _limits(frames, demands)
    spacing, radius = (part.copy() for part in plan or _first_plan(outline, difference, edge))
    shift = None if rng is None else rng.random(frames.centre.shape) - 0.5
    sums, laid = _Sums(frames), np.zeros(len(work), int)
    hopeless, pieces = np.zeros(len(work), bool), list[Piece]()
    coarse = short = np.zeros(frames.centre.shape[1:], bool)
    while True:
        wanted = _size(q, radius / spacing)
        hopeless |= ~(wanted <= demands.most_nodes)
        pending = np.flatnonzero((wanted > laid) & ~hopeless)
        if not len(pending):
            break
        before = laid[pending]
        for start in np.unique(before).tolist():
            group = pending[before == start]
            for some, width in blocks(
                wanted[group].astype(int) - start, work[group], _CALL, _BLOCK
            ):
                chosen, pattern = group[some], _pattern(q, start, start + width)
                own = frames.take(chosen, spacing[chosen])
                if shift is not None:
                    moved = (pick(shift, chosen)[:, None] * own.axes).sum(0)
                    own = own._replace(centre=(own.centre + moved).astype(own.axes.dtype))
                pieces.append(_piece(section, chosen, own, pattern.points))
                sums.add(pieces[-1], pattern.checks)
                laid[chosen] = start + width
        if not demands.checked:
            break
        share = sums.shares()
        rough, outer = sums.difference(spacing), sums.edge()
        coarse, short = rough * np.sqrt(share) > difference, outer * share > edge
        reach = _radius(q, laid) * spacing
        finer, wider = coarse.any((0, 1)), short.any((0, 1))
        radius = np.where(wider, _WIDER * reach + spacing * _SHELL, radius)
        # A lattice that cuts the integrand off looks coarse, so it grows first.
        spacing_before, spacing = spacing, np.where(finer & ~wider, _FINER * spacing, spacing)
        if outline.scouts is not None:
            far, narrow = _scouted(outline, sums.log_marginal(), demands.tolerance)
            radius = np.where(far > reach, np.maximum(far, radius), radius)
            spacing = np.where(narrow < spacing, _FINER * narrow, spacing)
            outline = outline._replace(scouts=None)
        if (again := (spacing < spacing_before) & ~hopeless).any():
            kept = ((piece, np.flatnonzero(~again[piece.chosen])) for piece in pieces)
            pieces, laid[again] = [piece.take(own) for piece, own in kept if len(own)], 0
            sums.clear(again)
    error = sums.difference(spacing) ** (1 if demands.tolerance < STRICT else 2) + sums.edge() / 4
    failed = (coarse | short).any(1) | hopeless
    return LatticeSums(sums.log_joint(), error, failed, pieces, Plan(spacing, radius))


@functools.cache
def first_size(q: int, tolerance: float) -> int:
    """The number of nodes that a normal integrand gets."""
    frames = Frames(np.zeros((q, 1, 1, 1)), np.eye(q).reshape(q, q, 1, 1, 1))
    spacing, radius = _first_plan(Outline(frames), *_limits(frames, Demands(tolerance, 0)))
    return int(_size(q, radius / spacing)[0])


def ease(frames: Frames) -> np.ndarray:
    """[S] from 1 down: the factor on a tolerance that keeps derivatives as exact as it says."""
    precision = (np.einsum("aa...->a...", frames.axes).astype(float) ** -2).sum(0).max((0, 1))
    return np.fmin(1.0, _SHARP / precision)


def _limits(frames: Frames, demands: Demands) -> tuple[np.ndarray, np.ndarray]:
    """[S] each: the largest difference between the two lattices, and mass at their edge."""
    tolerance = demands.tolerance
    factor = ease(frames) if demands.moments else np.ones(frames.centre.shape[-1])
    difference = tolerance if tolerance < STRICT else tolerance**0.5
    edge = tolerance * _EDGE[tolerance < STRICT][len(frames.centre) > 1 or not demands.moments]
    floor = LEAST_TOLERANCE
    return np.maximum(difference * np.sqrt(factor), floor), np.maximum(edge * factor, floor)


def _first_plan(outline: Outline, difference: np.ndarray, edge: np.ndarray) -> Plan:
    """On a normal integrand the two lattices differ by 2 q exp(-2 pi^2 / spacing^2)."""
    q, *shape = outline.frames.centre.shape
    spacing = np.pi * np.sqrt(2 / np.log(2 * q * _HEADROOM / difference))
    radius = np.sqrt(scipy.special.chdtri(q, edge.max()) + 2 * np.log(edge.max() / edge))
    extent = np.broadcast_to(outline.extent, shape).max((0, 1))
    detail = np.broadcast_to(outline.detail, shape).min((0, 1))
    return Plan(spacing * detail, radius * extent + 1.2 * _SHELL * spacing)


def _scouted(outline: Outline, log_marginal: np.ndarray, tolerance: float) -> Plan:
    """The radius that takes in the scouts that matter, and the spacing that shows them."""
    (centre, axes), (places, log_mass, precision) = outline.frames, outline.scouts  # type: ignore[misc]
    top = np.maximum(log_marginal[:, None], log_mass.max(0))
    surplus = log_mass - top - np.log(_LIGHT * tolerance)
    gap, z = places - centre[:, None], list[np.ndarray]()
    for a in reversed(range(len(centre))):  # gap = z @ axes
        known = sum(later * axes[b, a] for b, later in enumerate(z, a + 1))
        z.insert(0, (gap[a] - known) / axes[a, a])
    reach = np.sqrt(sum(part**2 for part in z)) + np.sqrt(2 * np.maximum(surplus, 0))
    far, narrow = np.where(surplus > 0, reach, 0).max((0, 1, 2)), np.full(centre.shape[-1], np.inf)
    if precision is not None:
        sharpest = np.einsum("ab...,bc...,ac...->a...", axes, precision, axes).max(0)
        # A peak shows in the lattices' difference if each has a node every four deviations.
        narrow = 4 / np.sqrt(np.where(surplus > 0, sharpest, 0).max((0, 1, 2)))
    return Plan(far, narrow)


def _piece(section: Section, chosen: np.ndarray, frames: Frames, points: np.ndarray) -> Piece:
    values = section.log_joint(chosen, frames, points)
    top = np.maximum(values.max(0), -np.finfo(values.dtype).max)
    values -= top
    floor = 0.6 * np.log(np.finfo(values.dtype).tiny)  # smaller numbers make arithmetic slow
    weights = np.exp(values.clip(floor, np.inf, out=values), out=values)
    log_cell = small_matrices.log_determinant(frames.axes) - np.log(2)
    return Piece(chosen, frames, points, top.astype(float) + log_cell, weights)


class _Sums:
    """Each subject's running sums of the `_Pattern.checks`, over exp(`log_scale`)."""

    def __init__(self, frames: Frames) -> None:
        q, *shape = frames.centre.shape
        self.log_scale, self.sums = np.full(shape, -HUGE), np.zeros((3 + 2 * q, *shape))

    def add(self, piece: Piece, checks: np.ndarray) -> None:
        chosen, weights = piece.chosen, piece.weights
        chosen = slice(None) if len(chosen) == self.sums.shape[-1] else chosen  # type: ignore[assignment]
        own = checks.astype(weights.dtype) @ weights.reshape(len(weights), -1)
        before = self.log_scale[..., chosen]
        top = np.maximum(before, piece.log_scale)
        sums = self.sums[..., chosen] * np.exp(before - top)
        sums[1] = 0  # the edge has moved
        sums += own.reshape(sums.shape) * np.exp(piece.log_scale - top)
        self.sums[..., chosen], self.log_scale[..., chosen] = sums, top

    def clear(self, marked: np.ndarray) -> None:
        self.sums[..., marked], self.log_scale[..., marked] = 0, -HUGE

    def log_joint(self) -> np.ndarray:
        return self.log_scale + np.log(self.sums[0])

    def log_marginal(self) -> np.ndarray:
        return np.logaddexp.reduce(self.log_joint(), 1)

    def shares(self) -> np.ndarray | float:
        if self.log_scale.shape[1] == 1:
            return 1.0
        mass = self.sums[0] * np.exp(self.log_scale - self.log_scale.max(1, keepdims=True))
        return mass / mass.sum(1, keepdims=True)

    def edge(self) -> np.ndarray:
        return self.sums[1] / self.sums[0]

    def difference(self, spacing: np.ndarray) -> np.ndarray:
        """At some shift the two lattices' masses agree by chance. Their means then differ most."""
        q, signed = (len(self.sums) - 3) // 2, self.sums[2:] / self.sums[0]
        means = (signed[1 + q :] - signed[0] * signed[1 : 1 + q]) * (spacing**2 / (2 * np.pi))
        return np.sqrt(signed[0] ** 2 + (means**2).sum(0))


class _Pattern(NamedTuple):
    points: np.ndarray  # [W, q]
    checks: np.ndarray  # [3 + 2 q, W]: 1, the edge, the lattice's sign, z, and the sign times z


@functools.lru_cache(maxsize=512)
def _pattern(q: int, start: int, stop: int) -> _Pattern:
    """The nodes `start` to `stop`, counted outwards and from each lattice in turn."""
    half = _nearest(q, 1 << (stop // 2).bit_length())[start // 2 : stop // 2]
    points, sign = np.vstack([half, -half]), np.repeat([1.0, -1.0], len(half))
    radius = np.linalg.norm(points, axis=1)
    edge = radius > radius.max() - 0.99 * _SHELL
    return _Pattern(points, np.vstack([np.ones(len(sign)), edge, sign, points.T, sign * points.T]))


@functools.lru_cache(maxsize=32)
def _nearest(q: int, count: int) -> np.ndarray:
    """The first lattice's nodes nearest the centre. The second is its mirror image."""
    reach = int(_radius(q, 2 * count) + np.sqrt(q) / 2) + 1
    axis = np.arange(-reach, reach + 1) + 0.25
    grid = np.stack(np.meshgrid(*[axis] * q), -1).reshape(-1, q)
    return grid[np.argsort((grid**2).sum(1), kind="stable")[:count]]


@functools.cache
def _ball(q: int) -> float:
    return np.pi ** (q / 2) / scipy.special.gamma(q / 2 + 1)


def _radius(q: int, size: np.ndarray | int) -> np.ndarray:
    return (size / (2 * _ball(q))) ** (1 / q)


def _size(q: int, cells: np.ndarray) -> np.ndarray:
    """The number of nodes within that radius, rounded up to one of a few even numbers."""
    steps = np.ceil(np.log(_ball(q) * cells**q) / np.log(_SIZES))
    return 2 * np.round(_SIZES**steps)
