"""The distributions of a response given its linear predictor, a file for each.

A new family is a file that defines `FAMILY`, and its name here. This module imports nothing, so
that ``memoe --help`` need not wait for JAX.
"""

BUILT_IN = (
    "gaussian",
    "student_t",
    "poisson",
    "negative_binomial",
    "bernoulli",
    "binomial",
    "ordinal",
)
