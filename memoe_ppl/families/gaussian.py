"""Normal noise around the linear predictor."""

from dataclasses import dataclass

import numpy as np
import numpyro.distributions as dist
import scipy.special
from jax import Array
from jax.typing import ArrayLike

from memoe_ppl.families.family import Family, NumPyroDistribution, Response, Scale
from memoe_ppl.families.special import modules
from memoe_ppl.families.tails import Tails, from_one_tail
from memoe_ppl.inference.array_types import AnyArray
from memoe_ppl.inference.closed_form import ClosedForm, Expansion, RowValues
from memoe_ppl.inference.integration.integrand import LOG_2PI


@dataclass(frozen=True)
class NormalForm(ClosedForm):
    quadratic = True

    def log_density(self, rows: RowValues) -> Array:
        return -0.5 * self.weight(rows) * rows.residual**2 - (rows.log_sigma + 0.5 * LOG_2PI)

    def slope_and_curvature(self, rows: RowValues) -> tuple[Array, Array]:
        return self.weight(rows) * rows.residual, self.weight(rows)

    def weight(self, rows: RowValues) -> Array:
        return modules(rows.log_sigma)[0].exp(-2 * rows.log_sigma)

    def squares(self, rows: RowValues, unknown: np.ndarray) -> np.ndarray:
        return rows.residual**2 + unknown

    def df(self, extra: AnyArray) -> None:
        return None

    def expand(self, rows: RowValues) -> Expansion:
        precision = np.exp(-2 * rows.log_sigma)
        mean = rows.residual * precision
        scale = mean * rows.residual - 1
        less = scale - 2
        second = {(0, 0): scale * precision, (0, 1): mean * less, (1, 1): scale * less - 2}
        return Expansion(-0.5 * scale - rows.log_sigma, [mean, scale], second)


def normal_tails(y: np.ndarray, location: np.ndarray, scale: np.ndarray) -> Tails:
    z = (y - location) / scale
    return from_one_tail(scipy.special.log_ndtr(-np.abs(z)), np.full(z.shape, -np.inf), z < 0)


class Gaussian(Family):
    support, scaled, closed_form, distributions = "real", True, NormalForm(), (dist.Normal,)
    related = ".*"  # the default asks for nothing

    def response(self, n_experts: int, bounds: Array, scale: Scale) -> Response:
        return lambda mean, expert: dist.Normal(mean, scale(expert))

    def tail_arguments(self, distribution: NumPyroDistribution, y: Array) -> tuple[ArrayLike, ...]:
        return y, distribution.loc, distribution.scale

    tails = staticmethod(normal_tails)


FAMILY = Gaussian()
