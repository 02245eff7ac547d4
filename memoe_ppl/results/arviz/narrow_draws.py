"""Warnings of parameters whose normal draws claim more than the data show."""

import numpy as np
import scipy

from memoe_ppl.errors import ApproximationWarning, warn
from memoe_ppl.estimation.diagnosis.findings import Finding
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.setup.parameters import dimensions, jacobians
from memoe_ppl.estimation.uncertainty.standard_errors import covariance_of, errors_of
from memoe_ppl.results.tables.estimates import coordinates, entry_name, remarks

_TOO_NARROW = 0.75  # of the summary's 95% interval; one this short misses 14% of the time
_MOST_NAMED = 8


def warn_of_narrow_draws(solution: Solution, findings: list[Finding], kind: str) -> None:
    """Draws hold undetermined directions fixed, and know nothing of degrees of freedom."""
    dims, coords = dimensions(solution.problem), coordinates(solution)
    # Draws of a variance near 0 are checked against the likelihood, so they stand.
    reasons = remarks(solution, [finding for finding in findings if not finding.entries])
    undetermined, narrow = [], []
    for name, slope in jacobians(solution.problem, solution.theta).items():
        short = np.zeros(slope.shape[:-1], bool)
        if kind != "model":
            error, df, _ = errors_of(solution, slope, "small-sample")
            drawn = np.sqrt(np.abs((slope @ covariance_of(solution, kind) * slope).sum(-1)))
            wanted = error * scipy.stats.t.ppf(0.975, df) / scipy.stats.norm.ppf(0.975)
            short = np.asarray(drawn < _TOO_NARROW * wanted)
        for at in map(tuple, np.argwhere(slope.any(-1))):
            if reasons[name][at]:
                undetermined.append(entry_name(name, dims[name], at, coords))
            elif short[at]:
                narrow.append(entry_name(name, dims[name], at, coords))
    if solution.estimate.status != "converged":
        message = "The fit did not converge, so these draws lie around no optimum. Do not use them."
        warn(message, ApproximationWarning)
    elif undetermined:
        warn(
            f"The data do not determine {_listed(undetermined)}, though the draws may be narrow "
            "there. Take no interval from those draws; fit.summary() gives the reason.",
            ApproximationWarning,
        )
    if narrow:
        warn(
            f"Few subjects stand behind {_listed(narrow)}, so with covariance={kind!r} the draws "
            "are too narrow there. Take those intervals from fit.summary().",
            ApproximationWarning,
        )


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more
