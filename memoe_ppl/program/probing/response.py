"""What kind of distribution a program gives to y."""

import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from memoe_ppl.families.family import Support
from memoe_ppl.program.tracing import Trace, unwrap

# Multiples of some effects at which a program is probed. Its parameters are not yet in the data's
# units, so a corner may lie very far out.
SIZES = (0.0, 1.0, -30.0, 1e6)
# Of the values and of their slopes, what rounding may leave of a straight line.
_ROUNDING, _SAME_SLOPE = 1e-12, 1e-8


def support_of(distribution: dist.Distribution) -> Support:
    """A truncated normal distribution and its like count as real: their location is on y's own
    scale."""
    support, base = distribution.support, getattr(unwrap(distribution), "base_dist", None)
    if support is constraints.boolean:
        return "binary"
    if support.is_discrete:
        return "count"
    truncated = "Truncated" in type(unwrap(distribution)).__name__ and base is not None
    if support is constraints.real or (truncated and unwrap(base).support is constraints.real):
        return "real"
    if hasattr(support, "upper_bound"):
        return "bounded"
    return "positive" if np.all(getattr(support, "lower_bound", -1) >= 0) else "real"


def has_mass_at_zero(distribution: dist.Distribution) -> bool:
    """Whether it is a hurdle: a probability at 0, and a density beyond."""
    distribution = unwrap(distribution)
    return isinstance(distribution, dist.HurdleProbs) and not distribution.support.is_discrete


def is_line(values: list[Array]) -> bool:
    """Whether `values`, one for each of `SIZES`, are linear in them."""
    slope, slack = values[1] - values[0], _ROUNDING * np.abs(values[0]).max()
    return all(
        np.allclose(slope, (value - values[0]) / size, _SAME_SLOPE, slack)
        for size, value in zip(SIZES[2:], values[2:], strict=True)
    )


def is_linear(traces: list[Trace]) -> bool:
    """Whether y is normal or Student, and u moves only its location, linearly."""
    distributions = [unwrap(trace["y"]["fn"]) for trace in traces]
    if type(distributions[0]) not in (dist.Normal, dist.StudentT):
        return False
    fixed = [
        (distribution.scale, getattr(distribution, "df", 0.0), unwrap(trace["expert"]["fn"]).logits)
        for distribution, trace in zip(distributions, traces, strict=True)
    ]
    unmoved = all(
        np.array_equal(*pair) for far in fixed for pair in zip(fixed[0], far, strict=True)
    )
    return unmoved and is_line([distribution.loc for distribution in distributions])
