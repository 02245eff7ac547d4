"""Each closed form against the program's trace, and each subject's derivatives against the sums."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from reference import FIXTURES
from scipy import stats
from scipy.optimize import least_squares
from scipy.special import log_softmax, logsumexp

import memoe_ppl as mm
from memoe_ppl.design.encoding.arrays import take_rows
from memoe_ppl.estimation.setup.parameters import values
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.inference.integration.quadrature import FINE, Accuracy
from memoe_ppl.inference.likelihoods.subjects.growth_em import sweep
from memoe_ppl.inference.search.newton import maximise, remaining_gain
from memoe_ppl.model import read_design

FINEST = Accuracy(1e-10, 99, 0.0)
LCMM = json.loads((FIXTURES / "lcmm.json").read_text())


def ragged(seed):
    rng = np.random.default_rng(seed)
    ids = rng.permutation(np.repeat(np.arange(30), rng.integers(1, 10, 30)))
    rows = dict(zip(["t", "a", "y"], rng.normal(size=(3, len(ids))), strict=True))
    subjects = {"w": rng.normal(size=30), "g": rng.normal(size=30), "n": rng.uniform(0.5, 3, 30)}
    return pd.DataFrame(rows | {"id": ids} | {name: v[ids] for name, v in subjects.items()})


def somewhere(model, seed=0):
    data = ragged(seed)
    discrete = {"poisson": np.floor(np.exp(1 + data.y)), "bernoulli": 1.0 * (data.y > 0.3)}
    encoder, design = read_design(
        model, data.assign(y=discrete.get(model.family, data.y)), weights="n"
    )
    problem = Problem.of(model._spec, encoder, design)
    away = 0.3 * np.random.default_rng(seed).normal(size=problem.layout.size)
    return problem, design, problem.coordinates.start + away


def growth(formula, k, **options):
    kind = mm.MEMoE if "|" in formula else mm.MoE
    return kind(formula, k, labels="subject", **options)


FULL = growth("y ~ t + a + (1 + t | id)", 3, gate="~ g", random_mean="~ w", shared_terms=["a"])
GROWTH = [
    FULL,
    growth("y ~ t + offset(a) + (1 + t || id)", 2, shared_variance=True),
    growth("y ~ t + (1 + t + a + I(t^2) | id)", 2, gate="~ g"),
    growth("y ~ t + (1 | id)", 1),
    growth("y ~ t", 2, subject="id"),
]


def test_growth_mixture_equals_the_programs_trace():
    problem, design, theta = somewhere(FULL)
    fast, general = problem.likelihood(design), problem.program_likelihood(design)
    ours, theirs = fast(theta), general(theta, FINEST)
    for name in ("value", "gradient", "information", "squared_scores"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-5)
    gammas = fast.responsibilities(theta), general.responsibilities(theta, FINEST)
    np.testing.assert_allclose(*gammas, atol=1e-7)
    own = [np.concatenate([p.information for p in it.by_subject(theta)]) for it in (fast, general)]
    np.testing.assert_allclose(*own, atol=1e-5)


@pytest.mark.parametrize("family", ["student_t", "poisson", "bernoulli"])
def test_each_family_equals_the_programs_trace(family):
    model = mm.MEMoE("y ~ t + offset(a) + (1 | id)", 2, random_mean="~ w", family=family)
    problem, design, theta = somewhere(model)
    fast, general = problem.likelihood(design), problem.program_likelihood(design)
    ours, theirs = fast(theta, FINEST), general(theta, FINEST)
    for name in ("value", "gradient", "information", "squared_scores"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-6)


@pytest.mark.parametrize("model", GROWTH)
def test_growth_mixture_is_a_sum_of_multivariate_normals(model):
    problem, design, theta = somewhere(model)
    likelihood, p = problem.likelihood(design), values(problem, theta)
    expected = []
    for i, w in enumerate(design.w):
        at = design.subject == i
        y, x, z = (design.y - design.offset)[at], design.x[at], design.z[at]
        terms = [
            stats.multivariate_normal.logpdf(
                y, x @ beta + z @ p["kappa"] @ w, z @ p["cov_u"] @ z.T + sigma**2 * np.eye(len(y))
            )
            for beta, sigma in zip(p["beta"], p["sigma"], strict=True)
        ]
        expected.append(logsumexp(log_softmax(p["alpha"] @ design.gate[at][0]) + terms))
    np.testing.assert_allclose(likelihood.log_marginals(theta), expected, atol=1e-9)

    point, steps = likelihood(theta), 1e-5 * np.eye(len(theta))
    pairs = [(likelihood(theta + step), likelihood(theta - step)) for step in steps]
    slopes = [(up.value - down.value) / 2e-5 for up, down in pairs]
    bends = [(down.gradient - up.gradient) / 2e-5 for up, down in pairs]
    np.testing.assert_allclose(point.gradient, slopes, atol=1e-5, rtol=1e-6)
    np.testing.assert_allclose(point.information, bends, atol=1e-5, rtol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        *GROWTH[:2],
        mm.MEMoE("y ~ t + a + (1 + t | id)", 3, gate="~ a", random_mean="~ w"),
        mm.MEMoE("y ~ t + (1 | id)", 2, family="student_t"),
    ],
)
def test_a_subjects_derivatives_are_those_of_its_rows_alone(model):
    problem, design, theta = somewhere(model)
    likelihood = problem.likelihood(design)
    parts = zip(*likelihood.by_subject(theta), strict=True)
    subjects, scores, information = map(np.concatenate, parts)
    _, slope, curvature = likelihood.penalty(theta)
    assert subjects.tolist() == list(range(30))
    for i in (0, 7, 29):
        alone = problem.likelihood(take_rows(design, np.flatnonzero(design.subject == i)))(theta)
        weight = design.weights[i]
        np.testing.assert_allclose(weight * scores[i], alone.gradient + slope, atol=FINE.tolerance)
        np.testing.assert_allclose(
            weight * information[i], alone.information - curvature, atol=FINE.tolerance
        )


@pytest.mark.parametrize("model", GROWTH)
def test_growth_em_never_loses_and_stands_still_at_a_maximum(model):
    problem, design, theta = somewhere(model)
    likelihood = problem.likelihood(design)
    step = partial(sweep, problem.layout, likelihood.summaries, likelihood.penalty)
    for _ in range(10):
        before, theta = theta, step(theta)
        assert likelihood.value(theta) > likelihood.value(before)
    options = {"tolerance": 1e-12, "max_steps": 200, "collapsed": lambda theta: False}
    top = maximise(lambda theta, hessian: likelihood(theta), theta, **options).point
    assert likelihood.value(step(top.theta)) == pytest.approx(top.value, abs=1e-7)


def lcmm_model(k):
    options = {"shared_terms": ["age"], "shared_variance": True, "gate_prior_sd": None}
    return growth("log_bili ~ years + age + (1 + years | id)", k, gate="~ female", **options)


@pytest.mark.parametrize("k", [2, 3])
def test_lcmms_estimates_are_a_maximum_of_the_same_height_and_curvature(k):
    peer, model = LCMM[f"pbc_{k}"], lcmm_model(k)
    encoder, design = read_design(model, mm.datasets.pbc())
    problem = Problem.of(model._spec, encoder, design)

    def as_lcmm_lists_them(theta):
        p = values(problem, theta)
        gate, beta = (p["alpha"] - p["alpha"][-1])[:-1].T.ravel(), p["beta"]
        root = np.linalg.cholesky(p["cov_u"])[np.tril_indices(2)]
        return np.r_[gate, beta[:, 0], beta[:, 1], beta[0, 2], root, p["sigma"][0]]

    theirs = np.array(list(peer["estimates"].values()))
    theirs[-4:-1] = np.linalg.cholesky(theirs[[[-4, -3], [-3, -2]]])[np.tril_indices(2)]
    solved = least_squares(lambda t: as_lcmm_lists_them(t) - theirs, problem.coordinates.start)
    point = problem.likelihood(design)(solved.x)
    single_pi = (
        0.5 * len(design.y) * np.log(float(np.float32(np.pi)) / np.pi)
    )  # lcmm's own constant
    assert point.log_likelihood == pytest.approx(peer["log_likelihood"] + single_pi, abs=1e-6)
    assert remaining_gain(point.gradient, point.information) < 1e-4
    errors = np.sqrt(np.diag(solved.jac @ np.linalg.solve(point.information, solved.jac.T)))
    np.testing.assert_allclose(errors, peer["standard_errors"], rtol=5e-3)


def test_the_search_reaches_lcmms_optimum_or_a_better_one():
    two, three = (lcmm_model(k).fit(mm.datasets.pbc()) for k in (2, 3))
    assert two.log_likelihood > LCMM["pbc_2"]["log_likelihood"] + 6
    assert three.log_likelihood == pytest.approx(LCMM["pbc_3"]["log_likelihood"], abs=1e-4)
    sizes = three.class_probabilities.idxmax(axis=1).value_counts()
    assert sorted(sizes) == sorted(LCMM["pbc_3"]["class_sizes"])


def test_growth_mixture_with_almost_no_noise():
    """Cross-products would lose all digits of a sigma this small."""
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(60), 5)
    data = pd.DataFrame({"id": ids, "t": np.tile(np.arange(5.0), 60)})
    data["y"] = rng.normal(size=60)[ids] + data.t * (ids % 2) + 1e-6 * rng.normal(size=300)
    fit = growth("y ~ t + (1 | id)", 2, shared_variance=True).fit(data)
    assert fit.converged
    assert fit.params.sigma[0] == pytest.approx(1e-6, rel=0.15)
