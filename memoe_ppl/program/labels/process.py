"""What the library asks of a label process."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpyro.distributions as dist
from jax import Array

from memoe_ppl.inference.integration.integrand import Terms
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.program.data import Data


class LabelPrior(NamedTuple):
    """The distribution of the labels before any response is seen."""

    log_gate: Array  # [K, rows], or [K, subjects] where labels belong to subjects
    transition: Array | None  # [K, K, rows] from the previous row's label, if that matters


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
    def draw(self, key: Array, prior: LabelPrior, batch: Batch, classes: Array) -> Array:
        """Each row's expert, [rows]. A subject keeps its entry of `classes`, unless that is -1."""
