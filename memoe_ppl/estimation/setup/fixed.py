"""The setting ``fixed=``: its entries checked, and the plane on which they hold `theta`."""

import difflib
import math
import re
from collections.abc import Iterator, Mapping
from numbers import Real

import numpy as np

from memoe_ppl.design import Encoder
from memoe_ppl.errors import DataError
from memoe_ppl.inference.plane import Plane
from memoe_ppl.program.density import Affine
from memoe_ppl.program.sites import Site, places

FIXABLE = ("beta", "alpha", "kappa", "sigma")
_ENTRY = re.compile(rf"\s*({'|'.join(FIXABLE)})\s*\[(.+)\]\s*", re.DOTALL)
_EXAMPLE = "{'beta[0, t]': 0, 'sigma[1]': 2.5}"
_LEAST_SIGMA = 2e-5  # of the response's scale; the search takes half of this for a collapse

Entry = tuple[Site, tuple[int, ...]]  # a parameter, and a place in it


class FixedValues(Mapping[str, float]):
    """Values by the summary's names. It compares and prints as a dict, but cannot be changed."""

    __slots__ = ("_items",)

    def __init__(self, values: Mapping[str, float]) -> None:
        self._items = tuple(values.items())

    def __getitem__(self, name: str) -> float:
        return dict(self._items)[name]

    def __iter__(self) -> Iterator[str]:
        return (name for name, _ in self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items))

    def __reduce__(self) -> tuple[type, tuple[dict[str, float]]]:
        return FixedValues, (dict(self._items),)

    def __repr__(self) -> str:
        return repr(dict(self._items))


def check_fixed(fixed: object) -> FixedValues | None:
    """What can be checked without the data. None stands for no entries."""
    if fixed is None:
        return None
    if not hasattr(fixed, "items"):
        raise DataError(f"fixed must be a dict such as {_EXAMPLE}, not {fixed!r}.")
    values: dict[str, float] = {}
    for name, value in fixed.items():
        if not (isinstance(name, str) and (parts := _ENTRY.fullmatch(name))):
            raise DataError(
                f"fixed cannot hold {name!r}. It takes single entries of beta, alpha, kappa and "
                f"sigma, by their names in the summary, such as {_EXAMPLE}."
            )
        if isinstance(value, bool) or not (isinstance(value, Real) and math.isfinite(value)):
            raise DataError(f"fixed[{name!r}] must be a finite number, not {value!r}.")
        if parts[1] == "sigma" and float(value) <= 0:
            raise DataError(f"fixed[{name!r}] is a standard deviation: above 0, not {value!r}.")
        if values.setdefault(name, float(value)) != value:
            raise DataError(f"fixed gives {name!r} two values. Keep one.")
    return FixedValues(values) if values else None


def of_first_experts(fixed: Mapping[str, float] | None, n_experts: int) -> FixedValues | None:
    """The entries that a model with only `n_experts` experts has."""

    def exists(name: str) -> bool:
        return (_expert(name) or 0) < n_experts

    return check_fixed({name: value for name, value in (fixed or {}).items() if exists(name)})


def find_entries(
    fixed: Mapping[str, float], sites: tuple[Site, ...], encoder: Encoder
) -> dict[str, Entry]:
    """The entry that each name stands for. Spaces matter only where two names differ by them."""
    terms = {"term": encoder.terms, "gate_term": encoder.gate_terms}
    terms |= {"random_term": encoder.random_terms, "mean_term": encoder.mean_terms}
    known: dict[str, Entry] = {}
    for site in (site for site in sites if site.name in FIXABLE):
        for at in np.ndindex(site.shape):
            pairs = zip(site.dims, at, strict=True)
            labels = (str(terms[dim][i] if dim in terms else i) for dim, i in pairs)
            known[f"{site.name}[{', '.join(labels)}]"] = site, at
    found = {}
    for name in fixed:
        alike = [name] if name in known else [n for n in known if _squeezed(n) == _squeezed(name)]
        if len(alike) != 1:
            raise DataError(f"fixed names {name!r}, but {_why_unknown(name, known)}")
        found[name] = known[alike[0]]
    return found


def hold(
    fixed: Mapping[str, float], sites: tuple[Site, ...], encoder: Encoder, affine: Affine
) -> tuple[Plane, Affine]:
    """The plane of the fixed values, and the map that gives those values whatever `theta` is."""
    origin, matrix = affine
    targets, named = np.full(len(origin), np.nan), dict[int, str]()
    for name, (site, at) in find_entries(fixed, sites, encoder).items():
        row = places(sites)[site.name].start + int(np.ravel_multi_index(at, site.shape))
        if not matrix[row].any():
            raise DataError(f"fixed names {name!r}, but {_why_absent(site)}")
        if site.name == "sigma" and fixed[name] < (least := _LEAST_SIGMA * np.exp(origin[row])):
            raise DataError(
                f"fixed[{name!r}] = {fixed[name]:g} is so far below the response's spread that it "
                f"cannot be told from a collapsed variance. Use at least {1.1 * least:.2g}."
            )
        tied = np.flatnonzero((matrix == matrix[row]).all(1))  # shared by the experts
        earlier = named.setdefault(int(tied[0]), name)
        if fixed[earlier] != fixed[name]:
            option = "shared_variance=True" if site.name == "sigma" else "shared_terms"
            cause = "one parameter" if len(tied) == 1 else f"one parameter under {option}"
            raise DataError(
                f"fixed gives {earlier!r} the value {fixed[earlier]:g} and {name!r} the value "
                f"{fixed[name]:g}, but they are {cause}. Keep one of them."
            )
        targets[tied] = math.log(fixed[name]) if site.name == "sigma" else fixed[name]
    rows, held = list(named), ~np.isnan(targets)
    plane = Plane.where(matrix[rows], (targets - origin)[rows])
    origin = np.where(held, targets, origin + matrix @ plane.origin)
    return plane, Affine(origin, np.where(held[:, None], 0.0, matrix @ plane.along))


def _squeezed(name: str) -> str:
    return "".join(name.split())


def _expert(name: str) -> int | None:
    number = re.match(r"(?:beta|alpha|sigma)\[(\d+)[,\]]", _squeezed(name))
    return int(number[1]) if number else None


def _why_unknown(name: str, known: dict[str, Entry]) -> str:
    parameter = _squeezed(name).partition("[")[0]
    own = {other: site for other, (site, _) in known.items() if site.name == parameter}
    if not own:
        return f"this model has no {parameter}. Drop that entry."
    count = next(iter(own.values())).shape[0]
    if (expert := _expert(name)) is not None and expert >= count:
        return (
            f"the model has {count} expert{'s' * (count > 1)}, numbered from 0. Drop that entry, "
            "or use more experts."
        )
    nearest = ", ".join(map(repr, difflib.get_close_matches(name, own, 5, 0)))
    return f"the model has no such entry. Use a name from the summary; the nearest are {nearest}."


def _why_absent(site: Site) -> str:
    if site.name == "kappa":
        return (
            "that entry is aliased with beta, and so already fixed at 0. Fix the entry of beta, or "
            "take the term out of the formula."
        )
    return (
        "expert 0 is the gate's reference, whose row of alpha is always 0. Fix the entry of "
        "another expert, which is its log-odds against expert 0."
    )
