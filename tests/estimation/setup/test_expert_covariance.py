"""A Sigma for each class: against lcmm, multivariate normals in NumPy, and the program's trace."""

import json

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from inference.test_likelihoods import FINEST, FULL, growth, lcmm_model, somewhere
from reference import FIXTURES
from scipy import stats
from scipy.special import logsumexp, softmax

import memoe_ppl as mm
from memoe_ppl.estimation.setup.parameters import jacobians, values
from memoe_ppl.inference.likelihoods.subjects.gaussian_subjects import GaussianSubjects
from memoe_ppl.inference.likelihoods.subjects.growth_em import sweep

LCMM = json.loads((FIXTURES / "lcmm_settings.json").read_text())
NWG = LCMM["pbc_2_nwg"]
SETTINGS = ["proportional", "separate"]
MODELS = [
    model.replace(expert_covariance=setting)
    for setting in SETTINGS
    for model in (FULL, growth("y ~ t + (1 + t || id)", 2, shared_variance=True))
]


@pytest.fixture(scope="module")
def pbc():
    return mm.datasets.pbc()


@pytest.fixture(scope="module")
def fits(pbc):
    return {
        name: lcmm_model(2).replace(expert_covariance=name).fit(pbc, n_starts=2)
        for name in SETTINGS
    }


def given_rows(p, rows):
    """For one PBC patient: P(class), and the mean and covariance of u in each class."""
    x = np.column_stack([np.ones(len(rows)), rows.years, rows.age])
    z, logs, means, covariances = x[:, :2], [], [], []
    for beta, cov, sigma in zip(p.beta.data, p.cov_u.data, p.sigma.data, strict=True):
        residual, whole = rows.log_bili - x @ beta, z @ cov @ z.T + sigma**2 * np.eye(len(z))
        gain = np.linalg.solve(whole, z @ cov).T
        logs.append(stats.multivariate_normal.logpdf(residual, cov=whole))
        means.append(gain @ residual)
        covariances.append(cov - gain @ z @ cov)
    shares = softmax(p.alpha.data @ [1, rows.female.iloc[0]] + logs)
    return shares, np.array(means), np.array(covariances)


@pytest.mark.parametrize("model", MODELS)
def test_the_closed_form_is_a_sum_of_normals_with_their_derivatives(model):
    problem, design, theta = somewhere(model)
    likelihood, p = problem.likelihood(design), values(problem, theta)
    assert isinstance(likelihood, GaussianSubjects)
    expected = []
    for i, w in enumerate(design.w):
        at = design.subject == i
        y, x, z = design.y[at], design.x[at], design.z[at]
        logs = [
            stats.multivariate_normal.logpdf(
                y, x @ beta + z @ p["kappa"] @ w, z @ cov @ z.T + sigma**2 * np.eye(len(y))
            )
            for beta, cov, sigma in zip(p["beta"], p["cov_u"], p["sigma"], strict=True)
        ]
        expected.append(logsumexp(logs, b=softmax(p["alpha"] @ design.gate[at][0])))
    np.testing.assert_allclose(likelihood.log_marginals(theta), expected, atol=1e-9)

    def slope(function):
        steps = 1e-5 * np.eye(len(theta))
        return np.stack([(function(theta + s) - function(theta - s)) / 2e-5 for s in steps], -1)

    point = likelihood(theta)
    np.testing.assert_allclose(point.gradient, slope(likelihood.value), atol=1e-5)
    np.testing.assert_allclose(
        point.information, -slope(lambda t: likelihood(t).gradient), atol=1e-5, rtol=1e-6
    )
    np.testing.assert_allclose(
        jacobians(problem, theta)["cov_u"], slope(lambda t: values(problem, t)["cov_u"]), atol=1e-7
    )
    (own,) = likelihood.by_subject(theta)
    total = np.tensordot(design.weights, own.information, 1) + likelihood.penalty(theta)[2]
    np.testing.assert_allclose(total, point.information, atol=1e-8)


@pytest.mark.parametrize("model", MODELS)
def test_em_never_loses_and_experts_change_places_with_their_sigma(model):
    problem, design, theta = somewhere(model)
    likelihood, order = problem.likelihood(design), np.roll(np.arange(model.n_experts), 1)
    moved = problem.layout.reorder(theta, order)
    covariances = (values(problem, at)["cov_u"] for at in (moved, theta))
    np.testing.assert_allclose(next(covariances), next(covariances)[order])
    for _ in range(10):
        before = likelihood.value(theta)
        theta = sweep(problem.layout, likelihood.summaries, likelihood.penalty, theta)
        assert likelihood.value(theta) > before


@pytest.mark.slow
@pytest.mark.parametrize("setting", SETTINGS)
def test_the_closed_form_equals_the_programs_trace(setting):
    problem, design, theta = somewhere(FULL.replace(expert_covariance=setting, n_experts=2))
    fast, general = problem.likelihood(design), problem.program_likelihood(design)
    ours, theirs = fast(theta), general(theta)
    for name in ("value", "gradient", "information", "squared_scores"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-8)
    np.testing.assert_allclose(fast.responsibilities(theta), general.responsibilities(theta))


@pytest.mark.parametrize("setting", SETTINGS)
def test_counts_equal_a_sum_over_a_grid_with_its_derivatives(setting):
    options = {"family": "poisson", "expert_covariance": setting, "fixed": {"beta[1, t]": 0.2}}
    problem, design, theta = somewhere(growth("y ~ t + (1 | id)", 2, **options))
    likelihood, p = problem.likelihood(design), values(problem, theta)
    e, steps = np.linspace(-9, 9, 3001), 1e-4 * np.eye(len(theta))
    logs = np.zeros((2, len(design.w), len(e))) + stats.norm.logpdf(e) + np.log(e[1] - e[0])
    for own, beta, cov in zip(logs, p["beta"], p["cov_u"], strict=True):
        rate = np.exp((design.x @ beta)[:, None] + np.sqrt(cov) * e)
        np.add.at(own, design.subject, stats.poisson.logpmf(design.y[:, None], rate))
    expected = logsumexp(logs, (0, 2), b=softmax(p["alpha"])[..., None])
    np.testing.assert_allclose(likelihood.log_marginals(theta, FINEST), expected, atol=1e-7)
    point = likelihood(theta, FINEST)
    pairs = [(likelihood(theta + s, FINEST), likelihood(theta - s, FINEST)) for s in steps]
    slopes = [(up.value - down.value) / 2e-4 for up, down in pairs]
    bends = [(down.gradient - up.gradient) / 2e-4 for up, down in pairs]
    np.testing.assert_allclose(point.gradient, slopes, atol=1e-4, rtol=1e-5)
    np.testing.assert_allclose(point.information, bends, atol=1e-3, rtol=1e-5)


def test_proportional_equals_lcmms_nwg(fits):
    fit = fits["proportional"]
    assert fit.log_likelihood == pytest.approx(NWG["log_likelihood"], abs=1e-4)
    assert fit.n_parameters == NWG["n_parameters"]
    assert (
        fit.class_probabilities.idxmax(axis=1).value_counts().tolist() == NWG["class_sizes"][::-1]
    )
    names = ["alpha[1, Intercept]", "alpha[1, female]"]
    names += [f"beta[{k}, {term}]" for term in ("Intercept", "years") for k in (1, 0)]
    names += ["beta[0, age]", "cov_u[0, Intercept, Intercept]", "cov_u[0, Intercept, years]"]
    names += ["cov_u[0, years, years]", "sd_ratio[1]", "sigma[0]"]
    table = fit.summary("model")
    np.testing.assert_allclose(table.estimate[names], list(NWG["estimates"].values()), atol=2e-4)
    names[7], compared = "sd_u[0, Intercept]", np.r_[:8, 10, 11]  # lcmm's are of Sigma's root
    ours, theirs = table.std_error[names].to_numpy(), LCMM["pbc_2_nwg_shifted"]["standard_errors"]
    np.testing.assert_allclose(ours[compared], np.take(theirs, compared), rtol=1e-3)


def test_separate_holds_proportional_and_the_summary_goes_by_expert(fits):
    fit = fits["separate"]
    assert fit.n_parameters == 14
    assert fit.log_likelihood > fits["proportional"].log_likelihood + 1
    assert fit.params.cov_u.dims == ("expert", "random_term", "random_term_2")
    table, cov = fit.summary(), fit.params.cov_u.data
    for k in (0, 1):
        sd = np.sqrt(np.diag(cov[k]))
        assert table.estimate[f"sd_u[{k}, years]"] == pytest.approx(sd[1])
        correlation = table.estimate[f"cor_u[{k}, Intercept, years]"]
        assert correlation == pytest.approx(cov[k, 0, 1] / sd.prod())
        assert table.std_error[f"sd_u[{k}, years]"] == pytest.approx(
            table.std_error[f"cov_u[{k}, years, years]"] / (2 * sd[1])
        )


def test_effects_predictions_and_sets_use_each_classs_own_posterior(fits, pbc):
    fit, seen = fits["separate"], pbc[pbc.id <= 25]
    effects, new = (
        fit.random_effects,
        seen.groupby("id").tail(1).assign(years=lambda d: d.years + 2),
    )
    predicted, sets = fit.predict(new), fit.prediction_sets(new, 0.9, method="plug-in").intervals
    p = fit.params
    for row, (name, rows) in enumerate(seen.groupby("id")):
        shares, means, covariances = given_rows(p, rows)
        np.testing.assert_allclose(effects.loc[name], shares @ means, atol=1e-7)
        x = np.array([1, new.years.iloc[row], new.age.iloc[row]])
        centre = p.beta.data @ x + means @ x[:2]
        assert predicted.iloc[row] == pytest.approx(shares @ centre, abs=1e-7)
        law = stats.norm(centre, np.sqrt(covariances @ x[:2] @ x[:2] + p.sigma.data**2))
        pieces = sets[sets.row == row]
        held = sum(shares @ (law.cdf(b) - law.cdf(a)) for a, b in pieces[["lower", "upper"]].values)
        assert held == pytest.approx(0.9, abs=1e-3)


@pytest.mark.slow
def test_draws_of_u_and_simulated_responses_have_each_classs_spread(fits, pbc):
    fit = fits["separate"]
    posterior, places = fit.to_inference_data(100, progress=False).posterior, []
    patients = list(pbc[pbc.id <= 15].groupby("id"))
    for draw in range(100):
        p = posterior.isel(chain=0, draw=draw)
        for (_, rows), u in zip(patients, p.u.data, strict=False):
            shares, means, covariances = given_rows(p, rows)
            places.append(
                shares @ stats.norm.cdf(u, means, np.diagonal(covariances, 0, 1, 2) ** 0.5)
            )
    assert (stats.kstest(np.array(places), "uniform").pvalue > 0.001).all()
    first = pbc[pbc.years == 0]
    y = np.array([fit.simulate(seed)[first.index] for seed in range(20)])
    p = fit.params
    shares = softmax(np.column_stack([np.ones(len(first)), first.female]) @ p.alpha.data.T, axis=1)
    law = stats.norm(p.beta.data[:, 0], np.sqrt(p.cov_u.data[:, 0, 0] + p.sigma.data**2))
    uniform = (
        shares * law.cdf(y[..., None] - (p.beta.data[0, 2] * first.age.values)[:, None])
    ).sum(-1)
    assert stats.kstest(uniform.ravel(), "uniform").pvalue > 0.001


def test_a_start_carries_over_in_both_directions(fits, pbc):
    chain = lcmm_model(2).fit(pbc, start=fits["separate"])
    assert chain.converged and chain.params.cov_u.ndim == 2
    for setting in ("proportional", "separate", "proportional"):
        chain = chain.model.replace(expert_covariance=setting).fit(pbc, start=chain)
        assert chain.log_likelihood == pytest.approx(fits[setting].log_likelihood, abs=1e-5)
    for fit in fits.values():
        again = fit.model.fit(pbc, start=fit)
        assert again.starts.screened[0] == pytest.approx(fit.log_likelihood, abs=1e-6)


def test_a_weight_counts_copies(fits, pbc):
    model, twice = fits["proportional"].model, pbc[pbc.id % 3 == 0]
    copied = model.fit(pd.concat([pbc, twice.assign(id=-twice.id)]), start=fits["proportional"])
    weighted = model.fit(pbc, weights=1 + (pbc.id % 3 == 0).to_numpy(), start=fits["proportional"])
    pd.testing.assert_frame_equal(copied.summary(), weighted.summary(), rtol=1e-3, atol=1e-5)


def two_spreads(sds, gap):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(300), 5)
    label, noise = np.arange(300) % 3 == 0, rng.normal(size=(300, 5))
    if not min(sds):  # subjects' means vary less than their noise accounts for
        noise -= 0.3 * noise.mean(1, keepdims=True)
    level = gap * label + np.where(label, sds[1], sds[0]) * rng.normal(size=300)
    return pd.DataFrame({"id": ids, "y": (level[:, None] + noise).ravel()})


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("flat", [0, 1])
def test_a_class_without_variance_is_reported(setting, flat):
    model = growth("y ~ 1 + (1 | id)", 2, expert_covariance=setting, shared_variance=True)
    with pytest.warns(mm.errors.SingularCovarianceWarning, match=f"variance 0 in expert {flat}"):
        fit = model.fit(two_spreads(np.roll([0, 2], flat), 12), n_starts=2)
    table = fit.summary()
    assert fit.converged and table.note[f"sd_u[{flat}, Intercept]"] == "on the boundary"
    other = table.loc[f"sd_u[{1 - flat}, Intercept]"]
    assert other.lower < 2 < other.upper


def test_classes_that_differ_in_spread_alone_are_no_duplicates():
    options = {"expert_covariance": "separate", "shared_variance": True}
    model = growth("y ~ 1 + (1 | id)", 2, shared_terms=["Intercept"], **options)
    fit = model.fit(two_spreads([0.7, 6], 0), n_starts=4)
    assert not any("Warning" in note for note in fit.notes)
    np.testing.assert_allclose(np.sqrt(fit.params.cov_u.data.ravel()), [0.7, 6], rtol=0.25)


def test_where_it_is_refused(pbc):
    with pytest.raises(mm.DataError, match=r"needs labels='subject'.*share one u"):
        mm.MEMoE("y ~ t + (1 | id)", expert_covariance="separate")
    with pytest.raises(mm.DataError, match="this model has none"):
        mm.MoE("y ~ t", subject="id", labels="subject", expert_covariance="proportional")
    with pytest.raises(mm.DataError, match=r"expert_covariance.*'proportional'"):
        growth("y ~ t + (1 | id)", 2, expert_covariance="nwg")


@pytest.mark.slow
def test_a_program_that_indexes_u_from_the_left_is_told_how_to_mend_it(pbc):
    def from_the_left(data, n_experts):

        beta = numpyro.param("beta", np.zeros((n_experts, 1)))
        root = numpyro.param("scale_u", np.eye(1))
        with numpyro.plate("subjects", len(data.w)):
            u = numpyro.sample("u", dist.MultivariateNormal(np.zeros(1), scale_tril=root))
            expert = numpyro.sample("expert", dist.Categorical(logits=np.zeros(n_experts)))
        with numpyro.plate("rows", len(data.y)):
            mean = beta[expert[..., data.subject], 0] + u[data.subject, 0].reshape(-1)
            numpyro.sample("y", dist.Normal(mean), obs=data.y)

    model = growth("log_bili ~ 1 + (1 | id)", 2, expert_covariance="separate")
    with pytest.raises(mm.ProgramError, match=r"u\[\.\.\., data.subject, :\]"):
        model.replace(program=from_the_left).fit(pbc)
