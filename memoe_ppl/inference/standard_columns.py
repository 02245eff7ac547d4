"""A built-in model's standardised columns, in NumPy or JAX arrays alike."""

import itertools
from typing import NamedTuple

import numpy as np

from memoe_ppl.inference.array_types import AnyArray
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.inference.layout import Blocks, Layout


class Standardised(NamedTuple):
    """A design on the scale of `theta`."""

    response: np.ndarray  # [rows] as observed
    y: np.ndarray  # [rows] the working response, less the offset and one regression
    x: np.ndarray  # [rows, own + shared]; kappa's columns z_a w_b come last
    z: np.ndarray  # [rows, q]
    gate: np.ndarray  # [rows, gate]
    subject: np.ndarray  # [rows]
    shifts: np.ndarray  # [S, q, kappa] d(mean of u) / d(kappa)
    weights: np.ndarray  # [S]
    log_scale: float  # of what y was divided by
    bounds: np.ndarray = np.zeros(0)  # [rows, b] the response's trials, levels or limits
    working: np.ndarray = np.zeros(0)  # [rows] the working response itself


class StandardColumns(NamedTuple):
    """A batch's standardised columns, each [size, L, T], in the order of the panel's."""

    y: AnyArray
    own: AnyArray
    shared: AnyArray  # kappa's columns z_a w_b come last
    z: AnyArray
    gate: AnyArray
    observed: AnyArray  # what the closed form needs of the response besides `y`

    @classmethod
    def of(cls, layout: Layout, batch: Batch) -> "StandardColumns":
        edges = [0, *np.cumsum([1, layout.own, layout.shared, layout.n_random, layout.gate]), None]
        return cls(*(batch.columns[a:b] for a, b in itertools.pairwise(edges)))

    def residuals(self, blocks: Blocks) -> AnyArray:
        """y less each expert's fixed effects and less z' kappa w, [K, L, T]."""
        return self.y - combine(blocks.beta, self.own) - combine(blocks.shared[None], self.shared)


def flat(array: AnyArray) -> AnyArray:
    """[..., L, T] to [..., rows]."""
    return array.reshape(*array.shape[:-2], array.shape[-2] * array.shape[-1])


def combine(coefficients: AnyArray, columns: AnyArray) -> AnyArray:
    """[A, n] times [n, L, T]."""
    return (coefficients @ flat(columns)).reshape(len(coefficients), *columns.shape[1:])


def weighted_gram(weights: AnyArray, left: AnyArray, right: AnyArray) -> AnyArray:
    """The sum over rows of weights[a, b] left[i] right[j], as a matrix [(a, i), (b, j)]."""
    (a, b), i, j = weights.shape[:2], len(left), len(right)
    products = flat(weights)[:, None] * flat(left)[None, :, None]
    return (products.reshape(a * i * b, products.shape[-1]) @ flat(right).T).reshape(a * i, b * j)
