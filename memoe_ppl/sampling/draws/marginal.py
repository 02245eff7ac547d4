"""The log-likelihood of all subjects, quickly, at the thousands of points that a sampler tries."""

import functools

import numpy as np

from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.inference.integration.frames import AT_ONCE, Frames
from memoe_ppl.inference.integration.lattices import Lattices, Tolerance, compile_ahead
from memoe_ppl.running import in_threads, meanwhile
from memoe_ppl.sampling.draws import growth, subjects

_ROUGH = Tolerance(difference=0.25, edge=0.04, shared=0.25)
# One lattice errs by about 0.01 a subject, at random and without bias. That only costs a little
# efficiency, until the sum of the subjects' squared weights passes this. Then both are used.
_MOST_FOR_ONE_LATTICE = 1000
_PROBES = 3  # points searched for new modes, each time the sampler has learnt more
_CHEAP = 40_000  # densities of rows at one point; they cost little more than the call does


class Marginal:
    def __init__(self, solution: Solution, rng: np.random.Generator) -> None:
        self.solution, self.rng, self.weights = solution, rng, solution.design.weights
        self.both = self.weights @ self.weights > _MOST_FOR_ONE_LATTICE
        self.parts: list[Lattices] = []  # none where the fit's own likelihood serves
        target = solution.objective.target
        self.closed = growth.Growth(solution) if growth.has_closed_form(solution.problem) else None
        if not self.closed and subjects.has_lattices(target):
            for group in subjects.groups_of_tiles(target.panel, np.arange(len(self.weights))):
                part = target._replace(panel=target.panel.take(group))
                with meanwhile(functools.partial(compile_ahead, part, solution.theta)):
                    frames = Frames.at(part, solution.theta, subjects.SMALLEST_AT_ESTIMATE)
                    frames.place(solution.theta[None])  # to compile this at the same time
                self.parts.append(Lattices(frames, np.zeros((len(frames.owner), 2), int)))

    @property
    def is_cheap(self) -> bool:
        if self.parts:
            return sum(part.work for part in self.parts) < _CHEAP
        work = 10 * len(self.weights) * self.solution.problem.spec.n_experts
        return self.closed is not None and work < _CHEAP

    def attend_to(self, thetas: np.ndarray) -> None:
        """Make the lattices good for `thetas`, and so for their like."""
        probes = thetas[subjects.far_apart(self.solution.theta, thetas, _PROBES)]
        for place, part in enumerate(self.parts):
            frames = part.frames.extended(probes, subjects.SMALLEST_MODE)
            tolerance = subjects.ACCURATE if self.both else _ROUGH
            self.parts[place] = Lattices.fitted(frames, thetas[:AT_ONCE], tolerance, self.rng)

    def __call__(self, thetas: np.ndarray) -> np.ndarray:
        if self.closed:
            return self.closed.log_marginals(thetas) @ self.weights
        if not self.parts:
            objective = self.solution.objective
            each = (objective.log_marginals(theta, subjects.CAREFUL) for theta in thetas)
            return np.array([self.weights @ values for values in each])
        chunks = np.split(thetas, np.arange(AT_ONCE, len(thetas), AT_ONCE))
        jobs = list(zip(chunks, self.rng.spawn(len(chunks)), strict=True))
        return np.concatenate(list(in_threads(self._on_lattices, jobs)))

    def _on_lattices(self, job: tuple[np.ndarray, np.random.Generator]) -> np.ndarray:
        thetas, rng = job
        shifts = None if self.both else rng
        values = [part.log_marginals(thetas, shifts, self.both) for part in self.parts]
        return self.weights @ np.vstack(values)
