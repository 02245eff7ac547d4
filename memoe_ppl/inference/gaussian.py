"""The fast path: the Gaussian MEMoE's density with its derivatives in closed form.

It runs on standardised data, with kappa's columns z_a w_b among the shared ones. The tests hold
it equal to the NumPyro program in value, gradient and Hessian.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.inference.density import LOG_2PI, Terms, log_softmax, normalise
from memoe_ppl.inference.layout import Blocks, Layout
from memoe_ppl.inference.panel import Batch, add_slices


class Columns(NamedTuple):
    """A batch's columns, each [size, L, T], in the order in which a panel must hold them."""

    y: Array
    own: Array
    shared: Array
    z: Array
    gate: Array

    @classmethod
    def of(cls, layout: Layout, batch: Batch) -> "Columns":
        edges = np.cumsum([1, layout.own, layout.shared, layout.n_random])
        return cls(*jnp.split(batch.columns, edges))

    def residuals(self, blocks: Blocks) -> Array:
        """y less each expert's fixed effects and less z' kappa w, [K, L, T]."""
        return self.y - combine(blocks.beta, self.own) - combine(blocks.shared[None], self.shared)


def combine(coefficients: Array, columns: Array) -> Array:
    """[A, n] times [n, L, T]."""
    return jnp.tensordot(coefficients, columns, 1)


def weighted_gram(weights: Array, left: Array, right: Array) -> Array:
    """sum over rows of weights[a, b] left[i] right[j], as a matrix [(a, i), (b, j)]."""
    a, b, i, j = *weights.shape[:2], len(left), len(right)
    gram = jnp.tensordot(weights[:, None] * left[None, :, None], right, [(-2, -1), (-2, -1)])
    return gram.reshape(a * i, b * j)


def gate_information(pi: Array, weights: Array, gate: Array) -> Array:
    """The multinomial logit's information for the experts after the first."""
    pi = pi[1:]
    covariance = jnp.eye(len(pi))[..., None, None] * pi - pi[:, None] * pi
    return weighted_gram(covariance * weights, gate, gate)


@dataclass(frozen=True)
class GaussianDensity:
    """A `Density` whose `constants` is the log of the scale by which y was divided."""

    layout: Layout
    subject_labels: bool = False
    quadratic: bool = True

    @property
    def n_experts(self) -> int:
        return self.layout.n_experts

    @property
    def n_random(self) -> int:
        return self.layout.n_random

    def _parts(self, theta: Array, batch: Batch, e: Array) -> tuple[Columns, Array, Array, Array]:
        """The columns, root' z [q, L, T], log sigma [K, 1, 1, 1], and errors / sigma."""
        blocks, columns = self.layout.unpack(theta), Columns.of(self.layout, batch)
        loading = combine(blocks.root.T, columns.z)
        log_sigma = blocks.log_sigma[:, None, None, None]
        error = columns.residuals(blocks)[:, None] - add_slices(loading[:, None] * batch.spread(e))
        return columns, loading, log_sigma, error * jnp.exp(-log_sigma)

    def terms(self, theta: Array, constants: Array, batch: Batch, e: Array) -> Terms:
        columns, _, log_sigma, r = self._parts(theta, batch, e)
        log_gate = log_softmax(combine(self.layout.unpack(theta).alpha, columns.gate))
        return Terms(log_gate[:, None], -0.5 * r**2 - (log_sigma + constants + 0.5 * LOG_2PI))

    def pull(
        self, theta: Array, constants: Array, batch: Batch, e: Array, gamma: Array
    ) -> tuple[Array, Array]:
        _, loading, log_sigma, r = self._parts(theta, batch, e)
        slope = add_slices(gamma * r * jnp.exp(-log_sigma))
        precision = add_slices(gamma * jnp.exp(-2 * log_sigma))
        outer = (loading[:, None] * loading)[:, :, None]
        return batch.total(loading[:, None] * slope), batch.total(outer * precision)

    def derivatives(
        self, theta: Array, constants: Array, batch: Batch, e: Array, weights: Array
    ) -> tuple[Array, Array]:
        # A row depends on theta through each expert's mean, log sigma and logit, and through
        # the root. Differentiate in those few, sum over nodes, and only then bring in the columns.
        columns, _, log_sigma, r = self._parts(theta, batch, e)
        terms = self.terms(theta, constants, batch, e)
        pi, gamma = jnp.exp(terms.log_gate), normalise(terms.log_gate + terms.log_density)[2]
        precision = jnp.exp(-2 * log_sigma)
        m, v, e = r * jnp.exp(-log_sigma), r**2 - 1, batch.spread(e)
        first = [gamma * m, gamma * v, gamma[1:], add_slices(gamma * m) * e]
        features = [
            jnp.concatenate([columns.own, columns.shared]),
            jnp.ones_like(columns.y),
            columns.gate,
            columns.z,
        ]
        # (second derivatives + products of first ones) of one expert's term, times gamma
        mean_mean, mean_scale = gamma * (m**2 - precision), gamma * m * (v - 2)
        eye = jnp.eye(self.n_experts)[..., None, None]
        node_weights = batch.spread(weights) * batch.mask

        def over_nodes(values: Array) -> Array:
            return add_slices(values * node_weights, axis=-3)

        within = {
            (0, 0): eye * over_nodes(mean_mean),
            (0, 1): eye * over_nodes(mean_scale),
            (0, 2): (eye * over_nodes(first[0]))[:, 1:],
            (0, 3): over_nodes(mean_mean[:, None] * e),
            (1, 1): eye * over_nodes(gamma * (v**2 - 2 * r**2)),
            (1, 2): (eye * over_nodes(first[1]))[:, 1:],
            (1, 3): over_nodes(mean_scale[:, None] * e),
            (2, 2): (eye * over_nodes(gamma - pi))[1:, 1:]
            + pi[1:] * pi[1:, 0] * node_weights.sum(0),
            (2, 3): over_nodes(first[0][1:, None] * e),
            (3, 3): over_nodes(add_slices(mean_mean) * e[:, None] * e),
        }
        blocks = {}
        for a, b in itertools.combinations_with_replacement(range(4), 2):
            row_hessian = within[a, b] - over_nodes(first[a][:, None] * first[b])
            blocks[a, b] = weighted_gram(row_hessian, features[a], features[b])
            blocks[b, a] = blocks[a, b].T
        hessian = jnp.block([[blocks[a, b] for b in range(4)] for a in range(4)])

        first[2] = (gamma - pi)[1:]
        by_node = [
            batch.total(d[:, None] * f[:, None]).reshape(len(d) * len(f), *weights.shape)
            for d, f in zip(first, features, strict=True)
        ]
        scores = jnp.concatenate(by_node)
        weighted = scores * weights
        hessian += jnp.tensordot(weighted, scores, [(1, 2), (1, 2)])
        fold = _fold(self.layout)
        return weighted.sum(1).T @ fold, fold.T @ hessian @ fold


def _fold(layout: Layout) -> np.ndarray:
    """The 0/1 matrix that adds each (coordinate, column) pair into its place in `theta`."""
    index = layout.index
    means = np.hstack([index.beta, np.tile(index.shared, (layout.n_experts, 1))])
    places = [means, index.log_sigma, index.alpha[1:], index.root.T]
    return np.eye(layout.size + 1)[np.concatenate([part.ravel() for part in places]), :-1]
