"""A built-in model's standardised columns, in NumPy or JAX arrays alike."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from memoe_ppl.inference.array_types import AnyArray
from memoe_ppl.inference.layout import Layout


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
    """Some rows' standardised columns, each [size, ...], in the order of the panel's."""

    y: AnyArray
    x: AnyArray  # the experts' own, and then the shared; kappa's columns z_a w_b come last
    z: AnyArray
    gate: AnyArray
    observed: AnyArray  # what the closed form needs of the response besides `y`

    @classmethod
    def of(cls, layout: Layout, columns: AnyArray) -> "StandardColumns":
        sizes = [0, 1, layout.own + layout.shared, layout.n_random, layout.gate]
        edges = [*itertools.accumulate(sizes), None]
        return cls(*(columns[a:b] for a, b in itertools.pairwise(edges)))

    def cast(self, dtype: DTypeLike) -> "StandardColumns":
        """What is observed keeps its digits, which a large count needs."""
        y, x, z, gate = (np.asarray(part, dtype) for part in self[:-1])
        return StandardColumns(y, x, z, gate, self.observed)

    def residuals(self, layout: Layout, theta: AnyArray) -> AnyArray:
        """y less each expert's fixed effects and less z' kappa w, [theta's axes, K, ...]."""
        return self.y - combine(theta[..., layout.mean_places], self.x)


def combine(coefficients: AnyArray, columns: AnyArray) -> AnyArray:
    """[..., n] times [n, ...], in the precision of the columns."""
    (*lead, n), (_, *rest) = coefficients.shape, columns.shape
    left = coefficients.reshape(math.prod(lead), n).astype(columns.dtype)
    right = columns.reshape(n, math.prod(rest))
    return (left * right if n == 1 else left @ right).reshape(*lead, *rest)


def weighted_gram(weights: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The sum over rows of weights[a, b] left[i] right[j], as a matrix [(a, i), (b, j)]."""
    (a, b, rows), i, j = weights.shape, len(left), len(right)
    products = weights[:, None] * left[None, :, None]
    return (products.reshape(a * i * b, rows) @ right.T).reshape(a * i, b * j)


def softmax(logits: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """In place, with the log of the sum. The floor keeps products clear of slow, tiny numbers."""
    top, total = exponentiate(logits, axis)
    logits *= 1 / total
    return logits, (top + np.log(total)).squeeze(axis)


def exponentiate(logits: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Make `logits` exp(logits - their maximum). Returns that maximum, and their sum."""
    top = logits.max(axis, keepdims=True)
    logits -= top
    floor = -30.0 if logits.dtype == np.float32 else -100.0
    np.exp(logits.clip(floor, np.inf, out=logits), out=logits)
    return top, logits.sum(axis, keepdims=True)
