"""For many values of the parameters: marginal likelihoods, and draws of the effects and classes."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.special

from memoe_ppl.inference.integration import rules
from memoe_ppl.inference.integration.frames import AT_ONCE, Frames, is_exact
from memoe_ppl.inference.integration.integrand import Target, log_joint
from memoe_ppl.inference.integration.lattices import Found, Lattices, Tolerance
from memoe_ppl.inference.integration.panel import Panel, ragged_range
from memoe_ppl.inference.integration.quadrature import Accuracy, Nodes, integrate
from memoe_ppl.prediction.conditioning.posterior import class_probabilities, moments
from memoe_ppl.running import in_threads, progress_bar

ACCURATE = Tolerance(difference=0.06, edge=0.005, shared=0.02)  # for an error under 0.01 a subject
CAREFUL = Accuracy(3e-3, 5, 1e-5)  # the same, where lattices do not serve
# The share of a subject's likelihood from which a mode gets a frame. At the estimate it is less,
# to allow for what the mode may gain at a draw.
SMALLEST_MODE, SMALLEST_AT_ESTIMATE = 5e-4, 1e-4
# Where lattices do not serve, e is one of so many points, from normals this much wider than modes.
_CANDIDATES, _WIDENING = 64, 1.2
_NARROWEST = 1e-20  # a variance that rounding cannot undercut
_PART = 4096  # tiles that are integrated together; it bounds the memory
# Draws that are searched for modes: at most, and in a round. A round in vain ends the search.
_MOST_PROBES, _PROBES = 40, 8
_NO_SPREAD = 1e-12  # stands for the spread of what is held fixed


class Units(NamedTuple):
    """Axes [draws, units, ...]."""

    log_marginal: np.ndarray
    e: np.ndarray  # [..., q] drawn from the posterior
    classes: np.ndarray  # drawn with it; -1 where labels belong to rows


def by_subject(
    target: Target,
    estimate: np.ndarray,
    thetas: np.ndarray,
    rng: np.random.Generator,
    progress: bool | None,
) -> Units:
    """log p(y_i), with e and the class given y_i."""
    everyone = np.arange(target.panel.n_subjects)
    groups = groups_of_tiles(target.panel, everyone)
    parts = ((group, target.panel.take(group)) for group in groups)
    return _units(target, parts, len(everyone), estimate, thetas, rng, progress)


def without_each_row(
    target: Target,
    estimate: np.ndarray,
    thetas: np.ndarray,
    rng: np.random.Generator,
    progress: bool | None,
) -> Units:
    """For each row, the same from its subject's other rows."""
    panel, source = target.panel, target.panel.source.T.ravel()
    rows, length = source[source >= 0], len(panel.source)
    counts = np.add.reduceat(source >= 0, length * panel.first_tile[:-1])
    subject, place = np.arange(len(counts)).repeat(counts), ragged_range(counts)

    def without(group: np.ndarray) -> Panel:
        # The last row fills the gap, since the first place bears the subject's own sites.
        copies = panel.take(subject[group])
        first = length * copies.first_tile[:-1]
        gap, last = (
            np.divmod(first + at, length)[::-1] for at in (place[group], counts[subject[group]] - 1)
        )
        copies.tiles[:, *gap], copies.source[gap] = copies.tiles[:, *last], copies.source[last]
        copies.source[last] = -1
        return copies

    parts = ((rows[group], without(group)) for group in groups_of_tiles(panel, subject))
    return _units(target, parts, len(rows), estimate, thetas, rng, progress)


def groups_of_tiles(panel: Panel, subject: np.ndarray) -> list[np.ndarray]:
    """The places in `subject`, in runs that have about the same, bounded number of tiles."""
    tiles = np.cumsum(np.diff(panel.first_tile)[subject])
    group = (tiles - 1) * -(-tiles[-1] // _PART) // tiles[-1]
    return np.split(np.arange(len(subject)), np.flatnonzero(np.diff(group)) + 1)


def has_lattices(target: Target) -> bool:
    """Their size grows as a power of the number of random terms, unless the integral is exact."""
    return is_exact(target.density) or target.density.n_random <= rules.MOST_PRODUCT_TERMS


def _units(
    target: Target,
    parts: Iterator[tuple[np.ndarray, Panel]],
    count: int,
    estimate: np.ndarray,
    thetas: np.ndarray,
    rng: np.random.Generator,
    progress: bool | None,
) -> Units:
    shape, q = (len(thetas), count), target.density.n_random
    units = Units(np.empty(shape), np.empty((*shape, q)), np.full(shape, -1, np.int16))
    chunks = [slice(start, start + AT_ONCE) for start in range(0, len(thetas), AT_ONCE)]
    with progress_bar(progress, "Integrating", len(thetas) * count) as bar:
        for places, panel in parts:
            part = target._replace(panel=panel)
            lattices = _lattices(part, estimate, thetas, rng) if has_lattices(part) else None
            jobs = list(zip((thetas[c] for c in chunks), rng.spawn(len(chunks)), strict=True))
            results = in_threads(functools.partial(_integrate, part, lattices), jobs)
            for chunk, found in zip(chunks, results, strict=True):
                units.log_marginal[chunk, places] = found.log_marginal.T
                units.e[chunk, places] = found.e.swapaxes(0, 1)
                if target.density.labels.by_subject:
                    units.classes[chunk, places] = found.label.T
                bar.update(found.label.size)
    return units


def _lattices(
    target: Target, estimate: np.ndarray, thetas: np.ndarray, rng: np.random.Generator
) -> Lattices:
    frames = Frames.at(target, estimate, SMALLEST_AT_ESTIMATE)
    probes = thetas[far_apart(estimate, thetas, _MOST_PROBES)]
    for start in range(0, len(probes), _PROBES):
        before, frames = frames, frames.extended(probes[start : start + _PROBES], SMALLEST_MODE)
        if frames is before:
            break
    # Few thetas repeat, each time with another shift: at one shift two lattices may agree by luck.
    typical = thetas[np.linspace(0, len(thetas) - 1, AT_ONCE).astype(int)]
    return Lattices.fitted(frames, typical, ACCURATE, rng)


def far_apart(estimate: np.ndarray, thetas: np.ndarray, most: int) -> list[int]:
    """Some places in `thetas`, each the farthest from the estimate and from those before it."""
    gaps = thetas - estimate
    gaps /= np.sqrt((gaps**2).mean(0)) + _NO_SPREAD
    distance, places = (gaps**2).sum(1), []
    for _ in range(min(most, len(thetas))):
        places.append(int(distance.argmax()))
        distance = np.minimum(distance, ((gaps - gaps[places[-1]]) ** 2).sum(1))
    return places


def _integrate(
    target: Target, lattices: Lattices | None, job: tuple[np.ndarray, np.random.Generator]
) -> Found:
    """On the lattices, and wherever those fail by a fresh search and rule."""
    thetas, rng = job
    if lattices is None:
        shape = (target.panel.n_subjects, len(thetas))
        e = np.zeros((*shape, target.density.n_random))
        found = Found(np.zeros(shape), e, np.zeros(shape, int), np.ones(shape, bool))
    else:
        found = lattices.integrate(thetas, ACCURATE, rng)
    for draw in np.flatnonzero(found.failed.any(0)):
        subjects = np.flatnonzero(found.failed[:, draw])
        integral = integrate(target, thetas[draw], subjects, CAREFUL)
        nodes = integral.nodes._replace(subject=np.searchsorted(subjects, integral.nodes.subject))
        e = _resampled(target, thetas[draw], subjects, nodes, rng)
        found.log_marginal[subjects, draw], found.e[subjects, draw] = integral.log_marginal, e
        if target.density.labels.by_subject:
            drawn = Nodes(subjects, e, np.ones(len(e)), np.zeros_like(subjects))
            chances = class_probabilities(target, thetas[draw], drawn)
            race = chances / rng.standard_exponential(chances.shape)
            found.label[subjects, draw] = race.argmax(1)
    return found


@np.errstate(divide="ignore", invalid="ignore")  # subjects with fewer modes have empty ones
def _resampled(
    target: Target, theta: np.ndarray, subjects: np.ndarray, nodes: Nodes, rng: np.random.Generator
) -> np.ndarray:
    """One e for each of `subjects`, by importance resampling. A normal would miss any skew."""
    count, width = len(subjects), nodes.mode.max() + 1
    found = moments(nodes.subject * width + nodes.mode, nodes.points, nodes.weights, count * width)
    mass, mean, covariance = (np.nan_to_num(p).reshape(count, width, *p.shape[1:]) for p in found)
    sizes, axes = np.linalg.eigh(covariance)
    scale, log_mass = _WIDENING * np.sqrt(np.maximum(sizes, _NARROWEST)), np.log(mass.clip(0))
    own = np.arange(count)[:, None]
    mode = (log_mass[:, None] + rng.gumbel(size=(count, _CANDIDATES, width))).argmax(-1)
    noise = scale[own, mode] * rng.normal(size=(*mode.shape, mean.shape[-1]))
    points = mean[own, mode] + np.einsum("snab,snb->sna", axes[own, mode], noise)
    white = (points[:, None] - mean[:, :, None]) @ axes / scale[:, :, None]
    by_mode = (log_mass - np.log(scale).sum(-1))[..., None] - 0.5 * (white**2).sum(-1)
    ratios = target.panel.map(target.bind(log_joint, theta), subjects, points)
    ratios = np.nan_to_num(ratios - scipy.special.logsumexp(by_mode, 1), nan=-np.inf)
    return points[own[:, 0], (ratios + rng.gumbel(size=ratios.shape)).argmax(1)]
