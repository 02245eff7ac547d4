"""Families. Each declares its parameters and maps (linear predictor, expert) to y's law."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from memoe_ppl.inference.likelihoods import discrete_laws, laws
from memoe_ppl.inference.likelihoods.censored_law import Censored as CensoredLaw
from memoe_ppl.program.distributions import Binomial, Censored, NegativeBinomialLogMean, Ordinal
from memoe_ppl.program.family_transforms import LARGEST_SIZE, CutpointsOfGaps, SizeOfDispersion
from memoe_ppl.program.sites import Site

Response = Callable[[Any, Any], dist.Distribution]
Support = Literal["real", "positive", "count", "binary", "bounded"]
Bounds = Array | None  # a program's `data.bounds`
# A family's own parameters, each with its unconstrained initial value
Own = list[tuple[Site, np.ndarray]]

# Above 1 the mean exists; at 1000 the law is normal for every purpose.
DF_RANGE, DF_START = constraints.interval(1.0, 1000.0), 8.0
SIZE_START = 10.0  # a smaller one would explain away what tells the experts apart
BINARY_WORKING = 1.5  # the log-odds that stand for a response of 1; saved fits depend on it


def _sigma(n_experts: int) -> Any:
    return numpyro.param("sigma", jnp.ones(n_experts), constraint=constraints.positive)


def _within(limits: Bounds, law: dist.Normal | dist.StudentT) -> dist.Distribution:
    return law if limits is None or not limits.shape[1] else Censored(law, *limits.T)


def gaussian(n_experts: int, limits: Bounds = None) -> Response:
    sigma = _sigma(n_experts)
    return lambda mean, expert: _within(limits, dist.Normal(mean, sigma[expert]))


def student_t(n_experts: int, limits: Bounds = None) -> Response:
    sigma = _sigma(n_experts)
    df = numpyro.param("df", DF_START, constraint=DF_RANGE)
    return lambda mean, expert: _within(limits, dist.StudentT(df, mean, sigma[expert]))


def poisson(n_experts: int, _: Bounds = None) -> Response:
    return lambda log_mean, expert: dist.Poisson(jnp.exp(jnp.clip(log_mean, -300, 300)))


def negative_binomial(n_experts: int, _: Bounds = None) -> Response:
    size = numpyro.param("size", SIZE_START, constraint=constraints.positive)
    return lambda log_mean, expert: NegativeBinomialLogMean(log_mean, jnp.asarray(size))


def bernoulli(n_experts: int, _: Bounds = None) -> Response:
    return lambda log_odds, expert: dist.Bernoulli(logits=log_odds)


def binomial(n_experts: int, trials: Bounds = None) -> Response:
    return lambda log_odds, expert: Binomial(log_odds, 1 if trials is None else trials[:, 0])


def ordinal(n_experts: int, levels: Bounds = None) -> Response:
    """The first cutpoint is 0, and the experts share them all."""
    assert levels is not None
    cutpoints = jnp.asarray(numpyro.param("cutpoints", jnp.arange(levels.shape[1] - 1.0)))
    return lambda mean, expert: Ordinal(mean, cutpoints, levels)


def _df(levels: Sequence[Any], counts: np.ndarray) -> Own:
    site = Site("df", (), (), (), repr(DF_RANGE), biject_to(DF_RANGE))
    return [(site, np.log(np.array(DF_START - 1) / (1000 - DF_START)))]


def _size(levels: Sequence[Any], counts: np.ndarray) -> Own:
    site = Site("size", (), (), (), "size", SizeOfDispersion())
    return [(site, np.array(SIZE_START**-0.5))]


def _cutpoints(levels: Sequence[Any], counts: np.ndarray) -> Own:
    names, n = np.array([f"{a}|{b}" for a, b in itertools.pairwise(levels)]), len(levels) - 1
    site = Site(
        "cutpoints", ("cut",), (n,), (n - 1,), "cutpoints", CutpointsOfGaps(), {"cut": names}
    )
    return [(site, np.log(np.diff(marginal_cutpoints(counts)[1::2])))]


def marginal_cutpoints(counts: np.ndarray) -> np.ndarray:
    """From the levels' counts, each level's middle and the cutpoints between them, in turn."""
    below = np.cumsum(np.repeat(counts + 0.5, 2))
    logits = np.log(below[:-1] / (below[-1] - below[:-1]))
    return logits - logits[1]


@dataclass(frozen=True)
class Family:
    """All that the library knows of a family. Calling it calls `response`."""

    response: Callable[[int, Bounds], Response]
    law: str  # the class of y's distribution, before any censoring
    support: Support
    takes: Literal["real", "count", "binary", "trials", "levels"]  # as `learn_design` names it
    closed_form: laws.Law
    # given an ordinal response's levels and their counts
    own: Callable[[Sequence[Any], np.ndarray], Own] = lambda levels, counts: []

    def __call__(self, n_experts: int, bounds: Bounds = None) -> Response:
        return self.response(n_experts, bounds)

    def closed(self, censored: bool) -> laws.Law:
        law = self.closed_form
        return CensoredLaw(law) if censored and isinstance(law, laws.Normal | laws.Student) else law


_STUDENT = laws.Student(DF_RANGE.lower_bound, DF_RANGE.upper_bound)
_NEGATIVE = discrete_laws.NegativeBinomial(LARGEST_SIZE)
FAMILIES = {
    "gaussian": Family(gaussian, "Normal", "real", "real", laws.Normal()),
    "student_t": Family(student_t, "StudentT", "real", "real", _STUDENT, _df),
    "poisson": Family(poisson, "Poisson", "count", "count", laws.Poisson()),
    "negative_binomial": Family(
        negative_binomial, "NegativeBinomialLogMean", "count", "count", _NEGATIVE, _size
    ),
    "bernoulli": Family(
        bernoulli, "BernoulliLogits", "binary", "binary", laws.Bernoulli(BINARY_WORKING)
    ),
    "binomial": Family(binomial, "Binomial", "count", "trials", discrete_laws.Binomial()),
    "ordinal": Family(ordinal, "Ordinal", "count", "levels", discrete_laws.Ordinal(), _cutpoints),
}
