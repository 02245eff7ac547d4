"""Student's t around the linear predictor, with one df for all experts."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.special
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from memoe_ppl.families.family import Family, NumPyroDistribution, Parameter, Response, Scale
from memoe_ppl.families.special import log1p, once, sigmoid, student_level
from memoe_ppl.families.tails import Tails, from_one_tail
from memoe_ppl.inference.array_types import AnyArray, namespace
from memoe_ppl.inference.closed_form import ClosedForm, Expansion, RowValues

# Above 1 the mean exists; at 1000 the distribution is normal for every purpose.
_LOWEST_DF, _HIGHEST_DF, _START_DF = 1.0, 1000.0, 8.0
_DF_RANGE = constraints.interval(_LOWEST_DF, _HIGHEST_DF)


@dataclass(frozen=True)
class StudentForm(ClosedForm):
    """Its one extra parameter is the logit of df's place in its range."""

    concave = False

    def df(self, extra: AnyArray) -> AnyArray:
        df = _LOWEST_DF + (_HIGHEST_DF - _LOWEST_DF) * sigmoid(extra[0])
        return df if isinstance(df, jax.Array) else float(df)  # which leaves the precision alone

    def log_density(self, rows: RowValues) -> Array:
        df, xp = self.df(rows.extra), namespace(rows.residual)
        spread = 1 + rows.residual**2 * (xp.exp(-2 * rows.log_sigma) / df)
        return once(student_level(df) - rows.log_sigma) - (df + 1) / 2 * xp.log(spread)

    def slope_and_curvature(self, rows: RowValues) -> tuple[Array, Array]:
        (df, squared), weight = self._df_and_square(rows), self.weight(rows)
        return weight * rows.residual, weight * abs(df - squared) / (df + squared)

    def weight(self, rows: RowValues) -> Array:
        df, squared = self._df_and_square(rows)
        return (df + 1) * namespace(squared).exp(-2 * rows.log_sigma) / (df + squared)

    def expand(self, rows: RowValues) -> Expansion:
        share, precision = float(sigmoid(rows.extra[0])), np.exp(-2 * rows.log_sigma)
        df = _LOWEST_DF + (_HIGHEST_DF - _LOWEST_DF) * share
        rate = (df - _LOWEST_DF) * (1 - share)  # of df in its parameter
        halves = [(df + 1) / 2, df / 2]
        digamma = float(np.subtract(*scipy.special.digamma(halves)))
        trigamma = float(np.subtract(*scipy.special.zeta(2, halves)))
        slope = rows.residual * precision
        squared = slope * rows.residual
        inverse, log_term = 1 / (df + squared), log1p(squared / df)
        weight, by_df = (df + 1) * inverse, (squared - 1) * inverse**2
        mean, scale, damped = weight * slope, weight * squared, 2 * df * inverse
        shape = (rate / 2) * (digamma - 1 / df - log_term + scale / df)
        bend = trigamma / 2 + 1 / df**2 + (squared * (inverse + by_df) - scale / df) / df
        by_df *= rate
        first = [mean, scale - 1, shape]
        second = {
            (0, 0): weight * precision * (1 - damped),
            (0, 1): -mean * damped,
            (1, 1): -scale * damped,
            (0, 2): by_df * slope,
            (1, 2): by_df * squared,
            (2, 2): rate**2 / 2 * bend + (1 - 2 * share) * shape,
        }
        second = {(a, b): part + first[a] * first[b] for (a, b), part in second.items()}
        return Expansion(-(df + 1) / 2 * log_term - rows.log_sigma, first, second)

    def _df_and_square(self, rows: RowValues) -> tuple[Array, Array]:
        return self.df(rows.extra), rows.residual**2 * namespace(rows.log_sigma).exp(
            -2 * rows.log_sigma
        )


def _tails(t: np.ndarray, df: np.ndarray) -> Tails:
    tail = np.log(scipy.special.stdtr(df, -np.abs(t)))
    if (lost := np.isneginf(tail)).any():  # past 1e-308, the first term of the expansion
        nu, ratio = df[lost], t[lost] ** 2 / df[lost]
        leading = -nu / 2 * np.log1p(ratio) + np.log1p(1 / ratio) / 2
        tail[lost] = leading - np.log(nu) - scipy.special.betaln(nu / 2, 0.5)
    return from_one_tail(tail, np.full(t.shape, -np.inf), t < 0)


class StudentT(Family):
    support, scaled, closed_form = "real", True, StudentForm()
    related, distributions = "StudentT", (dist.StudentT,)

    def response(self, n_experts: int, bounds: Array, scale: Scale) -> Response:
        df = numpyro.param("df", _START_DF, constraint=_DF_RANGE)
        return lambda mean, expert: dist.StudentT(df, mean, scale(expert))

    def parameters(self, counts: np.ndarray, levels: Sequence[Hashable]) -> list[Parameter]:
        start = np.log(np.array(_START_DF - _LOWEST_DF) / (_HIGHEST_DF - _START_DF))
        return [Parameter("df", biject_to(_DF_RANGE), start)]

    def tail_arguments(self, distribution: NumPyroDistribution, y: Array) -> tuple[ArrayLike, ...]:
        return (y - distribution.loc) / distribution.scale, distribution.df

    tails = staticmethod(_tails)


FAMILY = StudentT()
