"""For many values of the parameters: marginal likelihoods, and draws of the effects and classes."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from memoe_ppl.inference.integration.frames import Anchor, Integrand, Scouts
from memoe_ppl.inference.integration.integral import Reuse, modes_as_scouts, posterior_of
from memoe_ppl.inference.integration.panel import Panel
from memoe_ppl.inference.integration.posterior import EffectsPosterior
from memoe_ppl.inference.integration.quadrature import Accuracy
from memoe_ppl.inference.integration.series import ragged_range
from memoe_ppl.inference.likelihoods.interface import Likelihood
from memoe_ppl.running import in_threads, progress_bar

CAREFUL = Accuracy(8e-3, 5, 1e-5)  # for an error under 0.01 a subject
_PART = 4096  # tiles that are integrated together; it bounds the memory
_WORK, _MOST_THETAS = 200_000, 128  # in one job: rows times experts times thetas, and thetas
_MOST_PROBES = 6  # draws that are searched for modes
_NO_SPREAD = 1e-12  # stands for the spread of what is held fixed


class Units(NamedTuple):
    """Axes [draws, units, ...]."""

    log_marginal: np.ndarray
    e: np.ndarray  # [..., q] drawn from the posterior
    classes: np.ndarray  # drawn with it


@dataclass(frozen=True, eq=False)
class NearEstimate:
    """Some subjects' integrals at thetas near the estimate, which share the lattices' plan."""

    integrand: Integrand
    subjects: np.ndarray
    reuse: Reuse

    @classmethod
    def of(cls, integrand: Integrand, subjects: np.ndarray, estimate: np.ndarray) -> "NearEstimate":
        posterior, gamma = posterior_of(integrand, estimate[None], subjects, CAREFUL), None
        if integrand.has_row_labels and integrand.n_random:
            rows, values = integrand.responsibilities(estimate, posterior.nodes(CAREFUL.negligible))
            gamma = np.zeros((rows.max(initial=0) + 1, values.shape[1]))
            gamma[rows] = values
        anchor = Anchor(posterior.frames.centre[:, 0], gamma)
        return cls(integrand.near(estimate, anchor, subjects), subjects, Reuse(anchor, None))

    def planned(self, probes: np.ndarray) -> "NearEstimate":
        """With lattices that begin as those of `probes`, and are checked at every theta."""
        if self.integrand.is_normal:
            return self
        found = self._probe(probes, CAREFUL, modes_as_scouts(self.integrand, probes, self.subjects))
        return replace(self, reuse=Reuse(self.reuse.anchor, found.plan))

    def trusted(
        self, probes: np.ndarray, others: np.ndarray, tolerances: Iterable[float]
    ) -> Iterator["NearEstimate"]:
        """For each tolerance, with lattices that are not checked again.

        They take in the modes at `probes`, and then grow until they serve `others` too.
        """
        scouts = modes_as_scouts(self.integrand, probes, self.subjects)
        for tolerance in tolerances:
            accuracy = CAREFUL._replace(tolerance=tolerance)
            reuse = Reuse(self.reuse.anchor, self._probe(probes, accuracy, scouts).plan)
            for chunk in self.chunks(len(others)):
                grown = replace(self, reuse=reuse)(others[chunk], accuracy)
                reuse = reuse._replace(plan=grown.plan)
            yield replace(self, reuse=reuse._replace(trusted=True))

    def _probe(
        self, thetas: np.ndarray, accuracy: Accuracy, scouts: Scouts | None
    ) -> EffectsPosterior:
        reuse = Reuse(self.reuse.anchor, None)
        return posterior_of(
            self.integrand, thetas, self.subjects, accuracy, reuse=reuse, scouts=scouts
        )

    def __call__(
        self, thetas: np.ndarray, accuracy: Accuracy, rng: np.random.Generator | None = None
    ) -> EffectsPosterior:
        return posterior_of(
            self.integrand, thetas, self.subjects, accuracy, reuse=self.reuse, rng=rng
        )

    def chunks(self, count: int) -> list[slice]:
        """Of `count` thetas, those that are integrated together."""
        integrand = self.integrand
        experts = max(integrand.n_classes, integrand.target.density.n_experts)
        work = experts * integrand.panel.counts[self.subjects].sum() + 1
        size = integrand.at_once * max(1, min(_WORK // work, _MOST_THETAS) // integrand.at_once)
        return [slice(start, start + size) for start in range(0, count, size)]


def by_subject(
    likelihood: Likelihood,
    estimate: np.ndarray,
    thetas: np.ndarray,
    rng: np.random.Generator,
    progress: bool | None,
) -> Units:
    """log p(y_i), with e and the class given y_i."""
    integrand = likelihood.integrand
    everyone = np.arange(integrand.panel.n_subjects)
    parts = ((everyone, integrand, group) for group in groups_of_tiles(integrand.panel, everyone))
    return _units(likelihood, parts, len(everyone), estimate, thetas, rng, progress)


def without_each_row(
    likelihood: Likelihood,
    estimate: np.ndarray,
    thetas: np.ndarray,
    rng: np.random.Generator,
    progress: bool | None,
) -> Units:
    """For each row, the same from its subject's other rows."""
    integrand = likelihood.integrand
    panel, source = integrand.panel, integrand.panel.source.T.ravel()
    rows, length, counts = source[source >= 0], len(panel.source), panel.counts
    subject, place = np.arange(len(counts)).repeat(counts), ragged_range(counts)

    def without(group: np.ndarray) -> Integrand:
        # The last row fills the gap, since the first place bears the subject's own sites.
        copies = panel.take(subject[group])
        first = length * copies.first_tile[:-1]
        gap, last = (
            np.divmod(first + at, length)[::-1] for at in (place[group], counts[subject[group]] - 1)
        )
        copies.tiles[:, *gap] = copies.tiles[:, *last]
        copies.source[last] = -1
        real = copies.source >= 0
        copies.source[real] = np.arange(real.sum())
        return replace(integrand, target=integrand.target._replace(panel=copies))

    groups = groups_of_tiles(panel, subject)
    parts = ((rows[group], without(group), np.arange(len(group))) for group in groups)
    return _units(likelihood, parts, len(rows), estimate, thetas, rng, progress)


def groups_of_tiles(panel: Panel, subject: np.ndarray) -> list[np.ndarray]:
    """The places in `subject`, in runs that have about the same, bounded number of tiles."""
    tiles = np.cumsum(np.diff(panel.first_tile)[subject])
    group = (tiles - 1) * -(-tiles[-1] // _PART) // tiles[-1]
    return np.split(np.arange(len(subject)), np.flatnonzero(np.diff(group)) + 1)


def _units(
    likelihood: Likelihood,
    parts: Iterator[tuple[np.ndarray, Integrand, np.ndarray]],
    count: int,
    estimate: np.ndarray,
    thetas: np.ndarray,
    rng: np.random.Generator,
    progress: bool | None,
) -> Units:
    """A part is each of an integrand's subjects' place among the units, it, and some subjects."""
    shape, density = (len(thetas), count), likelihood.target.density
    units = Units(np.empty(shape), np.empty((*shape, density.n_random)), np.empty(shape, np.int16))
    estimate, thetas = likelihood.allowed(estimate), likelihood.allowed(thetas)
    probes = thetas[far_apart(estimate, thetas, _MOST_PROBES)]

    def fill(near: NearEstimate, places: np.ndarray, job: tuple[slice, np.random.Generator]) -> int:
        chunk, rng = job
        posterior = near(thetas[chunk], CAREFUL, rng)
        at, (e, label) = places[posterior.subjects], posterior.draw(rng)
        units.log_marginal[chunk, at], units.e[chunk, at] = posterior.log_marginal, e
        units.classes[chunk, at] = label
        return label.size

    with progress_bar(progress, "Integrating", len(thetas) * count) as bar:
        for places, integrand, subjects in parts:
            near = NearEstimate.of(integrand, subjects, estimate).planned(probes)
            chunks = near.chunks(len(thetas))
            jobs = list(zip(chunks, rng.spawn(len(chunks)), strict=True))
            for done in in_threads(functools.partial(fill, near, places), jobs):
                bar.update(done)
    return units


def far_apart(estimate: np.ndarray, thetas: np.ndarray, most: int) -> list[int]:
    """Some places in `thetas`, each the farthest from the estimate and from those before it."""
    gaps = thetas - estimate
    gaps /= np.sqrt((gaps**2).mean(0)) + _NO_SPREAD
    distance, places = (gaps**2).sum(1), []
    for _ in range(min(most, len(thetas))):
        places.append(int(distance.argmax()))
        distance = np.minimum(distance, ((gaps - gaps[places[-1]]) ** 2).sum(1))
    return places
