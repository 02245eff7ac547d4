"""Normal or Student noise that is censored at each row's limits, in closed form. See `laws`."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.inference.likelihoods.laws import Expansion, Law, Normal, Rows, Student
from memoe_ppl.inference.likelihoods.special import log_cdf, modules
from memoe_ppl.inference.likelihoods.standard_columns import AnyArray, Standardised

_STEP = 1e-3  # for differences in df's parameter, which then have seven digits


@dataclass(frozen=True)
class Censored(Law):
    """A censored row has the probability F(t), with t how far its mean lies past its limit."""

    base: Normal | Student

    @property
    def concave(self) -> bool:  # type: ignore[override]
        return self.base.concave

    def observed(self, data: Standardised) -> list[np.ndarray]:
        """-1 at the lower limit and 1 at the upper. A probability has no units to restore."""
        y, (lower, upper) = data.response, data.bounds.T
        side = 1.0 * (y >= upper) - (y <= lower)
        return [side, np.abs(side) * data.log_scale]

    def log_density(self, rows: Rows) -> AnyArray:
        (side, units), (t, _) = rows.observed, self._past(rows)
        tail = log_cdf(t, self.base.df(rows.extra))[0] + units
        return modules(t)[0].where(side == 0, self.base.log_density(rows), tail)

    def pull(self, rows: Rows) -> tuple[AnyArray, AnyArray]:
        (t, rate), df = self._past(rows), self.base.df(rows.extra)
        xp, hazard, measured = modules(t)[0], log_cdf(t, df)[1], rows.observed[0] == 0
        slope, curvature = self.base.pull(rows)
        bend = xp.minimum(xp.abs(_bend(t, hazard, df)), 1)  # far out, rounding could pass this
        return xp.where(measured, slope, hazard * rate), xp.where(
            measured, curvature, bend * rate**2
        )

    def weight(self, rows: Rows) -> Array:
        """It fades as a row's mean goes past its limit, as the row's information does."""
        t, _ = self._past(rows)
        inside = rows._replace(residual=jnp.where(t > 0, 0, rows.residual))
        return self.base.weight(inside) / (1 + jnp.maximum(t, 0))

    def squares(self, rows: Rows, unknown: Array) -> Array:
        slope, curvature = self.pull(rows)
        unseen = (1 + slope * rows.residual + curvature * unknown) * jnp.exp(2 * rows.log_sigma)
        return jnp.where(rows.observed[0] == 0, self.base.squares(rows, unknown), unseen)

    def expand(self, rows: Rows) -> Expansion:
        whole = self.base.expand(rows)
        at = np.broadcast_to(rows.observed[0] != 0, whole.value.shape)
        t, rate = (np.broadcast_to(part, at.shape)[at] for part in self._past(rows))
        df = self.base.df(rows.extra)
        value, hazard = log_cdf(t, df)
        bend = _bend(t, hazard, df)
        first, across = [hazard * rate, -hazard * t], bend * t + hazard
        second = {(0, 0): bend * rate**2, (0, 1): -across * rate, (1, 1): across * t}
        if df is not None:
            up, down = (log_cdf(t, self.base.df(rows.extra + step)) for step in (_STEP, -_STEP))
            slope, turn = np.subtract(up, down) / (2 * _STEP)
            first.append(slope)
            second |= {(0, 2): turn * rate, (1, 2): -turn * t}
            second[2, 2] = (up[0] - 2 * value + down[0]) / _STEP**2
        whole.value[at] = value
        for part, own in zip(whole.first, first, strict=True):
            part[at] = own
        for (a, b), own in second.items():
            whole.second[a, b][at] = own + first[a] * first[b]
        return whole

    def _past(self, rows: Rows) -> tuple[AnyArray, AnyArray]:
        """t, which is 0 in a row that is not censored, and its slope in the mean."""
        rate = rows.observed[0] * modules(rows.log_sigma)[0].exp(-rows.log_sigma)
        return -rate * rows.residual, rate


def _bend(t: AnyArray, hazard: AnyArray, df: AnyArray | None) -> AnyArray:
    """The second derivative of log F."""
    return -hazard * (hazard + (t if df is None else (df + 1) * t / (df + t**2)))
