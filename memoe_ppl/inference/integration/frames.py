"""What the integral asks of a model: where each subject's integrand lies, and its values there.

Arrays end in the axes [T, C, S]: values of theta, classes and subjects. There is one class, unless
labels belong to subjects. Then each has an integral of its own, of log p(y_i, class, e).
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from memoe_ppl.inference.integration.integrand import Detail, Target
from memoe_ppl.inference.integration.nodes import Nodes
from memoe_ppl.inference.integration.panel import Panel
from memoe_ppl.inference.integration.series import pick

AT_ONCE = 32  # values of theta in one call of a kernel, if there is more than one


class Frames(NamedTuple):
    """A point z lies at ``e = centre + z @ axes``. In z, the integrand's peaks have width 1."""

    centre: np.ndarray  # [q, T, C, S]
    axes: np.ndarray  # [q, q, T, C, S] lower triangular

    def take(self, chosen: np.ndarray, scale: np.ndarray | float = 1.0) -> "Frames":
        axes = pick(self.axes, chosen) * scale
        return Frames(pick(self.centre, chosen), axes.astype(self.axes.dtype, copy=False))

    def place(self, points: np.ndarray) -> np.ndarray:
        """`points` [W, q] in every frame, [q, W, T, C, S]."""
        (width, q), shape = points.shape, self.centre.shape[1:]
        maps = np.concatenate([self.centre[:, None], self.axes.swapaxes(0, 1)], 1)
        affine = np.ones((width, q + 1), maps.dtype)
        affine[:, 1:] = points
        return (affine @ maps.reshape(q, q + 1, math.prod(shape))).reshape(q, width, *shape)


class Scouts(NamedTuple):
    """Places where a subject's integrand may have mass that its frame does not expect."""

    centre: np.ndarray  # [q, M, T, C, S]
    log_mass: np.ndarray  # [M, T, C, S]
    precision: np.ndarray | None = None  # [q, q, M, T, C, S], where they are modes


class Outline(NamedTuple):
    """What is known of the integrands before any lattice is laid."""

    frames: Frames
    extent: np.ndarray | float = 1.0  # [T, C, S] the deviation in z of the whole integrand
    detail: np.ndarray | float = 1.0  # and that of its narrowest part
    scouts: Scouts | None = None


class Anchor(NamedTuple):
    """What a posterior leaves for nearby values of theta, to find their frames without a search."""

    centre: np.ndarray  # [q, C, S]
    responsibilities: np.ndarray | None  # [rows, K], where labels belong to rows


class Section(ABC):
    """An integrand for some subjects, in order of their length, at some values of theta."""

    cost = 1.0  # of a row's density over that of a call, against NumPy's

    @abstractmethod
    def outline(self, tolerance: float, anchor: Anchor | None) -> Outline:
        """A part of an integrand with less than `tolerance` of its mass may be overlooked."""

    @abstractmethod
    def log_joint(self, chosen: np.ndarray, frames: Frames, points: np.ndarray) -> np.ndarray:
        """[W, T, C, n] at `points` [W, q] in the `frames` of the `chosen` subjects."""

    def log_peak(self, frames: Frames) -> np.ndarray:
        """[T, C, S] at the centres of the outline's frames."""
        q, *_, count = frames.centre.shape
        return self.log_joint(np.arange(count), frames, np.zeros((1, q)))[0]


class GivenClass(NamedTuple):
    """log p(y_i, class, e) is the `target`'s log joint at `theta`, plus `offset`."""

    target: Target
    theta: np.ndarray
    offset: np.ndarray | float  # [S] for all of the panel's subjects


@dataclass(frozen=True, eq=False)
class Integrand(ABC):
    """A model's joint density of the responses and the standardised effects e."""

    target: Target
    rotated = False  # whether the work goes by subjects, whatever their rows

    @property
    def panel(self) -> Panel:
        return self.target.panel

    @property
    def n_random(self) -> int:
        return self.target.density.n_random

    @property
    def n_classes(self) -> int:
        density = self.target.density
        return density.n_experts if density.labels.by_subject else 1

    @property
    def has_row_labels(self) -> bool:
        """Whether a class's integrand is a mixture over them."""
        density = self.target.density
        return density.n_experts > 1 and not density.labels.by_subject

    @property
    def is_normal(self) -> bool:
        """Whether each class's integrand is a normal density."""
        return not self.n_random or (self.target.density.quadratic and not self.has_row_labels)

    @property
    def has_one_mode(self) -> bool:
        """Whether each class's is known to."""
        return self.is_normal

    @property
    def at_once(self) -> int:
        """Thetas that are best integrated together, or a multiple."""
        return AT_ONCE

    def near(self, estimate: np.ndarray, anchor: Anchor, subjects: np.ndarray) -> "Integrand":
        """The same integrand, made ready for these `subjects` at many thetas near `estimate`."""
        return self

    @abstractmethod
    def at(self, thetas: np.ndarray, subjects: np.ndarray, single: bool) -> Section:
        """With `single`, single precision will do wherever it keeps four digits."""

    @abstractmethod
    def classes(self, theta: np.ndarray) -> list[GivenClass]:
        """For the search for modes."""

    @abstractmethod
    def derivatives(
        self, theta: np.ndarray, nodes: Nodes, detail: Detail
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `Density.derivatives`. A node's `mode` is its class, or below 0 its labelling."""

    def countable(self, subjects: np.ndarray, most: int) -> np.ndarray:
        """Marks those that `by_labelling` serves, and that have at `most` so many labellings."""
        return np.zeros(len(subjects), bool)

    def by_labelling(
        self, thetas: np.ndarray, subjects: np.ndarray, with_nodes: bool
    ) -> tuple[np.ndarray, Nodes | None]:
        """The exact log p(y_i), [T, S], as a sum over labels; and the first theta's posterior."""
        raise NotImplementedError

    def gradient(self, theta: np.ndarray, nodes: Nodes) -> np.ndarray:
        """The sum of the first of the `derivatives`."""
        return self.derivatives(theta, nodes, Detail.NONE)[0].sum(0)

    def responsibilities(self, theta: np.ndarray, nodes: Nodes) -> tuple[np.ndarray, np.ndarray]:
        """With row labels: the numbers of the rows of the subjects with `nodes`, and [rows, K]."""
        raise NotImplementedError
