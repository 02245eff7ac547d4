"""Where short runs begin: afresh from the data, or near a solution found before."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.special

from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.search.features import Features

# The kinds of start that build on a solution, and so are no independent evidence for it.
NEARBY = (
    "split and merge",
    "reseed an expert",
    "relabel subjects",
    "cross two optima",
    "shift the experts",
    "sharpen the gate",
    "cut off a corner",
    "seed on outliers",
    "narrow an expert",
)
# From a small Sigma the experts explain what they can before the random effects do. Much smaller,
# and it does not grow back within a short run.
_SMALL_ROOT = 0.1
_SHARP_GATE = 10.0, 50.0  # sizes of standardised gate coefficients that all but separate the rows
# The chance that a change is made to the best optimum, and failing that to each next one. The best
# often has a wide basin, into which its changes fall back; lesser ones lead further.
_FIRST_PARENT = 0.2
_NARROWER = 0.1, 0.5  # factors on one expert's sigma
_SHIFT = 1.0, 4.0  # in sigmas; nine in ten of the smallest shifts fall back where they came from
_CORNER = 0.04, 0.4  # shares of the rows
_CORNER_EDGE = 5.0, 20.0  # logits for each standard deviation across a corner's edge
_SOFT = 0.01  # of each row, shared among all experts
_TRACE = 1e-4  # the same beside a small expert, whose own rows more would outweigh
_EVEN, _UNEVEN = 6.0, 1.0  # Dirichlet concentrations of the experts' shares
_NONZERO = 1e-9  # added to a size that divides, since an expert or a gate may be empty
_SHARP_TRACE = 1e-6  # of each row, left to every expert; more would blunt a sharpened gate


class StartingPoint(NamedTuple):
    kind: str
    theta: np.ndarray
    gamma: np.ndarray  # [rows, K], held for the first sweeps
    narrow: bool = False  # whether Sigma begins small


class Optimum(NamedTuple):
    theta: np.ndarray
    gamma: np.ndarray


def narrowed(layout: Layout, theta: np.ndarray) -> np.ndarray:
    theta = theta.copy()
    theta[layout.slices["root"]] *= _SMALL_ROOT
    return theta


@dataclass(frozen=True)
class Proposer:
    features: Features
    layout: Layout
    theta: np.ndarray  # before any fitting
    responsibilities: Callable[[np.ndarray], np.ndarray]  # at any theta
    rng: np.random.Generator

    def fresh(self) -> Iterator[StartingPoint]:
        """An endless stream in which neighbours differ as much as they can."""
        features, rng, k = self.features, self.rng, self.layout.n_experts
        lines = features.scores(rng)
        kinds = ["line", "line", "subjects", "line", "level", "uneven", "line", "random", "rows"]
        for count, kind in enumerate(itertools.cycle([*kinds, "line", "both"])):
            if kind in ("line", "uneven"):
                name, score = next(lines)
                labels = _cut(features, k, rng, score, _EVEN if kind == "line" else _UNEVEN)
            elif kind == "level":
                tilt = features.x @ rng.normal(size=features.x.shape[1])
                name, labels = "level split", _cut(features, k, rng, features.y + 0.3 * tilt, _EVEN)
            elif kind == "random":
                name, labels = "random subjects", (k * features.draw_by_subject(rng)).astype(int)
            else:
                name, labels = "clusters", features.distances(self._points(kind), k, rng).argmin(1)
            narrow = bool(self.layout.n_random) and (count % 3 == 1 or kind == "level")
            theta = narrowed(self.layout, self.theta) if narrow else self.theta
            yield StartingPoint(
                name + ", small Sigma" * narrow, theta, soften(np.eye(k)[labels]), narrow
            )

    def nearby(self, optima: list[Optimum], count: int) -> list[StartingPoint]:
        """Changes to `optima`, most often to the first, with each kind of change in its turn."""
        by_subject, gated = self.features.by_subject, self.layout.gate > 1
        turns = {
            "split and merge": 1,
            "reseed an expert": 1,
            "relabel subjects": 1,
            "cross two optima": len(optima) > 1,
            "shift the experts": 3 * (self.layout.own > 0),
            "sharpen the gate": gated * (1 if by_subject else 2),
            "cut off a corner": gated * (1 if by_subject else 3),
            "seed on outliers": 4 * by_subject,
            "narrow an expert": self.layout.scales > 1 and not by_subject,
        }
        kinds = self.rng.permutation([kind for kind in turns for _ in range(turns[kind])]).tolist()
        return [
            self._changed(kind, optima) for kind in itertools.islice(itertools.cycle(kinds), count)
        ]

    def _changed(self, kind: str, optima: list[Optimum]) -> StartingPoint:
        rng = self.rng
        theta, gamma = optima[(rng.geometric(_FIRST_PARENT) - 1) % len(optima)]
        if kind == "sharpen the gate":
            return StartingPoint(kind, *self._sharpened(theta))
        if kind == "shift the experts":
            return StartingPoint(kind, *self._shifted(theta))
        if kind == "narrow an expert":
            theta, place = theta.copy(), rng.choice(self.layout.index.log_sigma)
            theta[place] += np.log(rng.uniform(*_NARROWER))
            return StartingPoint(kind, theta, self.responsibilities(theta))
        if kind == "relabel subjects":
            return StartingPoint(kind, theta, soften(self._relabelled(gamma)))
        # The other changes take one expert away, most often a small one, and put it elsewhere.
        size = self.features.weights @ gamma + _NONZERO
        gone = int(rng.choice(len(size), p=size**-0.5 / (size**-0.5).sum()))
        rest = (gamma + _NONZERO) * (np.arange(len(size)) != gone)
        rest /= rest.sum(1, keepdims=True)
        begin, trace = self.theta, _TRACE
        if kind == "split and merge":
            taken, trace = self._half_of_an_expert(rest), _SOFT
        elif kind == "reseed an expert":
            distance = self.features.distances(self._points(), 1, rng)[:, 0]
            taken = rest * (self.features.ranks(distance) < rng.uniform(0.02, 0.25))[:, None]
        elif kind == "seed on outliers":
            taken = rest * self._outliers()[:, None]
        elif kind == "cut off a corner":
            begin, inside = self._corner(theta, rest, gone)
            taken = rest * inside[:, None]
        else:
            other = optima[rng.integers(len(optima))].gamma
            taken, trace = rest * other[:, [rng.integers(len(size))]], _SOFT
        rest -= taken
        rest[:, gone] = taken.sum(1)
        return StartingPoint(kind, begin, soften(rest, trace))

    def _direction(self, points: np.ndarray) -> np.ndarray:
        """Each point's place along a random line, which tends to follow a few of the axes."""
        width = points.shape[1]
        return points @ (self.rng.normal(size=width) * self.rng.exponential(size=width))

    def _shifted(self, theta: np.ndarray) -> Optimum:
        layout, theta = self.layout, theta.copy()
        sigma = np.exp(theta[layout.slices["log_sigma"]].mean()) if layout.scales else 0.25
        size, part = sigma * self.rng.uniform(*_SHIFT), layout.slices["beta"]
        theta[part] += size * self.rng.normal(size=len(theta[part]))
        return Optimum(theta, self.responsibilities(theta))

    def _outliers(self) -> np.ndarray:
        """Marks the rows of the one to a few subjects that lie furthest in some direction."""
        place = np.round(self._direction(self.features.of_subjects), 9)
        return place <= np.unique(place)[: self.rng.geometric(0.4)][-1]

    def _corner(
        self, theta: np.ndarray, rest: np.ndarray, gone: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give expert `gone` the rows beyond a plane in the gate's columns.

        Returns a theta to begin from, and each row's share. Half of the time the gate is sharp
        along that plane from the beginning; sweeps alone seldom make it so.
        """
        features, rng = self.features, self.rng
        place = self._direction(features.gate)
        inside = features.ranks(place) < rng.uniform(*_CORNER)
        steep, gated = rng.uniform(*_CORNER_EDGE), rng.random() < 0.5
        if not gated or inside.all() or not inside.any():
            return self.theta, inside * 1.0
        spread = np.sqrt(np.cov(place, aweights=features.weights, ddof=0)) + _NONZERO
        depth = ((place[inside].max() + place[~inside].min()) / 2 - place) / spread
        alpha, root = self.layout.unpack(theta).alpha, np.sqrt(features.weights)
        neighbours = np.average(rest, 0, features.weights / (1 + 10 * depth**2))
        edge = np.linalg.lstsq(features.gate * root[:, None], steep * depth * root)[0]
        alpha[gone] = neighbours @ alpha + edge
        theta, pi = self._with_gate(theta, alpha)
        return theta, pi[:, gone]

    def _points(self, kind: str | None = None) -> np.ndarray:
        """Coordinates in which to find neighbours."""
        features, kind = self.features, kind or str(self.rng.choice(["subjects", "rows", "both"]))
        if features.by_subject or kind == "subjects":
            return features.of_subjects
        rows = features.of_rows
        return rows if kind == "rows" else np.hstack([rows, features.of_subjects])

    def _half_of_an_expert(self, gamma: np.ndarray) -> np.ndarray:
        features, rng, taken = self.features, self.rng, np.zeros_like(gamma)
        size = features.weights @ gamma
        k = rng.choice(len(size), p=size / size.sum())
        if rng.random() < 0.5:
            upper = np.less(*features.distances(self._points(), 2, rng, gamma[:, k]).T)
        else:
            _, score = next(features.scores(rng, skip=int(rng.integers(8))))
            upper = features.ranks(score, features.weights * gamma[:, k]) > rng.uniform(0.25, 0.75)
        taken[:, k] = gamma[:, k] * upper
        return taken

    def _relabelled(self, gamma: np.ndarray) -> np.ndarray:
        """Some subjects each go wholly to one expert, which frees them from their modes."""
        k, draw = gamma.shape[1], self.features.draw_by_subject
        chosen = draw(self.rng) < self.rng.uniform(0.05, 0.4)
        return np.where(chosen[:, None], np.eye(k)[(k * draw(self.rng)).astype(int)], gamma)

    def _sharpened(self, theta: np.ndarray) -> Optimum:
        """The gate made to separate the rows, and tilted."""
        alpha, rng = self.layout.unpack(theta).alpha, self.rng
        size = np.linalg.norm(alpha - alpha.mean(0)) + _NONZERO
        alpha *= np.clip(rng.uniform(*_SHARP_GATE) / size, 1, 30)
        alpha += rng.uniform(0, 3) * rng.normal(size=alpha.shape) / alpha.shape[1] ** 0.5
        if rng.random() < 0.5:  # move one expert's boundary far
            tilt = rng.uniform(4, 20) * rng.normal(size=alpha.shape[1]) / alpha.shape[1] ** 0.5
            alpha[rng.integers(len(alpha))] += tilt
        return self._with_gate(theta, alpha)

    def _with_gate(self, theta: np.ndarray, alpha: np.ndarray) -> Optimum:
        theta = theta.copy()
        theta[self.layout.slices["alpha"]] = (alpha[1:] - alpha[0]).ravel()
        return Optimum(
            theta, soften(scipy.special.softmax(self.features.gate @ alpha.T, 1), _SHARP_TRACE)
        )


def even_splits(
    features: Features, k: int, rng: np.random.Generator
) -> Iterator[tuple[str, np.ndarray]]:
    """An endless stream of (kind, responsibilities [rows, k]) with about equal shares."""
    for kind, score in features.scores(rng):
        yield kind, soften(np.eye(k)[_cut(features, k, rng, score, _EVEN)])


def _cut(
    features: Features, k: int, rng: np.random.Generator, score: np.ndarray, concentration: float
) -> np.ndarray:
    cuts = np.cumsum(rng.dirichlet(np.full(k, concentration)))[:-1]
    labels = np.searchsorted(cuts, features.ranks(score))
    if k > 2 and rng.random() < 0.5:  # cut the rest along another line
        _, other = next(features.scores(rng, skip=int(rng.integers(8))))
        rest = features.ranks(other, features.weights * (labels > 0))
        within = (cuts[1:] - cuts[0]) / (1 - cuts[0])
        labels = np.where(labels > 0, 1 + np.searchsorted(within, rest), 0)
    return labels


def soften(gamma: np.ndarray, share: float = _SOFT) -> np.ndarray:
    """Leave every expert a little of every row, so that none starts undetermined."""
    gamma = gamma + share / gamma.shape[1]
    return gamma / gamma.sum(1, keepdims=True)
