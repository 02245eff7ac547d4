"""A program's density and its posterior are NumPyro's, or the program is refused."""

import functools
import json

import grammar
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.distributions import constraints
from reference import FIXTURES
from scipy import optimize, special, stats

import memoe_ppl as mm
from memoe_ppl.estimation.setup.parameters import values
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.model import read_design
from memoe_ppl.sampling.draws.parameters import prior_sample
from memoe_ppl.sampling.priors import Prior

X, A, NOISE = np.random.default_rng(0).normal(size=(3, 300))
ROWS = pd.DataFrame({"x": X, "a": A, "y": 1 + 2 * X + NOISE})
COLUMNS = np.column_stack([np.ones(300), X])
PLAIN = {"constraint": "real", "effects": "plain", "factors": [], "around_y": "none"}
PLAIN |= {"gate": "logits", "second": None, "law": "Normal", "k": 2, "bar": "1 + t |"}


def regression(
    law=lambda mean, own, data: dist.Normal(mean, 1.0), first=lambda data, beta: None, **settings
):
    """One expert. `first` runs outside the plates, and `law` gets what it returns."""

    def program(data, k):
        beta = numpyro.param("beta", jnp.zeros((k, data.x.shape[1])))
        own = first(data, beta)
        with numpyro.plate("rows", len(data.y)):
            expert = numpyro.sample("expert", dist.Categorical(logits=jnp.zeros(k)))
            numpyro.sample("y", law((data.x * beta[expert]).sum(-1), own, data), obs=data.y)

    return mm.MoE(settings.pop("formula", "y ~ x"), 1, program=program, **settings)


def growth(extra, data, k):
    q = data.z.shape[1]
    p = {
        "beta": numpyro.param("beta", jnp.zeros((k, data.x.shape[1]))),
        "sigma": numpyro.param("sigma", jnp.ones(k), constraint=constraints.positive),
        "root": numpyro.param("scale_u", jnp.eye(q), constraint=constraints.lower_cholesky),
    }
    alpha = numpyro.param("alpha", jnp.zeros((k, data.gate.shape[1])))
    extra(**p)
    with numpyro.plate("subjects", len(data.w)):
        u = numpyro.sample("u", dist.MultivariateNormal(jnp.zeros(q), scale_tril=p["root"]))
        expert = numpyro.sample("expert", dist.Categorical(logits=data.gate @ alpha.T))
    with numpyro.plate("rows", len(data.y)):
        expert = expert[..., data.subject]
        mean = (data.x * p["beta"][expert]).sum(-1) + (data.z * u[..., data.subject, :]).sum(-1)
        numpyro.sample("y", dist.Normal(mean, p["sigma"][expert]), obs=data.y)


def with_prior(formula, extra, k=1):
    return mm.ReMoE(formula, k, labels="subject", program=functools.partial(growth, extra))


def density_of(model, data=ROWS):
    return Problem.of(model._spec, *read_design(model, data)).density


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 6))]
)
def test_programs_from_the_grammar(seed):
    assert grammar.outcome(seed) in ("equal", "both impossible", "refused")


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"effects": "diagonal", "factors": [("corner of root", "scale"), ("robust", "none")]},
        {"law": "Ordered", "second": "Mixture", "factors": [("root", "scope")]},
    ],
)
def test_what_the_engine_honours(changes):
    assert grammar.outcome(0, **PLAIN | changes) == "equal"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"factors": [("of the data", "none")]}, "Factor 'f0' depends on the data"),
        ({"factors": [("of their size", "none")]}, "Factor 'f0' depends on the data"),
        ({"effects": "full matrix"}, "Site 'u' has another density"),
        ({"effects": "subclass"}, "Site 'u' has another density"),
        ({"gate": "unnormalised", "k": 1}, "Site 'expert' has probabilities"),
        ({"constraint": "whole"}, "Parameter 'own'"),
    ],
)
def test_what_it_refuses(changes, message):
    with pytest.raises(mm.ProgramError, match=message):
        grammar.both_densities(0, **PLAIN | changes)


def test_only_programs_with_the_same_constants_share_their_code():
    def shifted(last):
        table = np.append(np.zeros(2000), last)
        helper = jax.jit(lambda x: x[:, 1] * (x[0, 0] * 0 + table).sum())
        return density_of(
            regression(lambda mean, own, data: dist.Normal(mean + helper(data.x), 1.0))
        )

    def random_start(data, beta):
        return numpyro.param("c", 0.1 * jnp.asarray(np.random.default_rng().normal()))

    assert shifted(1.0) == shifted(1.0) != shifted(1 + 1e-12)
    model = regression(lambda mean, c, data: dist.Normal(mean, jnp.exp(c)), random_start)
    assert density_of(model) == density_of(model)


def test_a_program_that_changes_after_its_fit_is_refused():
    shift = [0.25]
    fit = regression(lambda mean, own, data: dist.Normal(mean + shift[0], 1.0)).fit(ROWS)
    expected = np.linalg.lstsq(COLUMNS, ROWS.y - 0.25)[0]
    np.testing.assert_allclose(fit.params.beta[0], expected, atol=1e-5)
    shift[0] = 5.0
    with pytest.raises(mm.ProgramError, match="has changed"):
        fit.predict(ROWS[:3])
    shift[0] = 0.25
    np.testing.assert_allclose(fit.predict(ROWS[:3]), COLUMNS[:3] @ expected + 0.25, atol=1e-4)


@pytest.mark.slow
def test_a_support_bounds_the_draws_and_an_estimate_beyond_it_is_refused():
    def model(top):
        return regression(
            first=lambda data, beta: numpyro.factor(
                "cap", dist.Uniform(-1, top).log_prob(beta[0, 1])
            )
        )

    with pytest.raises(mm.ProgramError, match=r"Factor 'cap'.*constraints.interval"):
        model(1.0).fit(ROWS)
    slope, error = (
        np.linalg.lstsq(COLUMNS, ROWS.y)[0][1],
        np.linalg.inv(COLUMNS.T @ COLUMNS)[1, 1] ** 0.5,
    )
    drawn = model(slope + error / 2).fit(ROWS).to_inference_data().posterior.beta[0, :, 0, 1]
    assert drawn.max() <= slope + error / 2
    assert drawn.mean() == pytest.approx(
        stats.truncnorm.mean(-99, 0.5, slope, error), abs=error / 10
    )


@pytest.mark.slow
def test_a_prior_on_the_root_is_on_the_cholesky_factor(sleep):
    def prior(root, **_):
        with numpyro.handlers.scale(scale=0.5):
            numpyro.factor("prior", dist.Exponential(0.4).log_prob(root[0, 0]))

    def loss(p):
        root, z = np.array([[p[0], 0], p[1:3]]), np.column_stack([np.ones(10), np.arange(10)])
        law = stats.multivariate_normal(
            z @ p[3:5], z @ root @ root.T @ z.T + p[5] ** 2 * np.eye(10)
        )
        return 0.2 * abs(p[0]) - law.logpdf(sleep.Reaction.to_numpy().reshape(18, 10)).sum()

    fit = with_prior("Reaction ~ Days + (Days | Subject)", prior).fit(sleep)
    best = optimize.minimize(loss, [24, 0, 6, 250, 10, 25]).x
    np.testing.assert_allclose(
        np.linalg.cholesky(fit.params.cov_u.values)[[0, 1, 1], [0, 0, 1]], best[:3], 0.01
    )


@pytest.mark.slow
def test_a_prior_may_hold_a_deviation_at_zero():
    def prior(root, **_):
        numpyro.factor("prior", dist.Exponential(40.0).log_prob(root[0, 0]))

    with pytest.warns(mm.errors.SingularCovarianceWarning):
        fit = with_prior("y ~ x + (1 | id)", prior).fit(ROWS.assign(id=np.arange(300) // 4))
    assert fit.converged and fit.params.cov_u.item() < 1e-8


@pytest.mark.slow
def test_a_factor_is_sampled_as_the_prior_of_what_it_reads(sleep):
    def prior(sigma, root, **_):
        a = numpyro.param("a", jnp.ones(2), constraint=constraints.positive)
        w = numpyro.param("w", jnp.ones(3) / 3, constraint=constraints.simplex)
        numpyro.factor("pa", dist.Gamma(2.0, 1.0).log_prob(a[0]))
        numpyro.factor("pw", dist.Dirichlet(jnp.array([2.0, 3, 5])).log_prob(w))
        numpyro.factor("ps", dist.Gamma(3.0, 0.1).log_prob(sigma))
        numpyro.factor("pr", dist.HalfNormal(400.0).log_prob(root[0, 0]))

    with pytest.warns(mm.errors.SingularInformationWarning):
        fit = with_prior("Reaction ~ Days + (1 | Subject)", prior).fit(sleep)
    sampled = fit.nuts(1000, 300, 2).inference_data
    for group in sampled.posterior, sampled.prior:
        assert group["a"][..., 0].mean() == pytest.approx(2, rel=0.08)
        np.testing.assert_allclose(group["w"].mean(("chain", "draw")), [0.2, 0.3, 0.5], atol=0.015)
        assert np.log(group["a"][..., 1]).std() == pytest.approx(
            10, rel=0.1
        )  # it keeps the default
    assert sampled.prior["sigma"].mean() == pytest.approx(30, rel=0.06)
    assert sampled.prior["cov_u"].mean() == pytest.approx(400**2, rel=0.15)


@pytest.mark.slow
@pytest.mark.may_warn("LocalOptimumWarning")
def test_a_prior_that_tells_the_experts_apart_keeps_them_in_place(sitka):
    def prior(beta, **_):
        numpyro.factor("prior", dist.Normal(jnp.array([0.9, 1.5]), 0.05).log_prob(beta[:, 1]))

    fit = with_prior("size ~ t + (1 | tree)", prior, 2).fit(sitka, n_starts=6)
    assert fit.params.beta[0, 1] < 1.1 < fit.params.beta[1, 1]


@pytest.mark.slow
def test_each_entry_has_its_own_bounds():
    bounds = constraints.interval(np.zeros(3), np.array([4.0, 100, 10]))
    powers, data = np.vander(A, 4, True)[:, 1:], ROWS.eval("y = y + 2 * a + 30 * a**2 + 3 * a**3")
    model = regression(
        lambda mean, c, data: dist.Normal(mean + c @ data.covariates["a"] ** np.c_[1:4], 1.0),
        lambda data, beta: numpyro.param("c", jnp.array([0.5, 50, 5]), constraint=bounds),
        covariates="~ a",
    )
    table, columns = model.fit(data).summary("model")[-3:], np.hstack([COLUMNS, powers])
    half = 1.968 * np.sqrt(np.diag(np.linalg.inv(columns.T @ columns)))[2:]
    np.testing.assert_allclose(table.upper - table.estimate, half, 0.03)
    np.testing.assert_allclose(table.estimate - table.lower, half, 0.03)


@pytest.mark.slow
def test_a_categorical_response():
    data = ROWS.assign(y=np.digitize(ROWS.y, [-1, 1, 3]))
    fit = regression(
        lambda mean, cuts, data: dist.OrderedLogistic(mean, cuts),
        lambda *_: numpyro.param(
            "c", jnp.array([-1.0, 0, 1]), constraint=constraints.ordered_vector
        ),
        formula="y ~ 0 + x",
    ).fit(data)
    built_in = mm.MoE("y ~ x", 1, family="ordinal").fit(data)
    assert fit.log_likelihood == pytest.approx(built_in.log_likelihood, abs=1e-4)
    np.testing.assert_allclose(fit.predict(data[:9]), built_in.predict(data[:9]), atol=1e-3)
    ours, theirs = (each.prediction_sets(data[:9], 0.8).length for each in (fit, built_in))
    np.testing.assert_array_equal(ours, theirs)


@pytest.mark.slow
def test_a_hurdle_has_its_zeros():
    zero = A < -0.5
    data = ROWS.assign(y=np.exp(ROWS.y / 3) * ~zero)
    fit = regression(lambda mean, own, data: dist.HurdleLogNormal(0.3, mean, 1 / 3)).fit(data)
    beta = np.linalg.lstsq(COLUMNS[~zero], np.log(data.y[~zero]))[0]
    np.testing.assert_allclose(fit.params.beta[0], beta, atol=1e-5)
    pit = special.ndtr(fit.quantile_residuals()).to_numpy()
    expected = 0.3 + 0.7 * special.ndtr(ROWS.y - 3 * COLUMNS @ beta)
    np.testing.assert_allclose(pit[~zero], expected[~zero], atol=1e-3)
    assert stats.kstest(pit[zero] / 0.3, "uniform").pvalue > 0.001
    sets = fit.prediction_sets(data, 0.8)
    assert sets.contains(data.y)[zero].all() and 0.75 < sets.contains(data.y).mean() < 0.87


@pytest.mark.slow
def test_a_truncated_response_may_be_negative_but_not_beyond_its_limit():
    model = regression(lambda mean, own, data: dist.TruncatedNormal(mean, 1.0, low=-1.0))
    data = ROWS[ROWS.y > -1]

    def loss(beta):
        mean = COLUMNS[data.index] @ beta
        return -stats.truncnorm.logpdf(data.y, -1 - mean, np.inf, mean).sum()

    assert model.fit(data).log_likelihood == pytest.approx(-optimize.minimize(loss, [1, 2]).fun)
    with pytest.raises(mm.DataError, match=r"'y' holds -.*impossible"):
        model.fit(ROWS)


def change_point(hinge, data, k):
    b, knot = numpyro.param("b", jnp.array([250.0, 2, 10])), numpyro.param("knot", 3.0)
    sigma = numpyro.param("sigma", jnp.ones(k), constraint=constraints.positive)
    root = numpyro.param("scale_u", 2 * jnp.eye(1), constraint=constraints.lower_cholesky)
    with numpyro.plate("subjects", len(data.w)):
        u = numpyro.sample("u", dist.MultivariateNormal(jnp.zeros(1), scale_tril=root))
    with numpyro.plate("rows", len(data.y)):
        numpyro.sample("expert", dist.Categorical(logits=jnp.zeros(k)))
        t = data.x[:, 1]
        mean = b[0] + b[1] * t + b[2] * hinge(t - knot - u[data.subject, 0])
        numpyro.sample("y", dist.Normal(mean, sigma[0]), obs=data.y)


@pytest.mark.slow
@pytest.mark.may_warn("ConvergenceWarning")
def test_a_corner_in_u_gives_no_errors_and_its_remedy_the_right_ones():
    rng, t = np.random.default_rng(0), np.arange(10.0)
    y = (
        250
        + 2 * t
        + 10 * np.maximum(t - rng.normal(4, 1.5, (40, 1)), 0)
        + rng.normal(0, 6, (40, 10))
    )
    data = pd.DataFrame({"id": np.arange(400) // 10, "t": np.tile(t, 40), "y": y.ravel()})

    def fitted(hinge):
        return mm.ReMoE("y ~ t + (1 | id)", 1, program=functools.partial(change_point, hinge)).fit(
            data
        )

    with pytest.warns(mm.errors.ApproximationWarning, match="corner"):
        assert fitted(lambda x: jnp.maximum(x, 0)).summary().std_error.isna().all()
    fit, u = fitted(lambda x: 0.3 * jax.nn.softplus(x / 0.3)), np.linspace(-12, 12, 1201)[:, None]

    def exact(p):
        mean = p[0] + p[1] * t + p[2] * 0.3 * np.logaddexp(0, (t - p[3] - u) / 0.3)
        rows = stats.norm.logpdf(y[:, None], mean, p[4]).sum(-1)
        return special.logsumexp(rows + stats.norm.logpdf(u[:, 0], 0, p[5] ** 0.5), 1).sum()

    names = ["b[0]", "b[1]", "b[2]", "knot", "sigma[0]", "cov_u[Intercept, Intercept]"]
    p, errors = fit.summary("model").loc[names, ["estimate", "std_error"]].to_numpy().T
    steps = np.diag(errors) / 50
    bend = [
        [exact(p + a + b) + exact(p - a - b) - exact(p + a - b) - exact(p - a + b) for a in steps]
        for b in steps
    ]
    np.testing.assert_allclose(np.diag(np.linalg.inv(-np.array(bend) * 50**2 / 4)), 1, 0.02)


def unchecked(root, beta, **_):
    with numpyro.handlers.scale(scale=50.0):
        numpyro.factor("prior", -0.5 * (beta[0, 1] - 5) ** 2 - 0.001 * root[0, 0] ** 2)


@pytest.mark.slow
def test_a_fit_of_format_2_keeps_its_density_and_its_single_precision(sleep, tmp_path):
    saved = json.loads((FIXTURES / "format2/format2_meanings.json").read_text())["unchecked"]
    program = functools.partial(growth, unchecked)
    mm.load(FIXTURES / "format2/format2_unchecked.nc", program).save(tmp_path / "again.nc", draws=2)
    fit = mm.load(tmp_path / "again.nc", program)
    notes = " ".join(fit.notes)
    assert "without its scale" in notes and "another root" in notes
    assert fit._solution.objective.value(fit._solution.theta) == pytest.approx(saved["objective"])
    np.testing.assert_allclose(fit.summary().std_error, saved["errors"], 1e-5)
    new = sleep[:30:10].assign(dose=np.float32([0.1, 0.2, 0.3]))
    np.testing.assert_allclose(fit.predict(new), saved["predictions"], 1e-6)


@pytest.mark.slow
@pytest.mark.may_warn("LocalOptimumWarning")
def test_a_prior_through_sigma_is_of_the_cholesky_factor_and_a_penalty_keeps_the_default(sitka):
    def prior(sigma, root, **_):
        numpyro.factor("sd", dist.HalfNormal(1.0).log_prob(jnp.sqrt((root @ root.T)[0, 0])))
        numpyro.factor("ratio", dist.Normal(0, 0.5).log_prob(jnp.log(sigma[0] / sigma[1])))

    model = with_prior("size ~ t + (t | tree)", prior, 2)
    solution = model.fit(sitka.assign(t=sitka.t + 3), n_starts=4)._solution
    rng = np.random.default_rng(0)
    drawn = values(
        solution.problem, prior_sample(solution, Prior.of(solution, 10), 2000, rng).draws
    )
    assert np.sqrt(drawn["cov_u"][:, 0, 0]).mean() == pytest.approx((2 / np.pi) ** 0.5, rel=0.06)
    assert np.log(drawn["sigma"]).mean(1).std() == pytest.approx(2.5 / 2**0.5, rel=0.1)


def test_a_constant_that_numpyro_refuses_is_refused_by_site():
    def first(data, beta):
        numpyro.factor("prior", dist.Normal(0, np.array([0.0, 1])).log_prob(beta)[:, 1])

    with pytest.raises(mm.ProgramError, match=r"Site 'prior'.*invalid scale"):
        density_of(regression(first=first))
