"""What went wrong in a run of NUTS, in words."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from memoe_ppl.design.messages import count, listing
from memoe_ppl.errors import (
    ConvergenceWarning,
    EmptyExpertWarning,
    IntegrationWarning,
    LocalOptimumWarning,
)
from memoe_ppl.estimation.diagnosis.findings import Finding
from memoe_ppl.estimation.fitting.estimate import has_collapsed, is_spurious
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.inference.integration.quadrature import COARSE
from memoe_ppl.inference.search.newton import maximise
from memoe_ppl.sampling.nuts.chains import Chains

_WORST_R_HAT = 1.05
_FAR = 3.0  # standard errors between the estimate and a posterior mean
_ROUGH_GAIN = 0.02  # an optimisation need only tell optima apart
_MOST_STEPS = 40
_SAME_MODE = 0.5  # in log-likelihood, between the ends of such optimisations
_MOST_IDLE = 0.05  # of the draws
_CHECKED_DRAWS = 12
_MOST_WOBBLE = 0.3  # of the quadrature's error over draws; it moves no mean by more deviations


class _Summit(NamedTuple):
    value: float  # of the objective, above the fit's
    log_likelihood: float
    sound: bool


def check_shares(solution: Solution, shares: np.ndarray) -> Iterator[Finding]:
    """`shares` [draws, K] are the experts' in the fit's order."""
    units = (
        solution.n_subjects
        if solution.problem.spec.label_process.by_subject
        else solution.row_weights.sum()
    )
    idle = (units * shares < 1).mean(0) if shares.shape[1] > 1 else np.zeros(1)
    for k in np.flatnonzero(idle > _MOST_IDLE).tolist():
        yield Finding(
            EmptyExpertWarning,
            f"In {idle[k]:.0%} of the draws of NUTS, expert {k} holds nobody. Its parameters then "
            "follow their prior, and so do its lines of the table. Use fewer experts.",
        )


def check_run(
    solution: Solution, run: Chains, aligned: np.ndarray, table: pd.DataFrame
) -> Iterator[Finding]:
    """`aligned` is the run's theta with the experts in the fit's order."""
    unmixed = table["r_hat"][table["r_hat"] > _WORST_R_HAT].sort_values(ascending=False)
    elsewhere, higher = "", False
    if solution.problem.spec.n_experts > 1 and (len(unmixed) or table["shift"].abs().max() > _FAR):
        elsewhere, higher = _other_modes(solution, aligned)
    if len(unmixed):
        cause = (
            f"{elsewhere} More draws will not mend that, and the table averages over the modes by "
            "chance. Use fewer experts, a smaller gate= or a lower gate_prior_sd."
            if elsewhere
            else "There is no sign of a second mode. Use more draws and warm-up."
        )
        yield Finding(
            ConvergenceWarning,
            f"NUTS did not mix: R-hat is over {_WORST_R_HAT} for {listing(unmixed.index, 3)}, and "
            f"reaches {unmixed.iloc[0]:.2f}. {cause}",
        )
    elif elsewhere:
        yield Finding(
            LocalOptimumWarning,
            f"NUTS left the fit's optimum. {elsewhere} The fit's standard errors describe its own "
            "mode alone.",
        )
    if higher:
        yield Finding(
            LocalOptimumWarning,
            "NUTS found a higher optimum than the fit's. Fit again with more starts or seeds.",
        )
    if divergences := int(run.stats["diverging"].sum()):
        yield Finding(
            ConvergenceWarning,
            f"NUTS had {count(divergences, 'divergence')} in {run.stats['diverging'].size:,} "
            "draws, so they may miss part of the posterior, such as a long tail of a variance or "
            "of the gate. Use a lower prior_sd, more warm-up, or a simpler model.",
        )
    if run.by_quadrature is not None:
        yield from _quadrature(solution, np.concatenate(run.theta), run.by_quadrature.ravel())


def _other_modes(solution: Solution, aligned: np.ndarray) -> tuple[str, bool]:
    """Where the chains' last draws lead if that is not to the fit, and whether any lead higher."""
    modes: list[tuple[_Summit, list[int]]] = []
    for number, chain in enumerate(aligned):
        summit = _optimise(solution, chain[-1])  # a mean of several could lie between modes
        if abs(summit.value) > _SAME_MODE and np.isfinite(summit.value):
            same = [chains for s, chains in modes if abs(s.value - summit.value) < _SAME_MODE]
            if same:
                same[0].append(number)
            else:
                modes.append((summit, [number]))
    if not modes:
        return "", False
    ends = ", ".join(
        f"{summit.log_likelihood:.1f} (chain{'s' * (len(chains) > 1)} {listing(chains)}"
        f"{'' if summit.sound else '; degenerate or still rising'})"
        for summit, chains in modes
    )
    return (
        f"The posterior has several modes: the fit's log-likelihood is "
        f"{solution.estimate.log_likelihood:.1f}, but optimisations from where the chains ended "
        f"reach {ends}.",
        any(summit.sound and summit.value > 0 for summit, _ in modes),
    )


def _optimise(solution: Solution, theta: np.ndarray) -> _Summit:
    objective, layout = solution.objective, solution.problem.layout
    point, status, _, _ = maximise(
        lambda theta, hessian: objective(theta, COARSE, hessian),
        theta,
        tolerance=_ROUGH_GAIN,
        max_steps=_MOST_STEPS,
        collapsed=functools.partial(has_collapsed, layout),
        hessian_every=1 if objective.cheap_hessian else 1 + len(theta) // 4,
    )
    if status == "failed":
        return _Summit(np.nan, np.nan, False)
    rows = solution.row_weights @ objective.responsibilities(point.theta, COARSE)
    top = solution.estimate.log_likelihood - objective.penalty(solution.theta)[0]
    value = objective.value(point.theta)
    sound = status == "converged" and not is_spurious(layout, point.theta, rows)
    return _Summit(value - top, value + objective.penalty(point.theta)[0], sound)


def _quadrature(solution: Solution, thetas: np.ndarray, used: np.ndarray) -> Iterator[Finding]:
    """Only the changes of the error from draw to draw bend the posterior."""
    at = np.unique(np.linspace(0, len(thetas) - 1, _CHECKED_DRAWS).astype(int))
    careful = [solution.objective.log_marginals(theta) for theta in thetas[at]]
    wobble = np.std(used[at] - np.array(careful) @ solution.design.weights)
    if not wobble < _MOST_WOBBLE:
        yield Finding(
            IntegrationWarning,
            "With these weights NUTS integrates the random effects out by a fixed rule, whose "
            f"error in the log-likelihood varies by {wobble:.2g} from draw to draw. A posterior "
            f"mean may be off by as many deviations. Small whole weights need no such rule.",
        )
