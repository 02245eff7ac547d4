"""The search for the best optimum: many short runs, an accurate ranking, a few full climbs."""

import functools
import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import linear_sum_assignment

from memoe_ppl.inference.integration.quadrature import COARSE
from memoe_ppl.inference.likelihoods.interface import Likelihood, Run
from memoe_ppl.inference.search.newton import Finish
from memoe_ppl.inference.search.starts import Features, split_and_merge, varied_starts

SAME_OPTIMUM = 0.1  # log-likelihoods that differ by less count as one optimum
_FIRST_ROUND = 8
_LATER_ROUNDS = 2
_CLIMBS_A_ROUND = 2


@dataclass
class Start:
    """One start, and how far it was taken."""

    kind: str
    run: Run
    screened: float = -np.inf  # the objective after the short run
    same_as: "Start | None" = None  # an earlier start whose short run ended in the same place
    finish: Finish | None = None
    gamma: np.ndarray | None = None  # responsibilities after the climb
    degenerate: bool = False

    @property
    def leader(self) -> "Start":
        return self.same_as or self

    @property
    def value(self) -> float:
        finish = self.leader.finish
        return -np.inf if finish is None else finish.point.value

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """A degenerate solution can have any likelihood, so it wins only where all are."""
        return bool(np.isfinite(self.value)), not self.leader.degenerate, self.value

    def reached(self, best: "Start") -> bool:
        return self.rank[:2] == best.rank[:2] and self.value > best.value - SAME_OPTIMUM


@dataclass
class Search:
    """Run it with `run`; it leaves its record in `starts`."""

    objective: Likelihood
    features: Features
    theta: np.ndarray  # where every short run begins
    climb: Callable[[Run, float, bool], Finish]  # given the value to beat, and if no start differs
    degenerate: Callable[[np.ndarray, np.ndarray], bool]  # given theta and each expert's rows
    report: Callable[[str], None]
    map: Callable[..., Iterable[Run]]  # the built-in map, or one that works in parallel
    starts: list[Start] = field(default_factory=list)

    @property
    def best(self) -> Start:
        return max(self.starts, key=lambda start: start.rank).leader

    def run(self, rng: np.random.Generator, n_starts: int | None) -> None:
        """Make `n_starts` starts; or, given None, go on until the best has been seen often."""
        k = self.objective.target.density.n_experts
        if k == 1:
            self._round([("one expert", np.ones((len(self.features.weights), 1)))])
            return
        fresh = varied_starts(self.features, k, rng)
        first = _FIRST_ROUND if n_starts is None else max(min(n_starts, 8), 3 * n_starts // 4)
        self._round(itertools.islice(fresh, first))
        if n_starts is None and 2 * self._hits() >= first:
            return
        for _ in range(_LATER_ROUNDS if n_starts is None else int(n_starts > first)):
            before = self.best.value
            gamma = self.best.gamma
            nearby = fresh if gamma is None else split_and_merge(self.features, gamma, rng)
            far, near = (8, 8) if n_starts is None else (0, n_starts - first)
            self._round([*itertools.islice(fresh, far), *itertools.islice(nearby, near)])
            if self._hits() >= 2 and self.best.value - before < 1:
                return

    def climb_from(self, runs: Iterable[tuple[str, Run]]) -> None:
        """Climb from each (kind, run) in turn, and make no other start."""
        self.starts = [Start(kind, run) for kind, run in runs]
        for start in self.starts:
            start.screened = self.objective.value(start.run.theta, COARSE)
            if np.isfinite(start.screened):
                self._climb(start)

    def _hits(self) -> int:
        best = self.best
        usable = best.rank[:2] == (True, True)
        return sum(start.reached(best) for start in self.starts) if usable else 0

    def _round(self, starts: Iterable[tuple[str, np.ndarray]]) -> None:
        before = len(self.starts)
        kinds, gammas = zip(*starts, strict=True)
        runs = self.map(functools.partial(self.objective.short, self.theta), gammas)
        for kind, run in zip(kinds, runs, strict=True):
            self.report(f"start {len(self.starts) + 1}")
            self.starts.append(self._screen(Start(kind, run)))
        waiting = [s for s in self.starts if s.finish is None and np.isfinite(s.screened)]
        waiting.sort(key=lambda start: (start.degenerate, -start.screened))
        allowed = max(_CLIMBS_A_ROUND, (len(self.starts) - before) // 8)
        for start in waiting[: 2 * allowed]:
            if allowed and self._promising(start):
                self._climb(start)
                allowed -= start.rank[:2] == (True, True)

    def _screen(self, start: Start) -> Start:
        theta, gamma, _ = start.run
        if not (np.isfinite(theta).all() and np.isfinite(gamma).all()):
            return start
        for other in self.starts:
            if np.isfinite(other.screened) and self._alike(gamma, other.run.gamma):
                start.same_as = other
                return start
        start.screened = self.objective.value(theta, COARSE)
        start.degenerate = self.degenerate(theta, self.features.weights @ gamma)
        return start

    def _alike(self, ours: np.ndarray, theirs: np.ndarray) -> bool:
        weights = self.features.weights
        distance = -(ours.T * weights) @ theirs
        matched = theirs[:, linear_sum_assignment(distance)[1]]
        return bool((weights @ np.abs(ours - matched) < 0.01 * (weights @ ours)).all())

    def _promising(self, start: Start) -> bool:
        """Whether a climb as long as any seen so far, with room to spare, could reach the best."""
        best = self.best
        if best.rank[:2] != (True, True):
            return True
        rises = [s.value - s.screened for s in self.starts if s.finish and not s.degenerate]
        return not start.degenerate and start.screened + 2 * max(rises) + 10 > best.value

    def _climb(self, start: Start) -> None:
        self.report(f"climbing from start {[s is start for s in self.starts].index(True) + 1}")
        best = self.best
        alone = all(other.leader is start for other in self.starts)
        start.finish = self.climb(start.run, best.value if best.rank[1] else -np.inf, alone)
        if start.finish.status != "failed":
            theta, accuracy = start.finish.point.theta, start.finish.point.accuracy
            start.gamma = self.objective.responsibilities(theta, accuracy)
            start.degenerate = self.degenerate(theta, self.features.weights @ start.gamma)
