"""Subjects whose random effects lie far from where the search for them begins."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import memoe_ppl as mm


def panel(rng):
    ids = np.repeat(np.arange(60), 4)
    return pd.DataFrame({"id": ids}), rng.normal(size=60)[ids]


@pytest.mark.parametrize("mean", [5, 1e6])
def test_the_score_of_a_count_many_deviations_out(mean):
    rng = np.random.default_rng(0)
    data, u = panel(rng)
    fit = mm.LMM("y ~ 1 + (1 | id)", family="poisson").fit(
        data.assign(y=rng.poisson(mean * np.exp(u)))
    )
    beta, sd = fit.params.beta.item(), fit.params.cov_u.item() ** 0.5
    y = np.round(np.exp(beta + sd * np.array([-12, 8, 12])))
    found = fit.log_score(pd.DataFrame({"id": [-1, -2, -3], "y": y}))
    for count, score in zip(y, found, strict=True):
        eta = np.log(count + 0.5) + np.linspace(-15, 15, 4001) / np.sqrt(count + 0.5)
        terms = stats.poisson.logpmf(count, np.exp(eta)) + stats.norm.logpdf(eta, beta, sd)
        assert score == pytest.approx(logsumexp(terms) + np.log(eta[1] - eta[0]), abs=5e-3)


def test_heavy_tails_with_noise_far_narrower_than_the_effects():
    rng = np.random.default_rng(0)
    data, u = panel(rng)
    data["y"] = u + 0.002 * rng.standard_t(5, len(u))
    fit = mm.LMM("y ~ 1 + (1 | id)", family="student_t").fit(data)
    p, exact = fit.params, 0.0
    for _, y in data.groupby("id").y:
        grid = y.median() + np.linspace(-0.1, 0.1, 2001)
        terms = stats.t.logpdf(y.to_numpy()[:, None], p.df.item(), grid, p.sigma.item()).sum(0)
        exact += logsumexp(terms + stats.norm.logpdf(grid, p.beta.item(), p.cov_u.item() ** 0.5))
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(exact + 60 * np.log(1e-4), abs=0.01)
    assert p.sigma.item() == pytest.approx(0.002, rel=0.2)
