"""A model's settings, all but its formulas."""

from collections.abc import Mapping
from dataclasses import dataclass

from memoe_ppl.program.memoe import Program

GATE_PRIOR_SD = 10.0  # the models' default


@dataclass(frozen=True)
class Spec:
    """See `memoe_ppl.MEMoE` for the meaning of each."""

    n_experts: int
    family: str = "gaussian"
    labels: str = "observation"
    shared_terms: tuple[str, ...] = ()
    shared_variance: bool = False
    gate_prior_sd: float | None = None
    program: Program | None = None
    expert_covariance: str = "shared"
    fixed: Mapping[str, float] | None = None

    @property
    def subject_labels(self) -> bool:
        return self.labels == "subject"
