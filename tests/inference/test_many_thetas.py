"""The compiled kernel of the draws, against the fit's own integral in NumPy."""

import numpy as np
import pandas as pd
import pytest

import memoe_ppl as mm
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.inference.likelihoods.rows import many_thetas
from memoe_ppl.model import read_design
from memoe_ppl.sampling.draws import subjects

MODELS = {
    "an intercept": mm.MEMoE("y ~ t + (1 | id)", 2),
    "shared terms and a mean of u": mm.MEMoE(
        "y ~ t + x + (1 + t | id)", 3, shared_terms=["x"], random_mean="~ w", gate="~ x"
    ),
    "one sigma and a diagonal Sigma": mm.ReMoE(
        "y ~ t + (1 + t || id)", 4, shared_variance=True, gate="~ 1"
    ),
}


@pytest.fixture
def calls(monkeypatch):
    """The kernel's, which any data are then worth."""
    made, kernel = [], many_thetas._on_frames
    monkeypatch.setattr(many_thetas, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(many_thetas, "_on_frames", lambda *a: made.append(1) or kernel(*a))
    return made


def near_a_start(model, lengths):
    """A likelihood, a theta, and 140 around it: more than one call takes."""
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(len(lengths)), lengths)
    t, x, noise = rng.normal(size=(3, len(ids)))
    w, u = rng.normal(size=(2, len(lengths)))[:, ids]
    y = u + w + t * (rng.random(len(ids)) < 0.4) + 0.4 * noise
    data = pd.DataFrame({"id": ids, "t": t, "x": x, "w": w, "y": 1000 + 50 * y})
    encoder, design = read_design(model, data)
    problem = Problem.of(model._spec, encoder, design)
    theta = problem.coordinates.start + 0.3 * rng.normal(size=problem.layout.size)
    return problem.likelihood(design), theta, theta + 0.05 * rng.normal(size=(140, len(theta)))


@pytest.mark.parametrize("name", MODELS)
def test_each_subject_gets_the_fine_integral(name, calls):
    lengths = [*np.random.default_rng(1).integers(1, 14, 40), *[300] * (name == "an intercept")]
    likelihood, theta, thetas = near_a_start(MODELS[name], lengths)
    found = subjects.by_subject(likelihood, theta, thetas, np.random.default_rng(0), False)
    assert calls
    for at in 0, 77, 127, 139:
        fine = likelihood.log_marginals(thetas[at])
        np.testing.assert_allclose(found.log_marginal[at], fine, atol=0.01)


def test_it_agrees_with_numpy_where_a_row_is_left_out(calls, monkeypatch):
    """Subjects of one row are then left with none."""
    likelihood, theta, thetas = near_a_start(MODELS["an intercept"], [1, 1, 2, 4, 5, 9])
    arguments = likelihood, theta, thetas, np.random.default_rng(0), False
    compiled, count = subjects.without_each_row(*arguments).log_marginal, len(calls)
    monkeypatch.setattr(many_thetas, "_WORTH_COMPILING", np.inf)
    plain = subjects.without_each_row(*arguments).log_marginal
    assert 0 < count == len(calls)
    np.testing.assert_allclose(compiled, plain, atol=0.01)
    np.testing.assert_allclose(compiled[:, :2], 0, atol=1e-3)
