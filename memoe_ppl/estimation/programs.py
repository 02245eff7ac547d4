"""The density of a model's program on a given design."""

import numpy as np

from memoe_ppl.design import Design, Encoder
from memoe_ppl.errors import DataError, ProgramError
from memoe_ppl.estimation.spec import Spec
from memoe_ppl.program import contract
from memoe_ppl.program.data import Data
from memoe_ppl.program.density import ProgramDensity, Widths
from memoe_ppl.program.memoe import built_in

_SAMPLE_ROWS = 255


def program_density(
    spec: Spec, encoder: Encoder, design: Design
) -> tuple[ProgramDensity, dict[str, np.ndarray]]:
    """The density, and the unconstrained initial value of each parameter."""
    sizes = (matrix.shape[1] for matrix in (design.x, design.z, design.gate, design.w))
    widths = Widths(next(sizes), next(sizes), next(sizes), next(sizes), encoder.covariate_terms)
    program = spec.program or built_in(spec.family, spec.labels)
    bare = ProgramDensity(program, spec.n_experts, widths, spec.subject_labels)
    if spec.program is None:
        return contract.describe_built_in(bare, spec.family)
    density, initial = contract.inspect(bare, _sample(bare, design))
    _check_response(density, design.y, encoder.response_name)
    names = {site.name for site in density.sites}
    for option, site in (("shared_terms", "beta"), ("shared_variance", "sigma")):
        if getattr(spec, option) and site not in names:
            raise ProgramError(
                f"{option}= acts on the parameter {site!r}, which the program lacks."
            )
    if len(set(encoder.random_blocks)) > 1 and "scale_u" not in names:
        raise ProgramError(
            "|| and separate bar terms act on the parameter 'scale_u', which the program lacks."
        )
    return density, initial


def _sample(bare: ProgramDensity, design: Design) -> Data:
    """Rows spread over the response's range. Their number is fixed so that JAX reuses its work."""
    spread = np.linspace(0, len(design.y) - 1, _SAMPLE_ROWS).round().astype(int)
    rows = np.argsort(design.y, kind="stable")[spread]
    padded = np.append(rows, rows[0])
    return Data(
        y=design.y[rows],
        x=design.x[rows],
        z=design.z[rows],
        gate=design.gate[padded if bare.subject_labels else rows],
        w=design.w[design.subject[padded]],
        subject=np.arange(_SAMPLE_ROWS),
        offset=design.offset[rows],
        covariates=dict(zip(bare.widths.covariates, design.covariates[rows].T, strict=True)),
    )


def _check_response(density: ProgramDensity, y: np.ndarray, name: str) -> None:
    allowed, wanted = {
        "count": ((y >= 0) & (y == np.round(y)), "whole numbers from 0"),
        "binary": ((y == 0) | (y == 1), "0 or 1"),
        "positive": (y > 0, "positive numbers"),
    }.get(density.support, (np.isfinite(y), ""))
    if not allowed.all():
        raise DataError(
            f"The response {name!r} holds {y[~allowed][0]:g}, but the program's {density.law} "
            f"distribution takes only {wanted}. Correct the data or change the distribution."
        )
