"""Row labels that each depend on the one before. A subject's first row draws from its gate."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from memoe_ppl.inference.floors import HUGE
from memoe_ppl.inference.integration.integrand import Terms, normalise
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.program.data import Data
from memoe_ppl.program.labels.process import LabelPrior, LabelProcess


class MarkovLabels(dist.CategoricalLogits):
    """The labels of rows that come subject by subject, each subject's in the order of time.

    `logits` [rows, K] are the gate's. `transition` [rows, K, K] has the probabilities of a row's
    label, along the last axis, given the previous row's. The terms of `log_prob` are conditional
    likewise, so their sum is the labels' joint log probability.
    """

    has_enumerate_support = False  # NumPyro would take the rows as independent

    def __init__(self, logits: Array, transition: Array) -> None:
        self.transition = transition
        super().__init__(logits)

    def log_prob(self, value: Array, intermediates: None = None) -> Array:  # type: ignore[override]
        rows = jnp.arange(len(self.transition))
        value = jnp.broadcast_to(value, jnp.broadcast_shapes(jnp.shape(value), rows.shape))
        return jnp.log(self.transition[rows, jnp.roll(value, 1, -1), value])

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:  # type: ignore[override]
        noise = jax.random.gumbel(key, (len(self.transition), *sample_shape, self.logits.shape[-1]))
        first = jnp.zeros(sample_shape, int)
        _, labels = jax.lax.scan(_next_label, first, (self.transition, noise))
        return jnp.moveaxis(labels, 0, -1)


@dataclass(frozen=True)
class MarkovProcess(LabelProcess):
    """A subclass gives only `transition`. It needs a `time`."""

    has_memory = True

    @abstractmethod
    def transition(self, gate: Array, gap: Array) -> Array:
        """P(a row's label | the previous row's), [rows, previous, K]. It may declare parameters.

        `gate` [rows, K] has the gate's probabilities, and `gap` [rows] the time since that row.
        """

    def distribution(self, logits: Array, data: Data) -> dist.Distribution:
        gate, first = jax.nn.softmax(logits), jnp.isinf(data.gap)
        later = self.transition(gate, jnp.where(first, 1.0, data.gap))
        return MarkovLabels(logits, jnp.where(first[:, None, None], gate[:, None], later))

    def sum_out(self, terms: Terms, batch: Batch, single: bool = False) -> tuple[Array, Array]:
        """The forward recursion. Its gradient in the log densities is the responsibilities."""
        assert terms.transition is not None
        log_transition = _log(terms.transition)

        def log_likelihood(log_density: Array) -> Array:
            start = jnp.full(log_density.shape[:2], -jnp.log(len(log_density)))
            return batch.total(batch.scan(_filter, start, (log_transition, log_density)))

        total, backward = jax.vjp(log_likelihood, terms.log_density)
        return total, jnp.maximum(backward(jnp.ones_like(total))[0], 0)  # rounding goes below 0

    def draw(self, key: Array, prior: LabelPrior, batch: Batch, states: Array) -> Array:
        assert prior.transition is not None
        transition = prior.transition.reshape(*prior.transition.shape[:2], *batch.mask.shape)
        first = jnp.take_along_axis(transition, batch.spread(states.clip(0))[None, None], 0)
        transition = jnp.where(batch.first_rows, first, transition)
        noise = jax.random.gumbel(key, transition.shape[1:])
        return batch.scan(_next_label, jnp.zeros((), int), (transition, noise)).ravel()

    def states(self, classes: np.ndarray, last: Callable[[], np.ndarray]) -> np.ndarray:
        return last()

    def log_next(self, prior: LabelPrior, data: Data, states: Array) -> Array:
        assert prior.transition is not None  # into a first row it is the gate, from any label
        return _log(
            jnp.take_along_axis(prior.transition, states.clip(0)[None, None, data.subject], 0)[0]
        )

    @np.errstate(divide="ignore")
    def filter(self, prior: LabelPrior, log_density: np.ndarray, place: np.ndarray) -> np.ndarray:
        assert prior.transition is not None
        found, order = prior.log_gate.copy(), np.argsort(place, kind="stable")
        for row in np.split(order, np.bincount(place).cumsum()[:-1])[1:]:
            before = (found[row - 1] + log_density[row - 1])[..., None, :]
            found[row] = np.logaddexp.reduce(before + np.log(prior.transition[row]), -1)
        return found


def _log(probability: Array) -> Array:
    """With finite derivatives where the probability is 0."""
    return jnp.where(probability > 0, jnp.log(jnp.where(probability > 0, probability, 1)), -HUGE)


def _filter(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
    """log p(label | the rows so far), [K, Q], and the row's log density given those before it.

    As a probability, a label that cannot be entered again would be lost once it underflows.
    """
    log_transition, log_density = row
    joint = _log_sum(previous[..., None] + log_transition).T + log_density
    evidence = _log_sum(joint)
    return joint - evidence, evidence


def _log_sum(values: Array) -> Array:
    top, total, _ = normalise(values)
    return top + jnp.log(total)


def _next_label(previous: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
    transition, gumbel = row
    label = jnp.argmax(jnp.log(transition[previous]) + gumbel, -1)
    return label, label
