"""Whether the search may have missed a better optimum."""

import numpy as np

from memoe_ppl.estimation.solution import Solution
from memoe_ppl.estimation.warm_start import is_warm
from memoe_ppl.inference.search.ranking import FEW_HITS
from memoe_ppl.inference.search.starts import NEARBY


def doubt(solution: Solution) -> str | None:
    """The reason to think so, if there is one."""
    estimate = solution.estimate
    fresh = [start["reached_best"] for start in estimate.starts if start["kind"] not in NEARBY]
    hits = sum(fresh)
    if len(fresh) < 2 or is_warm(estimate) or hits >= np.clip(len(fresh) / 4, 2, FEW_HITS):
        return None
    return (
        (f"Only {hits}" if hits else "None")
        + f" of {len(fresh)} fresh starts reached this optimum, so a better one may exist. See "
        f"fit.starts, and refit with other seeds or with n_starts={4 * len(estimate.starts)}."
    )
