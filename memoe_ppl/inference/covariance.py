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
    values, vectors = np.linalg.eigh(information * units * units[:, None])
    scale = np.abs(np.diag(information)) * units**2 @ vectors**2
    known = values > np.maximum(_FLAT, 1e-7 * scale)
    vectors = vectors * units[:, None]
    root = vectors * known / np.sqrt(np.where(known, values, 1))
    model = root @ root.T
    return Covariances(root, model @ meat @ model, vectors[:, ~known])
