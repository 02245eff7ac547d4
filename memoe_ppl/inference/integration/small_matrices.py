"""Many small symmetric systems at once, with the matrix axes first.

LAPACK's batched routines spend their time on overhead at these sizes. These are elementwise.
"""

import jax.numpy as jnp
from jax import Array

from memoe_ppl.inference.integration.panel import add_slices


def plus_identity(matrix: Array) -> Array:
    size = len(matrix)
    return matrix + jnp.eye(size).reshape(size, size, *(1,) * (matrix.ndim - 2))


def inverse(matrix: Array) -> Array:
    """Invert positive definite matrices [q, q, ...] by Gauss-Jordan sweeps."""
    index = jnp.arange(len(matrix)).reshape(-1, *(1,) * (matrix.ndim - 2))
    for pivot in range(len(matrix)):
        here = index == pivot
        line = jnp.where(here, -1.0, matrix[pivot])
        rest = jnp.where(here[:, None] | here[None], 0.0, matrix)
        matrix = rest - line[:, None] * line[None] / matrix[pivot, pivot]
    return -matrix


def apply(matrix: Array, vector: Array) -> Array:
    """[a, b, ...] times [b, ...]."""
    return add_slices(matrix * vector[None], axis=1)


def inverse_root(matrix: Array) -> Array:
    """The inverse of the lower Cholesky factor of positive definite matrices [q, q, ...]."""
    identity, lines = plus_identity(jnp.zeros_like(matrix)), list[Array]()
    for a in range(len(matrix)):
        factor = [add_slices(line * matrix[a]) for line in lines]  # row a, left of the diagonal
        line = identity[a] - sum(entry * line for entry, line in zip(factor, lines, strict=True))
        lines.append(line / jnp.sqrt(matrix[a, a] - sum(entry**2 for entry in factor)))
    return jnp.stack(lines)
