"""The families' closed forms against brute force and the trace, and its laws against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import expit, log_softmax, logsumexp

import memoe_ppl as mm
from memoe_ppl.estimation.setup.parameters import values
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.families.binomial import Binomial
from memoe_ppl.families.censoring import Censored
from memoe_ppl.families.negative_binomial import NegativeBinomialLogMean
from memoe_ppl.families.ordinal import Ordinal
from memoe_ppl.families.special import log_cdf
from memoe_ppl.inference.integration.quadrature import Accuracy
from memoe_ppl.model import read_design

FINEST = Accuracy(1e-10, 99, 0.0)
LEVELS = np.array([-1, 0, 3, 4, 10])
KINDS = {
    "negative_binomial": ("count", {"family": "negative_binomial"}),
    "binomial": ("cbind(k, trials - k)", {"family": "binomial"}),
    "ordinal": ("grade", {"family": "ordinal"}),
    "censored": ("y", {"censor": ("low", 1.0)}),
    "censored_t": ("y", {"censor": ("low", 1.0), "family": "student_t"}),
    "poisson": ("count", {"family": "poisson"}),
    "bernoulli": ("I(y > 0.3)", {"family": "bernoulli"}),
}
NEW = list(KINDS)[:5]
slow = pytest.mark.slow


def somewhere(kind, right="t + offset(a) + (1 | id)", **options):
    """A weighted problem with two experts on ragged series, and a point that is no optimum."""
    rng, (left, settings) = np.random.default_rng(0), KINDS[kind]
    ids = rng.permutation(np.repeat(np.arange(30), rng.integers(1, 10, 30)))
    (t, a, y), trials = rng.normal(size=(3, len(ids))), np.arange(len(ids)) % 7
    data = pd.DataFrame({"id": ids, "t": t, "a": a, "y": y, "trials": trials}).assign(
        w=rng.normal(size=30)[ids],
        n=rng.uniform(0.5, 3, 30)[ids],
        count=np.floor(np.exp(1 + y)),
        k=np.round(trials * expit(y)),
        grade=LEVELS[np.searchsorted([-1, -0.2, 0.3, 1.2], y)],
        low=np.where(t > 1, -np.inf, -0.5 + 0.1 * t),
    )
    if "|" in right:
        model = mm.MEMoE(f"{left} ~ {right}", 2, random_mean="~ w", **settings, **options)
    else:
        model = mm.MoE(f"{left} ~ {right}", 2, subject="id", **settings, **options)
    encoder, design = read_design(model, data, weights="n")
    problem = Problem.of(model._spec, encoder, design)
    return problem, design, problem.coordinates.start + 0.3 * rng.normal(size=problem.layout.size)


def log_density(kind, p, design, mean):
    """By SciPy, for linear predictors [..., K, rows]."""
    y, bounds = design.y, design.bounds.T
    if kind == "negative_binomial":
        return stats.nbinom.logpmf(y, p["size"], p["size"] / (p["size"] + np.exp(mean)))
    if kind == "poisson":
        return stats.poisson.logpmf(y, np.exp(mean))
    if kind in ("binomial", "bernoulli"):
        return stats.binom.logpmf(y, bounds[0] if len(bounds) else 1, expit(mean))
    if kind == "ordinal":
        cuts, place = np.r_[-np.inf, p["cutpoints"], np.inf], np.searchsorted(LEVELS, y)
        return np.log(expit(cuts[place + 1] - mean) - expit(cuts[place] - mean))
    sigma = p["sigma"][:, None]
    law = stats.t(p["df"], mean, sigma) if "df" in p else stats.norm(mean, sigma)
    return np.select([y <= bounds[0], y >= bounds[1]], [law.logcdf(y), law.logsf(y)], law.logpdf(y))


def brute_force(kind, problem, design, theta):
    """Each subject's log-likelihood, on a grid for its one random effect."""
    p, e = values(problem, theta), np.linspace(-8, 8, 161)
    u = (design.w @ p["kappa"][0])[design.subject] + e[:, None, None] * np.sqrt(p["cov_u"][..., 0])
    terms = log_density(kind, p, design, p["beta"] @ design.x.T + design.offset + u)
    gate, owner = log_softmax(p["alpha"] @ design.gate.T, 0), np.eye(30)[design.subject]
    if problem.spec.label_process.by_subject:
        given_e = logsumexp((gate / owner.sum(0)[design.subject] + terms) @ owner, 1)
    else:
        given_e = logsumexp(gate + terms, 1) @ owner
    return logsumexp(given_e + np.log(0.1 * stats.norm.pdf(e))[:, None], 0)


def assert_derivatives(likelihood, theta, weights):
    point, rng = likelihood(theta, FINEST), np.random.default_rng(1)
    for step in 1e-5 * rng.normal(size=(2, len(theta))):
        up, down = likelihood(theta + step, FINEST), likelihood(theta - step, FINEST)
        assert point.gradient @ step == pytest.approx((up.value - down.value) / 2, rel=1e-5)
        change = (down.gradient - up.gradient) / 2
        np.testing.assert_allclose(point.information @ step, change, rtol=1e-4, atol=1e-9)
    _, scores, information = map(np.concatenate, zip(*likelihood.by_subject(theta), strict=True))
    _, slope, curvature = likelihood.penalty(theta)
    np.testing.assert_allclose(weights @ scores - slope, point.gradient, atol=0.01)
    np.testing.assert_allclose(information.T @ weights + curvature, point.information, atol=0.03)


@pytest.mark.parametrize(
    ("kind", "labels"),
    [
        *((kind, "subject") for kind in KINDS if kind != "censored_t"),
        *(pytest.param(kind, "observation", marks=slow) for kind in NEW),
    ],
)
def test_closed_form_equals_brute_force(kind, labels):
    problem, design, theta = somewhere(kind, labels=labels, gate="~ w")
    likelihood, expected = problem.likelihood(design), brute_force(kind, problem, design, theta)
    np.testing.assert_allclose(likelihood.log_marginals(theta, FINEST), expected, atol=1e-7)
    assert_derivatives(likelihood, theta, design.weights)


@pytest.mark.parametrize("kind", ["ordinal", "censored"])
@pytest.mark.parametrize("covariance", ["proportional", "separate"])
def test_classes_may_have_their_own_covariances(kind, covariance):
    options = {"labels": "subject", "expert_covariance": covariance}
    problem, design, theta = somewhere(kind, **options)
    expected = brute_force(kind, problem, design, theta)
    found = problem.likelihood(design).log_marginals(theta, FINEST)
    np.testing.assert_allclose(found, expected, atol=1e-7)
    problem, design, theta = somewhere(kind, "t + a + (1 + t | id)", shared_terms=["a"], **options)
    assert_derivatives(problem.likelihood(design), theta, design.weights)


@pytest.mark.parametrize("kind", NEW[:4])
def test_subject_labels_without_random_effects(kind):
    problem, design, theta = somewhere(kind, "t", labels="subject")
    p, likelihood = values(problem, theta), problem.likelihood(design)
    terms = log_density(kind, p, design, p["beta"] @ design.x.T) @ np.eye(30)[design.subject]
    expected = logsumexp(log_softmax(p["alpha"], 0) + terms, 0)
    np.testing.assert_allclose(likelihood.log_marginals(theta), expected, atol=1e-9)
    assert_derivatives(likelihood, theta, design.weights)


@pytest.mark.parametrize("kind", NEW)
def test_closed_form_equals_the_programs_trace(kind):
    problem, design, theta = somewhere(kind, "t + offset(a)")
    both = problem.likelihood(design), problem.program_likelihood(design)
    for at in theta, 10 * theta:  # and far in the tails
        np.testing.assert_allclose(*(it.log_marginals(at) for it in both), 1e-8, 1e-8)


@pytest.mark.parametrize("df", [None, 1.0, 1.3, 4.0, 30.0, 1000.0])
def test_tails_are_accurate_however_far(df):
    law, t = stats.t(df) if df else stats.norm(), np.array([-30, -8, -1, -1e-3, 0, 0.4, 3, 9])
    value, slope = log_cdf(t, df)
    expected = np.where(t > 0, np.log1p(-law.sf(np.abs(t))), law.logcdf(t))  # older SciPy rounds
    np.testing.assert_allclose(value, expected, rtol=1e-7)
    np.testing.assert_allclose(slope, law.pdf(t) / law.cdf(t), rtol=1e-7)
    far = np.array([-1e4, -1e8])  # where the tail is the density over its logarithm's slope
    value, slope = log_cdf(far, df)
    np.testing.assert_allclose(slope, -df * far / (df + far**2) if df else -far, rtol=1e-5)
    np.testing.assert_allclose(value, law.logpdf(far) - np.log(slope), rtol=1e-9)


def test_the_laws_probabilities_means_and_draws_agree():
    y = np.arange(-2.0, 400)

    @jax.jit
    def describe(y, at):
        laws = (
            NegativeBinomialLogMean(at, jnp.array(1.5)),
            Binomial(at, jnp.array([9.0])),
            Ordinal(at, jnp.array([0, 0.5, 1.7, 2]), jnp.array([LEVELS], float)),
        )
        found = []
        for law in laws:
            mass = jnp.where(law.support(y), jnp.exp(law.log_prob(y[:, None]))[:, 0], 0)
            found.append((mass, law.cdf(y[2:, None])[:, 0], law.mean[0]))
        return found, [law.sample(jax.random.key(0), (4000,)) for law in laws[1:]]

    with jax.enable_x64(True), numpyro.validation_enabled(False):
        found, draws = jax.tree.map(np.asarray, describe(y, np.array([0.7])))
    for mass, below, mean in found:
        np.testing.assert_allclose(np.cumsum(mass)[2:], below, atol=1e-7)
        assert (mass.sum(), mass @ y) == pytest.approx((1, float(mean)))
    for (mass, _, _), drawn in zip(found[1:], draws, strict=True):
        np.testing.assert_allclose((drawn == y).mean(0), mass, atol=0.025)


@pytest.mark.parametrize("df", [None, 2.5])
def test_a_censored_mean_counts_the_limits(df):
    lower, upper = np.array([[-np.inf, 0, 0, 3, -9], [1, np.inf, 2, 5, -4]])

    @jax.jit
    def mean():
        base = dist.StudentT(df, 0.5, 1.5) if df else dist.Normal(0.5, 1.5)
        return Censored(base, lower, upper).mean

    with jax.enable_x64(True):
        found = np.asarray(mean())
    law = stats.t(df, 0.5, 1.5) if df else stats.norm(0.5, 1.5)
    for ours, low, high in zip(found, lower, upper, strict=True):
        ends = np.nan_to_num([low, high]) @ [law.cdf(low), law.sf(high)]
        assert ours == pytest.approx(ends + integrate.quad(lambda y: y * law.pdf(y), low, high)[0])
