"""Several bar terms make Sigma block diagonal. R's figures are from fixtures/r_formulas.R."""

import json

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.distributions import constraints
from reference import FIXTURES, exact_log_marginal
from scipy import stats
from scipy.special import log_softmax, logsumexp

import memoe_ppl as mm
from memoe_ppl.design import Formulas, learn_design
from memoe_ppl.errors import FormulaWarning
from memoe_ppl.estimation.setup.parameters import values
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.model import read_design

*LMER, COVERED = json.loads((FIXTURES / "r_formulas.json").read_text())["lmer"]
FORMULA = "y ~ a + b + (1 | id) + (0 + a + b | id)"
WITHIN_BLOCKS = np.array([[1, 0, 0], [0, 1, 1], [0, 1, 1]], bool)


@pytest.fixture(scope="module")
def days(sleep):
    return sleep.assign(a=sleep.Days, b=sleep.Days**2, f=np.array(list("xyz"))[sleep.Days % 3])


@pytest.fixture(scope="module")
def small():
    rng = np.random.default_rng(0)
    a, b, y = rng.normal(size=(3, 24))
    labels = {"id": np.arange(24) // 3, "f": np.resize(list("xyz"), 24)}
    labels["h"] = np.resize(list("pq"), 24)
    return pd.DataFrame({"a": a, "b": b + 0.5 * a, "y": y, **labels})


@pytest.mark.parametrize(
    ("bars", "columns", "blocks"),
    [
        ("(0 + a + b | id) + (1 | id)", "Intercept a b", (0, 1, 1)),
        ("(a:b | id) + (0 + b + a || factor(id))", "Intercept a:b b a", (0, 0, 1, 2)),
        ("(0 + a | id) + (0 + f | id)", "a f[x] f[y] f[z]", (0, 1, 1, 1)),
        ("(a | id) + (a*b - a - 1 | id)", "Intercept a b a:b", (0, 0, 1, 1)),
        ("(f || id)", "Intercept f[T.y] f[T.z]", (0, 1, 2)),
        ("(0 + a | id) + (0 + a:f | id)", "a:f[x] a:f[y] a:f[z]", (0, 0, 0)),
    ],
)
@pytest.mark.may_warn("FormulaWarning")
def test_columns_and_their_blocks(bars, columns, blocks, small):
    encoder, _ = learn_design(Formulas(f"y ~ {bars}"), small)
    assert (encoder.random_terms, encoder.random_blocks) == (tuple(columns.split()), blocks)


@pytest.mark.parametrize(
    ("bars", "columns", "blocks"),
    [
        ("(0 + f | id) + (0 + h | id)", "f[x] f[y] f[z] h[p] h[q]", (0, 0, 0, 1, 1)),
        ("(0 + f || id) + (0 + h | id)", "f[x] f[y] f[z] h[p] h[q]", (0, 1, 2, 3, 3)),
        ("(0 + f | id) + (0 + h || id)", "f[x] f[y] f[z] h[T.q]", (0, 0, 0, 1)),
        ("(0 + f || id) + (1 | id)", "Intercept f[T.y] f[T.z]", (0, 1, 2)),
        ("(0 + a | id) + (0 + a:h || id)", "a a:h[T.q]", (0, 1)),
    ],
)
def test_bars_that_overlap(bars, columns, blocks, small):
    with pytest.warns(FormulaWarning) as caught:
        encoder, _ = learn_design(Formulas(f"y ~ {bars}"), small)
    assert any("both span" in str(warning.message) for warning in caught)
    assert (encoder.random_terms, encoder.random_blocks) == (tuple(columns.split()), blocks)


def test_overlapping_bars_have_lmers_likelihood():
    """lmer(y ~ f + f:age + h:age + (0 + f | id) + (0 + h | id), REML = FALSE) gave the figures."""
    rng, row = np.random.default_rng(0), np.arange(480)
    subject, labels = row // 12, {"f": np.resize(list("xyz"), 480), "h": np.resize(list("pq"), 480)}
    data = pd.DataFrame({"id": subject, "age": rng.normal(size=40)[subject], **labels})
    effects = sum(2 * rng.normal(size=(40, k))[subject, row % k] for k in (3, 2))
    data["y"] = effects + rng.normal(size=480) + data.age
    model = mm.MEMoE("y ~ f + (0 + f | id) + (0 + h | id)", 1, random_mean="~ 0 + age")
    with pytest.warns(mm.MEMoEWarning):
        fit = model.fit(data)
    assert (fit.log_likelihood, fit.n_parameters) == (pytest.approx(-937.121076, abs=1e-4), 17)
    np.testing.assert_allclose(fit.predict(data)[:3], [-1.137365, 3.260379, 4.097669], atol=1e-3)
    assert fit.summary().loc["sd_u[h[p]]", "note"] == "not identified"


def errors_by_differences(fit, peer):
    """Of beta, sigma and Sigma's free entries. lmer's own would take the variances as known."""
    design, free = fit._solution.design, np.triu(peer["cov_u"]) != 0
    y, x, z = design.y.reshape(18, 10), design.x[:10], design.z[:10]
    at = np.concatenate([peer["beta"], fit.params.sigma, np.array(peer["cov_u"])[free]])

    def log_likelihood(p):
        cov = np.zeros((3, 3))
        cov[free] = cov.T[free] = p[4:]
        variance = z @ cov @ z.T + p[3] ** 2 * np.eye(10)
        return stats.multivariate_normal.logpdf(y, x @ p[:3], variance).sum()

    def difference(a, b):
        corners = [log_likelihood(at + step) for step in (a + b, a - b, b - a, -a - b)]
        return np.dot(corners, [1, -1, -1, 1]) / (4 * a.sum() * b.sum())

    steps = np.diag(2e-4 * at)
    return np.sqrt(np.diag(np.linalg.inv([[-difference(a, b) for a in steps] for b in steps])))


@pytest.mark.parametrize("peer", LMER, ids=lambda peer: peer["formula"])
def test_lmer(peer, days):
    fit = mm.LMM(peer["formula"]).fit(days)
    assert fit.converged and fit.n_parameters == peer["n_parameters"]
    assert fit.log_likelihood == pytest.approx(peer["log_likelihood"], abs=1e-5)
    np.testing.assert_allclose(fit.params.beta[0], peer["beta"], rtol=1e-5)
    np.testing.assert_allclose(fit.params.cov_u, peer["cov_u"], rtol=2e-3)
    errors = errors_by_differences(fit, peer)
    np.testing.assert_allclose(fit.standard_errors("model").beta[0], errors[:3], rtol=1e-3)
    found = fit.standard_errors("model").cov_u.to_numpy()[np.triu(peer["cov_u"]) != 0]
    np.testing.assert_allclose(found, errors[4:], rtol=5e-3)
    np.testing.assert_allclose(fit.predict(days)[:3], peer["fitted"], atol=1e-2)


def test_a_bar_that_another_spans_costs_no_likelihood_and_no_parameter(days):
    with pytest.warns(mm.MEMoEWarning):
        fit = mm.LMM(COVERED["formula"]).fit(days)
    assert fit.log_likelihood == pytest.approx(COVERED["log_likelihood"], abs=1e-4)
    assert fit.n_parameters == COVERED["n_parameters"] - 1
    assert "(1 | Subject) is left out" in repr(fit.summary())


def test_the_summary_the_draws_and_the_file_keep_the_blocks(days, tmp_path):
    fit = mm.LMM(LMER[0]["formula"]).fit(days)
    pairs = [name for name in fit.summary().index if name.startswith(("cor_u", "cov_u"))]
    assert pairs[3:] == ["cov_u[a, b]", "cor_u[a, b]"]
    drawn = fit.to_inference_data(draws=20).posterior["cov_u"].to_numpy()
    assert ((drawn != 0) == WITHIN_BLOCKS).all()
    fit.save(tmp_path / "fit.nc", draws=2)
    pd.testing.assert_frame_equal(mm.load(tmp_path / "fit.nc").summary(), fit.summary())


def somewhere(model, data):
    """A model's problem and design, and a point near its start."""
    encoder, design = read_design(model, data)
    problem = Problem.of(model._spec, encoder, design)
    step = 0.2 * np.random.default_rng(1).normal(size=problem.layout.size)
    return problem, design, problem.coordinates.start + step


def by_rows(p, y, x):
    return exact_log_marginal(p, y, x, x, np.ones(1), np.ones((len(y), 1)))


def by_subject(p, y, x):
    covariances = [x @ p["cov_u"] @ x.T + sigma**2 * np.eye(len(y)) for sigma in p["sigma"]]
    laws = map(stats.multivariate_normal, p["beta"] @ x.T, covariances)
    return logsumexp(log_softmax(p["alpha"][:, 0]) + [law.logpdf(y) for law in laws])


@pytest.mark.parametrize(("labels", "exact"), [("observation", by_rows), ("subject", by_subject)])
def test_mixtures_equal_the_sum_over_labels(labels, exact, small):
    model = mm.MEMoE(FORMULA, 2, gate="~ 1", labels=labels, gate_prior_sd=None)
    problem, design, theta = somewhere(model, small)
    p = values(problem, theta)
    assert ((p["cov_u"] != 0) == WITHIN_BLOCKS).all() and len(theta) == 6 + 2 + 4 + 1
    expected = sum(exact(p, design.y[at], design.x[at]) for at in np.arange(24).reshape(8, 3))
    found = problem.likelihood(design).value(theta)
    assert found == pytest.approx(expected, abs=1e-2)


def test_a_programs_initial_root_does_not_join_the_blocks(small):
    def without_beta(data, n_experts):
        root = jnp.tril(jnp.ones((3, 3)))
        scale_u = numpyro.param("scale_u", root, constraint=constraints.lower_cholesky)
        level = numpyro.param("level", 0.0)
        with numpyro.plate("subjects", len(data.w)):
            u = numpyro.sample("u", dist.MultivariateNormal(jnp.zeros(3), scale_tril=scale_u))
        with numpyro.plate("rows", len(data.x)):
            gate = dist.Categorical(logits=jnp.zeros(n_experts))
            numpyro.sample("expert", gate, infer={"enumerate": "parallel"})
            mean = level + (data.z * u[data.subject]).sum(-1)
            numpyro.sample("y", dist.Normal(mean, 1.0), obs=data.y)

    problem, _, theta = somewhere(mm.ReMoE(FORMULA, 1, program=without_beta), small)
    assert ((values(problem, theta)["cov_u"] != 0) == WITHIN_BLOCKS).all()
