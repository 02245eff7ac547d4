"""An estimate with its model and data, and what is worked out from them once."""

from dataclasses import InitVar, dataclass, fields
from functools import cache, cached_property

import numpy as np

from memoe_ppl.design import Design, Encoder
from memoe_ppl.design.encoding.arrays import measured_rows
from memoe_ppl.estimation.fitting.estimate import Estimate
from memoe_ppl.estimation.fitting.near_zero import Cost, narrowing, shortened
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.inference.covariance import Covariances, covariances
from memoe_ppl.inference.integration.quadrature import FINE, Accuracy
from memoe_ppl.inference.leverage import Leverage, leverage_of
from memoe_ppl.inference.likelihoods.interface import Likelihood
from memoe_ppl.running import one_blas_thread

_UNKNOWN_UNITS = 0.01
_FOR_WHOLE_UNITS = Accuracy(2e-3, 5, 1e-5)  # of log-likelihood; it needs no search for modes
_NO_BIAS = 1e-3  # coefficients a subject; that is about the share by which variances are biased


@dataclass(frozen=True, eq=False)
class Solution:
    problem: Problem
    encoder: Encoder
    design: Design
    estimate: Estimate
    ready: InitVar[Likelihood | None] = None  # the objective, if it has been built already

    def __post_init__(self, ready: Likelihood | None) -> None:
        if ready is not None:
            self.__dict__["objective"] = ready

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def theta(self) -> np.ndarray:
        return self.estimate.theta

    @property
    def n_parameters(self) -> int:
        """Those that are estimated."""
        return self.problem.coordinates.n_parameters

    @property
    def n_subjects(self) -> float:
        """Counted by their weights."""
        return float(self.design.weights.sum())

    @property
    def row_weights(self) -> np.ndarray:
        return self.design.weights[self.design.subject]

    @cached_property
    def objective(self) -> Likelihood:
        return self.problem.likelihood(self.design)

    @cached_property
    def responsibilities(self) -> np.ndarray:
        """[rows, K]."""
        return self.objective.responsibilities(self.theta)

    @property
    def measured(self) -> "Solution":
        """For describing the rows that have y, with the whole fit's responsibilities.

        Errors and likelihoods must come from `self`, whose other rows count too.
        """
        return self if self.design.measured.all() else self._measured

    @cached_property
    def _measured(self) -> "Solution":
        part = Solution(self.problem, self.encoder, measured_rows(self.design), self.estimate)
        part.__dict__["responsibilities"] = self.responsibilities[self.design.measured]
        return part

    @cached_property
    def class_sizes(self) -> np.ndarray:
        """Each expert's expected number of subjects, [K]. A subject's rows count alike."""
        subject = self.design.subject
        return (self.row_weights / np.bincount(subject)[subject]) @ self.responsibilities

    @cached_property
    def leverage(self) -> Leverage:
        objective, weights = self.objective, self.design.weights
        prior, subjects = objective.penalty(self.theta)[2], objective.by_subject(self.theta)
        with one_blas_thread():
            return leverage_of(
                self.problem.layout, subjects, weights, self.estimate.information, prior
            )

    @cached_property
    def units(self) -> np.ndarray:
        """A natural step in each entry of theta; a program's own may have grown far from 1."""
        units, extra = np.ones(len(self.theta)), self.problem.layout.slices["extra"]
        if not self.problem.spec.has_closed_form:
            units[extra] = np.maximum(1, np.abs(self.theta[extra]))
        return units

    @cached_property
    def covariances(self) -> Covariances:
        return covariances(self.estimate.information, self.estimate.squared_scores, self.units)

    @cached_property
    def narrowing(self) -> np.ndarray:
        """[P, P]; it keeps random deviations from theta within what the likelihood allows."""
        # A program's own parameters are not standardised, so their units may be far smaller.
        units = self.units.copy()
        if not self.problem.spec.has_closed_form:
            units[self.problem.layout.slices["extra"]] *= _UNKNOWN_UNITS
        model = self.covariances.model
        return narrowing(
            self._cost(_FOR_WHOLE_UNITS), self.problem.layout, self.theta, model, units
        )

    @cached_property
    def predictive_theta(self) -> np.ndarray:
        """Theta with the downward bias of its variances removed.

        Integrating the mean's coefficients out adds -log|H_mean| / 2 to the log-likelihood, as in
        REML. This is one Newton step on that term.
        """
        layout, information = self.problem.layout, self.estimate.information
        mean, model = slice(0, layout.slices["shared"].stop), self.covariances.model
        if mean.stop < _NO_BIAS * self.n_subjects or self.estimate.status != "converged":
            return self.theta
        inverse = covariances(information[mean, mean], information[mean, mean], self.units[mean])
        slope = np.zeros(len(self.theta))
        for place in range(mean.stop, layout.slices["root"].stop):
            step = min(0.05 * np.sqrt(model[place, place]), 0.01)
            moved = self.objective(self.theta + step * (np.arange(len(slope)) == place), FINE)
            if step and moved.information is not None:
                change = (moved.information - information)[mean, mean]
                slope[place] = -0.5 * np.sum(inverse.model * change) / step
        shift = np.zeros(len(slope))
        variances = slice(mean.stop, layout.slices["root"].stop)
        shift[variances] = (model @ slope)[variances]
        # The step trusts a quadratic, so it stays within two standard errors.
        shift /= max(1.0, np.sqrt(max(shift @ information @ shift, 0)) / 2)
        return self.theta + shortened(self._cost(FINE), shift, information)

    def _cost(self, accuracy: Accuracy) -> Cost:
        """How far the objective falls over a step from the estimate."""

        @cache
        def top() -> float:
            if accuracy is FINE:  # as the fit left it
                return self.estimate.log_likelihood - self.objective.penalty(self.theta)[0]
            return self.objective.value(self.theta, accuracy)

        return lambda step: top() - self.objective.value(self.theta + step, accuracy)
