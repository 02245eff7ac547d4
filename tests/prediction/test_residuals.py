"""Quantile residuals against closed forms, sums over labellings, and dense grids."""

import dataclasses
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from reference import arrays, exact_forecast
from scipy import special, stats

import memoe_ppl as mm
from memoe_ppl.estimation.setup.parameters import values
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.families.binomial import Binomial
from memoe_ppl.families.negative_binomial import NegativeBinomialLogMean
from memoe_ppl.families.ordinal import Ordinal
from memoe_ppl.model import read_design
from memoe_ppl.prediction.predictive.tails import describe, tails_of
from memoe_ppl.prediction.residuals import quantiles, sampled

GRID = np.linspace(-12, 12, 3001)[:, None]
CLOSE = 2.5 * sampled.TOLERANCE  # for the worst of many scores, each with that standard error


def with_responses(fit, y):
    """The same estimates over other responses."""
    design = dataclasses.replace(fit._solution.design, y=np.asarray(y, float))
    return dataclasses.replace(fit, _solution=dataclasses.replace(fit._solution, design=design))


def score(log_weights, below, above):
    """The normal score of a mixture, from the logarithms of its parts' tails."""
    lower, upper = (special.logsumexp(log_weights + part) for part in (below, above))
    total = special.logsumexp(log_weights)
    return special.ndtri_exp(lower - total) if lower < upper else -special.ndtri_exp(upper - total)


def normal_score(log_weights, y, means, sds):
    return score(log_weights, stats.norm.logcdf(y, means, sds), stats.norm.logsf(y, means, sds))


@pytest.mark.parametrize(
    ("law", "peer", "y"),
    [
        (lambda: dist.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2), [-1e9, 0, 40]),
        (lambda: dist.Poisson(50.0), stats.poisson(50), [0, 3, 49, 50, 300]),
        (
            lambda: NegativeBinomialLogMean(np.log(6), 2.0),
            stats.nbinom(2, 0.25),
            [0, 2, 9, 400],
        ),
        (lambda: Binomial(0.0, 200), stats.binom(200, 0.5), [0, 9, 100, 190, 200]),
        (
            lambda: Ordinal(1.0, jnp.array([0.0, 3.0]), jnp.array([1.0, 2, 5])),
            stats.rv_discrete(values=([1, 2, 5], np.diff(special.expit([-np.inf, -1, 2, np.inf])))),
            [1, 2, 5],
        ),
        # These are summed or integrated from log_prob.
        (lambda: dist.BernoulliLogits(-60.0), stats.bernoulli(np.exp(-60)), [0, 1]),
        (
            lambda: dist.BetaBinomial(30.0, 50.0, 900),
            stats.betabinom(900, 30, 50),
            [0, 40, 330, 500],
        ),
        (lambda: dist.Logistic(1e4, 0.1), stats.logistic(1e4, 0.1), [9990, 1e4, 10020]),
        (lambda: dist.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2), [0.01, 0.7, 1e6]),
        (lambda: dist.Kumaraswamy(0.5, 1.0), stats.beta(0.5, 1), [1e-30, 0.3, 0.999]),
    ],
)
def test_both_tails_of_a_law(law, peer, y):
    y = np.array(y, float)
    with jax.enable_x64(True):
        found = jax.jit(lambda y: describe(law(), y))(y)
    tails = tails_of(
        *jax.tree.map(lambda part: np.broadcast_to(part, y.shape).astype(float), found)
    )
    discrete = hasattr(peer, "pmf")
    np.testing.assert_allclose(np.exp(tails.below), peer.cdf(y - discrete), rtol=0.01)
    np.testing.assert_allclose(np.exp(tails.above), peer.sf(y), rtol=0.01)
    np.testing.assert_allclose(np.exp(tails.at), peer.pmf(y) if discrete else 0, rtol=1e-6)


def test_a_growth_mixture_is_exact_far_into_the_tails(sitka, sitka_fit):
    p, y = arrays(sitka_fit.params), sitka["size"].to_numpy().copy()
    y[[2, 5, 14]] += [30, -50, 1.5]
    found = with_responses(sitka_fit, y).quantile_residuals("t", details=True)
    for row in range(25):
        past = np.arange(row - row % 5, row)
        means, parts = p["beta"][:, :1] + p["beta"][:, 1:] * sitka.t.to_numpy(), []
        for mean, sigma, gate in zip(means, p["sigma"], p["alpha"][:, 0], strict=True):
            cov, gap = p["cov_u"] + sigma**2 * np.eye(len(past)), y[past] - mean[past]
            pull = np.linalg.solve(cov, np.full(len(past), p["cov_u"].item()))
            fits = -0.5 * (gap @ np.linalg.solve(cov, gap) + np.linalg.slogdet(cov)[1])
            sd = np.sqrt(p["cov_u"].item() * (1 - pull.sum()) + sigma**2)
            parts.append((gate + fits, mean[row] + pull @ gap, sd))
        log_weights, centres, sds = np.transpose(parts)
        assert found.residual[row] == pytest.approx(normal_score(log_weights, y[row], centres, sds))
        assert found.fitted[row] == pytest.approx(special.softmax(log_weights) @ centres)
    assert found.residual[2] > 100 and found.earlier_rows[:6].tolist() == [0, 1, 2, 3, 4, 0]


def test_row_labels_equal_the_sum_over_labellings(short, short_fit):
    data, p = short.data.copy(), arrays(short_fit.params)
    last = data.drop_duplicates("id", keep="last").index
    data.loc[last[:6], "y"] += [8, -8, 15, -15, 30, -30]
    found = with_responses(short_fit, data.y).quantile_residuals(details=True)
    gaps = []
    for row in data.index[:150]:
        past = data[(data.id == data.id[row]) & (data.index < row)]
        if len(past):
            weights, means, sds = exact_forecast(p, past, data.x[row])
        else:
            weights = special.softmax(p["alpha"] @ [1, data.x[row]])
            means = p["beta"] @ [1, data.x[row]] + p["kappa"].item()
            sds = np.sqrt(p["cov_u"].item() + p["sigma"] ** 2)
        with np.errstate(divide="ignore"):
            gaps.append(
                found.residual[row] - normal_score(np.log(weights), data.y[row], means, sds)
            )
        assert found.fitted[row] == pytest.approx(weights @ means, abs=0.02)
    assert np.abs(gaps).max() < CLOSE and np.std(gaps) < sampled.TOLERANCE / 2
    assert found.residual.abs().max() > 15


@pytest.mark.warns("MissingDataWarning")
def test_rows_keep_their_labels_in_any_order(sitka, sitka_fit):
    shuffled = sitka.rename(index="row {}".format).sample(frac=1, random_state=0)
    gappy = pd.concat([shuffled[:9], shuffled[:1].assign(size=np.nan), shuffled[9:]])
    found = sitka_fit.model.fit(gappy).quantile_residuals("t")
    assert found.index.equals(shuffled.index)
    expected = sitka_fit.quantile_residuals().rename("row {}".format)
    np.testing.assert_allclose(found[expected.index], expected, atol=1e-3)


def test_rough_integrals_are_reported(short_fit, monkeypatch):
    monkeypatch.setattr(quantiles, "_ROUGH", 1e-4)
    with pytest.warns(mm.errors.IntegrationWarning, match="residuals may be off"):
        short_fit.quantile_residuals()


def unfitted(model, data):
    """A model at parameters of no special merit, which saves compiling a search."""
    encoder, design = read_design(model, data)
    problem = Problem.of(model._spec, encoder, design)
    theta = problem.coordinates.start + 0.4 * np.random.default_rng(1).normal(
        size=problem.layout.size
    )
    solution = SimpleNamespace(problem=problem, theta=theta, design=design)
    return solution, values(problem, theta), quantiles.place_rows(solution, np.arange(len(data)))


def on_a_grid(data, p, by_subject, parts, known=0):
    """Mid-point scores, filtered along a dense grid of the random intercept.

    ``parts(row, linear predictor)`` gives the logarithms of P(Y < y), P(Y = y), P(Y > y) and of
    the likelihood.
    """
    for _, rows in data.groupby("id"):
        log_weights = known - GRID**2 / 2 + special.log_softmax(p["alpha"][:, 0]) * by_subject
        for row in rows.itertuples():
            gate = 0 if by_subject else special.log_softmax(p["alpha"] @ [1, row.t])
            below, at, above, fits = parts(row, p["beta"] @ [1, row.t] + np.sqrt(p["cov_u"]) * GRID)
            half = at + np.log(0.5)
            yield score(log_weights + gate, np.logaddexp(below, half), np.logaddexp(above, half))
            log_weights = log_weights + (
                fits if by_subject else special.logsumexp(gate + fits, 1)[:, None]
            )


def counted(law, y):
    return law.logcdf(y - 1), law.logpmf(y), law.logsf(y), law.logpmf(y)


def continuous(law, y):
    return law.logcdf(y), -np.inf, law.logsf(y), law.logpdf(y)


def visits(lengths):
    rng, subject = np.random.default_rng(0), np.arange(len(lengths)).repeat(lengths)
    t = rng.uniform(-1, 1, len(subject))
    level = t + rng.normal(size=len(lengths))[subject]
    y, count = level + 0.5 * rng.normal(size=len(t)), rng.poisson(np.exp(1 + level))
    y[10], count[10] = 40, 90
    return pd.DataFrame({"id": subject, "t": t, "y": y, "k": count})


def censored(law, y, lower=-0.5, upper=1.5):
    if y <= lower:
        return -np.inf, law.logcdf(lower), law.logsf(lower), law.logcdf(lower)
    if y >= upper:
        return law.logcdf(upper), law.logsf(upper), -np.inf, law.logsf(upper)
    return continuous(law, y)


VISITS = visits([60, 1, 2, 3, 5, 9, 4, 6])
FAMILIES = {
    "poisson": ("k", {}, lambda p, row, eta: counted(stats.poisson(np.exp(eta)), row.k)),
    "student_t": (
        "y",
        {},
        lambda p, row, eta: continuous(stats.t(p["df"], eta, p["sigma"]), row.y),
    ),
    "gaussian": (
        "y",
        {"censor": (-0.5, 1.5)},
        lambda p, row, eta: censored(stats.norm(eta, p["sigma"]), row.y),
    ),
    "bernoulli": (
        "I(k > 2)",
        {"labels": "subject"},
        lambda p, row, eta: counted(stats.bernoulli(special.expit(eta)), int(row.k > 2)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_families_equal_a_dense_grid(family):
    response, settings, parts = FAMILIES[family]
    model = mm.ReMoE(f"{response} ~ t + (1 | id)", 2, **{"family": family} | settings)
    _, p, placed = unfitted(model, VISITS)
    expected = on_a_grid(VISITS, p, model.labels == "subject", lambda *at: parts(p, *at))
    np.testing.assert_allclose(placed.tails.scores(), list(expected), atol=CLOSE)


@pytest.mark.slow
def test_sampling_equals_the_filter_on_long_series_with_a_random_slope():
    data = visits([400, 1, 2, 30]).sort_values(["id", "t"])
    model = mm.ReMoE("y ~ t + (1 + t | id)", 2, labels="subject")
    solution, _, exact = unfitted(model, data)
    found = sampled.place_rows(solution.problem, solution.theta, solution.design)
    np.testing.assert_allclose(found.tails.scores(), exact.tails.scores(), atol=CLOSE)
    assert np.abs(exact.tails.scores()).max() > 10


def observing_more(data, n_experts):
    beta = numpyro.param("beta", jnp.zeros((n_experts, 2)))
    alpha = numpyro.param("alpha", jnp.zeros((n_experts, 2)))
    scale_u = numpyro.param("scale_u", jnp.eye(1))
    with numpyro.plate("subjects", len(data.w)):
        u = numpyro.sample("u", dist.MultivariateNormal(jnp.zeros(1), scale_tril=scale_u))[..., 0]
        numpyro.sample("leaving", dist.Normal(u**2, 2.0), obs=data.subject_observed["end"])
    with numpyro.plate("rows", len(data.y)):
        gate = dist.Categorical(logits=data.gate @ alpha.T)
        k = numpyro.sample("expert", gate, infer={"enumerate": "parallel"})
        mean = (data.x * beta[k]).sum(-1) + u[data.subject]
        numpyro.sample("y", dist.Normal(mean, 3.0), obs=data.y)
        numpyro.sample("second", dist.Normal(mean, 1.0), obs=data.observed["y2"])


@pytest.mark.slow
def test_what_else_a_program_observes_is_given():
    data = VISITS.assign(end=VISITS.id % 3, y2=np.log1p(VISITS.k).where(VISITS.index % 4 > 0))
    more = {"program": observing_more, "observed": "y2", "subject_observed": "end"}
    _, p, placed = unfitted(mm.ReMoE("y ~ t + (1 | id)", 2, **more), data)

    def parts(row, eta):
        *tails, fits = continuous(stats.norm(eta, 3), row.y)
        return *tails, fits + np.nan_to_num(stats.norm.logpdf(row.y2, eta))

    expected = []
    for _, rows in data.groupby("id"):
        known = stats.norm.logpdf(rows.end.iloc[0], p["cov_u"] * GRID**2, 2)
        expected += on_a_grid(rows, p, False, parts, known)
    np.testing.assert_allclose(placed.tails.scores(), expected, atol=CLOSE)


def test_counts_take_a_random_place_by_the_seed():
    rng = np.random.default_rng(0)  # the default seed must not repeat the data's own draws
    y = (rng.random(3000) < 0.2).astype(int)
    fit = mm.MoE("y ~ 1", 1, family="bernoulli").fit({"y": y})
    first, again, other = (fit.quantile_residuals(seed=seed) for seed in (0, 0, 1))
    assert first.equals(again) and not first.equals(other)
    assert ((stats.norm.cdf(first) > 1 - y.mean()) == y).all()
    assert stats.kstest(first, "norm").pvalue > 0.01
