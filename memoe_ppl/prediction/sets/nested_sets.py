"""All the highest-density sets of each new row, named by the log of the mass that they leave out.

A response's score is the log tail of the smallest set that holds it. Calibration needs only that
scores and sets agree: a set holds the responses whose score is at least its log tail.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from memoe_ppl.prediction.predictive.new_rows import Predictive
from memoe_ppl.prediction.sets.censored_sets import censored_log_tails, censored_sets
from memoe_ppl.prediction.sets.highest_density import Pieces, log_tails, sets_leaving
from memoe_ppl.prediction.sets.histograms import Histogram, least_width
from memoe_ppl.prediction.sets.mixtures import predictive_mixture
from memoe_ppl.prediction.sets.numerical import (
    RowPredictive,
    as_pieces,
    numerical_predictives,
    numerical_sets,
)

_SHALLOWEST = -1e-4  # a set of less mass is the mode, for every purpose
# A numerical distribution is made as for sets of this level, whatever set is asked of it
_ACCURACY = 0.98
# A numerical distribution ends where its grid or its draws do, and a wrong model's responses lie
# beyond. So it gets faint tails that fall as Cauchy's do, out to so many times its own range.
_FAINT_MASS, _FAINT_REACH, _FAINT_CELLS = 1e-5, 1e6, 200
_DEEPEST = np.log(1e-12)  # for a numerical distribution; less mass is lost in the sum of its cells
_BISECTIONS = 14  # they give a score three digits


class Nested(NamedTuple):
    sets: list[Pieces]
    scores: np.ndarray  # [rows], or NaN if they were not asked for


def shortest_sets(predictive: Predictive, level: float) -> Pieces:
    if not _is_normal_mixture(predictive):
        return numerical_sets(predictive, level)
    return _of_mixture(predictive, [np.full(len(predictive.new.y), np.log1p(-level))]).sets[0]


def _is_normal_mixture(predictive: Predictive) -> bool:
    """Before any censoring."""
    return predictive.problem.density.linear or predictive.problem.density.censored


def _of_mixture(predictive: Predictive, tails: Sequence[np.ndarray], score: bool = False) -> Nested:
    mixture, new = predictive_mixture(predictive), predictive.new
    if predictive.problem.density.linear:
        sets = [sets_leaving(mixture, tail) for tail in tails]
        return Nested(sets, log_tails(mixture, new.y) if score else new.y * np.nan)
    sets = [censored_sets(mixture, new.bounds, tail) for tail in tails]
    return Nested(sets, censored_log_tails(mixture, new.bounds, new.y) if score else new.y * np.nan)


def nested_sets(predictive: Predictive, tails: Sequence[np.ndarray], score: bool = False) -> Nested:
    """The sets for each of some log `tails` [rows], and with `score` the responses' scores."""
    problem, new = predictive.problem, predictive.new
    tails, scores = [np.minimum(tail, _SHALLOWEST) for tail in tails], np.full(len(new.y), np.nan)
    if _is_normal_mixture(predictive):
        return _of_mixture(predictive, tails, score)
    ends: list[dict[int, tuple[np.ndarray, np.ndarray]]] = [{} for _ in tails]
    for distribution in numerical_predictives(predictive, _ACCURACY):
        tailed = _Tailed.of(distribution, problem.density.support)
        for found, tail in zip(ends, tails, strict=True):
            for value in np.unique(tail[distribution.rows]):
                found |= dict.fromkeys(
                    distribution.rows[tail[distribution.rows] == value], tailed.leaving(value)
                )
        for y in np.unique(new.y[distribution.rows]) if score else ():
            scores[distribution.rows[new.y[distribution.rows] == y]] = tailed.score(y)
    return Nested([as_pieces(found) for found in ends], scores)


class _Tailed(NamedTuple):
    """A numerical distribution with faint tails."""

    distribution: RowPredictive
    whole: bool
    limits: tuple[float, float]  # of the response

    @classmethod
    def of(cls, distribution: RowPredictive, support: str) -> "_Tailed":
        whole = support in ("count", "binary")
        low = min(part.edges[0] for part in distribution.parts)
        high = max(part.edges[-1] for part in distribution.parts)
        floor = 0.0 if support != "real" and low >= -0.5 * whole else -np.inf
        unit = support == "binary" or (support == "bounded" and floor == 0 and high <= 1)
        ceiling = 1.0 if unit else distribution.top
        heaviest = max(distribution.parts, key=lambda part: part.masses.sum())
        centre = heaviest.edges[
            np.searchsorted(heaviest.masses.cumsum(), heaviest.masses.sum() / 2)
        ]
        width = max(high - low, least_width(centre))
        reach = np.arcsinh(_FAINT_REACH)
        edges = centre + width * np.sinh(np.linspace(-reach, reach, 2 * _FAINT_CELLS + 1))
        edges = np.floor(edges) + 0.5 if whole else edges
        edges = np.unique(np.clip(edges, floor - 0.5 * whole, ceiling + 0.5 * whole))
        faint = Histogram(edges, _FAINT_MASS / np.pi * np.diff(np.arctan((edges - centre) / width)))
        return cls(
            distribution._replace(parts=[*distribution.parts, faint]), whole, (floor, ceiling)
        )

    def leaving(self, log_tail: float) -> tuple[np.ndarray, np.ndarray]:
        if log_tail < _DEEPEST:
            return self.distribution.possible(np.array(self.limits[:1]), np.array(self.limits[1:]))
        return self.distribution.shortest_set(-np.expm1(log_tail), self.whole)

    def score(self, y: float) -> float:
        """By bisection on the sets themselves, so that it treats atoms and noise as they do."""

        def holds(depth: float) -> bool:
            lower, upper = self.leaving(max(-np.exp(depth), _DEEPEST))
            return bool(((lower <= y) & (y <= upper)).any())

        shallow, deep = np.log(-_SHALLOWEST), np.log(-_DEEPEST)
        if holds(shallow):
            return 0.0
        if not holds(deep):
            return 2 * _DEEPEST
        for _ in range(_BISECTIONS):
            middle = (shallow + deep) / 2
            shallow, deep = (shallow, middle) if holds(middle) else (middle, deep)
        return max(-np.exp(deep), _DEEPEST)
