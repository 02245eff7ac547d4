"""Leave-one-subject-out cross-validation, as a user sees it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from memoe_ppl.design.messages import listing
from memoe_ppl.errors import ApproximationWarning, CollapsedVarianceWarning, warn
from memoe_ppl.estimation.diagnosis.findings import Finding
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.uncertainty.leave_out import LeftOut, leave_each_out
from memoe_ppl.running import one_blas_thread, progress_bar

_INFLUENTIAL = 1.0  # standard errors by which a subject moves the estimate
_SHOWN = 10  # influential subjects in the printed form
_NO_OPTIMUM = "the fit itself is at no optimum"


@dataclass(frozen=True, eq=False, repr=False)
class LeaveOneOut:
    """Each subject's log-likelihood at the estimates that the other subjects give.

    A weight above 1 counts copies of a subject, and each is left out by itself.

    Attributes
    ----------
    elpd, std_error
        The sum of `pointwise`, and its standard error over subjects.
    table
        By subject id: ``elpd`` and the ``in_sample`` log-likelihood, both times the weight;
        ``shift``, the most that leaving the subject out moves any combination of the parameters,
        in its standard errors; whether it was ``refitted``; and ``problem``, which is empty unless
        the others give no estimate to score it by.
    """

    elpd: float
    std_error: float
    table: pd.DataFrame

    @property
    def pointwise(self) -> pd.Series:
        """By subject id, times the subject's weight."""
        return self.table["elpd"].copy()

    @property
    def p_loo(self) -> float:
        """What `elpd` lacks of the log-likelihood; near the number of parameters if all is well."""
        return float(self.table["in_sample"].sum() - self.elpd)

    @property
    def influential(self) -> pd.DataFrame:
        """The rows of `table` with a shift above 1 or a problem, the largest shift first."""
        table = self.table.sort_values("shift", ascending=False, kind="stable")
        return table[(table["shift"] > _INFLUENTIAL) | (table["problem"] != "")]

    @property
    def reliable(self) -> bool:
        """Whether no subject has a problem."""
        return bool((self.table["problem"] == "").all())

    def __repr__(self) -> str:
        influential = self.influential
        text = (
            f"Leaving out each of {len(self.table):,} subjects: elpd {self.elpd:.2f}, standard "
            f"error {self.std_error:.2f}, p_loo {self.p_loo:.2f}\n"
        )
        if influential.empty:
            return text + "No subject moves the estimates by a standard error."
        shown = influential[:_SHOWN].to_string(float_format="{:.2f}".format)
        return text + f"Influential subjects: {len(influential):,}\n{shown}"


def leave_one_out(
    solution: Solution, findings: list[Finding], method: str, progress: bool | None
) -> LeaveOneOut:
    design = solution.design
    with one_blas_thread(), progress_bar(progress, "Leaving out subjects") as bar:
        if solution.estimate.status != "converged" or any(
            finding.category is CollapsedVarianceWarning for finding in findings
        ):
            found = _undefined(solution)
        else:
            found = leave_each_out(solution, method, bar.update)
    named = solution.encoder.formulas.subject_column or len(design.w) < len(design.y)
    columns = {
        "elpd": found.held_out * design.weights,
        "in_sample": found.in_sample * design.weights,
        "shift": found.shift,
        "refitted": found.refitted,
        "problem": found.trouble,
    }
    table = pd.DataFrame(columns, design.subject_ids if named else design.index[design.rows])
    elpd, error = total_with_error(found.held_out, design.weights)
    return LeaveOneOut(float(elpd), float(error), table)


def total_with_error(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted sum over subjects, who are the last axis, and its standard error."""
    total = np.asarray(values @ weights)
    return total, np.sqrt((values - total[..., None] / weights.sum()) ** 2 @ weights)


def warn_of_trouble(found: LeaveOneOut) -> None:
    problems = found.table["problem"]
    if (problems == _NO_OPTIMUM).any():
        warn(
            "The fit did not converge or has a collapsed variance, so there is no estimate to "
            "leave a subject out of, and LOO is NaN. Mend the fit first; fit.notes says how.",
            ApproximationWarning,
        )
    elif not found.reliable:
        named = "; ".join(
            f"{listing(problems.index[problems == problem])} ({problem})"
            for problem in problems[problems != ""].unique()
        )
        warn(
            f"The other subjects give no estimate by which to score these: {named}. They are "
            "scored where the refit stopped, so do not rank models by this elpd. Merge or drop "
            "terms that rest on one subject, or use fewer experts.",
            ApproximationWarning,
        )


def _undefined(solution: Solution) -> LeftOut:
    in_sample = solution.objective.log_marginals(solution.theta)
    unknown, count = np.full(len(in_sample), np.nan), len(in_sample)
    trouble = np.full(count, _NO_OPTIMUM, object)
    return LeftOut(in_sample, unknown, unknown, np.zeros(count, bool), trouble)
