"""What every group of `Fit`'s methods builds on."""

from functools import cached_property
from typing import Any

from memoe_ppl.estimation.diagnosis.findings import Finding, diagnose
from memoe_ppl.estimation.fitting.solution import Solution


class Fitted:
    model: Any
    method: str
    seed: int
    _solution: Solution

    @cached_property
    def _findings(self) -> list[Finding]:
        return diagnose(self._solution)


# The library's own ways in. As attributes of a fit they would be promised to users, and could never
# change again.


def solution_of(fit: Fitted) -> Solution:
    return fit._solution


def findings_of(fit: Fitted) -> list[Finding]:
    return fit._findings
