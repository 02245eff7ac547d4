"""The draws for ArviZ, against grids, closed forms and the careful integral."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reference import exact_log_marginal, short_parts
from scipy import special, stats

import memoe_ppl as mm
from memoe_ppl import arviz_lines
from memoe_ppl.inference.integration import integral
from memoe_ppl.inference.integration.nodes import moments
from memoe_ppl.inference.integration.quadrature import integrate
from memoe_ppl.results.arviz import inference_data
from memoe_ppl.sampling.draws import importance, parameters, subjects
from memoe_ppl.sampling.priors import PRIOR_SD, Prior
from models.joint_dropout import joint_dropout

MODERN = not az.__version__.startswith("0.")
LEVELS = [0.05, 0.5, 0.95]


def one_draw(idata, draw):
    return {name: value[0, draw].to_numpy() for name, value in idata.posterior.data_vars.items()}


class Shouldered(importance.LogDensity):
    """A quarter of the mass lies three deviations from the mode, along the diagonal."""

    size = 9

    def __call__(self, points):
        near, far = -0.5 * (points**2).sum(1), -0.5 * ((points - 1) ** 2).sum(1)
        return np.logaddexp(near, far - np.log(3))


def test_the_sampler_finds_a_shoulder_and_repeats_few_points():
    rng = np.random.default_rng(0)
    pool, _ = importance.importance_sample(Shouldered(), 1000, rng)
    along = pool.points.sum(1, keepdims=True) / 3
    chosen = importance.choose(pool, along, 1000, rng)
    points = np.quantile(along[chosen], LEVELS)
    reached = 0.75 * stats.norm.cdf(points) + 0.25 * stats.norm.cdf(points - 3)
    np.testing.assert_allclose(reached, LEVELS, atol=0.02)
    assert len(chosen) == 1000 and len(set(chosen)) > 920
    assert arviz_lines.pareto_k(pool.log_ratios) < 0.7


def test_points_are_chosen_by_their_weights_and_never_copied_wholesale():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(60, 1))
    pool = importance.Pool(points, points[:, 0], 0.5 * points[:, 0])
    times = sum(np.bincount(importance.choose(pool, points, 15, rng), None, 60) for _ in range(400))
    np.testing.assert_allclose(times / 400, 15 * pool.weights, atol=0.1)
    lopsided = pool._replace(log_ratios=30 * points[:, 0])
    assert len(set(importance.choose(lopsided, points, 15, rng))) == 15


@pytest.mark.parametrize("between", [0.0, 1.0])
@pytest.mark.warns("FewSubjectsWarning")
@pytest.mark.may_warn("SingularCovarianceWarning")
def test_draws_follow_the_posterior_on_a_grid(between):
    """Eight groups leave a variance's posterior very skewed, whether its estimate is 0 or not."""
    rng = np.random.default_rng(1)
    y = rng.normal(size=(8, 5))
    y += between * rng.normal(size=(8, 1)) - 0.5 * y.mean(1, keepdims=True)
    data = pd.DataFrame({"id": np.repeat(np.arange(8), 5), "y": y.ravel()})
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The draws")
        posterior = mm.LMM("y ~ 1 + (1 | id)").fit(data).to_inference_data().posterior

    y, s = y - y.mean(), y.std()
    axes = np.linspace(-3, 3, 241), np.linspace(0.4, 2.2, 121), np.linspace(0.005, 5, 300)
    mean, sigma, tau = np.meshgrid(*axes, indexing="ij", sparse=True)
    total = sigma**2 + 5 * tau**2
    log_density = -32 * np.log(sigma) - 20 * y.var(1).mean() / sigma**2 - 4 * np.log(total)
    log_density = log_density - 20 * (y.mean(1).var() + mean**2) / total
    log_density -= 0.5 * ((mean / 10 / s) ** 2 + (np.log(sigma / s) ** 2 + (tau / s) ** 2) / 2.5**2)
    density = special.softmax(log_density - np.log(sigma))
    drawn = posterior["beta"] - data.y.mean(), posterior["sigma"], np.sqrt(posterior["cov_u"])
    for place, (axis, values) in enumerate(zip(axes, drawn, strict=True)):
        margin = np.moveaxis(density, place, 0).sum((1, 2))
        exact = np.interp(LEVELS, margin.cumsum() - margin / 2, axis)
        assert np.abs(np.quantile(values, LEVELS) - exact).max() < 0.2 * values.std()


@pytest.fixture(scope="module")
def by_row(sleep_fit):
    return sleep_fit.to_inference_data(400, pointwise="row")


def test_each_row_is_scored_and_predicted_from_the_other_rows(by_row, sleep):
    p = {name: value[0].to_numpy() for name, value in by_row.posterior.data_vars.items()}
    x, y = np.column_stack([np.ones(10), np.arange(10)]), sleep.Reaction.to_numpy()
    precision = np.linalg.inv(x @ p["cov_u"] @ x.T + p["sigma"][..., None] ** 2 * np.eye(10))
    deviation = np.tile(np.einsum("dii->di", precision) ** -0.5, 18)
    residual = y.reshape(18, 10) - (p["beta"] @ x.T)
    error = (residual @ precision).reshape(400, 180) * deviation**2
    density = stats.norm.logpdf(error, scale=deviation)
    np.testing.assert_allclose(by_row.log_likelihood["y"][0], density, atol=1e-6)
    z = (by_row.posterior_predictive["y"][0].to_numpy() - (y - error)) / deviation
    assert np.abs(z.mean(0)).max() < 0.2 and z.std() == pytest.approx(1, abs=0.015)

    weights = special.softmax(-density, axis=0)
    pit = az.loo_pit(by_row)["y"] if MODERN else az.loo_pit(by_row, y="y")
    assert np.abs(pit - (weights * stats.norm.cdf(error / deviation)).sum(0)).mean() < 0.025
    if MODERN:
        rmse = np.sqrt(np.mean((weights * error).sum(0) ** 2))
        assert az.loo_metrics(by_row, round_to=3).mean == pytest.approx(rmse, rel=0.03)


def test_the_default_container_refuses_to_pair_rows_with_subjects(sleep_fit, tmp_path):
    idata = sleep_fit.to_inference_data(40)
    with pytest.raises(ValueError, match="subject" if MODERN else "same shape"):
        az.loo_metrics(idata) if MODERN else az.loo_pit(idata, y="y")
    idata.to_netcdf(str(tmp_path / "draws.nc"))
    assert "pointwise='row'" in az.from_netcdf(str(tmp_path / "draws.nc")).log_likelihood.note
    with pytest.raises(mm.DataError, match="pointwise"):
        sleep_fit.to_inference_data(pointwise="rows")


def test_the_prior_is_the_one_that_the_manual_states(by_row, sleep):
    line = stats.linregress(sleep.Days, sleep.Reaction)
    s = np.std(sleep.Reaction - line.slope * sleep.Days)
    slope = by_row.prior["beta"].sel(term="Days").to_numpy().ravel()
    assert stats.kstest(slope, stats.norm(line.slope, 10 * s / np.std(sleep.Days)).cdf)[1] > 1e-3
    log_sigma = np.log(by_row.prior["sigma"].to_numpy().ravel() / s)
    assert stats.kstest(log_sigma, stats.norm(0, 2.5).cdf)[1] > 1e-3


@pytest.mark.warns("ApproximationWarning")
def test_a_sandwich_still_gives_normal_draws(sleep_fit):
    posterior = sleep_fit.to_inference_data(600, covariance="sandwich").posterior
    errors = sleep_fit.standard_errors("sandwich")
    np.testing.assert_allclose(posterior["beta"].std("draw")[0], errors.beta, rtol=0.1)
    assert posterior["sigma"].std() == pytest.approx(errors.sigma.item(), rel=0.15)


def test_lattices_give_the_careful_integral_far_from_the_estimate(short_fit, monkeypatch):
    solution, rng = short_fit._solution, np.random.default_rng(0)
    target, theta = solution.objective.target, solution.theta
    thetas = theta + 2 * (parameters.normal_draws(solution, 6, rng, "model")[0] - theta)
    careful = [
        integrate(target, one, np.arange(target.panel.n_subjects)).log_marginal for one in thetas
    ]
    found = subjects.by_subject(solution.objective, theta, thetas, rng, False)
    np.testing.assert_allclose(found.log_marginal, careful, atol=0.01)

    # In several parts, and with subjects for which no lattice is allowed to be good enough
    monkeypatch.setattr(subjects, "_PART", 150)
    monkeypatch.setattr(integral, "_MOST_SHARED_NODES", 10)
    found = subjects.by_subject(solution.objective, theta, thetas, rng, False)
    np.testing.assert_allclose(found.log_marginal, careful, atol=0.01)


def test_the_weights_of_the_draws_are_not_tilted_by_the_integral():
    """An error that varies by s over the posterior can move its means by s deviations."""
    rng = np.random.default_rng(0)
    ids = np.arange(200).repeat(rng.integers(1, 7, 200))
    x, label = rng.normal(size=len(ids)), rng.integers(3, size=len(ids))
    noise = np.array([0.3, 0.5, 1])[label] * rng.normal(size=len(ids))
    data = {"id": ids, "x": x, "y": 3 * label + x + rng.normal(size=200)[ids] + noise}
    solution = mm.ReMoE("y ~ x + (1 | id)", 3, gate="~ 1").fit(data)._solution
    sample = parameters.posterior_sample(solution, 200, rng, False)
    fine = [solution.objective.log_marginals(theta).sum() for theta in sample.draws[:80]]
    exact = fine + Prior.of(solution, PRIOR_SD).log_density(sample.draws[:80])
    assert np.std(exact - sample.pool.log_density[sample.chosen[:80]]) < 0.1


def test_effects_are_drawn_from_their_posterior(short_fit):
    solution = short_fit._solution
    target, theta = solution.objective.target, solution.theta
    e = subjects.by_subject(
        solution.objective, theta, np.tile(theta, (600, 1)), np.random.default_rng(0), False
    ).e
    nodes = integrate(target, theta, np.arange(short_fit.n_subjects)).nodes
    _, mean, variance = moments(nodes.subject, nodes.points, nodes.weights, short_fit.n_subjects)
    z = (e - mean) / np.sqrt(variance[:, 0])
    assert np.abs(z.mean(0)).max() < 0.2 and z.std() == pytest.approx(1, abs=0.02)
    assert len(np.unique(e[:, 0])) == 600


@pytest.mark.slow
def test_effects_keep_their_skew_where_lattices_do_not_serve(monkeypatch):
    rng, subject = np.random.default_rng(0), np.arange(200).repeat(3)
    y = (rng.logistic(size=600) < 4 * rng.normal(size=200)[subject]).astype(int)
    fit = mm.LMM("y ~ 1 + (1 | id)", family="bernoulli").fit({"y": y, "id": subject})
    monkeypatch.setattr(integral, "_MOST_SHARED_NODES", 0)
    thetas = np.tile(fit._solution.theta, (100, 1))
    p = inference_data.groups_of(fit._solution, thetas, 1, rng, False)["posterior"]
    u, grid = p["u"][0, :, np.bincount(subject, y) == 3].to_numpy(), np.linspace(-10, 30, 4001)
    log_density = 3 * special.log_expit(p["beta"].item(0) + grid) - grid**2 / 2 / p["cov_u"].item(0)
    ranks = np.interp(u.ravel(), grid, special.softmax(log_density).cumsum())
    assert stats.kstest(ranks, "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_rows_of_a_mixture_against_the_sum_over_labels(short, short_fit):
    idata = short_fit.to_inference_data(2, pointwise="row")
    p = one_draw(idata, 1) | {"kappa": np.zeros((1, 1))}
    for _, rows in short.data[:40].groupby("id"):
        whole = exact_log_marginal(p, *short_parts(rows))
        exact = [whole - exact_log_marginal(p, *short_parts(rows.drop(at))) for at in rows.index]
        found = idata.log_likelihood["y"][0, 1].sel(row=rows.index)
        np.testing.assert_allclose(found, exact, atol=0.01)


def class_densities(p, rows):
    """log p(class, y) of a tree, [K]."""
    gate, cov_u = special.log_softmax(p["alpha"][:, 0]), np.resize(p["cov_u"], 2)
    laws = [
        stats.multivariate_normal(b[0] + b[1] * rows.t, tau + sigma**2 * np.eye(len(rows)))
        for b, tau, sigma in zip(p["beta"], cov_u, p["sigma"], strict=True)
    ]
    return gate + [law.logpdf(rows["size"]) for law in laws]


@pytest.mark.slow
@pytest.mark.warns("SingularCovarianceWarning")
@pytest.mark.may_warn("LocalOptimumWarning")
def test_fixed_values_and_a_sigma_for_each_class(sitka):
    settings = {"expert_covariance": "separate", "fixed": {"beta[0, t]": 1.3}, "gate": "~ 1"}
    fit = mm.ReMoE("size ~ t + (1 | tree)", 2, labels="subject", **settings).fit(sitka)
    idata = fit.to_inference_data(200, pointwise="row")
    for group in idata.posterior, idata.prior:
        np.testing.assert_allclose(group["beta"].sel(expert=0, term="t"), 1.3)
    p, rows = one_draw(idata, 7), sitka[:5]
    whole, *others = (
        special.logsumexp(class_densities(p, part)) for part in [rows, *map(rows.drop, rows.index)]
    )
    np.testing.assert_allclose(idata.log_likelihood["y"][0, 7, :5], whole - np.array(others))

    # At the estimate itself, the mean of u over classes and effects is the fit's own.
    thetas, rng = np.tile(fit._solution.theta, (400, 1)), np.random.default_rng(0)
    u = inference_data.groups_of(fit._solution, thetas, 1, rng, False)["posterior"]["u"][0]
    error = u.std("draw").max().item() / 20  # one class has variance 0, so some u do not vary
    np.testing.assert_allclose(u.mean("draw"), fit.random_effects, atol=4 * error)


@pytest.mark.slow
@pytest.mark.may_warn("LocalOptimumWarning")
def test_a_subjects_event_counts_once_whichever_row_is_left_out(sitka):
    rng = np.random.default_rng(0)
    data = sitka.assign(end=rng.exponential(size=80)[sitka.tree], died=sitka.tree % 3 > 0)
    settings = {"program": joint_dropout, "subject_observed": ["end", "died"], "gate": "~ 1"}
    fit = mm.ReMoE("size ~ t + (1 | tree)", 2, labels="subject", **settings).fit(data, n_starts=2)
    by_subject, by_row = (fit.to_inference_data(2, pointwise=unit) for unit in ("subject", "row"))
    xr.testing.assert_equal(by_subject.posterior["beta"], by_row.posterior["beta"])
    p, rows = one_draw(by_row, 0), data[:5]
    event = stats.weibull_min.logpdf(rows.end[0], p["shape"], scale=p["scale"])
    whole, *others = (
        special.logsumexp(class_densities(p, part) + event)
        for part in [rows, *map(rows.drop, rows.index)]
    )
    assert by_subject.log_likelihood["y"][0, 0, 0] == pytest.approx(whole)
    np.testing.assert_allclose(by_row.log_likelihood["y"][0, 0, :5], whole - np.array(others))


@pytest.mark.parametrize("covariance", ["shared", "proportional"])
@pytest.mark.may_warn("SingularCovarianceWarning", "LocalOptimumWarning")
def test_a_growth_mixture_against_dense_normal_laws(sitka, covariance):
    """With three random terms, their mean, an offset, shuffled rows, and trees with one row."""
    data = sitka.sample(frac=0.7, random_state=0).assign(o=lambda d: d.t**3 / 9)
    data = data[(data.tree > 5) | ~data.tree.duplicated()].assign(w=lambda d: d.tree % 2)
    settings = {"random_mean": "~ w", "gate": "~ w", "expert_covariance": covariance}
    formula = "size ~ t + offset(o) + (1 + t + I(t**2) | tree)"
    fit = mm.MEMoE(formula, 2, labels="subject", **settings).fit(data, n_starts=2)
    solution, count = fit._solution, 2000
    thetas = np.tile(solution.theta + 0.05, (count, 1))
    new = data[data.w == 1].head(1).assign(tree=999)
    found, _ = inference_data._groups(
        solution,
        thetas,
        1,
        np.random.default_rng(0),
        False,
        "subject",
        solution.encoder.encode(new),
    )
    p = {name: value[0, 0].to_numpy() for name, value in found["posterior"].data_vars.items()}
    cov_u = np.broadcast_to(p["cov_u"], (2, 3, 3))

    def laws(rows):
        w, z = np.array([1, rows.w.iloc[0]]), np.vander(rows.t, 3, increasing=True)
        centre = p["kappa"] @ w[-p["kappa"].shape[1] :]
        means = p["beta"] @ z[:, :2].T + z @ centre + rows.o.to_numpy()
        variances = z @ cov_u @ z.T + p["sigma"][:, None, None] ** 2 * np.eye(len(z))
        return special.log_softmax(p["alpha"] @ w), means, variances, z, centre

    for tree, rows in data[data.tree < 12].groupby("tree"):
        gate, means, variances, z, centre = laws(rows)
        y = rows["size"].to_numpy()
        joint = gate + [stats.multivariate_normal.logpdf(y, means[k], variances[k]) for k in (0, 1)]
        drawn = found["log_likelihood"]["y"].sel(subject=tree)
        np.testing.assert_allclose(drawn, special.logsumexp(joint))
        gain, chances = cov_u @ z.T @ np.linalg.inv(variances), special.softmax(joint)
        shift = np.einsum("kaj,kj->ka", gain, y - means)
        square = chances @ (np.einsum("kaa->ka", cov_u - gain @ z @ cov_u) + shift**2)
        u = found["posterior"]["u"].sel(subject=tree)[0].to_numpy() - centre
        replicated = found["posterior_predictive"]["y"].sel(row=rows.index)[0].to_numpy()
        expected = chances @ shift, square, chances @ (means + shift @ z.T)
        for values, mean in zip((u, u**2, replicated), expected, strict=True):
            assert (np.abs(values.mean(0) - mean) < 4.5 * values.std(0) / count**0.5).all()

    gate, means, variances, *_ = laws(new)
    y = found["predictions"]["y"].to_numpy().reshape(-1, 1)
    ranks = stats.norm.cdf(y, means.ravel(), variances.ravel() ** 0.5) @ np.exp(gate)
    assert stats.kstest(ranks, "uniform").pvalue > 1e-3


def test_replicated_rows_follow_the_gate_and_the_experts(short, short_fit):
    solution, rng = short_fit._solution, np.random.default_rng(0)
    found = inference_data.groups_of(solution, np.tile(solution.theta, (32, 1)), 1, rng, False)
    p, data = found["posterior"].isel(chain=0), found["constant_data"]
    u = p["u"].sel(subject=data["subject_of_row"])
    mean = xr.dot(p["beta"], data["x"], dim="term") + xr.dot(u, data["z"], dim="random_term")
    gate = np.exp(xr.dot(p["alpha"], data["gate"], dim="gate_term"))
    below = special.ndtr((found["posterior_predictive"]["y"] - mean) / p["sigma"])
    ranks = (gate * below).sum("expert") / gate.sum("expert")
    assert stats.kstest(ranks.to_numpy().ravel(), "uniform").pvalue > 1e-3
