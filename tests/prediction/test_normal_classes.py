"""A growth mixture's closed-form posterior, against its likelihood and its program's trace."""

import numpy as np
import pytest

import memoe_ppl as mm
from memoe_ppl.inference.integration.quadrature import integrate_in_parts, join
from memoe_ppl.prediction.conditioning import posterior
from memoe_ppl.prediction.conditioning.normal_classes import (
    class_slopes,
    has_normal_classes,
    normal_classes,
)

CURVE = "log_bili ~ years + offset(0.01 * age)"
GROWTH = mm.MEMoE(
    CURVE + " + (1 + years | id)", 2, labels="subject", random_mean="~ age", gate="~ age"
)


def early_rows(model):
    visits = mm.datasets.pbc().query("id <= 100")
    solution, early = model.fit(visits)._solution, visits.query("years < 2")
    design = solution.encoder.encode(early.sample(frac=1, random_state=0), response="require")
    assert has_normal_classes(solution.problem)
    return solution.problem, solution.theta, design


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
    found = normal_classes(problem, theta, design).probability[design.subject]
    np.testing.assert_allclose(found, problem.likelihood(design).responsibilities(theta), atol=1e-9)


@pytest.mark.slow
def test_moments_and_slopes_equal_those_of_the_trace():
    """With a Sigma for each class, each has nodes of its own, and quadrature is exact."""
    problem, theta, design = early_rows(GROWTH.replace(expert_covariance="separate"))
    target = problem.program_target(design)
    nodes = join([part.nodes for part in integrate_in_parts(target, theta)])
    joint = nodes.weights[:, None] * posterior.class_probabilities(target, theta, nodes)
    found = [posterior.moments(nodes.subject, nodes.points, w, len(design.w)) for w in joint.T]
    mass, mean, covariance = (np.stack(part, axis=1) for part in zip(*found, strict=True))
    slopes = posterior._class_slopes(target, theta, nodes, joint / mass[nodes.subject], mean)
    slopes[:, :, 0] -= np.einsum("sk,skp->sp", mass, slopes[:, :, 0])[:, None]
    exact = normal_classes(problem, theta, design)
    ours = exact.probability, exact.mean, exact.covariance, class_slopes(problem, theta, design)
    for closed, traced in zip(ours, (mass, mean, covariance, slopes), strict=True):
        np.testing.assert_allclose(closed, traced, rtol=1e-5, atol=1e-5)
