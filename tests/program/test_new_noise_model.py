"""A new noise model is one class. This one reads the gaps between rows, and so their order."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
import scipy.stats

import memoe_ppl as mm
from memoe_ppl.program.labels import LABELS, ByRow
from memoe_ppl.program.noise import NoiseModel


@dataclass(frozen=True)
class Settling(NoiseModel):
    """A subject's first row has more noise, or less."""

    def scale(self, data, n_experts):
        sigma, log_ratio = super().scale(data, n_experts), numpyro.param("log_ratio", 0.0)
        return lambda expert: sigma(expert) * jnp.exp(log_ratio * jnp.isinf(data.gap))


class SettlingLMM(mm.LMM):
    _noise = Settling(time="Days")


@pytest.fixture(scope="module")
def fit(sleep):
    shuffled = sleep.sample(frac=1, random_state=0)
    return SettlingLMM("log(Reaction) ~ Days + (1 | Subject)").fit(shuffled)


def test_it_is_fitted_and_simulated(fit, sleep):
    p = {name: value.to_numpy().squeeze() for name, value in fit.params.items()}
    days, y = np.arange(10), np.log(sleep.Reaction).to_numpy().reshape(-1, 10)
    mean = p["beta"][0] + p["beta"][1] * days

    def covariance(log_ratio):
        return p["cov_u"] + np.diag((p["sigma"] * np.exp(log_ratio * (days == 0))) ** 2)

    below, at, above = (
        scipy.stats.multivariate_normal(mean, covariance(p["log_ratio"] + step)).logpdf(y).sum()
        for step in (-0.01, 0, 0.01)
    )
    assert fit.log_likelihood == pytest.approx(at, abs=1e-6) and at > max(below, above)
    draws = np.concatenate([fit.simulate(seed).sort_index() for seed in range(200)])
    changes, contrast = np.diff(draws.reshape(-1, 10)), np.diff(np.eye(10))
    expected = np.diag(contrast.T @ covariance(p["log_ratio"]) @ contrast)
    np.testing.assert_allclose(changes.var(0), expected, rtol=0.1)


def test_what_would_lose_the_gaps_is_refused(fit, sleep, tmp_path, monkeypatch):
    new = sleep[:1].assign(Days=10)
    with pytest.raises(mm.DataError, match="in the order of Days"):
        fit.expert_means(new)
    with pytest.raises(mm.DataError, match="no place for the noise model Settling"):
        fit.save(tmp_path / "fit.nc")
    with pytest.raises(mm.DataError, match="a family with a scale"):
        fit.model.replace(family="poisson")
    monkeypatch.setitem(LABELS, "observation", ByRow(time="visit"))
    with pytest.raises(mm.DataError, match="one column for both"):
        fit.model.replace()


class SettlingMoE(mm.MoE):
    _noise = Settling(time="Days")


def test_only_what_follows_the_history_is_scored(sleep):
    """Without random effects, the history still says that a new row is not the first."""
    with pytest.raises(mm.DataError, match="The noise model needs subjects"):
        SettlingMoE("log(Reaction) ~ Days", 1)
    fit = SettlingMoE("log(Reaction) ~ Days", 1, subject="Subject").fit(sleep[sleep.Days < 8])
    p = {name: value.to_numpy().squeeze() for name, value in fit.params.items()}
    new = sleep[sleep.Days >= 8]
    mean = p["beta"][0] + p["beta"][1] * new.Days
    expected = scipy.stats.norm.logpdf(np.log(new.Reaction), mean, p["sigma"]).reshape(-1, 2)
    np.testing.assert_allclose(fit.log_score(new, by="subject"), expected.sum(1))
    np.testing.assert_allclose(fit.log_score(new[::2]), expected[:, 0])
    np.testing.assert_allclose(fit.log_score(new), expected.ravel())
    length = fit.prediction_sets(new[:2], condition=False, method="plug-in").length
    np.testing.assert_allclose(
        length, 2 * 1.959964 * p["sigma"] * np.exp([p["log_ratio"], 0]), 1e-5
    )
    with pytest.raises(mm.DataError, match=r"Days = 2\.5, but its history runs to 7"):
        fit.log_score(new[:1].assign(Days=2.5))
