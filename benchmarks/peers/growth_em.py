"""A floor for the time of a Gaussian growth mixture: bare EM in NumPy, all starts side by side.

It has no formulas, checks, gate, Newton finish or standard errors.
"""

import numpy as np
from scipy.special import logsumexp

STARTS, SWEEPS = 24, 150


def _invert(matrix):
    """The inverse and determinant of symmetric matrices of size 2 or 3, by cofactors."""
    if matrix.shape[-1] == 2:
        adjugate = matrix[..., ::-1, ::-1] * np.array([[1, -1], [-1, 1]])
    else:
        adjugate = np.cross(matrix[..., [1, 2, 0], :], matrix[..., [2, 0, 1], :])
    determinant = np.einsum("...a,...a->...", matrix[..., 0, :], adjugate[..., 0, :])
    return adjugate / determinant[..., None, None], determinant


def best_log_likelihood(y, z, common, subject, k):
    """Each of `k` classes has its own coefficients on z, and all share those on `common`."""
    q, table = z.shape[1], np.column_stack([z, common, y])
    d, n = table.shape[1], np.bincount(subject)
    products = np.zeros((len(n), d, d))
    np.add.at(products, subject, np.einsum("ja,jb->jab", table, table))
    with_z, of_z = products[:, :q], products[:, :q, :q]
    curves = np.linalg.solve(of_z + 0.1 * np.eye(q), with_z[..., -1:])[..., 0]
    places = np.array(
        [[*range(c * q, c * q + q), *range(k * q, k * q + d - q - 1)] for c in range(k)]
    )
    select = np.eye(places.max() + 1)[places]

    contrast = np.zeros((STARTS, k, d))
    chosen = np.random.default_rng(0).choice(np.flatnonzero(n > q + 1), (STARTS, k))
    contrast[..., :q], contrast[..., -1] = -curves[chosen], 1
    sigma = np.repeat(np.cov(curves.T)[None] / k, STARTS, 0)
    noise, log_pi = np.full((STARTS, 1, 1, 1), y.var() / 5), np.full((STARTS, 1, k), -np.log(k))

    def squares():
        return np.einsum("rka,rkb->rkab", contrast, contrast).reshape(STARTS, k, d * d)

    for _ in range(SWEEPS):
        prior, size = _invert(sigma)
        posterior, determinant = _invert(prior[:, None] + of_z / noise)
        to_u = posterior @ with_z / noise
        whitened = ((products - with_z.mT @ to_u) / noise).reshape(STARTS, -1, d * d)
        log_size = np.log(determinant * size[:, None]) + n * np.log(2 * np.pi * noise[..., 0, 0])
        terms = log_pi - (whitened @ squares().mT + log_size[..., None]) / 2
        marginal = logsumexp(terms, axis=2, keepdims=True)
        gamma = np.exp(terms - marginal) + 1e-12
        log_pi = np.log(gamma.mean(1, keepdims=True))
        sums = (gamma.mT @ whitened).reshape(STARTS, k, d, d)
        normal = (select.mT @ sums[..., :-1, :-1] @ select).sum(1)
        beta = np.linalg.solve(normal, (select.mT @ sums[..., :-1, -1:]).sum(1))
        contrast[..., :-1] = -beta[:, places, 0]
        expected = (gamma @ squares()).reshape(STARTS, -1, d, d)
        mixed = to_u @ expected
        moment = mixed @ to_u.mT + posterior
        sigma = moment.mean(1)
        parts = (expected, products), (-2 * mixed, with_z), (moment, of_z)
        noise[:, 0, 0, 0] = sum(a.reshape(STARTS, -1) @ b.ravel() for a, b in parts) / n.sum()
    return float(np.nanmax(marginal.sum((1, 2))))
