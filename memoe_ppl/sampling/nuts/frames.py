"""A frame for each mode of each subject's effects, from their posterior at the estimate."""

import numpy as np

from memoe_ppl.inference.hamiltonian import NoiseFrames
from memoe_ppl.inference.integration.integrand import Detail, Target
from memoe_ppl.inference.integration.nodes import Nodes, join, moments
from memoe_ppl.inference.integration.panel import Batch, Panel, ragged_range
from memoe_ppl.inference.integration.quadrature import Accuracy, integrate, parts_of
from memoe_ppl.inference.layout import Layout
from memoe_ppl.running import in_threads

_FOR_FRAMES = Accuracy(3e-3, 4, 1e-11)  # light nodes are kept, for the light modes' sake
_MOST_MODES = 4  # every subject with several pays for as many as any has
_LIGHTEST = 1e-5  # a mode with less of its subject's mass gets no frame
_LEAST_CLAIM = 0.02  # a lighter mode is given this much room, since it may grow as theta moves
_ROUNDEST = 1e-10  # the least ratio of a frame's smallest variance to its largest


def frames_at(
    target: Target, layout: Layout, theta: np.ndarray, subjects: np.ndarray, weights: np.ndarray
) -> NoiseFrames:
    """For `subjects`, who may repeat, each with its weight."""
    q, count = target.density.n_random, target.panel.n_subjects
    parts = [np.arange(*part) for part in parts_of(target.panel, q)]
    nodes = join(
        list(in_threads(lambda part: integrate(target, theta, part, _FOR_FRAMES).nodes, parts))
    )
    width = nodes.mode.max() + 1
    group = nodes.subject * width + nodes.mode
    mass, mean, covariance = moments(group, nodes.points, nodes.weights, count * width)
    size = np.einsum("gaa->g", covariance)[:, None, None]
    spread = np.linalg.cholesky(covariance + np.eye(q) * np.where(size > 0, _ROUNDEST * size, 1))

    # Each subject's heaviest modes. One with fewer than others repeats its last.
    ranked = np.argsort(-mass.reshape(count, width), axis=1, kind="stable")
    ranked += width * np.arange(count)[:, None]
    n_modes = np.clip((mass[ranked] > _LIGHTEST).sum(1), 1, _MOST_MODES)
    order = np.argsort(n_modes[subjects] > 1, kind="stable")
    single, several = np.split(subjects[order], [(n_modes[subjects] == 1).sum()])
    place = np.minimum(np.arange(n_modes.max())[:, None], n_modes[several] - 1)
    chosen = np.append(ranked[single, 0], ranked[several, place])

    used = np.isin(group, chosen)
    nodes, group = nodes.take(used), group[used]
    nodes = nodes._replace(weights=nodes.weights / mass[group])
    mean_slope, spread_slope = _slopes(target, theta, nodes, group, mean, spread, chosen)
    return NoiseFrames(
        theta,
        _batch(target.panel, chosen // width),
        mean[chosen].T,
        np.moveaxis(spread[chosen], 0, -1),
        mean_slope,
        spread_slope,
        np.log(np.maximum(mass[ranked[several, place]], _LEAST_CLAIM)),
        _columns(layout, q),
        weights[order],
    )


def _slopes(
    target: Target,
    theta: np.ndarray,
    nodes: Nodes,
    group: np.ndarray,
    mean: np.ndarray,
    spread: np.ndarray,
    chosen: np.ndarray,
) -> list[np.ndarray]:
    """The derivative of a posterior mean in theta is a covariance with the score."""
    q, gaps = mean.shape[1], nodes.points - mean[group]
    noise = np.einsum("nab,nb->an", np.linalg.inv(spread)[group], gaps)
    squares = [
        (noise[a] * noise[b] - (a == b)) / (1 + (a == b))
        for a, b in zip(*np.tril_indices(q), strict=True)
    ]
    distinct, place = np.unique(chosen, return_inverse=True)
    slopes = np.zeros((q + len(squares), len(distinct), len(theta)))
    classes = target.by_class()
    for mode in np.unique(nodes.mode) if q else ():
        here = nodes.mode == mode
        # A class with its own Sigma is one mode.
        density, constants, panel = classes[mode] if classes else target
        own, at = nodes.take(here), np.searchsorted(distinct, np.unique(group[here]))
        for slope, factor in zip(slopes, [*noise, *squares], strict=True):
            weighted = own._replace(weights=own.weights * factor[here])
            slope[at] = density.derivatives(theta, constants, panel, weighted, Detail.NONE)[0]
    return np.split(slopes[:, place], [q])


def _columns(layout: Layout, q: int) -> np.ndarray:
    """None is marked where experts have separate roots, whose signs need not change together."""
    marks = np.zeros((q, layout.size + 1))
    if layout.n_random and layout.covariance != "separate":
        marks[np.arange(q), layout.index.root] = 1
    return marks[:, :-1]


def _batch(panel: Panel, subject: np.ndarray) -> Batch:
    """A slot for each of `subject`. It is run so often that it gets no padding."""
    counts = np.diff(panel.first_tile)[subject]
    owner, position = np.repeat(np.arange(len(subject)), counts), ragged_range(counts)
    tile = panel.first_tile[subject][owner] + position
    columns, mask = panel.tiles.take(tile, axis=2), panel.source.take(tile, axis=1) >= 0
    return Batch(columns, mask, panel.subjects[subject], owner.astype("i4"), position.astype("i4"))
