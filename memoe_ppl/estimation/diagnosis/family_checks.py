"""Where the family does not suit the response, and what a reader must know of the family."""

from collections.abc import Iterator

import numpy as np
import scipy

from memoe_ppl.design.formulas.formula import response_of
from memoe_ppl.design.messages import count, listing
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.inference.search.newton import CONVERGED_GAIN

_PILE = 0.05  # of the rows; fewer tied at one end hardly move the estimates
_FEWEST_TIED = 10  # rows
_ABOVE_NEIGHBOURS = 1.5  # rounding ties rows too, but as many at each value nearby
_FEW_LEVELS = 7  # a response with no more values is a rating
_RATING_LEVELS = 11  # and so is one with up to so many, once a variance collapses
_ROUNDINGS = np.array([1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3])  # steps tried, in deviations of y
_FINE = 0.1  # of a deviation; a step below it is the rounding of a continuous measurement
_MOST_IN_FIRST = 0.4  # of the rows within four steps of a limit; a level density puts 1/4 there
_BEYOND_CHANCE = 1e-3
_FOURTH_STEP = 3.5  # where it ends, as the first step from a limit is half a step


def pile_up(solution: Solution) -> str:
    """A warning for a built-in continuous family, if the response is far from continuous."""
    design, density = solution.design, solution.problem.density
    if solution.problem.spec.program is not None or density.support != "real":
        return ""
    censored = (design.y[:, None] == design.bounds).any(1)
    values, counts = np.unique(design.y[~censored], return_counts=True)
    name, troubled = solution.encoder.response_name, solution.estimate.status != "converged"
    if len(values) <= (_RATING_LEVELS if troubled else _FEW_LEVELS):
        if counts.sum() < _FEWEST_TIED * len(values):
            return ""
        family = "bernoulli" if len(values) == 2 and not censored.any() else "ordinal"
        return (
            f"{name!r} takes only the values {listing(map(_plain, values), _RATING_LEVELS)}"
            f"{' between its limits' * bool(censored.any())}. A continuous family does not "
            f"describe that, and experts can collapse onto single values. Use family={family!r}; "
            "for a measurement with a floor or a ceiling, censor=."
        )
    least = max(_PILE * len(design.y), _FEWEST_TIED)
    ends = {"smallest": (values[0], counts[:4]), "largest": (values[-1], counts[:-5:-1])}
    piles = {
        end: (value, tied[0])
        for end, (value, tied) in ends.items()
        if tied[0] >= max(least, _ABOVE_NEIGHBOURS * tied[1:].mean() * (not troubled))
    }
    if not piles:
        return ""
    given = solution.encoder.formulas.censor or (None, None)
    limits = [_plain(piles[e][0]) if e in piles else g for e, g in zip(ends, given, strict=True)]
    where = " and ".join(f"{n:,} at its {end} value ({y:g})" for end, (y, n) in piles.items())
    return (
        f"Of {len(design.y):,} rows, {name!r} has {where}. If that is a detection limit, a "
        f"floor or a ceiling, the estimates are biased: pass censor={tuple(limits)!r}. For a "
        "rating use family='ordinal', and for counts 'poisson' or 'negative_binomial'."
    )


def rounded_limits(solution: Solution) -> str:
    """A warning if rows pile up just inside their own limits, as rounding leaves censored ones."""
    design = solution.design
    if not solution.problem.density.censored:
        return ""
    exact = ~(design.y[:, None] == design.bounds).any(1)
    steps, spread = np.diff(np.unique(design.y[exact])), design.y.std()
    resolution = np.median(steps) if len(steps) else 0.0
    for side, sign, limit in zip(("lower", "upper"), (1, -1), design.bounds.T, strict=True):
        gap, met = sign * (design.y - limit), np.isin(limit, limit[design.y == limit])
        for width in np.unique(np.maximum(resolution, spread * _ROUNDINGS)):
            # A coarse scale has many rows at its first value; where some are censored, that is all.
            rows = exact & ~(met & (width > _FINE * spread))
            tied = rows & (gap <= width / 2)
            n, beyond = int(tied.sum()), int((rows & ~tied & (gap <= _FOURTH_STEP * width)).sum())
            if scipy.stats.binom.sf(n - 1, n + beyond, _MOST_IN_FIRST) < _BEYOND_CHANCE:
                at = np.flatnonzero(tied)[np.argsort(gap[tied])[n // 2]]
                return (
                    f"{n:,} rows of {solution.encoder.response_name!r} are tied just inside their "
                    f"own {side} limit, as {design.y[at]:.10g} is to {limit[at]:.10g}, and count "
                    "as measured. If they are censored values that were rounded, the estimates are "
                    "biased. Round the limits in censor= alike, or set those rows to their limit."
                )
    return ""


def _plain(value: float) -> float:
    return int(value) if float(value).is_integer() else float(value)


def on_boundary(solution: Solution) -> tuple[str, str] | None:
    """The family's own parameter and a warning, if its estimate is on its `Family.boundary`."""
    problem, boundary = solution.problem, solution.problem.density.family.boundary
    if not (boundary and problem.spec.has_closed_form):
        return None
    at, theta = problem.layout.slices["extra"].start, solution.theta.copy()
    if theta[at] ** 2 > solution.covariances.model[at, at] > 0:
        return None
    theta[at] = 0
    loss = solution.objective.value(solution.theta) - solution.objective.value(theta)
    return None if loss > CONVERGED_GAIN else boundary


def family_notes(solution: Solution) -> Iterator[str]:
    """How the response was read, and what the family's parameters mean."""
    design, outcome = solution.design, solution.encoder.outcome
    response = response_of(solution.encoder.formulas)
    if outcome.bounded_by == "limits":
        below, above = (design.y[:, None] == design.bounds).sum(0)
        scale = f" The limits are on the scale of {response.text}." * (response.kind != "column")
        yield (
            f"Of {count(len(design.y), 'row')}, {below:,} are censored at the lower limit and "
            f"{above:,} at the upper. The parameters describe the response before censoring.{scale}"
        )
    if outcome.bounded_by == "trials" and (empty := int((design.bounds == 0).sum())):
        yield f"Rows with 0 trials, which add nothing to the likelihood: {empty:,}."
    if (levels := outcome.levels) is not None:
        yield (
            "P(y <= level) = logistic(cutpoint - linear predictor). The first cutpoint, "
            f"{levels.labels[0]}|{levels.labels[1]}, is fixed at 0; clmm's thresholds are the "
            "cutpoints less the intercept."
        )
        if levels.named:
            pairs = zip(levels.labels, levels.scores, strict=True)
            yield f"Means are of the scores {', '.join(f'{a} = {b}' for a, b in pairs)}."
