"""Model-based and sandwich covariances of the whole parameter vector."""

from typing import NamedTuple

import numpy as np

# On standardised data, a direction with less information has a standard error over 30 times the
# response's own spread: the data do not determine it.
_FLAT = 1e-3
_ROUNDING = 1e-9  # of a typical eigenvalue; a smaller one is lost in the Hessian's error
# On a curved ridge the information is weak, and the squared scores are far below even that.
_WEAK, _NO_SCORE = 0.02, 0.01


class Covariances(NamedTuple):
    """Both are 0 along `flat`: what depends on those directions must get no standard error."""

    root: np.ndarray  # [P, P], model = root root'
    sandwich: np.ndarray
    flat: np.ndarray  # [P, n] directions without information, or with negative

    @property
    def model(self) -> np.ndarray:
        return self.root @ self.root.T


def covariances(
    information: np.ndarray, squared_scores: np.ndarray, units: np.ndarray
) -> Covariances:
    """H^-1 and H^-1 J H^-1 on the directions that H determines, judged in `units`."""
    square = units * units[:, None]
    values, vectors, typical, ridge = spectrum(information * square, squared_scores * square)
    known = (values > np.maximum(_FLAT, _ROUNDING * typical)) & ~ridge
    vectors = vectors * units[:, None]
    root = vectors * known / np.sqrt(np.where(known, values, 1))
    model = root @ root.T
    return Covariances(root, model @ squared_scores @ model, vectors[:, ~known])


def spectrum(information: np.ndarray, squared_scores: np.ndarray) -> tuple[np.ndarray, ...]:
    """H's eigenvalues and eigenvectors, the typical information of the parameters in each, and
    which are ridges of equal likelihood.

    Along a curved ridge H is not 0 but of the size of whatever gradient is left, so H alone
    cannot tell. But there no subject's likelihood changes, so J is 0.
    """
    values, vectors = np.linalg.eigh(information)
    typical = np.abs(np.diag(information)) @ vectors**2
    scores = np.einsum("pa,pa->a", squared_scores @ vectors, vectors)
    return (
        values,
        vectors,
        typical,
        (scores < _NO_SCORE * np.abs(values)) & (np.abs(values) < _WEAK * typical),
    )
