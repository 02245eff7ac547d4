"""Counts that pin a subject's effects down so closely that rounding swamps the information.

The information on what a subject's effects can absorb is a small difference of two numbers of the
size of its total count.
"""

import numpy as np

from memoe_ppl.design import Design, Encoder
from memoe_ppl.program.density import ProgramDensity

DOUBTFUL_TOTAL = 1e8  # from here on, standard errors may be off by 2% or more
LARGEST_TOTAL = 4e9  # and from here by a fifth, if the fit converges at all


def large_counts(density: ProgramDensity, encoder: Encoder, design: Design, limit: float) -> str:
    """A message with the remedy, if a subject's total is above `limit`."""
    if not density.n_random or not density.distribution.startswith(("Poisson", "Binomial")):
        return ""
    information = np.nan_to_num(design.y)
    remedy = "the Gaussian family for their logarithm, or family='negative_binomial'"
    if density.bounded_by == "trials":
        information = information * (1 - information / np.maximum(design.bounds[:, 0], 1))
        remedy = "the Gaussian family for the log-odds, log(k / (n - k))"
    if (total := np.bincount(design.subject, information).max()) <= limit:
        return ""
    harm = "spoils" if total > LARGEST_TOTAL else "takes up to a fifth off"
    return (
        f"The counts of {encoder.response_name!r} add up to {total:.2g} in one subject. At that "
        f"size, rounding {harm} the standard errors of a {density.distribution} model with random "
        f"effects. Such counts have next to no sampling noise, so use {remedy}."
    )
