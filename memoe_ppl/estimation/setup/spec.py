"""A model's settings, all but its formulas."""

from collections.abc import Mapping
from dataclasses import dataclass

from memoe_ppl.families.registry import FAMILIES
from memoe_ppl.program.labels import LABELS, ByRow, BySubject, LabelProcess
from memoe_ppl.program.memoe import Program
from memoe_ppl.program.noise import BY_EXPERT, NoiseModel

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
    noise: NoiseModel = BY_EXPERT

    @property
    def label_process(self) -> LabelProcess:
        return LABELS[self.labels]

    @property
    def has_closed_form(self) -> bool:
        """Whether the model is known without its trace. If not, it counts as any other program."""
        return (
            self.program is None
            and FAMILIES[self.family].closed_form is not None
            and type(self.label_process) in (ByRow, BySubject)
            and self.noise == BY_EXPERT
            and self.time is None
        )

    @property
    def time(self) -> str | None:
        """The column that orders each subject's rows, if their order matters."""
        return self.label_process.time or self.noise.time
