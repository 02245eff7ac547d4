"""The program is the model: its enumerated density, and the engine's, against brute force."""

import itertools

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
from inference.test_likelihoods import FINEST
from numpyro.contrib.funsor import enum, log_density
from reference import arrays, exact_log_marginal, short_parts
from scipy import stats
from scipy.special import logsumexp, softmax

import memoe_ppl as mm
from memoe_ppl.estimation.setup.parameters import values
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.inference.integration import rules
from memoe_ppl.inference.integration.quadrature import integrate
from memoe_ppl.model import read_design
from memoe_ppl.program.memoe import built_in


def ragged(seed):
    rng = np.random.default_rng(seed)
    ids = rng.permutation(np.repeat(np.arange(30), rng.integers(1, 6, 30)))
    columns = dict(zip(["t", "a", "y"], rng.normal(size=(3, len(ids))), strict=True))
    return pd.DataFrame(columns | {"id": ids, "w": rng.normal(size=30)[ids]})


def problem_of(model, data, **options):
    encoder, design = read_design(model, data, **options)
    return Problem.of(model._spec, encoder, design), design


@pytest.mark.parametrize("labels", ["observation", "subject"])
def test_enumerated_density_is_the_sum_over_labels(labels):
    rng, subject = np.random.default_rng(0), np.array([0, 1, 0, 1, 1])
    units = subject if labels == "subject" else np.arange(5)
    x, z, y = rng.normal(size=(5, 2)), rng.normal(size=(5, 2)), rng.normal(size=5)
    gate, w, u = rng.normal(size=(units.max() + 1, 2)), *rng.normal(size=(2, 2, 2))
    p = {
        name: rng.normal(size=(size, 2)) for name, size in [("beta", 3), ("alpha", 3), ("kappa", 2)]
    }
    p |= {"sigma": np.array([0.5, 1, 2]), "scale_u": np.array([[1.0, 0], [0.3, 0.7]])}

    pi, terms = softmax(gate @ p["alpha"].T, axis=1), []
    for v in map(np.array, itertools.product(range(3), repeat=len(gate))):
        mean = (x * p["beta"][v[units]]).sum(1) + (z * u[subject]).sum(1)
        given = stats.norm.logpdf(y, mean, p["sigma"][v[units]]).sum()
        terms.append(np.log(pi[range(len(gate)), v]).sum() + given)
    prior = stats.multivariate_normal(cov=p["scale_u"] @ p["scale_u"].T).logpdf(
        u - w @ p["kappa"].T
    )

    with jax.enable_x64(True):
        data = jax.tree.map(jax.numpy.asarray, mm.Data(y, x, z, gate, w, subject, 0 * y, {}))
        known = jax.tree.map(jax.numpy.asarray, p | {"u": u})
        if labels == "observation":
            found = log_density(enum(built_in("gaussian", labels), -2), (data, 3), {}, known)[0]
        else:  # funsor cannot index a label across plates, so sum the program's own joint
            joint = numpyro.infer.util.log_density
            draws = map(jax.numpy.array, itertools.product(range(3), repeat=2))
            program = built_in("gaussian", labels)
            found = logsumexp(
                [joint(program, (data, 3), {}, known | {"expert": v})[0] for v in draws]
            )
    assert float(found) == pytest.approx(logsumexp(terms) + prior.sum(), abs=1e-10)


@pytest.mark.parametrize(
    "model",
    [
        mm.MEMoE("y ~ t + a + (1 + t | id)", 3, gate="~ a", random_mean="~ w"),
        mm.MEMoE("y ~ t + a + (1 + t || id)", 2, shared_terms=["t"], shared_variance=True),
    ],
)
def test_fast_path_equals_the_program_and_brute_force(model):
    problem, design = problem_of(model, ragged(1), weights=None)
    theta = problem.coordinates.start + 0.3 * np.random.default_rng(2).normal(
        size=problem.layout.size
    )
    objective = problem.likelihood(design)
    # The two lay different lattices, so only their finest can agree this closely.
    fast, general = objective(theta, FINEST), problem.program_likelihood(design)(theta, FINEST)
    assert fast.value == pytest.approx(general.value, abs=1e-7)
    np.testing.assert_allclose(fast.gradient, general.gradient, atol=1e-6)
    np.testing.assert_allclose(fast.information, general.information, atol=1e-5)
    fast = objective(theta)

    def brute_force(theta):
        p, total = values(problem, theta), 0.0
        for i, w in enumerate(design.w):
            at = design.subject == i
            total += exact_log_marginal(
                p, design.y[at], design.x[at], design.z[at], w, design.gate[at]
            )
        return total - objective.penalty(theta)[0]

    step = 1e-3 * np.random.default_rng(3).normal(size=len(theta))
    down, here, up = (brute_force(theta + size * step) for size in (-1, 0, 1))
    assert fast.value == pytest.approx(here, abs=1e-3)
    assert fast.gradient @ step == pytest.approx((up - down) / 2, rel=1e-3)
    assert step @ fast.information @ step == pytest.approx(2 * here - up - down, rel=5e-3)


def test_a_subject_with_two_modes(short_fit):
    """u ~ N(0, 9), experts N(u, 0.25) and N(6 + u, 0.25), y = (4.0, 4.2). One mode gives -4.22."""
    problem, encoder = short_fit._solution.problem, short_fit._solution.encoder
    design = encoder.encode({"id": [0, 0], "x": [0.0, 0], "y": [4.0, 4.2]}, response="require")
    origin, matrix = problem.coordinates.affine
    raw = np.concatenate([[0, 0, 6, 0], np.zeros(4), [0], [3], np.log([0.5, 0.5])])
    theta = np.linalg.lstsq(matrix, raw - origin)[0]
    assert integrate(problem.likelihood(design).target, theta, np.arange(1)).log_marginal[
        0
    ] == pytest.approx(-3.8254, abs=1e-4)


def test_log_likelihood_and_its_error_estimate_against_enumeration(short, short_fit):
    p = arrays(short_fit.params)
    exact = sum(exact_log_marginal(p, *short_parts(rows)) for _, rows in short.data.groupby("id"))
    assert abs(short_fit.log_likelihood - exact) < short_fit.integration_error < 0.02


@pytest.mark.parametrize("q", [3, 6, 11, 20])
def test_cubature_has_the_normal_moments(q):
    rule = rules.degree_five(q)
    along = rule.points @ np.random.default_rng(q).normal(size=q)
    moments = [rule.normal_weights @ along**power for power in range(6)]
    unit = moments[2] ** (np.arange(6) / 2)
    np.testing.assert_allclose(moments / unit, [1, 0, 1, 0, 3, 0], atol=1e-10)


def test_simulators_follow_their_truth():
    simulation = mm.datasets.example3(3, tau=2.5, n_subjects=3000, n_visits=4)
    data, truth = simulation.data, simulation.truth
    x = data[[f"x{i}" for i in range(1, 6)]].to_numpy()
    noise = data.y - (x * truth["beta"][data.expert]).sum(1) - data.u
    np.testing.assert_allclose(noise.groupby(data.expert).std(), truth["sigma"], rtol=0.04)
    pi = softmax(x @ truth["alpha"].T, axis=1)
    assert pi[range(len(x)), data.expert].mean() == pytest.approx((pi**2).sum(1).mean(), abs=0.005)
    own = (data.u - 5 - data[["w2", "w3", "w4"]] @ [-3, 2, 1])[::4]
    assert (own.mean(), own.var()) == pytest.approx((0, 2.5), abs=0.2)
