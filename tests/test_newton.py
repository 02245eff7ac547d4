"""The trust-region climb, on objectives whose answer is known."""

import warnings

import numpy as np

from memoe_ppl.inference.search.newton import _trust_step


def test_a_step_leaves_a_saddle_as_steep_as_a_collapsing_variance_makes():
    with warnings.catch_warnings(action="error"):
        step = _trust_step(np.ones(2), np.diag([-1e13, 1.0]), radius=2.0)
    np.testing.assert_allclose(step, [2, 0], atol=0.02)
