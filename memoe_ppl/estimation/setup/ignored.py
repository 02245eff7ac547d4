"""The settings and columns of a model that its own program ignores."""

import re
from collections.abc import Iterator

from memoe_ppl.design import Encoder
from memoe_ppl.design.formulas.formula import factors_of
from memoe_ppl.design.messages import listing
from memoe_ppl.estimation.setup.spec import GATE_PRIOR_SD, Spec
from memoe_ppl.families.registry import FAMILIES
from memoe_ppl.program.density import ProgramDensity


def contradictions(spec: Spec, encoder: Encoder, density: ProgramDensity) -> Iterator[str]:
    """What the model asks for and the program does not do. A default asks for nothing."""
    if spec.program is None:
        return
    yield from density.flaws
    formulas, unread = encoder.formulas, density.unread
    if not _is_of_family(spec.family, density):
        yield (
            f"family={spec.family!r} has no effect: the program gives site 'y' the distribution "
            f"{density.distribution}. Change that site, or leave out family=."
        )
    if formulas.parsed.offset and unread["offset"]:
        yield (
            f"offset({formulas.parsed.offset}) has no effect: the program never reads data.offset. "
            "Add data.offset to its mean, or leave out the offset."
        )
    handed = {name for factor in factors_of(formulas) for name in factor.columns}
    if unread["bounds"] and not handed & set(encoder.outcome.bound_columns):
        yield (
            f"The trials of {encoder.response_name} have no effect: the program never reads "
            "data.bounds. Give site 'y' the number of trials data.bounds[:, 0]."
        )
    if terms := _terms(encoder.mean_terms, unread["w"]):
        yield (
            f"random_mean= has no effect for {listing(terms)}: the program never reads that in "
            "data.w. Give site 'u' the mean data.w @ kappa.T, or leave out random_mean=."
        )
    if terms := [encoder.random_terms[place] for place in unread["u"]]:
        yield (
            f"The random effect of {listing(terms)} has no effect: no site reads that entry of u. "
            "Use it, or take it out of the formula or of further_effects=."
        )
    if spec.n_experts == 1:
        return
    if formulas.gate and (terms := _terms(encoder.gate_terms, unread["gate"])):
        yield (
            f"gate= has no effect for {listing(terms)}: the program never reads that in "
            "data.gate. Use it at site 'expert', or leave it out of gate=."
        )
    has_alpha = any(site.name == "alpha" for site in density.sites)
    if spec.gate_prior_sd not in (None, GATE_PRIOR_SD) and not has_alpha:
        yield (
            "gate_prior_sd= has no effect: it acts on the parameter 'alpha', which the program "
            "lacks. Give the program's gate a prior with numpyro.factor, and leave it out."
        )


def unread_columns(spec: Spec, encoder: Encoder, density: ProgramDensity) -> Iterator[str]:
    """Columns that the model only hands over. They may be there for a plot or a posterior mean."""
    if spec.program is None:
        if terms := [term for term in encoder.covariate_terms if term != density.widths.time]:
            yield (
                "covariates= is for a program of your own, so the estimates are not adjusted for "
                f"{listing(terms)}. Put it in the formula, or pass program=."
            )
        return
    unread, gate = density.unread, encoder.gate_terms
    in_gate = gate if spec.n_experts == 1 else set(gate) - set(_terms(gate, unread["gate"]))
    roles = {
        "the formula": [t for t in _terms(encoder.terms, unread["x"]) if t not in in_gate],
        "covariates=": [
            term
            for term in _terms(encoder.covariate_terms, unread["covariates"])
            if term != density.widths.time
        ],
        "subject_covariates=": _terms(
            encoder.subject_covariate_terms, unread["subject_covariates"]
        ),
    }
    for role, terms in roles.items():
        if terms:
            yield (
                f"The program never reads {listing(terms)} of {role}, so the estimates are not "
                f"adjusted for that. Use it in the program, or take it out of {role}."
            )


def _terms(names: tuple[str, ...], places: tuple[int, ...]) -> list[str]:
    return [names[place] for place in places if names[place] != "Intercept"]


def _is_of_family(family: str, density: ProgramDensity) -> bool:
    """Of a class that users wrote, only the support can be judged."""
    if any(
        re.fullmatch(FAMILIES[family].related, distribution.__name__)
        for distribution in density.wrapped
    ):
        return True
    if density.wrapped[-1].__module__.startswith(("numpyro.", "memoe_ppl.")):
        return False
    discrete = ("count", "binary")
    return (density.support in discrete) == (FAMILIES[family].support in discrete)
