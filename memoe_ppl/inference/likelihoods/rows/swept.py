"""A closed form on lattices, whose starts are swept together in NumPy."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from memoe_ppl.inference.integration.integral import posterior_of
from memoe_ppl.inference.integration.integrand import Target
from memoe_ppl.inference.integration.quadrature import ROUGH
from memoe_ppl.inference.laplace_em.updates import State, SweepData
from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.likelihoods.interface import EXACT_STARTS, Penalty, Run
from memoe_ppl.inference.likelihoods.marginal import Integrated
from memoe_ppl.inference.likelihoods.rows.precision import Use, precision_for
from memoe_ppl.inference.likelihoods.rows.row_integrand import RowIntegrand
from memoe_ppl.inference.standard_columns import StandardColumns

_TOGETHER = 400_000  # densities of rows in a sweep of several starts
_SHARED_LATTICE = 3  # times fewer starts share one, for each random term: it must suit them all
_LEAST_LEFT = 1e-3  # of the variance; where u leaves less, sweeps need double precision


class Swept(Integrated):
    integrand: RowIntegrand

    def __init__(self, target: Target, penalty: Penalty, layout: Layout, integrand: RowIntegrand):
        super().__init__(target, penalty)
        self.layout, self.integrand = layout, integrand
        self.together = max(1, _TOGETHER // (target.panel.n_rows * layout.n_experts))
        if not layout.n_random:
            self.effort = EXACT_STARTS

    @abstractmethod
    def sweep(self, data: SweepData, state: State) -> tuple[State, np.ndarray]:
        """Short runs from a state's responsibilities, and their numbers of sweeps."""

    def short(self, theta: np.ndarray, gamma: np.ndarray, along: np.ndarray | None = None) -> Run:
        return self.shorts([Run(theta, gamma, 0)], along)[0]

    @np.errstate(all="ignore")  # a start that fails ends in NaN, which the callers act on
    def shorts(self, starts: Sequence[Run], along: np.ndarray | None = None) -> list[Run]:
        """`along` [P, P] projects on the steps that are allowed."""
        data = self._for_starts if along is None else replace(self._for_starts, along=along)
        modes = self.integrand.n_classes * len(data.weights)
        e = np.zeros((self.layout.n_random, len(starts), modes))
        gamma = np.array([start.gamma[data.source].T for start in starts], data.dtype, order="C")
        state, counts = self.sweep(
            data, State(np.array([start.theta for start in starts]), e, gamma)
        )
        gamma = state.gamma.take(data.source.argsort(), -1).astype(float).mT
        return list(map(Run, state.theta, gamma, counts.tolist()))

    def values(self, thetas: Sequence[np.ndarray]) -> list[float]:
        weights, found = self.target.panel.weights, list[float]()
        size = max(1, self.together // _SHARED_LATTICE**self.layout.n_random)
        for some in np.split(np.array(thetas), np.arange(size, len(thetas), size)):
            posterior = posterior_of(self.integrand, some, np.arange(len(weights)), ROUGH)
            totals = posterior.log_marginal @ weights[posterior.subjects]
            found += [total - self.penalty(t)[0] for total, t in zip(totals, some, strict=True)]
        return [value if np.isfinite(value) else -np.inf for value in found]

    def sweep_data(self) -> SweepData:
        layout, density, panel = self.layout, self.integrand.density, self.integrand.panel
        subjects = panel.rank.argsort()
        (values, source, series), own = panel.rows(subjects), panel.subjects[subjects]
        columns, gate = StandardColumns.of(density.layout, values), layout.slices["alpha"]
        if self.target.density.labels.by_subject:
            columns = columns._replace(gate=own.T)
        prior, weights = self.penalty(np.zeros(layout.size))[2][gate, gate], panel.weights[subjects]
        return SweepData(
            layout, density.form, columns, series, subjects, source, weights, own, prior
        )

    @cached_property
    def _for_starts(self) -> SweepData:
        data = self.sweep_data()
        (y, _, z, *_), total = data.columns, data.series.total
        gram = total(z[:, None] * z).T + _LEAST_LEFT * np.eye(len(z))
        trends = np.linalg.solve(gram, total(z * y).T[..., None])[..., 0].T
        left = np.mean((y - (z * data.series.spread(trends)).sum(0)) ** 2)
        layout, panel = self.integrand.density.layout, self.integrand.panel
        dtype = precision_for(Use.SWEEP, layout, np.zeros(layout.size), panel, left > _LEAST_LEFT)
        return replace(data, columns=data.columns.cast(dtype))
