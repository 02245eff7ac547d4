"""A built-in model with one label a subject as an integrand: given its class, it has one expert."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import log_softmax

from memoe_ppl.inference.integration.frames import GivenClass
from memoe_ppl.inference.integration.integrand import Detail
from memoe_ppl.inference.integration.nodes import Nodes
from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.likelihoods.rows.row_density import RowDensity
from memoe_ppl.inference.likelihoods.rows.row_integrand import RowIntegrand
from memoe_ppl.inference.standard_columns import Standardised


def _one_class(layout: Layout) -> Layout:
    return replace(layout, n_experts=1, scales=min(layout.scales, 1), gate=0, covariance="shared")


def _outer(left: np.ndarray, right: np.ndarray, each: bool) -> np.ndarray:
    """Of [S, a] and [S, b]: for `each` subject, or summed."""
    return left[:, :, None] * right[:, None] if each else left.T @ right


@dataclass(frozen=True, eq=False)
class ClassIntegrand(RowIntegrand):
    """Its target has the layout of one class, and the gate's columns as its subjects'."""

    layout: Layout

    @classmethod
    def of(
        cls, density: RowDensity, data: Standardised, order: np.ndarray | None = None
    ) -> "ClassIntegrand":
        """For a `density` with the layout of all classes."""
        gate = np.empty((len(data.weights), data.gate.shape[1]))
        gate[data.subject] = data.gate
        one = replace(density, layout=_one_class(density.layout))
        return cls(one.on(data, order, gate), density.layout)

    @property
    def n_classes(self) -> int:
        return self.layout.n_experts

    def by_class(self, thetas: np.ndarray, subjects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._own(thetas), self._log_gate(thetas, subjects)

    def classes(self, theta: np.ndarray) -> list[GivenClass]:
        each = zip(
            self._own(theta), self._log_gate(theta, np.arange(self.panel.n_subjects)), strict=True
        )
        return [GivenClass(self.for_modes, *given) for given in each]

    def derivatives(
        self, theta: np.ndarray, nodes: Nodes, detail: Detail
    ) -> tuple[np.ndarray, np.ndarray]:
        subjects = np.unique(nodes.subject)
        each = detail is Detail.EACH
        at = self.layout.slices["alpha"]
        scores = np.zeros((len(subjects), len(theta)))
        second = np.zeros((len(subjects),) * each + (len(theta), len(theta)))
        pi = np.exp(self._log_gate(theta, subjects))
        centred, mass = np.eye(len(pi))[:, None, 1:] - pi[1:].T, np.zeros(pi.shape)
        of_gate = (centred[..., None] * self.panel.subjects[subjects, None]).reshape(*pi.shape, -1)
        for k, own in enumerate(self._own(theta)):
            if not len((some := nodes.take(nodes.mode == k)).subject):
                continue
            first = np.flatnonzero(np.diff(some.subject, prepend=-1))
            places, slopes = subjects.searchsorted(some.subject[first]), self._slopes(theta, k)
            mass[k, places] = np.add.reduceat(some.weights, first)
            given, within = super().derivatives(own, some, detail)
            scores[places] += given @ slopes
            if detail is not Detail.NONE:
                # Where roots are proportional, a class's is the product of two parameters.
                partner = np.zeros((len(places), len(theta)))
                partner[:, at] = of_gate[k, places]
                half = _outer(given @ slopes, partner, each)
                half += (
                    _outer(given @ self._common, np.ones((len(places), 1)), each)
                    * self.layout.spread_slopes[k]
                )
                second[places if each else ...] += slopes.T @ within @ slopes + half + half.mT
        scores[:, at] += np.einsum("ks,ksp->sp", mass, of_gate)
        if detail is not Detail.NONE:
            for surplus, own in zip(mass - pi * mass.sum(0), of_gate, strict=True):
                second[..., at, at] += _outer(own * surplus[:, None], own, each)
        return scores, second

    def _log_gate(self, thetas: np.ndarray, subjects: np.ndarray) -> np.ndarray:
        """[..., K, S]."""
        return log_softmax(self.layout.unpack(thetas).alpha @ self.panel.subjects[subjects].T, -2)

    @cached_property
    def _places(self) -> np.ndarray:
        """[K, D] in theta, of each class's own parameters; for proportional roots, the common."""
        layout, k, q = self.layout, self.layout.n_experts, self.layout.n_random
        row, column = layout.root_entries
        roots = np.broadcast_to(layout.index.root, (k, q, q))[:, row, column]
        extra = np.tile(np.arange(layout.size)[layout.slices["extra"]], (k, 1))
        return np.hstack([layout.mean_places, layout.index.log_sigma.reshape(k, -1), roots, extra])

    @cached_property
    def _common(self) -> np.ndarray:
        """[D, P]; it takes a class's root to the places of the first class's."""
        common, root = np.eye(self.layout.size)[self._places[0]], self.density.layout.slices["root"]
        common[: root.start] = common[root.stop :] = 0
        return common

    def _own(self, thetas: np.ndarray) -> np.ndarray:
        """[..., K, D]."""
        own = thetas[..., self._places]
        own[..., self.density.layout.slices["root"]] *= self.layout.spreads(thetas)[..., None]
        return own

    def _slopes(self, theta: np.ndarray, k: int) -> np.ndarray:
        """[D, P] those of `_own`."""
        slopes, root = np.eye(len(theta))[self._places[k]], self.density.layout.slices["root"]
        through_spread = np.outer(slopes[root] @ theta, self.layout.spread_slopes[k])
        slopes[root] = self.layout.spreads(theta)[k] * slopes[root] + through_spread
        return slopes
