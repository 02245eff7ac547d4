"""The density of a model's program on a given design."""

from dataclasses import replace
from typing import cast

import jax
import numpy as np

from memoe_ppl.design import Design, Encoder
from memoe_ppl.design.formulas.expressions import parse_expression
from memoe_ppl.errors import DataError, ProgramError
from memoe_ppl.estimation.setup.own_covariances import check_program, with_covariance
from memoe_ppl.estimation.setup.spec import Spec
from memoe_ppl.families.family import Family, Parameter
from memoe_ppl.families.ordinal import level_counts
from memoe_ppl.families.registry import family_named, nearest_family
from memoe_ppl.inference.integration.integrand import Target
from memoe_ppl.program import contract, factors
from memoe_ppl.program.data import Data
from memoe_ppl.program.density import ProgramDensity, Widths, impossible
from memoe_ppl.program.memoe import built_in

_SAMPLE_ROWS = 255
_SAMPLE_GAPS = np.inf, 0.5, 2.0  # a program may treat first and later rows differently


def program_density(
    spec: Spec, encoder: Encoder, design: Design, unchecked: bool = False
) -> tuple[ProgramDensity, dict[str, np.ndarray]]:
    """The density, and the unconstrained initial value of each parameter."""
    sizes = (matrix.shape[1] for matrix in (design.x, design.z, design.gate, design.w))
    x, z, gate, w = sizes
    covariates = encoder.covariate_terms, encoder.subject_covariate_terms
    observed = encoder.formulas.observed, encoder.formulas.subject_observed
    widths = Widths(
        x, z, gate, w, *covariates, *observed, design.bounds.shape[1], _time_term(spec, encoder)
    )
    program = spec.program or built_in(spec.family, spec.label_process, spec.noise)
    family = family_named(spec.family, has_bounds=widths.bounds > 0)
    bare = ProgramDensity(program, spec.n_experts, widths, spec.label_process, family)
    stand_ins = tuple(map(_stand_in, design.observed.T))
    bare = replace(bare, stand_ins=stand_ins, bounded_by=encoder.outcome.bounded_by)
    own = _family_parameters(family, encoder, design) if spec.program is None else []
    if spec.has_closed_form:
        density, initial = contract.describe_built_in(bare, spec.family, own)
        return with_covariance(density, spec.expert_covariance), initial
    y = design.y[design.measured]
    sample = _sample(bare, design)
    bare = replace(bare, typical_y=_stand_in(y), unchecked=unchecked)
    density, initial = contract.inspect(bare, sample, own)
    if spec.program is not None:
        density = replace(density, family=nearest_family(density.support, density.bounded_by))
    if (design.bounds == design.bounds[:1]).all():  # a program may well know a constant
        density = replace(density, unread=density.unread | {"bounds": ()})
    check_program(density, initial, sample, spec.expert_covariance)
    _check_response(density, y, encoder.response_name)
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
    return with_covariance(density, spec.expert_covariance), initial


def _time_term(spec: Spec, encoder: Encoder) -> str | None:
    """The name of the time column among the covariates."""
    if spec.time is None:
        return None
    if (term := parse_expression(f"`{spec.time}`").text) not in encoder.covariate_terms:
        raise DataError(
            f"Column {spec.time!r} orders each subject's rows, but does not hold numbers. Convert "
            "it, as to the days since the first visit."
        )
    return term


def _family_parameters(family: Family, encoder: Encoder, design: Design) -> list[Parameter]:
    if (levels := encoder.outcome.levels) is None:
        return family.parameters(np.zeros(0), ())
    counts = level_counts(design.y, design.bounds, design.weights[design.subject])
    return family.parameters(counts, levels.labels)


def _sample(bare: ProgramDensity, design: Design) -> Data:
    """Rows spread over the response's range. Their number is fixed so that JAX reuses its work."""
    spread = np.linspace(0, design.measured.sum() - 1, _SAMPLE_ROWS).round().astype(int)
    rows = np.argsort(design.y, kind="stable")[spread]
    padded = np.append(rows, rows[0])
    data = Data(
        y=design.y[rows],
        x=design.x[rows],
        z=design.z[rows],
        gate=design.gate[padded if bare.labels.by_subject else rows],
        w=design.w[design.subject[padded]],
        subject=np.arange(_SAMPLE_ROWS),
        offset=design.offset[rows],
        covariates={},
        bounds=design.bounds[rows],
        gap=np.resize(_SAMPLE_GAPS, len(rows)) if bare.widths.time else None,
    )
    observed = []
    for place, column in enumerate(design.observed.T):
        own = column[rows if place < len(bare.widths.observed) else padded]
        given = np.sort(column[~np.isnan(column)])
        others = given[np.linspace(0, len(given) - 1, len(own)).astype(int)]
        observed.append(np.where(np.isnan(own), others, own))
    covariates = design.covariates[rows].T, design.subject_covariates[padded].T
    return bare.widths.named(data, *covariates, observed)


def _stand_in(column: np.ndarray) -> float:
    """A value that occurs, and so has a density."""
    return float(np.nanquantile(column, 0.5, method="lower"))


def single_rows(
    density: ProgramDensity, design: Design, rows: np.ndarray, since: np.ndarray
) -> Data:
    """For the distribution of y in some rows, each alone: every array has a leading axis of those
    rows. `since` is the time of the row before each."""
    y = np.full(len(rows), 0.5 * (density.support == "positive"))
    matrices = design.x[rows], design.z[rows], design.gate[rows], design.w[design.subject[rows]]
    data = Data(y, *matrices, np.zeros(len(rows), int), design.offset[rows], {})
    covariates = design.covariates[rows].T, design.subject_covariates[rows].T
    observed = [np.full(len(rows), value) for value in density.stand_ins]
    gap = density.widths.times(design.covariates[rows]) - since if density.widths.time else None
    data = data._replace(bounds=design.bounds[rows], gap=gap)
    data = density.widths.named(data, *covariates, observed)
    return jax.tree.map(lambda part: part[:, None], data)


def refuse_impossible(target: Target, theta: np.ndarray, design: Design) -> None:
    """Refuse a value that a further site cannot have observed."""
    density = cast(ProgramDensity, target.density)
    if np.isnan(design.observed).all():
        return
    names = density.widths.observed + density.widths.subject_observed
    for row, place in np.argwhere(_impossible(target, theta)[:, 1:])[:1]:
        site = density.further[place]
        values = (f"{name} = {design.observed[row, names.index(name)]:g}" for name in site.columns)
        raise DataError(
            f"Subject {design.subject_ids[design.subject[row]]} has {', '.join(values)}, which is "
            f"impossible at the program's site {site.name!r}. Correct the data: an event is 0 or "
            "1, and its time above 0. Or change the site's distribution or initial values."
        )


def refuse_impossible_response(
    target: Target, theta: np.ndarray, design: Design, name: str
) -> None:
    """For a search that found no finite likelihood, since the support may move with theta."""
    for row in np.flatnonzero(_impossible(target, theta)[:, 0])[:1]:
        raise DataError(
            f"The response {name!r} holds {design.y[row]:g}, which is impossible at the program's "
            "site 'y'. Correct the data, or change the site's distribution or initial values."
        )


def _impossible(target: Target, theta: np.ndarray) -> np.ndarray:
    return target.panel.add_by_row(
        target.bind(impossible, theta), np.arange(target.panel.n_subjects)
    )


def refuse_beyond_support(target: Target, theta: np.ndarray) -> None:
    """Refuse an estimate to which a program's own prior gives no density."""
    density = cast(ProgramDensity, target.density)
    for name in factors.beyond_support(density, factors.Factors.of(target), theta)[:1]:
        raise ProgramError(
            f"Factor {name!r}: the fit goes beyond this prior's support, and cannot stop at its "
            "edge. Give the parameter a name of its own, and declare the support as its "
            "constraint, as in numpyro.param(..., constraint=constraints.interval(low, high))."
        )


def _check_response(density: ProgramDensity, y: np.ndarray, name: str) -> None:
    allowed, wanted = {
        "count": ((y >= 0) & (y == np.round(y)), "whole numbers from 0"),
        "binary": ((y == 0) | (y == 1), "0 or 1"),
        "positive": (y >= 0, "numbers from 0")
        if density.takes_zero
        else (y > 0, "positive numbers"),
    }.get(density.support, (np.isfinite(y), ""))
    if not allowed.all():
        raise DataError(
            f"The response {name!r} holds {y[~allowed][0]:g}, but the program's "
            f"{density.distribution} distribution takes only {wanted} here. Correct or shift the "
            "data, or change the distribution."
        )
