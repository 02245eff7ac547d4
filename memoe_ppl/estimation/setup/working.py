"""The response as starts and standardisation see it."""

import numpy as np

from memoe_ppl.design import Design, Encoder
from memoe_ppl.program.density import ProgramDensity
from memoe_ppl.program.families import BINARY_WORKING, FAMILIES, Own, marginal_cutpoints


def working_response(design: Design, density: ProgramDensity) -> np.ndarray:
    """The response on roughly the linear predictor's scale, less the offset."""
    y = design.y
    if density.bounded_by == "trials":
        y = np.log((y + 0.5) / (np.maximum(design.bounds[:, 0] - y, 0) + 0.5))
    elif density.bounded_by == "levels":
        y = marginal_cutpoints(_level_counts(design))[2 * _places(design)]
    elif density.support == "binary":
        y = BINARY_WORKING * (2 * y - 1)
    elif density.support == "count":
        y = np.log(y + 0.5)
    elif density.support == "positive":  # a zero counts as a typical value
        y = np.log(np.where(y == 0, np.median(y[y > 0]) if (y > 0).any() else 1, y))
    return y - design.offset


def family_parameters(family: str, encoder: Encoder, design: Design) -> Own:
    """A built-in family's own parameters, with the values that they start from."""
    if (levels := encoder.outcome.levels) is None:
        return FAMILIES[family].own((), np.zeros(0))
    return FAMILIES[family].own(levels.labels, _level_counts(design))


def _level_counts(design: Design) -> np.ndarray:
    """The rows at each level of an ordinal response, counted by their weights."""
    return np.bincount(_places(design), design.weights[design.subject], design.bounds.shape[1])


def _places(design: Design) -> np.ndarray:
    return (design.bounds[:, :-1] < design.y[:, None]).sum(1)
