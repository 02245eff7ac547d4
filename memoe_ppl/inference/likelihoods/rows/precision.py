"""Where single precision serves. It is twice as quick, but its errors grow with the information
that a subject's rows hold about their mean."""

from enum import Enum

import numpy as np

from memoe_ppl.inference.integration.panel import Panel
from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.standard_columns import StandardColumns


class Use(Enum):
    """With the most information that it bears, in a family without a scale and in one with.

    A count's log density is a difference of terms as large as that information.
    """

    VALUE = 3e4, 1e7  # to three digits
    ROUGH_HESSIAN = 3e5, 3e5
    SWEEP = 3e4, 3e4  # its steps are differences of sums over a subject's rows


def precision_for(
    use: Use, layout: Layout, thetas: np.ndarray, panel: Panel, single: bool = True
) -> type[np.floating]:
    """Double, unless `single` is allowed and good enough at all `thetas`."""
    if layout.scales:
        weight = np.exp(-2 * thetas[..., layout.slices["log_sigma"]].min())
    else:  # a row's information is at most about the first thing observed
        weight = StandardColumns.of(layout, panel.largest).observed[0]
    sharp = weight * panel.counts.max() > use.value[bool(layout.scales)]
    return np.float32 if single and not sharp else np.float64
