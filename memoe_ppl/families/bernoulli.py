"""A binary response, with a logit link."""

from dataclasses import dataclass

import numpy as np
import numpyro.distributions as dist
import scipy.special
from jax import Array
from jax.typing import ArrayLike

from memoe_ppl.families.family import (
    LOGISTIC_VARIANCE,
    Family,
    NumPyroDistribution,
    Response,
    Scale,
)
from memoe_ppl.families.special import bounding_curvature, log_sigmoid, sigmoid
from memoe_ppl.inference.array_types import AnyArray
from memoe_ppl.inference.closed_form import ClosedForm, Expansion, RowValues
from memoe_ppl.inference.standard_columns import Standardised

_WORKING = 1.5  # the log-odds that stand for a response of 1; saved fits depend on it


@dataclass(frozen=True)
class BernoulliForm(ClosedForm):
    """The working response is `_WORKING` for a 1, and minus that for a 0."""

    def observed(self, data: Standardised) -> list[np.ndarray]:
        return [2 * data.response - 1]

    def log_density(self, rows: RowValues) -> Array:
        return log_sigmoid(self._log_odds(rows))

    def slope_and_curvature(self, rows: RowValues) -> tuple[Array, Array]:
        other = sigmoid(-self._log_odds(rows))
        return rows.observed[0] * other, other * (1 - other)

    def weight(self, rows: RowValues) -> Array:
        return bounding_curvature(self._log_odds(rows))

    def expand(self, rows: RowValues) -> Expansion:
        log_odds = self._log_odds(rows)
        other, value = scipy.special.expit(-log_odds), scipy.special.log_expit(log_odds)
        return Expansion(value, [rows.observed[0] * other], {(0, 0): other * (2 * other - 1)})

    def _log_odds(self, rows: RowValues) -> AnyArray:
        """Of the outcome that was seen."""
        return _WORKING - rows.observed[0] * rows.residual


class Bernoulli(Family):
    support, takes, closed_form = "binary", "binary", BernoulliForm()
    related, distributions = "Bernoulli.*", (dist.BernoulliLogits,)

    def response(self, n_experts: int, bounds: Array, scale: Scale) -> Response:
        return lambda log_odds, expert: dist.Bernoulli(logits=log_odds)

    def working(self, y: np.ndarray, bounds: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return _WORKING * (2 * y - 1)

    def information(
        self, y: np.ndarray, bounds: np.ndarray, weights: np.ndarray, own: dict[str, np.ndarray]
    ) -> float:
        mean = float(np.average(y, weights=weights))
        return mean * (1 - mean)

    def latent(self, distribution: NumPyroDistribution, mean: Array) -> tuple[ArrayLike, ArrayLike]:
        return distribution.logits, LOGISTIC_VARIANCE


FAMILY = Bernoulli()
