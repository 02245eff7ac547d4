"""A family with a location and a scale, censored at each row's limits."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from memoe_ppl.families.family import Family, NumPyroDistribution, Parameter, Response, Scale
from memoe_ppl.families.gaussian import NormalForm
from memoe_ppl.families.special import log_cdf, log_pdf
from memoe_ppl.families.student_t import StudentForm
from memoe_ppl.inference.array_types import AnyArray, namespace
from memoe_ppl.inference.closed_form import ClosedForm, Expansion, RowValues
from memoe_ppl.inference.standard_columns import Standardised

# For differences in df's parameter, which then have seven digits, or in single precision three
_STEP, _SINGLE_STEP = 1e-3, 0.05


class Censored(dist.Distribution):
    """`base`, with what lies beyond a limit moved onto it. An infinite limit is none.

    At a limit `log_prob` is that of a probability, and between them that of a density. `loc`,
    `scale` and `df` are those of `base`.
    """

    def __init__(self, base: NumPyroDistribution, lower: Array, upper: Array) -> None:
        self.base, self.lower, self.upper = base, lower, upper
        self.loc, self.scale, self.df = base.loc, base.scale, getattr(base, "df", jnp.inf)
        self._df = jnp.ravel(self.df)[0] if isinstance(base, dist.StudentT) else None
        super().__init__(jnp.broadcast_shapes(base.batch_shape, jnp.shape(lower)))

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.interval(self.lower, self.upper)

    def log_prob(self, value: ArrayLike, intermediates: None = None) -> Array:
        z = (jnp.clip(value, self.lower, self.upper) - self.loc) / self.scale
        tail = log_cdf(jnp.where(value >= self.upper, -z, z), self._df)[0]
        measured = (self.lower < value) & (value < self.upper)
        return jnp.where(measured, log_pdf(z, self._df) - jnp.log(self.scale), tail)

    def cdf(self, value: ArrayLike) -> Array:
        inside = jnp.exp(log_cdf((value - self.loc) / self.scale, self._df)[0])
        return jnp.where(value < self.lower, 0.0, jnp.where(value >= self.upper, 1.0, inside))

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        draws = self.base.expand(self.batch_shape).sample(key, sample_shape)
        return jnp.clip(draws, self.lower, self.upper)

    @property
    def mean(self) -> Array:
        """The centre, clipped, with what the noise adds by reaching across each limit."""
        mean = jnp.where(self.loc < self.lower, self.lower, self.loc)
        mean = jnp.where(self.loc > self.upper, self.upper, mean)
        for limit, sign in (self.lower, 1), (self.upper, -1):
            finite = jnp.isfinite(limit)
            inside = sign * (self.loc - jnp.where(finite, limit, 0)) / self.scale
            across = self._excess(jnp.where(inside < 0, -inside, inside))
            mean += jnp.where(finite, sign * self.scale * across, 0)
        return mean

    def _excess(self, t: Array) -> Array:
        """E max(T - t, 0) for the standard distribution, at t >= 0."""
        df = self._df
        log_tail, hazard = log_cdf(-t, df)
        return jnp.exp(log_tail) * (hazard * (1 if df is None else (df + t**2) / (df - 1)) - t)


@dataclass(frozen=True)
class CensoredForm(ClosedForm):
    """A censored row has the probability F(t), with t how far its mean lies past its limit."""

    base: NormalForm | StudentForm

    @property
    def concave(self) -> bool:  # type: ignore[override]
        return self.base.concave

    def observed(self, data: Standardised) -> list[np.ndarray]:
        """-1 at the lower limit and 1 at the upper. A probability has no units to restore."""
        y, (lower, upper) = data.response, data.bounds.T
        side = 1.0 * (y >= upper) - (y <= lower)
        return [side, np.abs(side) * data.log_scale]

    def log_density(self, rows: RowValues) -> AnyArray:
        censored = self._censored(rows)
        tail = log_cdf(censored.t, self.base.df(rows.extra))[0] + censored.of(rows.observed[1])
        return censored.into(self.base.log_density(rows), tail)

    def slope_and_curvature(self, rows: RowValues) -> tuple[AnyArray, AnyArray]:
        censored, df = self._censored(rows), self.base.df(rows.extra)
        (t, rate, _), hazard = censored, log_cdf(censored.t, df)[1]
        slope, curvature = self.base.slope_and_curvature(rows)
        bend = namespace(t).minimum(abs(_bend(t, hazard, df)), 1)  # far out, rounding may pass it
        return censored.into(slope, hazard * rate), censored.into(curvature, bend * rate**2)

    def weight(self, rows: RowValues) -> AnyArray:
        """It fades as a row's mean goes past its limit, as the row's information does."""
        t = self._beyond_limit(rows)[0]
        inside = rows._replace(residual=rows.residual * (t <= 0))
        return self.base.weight(inside) / (1 + t * (t > 0))

    def squares(self, rows: RowValues, unknown: np.ndarray) -> np.ndarray:
        slope, curvature = self.slope_and_curvature(rows)
        unseen = (1 + slope * rows.residual + curvature * unknown) * np.exp(2 * rows.log_sigma)
        return np.where(rows.observed[0] == 0, self.base.squares(rows, unknown), unseen)

    def expand(self, rows: RowValues) -> Expansion:
        whole, (t, rate, at) = self.base.expand(rows), self._censored(rows)
        df = self.base.df(rows.extra)
        value, hazard = log_cdf(t, df)
        bend = _bend(t, hazard, df)
        first, across = [hazard * rate, -hazard * t], bend * t + hazard
        second = {(0, 0): bend * rate**2, (0, 1): -across * rate, (1, 1): across * t}
        if df is not None:
            step = _SINGLE_STEP if t.dtype == np.float32 else _STEP
            up, down = (log_cdf(t, self.base.df(rows.extra + side)) for side in (step, -step))
            slope, turn = np.subtract(up, down) / (2 * step)
            first.append(slope)
            second |= {(0, 2): turn * rate, (1, 2): -turn * t}
            second[2, 2] = (up[0] - 2 * value + down[0]) / step**2
        whole.value[..., at] = value
        for part, own in zip(whole.first, first, strict=True):
            part[..., at] = own
        for (a, b), own in second.items():
            whole.second[a, b][..., at] = own + first[a] * first[b]
        return whole

    def _beyond_limit(self, rows: RowValues) -> tuple[AnyArray, AnyArray]:
        """t, which is 0 in a row that is not censored, and its slope in the mean."""
        side = rows.observed[0].astype(rows.residual.dtype)
        rate = side * namespace(rows.log_sigma).exp(-rows.log_sigma)
        return -rate * rows.residual, rate

    def _censored(self, rows: RowValues) -> "_CensoredRows":
        (t, rate), at = self._beyond_limit(rows), rows.observed[0] != 0
        if isinstance(t, np.ndarray):  # indexing would put the rows first in memory
            t, rate = (
                p.reshape(*p.shape[: -at.ndim], -1).compress(at.ravel(), -1) for p in (t, rate)
            )
        return _CensoredRows(t, rate, at)


class _CensoredRows(NamedTuple):
    """NumPy takes these rows alone, as tails are dear. Compiled code needs all, for their shape."""

    t: AnyArray
    rate: AnyArray
    at: AnyArray  # marks them, along the last axes

    def of(self, column: AnyArray) -> AnyArray:
        return column[self.at].astype(self.t.dtype) if isinstance(self.t, np.ndarray) else column

    def into(self, whole: AnyArray, own: AnyArray) -> AnyArray:
        """`whole`, with `own` in these rows."""
        if not isinstance(self.t, np.ndarray):
            return jnp.where(self.at, own, whole)
        if whole.shape != (shape := (*own.shape[:-1], *self.at.shape)):
            whole = np.broadcast_to(whole, shape).copy()
        whole[..., self.at] = own
        return whole


def _bend(t: AnyArray, hazard: AnyArray, df: AnyArray | None) -> AnyArray:
    """The second derivative of log F."""
    return -hazard * (hazard + (t if df is None else (df + 1) * t / (df + t**2)))


class Censoring(Family):
    """`base`, where the `bounds` are each row's lower and upper limit."""

    support, scaled = "real", True

    def __init__(self, base: Family) -> None:
        assert isinstance(base.closed_form, NormalForm | StudentForm)
        self.base, self.closed_form = base, CensoredForm(base.closed_form)
        self.distributions = base.distributions

    def response(self, n_experts: int, bounds: Array, scale: Scale) -> Response:
        exact = self.base.response(n_experts, bounds, scale)
        return lambda mean, expert: Censored(exact(mean, expert), *bounds.T)

    def parameters(self, counts: np.ndarray, levels: Sequence[Hashable]) -> list[Parameter]:
        return self.base.parameters(counts, levels)


def can_be_censored(family: Family) -> bool:
    return isinstance(family.closed_form, NormalForm | StudentForm)
