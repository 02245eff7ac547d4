"""Whether the search may have missed a better optimum."""

import numpy as np

from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.fitting.warm_start import is_warm
from memoe_ppl.inference.search.ranking import FEW_HITS, MANY_HITS, SAME_OPTIMUM
from memoe_ppl.inference.search.starts import NEARBY
from memoe_ppl.untyped import Record

# Optima this close below the best show what the top looks like. If several of them are hard to
# reach, then so may a higher one be, however easy the best is: Good and Turing's argument.
_CLOSE = 3.0
_SEVERAL = 2


def doubt(solution: Solution) -> str | None:
    """The reason to think so, if there is one."""
    starts = solution.estimate.starts
    reason = None if is_warm(solution.estimate) else weak_evidence(starts)
    return reason and (
        f"{reason}, so a better one may exist. See fit.starts, and refit with other seeds or "
        f"with n_starts={4 * len(starts)}."
    )


def agreement(starts: list[Record]) -> str:
    """How many starts reached the best optimum, in the terms of the warning."""
    reached = _independent_hits(starts)
    text = f"{sum(start['reached_best'] for start in starts)} of {len(starts)} starts"
    if len(reached) < len(starts):
        text += f", and by {sum(reached)} of the {len(reached)} independent ones"
    return text


def weak_evidence(starts: list[Record]) -> str | None:
    """What the rows of `fit.starts` leave in doubt about their best optimum."""
    if len(starts) < 2:
        return None
    reached = _independent_hits(starts)
    enough = np.clip(len(reached) / 10, FEW_HITS, MANY_HITS)
    if (hits := sum(reached)) < np.clip(len(reached) / 4, 2, enough):
        count = f"Only {hits}" if hits else "None"
        return f"{count} of {len(reached)} independent starts reached this optimum"
    if (rare := _rare_rivals(starts)) >= _SEVERAL:
        return (
            f"{rare} other optima lie within {_CLOSE:g} of this one in log-likelihood, and at most "
            "one independent start reached each"
        )
    return None


def _independent_hits(starts: list[Record]) -> list[bool]:
    return [start["reached_best"] for start in starts if _is_independent(start)]


def _is_independent(start: Record) -> bool:
    """Older files do not say."""
    return start.get("independent", start["kind"] not in NEARBY)


def _rare_rivals(starts: list[Record]) -> int:
    optimised = sorted(
        (s for s in starts if s["outcome"] == "climbed"), key=lambda s: -s["climbed"]
    )
    if not optimised:
        return 0
    below = np.array([optimised[0]["climbed"] - start["climbed"] for start in optimised])
    new = np.diff(below, prepend=-np.inf) > SAME_OPTIMUM
    hits = np.bincount(np.cumsum(new) - 1, [_is_independent(start) for start in optimised])
    return int(((hits <= 1) & (below[new] < _CLOSE))[1:].sum())
