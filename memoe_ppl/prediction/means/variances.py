"""How the variance of the response divides among covariates, experts, random effects and noise."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike

from memoe_ppl.design.encoding.arrays import take_rows
from memoe_ppl.errors import DataError, ProgramError
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.families.censoring import Censored
from memoe_ppl.families.registry import family_of
from memoe_ppl.inference.floors import TINY
from memoe_ppl.inference.integration import rules
from memoe_ppl.inference.integration.series import ragged_range
from memoe_ppl.prediction.predictive.rows import in_order, row_distributions
from memoe_ppl.program import tracing
from memoe_ppl.program.data import Data

_ORDERS = {1: 40, 2: 14, 3: 7, 4: 5}  # of Gauss-Hermite rules, by the number of random terms


class Variances(NamedTuple):
    """They add up to the whole, over the training rows."""

    fixed: float  # of the rows' population means
    experts: float  # of the experts' means about those
    random: float  # of a row's mean about its expert's
    residual: float


def variances(solution: Solution) -> tuple[Variances, str]:
    """With the name of their scale."""
    density, q = solution.problem.density, solution.problem.density.n_random
    design = take_rows(solution.design, in_order(solution, None))
    exact = density.single_index or q not in _ORDERS
    rule = rules.for_moments(q) if exact else rules.gauss_hermite(q, _ORDERS[q])
    weights, counts = (
        design.headcounts[design.subject] * design.measured,
        np.bincount(design.subject),
    )
    typical = np.full(len(weights), np.average(np.nan_to_num(design.y), weights=weights))
    target = solution.problem.program_target(replace(design, y=typical))
    subjects, place = np.argsort(counts, kind="stable"), ragged_range(counts)
    points = np.broadcast_to(rule.points, (len(counts), *rule.points.shape))
    parts = np.empty((4, len(weights)))
    for _, row, found in row_distributions(_split, target, solution.theta, subjects, points):
        ((scale, (mean, noise)),) = found.answer.items()
        at = place[row] if density.widths.time else 0 * row
        labels = np.exp(density.labels.filter(found.prior, np.zeros(np.shape(mean)), at))
        joint = rule.normal_weights[:, None] * labels
        shares = joint.sum(1)
        own = (joint * mean).sum(1) / np.maximum(shares, TINY)
        overall = (shares * own).sum(1)
        within = (joint * part for part in ((mean - own[:, None]) ** 2, noise))
        between = (shares * (own - overall[:, None]) ** 2).sum(1)
        parts[:, row] = overall, between, *(part.sum((1, 2)) for part in within)
    if not np.isfinite(parts).all():
        raise DataError(
            f"The fitted {density.distribution} distribution has no finite variance, as Student's "
            "t has none with df up to 2. So no share of it can be explained."
        )
    gaps = parts[0] - np.average(parts[0], weights=weights)
    fixed = weights @ gaps**2 / max(weights.sum() - 1, 1)
    return Variances(fixed, *np.average(parts[1:], 1, weights)), scale


def _split(distribution: dist.Distribution, data: Data) -> dict[str, tuple[ArrayLike, ArrayLike]]:
    """In compiled code, where y is the mean response: a row's mean and the variance about it."""
    inner = tracing.unwrap(distribution)
    inner = inner.base if isinstance(inner, Censored) else inner
    if found := family_of(inner):
        predictor, variance = found[1].latent(inner, data.y)
        return {"linear predictor": (predictor - data.offset, variance)}
    try:
        return {"response": (inner.mean, inner.variance)}
    except NotImplementedError:
        raise ProgramError(
            f"Site 'y': NumPyro knows no mean and variance for {type(inner).__name__}. Give its "
            "class those two properties."
        ) from None
