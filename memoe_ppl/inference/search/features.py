"""What starts are made from.

Every start is a random *function* of standardised data, never a draw for each row. So it does
not depend on the order of rows, on subjects' names or on units, and a subject of weight 2 is
treated as two copies would be.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from memoe_ppl.inference.floors import TINY

_DRAWS = 4096  # subjects whose ranks lie closer than one part in this many share a random number
_CONSTANT = 1e-6  # a standardised column with a smaller range is the intercept
_LEAST_SQUARES = 1e-3  # of the residuals' variance; a subject fitted exactly is then no outlier
_TIE_BREAK = 1e-4  # of a score's size; small enough to reorder little but ties


@dataclass(frozen=True)
class Features:
    """Every array has one entry a row."""

    y: np.ndarray  # the residual from one regression
    x: np.ndarray  # the experts' standardised columns
    gate: np.ndarray  # the gate's
    residual: np.ndarray  # y less the subject's own trend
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
        count, q = len(weights), z.shape[1]
        gram, moment = np.zeros((count, q, q)), np.zeros((count, q, 1))
        np.add.at(gram, subject, z[:, :, None] * z[:, None])
        np.add.at(moment, subject, (z * y[:, None])[..., None])
        trends = np.linalg.solve(gram + 0.5 * np.eye(q), moment)[subject, :, 0]
        return cls(
            y, x, gate, y - (z * trends).sum(1), trends, weights[subject], subject, by_subject
        )

    @cached_property
    def covariates(self) -> np.ndarray:
        """The gate's columns that vary; failing those, the experts'."""
        varying = self.gate[:, np.ptp(self.gate, axis=0) > _CONSTANT]
        return varying if varying.shape[1] else self.x

    @cached_property
    def of_subjects(self) -> np.ndarray:
        """Each subject's trend, further slopes and log spread, standardised."""
        slopes = [self._subject_means(self.residual * column) for column in self.x.T]
        squares = self._subject_means(self.residual**2)
        spread = np.log(squares + _LEAST_SQUARES * self._spread**2 + TINY)
        return self._standardised(np.column_stack([self.trends, *slopes, spread]))

    @cached_property
    def of_rows(self) -> np.ndarray:
        """Each row's covariates and residual, standardised."""
        return self._standardised(np.column_stack([self.covariates, self.residual]))

    def ranks(self, score: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Weighted mid-ranks in (0, 1); ties go by the residual, and then stay ties."""
        score = score / max(np.abs(score).max(), TINY) + _TIE_BREAK * np.tanh(self.residual)
        score = self._subject_means(score) if self.by_subject else score
        return _mid_ranks(score, self.weights if weights is None else weights)

    def draw_by_subject(self, rng: np.random.Generator) -> np.ndarray:
        """A uniform random number for each subject."""
        return rng.random(_DRAWS)[(self._subject_ranks * (_DRAWS - 1) + 0.31).astype(int)]

    def distances(
        self,
        points: np.ndarray,
        count: int,
        rng: np.random.Generator,
        share: np.ndarray | float = 1,
    ) -> np.ndarray:
        """[rows, count] squared, from rows drawn in proportion to `share`, in a random metric."""
        scaled = points * rng.exponential(size=points.shape[1])
        order = self._row_order
        mass = np.cumsum((self.weights * share)[order])
        seeds = scaled[order[np.searchsorted(mass, mass[-1] * rng.random(count))]]
        return np.column_stack([((scaled - seed) ** 2).sum(1) for seed in seeds])

    def scores(self, rng: np.random.Generator, skip: int = 0) -> Iterator[tuple[str, np.ndarray]]:
        """An endless stream of lines along which to cut the rows, each with its name."""
        covariates, residual = self.covariates, self.residual
        columns = itertools.cycle(rng.permutation(covariates.shape[1]))
        kinds = ["covariate", "residual", "direction", "slope", "covariate", "trend", "direction"]
        for kind in itertools.islice(itertools.cycle([*kinds, "spread"]), skip, None):
            if kind == "covariate":
                yield "covariate split", covariates[:, next(columns)]
            elif kind == "direction":
                direction = rng.normal(size=covariates.shape[1])
                along = covariates @ direction / np.linalg.norm(direction)
                yield "covariate and residual split", along + residual / self._spread
            elif kind == "trend" and self.trends.shape[1]:
                yield "subject split", self.trends @ rng.normal(size=self.trends.shape[1])
            elif kind in ("slope", "trend"):
                yield "residual split", residual * (self.x @ rng.normal(size=self.x.shape[1]))
            else:
                yield "residual split", residual if kind == "residual" else np.abs(residual)

    @cached_property
    def _spread(self) -> float:
        return np.sqrt(np.average(self.residual**2, weights=self.weights)) + TINY

    @cached_property
    def _subject_ranks(self) -> np.ndarray:
        mixed = np.sin(self.y + self.x @ np.cos(np.arange(self.x.shape[1])))
        return _mid_ranks(self._subject_means(mixed), self.weights)

    @cached_property
    def _row_order(self) -> np.ndarray:
        both = np.hstack([self.of_rows, self.of_subjects])
        return np.argsort(both @ np.cos(np.arange(both.shape[1])), kind="stable")

    def _subject_means(self, values: np.ndarray) -> np.ndarray:
        return (np.bincount(self.subject, values) / np.bincount(self.subject))[self.subject]

    def _standardised(self, columns: np.ndarray) -> np.ndarray:
        centred = columns - np.average(columns, 0, self.weights)
        return centred / (np.sqrt(np.average(centred**2, 0, self.weights)) + _CONSTANT)


def _mid_ranks(score: np.ndarray, weights: np.ndarray) -> np.ndarray:
    _, group = np.unique(np.round(score, 9), return_inverse=True)
    mass = np.bincount(group, weights)
    return ((np.cumsum(mass) - mass / 2) / max(mass.sum(), TINY))[group]
