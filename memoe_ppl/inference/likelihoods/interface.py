"""What the search and the results ask of a likelihood.

Each kind of model answers in one file. `Problem.likelihood` chooses among them, and nothing
else needs to know which was chosen.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from memoe_ppl.inference.array_types import AnyArray
from memoe_ppl.inference.integration.frames import Integrand
from memoe_ppl.inference.integration.integrand import Target
from memoe_ppl.inference.integration.quadrature import FINE, ROUGH, Accuracy
from memoe_ppl.inference.integration.traced import TracedIntegrand

STILL = 1e-7  # a sweep that moves no standardised parameter further has found a fixed point
HELD_SWEEPS = 2  # sweeps for which a start's responsibilities are kept
HELD_ENTRIES = 2**23  # of subjects' own Hessians in memory at once

# theta -> minus the log prior, its gradient and its Hessian
Penalty = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]


class Point(NamedTuple):
    """The objective, log-likelihood minus penalty, at one value of the parameters."""

    theta: np.ndarray
    value: float
    gradient: np.ndarray
    information: np.ndarray | None  # minus the Hessian
    squared_scores: np.ndarray | None  # summed over the subjects, plus the penalty's Hessian
    log_likelihood: float
    error: float  # of integration, summed over subjects
    noise: float  # the same, added in quadrature
    accuracy: Accuracy


class Sums(NamedTuple):
    """Weighted sums over some subjects."""

    log_likelihood: float
    error: float = 0.0
    squared_error: float = 0.0
    gradient: np.ndarray | float = 0.0
    information: np.ndarray | float = 0.0
    squared_scores: np.ndarray | float = 0.0


class SubjectDerivatives(NamedTuple):
    """Of log p(y_i) for some subjects, without their weights."""

    subjects: np.ndarray  # [S]
    scores: np.ndarray  # [S, P]
    information: np.ndarray  # [S, P, P] minus the Hessian


class Run(NamedTuple):
    """Where some EM sweeps ended."""

    theta: np.ndarray
    gamma: np.ndarray  # [rows, K]
    sweeps: int


class Effort(NamedTuple):
    """How hard to search: the cheaper a likelihood's starts, the more of them."""

    first: int  # starts in the first round
    fresh: int  # in each later round, starts from the data alone
    nearby: int  # and starts near the best optima so far
    # Rounds without progress that end the search: as a rule, where many optima lie near the best,
    # and where few fresh starts reach it.
    patience: tuple[int, int, int]
    optimised: float  # the share of a round's short runs that may go on to Newton steps


CHEAP_STARTS = Effort(first=22, fresh=6, nearby=10, patience=(2, 3, 5), optimised=0.7)
ORDINARY_STARTS = Effort(first=10, fresh=6, nearby=12, patience=(5, 8, 7), optimised=0.2)
# Without random effects a sweep costs far less than a round does, so rounds are large and few.
EXACT_STARTS = Effort(first=24, fresh=8, nearby=16, patience=(1, 1, 2), optimised=0.15)
COSTLY_STARTS = Effort(first=10, fresh=5, nearby=5, patience=(2, 2, 3), optimised=0.25)


class Likelihood(ABC):
    """A model with its data and its penalty."""

    cheap_hessian = True  # whether a Hessian costs little more than a gradient
    effort = ORDINARY_STARTS
    together = 1  # short runs that share their work

    def __init__(self, target: Target, penalty: Penalty) -> None:
        self.target = target  # the density given u, from which posteriors and predictions come
        self.penalty = penalty

    @cached_property
    def integrand(self) -> Integrand:
        """The quickest way to subjects' posteriors. It takes thetas that are `allowed`."""
        return TracedIntegrand(self.target)

    @property
    def exact(self) -> bool:
        """Whether its value is the same at any accuracy."""
        return self.integrand.is_normal

    def allowed(self, thetas: np.ndarray) -> np.ndarray:
        """`thetas` with any parameters that are held at their values."""
        return thetas

    @np.errstate(all="ignore")
    def __call__(self, theta: np.ndarray, accuracy: Accuracy = FINE, hessian: bool = True) -> Point:
        penalty, slope, curvature = self.penalty(theta)
        parts = [Sums(0.0, 0.0, 0.0, -slope, curvature, curvature)]
        parts += self.sums(theta, accuracy, hessian)
        sums: list[AnyArray] = [sum(column) for column in zip(*parts, strict=True)]
        log_likelihood, error, squares, gradient, information, squared_scores = sums
        value = log_likelihood - penalty if all(np.isfinite(s).all() for s in sums) else -np.inf
        point = Point(
            theta, value, gradient, None, None, log_likelihood, error, squares**0.5, accuracy
        )
        if not (hessian and np.isfinite(value)):
            return point
        return point._replace(
            information=(information + information.T) / 2, squared_scores=squared_scores
        )

    def value(self, theta: np.ndarray, accuracy: Accuracy = FINE) -> float:
        """The objective without derivatives; minus infinity where it is not finite."""
        total = self.target.panel.weights @ self.log_marginals(theta, accuracy)
        return total - self.penalty(theta)[0] if np.isfinite(total) else -np.inf

    def values(self, thetas: Sequence[np.ndarray]) -> list[float]:
        """Rough ones, enough to rank at most `together` short runs."""
        return [self.value(theta, ROUGH) for theta in thetas]

    @abstractmethod
    def log_marginals(self, theta: np.ndarray, accuracy: Accuracy = FINE) -> np.ndarray:
        """log p(y_i) for every subject."""

    @abstractmethod
    def responsibilities(self, theta: np.ndarray, accuracy: Accuracy = FINE) -> np.ndarray:
        """p(v_ij = k | y_i) with the random effects integrated out, [rows, K]."""

    def guess_responsibilities(self, theta: np.ndarray) -> np.ndarray:
        """Good enough for a start, at a theta that may fit badly."""
        return self.responsibilities(theta, ROUGH)

    @abstractmethod
    def sums(self, theta: np.ndarray, accuracy: Accuracy, hessian: bool) -> Iterator[Sums]:
        """The log-likelihood and its derivatives, for one part of the subjects after another."""

    @abstractmethod
    def by_subject(self, theta: np.ndarray) -> Iterator[SubjectDerivatives]:
        """Each subject's own derivatives, in parts small enough to hold."""

    @abstractmethod
    def short(self, theta: np.ndarray, gamma: np.ndarray) -> Run:
        """A few EM sweeps from the responsibilities `gamma`, enough to tell starts apart."""

    def shorts(self, starts: Sequence[Run]) -> list[Run]:
        """`short` from each of `starts`, of which there are at most `together`."""
        return [self.short(start.theta, start.gamma) for start in starts]

    def kernels(self, theta: np.ndarray) -> list[Callable[[], object]]:
        """A small call of each that is still to be compiled, the slowest first.

        They are made beside the first sweeps.
        """
        return []

    def to_fixed_point(self, theta: np.ndarray) -> tuple[np.ndarray, int, bool] | None:
        """The end of the paper's iteration, the sweeps it took, and whether it stood still.

        None where Laplace's approximation is exact, so that the iteration ends at a maximum.
        """
        return None
