"""Any likelihood, with some of its parameters held at given values.

On standardised data those values make a plane. `theta` keeps its layout, and the model sees only
its projection on the plane. Off the plane the penalty is a normal prior, on which the data have no
bearing. So the maximum lies in the plane, the information can be inverted, and every draw, error
and prediction is that of the smaller model.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from jax import Array

from memoe_ppl.inference.array_types import Constants
from memoe_ppl.inference.integration.integrand import Detail, Labels, Local, Target
from memoe_ppl.inference.integration.nodes import Nodes
from memoe_ppl.inference.integration.panel import Batch, Panel
from memoe_ppl.inference.integration.quadrature import FINE, ROUGH, Accuracy
from memoe_ppl.inference.laplace_em.numerical import EffectsDensity
from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.likelihoods.interface import (
    Likelihood,
    Penalty,
    Run,
    SubjectDerivatives,
    Sums,
)
from memoe_ppl.inference.likelihoods.rows.gaussian_rows import GaussianRows
from memoe_ppl.inference.likelihoods.subjects.family_subjects import FamilySubjects
from memoe_ppl.inference.likelihoods.subjects.gaussian_subjects import GaussianSubjects
from memoe_ppl.inference.likelihoods.traced import AnyDensity
from memoe_ppl.inference.plane import Plane

_STIFFNESS = 100.0  # the prior's precision: about the information that a parameter has from data
_TRIAL_SWEEPS = 4  # two with the start's labels held, and two free


class Held(Likelihood):
    """`free` on `plane`. A program's target must hold the values itself, in its affine map."""

    def __init__(self, free: Likelihood, layout: Layout, plane: Plane) -> None:
        target = free.target
        if isinstance(free, GaussianRows):
            density = _OnPlane(cast(EffectsDensity, target.density))
            constants = _PlaneConstants(plane.origin, plane.along, target.constants)
            target = Target(density, constants, target.panel)
        super().__init__(target, functools.partial(_penalty, plane, free.penalty))
        self.free, self.layout, self.plane, self.kinds = free, layout, plane, plane.kinds(layout)
        self.cheap_hessian, self.effort = free.cheap_hessian, free.effort
        self.integrand = free.integrand

    def allowed(self, thetas: np.ndarray) -> np.ndarray:
        return self.plane.project(thetas)

    def log_marginals(self, theta: np.ndarray, accuracy: Accuracy = FINE) -> np.ndarray:
        return self.free.log_marginals(self.plane.project(theta), accuracy)

    def responsibilities(self, theta: np.ndarray, accuracy: Accuracy = FINE) -> np.ndarray:
        return self.free.responsibilities(self.plane.project(theta), accuracy)

    def sums(self, theta: np.ndarray, accuracy: Accuracy, hessian: bool) -> Iterator[Sums]:
        along = self.plane.along
        for part in self.free.sums(self.plane.project(theta), accuracy, hessian):
            if np.ndim(part.gradient):
                part = part._replace(gradient=part.gradient @ along)
            if np.ndim(part.information):
                information, squared_scores = (
                    along @ np.array([part.information, part.squared_scores]) @ along
                )
                part = part._replace(information=information, squared_scores=squared_scores)
            yield part

    def by_subject(self, theta: np.ndarray) -> Iterator[SubjectDerivatives]:
        along = self.plane.along
        for subjects, scores, information in self.free.by_subject(self.plane.project(theta)):
            yield SubjectDerivatives(subjects, scores @ along, along @ information @ along)

    def short(self, theta: np.ndarray, gamma: np.ndarray) -> Run:
        """The best run over the ways to cast the start's groups of rows as the experts."""

        if not self.kinds.any():
            return self.short_in_place(theta, gamma)

        def attempt(order: np.ndarray) -> tuple[float, Run]:
            run = self._sweeps(
                self.plane.project(self.layout.reorder(theta, order)), gamma[:, order], trial=True
            )
            return self.value(run.theta, ROUGH) if np.isfinite(run.theta).all() else -np.inf, run

        best = _best_assignment(self.kinds, attempt)
        if isinstance(self.free, GaussianSubjects) and np.isfinite(best.theta).all():
            rest = self._sweeps(best.theta, best.gamma, trial=False)
            return rest._replace(sweeps=best.sweeps + rest.sweeps)
        return best

    def short_in_place(self, theta: np.ndarray, gamma: np.ndarray) -> Run:
        """`short`, with each group of rows as the expert that `gamma` makes it."""
        return self._sweeps(self.plane.project(theta), gamma, trial=False)

    def kernels(self, theta: np.ndarray) -> list[Callable[[], object]]:
        return self.free.kernels(theta)

    def to_fixed_point(self, theta: np.ndarray) -> tuple[np.ndarray, int, bool] | None:
        if isinstance(self.free, GaussianSubjects):
            return None
        end, count, still = self._numerical.to_fixed_point(theta)
        return self.plane.project(end), count, still

    @functools.cached_property
    def _numerical(self) -> AnyDensity:
        return AnyDensity(self.target, self.penalty)

    def _sweeps(self, theta: np.ndarray, gamma: np.ndarray, trial: bool) -> Run:
        """A `trial` only ranks the assignments, and is cut short where the sweeps are in NumPy."""
        if trial and isinstance(self.free, GaussianSubjects):
            run = self.free.short(theta, gamma, self.plane.along, _TRIAL_SWEEPS)
        elif isinstance(self.free, GaussianSubjects | GaussianRows | FamilySubjects):
            run = self.free.short(theta, gamma, self.plane.along)
        else:
            run = self._numerical.short(theta, gamma)
        return run._replace(theta=self.plane.project(run.theta))


def _best_assignment(kinds: np.ndarray, attempt: Callable[[np.ndarray], tuple[float, Run]]) -> Run:
    """The best run over some orders of the experts; `attempt` gives a value and a run.

    Experts of different `kinds` swap places for as long as that gains. That tries every way where
    one expert differs from the rest, and a few of the K! where all differ.
    """
    tried: dict[tuple[int, ...], tuple[float, Run, np.ndarray]] = {}
    orders = [np.arange(len(kinds))]
    while fresh := {
        roles: order for order in orders if (roles := tuple(kinds[np.argsort(order)])) not in tried
    }:
        tried |= {roles: (*attempt(order), order) for roles, order in fresh.items()}
        best, orders = max(tried.values(), key=lambda found: found[0])[2], []
        for j, k in itertools.combinations(range(len(kinds)), 2):
            orders.append(best.copy())
            orders[-1][[j, k]] = best[[k, j]]
    return max(tried.values(), key=lambda found: found[0])[1]


def _penalty(
    plane: Plane, free: Penalty, theta: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    on, along = plane.project(theta), plane.along
    (value, slope, curvature), off = free(on), theta - on
    return (
        value + 0.5 * _STIFFNESS * off @ off,
        slope @ along + _STIFFNESS * off,
        along @ curvature @ along + _STIFFNESS * plane.normals @ plane.normals.T,
    )


class _PlaneConstants(NamedTuple):
    origin: np.ndarray
    along: np.ndarray
    free: Constants  # the free density's own


@dataclass(frozen=True)
class _OnPlane:
    """A density with row labels, at the projection of its parameters."""

    free: EffectsDensity

    @property
    def labels(self) -> Labels:
        return self.free.labels

    @property
    def n_experts(self) -> int:
        return self.free.n_experts

    @property
    def n_random(self) -> int:
        return self.free.n_random

    @property
    def quadratic(self) -> bool:
        return self.free.quadratic

    def local(self, theta: Array, constants: _PlaneConstants, batch: Batch) -> Local:
        return self.free.local(theta @ constants.along + constants.origin, constants.free, batch)

    def effects(
        self, theta: Array, constants: _PlaneConstants, batch: Batch
    ) -> tuple[Array, Array]:
        return self.free.effects(theta @ constants.along + constants.origin, constants.free, batch)

    def derivatives(
        self,
        theta: np.ndarray,
        constants: _PlaneConstants,
        panel: Panel,
        nodes: Nodes,
        detail: Detail,
    ) -> tuple[np.ndarray, np.ndarray]:
        origin, along, free = constants
        scores, second = self.free.derivatives(theta @ along + origin, free, panel, nodes, detail)
        return scores @ along, second if detail is Detail.NONE else along @ second @ along
