"""Running a program with its parameters, random effects and labels set by the engine."""

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from memoe_ppl.errors import ProgramError
from memoe_ppl.families.family import NumPyroDistribution
from memoe_ppl.inference.array_types import AnyArray
from memoe_ppl.program.categories import Categories
from memoe_ppl.program.data import Data
from memoe_ppl.program.memoe import Program
from memoe_ppl.running import refuse_forked_jax, unthreaded

Message = dict[str, Any]  # NumPyro's record of one site
Trace = dict[str, Message]
Params = dict[str, Array]  # the values of a program's parameters

_HANDLER_STACK = threading.RLock()  # NumPyro has one for all threads
_ROUNDING = 1e-9, 1e-12  # relative and absolute; sums in another order differ by less


@contextmanager
def exclusively(checked: bool = False) -> Iterator[None]:
    """Run NumPyro code in one thread at a time, whatever its own setting of validation.

    Only `checked` code gives a value outside a distribution's support no density. It must be
    compiled: otherwise NumPyro also refuses `scale_u`, which may be any square root of Sigma,
    singular too.
    """
    refuse_forked_jax()
    with _HANDLER_STACK, unthreaded(), numpyro.validation_enabled(checked):
        yield


def unwrap(distribution: dist.Distribution) -> NumPyroDistribution:
    """The distribution inside a plate's broadcasting."""
    while isinstance(distribution, dist.ExpandedDistribution | dist.Independent):
        distribution = distribution.base_dist
    return distribution


def nested_distributions(distribution: dist.Distribution) -> list[NumPyroDistribution]:
    """The distribution, and those that it is made of, outermost first."""
    distribution = unwrap(distribution)
    inner = getattr(distribution, "base_dist", None)
    return [distribution, *(() if inner is None else nested_distributions(inner))]


def as_cholesky(root: Array) -> Array:
    """A lower triangular root, with its columns turned so that the diagonal is not negative."""
    return root * jnp.where(jnp.diag(root) < 0, -1, 1)


def location_and_root(distribution: dist.Distribution) -> tuple[Array, Array]:
    """Write the distribution of u as location [subjects, q] + root [subjects or 1, q, q] @ e.

    Where each expert has its own Sigma, the root is [K, 1, q, q].
    """
    inner, shape = unwrap(distribution), distribution.shape()
    if len(shape) == 3 and isinstance(inner, dist.MultivariateNormal):
        location, root = jnp.asarray(inner.loc), jnp.asarray(inner.scale_tril)
        if location.shape[:-2] in ((), (1,)) and root.shape[:-2] == (shape[0], 1):
            return jnp.broadcast_to(location, shape)[0], root
    if len(shape) == 2 and len(distribution.event_shape) == 1:
        q = shape[1]
        if isinstance(inner, dist.MultivariateNormal):
            root = jnp.asarray(inner.scale_tril)
            return jnp.broadcast_to(inner.loc, shape), root if root.ndim == 3 else root[None]
        if isinstance(inner, dist.Normal):
            root = jnp.atleast_2d(inner.scale)[:, :, None] * jnp.eye(q)
            return jnp.broadcast_to(inner.loc, shape), root
    raise ProgramError(
        f"Site 'u' is {type(inner).__name__} with event shape {distribution.event_shape}. It must "
        "be a normal vector for each subject: MultivariateNormal(...) or Normal(...).to_event(1), "
        "inside the plate 'subjects'."
    )


class InvalidDistributionError(ProgramError):
    """NumPyro refuses a distribution's arguments. It comes with the sites that ran before."""


class _Set(Messenger):
    def __init__(
        self, params: Mapping[str, AnyArray], e: Array | None, expert: Array, centre: Array | None
    ) -> None:
        super().__init__()
        self.params, self.e, self.expert, self.centre = params, e, expert, centre

    def process_message(self, msg: Message) -> None:
        name = msg.get("name", "")
        if msg["type"] == "param" and name in self.params:
            msg["value"] = self.params[name]
        elif msg["type"] == "sample" and name == "u" and not msg["is_observed"]:
            location, root = location_and_root(msg["fn"])
            e = jnp.zeros_like(location) if self.e is None else self.e
            location = location if self.centre is None else self.centre
            msg["value"] = location + (root * e[:, None, :]).sum(-1)
        elif msg["type"] == "sample" and name == "expert" and not msg["is_observed"]:
            msg["value"] = self.expert
        elif msg["type"] == "sample" and msg["is_observed"] and _indexes(msg["fn"]):
            msg["fn"] = Categories(msg["fn"])


def _indexes(distribution: dist.Distribution) -> bool:
    """Whether the distribution takes its value as an index, where the data hold floats."""
    inner = nested_distributions(distribution)[-1]
    inner = getattr(inner, "component_distribution", inner)
    masked = isinstance(distribution, dist.MaskedDistribution)
    return isinstance(inner, dist.CategoricalLogits | dist.CategoricalProbs) and not masked


def every_expert(n_experts: int, n_subjects: int, subject_labels: bool) -> Array:
    """The label's whole support on a leading axis."""
    support = jnp.arange(n_experts)[:, None]
    return jnp.broadcast_to(support, (n_experts, n_subjects)) if subject_labels else support


def run(
    program: Program,
    data: Data,
    n_experts: int,
    params: Mapping[str, AnyArray],
    e: AnyArray,
    expert: Array,
    centre: Array | None = None,
    checked: bool = False,
) -> Trace:
    """The program's trace at standardised effects `e` [subjects, q], or None for zeros.

    `centre` [subjects, q], or one for each expert, stands in for the mean of u.
    """
    with (
        exclusively(checked),
        handlers.trace() as trace,
        handlers.seed(rng_seed=0),
        _Set(params, e, expert, centre),
    ):
        try:
            program(data, n_experts)
        except ValueError as error:
            if checked and "got invalid" in str(error):
                raise InvalidDistributionError(str(error), list(trace)) from error
            raise
    return trace


def log_prob(site: Message) -> Array:
    """A sample site's terms in NumPyro's own `log_density`."""
    value = site["fn"].log_prob(site["value"])
    return value if site["scale"] is None else site["scale"] * value


def factors(trace: Trace, scaled: bool = True) -> dict[str, Array]:
    """The value of each of the program's `numpyro.factor` statements: its own log prior."""
    return {
        name: jnp.sum(log_prob(site if scaled else site | {"scale": None}))
        for name, site in trace.items()
        if is_factor(site)
    }


def same(first: AnyArray, second: AnyArray) -> bool:
    """Whether two runs of a program gave the same values."""
    return bool(np.allclose(first, second, *_ROUNDING, equal_nan=True))


def is_factor(site: Message) -> bool:
    return site["type"] == "sample" and isinstance(unwrap(site["fn"]), dist.Unit)
