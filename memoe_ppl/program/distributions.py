"""The laws of the built-in families that NumPyro lacks, or has with too few digits."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import betainc, gammaln
from numpyro.distributions import constraints

from memoe_ppl.inference.likelihoods.special import log_cdf, log_pdf

_LARGEST_LOG = 300.0  # of a mean; squares of larger ones would overflow


class NegativeBinomialLogMean(dist.GammaPoisson):
    """Counts with mean mu = exp(`log_mean`) and variance mu + mu^2 / `size`."""

    def __init__(self, log_mean: Array, size: Array) -> None:
        self.size, self.log_odds = size, log_mean - jnp.log(size)
        super().__init__(size, jnp.exp(-jnp.clip(self.log_odds, -_LARGEST_LOG, _LARGEST_LOG)))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        ways = gammaln(value + self.size) - gammaln(self.size) - gammaln(value + 1.0)
        return ways + value * self.log_odds - (value + self.size) * jax.nn.softplus(self.log_odds)


class Binomial(dist.BinomialLogits):
    """NumPyro's, with a distribution function and with draws that are made side by side."""

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        shape = sample_shape + self.batch_shape
        return jax.random.binomial(key, self.total_count, jax.nn.sigmoid(self.logits), shape, float)

    def cdf(self, value: Any) -> Array:
        n, k = self.total_count, jnp.floor(value)
        inside = betainc(jnp.maximum(n - k, 1), jnp.maximum(k, 0) + 1, jax.nn.sigmoid(-self.logits))
        return jnp.where(k < 0, 0.0, jnp.where(k >= n, 1.0, inside))


class Ordinal(dist.Distribution):
    """The cumulative logit: P(y <= levels[c]) = logistic(cutpoints[c] - predictor).

    `levels` [..., C] are rising whole numbers, and `cutpoints` [C - 1] rise too.
    """

    def __init__(self, predictor: Array, cutpoints: Array, levels: Array) -> None:
        self.predictor, self.cutpoints, self.levels = predictor, cutpoints, levels
        super().__init__(jnp.broadcast_shapes(jnp.shape(predictor), levels.shape[:-1]))

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.integer_interval(self.levels[..., 0], self.levels[..., -1])

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        value = jnp.asarray(value)[..., None]
        place, cuts = (self.levels[..., :-1] < value).sum(-1), self.cutpoints
        low, high = place > 0, place < len(cuts)
        below, above = cuts[jnp.maximum(place - 1, 0)], cuts[jnp.minimum(place, len(cuts) - 1)]
        return (
            jnp.where(low, jax.nn.log_sigmoid(self.predictor - below), 0)
            + jnp.where(high, jax.nn.log_sigmoid(above - self.predictor), 0)
            + jnp.log(-jnp.expm1(-jnp.where(low & high, above - below, 1))) * (low & high)
            + jnp.where((self.levels == value).any(-1), 0, -jnp.inf)
        )

    def cdf(self, value: Any) -> Array:
        cuts = jnp.pad(self.cutpoints, 1, constant_values=(-jnp.inf, jnp.inf))
        place = (self.levels <= jnp.asarray(value)[..., None]).sum(-1)
        return jax.nn.sigmoid(cuts[place] - self.predictor)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        latent = self.predictor + jax.random.logistic(key, sample_shape + self.batch_shape)
        return self._score(latent[..., None] > self.cutpoints)

    @property
    def mean(self) -> Array:
        return self._score(jax.nn.sigmoid(self.predictor[..., None] - self.cutpoints))

    def _score(self, passed: Array) -> Array:
        """From how far each cutpoint is passed, [..., C - 1]."""
        return self.levels[..., 0] + (passed * jnp.diff(self.levels)).sum(-1)


class Categories(dist.Distribution):
    """A categorical law, or one made of it, for responses that are held as floats."""

    def __init__(self, base_dist: dist.Distribution) -> None:
        self.base_dist = base_dist
        super().__init__(base_dist.batch_shape, base_dist.event_shape)

    @constraints.dependent_property(is_discrete=True, event_dim=0)
    def support(self) -> constraints.Constraint:
        return self.base_dist.support

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        inside = self.support(value)
        log_mass = self.base_dist.log_prob(jnp.where(inside, value, 0).astype(int))
        return jnp.where(inside, log_mass, -jnp.inf)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.base_dist.sample(key, sample_shape)

    @property
    def mean(self) -> Array:
        """Of the categories' numbers, where NumPyro's own is NaN."""
        values = jnp.arange(self.support.upper_bound + 1).reshape(-1, *[1] * len(self.batch_shape))
        return (values * jnp.exp(self.base_dist.log_prob(values))).sum(0)


class Censored(dist.Distribution):
    """`base`, with what lies beyond a limit moved onto it. An infinite limit is none.

    At a limit `log_prob` is that of a probability, and between them that of a density. `loc`,
    `scale` and `df` are those of `base`.
    """

    def __init__(self, base: dist.Normal | dist.StudentT, lower: Array, upper: Array) -> None:
        self.base, self.lower, self.upper = base, lower, upper
        self.loc, self.scale, self.df = base.loc, base.scale, getattr(base, "df", jnp.inf)
        self._df = jnp.ravel(self.df)[0] if isinstance(base, dist.StudentT) else None
        super().__init__(jnp.broadcast_shapes(base.batch_shape, jnp.shape(lower)))

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.interval(self.lower, self.upper)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        z = (jnp.clip(value, self.lower, self.upper) - self.loc) / self.scale
        tail = log_cdf(jnp.where(value >= self.upper, -z, z), self._df)[0]
        measured = (self.lower < value) & (value < self.upper)
        return jnp.where(measured, log_pdf(z, self._df) - jnp.log(self.scale), tail)

    def cdf(self, value: Any) -> Array:
        inside = jnp.exp(log_cdf((value - self.loc) / self.scale, self._df)[0])
        return jnp.where(value < self.lower, 0.0, jnp.where(value >= self.upper, 1.0, inside))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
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
        """E max(T - t, 0) for the standard law, at t >= 0."""
        df = self._df
        log_tail, hazard = log_cdf(-t, df)
        return jnp.exp(log_tail) * (hazard * (1 if df is None else (df + t**2) / (df - 1)) - t)
