"""The integral against sums over every labelling, where a lattice is most likely to miss."""

import itertools
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import memoe_ppl as mm
from memoe_ppl.estimation.setup.parameters import site_values, values
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.inference.integration import integral
from memoe_ppl.inference.integration.integral import posterior_of
from memoe_ppl.inference.integration.quadrature import COARSE, FINE
from memoe_ppl.inference.integration.series import Series, blocks
from memoe_ppl.model import read_design
from memoe_ppl.sampling.draws import subjects

LINES = {1: "y ~ t + (1 | id)", 2: "y ~ t + (1 + t | id)"}
# In the standardised response's units: the experts' distance, their sigmas, u's deviation, and the
# second expert's log-odds.
HARD = {
    "overlapping": (0.5, (0.3, 0.6), 0.8, 0.0),
    "far apart": (1.5, (0.05, 0.05), 1.0, 0.0),
    "far and rare": (1.5, (0.03, 0.03), 1.0, -5.0),
    "narrow and rare": (0.2, (0.6, 0.01), 0.8, -4.0),
    "collapsing": (0.2, (0.6, 1e-4), 0.8, -1.0),
    "no effects to speak of": (1.0, (0.2, 0.4), 1e-7, 0.0),
}


def hard_case(q, name, seed=0, **options):
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(24), rng.integers(1, 6, 24))
    y = rng.normal(size=24)[ids] + 1.5 * (rng.random(len(ids)) < 0.2) + rng.normal(0, 0.2, len(ids))
    model = mm.ReMoE((LINES | {3: "y ~ t + (1 + t + I(t^2) | id)"})[q], 2, gate="~ 1", **options)
    data = pd.DataFrame({"id": ids, "t": rng.normal(size=len(ids)), "y": y})
    encoder, design = read_design(model, data)
    problem = Problem.of(model._spec, encoder, design)
    (apart, sigma, spread, odds), index = HARD[name], problem.layout.index
    theta = problem.coordinates.start.copy()
    theta[index.beta[1, 0]], theta[index.log_sigma], theta[index.alpha[1]] = (
        apart,
        np.log(sigma),
        odds,
    )
    theta[problem.layout.root_diagonal] = spread
    return problem, design, theta


def by_labelling(p, design, subject):
    """Given its labels a subject is normal. Each labelling's log mass, and mean of u."""
    at = design.subject == subject
    y, x, z = design.y[at], design.x[at], design.z[at]
    log_pi, found = special.log_softmax(p["alpha"][:, 0]), []
    for labels in map(list, itertools.product(range(2), repeat=len(y))):
        gap, cov = (
            y - (x * p["beta"][labels]).sum(1),
            z @ p["cov_u"] @ z.T + np.diag(p["sigma"][labels] ** 2),
        )
        solved = np.linalg.solve(cov, gap)
        log_mass = log_pi[labels].sum() - (gap @ solved + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2
        found.append((log_mass, p["cov_u"] @ z.T @ solved))
    return map(np.array, zip(*found, strict=True))


def exact(problem, design, theta):
    p = values(problem, theta)
    return np.array([special.logsumexp(next(by_labelling(p, design, i))) for i in range(24)])


@pytest.mark.parametrize("q", LINES)
@pytest.mark.parametrize("name", HARD)
def test_each_subject_is_within_the_stated_accuracy(q, name):
    for seed in range(3):
        problem, design, theta = hard_case(q, name, seed)
        found = posterior_of(problem.likelihood(design).integrand, theta[None], np.arange(24))
        error = np.abs(found.log_marginal[0] - exact(problem, design, theta)[found.subjects])
        assert error.max() < FINE.tolerance
        assert not found.off_lattice.any() or name != "overlapping"


@pytest.mark.parametrize("q", LINES)
@pytest.mark.parametrize("name", ["overlapping", "far apart", "far and rare"])
def test_the_searchs_integral_and_the_draws_are_near(q, name):
    problem, design, theta = hard_case(q, name)
    likelihood, rng = problem.likelihood(design), np.random.default_rng(0)
    if q == 1 or name == "overlapping":  # otherwise only the finish counts the labellings
        rough = likelihood.log_marginals(theta, COARSE)
        np.testing.assert_allclose(rough, exact(problem, design, theta), atol=COARSE.tolerance)
    thetas = theta + 0.03 * rng.normal(size=(5, len(theta)))
    units = subjects.by_subject(likelihood, theta, thetas, rng, False)
    expected = [exact(problem, design, one) for one in thetas]
    np.testing.assert_allclose(units.log_marginal, expected, atol=0.01)


@pytest.mark.parametrize(
    ("q", "name"), [(2, "far apart"), (2, "narrow and rare"), (1, "collapsing"), (3, "overlapping")]
)
def test_subjects_summed_over_their_labels_have_the_right_derivatives(q, name):
    problem, design, theta = hard_case(q, name)
    likelihood, rng = problem.likelihood(design), np.random.default_rng(0)
    step = 1e-4 * rng.normal(size=len(theta))
    up, down = (exact(problem, design, theta + side * step).sum() for side in (1, -1))
    point = likelihood(theta)
    slope = point.gradient + likelihood.penalty(theta)[1]
    assert slope @ step == pytest.approx((up - down) / 2, rel=1e-3)
    bend = (likelihood(theta - step).gradient - likelihood(theta + step).gradient) / 2
    np.testing.assert_allclose(point.information @ step, bend, atol=1e-3 * np.abs(bend).max())


def test_classes_of_huge_counts_are_found():
    rng, ids = np.random.default_rng(0), np.arange(30).repeat(6)
    t = rng.normal(size=180)
    y = rng.poisson(np.exp(15 + 0.5 * rng.normal(size=30)[ids] + np.where(ids < 20, 0.3, -0.3) * t))
    model = mm.ReMoE("y ~ t + (1 | id)", 2, family="poisson", labels="subject")
    with warnings.catch_warnings(action="ignore", category=mm.MEMoEWarning):
        fit = model.fit({"id": ids, "t": t, "y": y})
    assert fit.converged and "failed" not in fit.starts.outcome.tolist()
    np.testing.assert_allclose(fit.params.beta[:, 1], [0.3, -0.3], atol=1e-3)


@pytest.mark.parametrize("most", [20_000, 40])  # on lattices, and some subjects off them
def test_draws_of_the_effects_have_the_posteriors_mean(most, monkeypatch):
    monkeypatch.setattr(integral, "_MOST_SHARED_NODES", most)
    problem, design, theta = hard_case(2, "overlapping")
    count, p = 800 if most > 40 else 60, values(problem, theta)
    thetas, rng = np.tile(theta, (count, 1)), np.random.default_rng(0)
    e = subjects.by_subject(problem.likelihood(design), theta, thetas, rng, False).e
    u = e @ site_values(problem, theta)["scale_u"].T
    for i in range(24):
        log_mass, means = by_labelling(p, design, i)
        gap = u[:, i].mean(0) - special.softmax(log_mass) @ means
        assert (np.abs(gap) < 4.5 * u[:, i].std(0) / np.sqrt(count)).all()


@pytest.mark.parametrize("covariance", ["shared", "separate"])
def test_a_class_with_heavy_tails_against_a_grid(covariance):
    options = {"family": "student_t", "labels": "subject", "expert_covariance": covariance}
    problem, design, theta = hard_case(1, "far apart", **options)
    p, u, expected = values(problem, theta), np.linspace(-9, 9, 9001)[:, None], []
    deviations = np.sqrt(np.broadcast_to(p["cov_u"].ravel(), 2))
    for i in range(24):
        at = design.subject == i
        rows = (
            design.y[at, None, None],
            p["df"],
            (design.x[at] @ p["beta"].T)[:, None] + u,
            p["sigma"],
        )
        terms = stats.t.logpdf(*rows).sum(0) + stats.norm.logpdf(u, 0, deviations)
        expected.append(special.logsumexp(terms + special.log_softmax(p["alpha"][:, 0]), b=0.002))
    found = problem.likelihood(design).log_marginals(theta)
    np.testing.assert_allclose(found, expected, atol=FINE.tolerance)


def test_starts_swept_together_end_where_each_does_alone():
    for options in {}, {"family": "student_t", "labels": "subject"}:
        problem, design, theta = hard_case(2, "overlapping", **options)
        likelihood, rng = problem.likelihood(design), np.random.default_rng(0)
        gammas = rng.dirichlet([1, 1], (3, 24))[:, design.subject]
        runs = [likelihood.short(theta, gamma) for gamma in gammas]
        starts = [run._replace(theta=theta, gamma=g) for run, g in zip(runs, gammas, strict=True)]
        for alone, together in zip(runs, likelihood.shorts(starts), strict=True):
            np.testing.assert_allclose(together.theta, alone.theta, atol=0.01)


def test_sums_over_ragged_series():
    rng = np.random.default_rng(0)
    for counts in np.full(6, 3), np.sort(rng.integers(0, 5, 12)), rng.integers(1, 5, 12):
        series, (left, right) = Series(counts), rng.normal(size=(2, 3, counts.sum()))
        own = [slice(*ends) for ends in itertools.pairwise(np.append(0, counts.cumsum()))]
        np.testing.assert_allclose(series.total(left).T, [left[:, at].sum(1) for at in own])
        expected = [left[:, at] @ right[:, at].T for at in own]
        np.testing.assert_allclose(series.products(left, right), expected)


def test_blocks_hold_every_subject_once_and_are_wide_enough():
    rng = np.random.default_rng(0)
    for spare, most in itertools.product([0, 300, 1e9], [10, 2000, 1e9]):
        widths, rows = rng.integers(1, 60, 40), rng.integers(0, 20, 40)
        found = list(blocks(widths, rows, spare, most))
        assert sorted(np.concatenate([some for some, _ in found])) == list(range(40))
        assert all(widths[some].max() <= width for some, width in found)


def test_a_built_in_fit_compiles_nothing():
    code = """
import sys, warnings, jax, memoe_ppl as mm
warnings.simplefilter("ignore")
seen = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: seen.append(event))
mm.ReMoE("log_bili ~ years + (1 | id)", 2).fit(mm.datasets.pbc(), n_starts=2)
assert "scipy.stats" not in sys.modules
growth = mm.ReMoE("log_bili ~ years + (1 | id)", 2, labels="subject").fit(mm.datasets.pbc())
growth.summary(), growth.expert_means(), growth.subject_effects(), growth.to_inference_data(20)
assert not [event for event in seen if "backend_compile" in event], seen
"""
    subprocess.run([sys.executable, "-c", code], check=True)
