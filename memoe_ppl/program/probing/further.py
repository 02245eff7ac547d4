"""A program's observed sites other than y: which there are, and what each depends on."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from memoe_ppl.errors import ProgramError
from memoe_ppl.inference.array_types import AnyArray
from memoe_ppl.program import tracing
from memoe_ppl.program.data import Data
from memoe_ppl.program.probing.response import SIZES, is_line
from memoe_ppl.program.tracing import Trace

CORE = ("u", "expert", "y")
_PLATES = {"rows": "observed", "subjects": "subject_observed"}


class Further(NamedTuple):
    """One such site. It counts only where none of the columns that it reads is missing."""

    name: str
    by_subject: bool
    columns: tuple[str, ...]
    quadratic: bool  # whether its log density is, in u
    reads_y: bool = False


def further_sites(trace: Trace) -> Trace:
    return {
        name: site
        for name, site in trace.items()
        if site["type"] == "sample" and name not in CORE and not tracing.is_factor(site)
    }


def check_site(site: tracing.Message, data: Data, n_experts: int, subject_labels: bool) -> None:
    name, distribution = site["name"], site["fn"]
    inside = [frame.name for frame in site["cond_indep_stack"]]
    if len(inside) != 1 or inside[0] not in _PLATES:
        raise ProgramError(
            f"Site {name!r} is in the plates {inside}; it must be in 'rows' or 'subjects' alone."
        )
    by_subject = inside == ["subjects"]
    one = (len(data.w if by_subject else data.y),)
    if by_subject and not subject_labels and distribution.batch_shape != one:
        raise ProgramError(
            f"Site {name!r} belongs to a subject, but the labels belong to rows, so it cannot "
            "depend on them. Let it depend on u, or pass labels='subject'."
        )
    shaped = (
        distribution.batch_shape in (one, (n_experts, *one)) and jnp.shape(site["value"]) == one
    )
    if distribution.event_shape or not shaped:
        raise ProgramError(
            f"Site {name!r} has shape {distribution.shape()} and observes "
            f"{jnp.shape(site['value'])}. It must observe one number for each of its plate's "
            f"{one[0]} entries, from data.{_PLATES[inside[0]]}."
        )


def describe(run: Callable[[Data, float], Trace], data: Data) -> tuple[Further, ...]:
    """``run(data, size)`` traces the program with that multiple of some fixed effects."""
    traces = [run(data, size) for size in SIZES]
    before, sites = _outputs(traces[1]), further_sites(traces[1])
    reads: dict[str, list[str]] = {name: [] for name in before}
    for field in _PLATES.values():
        for column, values in getattr(data, field).items():
            changed = [getattr(data, field) | {column: other} for other in _changed(values)]
            after = [_outputs(run(data._replace(**{field: other}), 1.0)) for other in changed]
            readers = [name for name in before if _differs(name, before, after)]
            _check_readers(field, column, readers, sites)
            for name in readers:
                reads[name].append(column)
    for name in sites:
        if not reads[name]:
            raise ProgramError(
                f"Site {name!r} reads no observed column. Name its column in the model's observed= "
                "or subject_observed=, and take it from data.observed or data.subject_observed."
            )
    moved = [_outputs(run(data._replace(y=y), 1.0)) for y in _changed(data.y)]
    return tuple(
        Further(
            name,
            _by_subject(site),
            tuple(reads[name]),
            _is_quadratic(name, traces),
            _differs(name, before, moved),
        )
        for name, site in sites.items()
    )


def _changed(values: AnyArray) -> tuple[AnyArray, ...]:
    return values + jnp.nan, values + 1, 0 * values


def _differs(name: str, before: dict[str, AnyArray], after: list[dict[str, AnyArray]]) -> bool:
    return not all(np.array_equal(before[name], now[name], equal_nan=True) for now in after)


def _by_subject(site: tracing.Message) -> bool:
    return bool(site["cond_indep_stack"][0].name == "subjects")


def _outputs(trace: Trace) -> dict[str, np.ndarray]:
    names = ["expert", "y", *further_sites(trace)]
    found = {name: trace[name]["fn"].log_prob(trace[name]["value"]) for name in names}
    for name in further_sites(trace):  # a flat density does not show what it observes
        found[name] = np.append(found[name], trace[name]["value"])
    if "u" in trace:
        found["u"] = trace["u"]["value"]
    return {name: np.asarray(value) for name, value in found.items()}


def _check_readers(field: str, column: str, readers: list[str], sites: Trace) -> None:
    if not readers:
        raise ProgramError(
            f"The model names {column!r} in {field}=, but no site reads it. Observe it, as in "
            f"numpyro.sample(name, ..., obs=data.{field}[{column!r}]), or leave it out."
        )
    for name in readers:
        if name in CORE:
            raise ProgramError(
                f"Site {name!r} depends on the observed column {column!r}, which may be missing "
                "and which new rows lack. Pass it in covariates= or subject_covariates=."
            )
        if field == "observed" and _by_subject(sites[name]):
            raise ProgramError(
                f"Site {name!r} belongs to a subject, but reads {column!r} by row. Name that "
                "column in subject_observed=."
            )


def _is_quadratic(name: str, traces: list[Trace]) -> bool:
    """Whether u leaves the site alone, or moves only the location of a normal, linearly."""
    log_densities = [trace[name]["fn"].log_prob(trace[name]["value"]) for trace in traces]
    if all(np.array_equal(log_densities[0], other) for other in log_densities[1:]):
        return True
    distributions = [tracing.unwrap(trace[name]["fn"]) for trace in traces]
    if not all(
        type(distribution) is dist.Normal
        and np.array_equal(distributions[0].scale, distribution.scale)
        for distribution in distributions
    ):
        return False
    return is_line(
        [
            trace[name]["value"] - distribution.loc
            for trace, distribution in zip(traces, distributions, strict=True)
        ]
    )
