"""What the library asks of a label process."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import numpyro.distributions as dist
from jax import Array

from memoe_ppl.inference.array_types import AnyArray
from memoe_ppl.inference.integration.integrand import Terms
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.program.data import Data


class LabelPrior(NamedTuple):
    """The distribution of the labels before any response is seen."""

    log_gate: AnyArray  # [K, rows], or [K, subjects] where labels belong to subjects
    transition: AnyArray | None  # [K, K, rows] from the previous row's label, if that matters


@dataclass(frozen=True)
class LabelProcess(ABC):
    """Equal processes share compiled code, so a process's settings are fields of its dataclass."""

    by_subject: ClassVar[bool] = False  # whether one label serves all of a subject's rows
    has_memory: ClassVar[bool] = False  # whether a row's label depends on the one before
    time: str | None = None  # the column that orders each subject's rows, if their order matters

    @property
    def plate(self) -> str:
        """That of the site "expert"."""
        return "subjects" if self.by_subject else "rows"

    def distribution(self, logits: Array, data: Data) -> dist.Distribution:
        """That of the site "expert", given the gate. It may declare parameters."""
        return dist.Categorical(logits=logits)

    def of_rows(self, labels: Array, data: Data) -> Array:
        """Each row's expert, from the site's value."""
        return labels

    @abstractmethod
    def sum_out(self, terms: Terms, batch: Batch, single: bool = False) -> tuple[Array, Array]:
        """As the engine's `Labels.sum_out`."""

    @abstractmethod
    def draw(self, key: Array, prior: LabelPrior, batch: Batch, states: Array) -> Array:
        """Each row's expert, [rows], where the subjects come with these `states`."""

    # A subject's state is the label that bears on its next row. Before its first row it is -1.

    def states(self, classes: np.ndarray, last: Callable[[], np.ndarray]) -> np.ndarray:
        """The probability of each state at some nodes, [N, states], given the integral's `classes`
        [N] and the probabilities of the `last` row's label, [N, K]."""
        return np.eye(classes.max() + 1)[classes]

    def log_next(self, prior: LabelPrior, data: Data, states: Array) -> Array:
        """Of each row's label, [K, rows], if it is the next of a subject with these `states`."""
        return prior.log_gate

    @abstractmethod
    def filter(self, prior: LabelPrior, log_density: np.ndarray, place: np.ndarray) -> np.ndarray:
        """log p(the subject's earlier rows, this row's label), in NumPy.

        Arrays are [rows, ..., K], series after series, and a row has `place` rows before it. The
        transition has a last axis for the previous label.
        """


def earlier_sums(values: AnyArray, place: np.ndarray) -> np.ndarray:
    """For each row, the sum over the `place` rows before it."""
    series = np.cumsum(place == 0) - 1
    padded = np.zeros((series[-1] + 1, place.max() + 2, *values.shape[1:]))
    padded[series, place + 1] = values
    return np.cumsum(padded, axis=1)[series, place]
