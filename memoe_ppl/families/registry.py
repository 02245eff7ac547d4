"""The families by name, and the one that serves a program's own distribution."""

import importlib

import numpyro.distributions as dist

from memoe_ppl.families import BUILT_IN
from memoe_ppl.families.censoring import Censoring, can_be_censored
from memoe_ppl.families.family import Family, Support

FAMILIES: dict[str, Family] = {
    name: importlib.import_module(f"memoe_ppl.families.{name}").FAMILY for name in BUILT_IN
}


def family_named(name: str, has_bounds: bool) -> Family:
    """The bounds of a response that can be censored are its limits."""
    family = FAMILIES[name]
    return Censoring(family) if has_bounds and can_be_censored(family) else family


def nearest_family(support: Support, bounded_by: str) -> Family:
    """The first that reads its response in the same way, or else the Gaussian."""
    alike = (family for family in FAMILIES.values() if family.takes == (bounded_by or support))
    return next(alike, FAMILIES["gaussian"])


def family_of(distribution: dist.Distribution) -> tuple[str, Family] | None:
    """The one that serves this very class, with its name. A subclass may have another density."""
    return next(
        ((n, f) for n, f in FAMILIES.items() if type(distribution) in f.distributions), None
    )


def drawing_family(distribution: str) -> Family | None:
    """The one that draws from the class of this name, if NumPyro's own draws will not do."""
    return next((f for f in FAMILIES.values() if distribution in f.drawn_in_two_steps), None)
