"""A new family is one class. Gamma is defined here alone, and held to a sum in NumPy."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from numpyro.distributions import constraints
from scipy.special import logsumexp

import memoe_ppl as mm
from memoe_ppl.families.family import Family
from memoe_ppl.families.registry import FAMILIES

SUBJECTS, VISITS = 60, 6


class Gamma(Family):
    support = "positive"

    def response(self, n_experts, bounds, scale):
        shape = numpyro.param("shape", 2.0, constraint=constraints.positive)
        return lambda log_mean, expert: dist.Gamma(shape, shape * jnp.exp(-log_mean))


@pytest.fixture(scope="module", autouse=True)
def registered():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(FAMILIES, "gamma", Gamma())
        yield


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    who, t = np.arange(SUBJECTS).repeat(VISITS), np.tile(np.linspace(0, 1, VISITS), SUBJECTS)
    mean = np.exp(1 + 0.8 * t + rng.normal(0, 0.5, SUBJECTS)[who])
    return pd.DataFrame({"id": who, "t": t, "y": rng.gamma(6, mean / 6)})


@pytest.fixture(scope="module")
def fit(registered, data):
    return mm.LMM("y ~ t + (1 | id)", family="gamma").fit(data)


def log_likelihood(data, intercept, slope, sd, shape):
    u = np.linspace(-3, 3, 241)[:, None, None]
    t, y = (data[name].to_numpy().reshape(SUBJECTS, VISITS) for name in "ty")
    rows = scipy.stats.gamma.logpdf(y, shape, scale=np.exp(intercept + slope * t + u) / shape)
    joint = rows.sum(-1) + scipy.stats.norm.logpdf(u[..., 0], 0, sd)
    return (logsumexp(joint, 0) + np.log(6 / 240)).sum()


def test_it_is_fitted_and_summarised(fit, data):
    names = ["beta[0, Intercept]", "beta[0, t]", "sd_u[Intercept]", "shape"]
    table = fit.summary("model").loc[names]
    at = table["estimate"].to_numpy()
    assert fit.log_likelihood == pytest.approx(log_likelihood(data, *at), abs=2e-3)
    start, bounds = [1, 0.8, 0.5, 6], [(0, 2), (0, 2), (0.1, 1), (1, 20)]
    best = scipy.optimize.minimize(lambda p: -log_likelihood(data, *p), start, bounds=bounds)
    np.testing.assert_allclose(at, best.x, rtol=1e-3)
    steps = np.diag(0.1 * table["std_error"])
    corners = [(a, b, a * b) for a in (1, -1) for b in (1, -1)]
    hessian = [
        [sum(s * log_likelihood(data, *at + a * i + b * j) for a, b, s in corners) for j in steps]
        for i in steps
    ] / np.outer(2 * steps.sum(0), 2 * steps.sum(0))
    errors = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    np.testing.assert_allclose(table["std_error"], errors, rtol=0.01)
    assert "(gamma)" in repr(fit) and fit.n_parameters == 4


def test_it_is_simulated(fit):
    p = {name: value.to_numpy().squeeze() for name, value in fit.params.items()}
    logs = np.log([fit.simulate(seed) for seed in range(200)]) - p["beta"][1] * fit.data.t.values
    logs = logs.reshape(-1, VISITS)
    mean = p["beta"][0] + scipy.special.digamma(p["shape"]) - np.log(p["shape"])
    assert logs.mean() == pytest.approx(mean, abs=4 * logs.mean(1).std() / np.sqrt(len(logs)))
    assert logs.var(1, ddof=1).mean() == pytest.approx(scipy.special.zeta(2, p["shape"]), rel=0.03)
    assert np.cov(logs.T)[0, 1:].mean() == pytest.approx(p["cov_u"], rel=0.06)


def test_it_predicts_with_sets_scores_and_residuals(fit, data):
    p = {name: value.to_numpy().squeeze() for name, value in fit.params.items()}
    u, rows = np.linspace(-3, 3, 601), data[data.id == 0]
    mean = np.exp(p["beta"][0] + p["beta"][1] * rows.t.to_numpy()[:, None] + u)
    each = scipy.stats.gamma(p["shape"], scale=mean / p["shape"])
    weights = scipy.special.softmax(each.logpdf(rows[["y"]])[:-1].sum(0) - u**2 / (2 * p["cov_u"]))
    asked = {"new": rows[-1:].assign(id=-1), "history": rows[:-1].assign(id=-1)}
    y = rows.y.iloc[-1]
    assert fit.predict(**asked).item() == pytest.approx(weights @ mean[-1], rel=1e-4)
    assert fit.log_score(**asked).item() == pytest.approx(
        np.log(weights @ each.pdf(y)[-1]), abs=1e-3
    )
    ((_, lower, upper),) = fit.prediction_sets(**asked, method="plug-in").intervals.to_numpy()
    assert weights @ (each.cdf(upper) - each.cdf(lower))[-1] == pytest.approx(0.95, abs=0.003)
    score = scipy.stats.norm.ppf(weights @ each.cdf(y)[-1])
    assert fit.quantile_residuals()[rows.index[-1]] == pytest.approx(score, abs=0.05)


@pytest.mark.slow
def test_it_gives_draws_and_loo(fit, data):
    draws = fit.to_inference_data(100)
    beta, variance, shape = (
        draws.posterior[name][0, 7].to_numpy().ravel() for name in ("beta", "cov_u", "shape")
    )
    expected = log_likelihood(data, *beta, *np.sqrt(variance), *shape)
    assert draws.log_likelihood["y"][0, 7].sum() == pytest.approx(expected, abs=0.1)
    others = fit.model.fit(data[data.id > 0], start=fit)
    expected = others.log_score(data[data.id == 0], by="subject").item()
    assert fit.loo().pointwise[0] == pytest.approx(expected, abs=0.02)


def test_it_is_saved(fit, tmp_path):
    fit.save(tmp_path / "fit.nc", draws=5)
    assert mm.load(tmp_path / "fit.nc").params.equals(fit.params)


def test_what_does_not_suit_it_is_refused_by_name(data):
    with pytest.raises(mm.DataError, match="family='gamma' cannot be censored"):
        mm.LMM("y ~ t + (1 | id)", family="gamma", censor=(1, None))
    with pytest.raises(mm.DataError, match="no variance to share"):
        mm.ReMoE("y ~ t + (1 | id)", family="gamma", shared_variance=True)
    with pytest.raises(mm.DataError, match="'y' holds -1"):
        mm.LMM("y ~ t + (1 | id)", family="gamma").fit(data.assign(y=data.y.where(data.t > 0, -1)))
