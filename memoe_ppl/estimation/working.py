"""The response as starts and standardisation see it."""

import numpy as np

from memoe_ppl.design import Design
from memoe_ppl.program.density import ProgramDensity

BINARY_WORKING = 1.5  # the log-odds that stand for a response of 1; saved fits depend on it


def working_response(design: Design, density: ProgramDensity) -> np.ndarray:
    """The response on roughly the linear predictor's scale, less the offset."""
    y = design.y
    if density.support == "binary":
        y = BINARY_WORKING * (2 * y - 1)
    elif density.support in ("count", "positive"):
        y = np.log(y + 0.5 * (density.support == "count"))
    return y - design.offset
