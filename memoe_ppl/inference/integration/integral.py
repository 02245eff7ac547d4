"""The integral over each subject's random effects, for every model and any number of thetas.

A normal integrand needs no sum. Any other gets one lattice a subject, which measures its own
error. Where that stays too large, or the lattice would be, the subject is integrated around each
of its modes instead, or if its series is short, summed over its labels.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from memoe_ppl.inference.integration import lattice, rules, small_matrices
from memoe_ppl.inference.integration.frames import Anchor, Integrand, Scouts
from memoe_ppl.inference.integration.integrand import LOG_2PI
from memoe_ppl.inference.integration.lattice import Demands, LatticeSums, Plan
from memoe_ppl.inference.integration.modes import find_peaks, first_tasks
from memoe_ppl.inference.integration.posterior import AroundModes, EffectsPosterior
from memoe_ppl.inference.integration.quadrature import FINE, Accuracy, integrate, parts_of
from memoe_ppl.running import in_threads

T = TypeVar("T")
# A lattice with more nodes than so many times its first costs more than a search for modes. The
# second is for the many thetas near an estimate, each of which would need a search of its own.
_MOST_GROWTH, _MOST_SHARED_GROWTH = 25, 400
_MOST_NODES, _MOST_SHARED_NODES = 6000, 20_000
# That are summed over: where a lattice was tried, and where every subject would need it
_MOST_LABELLINGS, _FEW_LABELLINGS = 729, 64
_ROUNDING = 1e-7  # of a log marginal likelihood
_LARGEST_FIRST = 700  # nodes; rules around the modes have fewer where a lattice would begin so


class Reuse(NamedTuple):
    """What was learnt at one theta, for the same subjects at others near it."""

    anchor: Anchor
    plan: Plan | None
    trusted: bool = False  # whether the plan stands, without a check


@np.errstate(all="ignore")  # hopeless parameters give NaN, which the callers act on
def posterior_of(
    integrand: Integrand,
    thetas: np.ndarray,
    subjects: np.ndarray,
    accuracy: Accuracy = FINE,
    *,
    moments: bool = False,
    scouts: Scouts | None = None,
    reuse: Reuse | None = None,
    rng: np.random.Generator | None = None,
) -> EffectsPosterior:
    """The posteriors of `subjects` at each of `thetas` [T, P], with their marginal likelihoods.

    Ask for `moments` if derivatives will be taken, and give `rng` if effects will be drawn. The
    lattices take in the `modes_as_scouts`, which at a fine accuracy are sought here.
    """
    counts, q = integrand.panel.counts, integrand.n_random
    subjects = integrand.panel.in_order(subjects)
    strict, planning = accuracy.tolerance < lattice.STRICT, scouts is not None
    section = integrand.at(thetas, subjects, single=not (strict or integrand.is_normal))
    outline = section.outline(accuracy.tolerance, reuse and reuse.anchor)
    frames, nowhere = outline.frames, np.zeros((len(thetas), len(subjects)), bool)
    if integrand.is_normal:
        log_joint = section.log_peak(frames) + small_matrices.log_determinant(frames.axes)
        log_joint = log_joint.astype(float) + 0.5 * q * LOG_2PI
        return EffectsPosterior(
            subjects, log_joint, np.zeros(log_joint.shape), frames, None, nowhere, []
        )

    if most := _most_nodes(q, accuracy, shared=reuse is not None):
        searched = outline.scouts is not None and outline.scouts.precision is not None
        if strict and not (scouts or searched):
            scouts = modes_as_scouts(integrand, thetas, subjects)
        outline = outline._replace(scouts=scouts or outline.scouts)
        work = counts[subjects] * len(thetas) * integrand.target.density.n_experts * section.cost
        demands = Demands(accuracy.tolerance, most, moments, not (reuse and reuse.trusted))
        sums = lattice.on_lattices(section, outline, work, demands, reuse and reuse.plan, rng)
    else:
        log_joint, error = np.zeros((2, *frames.centre.shape[1:]))
        sums = LatticeSums(log_joint, error, ~nowhere, [], None)
    if most and (planning or (strict and q > 1)):
        _check_by_labelling(integrand, thetas, subjects, sums, accuracy)
    with_nodes = len(thetas) == 1 or rng is not None  # otherwise only the values are read
    others = _off_lattice(integrand, thetas, subjects, sums, accuracy, with_nodes)
    log_joint, error, failed, pieces, plan = sums
    return EffectsPosterior(subjects, log_joint, error, frames, pieces, failed, others, plan)


def in_parts(
    function: Callable[[EffectsPosterior], T],
    integrand: Integrand,
    theta: np.ndarray,
    count: int | None = None,
    rng: np.random.Generator | None = None,
    accuracy: Accuracy = FINE,
) -> Iterator[T]:
    """Apply `function` to the posteriors of the first `count` subjects, or all, in parallel."""
    everyone = np.arange(count or integrand.panel.n_subjects)
    parts = [everyone[a:b] for a, b in parts_of(integrand.panel, integrand.n_random)]
    streams = [None] * len(parts) if rng is None else rng.spawn(len(parts))

    @np.errstate(all="ignore")
    def work(place: int) -> T:
        subjects, rng = parts[place], streams[place]
        return function(posterior_of(integrand, theta[None], subjects, accuracy, rng=rng))

    return in_threads(work, [place for place, part in enumerate(parts) if len(part)])


def modes_as_scouts(
    integrand: Integrand, thetas: np.ndarray, subjects: np.ndarray
) -> Scouts | None:
    """A lattice cannot see a mode beyond a valley, or one that lies between its nodes."""
    if integrand.has_one_mode:
        return None
    found, subjects = [], integrand.panel.in_order(subjects)
    for theta in thetas:
        for target, own, offset in integrand.classes(theta):
            peaks = find_peaks(target, own, subjects, range(first_tasks(target.density.n_experts)))
            offset = np.broadcast_to(offset, target.panel.n_subjects)[subjects, None]
            found.append(peaks._replace(log_peak=peaks.log_peak + offset))
    centre, precision, log_peak = (
        np.moveaxis(np.reshape(part, (len(thetas), -1, *part[0].shape)).T, (-3, -1), (-1, -3))
        for part in zip(*found, strict=True)
    )
    log_width = small_matrices.log_determinant(small_matrices.inverse_root(precision))
    log_mass = log_peak + log_width + 0.5 * len(centre) * LOG_2PI
    return Scouts(centre, np.where(np.isnan(log_mass), -np.inf, log_mass), precision)


def _most_nodes(q: int, accuracy: Accuracy, shared: bool) -> int:
    """0 where no lattice is worth trying: their size grows as a power of the random terms."""
    if q > rules.MOST_PRODUCT_TERMS:
        return 0
    first = lattice.first_size(q, accuracy.tolerance)
    if shared:
        return min(_MOST_SHARED_GROWTH * first, _MOST_SHARED_NODES)
    if q == 1 and accuracy.tolerance < lattice.STRICT:  # on a line, even the most cost little
        return _MOST_NODES
    return 0 if q > 2 and first > _LARGEST_FIRST else min(_MOST_GROWTH * first, _MOST_NODES)


def _check_by_labelling(
    integrand: Integrand,
    thetas: np.ndarray,
    subjects: np.ndarray,
    sums: LatticeSums,
    accuracy: Accuracy,
) -> None:
    """Two random terms fit any two rows, so a short series may have a peak for each labelling.

    With one, a narrow expert's peaks may still slip between the wide nodes that draws use.
    """
    places = np.flatnonzero(integrand.countable(subjects, _MOST_LABELLINGS) & ~sums.failed.all(0))
    if len(places):
        exact = integrand.by_labelling(thetas, subjects[places], False)[0]
        error = np.abs(exact - sums.log_joint[:, 0, places])
        missed = (error > max(accuracy.tolerance, _ROUNDING)) & ~sums.failed[:, places]
        sums.failed[:, places] |= missed
        if sums.plan is not None:
            sums.plan.radius[places[missed.any(0)]] = np.inf


def _off_lattice(
    integrand: Integrand,
    thetas: np.ndarray,
    subjects: np.ndarray,
    sums: LatticeSums,
    accuracy: Accuracy,
    with_nodes: bool,
) -> list[AroundModes]:
    """Integrate where the lattices failed, and write the results into their `sums`."""
    others, most = [], _FEW_LABELLINGS if sums.plan is None else _MOST_LABELLINGS
    countable = integrand.countable(subjects, most)
    if not with_nodes and len(short := np.flatnonzero(countable & sums.failed.any(0))):
        exact = integrand.by_labelling(thetas, subjects[short], False)[0]
        sums.log_joint[:, 0, short], sums.error[:, 0, short] = exact, 0
    left = sums.failed & (with_nodes | ~countable)
    for theta in np.flatnonzero(left.any(1)).tolist():
        places = np.flatnonzero(left[theta])
        places, classes = places[subjects[places].argsort()], integrand.classes(thetas[theta])
        if len(short := places[countable[places]]):
            (exact,), nodes = integrand.by_labelling(thetas[[theta]], subjects[short], True)
            sums.log_joint[theta, 0, short], sums.error[theta, 0, short] = exact, 0
            others += [AroundModes(theta, 0, classes[0], short, nodes)] if nodes else []
        places = places[~countable[places]]
        for k, given in enumerate(classes if len(places) else ()):
            found = integrate(given.target, given.theta, subjects[places], accuracy)
            offset = np.broadcast_to(given.offset, integrand.panel.n_subjects)[found.subjects]
            sums.log_joint[theta, k, places] = found.log_marginal + offset
            sums.error[theta, k, places] = found.error
            others.append(AroundModes(theta, k, given, places, found.nodes))
    return others
