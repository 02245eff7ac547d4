"""NUTS against posteriors that are known by other means."""

import re
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.special
import scipy.stats

import memoe_ppl as mm
from memoe_ppl.errors import ConvergenceWarning, IntegrationWarning, LocalOptimumWarning
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.inference.growth_marginal import growth_log_likelihood
from memoe_ppl.inference.hamiltonian import log_joint
from memoe_ppl.model import read_design
from memoe_ppl.sampling.nuts import mixing
from memoe_ppl.sampling.nuts.chains import Chains
from memoe_ppl.sampling.nuts.frames import frames_at


def test_the_frames_of_several_modes_keep_the_likelihood(short_fit):
    """Even far from where they were found, the noise integrates to the engine's marginal."""
    solution = short_fit._solution
    target, count = solution.objective.target, short_fit.n_subjects
    theta = solution.theta + solution.covariances.root @ np.full(len(solution.theta), 2.0)
    everyone = frames_at(
        target, solution.problem.layout, solution.theta, np.arange(count), np.ones(count)
    )
    assert everyone.log_mass.shape[0] > 1 and everyone.log_mass.shape[1] > 10
    exact, grid = solution.objective.log_marginals(theta), np.linspace(-30, 30, 1201)

    @jax.jit
    def integral(frames):
        def at(noise):
            return log_joint(target.density, target.constants, frames, theta, noise[None, None])

        return jax.scipy.special.logsumexp(jax.vmap(at)(grid)) + np.log(grid[1] - grid[0])

    modes = []
    for subject in range(8):
        frames = frames_at(
            target, solution.problem.layout, solution.theta, np.array([subject]), np.ones(1)
        )
        modes.append(frames.log_mass.size)
        with jax.enable_x64(True):
            assert float(integral(frames)) == pytest.approx(exact[subject], abs=1e-3)
    assert max(modes) > 1


def one_way(seed=0, subjects=16, visits=4):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(subjects, 1)) + rng.normal(size=(subjects, visits))
    return y, pd.DataFrame({"id": np.arange(subjects).repeat(visits), "y": y.ravel()})


def one_way_posterior(y, weights):
    """Means and deviations of the mean, sigma and tau^2 on a grid, under the documented priors."""
    centre = np.average(y.mean(1), weights=weights)
    s, n = np.sqrt(np.average(((y - centre) ** 2).mean(1), weights=weights)), y.shape[1]
    axes = np.linspace(-2, 2, 61) + centre, np.linspace(-1, 1, 61), np.linspace(0.02, 3, 75)
    mu, log_sigma, tau = np.meshgrid(*axes)
    log = -0.5 * ((mu - centre) / (10 * s)) ** 2
    log -= 0.5 * ((log_sigma - np.log(s)) ** 2 + (tau / s) ** 2) / 2.5**2
    sigma = np.exp(log_sigma)
    for own, weight in zip(y, weights, strict=True):
        between = scipy.stats.norm.logpdf(own.mean(), mu, np.sqrt(tau**2 + sigma**2 / n))
        log += weight * (between - (n - 1) * log_sigma - n * own.var() / (2 * sigma**2))
    p, values = scipy.special.softmax(log).ravel(), np.reshape([mu, sigma, tau**2], (3, -1))
    return values @ p, np.sqrt(values**2 @ p - (values @ p) ** 2)


@pytest.mark.parametrize(
    "weights",
    [1 + np.arange(16) % 3, pytest.param(np.linspace(0.3, 3, 16), marks=pytest.mark.slow)],
)
def test_weights_are_powers_of_the_marginal_likelihood(weights):
    y, data = one_way()
    fit = mm.LMM("y ~ 1 + (1 | id)").fit(data, weights=weights.repeat(4))
    with warnings.catch_warnings():
        warnings.simplefilter("error", IntegrationWarning)
        table = fit.nuts(draws=400, warmup=150, chains=2).table
    mean, sd = one_way_posterior(y, weights)
    assert table["ess_bulk"].min() > 200  # so a mean is known to 0.07 deviations
    np.testing.assert_allclose((table["mean"] - mean) / sd, 0, atol=0.2)
    np.testing.assert_allclose(table["sd"], sd, rtol=0.2)


@pytest.mark.slow
def test_a_fixed_value_stays_and_the_rest_have_their_conditional_posterior():
    rng = np.random.default_rng(0)
    x = rng.normal(1, size=200)
    data = {"x": x, "y": 1 + x + rng.normal(size=200)}
    posterior = mm.MoE("y ~ x", 1, fixed={"beta[0, x]": 0.5}).fit(data).nuts(400, 100, 2)
    np.testing.assert_allclose(posterior.inference_data.posterior["beta"].sel(term="x"), 0.5)
    rest, row = data["y"] - 0.5 * x, posterior.table.loc["beta[0, Intercept]"]
    assert row["sd"] == pytest.approx(rest.std() / np.sqrt(200), rel=0.15)
    assert row["mean"] == pytest.approx(rest.mean(), abs=0.2 * row["sd"])


@pytest.mark.parametrize("covariance", ["shared", "proportional", "separate"])
def test_a_growth_mixtures_marginal_is_the_engines(sleep, covariance):
    formula = "Reaction ~ Days + (1 + Days | Subject)"
    model = mm.MEMoE(formula, 2, labels="subject", expert_covariance=covariance)
    encoder, design = read_design(model, sleep[9:], weights=1 + sleep.Subject[9:] % 3 / 2)
    exact = Problem.of(model._spec, encoder, design).likelihood(design)
    theta = np.random.default_rng(0).normal(size=exact.layout.size) / 2
    with jax.enable_x64(True):
        ours = jax.jit(growth_log_likelihood, static_argnums=0)
        found = float(ours(exact.layout, exact.summaries, exact.data.log_scale, theta))
    assert found == pytest.approx(design.weights @ exact.log_marginals(theta), rel=1e-12)


def test_chains_in_different_modes_are_called_so():
    """Two experts for three clusters must join the middle one to either side."""
    rng = np.random.default_rng(0)
    y = np.repeat([-8.0, 0, 8], [110, 100, 90]) + rng.normal(size=300)
    model = mm.MoE("y ~ 1", 2, shared_variance=False)
    best = model.fit({"y": y})
    mirrored = model.fit({"y": y}, start=model.fit({"y": -y}))
    assert best.log_likelihood > mirrored.log_likelihood + 1
    thetas = np.array([[fit._solution.theta] * 5 for fit in (mirrored, best)])
    run = Chains(thetas, {"diverging": np.zeros((2, 5), bool)}, None)
    table = pd.DataFrame({"r_hat": [1.0, 1.8], "shift": 0.0}, ["a", "b"])
    unmixed, higher = mixing.check_run(mirrored._solution, run, thetas, table)
    assert unmixed.category is ConvergenceWarning and higher.category is LocalOptimumWarning
    assert "for 'b'" in unmixed.message and "several modes" in unmixed.message
    assert f"reach {best.log_likelihood:.1f} (chain 1)." in unmixed.message
    (only,) = mixing.check_run(best._solution, run, thetas[[1, 1]], table)
    assert "no sign of a second mode" in only.message


@pytest.mark.slow
@pytest.mark.may_warn("LocalOptimumWarning", "SmallExpertWarning", "ConvergenceWarning")
@pytest.mark.warns("EmptyExpertWarning")
def test_a_surplus_expert_takes_no_other_ones_place():
    rng, ids, t = np.random.default_rng(0), np.arange(500) // 5, np.arange(500) % 5.0
    y = np.where((rng.random(100) < 0.3)[ids], 3 + t, -0.5 * t) + rng.normal(0, 0.5, 100)[ids]
    model = mm.ReMoE("y ~ t + (1 | id)", 3, labels="subject", shared_variance=True)
    posterior = model.fit({"id": ids, "t": t, "y": y + rng.normal(0, 0.5, 500)}).nuts(400, 300, 2)
    slopes = posterior.inference_data.posterior["beta"].sel(term="t")
    assert abs(slopes[..., 1] - 1).max() < 0.2 and abs(slopes[..., 0] + 0.5).mean() < 0.05
    named = [float(n) for note in posterior.notes for n in re.findall(r"-\d{3,}\.\d", note)]
    assert all(log_likelihood > -530 for log_likelihood in named)
