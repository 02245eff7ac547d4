"""The search for the best optimum: many short runs, an accurate ranking, a few full climbs."""

import functools
import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import linear_sum_assignment

from memoe_ppl.inference.integration.quadrature import COARSE, ROUGH
from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.likelihoods.interface import Likelihood, Run
from memoe_ppl.inference.search.features import Features
from memoe_ppl.inference.search.guide import Guide
from memoe_ppl.inference.search.newton import Finish
from memoe_ppl.inference.search.starts import NEARBY, Optimum, Proposal, Proposer

SAME_OPTIMUM = 0.1  # log-likelihoods that differ by less count as one optimum
_PROGRESS = 0.5  # a round that gains less has found nothing new
_MOST_ROUNDS = 10
_CONVINCING = 8  # fresh starts that reach one optimum, after which no more rounds are needed
FEW_HITS = 4  # an optimum that fewer fresh starts reach may well hide a better one
_PARENTS = 5  # optima near which further starts are made
_UNGUIDED = 5  # where there is a guide, one fresh start in this many does without it
_FOLLOWED = 3  # of a round's distinct sketches
_FAR_AHEAD = 50.0  # a start with this lead over all others climbs at full accuracy at once
_SMALL = 0.08  # share of the rows; a smaller expert could sit in many places, whatever agrees


@dataclass(eq=False)
class Start:
    """One start, and how far it was taken."""

    kind: str
    run: Run
    screened: float = -np.inf  # the objective after the short run
    same_as: "Start | None" = None  # an earlier start whose short run ended in the same place
    finish: Finish | None = None
    gamma: np.ndarray | None = None  # responsibilities after the climb
    degenerate: bool = False
    sketch: Run | None = None  # the guide's short run, if it came first

    @property
    def leader(self) -> "Start":
        return self.same_as.leader if self.same_as else self

    @property
    def value(self) -> float:
        finish = self.leader.finish
        return -np.inf if finish is None else finish.point.value

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """A degenerate solution can have any likelihood, so it wins only where all are."""
        return bool(np.isfinite(self.value)), not self.leader.degenerate, self.value

    @property
    def sound(self) -> bool:
        return self.rank[:2] == (True, True)

    def reached(self, best: "Start") -> bool:
        return self.rank[:2] == best.rank[:2] and self.value > best.value - SAME_OPTIMUM


@dataclass
class Search:
    """Run it with `run`; it leaves its record in `starts`."""

    objective: Likelihood
    layout: Layout
    features: Features
    theta: np.ndarray  # before any fitting
    climb: Callable[[Run, float, bool], Finish]  # given the value to beat, and if no rival is near
    degenerate: Callable[[np.ndarray, np.ndarray, bool], bool]  # theta, experts' rows, if stalled
    report: Callable[[str], None]
    map: Callable[..., Iterable[Run]]  # the built-in map, or one that works in parallel
    guide: Guide | None = None
    starts: list[Start] = field(default_factory=list)

    @property
    def best(self) -> Start:
        return max(self.starts, key=lambda start: start.rank).leader

    def run(self, rng: np.random.Generator, n_starts: int | None) -> None:
        """Make `n_starts` starts; or, given None, go on until the best stands unchallenged."""
        if self.layout.n_experts == 1:
            self._round([Proposal("one expert", self.theta, np.ones((len(self.features.y), 1)))])
            return
        effort = self.objective.effort
        gamma_at = functools.partial(self.objective.responsibilities, accuracy=ROUGH)
        proposer = Proposer(self.features, self.layout, self.theta, gamma_at, rng)
        fresh, idle = proposer.fresh(), 0
        first = effort.first if n_starts is None else max(min(n_starts, 8), n_starts // 2)
        self._round(list(itertools.islice(fresh, first)))
        if n_starts is None and self._settled(first / 2):
            return
        most = n_starts or first + _MOST_ROUNDS * (effort.fresh + effort.nearby)
        while (left := most - len(self.starts)) > 0:
            before, optima = self.best.rank, self._optima()
            near = min(left, effort.nearby) if optima else 0
            far = min(left, effort.fresh + effort.nearby) - near
            nearby = [proposer.nearby(optima) for _ in range(near)]
            self._round([*itertools.islice(fresh, far), *nearby])
            idle = 0 if self.best.rank > (*before[:2], before[2] + _PROGRESS) else idle + 1
            patience = effort.patience if self._hits() >= FEW_HITS else 2 * effort.patience - 1
            if n_starts is None and (idle >= patience or (idle and self._settled(_CONVINCING))):
                return

    def climb_from(self, runs: Iterable[tuple[str, Run]]) -> None:
        """Climb from each (kind, run) in turn, and make no other start."""
        self.starts = [Start(kind, run) for kind, run in runs]
        for start in self.starts:
            start.screened = self.objective.value(start.run.theta, COARSE)
        for start in self.starts:
            if np.isfinite(start.screened):
                self._climb(start)

    def _hits(self) -> int:
        """The fresh starts that reached the best optimum."""
        best = self.best
        return sum(start.reached(best) for start in self.starts if start.kind not in NEARBY)

    def _settled(self, hits: float) -> bool:
        best = self.best
        if best.gamma is None or not best.sound or self._hits() < hits:
            return False
        return np.average(best.gamma, 0, self.features.weights).min() > _SMALL

    def _optima(self) -> list[Optimum]:
        """The best distinct ones; degenerate ones only if there is no other."""
        found: list[Start] = []
        for start in sorted(self.starts, key=lambda start: start.rank, reverse=True):
            if start.finish and (not found or (start.sound and not start.reached(found[-1]))):
                found.append(start)
        pairs = [(start.finish, start.gamma) for start in found[:_PARENTS]]
        return [
            Optimum(end.point.theta, gamma) for end, gamma in pairs if end and gamma is not None
        ]

    def _round(self, proposals: list[Proposal]) -> None:
        starts = [Start(p.kind, Run(p.theta, p.gamma, 0)) for p in proposals]
        going = starts if self.guide is None else self._guided(self.guide, starts, proposals)
        short = functools.partial(_short, self.objective)
        for start, run in zip(going, self.map(short, [s.run for s in going]), strict=True):
            self.report(f"start {len(self.starts) + starts.index(start) + 1}")
            start.run = run
            self._screen(start, [*self.starts, *starts])
        self.starts += starts
        waiting = [s for s in self.starts if s.finish is None and np.isfinite(s.screened)]
        waiting.sort(key=lambda start: (start.degenerate, -start.screened))
        allowed = max(2, int(self.objective.effort.climbed * len(going)))
        for start in waiting[: 2 * allowed]:
            if allowed and self._promising(start):
                self._climb(start)
                allowed -= start.sound

    def _guided(self, guide: Guide, starts: list[Start], proposals: list[Proposal]) -> list[Start]:
        """Sketch most fresh starts with the guide. Returns the starts that need a short run."""
        fresh = [pair for pair in zip(starts, proposals, strict=True) if pair[0].kind not in NEARBY]
        guided = [pair for count, pair in enumerate(fresh, 1) if count % _UNGUIDED]
        distinct: list[tuple[Start, Run]] = []
        sketches = self.map(guide.sketch, [proposal for _, proposal in guided])
        for (start, _), sketch in zip(guided, sketches, strict=True):
            if not _finite(sketch):
                continue
            earlier = (s for s in (*self.starts, *starts) if s.sketch and not s.same_as)
            alike = (s for s in earlier if s.sketch and self._alike(sketch.gamma, s.sketch.gamma))
            start.kind, start.same_as = f"{start.kind}, guided", next(alike, None)
            start.sketch = sketch
            start.run = sketch._replace(theta=guide.carry(sketch, self.layout, self.theta))
            distinct += [] if start.same_as else [(start, sketch)]
        if len(distinct) > _FOLLOWED:
            distinct.sort(key=lambda pair: -guide.likelihood.value(pair[1].theta, ROUGH))
        followed = [start for start, _ in distinct[:_FOLLOWED]]
        return [start for start in starts if start.sketch is None or start in followed]

    def _screen(self, start: Start, others: list[Start]) -> None:
        if not _finite(start.run):
            return
        theta, gamma, _ = start.run
        for other in others:
            if np.isfinite(other.screened) and self._alike(gamma, other.run.gamma):
                start.same_as = other
                return
        start.screened = self.objective.value(theta, ROUGH)
        start.degenerate = self.degenerate(theta, self.features.weights @ gamma, False)

    def _alike(self, ours: np.ndarray, theirs: np.ndarray) -> bool:
        weights = self.features.weights
        sizes = weights @ ours, weights @ theirs
        if (np.abs(np.sort(sizes[0]) - np.sort(sizes[1])) > 0.02 * np.sort(sizes[0])).any():
            return False
        matched = theirs[:, linear_sum_assignment(-(ours.T * weights) @ theirs)[1]]
        return bool((weights @ np.abs(ours - matched) < 0.01 * sizes[0]).all())

    def _promising(self, start: Start) -> bool:
        """Whether a climb as long as any seen so far, with room to spare, could reach the best."""
        best = self.best
        if not best.sound:
            return True
        rises = [s.value - s.screened for s in self.starts if s.finish and s.sound]
        return not start.degenerate and start.screened + 2 * max(rises) + 10 > best.value

    def _climb(self, start: Start) -> None:
        self.report(f"climbing from start {self.starts.index(start) + 1}")
        best, rivals = self.best, (s.screened for s in self.starts if s is not start)
        alone = max(rivals, default=-np.inf) < start.screened - _FAR_AHEAD
        start.finish = self.climb(start.run, best.value if best.sound else -np.inf, alone)
        if start.finish.status != "failed":
            theta, accuracy = start.finish.point.theta, start.finish.point.accuracy
            start.gamma = self.objective.responsibilities(theta, accuracy)
            rows, stalled = self.features.weights @ start.gamma, start.finish.status != "converged"
            start.degenerate = self.degenerate(theta, rows, stalled)


def _short(objective: Likelihood, run: Run) -> Run:
    return objective.short(run.theta, run.gamma)


def _finite(run: Run) -> bool:
    return bool(np.isfinite(run.theta).all() and np.isfinite(run.gamma).all())
