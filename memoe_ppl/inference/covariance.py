"""Model-based and sandwich covariances of the whole parameter vector."""

from typing import NamedTuple

import numpy as np

# On standardised data, a direction with less information has a standard error over 30 times the
# response's own spread: the data do not determine it.
_FLAT = 1e-3


class Covariances(NamedTuple):
    """Both are 0 along `flat`: what depends on those directions must get no standard error."""

    root: np.ndarray  # [P, P], model = root root'
    sandwich: np.ndarray
    flat: np.ndarray  # [P, n] directions without information, or with negative

    @property
    def model(self) -> np.ndarray:
        return self.root @ self.root.T


def covariances(information: np.ndarray, meat: np.ndarray, units: np.ndarray) -> Covariances:
    """H^-1 and H^-1 J H^-1 on the directions that H determines, judged in `units`."""
    square = units * units[:, None]
    values, vectors, typical, ridge = spectrum(information * square, meat * square)
    known = (values > np.maximum(_FLAT, 1e-9 * typical)) & ~ridge
    vectors = vectors * units[:, None]
    root = vectors * known / np.sqrt(np.where(known, values, 1))
    model = root @ root.T
    return Covariances(root, model @ meat @ model, vectors[:, ~known])


def spectrum(information: np.ndarray, meat: np.ndarray) -> tuple[np.ndarray, ...]:
    """H's eigenvalues and eigenvectors, the typical information of the parameters in each, and
    which are ridges of equal likelihood.

    Along a curved ridge H is not 0 but of the size of whatever gradient is left, so H alone
    cannot tell. But there no subject's likelihood changes, so J is 0.
    """
    values, vectors = np.linalg.eigh(information)
    typical = np.abs(np.diag(information)) @ vectors**2
    scores = np.einsum("pa,pa->a", meat @ vectors, vectors)
    return (
        values,
        vectors,
        typical,
        (scores < 0.01 * np.abs(values)) & (np.abs(values) < 0.02 * typical),
    )
