"""Importance sampling from a proposal that adapts, and the choice of draws among its points.

The proposal is tuned on some rounds of points and then frozen. The pool from which the draws are
chosen, and from which Pareto k comes, is drawn afresh after that. If it is poor, it
serves to tune once more, and a second fresh pool stands whatever its k.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from memoe_ppl.arviz_lines import pareto_k
from memoe_ppl.inference.floors import TINY
from memoe_ppl.sampling.draws.proposal import StudentMixture, effective

_ROUND = 512  # points
_MOST_ROUNDS = 8
_TYPICAL = 128  # points that the density is told of
_SCOUTS = 64  # points in each far place
# Shares of a sample that are effective
_GOOD = 0.45  # the tuning stops
_SURPRISE = 0.5  # of what the tuning promised; the pool has found more, so it serves to tune again
_HOPELESS = 0.02  # neither more tuning nor a larger pool will help
_DOUBTFUL_K = 0.6  # a pool's k errs by 0.1, so from here on it may well be over the limit
# The guard's share and widening: bold while it explores, and frugal in the pool
_EXPLORING, _GUARDING = (0.2, 1.3), (0.08, 1.1)
_SMALLEST_POOL = 1024  # for a Pareto k that means something
_LARGEST_POOL = 6  # times the draws, at effort 1
_FEW_COPIES = 0.05  # the share of the draws that may repeat another
_LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])  # of the quantiles that the choice preserves
_IMPROVING = 1.1  # a round of adaptation that gains less has stalled
_NO_WEIGHT = 1e4  # a log ratio this far below the largest stands for minus infinity
_SAME_POWER = 1e-6  # tempering needs its power no more exactly


class LogDensity(ABC):
    """A distribution known up to a constant, in coordinates where it is roughly the standard
    normal."""

    size: int
    # A power of 2; where evaluations are cheap, a hard distribution gets so many times more
    effort = 1

    @abstractmethod
    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Minus infinity outside the distribution's support."""

    def attend_to(self, points: np.ndarray, closely: bool) -> None:  # noqa: B027 (if it is exact)
        """Be told of points that are typical of the distribution, where the values must be
        accurate: enough to tune a proposal, or `closely`, to weight the draws."""

    def far_places(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The means and roots of covariances of regions far from the mode that may hold mass."""
        return []


class Pool(NamedTuple):
    """Points of one proposal, without those outside the support."""

    points: np.ndarray
    log_density: np.ndarray
    log_ratios: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        return scipy.special.softmax(self.log_ratios)

    @property
    def efficiency(self) -> float:
        return effective(self.weights) / len(self.points)


class Outside(NamedTuple):
    """What points in other places found, when weighted together with a pool."""

    shares: np.ndarray  # of the distribution's mass, in each place
    log_ratios: np.ndarray  # of the pool's points and of these


def importance_sample(
    density: LogDensity, draws: int, rng: np.random.Generator
) -> tuple[Pool, Outside]:
    """A pool large enough to choose `draws` points from, if that can be had."""
    tuning = _Tuning(density, rng)
    largest = _LARGEST_POOL * density.effort * max(draws, _SMALLEST_POOL)
    for last_attempt in False, True:
        promised = tuning.run()
        density.attend_to(tuning.typical, closely=True)
        proposal = tuning.mixture.guarded(*_GUARDING)
        pool, tried = _evaluate(density, proposal, _ROUND, rng), _ROUND
        while len(pool.points) < max(2 * draws, _SMALLEST_POOL) or (
            _copies(draws * pool.weights) > _FEW_COPIES
            and len(pool.points) < largest
            and pool.efficiency > (_HOPELESS if last_attempt else _SURPRISE * promised)
            and promised > _HOPELESS
        ):
            more = _evaluate(density, proposal, _ROUND, rng)
            pool, tried = Pool(*map(np.concatenate, zip(pool, more, strict=True))), tried + _ROUND
        sound = pool.efficiency > _SURPRISE * promised and pareto_k(pool.log_ratios) <= _DOUBTFUL_K
        if sound or last_attempt or promised < _HOPELESS:
            break
        tuning.learn(proposal, pool)
    return pool, _scout(density, proposal, pool, tried, rng)


@np.errstate(all="ignore")  # most scouts land where the density underflows
def _scout(
    density: LogDensity, proposal: StudentMixture, pool: Pool, tried: int, rng: np.random.Generator
) -> Outside:
    """Try the places that the density suspects. No proposal that grew from the mode gets there."""
    distributions = [StudentMixture.around(*place) for place in density.far_places()]
    far = [distribution.sample(_SCOUTS, rng) for distribution in distributions]
    points, values = np.vstack([pool.points, *far]), pool.log_density
    values = np.nan_to_num(
        np.concatenate([values, *map(density, far)]), nan=-np.inf, posinf=-np.inf
    )
    counts = np.array([tried] + [_SCOUTS] * len(distributions))
    blend = np.log(counts)[:, None] + [
        distribution.log_density(points) for distribution in (proposal, *distributions)
    ]
    log_ratios = values - scipy.special.logsumexp(blend, axis=0)
    weights = scipy.special.softmax(log_ratios)[len(pool.points) :]
    return Outside(weights.reshape(-1, _SCOUTS).sum(1), log_ratios)


class _Tuning:
    def __init__(self, density: LogDensity, rng: np.random.Generator) -> None:
        self.density, self.rng = density, rng
        self.mixture = StudentMixture.around(np.zeros(density.size), np.eye(density.size))
        self.rounds: list[tuple[StudentMixture, Pool]] = []
        self.typical = np.zeros((0, density.size))
        self.blend = np.zeros(0)  # at their points, the log of all proposals' densities and sizes

    def run(self) -> float:
        """Tune until the proposal is good or stops gaining. Returns its last efficiency."""
        found: list[float] = []
        while len(found) < _MOST_ROUNDS:
            proposal = self.mixture.guarded(*_EXPLORING)
            count = _ROUND * (self.density.effort if len(self.rounds) > 1 else 1)
            pool = _evaluate(self.density, proposal, count, self.rng)
            self.learn(proposal, pool)
            found.append(pool.efficiency)
            stalled = (
                len(found) > 2 and found[-1] < _IMPROVING * found[-2] and found[-1] > _GOOD / 2
            )
            hopeless = len(found) > 2 and max(found) < _HOPELESS
            if (len(self.rounds) > 1 and found[-1] > _GOOD) or stalled or hopeless:
                break
        return found[-1]

    def learn(self, proposal: StudentMixture, pool: Pool) -> None:
        """Fit the mixture to all points so far, as draws from the blend of all proposals so far."""

        def blend(distribution: StudentMixture, own: Pool, points: np.ndarray) -> np.ndarray:
            return np.log(len(own.points)) + distribution.log_density(points)

        earlier = [blend(*round_, pool.points) for round_ in self.rounds]
        self.rounds.append((proposal, pool))
        points, values, _ = map(np.concatenate, zip(*(p for _, p in self.rounds), strict=True))
        before = np.logaddexp.reduce([np.full(len(pool.points), -np.inf), *earlier])
        self.blend = np.logaddexp(np.append(self.blend, before), blend(proposal, pool, points))
        log_ratios = values - self.blend
        weights = tempered(log_ratios, min(len(points) / 8, 20 + 4 * self.density.size))
        self.mixture = self.mixture.fitted(points, weights)
        self.typical = points[self.rng.choice(len(points), _TYPICAL, p=weights)]
        self.density.attend_to(self.typical, closely=False)


def _evaluate(
    density: LogDensity, proposal: StudentMixture, count: int, rng: np.random.Generator
) -> Pool:
    points = proposal.sample(count, rng)
    values = density(points)
    inside = np.isfinite(values)
    if not inside.any():
        raise FloatingPointError("The density is not finite at any point that was tried.")
    points, values = points[inside], values[inside]
    return Pool(points, values, values - proposal.log_density(points))


def tempered(log_ratios: np.ndarray, fewest: float) -> np.ndarray:
    """Weights that sum to 1, flattened if need be until `fewest` points are effective."""

    def surplus(power: float) -> float:
        return effective(scipy.special.softmax(power * log_ratios)) - fewest

    log_ratios = np.maximum(log_ratios - log_ratios.max(), -_NO_WEIGHT)
    power = 1.0 if surplus(1.0) >= 0 else scipy.optimize.brentq(surplus, 0, 1, xtol=_SAME_POWER)
    return scipy.special.softmax(power * log_ratios)


def _copies(expected: np.ndarray) -> float:
    return float(np.maximum(expected - 1, 0).sum() / expected.sum())


def choose(pool: Pool, values: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` of the pool's points by their weights, in random order, and few of them twice.

    Where the weights would need many copies, they are capped instead, and no point repeats. The
    choice keeps the quantiles of `values` [points, n] closer to the pool's than chance would.
    """
    expected = count * pool.weights
    if _copies(expected) > 1.5 * _FEW_COPIES:
        ratios = np.maximum(pool.log_ratios - pool.log_ratios.max(), -_NO_WEIGHT)

        def capped(level: float) -> np.ndarray:
            return np.exp(np.minimum(ratios + level, 0))

        expected = capped(
            scipy.optimize.brentq(lambda at: capped(at).sum() - count, -50, _NO_WEIGHT)
        )
    edges = quantiles(values, _LEVELS, expected)
    below = (values[:, None] <= edges) - _LEVELS[:, None]
    features = (below / np.sqrt(_LEVELS * (1 - _LEVELS))[:, None]).reshape(len(values), -1)
    whole = np.floor(expected)
    copies = (whole + _round_in_balance(expected - whole, features, rng)).astype(int)
    return rng.permutation(np.arange(len(copies)).repeat(copies))


def _round_in_balance(
    chances: np.ndarray, features: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Round to 0 or 1 at random and keep the sum, by Deville and Tille's pivotal method.

    Two points at a time pass chance between them until one is decided. The odds lean towards the
    outcome that undoes the drift so far in the features' totals, which is as often either one.
    """
    chances, drift = chances.copy(), np.zeros(features.shape[1])
    held, *others = rng.permutation(len(chances))
    for other, luck in zip(others, rng.random(len(others)), strict=True):
        a, b, gap = chances[held], chances[other], features[held] - features[other]
        up, down = min(1 - a, b), min(a, 1 - b)
        fair = down / (up + down + TINY)
        lean = max(-1.0, min(1.0, 10 * (drift @ gap) / max(len(gap), 1)))
        step = up if luck < fair - lean * min(fair, 1 - fair) else -down
        chances[held], chances[other] = a + step, b - step
        drift += step * gap
        if abs(chances[other] - 0.5) < abs(chances[held] - 0.5):
            held = other
    return np.round(chances)


def quantiles(values: np.ndarray, levels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """[levels, n] of weighted `values` [points, n]."""
    return np.quantile(values, levels, axis=0, weights=weights, method="inverted_cdf")
