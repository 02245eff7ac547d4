"""Starting responsibilities.

Every start is a random *function* of standardised data, never a draw for each row. So it does
not depend on the order of rows, on subjects' names or on units, and a subject of weight 2 is
treated as two copies would be.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Features:
    """What starts are made from. Every array has one entry a row."""

    gate: np.ndarray  # the gate's standardised columns that vary
    x: np.ndarray  # the experts' standardised columns
    residual: np.ndarray  # from one regression, less the subject's own trend
    trends: np.ndarray  # the subject's own trend: its coefficients on z
    weights: np.ndarray
    subject: np.ndarray
    by_subject: bool  # whether a subject's rows share their label

    @classmethod
    def of(
        cls,
        y: np.ndarray,
        x: np.ndarray,
        z: np.ndarray,
        gate: np.ndarray,
        subject: np.ndarray,
        weights: np.ndarray,
        by_subject: bool,
    ) -> "Features":
        """From standardised columns, `y` being residuals already."""
        count, q = len(weights), z.shape[1]
        gram, moment = np.zeros((count, q, q)), np.zeros((count, q, 1))
        np.add.at(gram, subject, z[:, :, None] * z[:, None])
        np.add.at(moment, subject, (z * y[:, None])[..., None])
        trends = np.linalg.solve(gram + 0.5 * np.eye(q), moment)[subject, :, 0]
        varying = gate[:, np.ptp(gate, axis=0) > 1e-6]
        residual = y - (z * trends).sum(1)
        return cls(varying, x, residual, trends, weights[subject], subject, by_subject)

    def ranks(self, score: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Weighted mid-ranks in (0, 1); ties go by the residual, and then stay ties."""
        weights = self.weights if weights is None else weights
        score = score / max(np.abs(score).max(), 1e-300) + 1e-4 * np.tanh(self.residual)
        if self.by_subject:
            score = (np.bincount(self.subject, score) / np.bincount(self.subject))[self.subject]
        _, group = np.unique(np.round(score, 9), return_inverse=True)
        mass = np.bincount(group, weights)
        return ((np.cumsum(mass) - mass / 2) / max(mass.sum(), 1e-300))[group]


def varied_starts(
    features: Features, n_experts: int, rng: np.random.Generator
) -> Iterator[tuple[str, np.ndarray]]:
    """An endless stream of (kind, responsibilities [rows, K])."""
    for kind, score in _scores(features, rng):
        cuts = np.cumsum(rng.dirichlet(np.full(n_experts, 6.0)))[:-1]
        labels = np.searchsorted(cuts, features.ranks(score))
        if n_experts > 2 and rng.random() < 0.5:  # cut the rest along another line
            _, other = next(_scores(features, rng, skip=int(rng.integers(8))))
            rest = features.ranks(other, features.weights * (labels > 0))
            within = (cuts[1:] - cuts[0]) / (1 - cuts[0])
            labels = np.where(labels > 0, 1 + np.searchsorted(within, rest), 0)
        yield kind, _soften(np.eye(n_experts)[labels])


def split_and_merge(
    features: Features, gamma: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[str, np.ndarray]]:
    """An endless stream of starts near a solution: merge two experts, then split one."""
    k = gamma.shape[1]
    for _, score in _scores(features, rng, skip=int(rng.integers(8))):
        size = features.weights @ gamma + 1e-9
        gone = rng.choice(k, p=(1 / size) / (1 / size).sum())
        others = np.delete(np.arange(k), gone)
        new = gamma.copy()
        new[:, others] += new[:, [gone]] * _soften(
            gamma[:, others] / np.maximum(gamma[:, others].sum(1, keepdims=True), 1e-300)
        )
        size = features.weights @ new[:, others]
        split = rng.choice(others, p=size / size.sum())
        upper = features.ranks(score, features.weights * new[:, split]) > rng.uniform(0.25, 0.75)
        new[:, gone], new[:, split] = new[:, split] * upper, new[:, split] * ~upper
        yield "split and merge", _soften(new)


def _scores(
    features: Features, rng: np.random.Generator, skip: int = 0
) -> Iterator[tuple[str, np.ndarray]]:
    """Lines along which to cut the rows."""
    covariates = features.gate if features.gate.shape[1] else features.x
    columns = itertools.cycle(rng.permutation(covariates.shape[1]))
    spread = np.sqrt(np.average(features.residual**2, weights=features.weights)) + 1e-300
    kinds = ["covariate", "residual", "direction", "slope", "covariate", "trend", "direction"]
    for kind in itertools.islice(itertools.cycle([*kinds, "spread"]), skip, None):
        if kind == "covariate":
            yield "covariate split", covariates[:, next(columns)]
        elif kind == "direction":
            direction = rng.normal(size=covariates.shape[1])
            along = covariates @ direction / np.linalg.norm(direction)
            yield "covariate and residual split", along + features.residual / spread
        elif kind == "trend" and features.trends.shape[1]:
            yield "subject split", features.trends @ rng.normal(size=features.trends.shape[1])
        elif kind in ("slope", "trend"):
            direction = rng.normal(size=features.x.shape[1])
            yield "residual split", features.residual * (features.x @ direction)
        else:
            residual = features.residual
            yield "residual split", residual if kind == "residual" else np.abs(residual)


def _soften(gamma: np.ndarray) -> np.ndarray:
    """Leave every expert a little of every row, so that none starts undetermined."""
    gamma = gamma + 0.01 / gamma.shape[1]
    return gamma / gamma.sum(1, keepdims=True)
