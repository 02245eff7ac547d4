"""The search for the best optimum: many short runs, an accurate ranking, a few full
optimisations."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np
from scipy.optimize import linear_sum_assignment

from memoe_ppl.inference.integration.quadrature import COARSE, ROUGH
from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.likelihoods.interface import Likelihood, Run
from memoe_ppl.inference.search.features import Features
from memoe_ppl.inference.search.guide import Guide
from memoe_ppl.inference.search.newton import Finish
from memoe_ppl.inference.search.starts import NEARBY, Optimum, Proposer, StartingPoint
from memoe_ppl.running import in_threads

T = TypeVar("T")
SAME_OPTIMUM = 0.1  # log-likelihoods that differ by less count as one optimum
_PROGRESS = 0.5  # a round that gains less has found nothing new
_ROUNDS = 3, 12  # the most that follow the first: on many rows, and on few
_ROW_ROUNDS = 45_000  # rows times rounds, between those limits
_PLAIN_GATE, _BROADEST = 10, 2.5  # coefficients; a larger gate gets up to so many times the rounds
MANY_HITS = 8  # fresh starts that reach one optimum, after which no more of them are needed
FEW_HITS = 4  # an optimum that fewer fresh starts reach may well hide a better one
_PARENTS = 8  # optima near which further starts are made
_UNGUIDED = 5  # where there is a guide, one fresh start in this many does without it
_FOLLOWED = 3  # of a round's distinct sketches
_FAR_AHEAD = 50.0  # a start with this lead over all others is optimised at full accuracy at once
_UNANIMOUS = 0.6  # share of the first round; it is enough if all those starts agree
_SMALL = 0.08  # share of the rows; a smaller expert could sit in many places, whatever agrees
_NEAR_THE_TOP = 10.0  # of log-likelihood
_SURPRISE = 3.0  # of log-likelihood; what an optimisation may gain beyond any so far
_RUGGED = 2  # other optima near the top; where so many were found, more are likely to exist
# Shares of each expert's rows in which two runs may differ: to be the same without a look at their
# values, to be the same if their values are close, and to be of one shape.
_IDENTICAL, _SIMILAR, _RELATED = 0.01, 0.1, 0.3
_CLOSE = 0.3  # of log-likelihood, after a short run


@dataclass(eq=False)
class Start:
    """One start, and how far it was taken."""

    kind: str
    run: Run
    screened: float = -np.inf  # the objective after the short run
    same_as: "Start | None" = None  # an earlier start whose short run ended in the same place
    sizes: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the experts' rows, ascending
    finish: Finish | None = None
    gamma: np.ndarray | None = None  # responsibilities after the optimisation
    degenerate: bool = False
    sketch: Run | None = None  # the guide's short run, if it came first
    follows: bool = False  # whether that ended where an earlier start's did
    passed_over: bool = False  # whether it went no further than that

    @property
    def leader(self) -> "Start":
        return self.same_as.leader if self.same_as else self

    @property
    def value(self) -> float:
        finish = self.leader.finish
        return -np.inf if finish is None else finish.point.value

    @property
    def end(self) -> Optimum:
        """Where it got to, by its optimisation or else by its short run."""
        if self.finish is None or self.gamma is None:
            return Optimum(self.run.theta, self.run.gamma)
        return Optimum(self.finish.point.theta, self.gamma)

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """A degenerate solution can have any likelihood, so it wins only where all are."""
        return math.isfinite(self.value), not self.leader.degenerate, self.value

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
    optimise: Callable[[Run, float, bool], Finish]  # given the value to beat, and if it is alone
    degenerate: Callable[[np.ndarray, np.ndarray, bool], bool]  # theta, experts' rows, if stalled
    report: Callable[[str], None]
    map: Callable[..., Iterable[list[Run]]]  # the built-in map, or one that works in parallel
    guide: Guide | None = None
    stands_in: bool = False  # whether the guide's short runs are the only ones
    starts: list[Start] = field(default_factory=list)

    @property
    def best(self) -> Start:
        return max(self.starts, key=lambda start: start.rank).leader

    def run(self, rng: np.random.Generator, n_starts: int | None) -> None:
        """Make `n_starts` starts; or, given None, go on until the best stands unchallenged."""
        if self.layout.n_experts == 1:
            only = StartingPoint("one expert", self.theta, np.ones((len(self.features.y), 1)))
            self._optimise_some(self._sweep([only]))
            return
        effort = self.objective.effort
        gamma_at = self.objective.guess_responsibilities
        proposer = Proposer(self.features, self.layout, self.theta, gamma_at, rng)
        fresh, idle = proposer.fresh(), 0
        first = effort.first if n_starts is None else max(min(n_starts, 8), n_starts // 2)
        self._first_round(list(itertools.islice(fresh, first)), may_stop=n_starts is None)
        if n_starts is None and self._settled(first / 2) and not self._challenged():
            return
        size = effort.fresh + effort.nearby
        rounds = np.clip(_ROW_ROUNDS / len(self.features.y), *_ROUNDS) * self._breadth
        most = n_starts or first + size * int(rounds)
        while (left := min(size, most - len(self.starts))) > 0:
            before, optima = self.best.rank, self._optima()
            far = left - min(left, effort.nearby) if optima else left
            if n_starts is None and optima and self._hits() >= MANY_HITS:
                far = 0
            nearby = proposer.nearby(optima, left - far)
            self._optimise_some(self._sweep([*itertools.islice(fresh, far), *nearby]))
            idle = 0 if self.best.rank > (*before[:2], before[2] + _PROGRESS) else idle + 1
            if n_starts is None and idle >= self._patience():
                return

    def optimise_from(self, runs: Iterable[tuple[str, Run]]) -> None:
        """Optimise from each (kind, run) in turn, and make no other start."""
        self.starts = [Start(kind, run) for kind, run in runs]
        for start in self.starts:
            start.screened = self.objective.value(start.run.theta, COARSE)
        for start in self.starts:
            if np.isfinite(start.screened):
                self._optimise(start)

    def is_independent(self, start: Start) -> bool:
        """Whether the start is evidence of its own for the optimum that it reached.

        Starts that the guide brought together are, only if the model then kept the guide's
        division of the rows. Otherwise the guide may be blind to what tells the experts apart.
        """
        if start.kind in NEARBY:
            return False
        if start.sketch is None or not start.follows:
            return True
        end = start.leader.gamma
        return end is not None and self._alike(start.sketch.gamma, end, _RELATED)

    def _hits(self) -> int:
        """The independent starts that reached the best optimum."""
        best = self.best
        return sum(start.reached(best) and self.is_independent(start) for start in self.starts)

    def _settled(self, hits: float) -> bool:
        best = self.best
        if best.gamma is None or not best.sound or self._hits() < hits:
            return False
        return self._evenly_shared(best.gamma)

    def _evenly_shared(self, gamma: np.ndarray) -> bool:
        return bool(np.average(gamma, 0, self.features.weights).min() > _SMALL)

    def _patience(self) -> float:
        """The rounds without progress after which to stop."""
        usual, if_rugged, if_unconfirmed = self.objective.effort.patience
        rugged = _is_rugged(start.value for start in self.starts if start.sound)
        return max(
            1 if self._settled(MANY_HITS) else usual,
            rugged * if_rugged * self._breadth,
            (self._hits() < FEW_HITS) * if_unconfirmed * self._breadth**2,
        )

    @property
    def _breadth(self) -> float:
        """A gate with many coefficients can separate the rows in many ways, each an optimum."""
        coefficients = (self.layout.n_experts - 1) * self.layout.gate
        return float(np.clip(coefficients / _PLAIN_GATE, 1, _BROADEST))

    def _challenged(self) -> bool:
        """Whether some start ended near the top, and not at the best optimum."""
        best = self.best
        others = (s for s in self.starts if not (s.degenerate or s.reached(best)))
        return any(max(s.value, s.screened) > best.value - _NEAR_THE_TOP for s in others)

    def _optima(self) -> list[Optimum]:
        """The best of each shape, optimised or not; a degenerate one only if there is no other."""
        starts, found = [s for s in self.starts if np.isfinite(s.screened)], list[Start]()
        for start in sorted(starts, key=lambda s: (s.degenerate, -max(s.value, s.screened))):
            if len(found) == _PARENTS or (found and start.degenerate):
                break
            if not any(self._alike(start.end.gamma, other.end.gamma, _RELATED) for other in found):
                found.append(start)
        return [start.end for start in found]

    def _first_round(self, proposals: list[StartingPoint], may_stop: bool) -> None:
        """A round that may leave out its last starts, if all before them end as one."""
        may_stop &= not self.guide and self.objective.together < len(proposals)
        count = round(_UNANIMOUS * len(proposals)) if may_stop else 0
        made = self._sweep(proposals[:count])
        leaders = {start.leader for start in self.starts}
        alone = leaders.pop() if len(leaders) == 1 else None
        if not (alone and not alone.degenerate and self._evenly_shared(alone.run.gamma)):
            made += self._sweep(proposals[count:])
        self._optimise_some(made)

    def _sweep(self, proposals: list[StartingPoint]) -> int:
        """Make the starts and screen them. Returns the number of short runs."""
        if not proposals:
            return 0
        starts = [Start(p.kind, Run(p.theta, p.gamma, 0)) for p in proposals]
        going, shorts, together = starts, self.objective.shorts, self.objective.together
        if self.guide and not self.starts:
            self.stands_in = self.guide.stands_in(self.objective, self.layout, proposals[0])
        if self.guide and self.stands_in:
            shorts = functools.partial(self.guide.shorts, self.layout)
            together = self.guide.likelihood.together
        elif self.guide:
            going = self._guided(self.guide, starts, proposals)
        for start, run in zip(
            going, self._in_groups(shorts, together, [s.run for s in going]), strict=True
        ):
            self.report(f"start {len(self.starts) + starts.index(start) + 1}")
            start.run = run
        self._screen([start for start in going if _finite(start.run)], [*self.starts, *starts])
        self.starts += starts
        return len(going)

    def _in_groups(
        self, shorts: Callable[[list[Run]], list[Run]], most: int, starts: list[Run]
    ) -> Iterable[Run]:
        """The data decide the groups, and not the number of threads or workers."""
        return itertools.chain.from_iterable(self.map(shorts, _groups(starts, most)))

    def _optimise_some(self, short_runs: int) -> None:
        """Optimise from the highest starts. At least half of the optimisations are kept for new
        shapes."""
        allowed = max(2, int(self.objective.effort.optimised * short_runs))
        waiting = [s for s in self.starts if s.finish is None and np.isfinite(s.screened)]
        waiting.sort(key=lambda start: (start.degenerate, -start.screened))
        tries, repeats, bar = 2 * allowed, allowed // 2, self._least_promising()
        for start in waiting:
            if not (allowed and tries):
                return
            promising = bar is None or (start.screened > bar and not start.degenerate)
            if not promising or ((known := self._familiar(start)) and not repeats):
                continue
            self._optimise(start)
            bar = self._least_promising()
            tries, allowed, repeats = tries - 1, allowed - start.sound, repeats - known

    def _familiar(self, start: Start) -> bool:
        """Whether a start of the same shape, and no lower, has been optimised."""
        return any(
            other.finish is not None
            and other.screened > start.screened - _CLOSE
            and self._alike(start.run.gamma, other.run.gamma, _RELATED)
            for other in self.starts
        )

    def _guided(
        self, guide: Guide, starts: list[Start], proposals: list[StartingPoint]
    ) -> list[Start]:
        """Sketch most fresh starts with the guide. Returns the starts that need a short run."""
        fresh = [pair for pair in zip(starts, proposals, strict=True) if pair[0].kind not in NEARBY]
        guided = [pair for count, pair in enumerate(fresh, 1) if count % _UNGUIDED]
        distinct: list[tuple[Start, Run]] = []
        sketches = self._in_groups(
            guide.likelihood.shorts,
            guide.likelihood.together,
            [guide.begin(proposal) for _, proposal in guided],
        )
        for (start, _), sketch in zip(guided, sketches, strict=True):
            if not _finite(sketch):
                continue
            earlier = (s for s in (*self.starts, *starts) if s.sketch and not s.same_as)
            alike = (s for s in earlier if s.sketch and self._alike(sketch.gamma, s.sketch.gamma))
            start.kind, start.same_as = f"{start.kind}, guided", next(alike, None)
            start.sketch, start.follows = sketch, start.same_as is not None
            start.run = sketch._replace(theta=guide.carry(sketch, self.layout, self.theta))
            distinct += [] if start.same_as else [(start, sketch)]
        if len(distinct) > _FOLLOWED:
            distinct.sort(key=lambda pair: -guide.likelihood.value(pair[1].theta, ROUGH))
        for start, _ in distinct[_FOLLOWED:]:
            start.passed_over = True
        return [start for start in starts if not (start.follows or start.passed_over)]

    def _screen(self, starts: list[Start], others: list[Start]) -> None:
        """Give each start a value, or join it to an earlier one, which saves optimising twice."""
        leaders = [other for other in others if np.isfinite(other.screened)]
        distinct = list[Start]()
        for start in starts:
            start.sizes = self._sizes(start.run.gamma)
            start.same_as = next(self._like(start, leaders + distinct, _IDENTICAL), None)
            distinct += [] if start.same_as else [start]
        groups = _groups([start.run.theta for start in distinct], self.objective.together)
        values = itertools.chain.from_iterable(in_threads(self.objective.values, groups))
        for start, value in zip(distinct, values, strict=True):
            theta, gamma, _ = start.run
            degenerate = self.degenerate(theta, self.features.weights @ gamma, False)
            close = [
                other
                for other in leaders
                if abs(value - other.screened) < _CLOSE
                and degenerate == other.degenerate
                and not (other.finish is not None and value > other.value + SAME_OPTIMUM)
            ]
            start.same_as = next(self._like(start, close, _SIMILAR), None)
            if start.same_as is None:
                start.screened, start.degenerate = value, degenerate
                leaders += [start] * bool(np.isfinite(value))

    def _like(self, start: Start, others: list[Start], share: float) -> Iterator[Start]:
        """Those whose short runs ended `_alike`."""
        if others:
            sizes = np.array([other.sizes for other in others])
            for other in itertools.compress(
                others, (abs(sizes - start.sizes) <= share * start.sizes).all(1)
            ):
                if self._alike(start.run.gamma, other.run.gamma, share):
                    yield other

    def _sizes(self, gamma: np.ndarray) -> np.ndarray:
        return np.sort(self.features.weights @ gamma)

    def _alike(self, ours: np.ndarray, theirs: np.ndarray, share: float = _IDENTICAL) -> bool:
        """Whether each expert has the same rows in both, but for `share`, in some order."""
        weights = self.features.weights
        sizes = weights @ ours
        if (np.abs(np.sort(sizes) - self._sizes(theirs)) > share * np.sort(sizes)).any():
            return False
        matched = theirs[:, linear_sum_assignment(-(ours.T * weights) @ theirs)[1]]
        return bool((weights @ np.abs(ours - matched) < share * sizes).all())

    def _least_promising(self) -> float | None:
        """From lower down, an optimisation as long as any so far, with room to spare, would not
        reach the best. None while that is not sound."""
        best = self.best
        if not best.sound:
            return None
        rises = [s.value - s.screened for s in self.starts if s.finish and s.sound]
        return best.value - 1.5 * max(rises) - _SURPRISE

    def _optimise(self, start: Start) -> None:
        self.report(f"optimising from start {self.starts.index(start) + 1}")
        best, rivals = self.best, (s.screened for s in self.starts if s is not start)
        alone = max(rivals, default=-np.inf) < start.screened - _FAR_AHEAD
        start.finish = self.optimise(start.run, best.value if best.sound else -np.inf, alone)
        if start.finish.status != "failed":
            theta, accuracy = start.finish.point.theta, start.finish.point.accuracy
            start.gamma = self.objective.responsibilities(theta, accuracy)
            rows, stalled = self.features.weights @ start.gamma, start.finish.status != "converged"
            start.degenerate = self.degenerate(theta, rows, stalled)


def _is_rugged(values: Iterable[float]) -> bool:
    """Whether several other optima lie near the highest of `values`."""
    ordered = np.sort(np.fromiter(values, float))
    near = ordered[ordered > ordered.max(initial=-np.inf) - _NEAR_THE_TOP]
    return bool((np.diff(near) > SAME_OPTIMUM).sum() >= _RUGGED)


def _groups(items: list[T], most: int) -> list[list[T]]:
    count = -(-len(items) // most)
    return [items[len(items) * i // count : len(items) * (i + 1) // count] for i in range(count)]


def _finite(run: Run) -> bool:
    return bool(np.isfinite(run.theta).all() and np.isfinite(run.gamma).all())
