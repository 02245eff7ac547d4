"""Point predictions at the estimated parameters, on either scale of the response."""

from typing import NamedTuple

import numpy as np

from memoe_ppl.design import Design, Transform
from memoe_ppl.design.messages import count
from memoe_ppl.errors import DataError, ScaleWarning, warn
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.prediction.conditioning.history import History
from memoe_ppl.prediction.predictive.expectation import BESIDE_POLE
from memoe_ppl.prediction.predictive.new_rows import Predictive

_MANY_STRAYS = 0.05  # beyond this much probability outside y's range, the model fits a row badly


class ExpertMeans(NamedTuple):
    probabilities: np.ndarray  # [rows, K] of the row's label, before its response is seen
    means: np.ndarray  # [rows, K]


def expert_means(
    solution: Solution, new: Design, history: History, transform: Transform | None
) -> ExpertMeans:
    """Averaged over what is known of the subject. With a `transform` the means are those of y,
    which are not the inverse transform of the left side's, and NaN where there are none."""
    curved = curved_part(solution, transform)
    sums = Predictive.of(solution, new, history).integrals(curved)
    means = sums.estimate(curved)
    if curved is not None:
        warn_of_scale(solution, curved, ~np.isnan(means).any(1), sums.stray.sum(1))
    elif transform is not None:
        means = transform.inverse(means)
    return ExpertMeans(sums.share / sums.share.sum(1, keepdims=True), means)


def curved_part(solution: Solution, transform: Transform | None) -> Transform | None:
    """None where the mean of y follows from that of the left side."""
    if transform is None or transform.affine:
        return None
    if solution.problem.density.discrete:
        raise DataError(
            f"scale='original' gives no mean for the discrete response "
            f"{solution.encoder.response_name}. Use scale='formula', or prediction_sets()."
        )
    return transform


def warn_of_scale(
    solution: Solution, transform: Transform, exists: np.ndarray, stray: np.ndarray
) -> None:
    name, left = repr(transform.column), solution.encoder.response_name
    if not exists.all():
        distribution = solution.problem.density.distribution
        cause = "it is infinite within reach" if transform.has_pole else "its tail is too heavy"
        warn(
            f"With a {distribution} distribution for {left}, {name} has no mean that can be "
            f"computed in {count(int((~exists).sum()), 'row')}: {cause}. "
            "The prediction is NaN there. Sets and scores on the original scale are still valid.",
            ScaleWarning,
        )
    elif transform.has_pole and solution.problem.density.support == "real":
        warn(
            f"Strictly, {name} has no mean, as it is infinite at a finite value of {left}. These "
            f"predictions leave out tails of probability near {BESIDE_POLE:g}, which hold it.",
            ScaleWarning,
        )
    if (many := exists & (stray > _MANY_STRAYS)).any():
        warn(
            f"In {count(int(many.sum()), 'row')}, the model gives up to {stray[many].max():.0%} to "
            f"values that {left} cannot take. They count as the end of the range of {name}. "
            "Another transform or family may fit better.",
            ScaleWarning,
        )
