"""How far draws that were chosen from a weighted pool can be trusted."""

from typing import NamedTuple

import numpy as np
import scipy.special

from memoe_ppl.arviz_lines import LARGEST_K, pareto_k
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.setup.parameters import dimensions
from memoe_ppl.inference.floors import TINY
from memoe_ppl.results.tables.estimates import coordinates, entry_name
from memoe_ppl.sampling.draws.importance import quantiles, tempered
from memoe_ppl.sampling.draws.parameters import Sample
from memoe_ppl.sampling.draws.proposal import effective

_FEWEST_EFFECTIVE = 200  # with fewer, a 5% point errs by over 0.15 deviations
_LARGEST_GAP = 0.25  # deviations between the draws' quantiles and the weighted pool's
_MOST_IDLE = 0.05  # the share of the posterior; more would decide a 5% or 95% point
_LEVELS = np.array([0.05, 0.5, 0.95])
_BLAMED_POINTS = 25  # the heaviest, by effective number; fewer would point anywhere by chance
_MOST_BLAMED = 5


class Verdict(NamedTuple):
    pareto_k: float
    effective: float  # points of the pool
    distinct: int  # draws
    flaw: str  # empty if the draws are sound
    at_fault: list[str]

    @property
    def attrs(self) -> dict[str, float | str]:
        return {
            "pareto_k": self.pareto_k,
            "importance_ess": self.effective,
            "distinct_draws": self.distinct,
            "poor_parameters": "; ".join(self.at_fault),
        }


def judge(solution: Solution, sample: Sample) -> Verdict:
    pool, distinct = sample.pool, len(np.unique(sample.chosen))
    k, count = pareto_k(sample.outside.log_ratios), effective(pool.weights)
    gaps, idle = _gaps(sample), sample.outside.shares
    dims, coords = dimensions(solution.problem), coordinates(solution)
    if idle.sum() > _MOST_IDLE:
        flaw = (
            f"Pareto k = {k:.2f}; about {idle.sum():.0%} of it lies far from them, where expert "
            f"{idle.argmax()} is not needed"
        )
        own = [dims[n][:1] == ("expert",) and at[0] == idle.argmax() for n, at in sample.entries]
        blame = np.array(own, float)
    elif not k <= LARGEST_K:
        flaw, blame = f"Pareto k = {k:.2f}, over {LARGEST_K}", _reach(sample)
    elif count < _FEWEST_EFFECTIVE:
        flaw, blame = f"Pareto k = {k:.2f}, but only {count:.0f} points count", _reach(sample)
    elif gaps.max() > _LARGEST_GAP:
        flaw = f"Pareto k = {k:.2f}, but a quantile is {gaps.max():.2f} deviations out"
        blame = gaps
    else:
        return Verdict(k, count, distinct, "", [])
    worst = [
        at
        for at in np.argsort(-blame, kind="stable")[:_MOST_BLAMED]
        if blame[at] >= blame.max() / 2
    ]
    entries = [sample.entries[at] for at in worst]
    return Verdict(
        k, count, distinct, flaw, [entry_name(n, dims[n], a, coords) for n, a in entries]
    )


def _gaps(sample: Sample) -> np.ndarray:
    """How far capped weights have left the draws from the pool, beyond what few draws explain."""
    wanted = quantiles(sample.values, _LEVELS, sample.pool.weights)
    margin = 2 * np.sqrt(_LEVELS * (1 - _LEVELS) / len(sample.chosen)) + 1 / len(sample.chosen)
    drawn, ends = sample.values[sample.chosen], _LEVELS + np.outer([-1, 1], margin)
    low, high = np.quantile(drawn, ends.clip(0, 1), axis=0)
    low[ends[0] < 0], high[ends[1] > 1] = -np.inf, np.inf
    deviation = (wanted[-1] - wanted[0]) / (2 * scipy.special.ndtri(_LEVELS[-1])) + TINY
    return np.maximum(low - wanted, wanted - high).max(0) / deviation


def _reach(sample: Sample) -> np.ndarray:
    """How much further out the heaviest points lie in each parameter than the draws do."""
    pool = sample.pool
    heaviest = np.argsort(-pool.log_ratios)[: 2 * _BLAMED_POINTS]
    weights = tempered(pool.log_ratios[heaviest], _BLAMED_POINTS)
    # The guard's points that the posterior rejects would make every tail look well covered.
    usual = sample.values[pool.log_ratios > np.median(pool.log_ratios)]
    low, middle, high = np.quantile(usual, scipy.special.ndtr([-1, 0, 1]), axis=0)
    gaps = sample.values[heaviest] - middle
    distance = np.abs(gaps) / (np.where(gaps > 0, high - middle, middle - low) + TINY)
    return np.maximum(weights @ np.minimum(distance, 10) ** 2 - 1, 0)
