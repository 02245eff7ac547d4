"""The trust-region climb, on objectives whose answer is known."""

import warnings

import numpy as np

from memoe_ppl.inference.integration.quadrature import COARSE
from memoe_ppl.inference.likelihoods.interface import Point
from memoe_ppl.inference.search.newton import _trust_step, maximise


def test_a_step_leaves_a_saddle_as_steep_as_a_collapsing_variance_makes():
    with warnings.catch_warnings(action="error"):
        step = _trust_step(np.ones(2), np.diag([-1e13, 1.0]), radius=2.0)
    np.testing.assert_allclose(step, [2, 0], atol=0.02)


def test_a_creeping_climb_may_be_cut_short_and_says_so():
    def evaluate(theta, hessian):
        """A Hessian far too large, as coarse quadrature can give, makes every step tiny."""
        value, curvature = -0.5 * theta @ theta, 500 * np.eye(1)
        return Point(theta, value, -theta, curvature, curvature, value, 0.0, 0.0, COARSE)

    options = {"tolerance": 1e-6, "max_steps": 60, "collapsed": lambda theta: False}
    assert maximise(evaluate, np.ones(1), **options).steps == 60
    cut = maximise(evaluate, np.ones(1), least_rise=0.05, **options)
    assert cut.steps < 10 and cut.status == "not converged"
    assert maximise(evaluate, np.full(1, 5.0), least_rise=0.05, **options).steps == 60
