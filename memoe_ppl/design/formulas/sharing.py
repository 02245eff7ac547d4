"""Which columns a model's shared_terms name."""

import ast
import re
from collections.abc import Hashable
from itertools import permutations

import numpy as np

from memoe_ppl.design.formulas import functions
from memoe_ppl.design.formulas.expressions import Expression
from memoe_ppl.design.formulas.syntax import check_text
from memoe_ppl.design.formulas.terms import Term, parse_terms, term_text
from memoe_ppl.design.messages import listing, show, suggestion
from memoe_ppl.errors import DataError

_SYMMETRIC = (ast.Add, ast.Mult, ast.BitAnd, ast.BitOr, ast.Eq, ast.NotEq)
_MOST_ABRIDGED = 5  # factors in a term named by abridgements; each order of them is tried


def shared_columns(
    wanted: tuple[str, ...], names: tuple[str, ...], terms: tuple[Term, ...]
) -> np.ndarray:
    """Mark the columns that `wanted` stands for, given each column's name and term.

    A column's name means that column, and a term in any spelling means all of its columns.
    """
    shared = np.zeros(len(names), bool)
    for name in wanted:
        check_text(name, "Each of shared_terms")
        match = _as_printed(name, names, terms)
        if not match.any():
            match = _as_meant(name, terms)
        if not match.any():
            choices = list(dict.fromkeys([*map(_printed, terms), *names]))
            raise DataError(
                f"shared_terms names {show(name)}, which is not among the formula's terms: "
                f"{listing(dict.fromkeys(map(_printed, terms)), 20)}."
                + (suggestion(name, choices) or " Use one of those.")
            )
        shared |= match
    return shared


def _printed(term: Term) -> str:
    return ":".join(factor.text for factor in term) or "Intercept"


def _as_printed(name: str, names: tuple[str, ...], terms: tuple[Term, ...]) -> np.ndarray:
    """Match by the text that the summary shows."""
    respelt = [_squeezed(column) == _squeezed(name) for column in names]
    readings = (
        [column == name for column in names],
        [_printed(term) == name for term in terms],
        [column.startswith(f"{name}[") and "]:" not in column for column in names],
        respelt if sum(respelt) == 1 else [],
    )
    return np.array(next(filter(any, readings), [False] * len(names)))


def _squeezed(name: str) -> str:
    text = re.sub(r"[\s`]", "", name).replace("^", "**").replace('"', "'")
    return "Intercept" if text in ("1", "(Intercept)") else text


def _as_meant(name: str, terms: tuple[Term, ...]) -> np.ndarray:
    """Match every term of `name`, read as a formula, or else none."""
    nothing = np.zeros(len(terms), bool)
    matches = [_match(term, terms) for term in _read(name)]
    return np.any(matches, axis=0) if matches and all(map(np.any, matches)) else nothing


def _read(name: str) -> list[Term]:
    """The terms in `name`; the intercept only if it is written. `t^2` is read as `I(t^2)`."""
    text = name.strip().removeprefix("~")
    for reading in (f"0 + {text}", f"0 + I({text})"):
        try:
            return list(parse_terms(reading))
        except DataError:
            continue
    return []


def _match(wanted: Term, terms: tuple[Term, ...]) -> np.ndarray:
    distinct = list(dict.fromkeys(terms))
    found = [term for term in distinct if set(map(_meaning, term)) == set(map(_meaning, wanted))]
    if not found and len(wanted) <= _MOST_ABRIDGED:
        found = [
            term
            for term in distinct
            if len(term) == len(wanted)
            and any(all(map(_abridges, wanted, order)) for order in permutations(term))
        ]
    if len(found) > 1:
        raise DataError(
            f"In shared_terms, {show(term_text(wanted))} could mean any of "
            f"{listing(map(term_text, found))}. Write the term in full."
        )
    return np.array([term in found for term in terms])


def _meaning(node: Expression) -> Hashable:
    """A value that all spellings of an expression share."""
    arguments = tuple(map(_meaning, node.arguments))
    if node.kind == "call":
        return arguments[0] if node.value == "I" else (functions.ELEMENTWISE[node.value], arguments)
    if node.kind == "operator" and node.value in _SYMMETRIC:
        return node.value, frozenset(arguments)
    return node.kind, node.value, arguments, _settings(node)


def _settings(node: Expression) -> frozenset[tuple[str, Hashable]]:
    def hashable(key: str, value: object) -> Hashable:
        if isinstance(value, list):
            return frozenset(value) if key in ("knots", "values") else tuple(value)
        return repr(value) if key == "contrasts" else value

    return frozenset((key, hashable(key, value)) for key, value in node.settings.items())


def _abridges(short: Expression, factor: Expression) -> bool:
    """Whether `short` is `factor`, or names it as `t`, `bs` and `bs(t)` name `bs(t, df=4)`."""
    if _meaning(short) == _meaning(factor):
        return True
    if factor.kind not in ("C", "learnt"):
        return short.kind == "C" and _meaning(short.arguments[0]) == _meaning(factor)
    argument = _meaning(factor.arguments[0])
    if short.kind != factor.kind:
        return _meaning(short) == argument or short.text == factor.value
    same = short.value == factor.value and _meaning(short.arguments[0]) == argument
    return same and _settings(short) <= _settings(factor)
