"""What the library asks of a family."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions.transforms import Transform

from memoe_ppl.families.tails import Tails
from memoe_ppl.inference.closed_form import ClosedForm

Support = Literal["real", "positive", "count", "binary", "bounded"]
Scale = Callable[[Array], Array]  # each row's expert -> its scale, from the noise model
Response = Callable[[Array, Array], dist.Distribution]  # linear predictor, expert -> that of y
# NumPyro's classes each have attributes of their own, and no type that lists them.
NumPyroDistribution = Any
LOGISTIC_VARIANCE = np.pi**2 / 3


class Parameter(NamedTuple):
    """One of a closed form's own parameters."""

    name: str
    transform: Transform  # from the unconstrained numbers that the closed form reads
    start: np.ndarray  # those numbers before any fitting
    axis: tuple[str, np.ndarray] | None = None  # a vector's dimension, and its entries' names


class Family(ABC):
    """A family needs only `support` and `response`. The rest makes it quicker or more exact.

    Without a `closed_form` it is fitted from the program's trace, its parameters are those that
    `response` declares, and its tails are integrated numerically.
    """

    support: Support
    # How the response is read and checked: as `learn_design` names it.
    takes: Literal["real", "count", "binary", "trials", "levels"] = "real"
    scaled = False  # whether it takes a scale from the noise model
    closed_form: ClosedForm | None = None
    # A user's program may ask for this family if its y has a class whose name matches.
    related = ""
    # The classes that `tails` and `latent` serve in any program. `response` gives the first.
    distributions: tuple[type[dist.Distribution], ...] = ()
    drawn_in_two_steps: tuple[str, ...] = ()  # the names of the classes that `begin_draw` serves
    boundary: tuple[str, str] | None = None  # a parameter whose closed form's 0 is one; a warning

    @abstractmethod
    def response(self, n_experts: int, bounds: Array, scale: Scale) -> Response:
        """Declare the family's parameters with `numpyro.param`, and give y's distribution.

        `bounds` [rows, b] are the trials or the levels. Only a `scaled` family calls `scale`.
        """

    def parameters(self, counts: np.ndarray, levels: Sequence[Hashable]) -> list[Parameter]:
        """Those of the `closed_form`. An ordinal response has `levels`, with their `counts`."""
        return []

    def working(self, y: np.ndarray, bounds: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The response on roughly the linear predictor's scale, from which starts are made."""
        if self.support == "count":
            return np.log(y + 0.5)
        return y

    def information(
        self, y: np.ndarray, bounds: np.ndarray, weights: np.ndarray, own: dict[str, np.ndarray]
    ) -> float:
        """What a typical row tells of its linear predictor, for a closed form without a scale."""
        raise NotImplementedError

    def tail_arguments(self, distribution: NumPyroDistribution, y: Array) -> tuple[ArrayLike, ...]:
        """In compiled code: what `tails` needs of one of the `distributions`."""
        raise NotImplementedError

    tails: Callable[..., Tails] | None = None  # in NumPy, of the `tail_arguments`

    def latent(self, distribution: NumPyroDistribution, mean: Array) -> tuple[ArrayLike, ArrayLike]:
        """In compiled code: the linear predictor of one of the `distributions`, and the variance
        that the family adds on that scale, where the responses have this `mean`."""
        return distribution.mean, distribution.variance

    def begin_draw(
        self, distribution: NumPyroDistribution, shape: tuple[int, ...], key: Array
    ) -> Array:
        """The part of a draw that JAX does well. `finish_draw` does the rest in NumPy."""
        raise NotImplementedError

    def finish_draw(self, begun: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        raise NotImplementedError
