"""What the engine asks of a model."""

import enum
import functools
import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from jax import Array

from memoe_ppl.inference.array_types import Constants, Kernel, namespace
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.floors import HUGE
from memoe_ppl.inference.integration.nodes import Nodes
from memoe_ppl.inference.integration.panel import Batch, Panel, add_slices

_NO_WEIGHT = -200.0  # a log
_SMALL_BATCH = 256  # tiles; random numbers cost as much for padding as for rows
LOG_2PI = float(np.log(2 * np.pi))


class Detail(enum.Enum):
    """What is wanted of the second derivatives."""

    NONE = enum.auto()  # an empty array
    ROUGH = enum.auto()  # their sum over subjects, [P, P], with single precision if that serves
    SUM = enum.auto()  # the same in double precision
    EACH = enum.auto()  # each subject's, [S, P, P]


class Terms(NamedTuple):
    """A model's two factors, for each expert at each node."""

    log_gate: Array  # [K, Q or 1, L, T], or [K, Q or 1, slots] where labels belong to subjects
    log_density: Array  # [K, Q, L, T]
    # [K, Q, K, L, T] from the previous row's label to each row's, where labels have memory
    transition: Array | None = None


class Labels(Protocol):
    """What the engine asks of a label process."""

    @property
    def by_subject(self) -> bool: ...

    def sum_out(self, terms: Terms, batch: Batch, single: bool = False) -> tuple[Array, Array]:
        """log p(y_i | e), [Q, slots], and the responsibilities p(v | y, e), [K, Q, L or 1, T].

        With `single`, single precision will do within a row.
        """


class Local(NamedTuple):
    """A density on one batch as functions of the standardised effects `e`, [q, Q, slots].

    ``slope_and_curvature(e, gamma)`` gives the gradient [q, Q, slots] and the non-negative
    curvature [q, q, Q, slots] of the log density weighted by `gamma` [K, Q, L, T].
    """

    terms: Callable[[Array], Terms]
    slope_and_curvature: Callable[[Array, Array], tuple[Array, Array]]


class Density(Protocol):
    """A model as pure JAX functions. It is hashable: equal densities share compiled code.

    `theta` is the flat parameter vector, and `constants` any further arrays that the model needs.
    """

    @property
    def n_experts(self) -> int: ...

    @property
    def n_random(self) -> int: ...

    @property
    def labels(self) -> Labels: ...

    @property
    def quadratic(self) -> bool:
        """Whether the log density is quadratic in `e` once the labels are given."""

    def local(self, theta: Array, constants: Constants, batch: Batch) -> Local: ...

    def derivatives(
        self, theta: np.ndarray, constants: Constants, panel: Panel, nodes: Nodes, detail: Detail
    ) -> tuple[np.ndarray, np.ndarray]:
        """With l the log likelihood of a subject at one of its `nodes`: the weighted sum of l' for
        each subject that has any, [S, P], and that of l'' + l' l'^T, as `detail` says.

        Unlike `local`, this is called from outside compiled code.
        """


@runtime_checkable
class _WithClasses(Protocol):
    @property
    def effects_by_label(self) -> bool: ...

    def by_class(self, constants: Constants) -> list[Constants]: ...


class Target(NamedTuple):
    """A density with its data."""

    density: Density
    constants: Constants
    panel: Panel

    def bind(self, kernel: Kernel, theta: np.ndarray) -> Kernel:
        """Leave a kernel only its batch and per-slot arguments."""
        kernel = inspect.unwrap(kernel) if self.panel.in_numpy else kernel
        return functools.partial(kernel, self.density, theta, self.constants)

    def for_many_thetas(self) -> "Target":
        """With little padding, and with the batches of all subjects packed only once."""
        size = 0 if self.panel.is_large else _SMALL_BATCH
        return self._replace(panel=replace(self.panel, batch_size=size, keeps_batches=True))

    def by_class(self) -> list["Target"]:
        """The joint density with each class, if the label decides how `e` is scaled; else none."""
        apart = isinstance(self.density, _WithClasses) and self.density.effects_by_label
        return self.with_each_class() if apart else []

    def with_each_class(self) -> list["Target"]:
        """The joint density with each class; none unless a subject has one of several."""
        if not isinstance(self.density, _WithClasses):
            return []
        return [self._replace(constants=own) for own in self.density.by_class(self.constants)]


def normalise(log_weights: Array, single: bool = False) -> tuple[Array, Array, Array]:
    """Over the leading axis: the maximum, the sum of exp(. - maximum), and the softmax.

    With `single`, the last two are in single precision. They err by 1e-7 whatever the maximum.
    """
    xp = namespace(log_weights)
    top = xp.maximum(functools.reduce(xp.maximum, list(log_weights)), -HUGE)
    below = log_weights - top
    if xp is np:  # where an exponential that underflows takes several times as long
        np.maximum(below, _NO_WEIGHT, out=below)
    scaled = xp.exp(below.astype(xp.float32) if single else below)
    total = add_slices(scaled)
    return top, total, scaled * (1 / total)


def log_softmax(logits: Array) -> Array:
    top, total, _ = normalise(logits)
    return logits - (top + namespace(total).log(total))


def conditional(
    density: Density, theta: Array, constants: Constants, batch: Batch, e: Array
) -> tuple[Array, Array]:
    """`Labels.sum_out` of the density's terms."""
    terms = density.local(theta, constants, batch).terms(e)
    return density.labels.sum_out(terms, batch)


def log_prior(e: Array) -> Array:
    """The standard normal log density over the leading axis."""
    return -0.5 * (add_slices(e**2) + len(e) * LOG_2PI)


# The kernels below take nodes as [slots, Q, q] and their weights as [slots, Q].


@compiled("density")
def log_joint(
    density: Density, theta: Array, constants: Constants, batch: Batch, nodes: Array
) -> Array:
    """log p(y_i, e) at each node, [slots, Q]."""
    return (conditional(density, theta, constants, batch, nodes.T)[0] + log_prior(nodes.T)).T


@compiled("density")
def weighted_responsibilities(
    density: Density, theta: Array, constants: Constants, batch: Batch, nodes: Array, weights: Array
) -> Array:
    """Responsibilities summed over weighted nodes, [K, L, T]."""
    _, gamma = conditional(density, theta, constants, batch, nodes.T)
    return (gamma * batch.spread(weights.T)).sum(1) * batch.mask
