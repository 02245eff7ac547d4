"""The values of `theta` that keep some linear functions of it fixed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from memoe_ppl.inference.layout import Layout

_ROUNDING = 1e-9  # of a standardised parameter


@dataclass(frozen=True, eq=False)
class Plane:
    """Those with ``theta @ normals == levels``."""

    normals: np.ndarray  # [P, m] orthonormal
    levels: np.ndarray  # [m]

    @classmethod
    def where(cls, slopes: np.ndarray, targets: np.ndarray) -> "Plane":
        """The plane ``slopes @ theta == targets``, for independent rows of `slopes` [m, P]."""
        normals, triangle = np.linalg.qr(slopes.T)
        return cls(normals * slopes.any(0)[:, None], np.linalg.solve(triangle.T, targets))

    @cached_property
    def along(self) -> np.ndarray:
        """[P, P]; it takes from a step the part that would leave the plane."""
        return np.eye(len(self.normals)) - self.normals @ self.normals.T

    @property
    def origin(self) -> np.ndarray:
        return self.normals @ self.levels

    def project(self, theta: np.ndarray) -> np.ndarray:
        return self.origin + theta @ self.along

    def kinds(self, layout: Layout) -> np.ndarray:
        """For each expert, the first that can take its place without leaving the plane, [K]."""
        point = self.project(np.random.default_rng(0).normal(size=layout.size))

        def interchangeable(j: int, k: int) -> bool:
            order = np.arange(layout.n_experts)
            order[[j, k]] = k, j
            gap = layout.reorder(point, order) @ self.normals - self.levels
            return bool(np.abs(gap).max() < _ROUNDING * (1 + np.abs(point).max()))

        experts = range(layout.n_experts)
        return np.array([next(j for j in experts if interchangeable(j, k)) for k in experts])
