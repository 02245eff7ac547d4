"""Many small symmetric systems at once, with the matrix axes first.

LAPACK's batched routines spend their time on overhead at these sizes. These are elementwise.
"""

from memoe_ppl.inference.array_types import AnyArray, namespace
from memoe_ppl.inference.integration.panel import add_slices


def plus_identity(matrix: AnyArray) -> AnyArray:
    size, xp = len(matrix), namespace(matrix)
    return matrix + xp.eye(size, dtype=matrix.dtype).reshape(size, size, *(1,) * (matrix.ndim - 2))


def inverse(matrix: AnyArray) -> AnyArray:
    """Invert positive definite matrices [q, q, ...]."""
    if len(matrix) < 2:
        return 1 / matrix
    root = inverse_root(matrix)
    return add_slices(root[:, :, None] * root[:, None])


def apply(matrix: AnyArray, vector: AnyArray) -> AnyArray:
    """[a, b, ...] times [b, ...]."""
    return add_slices(matrix * vector[None], axis=1)


def rotate(root: AnyArray, matrix: AnyArray) -> AnyArray:
    """root' matrix root: a curvature in u, as one in e where u = root e."""
    return (root[:, :, None] * (matrix[:, :, None] * root).sum(1)[:, None]).sum(0)


def inverse_root(matrix: AnyArray) -> AnyArray:
    """The inverse of the lower Cholesky factor of [q, q, ...], each the identity plus a curvature.

    So no pivot is below 1, but by rounding.
    """
    xp = namespace(matrix)
    if len(matrix) < 2:
        return 1 / xp.sqrt(matrix)
    identity, lines = plus_identity(xp.zeros_like(matrix)), list[AnyArray]()
    for a in range(len(matrix)):
        factor = [add_slices(line * matrix[a]) for line in lines]  # row a, left of the diagonal
        line = identity[a] - sum(entry * line for entry, line in zip(factor, lines, strict=True))
        pivot = xp.maximum(matrix[a, a] - sum(entry**2 for entry in factor), 1)
        lines.append(line / xp.sqrt(pivot))
    return xp.stack(lines)


def solve(root: AnyArray, vector: AnyArray) -> AnyArray:
    """The inverse of the matrix with this `inverse_root`, times `vector`."""
    return add_slices(root * apply(root, vector)[:, None])


def log_determinant(triangular: AnyArray) -> AnyArray:
    xp = namespace(triangular)
    return xp.log(xp.einsum("aa...->a...", triangular)).sum(0)
