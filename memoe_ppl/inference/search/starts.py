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
)
# From a small Sigma the experts explain what they can before the random effects do. Much smaller,
# and it does not grow back within a short run.
_SMALL_ROOT = 0.1
_SHARP_GATE = 10.0, 50.0  # sizes of standardised gate coefficients that all but separate the rows
_EVEN, _UNEVEN = 6.0, 1.0  # Dirichlet concentrations of the experts' shares


class Proposal(NamedTuple):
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

    def fresh(self) -> Iterator[Proposal]:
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
            yield Proposal(
                name + ", small Sigma" * narrow, theta, soften(np.eye(k)[labels]), narrow
            )

    def nearby(self, optima: list[Optimum]) -> Proposal:
        """A change to one of `optima`, most often to the first."""
        rng, layout = self.rng, self.layout
        theta, gamma = optima[min(len(optima), rng.geometric(0.5)) - 1]
        possible = [True, True, True, len(optima) > 1, layout.own > 0, layout.gate > 1]
        kind = str(rng.choice([name for name, can in zip(NEARBY, possible, strict=True) if can]))
        if kind == "sharpen the gate":
            return Proposal(kind, *self._sharpened(theta))
        if kind == "shift the experts":
            theta, part = theta.copy(), layout.slices["beta"]
            size = np.exp(theta[layout.slices["log_sigma"]].mean()) if layout.scales else 0.5
            theta[part] += size * rng.normal(size=part.stop)
            return Proposal(kind, theta, self.responsibilities(theta))
        if kind == "relabel subjects":
            return Proposal(kind, theta, soften(self._relabelled(gamma)))
        size = self.features.weights @ gamma + 1e-9
        gone = rng.choice(len(size), p=size**-0.5 / (size**-0.5).sum())
        rest = (gamma + 1e-9) * (np.arange(len(size)) != gone)
        rest /= rest.sum(1, keepdims=True)
        if kind == "split and merge":
            taken = self._half_of_an_expert(rest)
        elif kind == "reseed an expert":
            distance = self.features.distances(self._points(), 1, rng)[:, 0]
            taken = rest * (self.features.ranks(distance) < rng.uniform(0.02, 0.25))[:, None]
        else:
            taken = rest * optima[rng.integers(len(optima))].gamma[:, [rng.integers(len(size))]]
        rest -= taken
        rest[:, gone] = taken.sum(1)
        return Proposal(kind, self.theta, soften(rest))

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
        chosen = draw(self.rng) < self.rng.uniform(0.1, 0.4)
        return np.where(chosen[:, None], np.eye(k)[(k * draw(self.rng)).astype(int)], gamma)

    def _sharpened(self, theta: np.ndarray) -> Optimum:
        """The gate made to separate the rows, and tilted a little."""
        alpha, theta = self.layout.unpack(theta).alpha, theta.copy()
        size = np.linalg.norm(alpha - alpha.mean(0)) + 1e-9
        alpha *= np.clip(self.rng.uniform(*_SHARP_GATE) / size, 1, 30)
        alpha += self.rng.uniform(0, 3) * self.rng.normal(size=alpha.shape) / alpha.shape[1] ** 0.5
        theta[self.layout.slices["alpha"]] = (alpha[1:] - alpha[0]).ravel()
        return Optimum(theta, soften(scipy.special.softmax(self.features.gate @ alpha.T, 1), 1e-6))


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


def soften(gamma: np.ndarray, share: float = 0.01) -> np.ndarray:
    """Leave every expert a little of every row, so that none starts undetermined."""
    gamma = gamma + share / gamma.shape[1]
    return gamma / gamma.sum(1, keepdims=True)
