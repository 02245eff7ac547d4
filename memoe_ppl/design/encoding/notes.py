"""What a reader must know of the columns: where they differ from R's, and what their names hide."""

import itertools
from collections.abc import Iterator

from memoe_ppl.design.encoding.columns.factors import Coding
from memoe_ppl.design.encoding.columns.model_matrix import (
    ROLES,
    Span,
    covering_bar,
    lowest_term,
    overlaps,
    span_of,
)
from memoe_ppl.design.encoding.schema import Learnt
from memoe_ppl.design.formulas.bars import Bar
from memoe_ppl.design.formulas.expressions import Expression
from memoe_ppl.design.formulas.formula import Formulas, factors_of, part_terms
from memoe_ppl.design.formulas.terms import Term, term_text


def degree_notes(formulas: Formulas, learnt: Learnt) -> list[str]:
    """The degree of each column of a raw polynomial, whose numbers start at 0."""
    lines = []
    for factor in factors_of(formulas):
        if factor.kind == "learnt" and factor.value == "poly" and factor.settings.get("raw"):
            width = learnt.codings[factor.text].size
            degrees = ", ".join(f"[{i}] has degree {i + 1}" for i in range(width))
            lines.append(f"In {factor.text}, column {degrees}.")
    return lines


def differences_from_r(formulas: Formulas, learnt: Learnt) -> list[str]:
    """One message for each way in which R or lme4 would give other columns."""
    terms, codings, bars = part_terms(formulas), learnt.codings, formulas.parsed.bars
    lines = list(_coding_differences(terms["x"], codings, ROLES["x"]))
    for part in ("gate", "w"):
        if terms[part] != terms["x"]:
            lines += _coding_differences(terms[part], codings, ROLES[part])
    for bar in bars:
        if (cover := covering_bar(bar, bars, codings)) is not None:
            lines.append(
                f"{bar} is left out, as the columns of {cover} span it and the data cannot tell "
                "their variances apart. The likelihood is lme4's, which counts the idle parameters "
                f"too. Remove {bar}."
            )
        elif bar.correlated:
            lines += _coding_differences(bar.terms, codings, str(bar))
        else:
            lines += _double_bar_differences(bar, codings)
    lines += itertools.starmap(_overlap, overlaps(bars, codings))
    for factor in factors_of(formulas):
        lines += _setting_differences(factor, learnt)
    return lines


def _overlap(first: Bar, second: Bar, common: str) -> str:
    shared = "the intercept" if common == "1" else common
    both = f"{first} and {second} both span {shared}"
    if not second.correlated:
        return (
            f"{both}, so the second keeps only the columns that add to the first: a factor has "
            "contrasts, and its reference level no variance of its own."
        )
    if not first.correlated:
        return f"{both}, so each holds a part of its variance. Read their variances together."
    return (
        f"{both}, and the data cannot tell how its variance is split between them. The likelihood "
        "and the count of parameters are lme4's, but the entries of the two blocks of Sigma are "
        "not identified. Put the terms in one bar."
    )


def _coding_differences(
    terms: tuple[Term, ...], codings: dict[str, Coding], role: str
) -> Iterator[str]:
    whole_in_r = dict(zip(terms, _whole_in_r(terms, codings), strict=True))
    booleans = {t: [f for f in whole if codings[f.text].boolean] for t, whole in whole_in_r.items()}
    for term in filter(booleans.get, terms):
        yield (
            f"In {role}, {term_text(term)} has no column for the rows where "
            f"{booleans[term][0].text} is false. R gives one column for false and one for true: "
            f"for that write {term_text(term, as_levels=booleans[term])}."
        )
    if any(booleans.values()):
        return
    in_r: Span = set()
    for term, whole in whole_in_r.items():
        choices = [[factor, None] if factor in whole else [factor] for factor in term]
        in_r |= {frozenset(filter(None, choice)) for choice in itertools.product(*choices)}
    if extra := span_of(terms, codings) - in_r:
        text = lowest_term(extra)
        yield (
            f"In {role}, the interactions also span {text}, which R leaves out unless it is "
            f"written. Add the term {text}, and both fit the same model."
        )


def _whole_in_r(terms: tuple[Term, ...], codings: dict[str, Coding]) -> Iterator[list[Expression]]:
    """For each term, the factors that R codes by all of their levels.

    R uses contrasts where the rest of the term is part of an earlier term. Without an intercept,
    the first factor has all of its levels in any case.
    """
    needs_constant = () not in terms
    for place, term in enumerate(terms):
        whole = []
        for factor in term:
            if codings[factor.text].levels or codings[factor.text].boolean:
                rest = set(term) - {factor}
                if needs_constant or (rest and not any(rest <= set(t) for t in terms[:place])):
                    whole.append(factor)
                needs_constant = False
        yield whole


def _double_bar_differences(bar: Bar, codings: dict[str, Coding]) -> Iterator[str]:
    factors = [factor for term in bar.terms for factor in term]
    booleans = [factor for factor in factors if codings[factor.text].boolean]
    wide = [factor for factor in factors if codings[factor.text].size > 1 or factor in booleans]
    if wide:
        texts = [
            f"0 + {term_text(term, as_levels=booleans)}" if term else "1" for term in bar.terms
        ]
        separate = " + ".join(str(Bar(text, True, bar.subject)) for text in texts)
        yield (
            f"{bar} makes every column independent. lme4's || separates only the terms: it keeps "
            f"correlations within {wide[0].text}, and gives a factor or a boolean a column for "
            f"every level. For lme4's model write {separate}."
        )


def _setting_differences(factor: Expression, learnt: Learnt) -> Iterator[str]:
    base = getattr(factor.settings.get("contrasts"), "base", None)
    levels = learnt.codings[factor.text].levels or ()
    numbered = "contr.treatment(" in factor.text and type(base) is int and base in levels
    if numbered and levels.index(base) + 1 != base:
        yield (
            f"In {factor.text}, the reference is the level {base}, where R would count to level "
            f"number {base}. Write Treatment({base}) for the first, or relevel(..., ref={base})."
        )
    knots = learnt.states.get(factor.text, {}).get("knots", [])
    if knots != sorted(knots):
        yield (
            f"{factor.text} was fitted with knots out of order or beyond its ends, so its columns "
            "are not a spline. Fit the model again, with the knots in order and between the ends."
        )
