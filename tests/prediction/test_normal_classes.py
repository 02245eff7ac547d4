"""A growth mixture's closed-form posterior, against its likelihood and its program's trace."""

import numpy as np
import pytest

import memoe_ppl as mm
from memoe_ppl.prediction.conditioning.posterior import over_subjects

CURVE = "log_bili ~ years + offset(0.01 * age)"
GROWTH = mm.MEMoE(
    CURVE + " + (1 + years | id)", 2, labels="subject", random_mean="~ age", gate="~ age"
)


def early_rows(model):
    visits = mm.datasets.pbc().query("id <= 100")
    solution, early = model.fit(visits)._solution, visits.query("years < 2")
    design = solution.encoder.encode(early.sample(frac=1, random_state=0), response="require")
    return solution.problem, solution.theta, design


def smooth(likelihood, theta, directions):
    (found,) = over_subjects(lambda part: part.smooth(directions), likelihood, theta)
    return found


@pytest.mark.parametrize(
    "model",
    [
        GROWTH,
        GROWTH.replace(expert_covariance="proportional", shared_terms=["years"]),
        mm.MoE(CURVE, 2, subject="id", labels="subject", shared_variance=True),
    ],
    ids=["shared", "proportional", "no effects"],
)
def test_the_classes_are_as_probable_as_the_likelihood_says(model):
    problem, theta, design = early_rows(model)
    whole = smooth(problem.likelihood(design), theta, np.zeros((len(theta), 0))).whole
    found = whole.weight.reshape(-1, 2)[design.subject]
    np.testing.assert_allclose(found, problem.likelihood(design).responsibilities(theta), atol=1e-9)


@pytest.mark.slow
def test_moments_and_slopes_equal_those_of_the_trace():
    problem, theta, design = early_rows(GROWTH.replace(expert_covariance="separate"))
    directions = 0.05 * np.eye(len(theta))
    likelihoods = problem.likelihood(design), problem.program_likelihood(design)
    closed, traced = (smooth(likelihood, theta, directions) for likelihood in likelihoods)
    for ours, theirs in zip(
        (*closed.whole, *closed[1:]), (*traced.whole, *traced[1:]), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5)
