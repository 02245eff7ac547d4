"""The response as starts and standardisation see it."""

import numpy as np

from memoe_ppl.design import Design
from memoe_ppl.program.density import ProgramDensity


def working_response(design: Design, density: ProgramDensity) -> np.ndarray:
    """The response on roughly the linear predictor's scale, less the offset."""
    y = design.y
    if density.support == "positive" and not density.bounded_by:  # a zero counts as typical
        y = np.log(np.where(y == 0, np.median(y[y > 0]) if (y > 0).any() else 1, y))
    else:
        y = density.family.working(y, design.bounds, design.weights[design.subject])
    return y - design.offset
