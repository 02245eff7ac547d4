"""Expand the right side of a formula, such as `a * b - 1`, into its terms."""

import re
from collections.abc import Container, Iterable
from functools import lru_cache

from memoe_ppl.design.formulas.expressions import Expression, parse_expression
from memoe_ppl.design.formulas.syntax import NAME, NUMBER, inside, outline, split
from memoe_ppl.design.limits import MAX_DESIGN_COLUMNS
from memoe_ppl.design.messages import show
from memoe_ppl.errors import DataError

#: The factors whose product the term is. The intercept has none.
Term = tuple[Expression, ...]


@lru_cache(maxsize=512)
def parse_terms(text: str) -> tuple[Term, ...]:
    """Return the terms in formulaic's order: by degree, then as written."""
    return tuple(sorted(_sum(text, [()]), key=len))


def term_text(term: Term, as_levels: Container[Expression] = ()) -> str:
    """Write a term as it could be typed, with the factors `as_levels` inside C()."""

    def typed(factor: Expression) -> str:
        if factor.kind == "column" and factor.text == factor.value:
            text = factor.text if re.fullmatch(NAME, factor.text) else f"`{factor.text}`"
        else:
            text = f"I({factor.text})" if factor.kind == "operator" else factor.text
        return f"C({inside(text, 'I') or text})" if factor in as_levels else text

    return ":".join(map(typed, term)) or "1"


def signed_pieces(text: str) -> list[tuple[str, str]]:
    """Split a sum into pairs of "+" or "-" and the text that follows it."""
    pieces = ["+", *split(text, r"[-+](?:\s*[-+])*")]
    pairs = list(zip(pieces[::2], pieces[1::2], strict=True))
    if len(pairs) > 1 and not pairs[0][1]:
        del pairs[0]
    if not all(piece for _, piece in pairs):
        raise DataError(f"A term is missing in {show(text)}. For an intercept alone write 1.")
    return [("-" if signs.count("-") % 2 else "+", piece) for signs, piece in pairs]


def is_factor(text: str) -> bool:
    """Whether `text` is one column name, one call, or one expression in braces."""
    if text.startswith("`"):
        return re.fullmatch("`[^`]+`", text) is not None
    shape = rf"(?!{NUMBER})(?:{NAME}::)?{NAME}(\s*\(_*\))?|\{{_*\}}"
    return text[:1] not in "'\"" and text != "." and bool(re.fullmatch(shape, outline(text)))


def parse_factor(text: str) -> Expression:
    """Parse text for which `is_factor` holds."""
    return parse_expression(text[1:-1].strip() if text.startswith("{") else text)


def _sum(text: str, terms: list[Term]) -> list[Term]:
    for sign, piece in signed_pieces(text):
        if piece in ("0", "1"):
            wanted = (sign == "+") == (piece == "1")
            terms = [()] * wanted + [term for term in terms if term]
        elif sign == "+":
            terms = _unique([*terms, *_product(piece)])
        else:
            removed = set(map(frozenset, _product(piece)))
            if not removed & set(map(frozenset, terms)):
                raise DataError(
                    f"In {show(text)}, '- {piece}' removes a term that is not there. "
                    "For a difference write I(a - b); put a name with a hyphen in backticks."
                )
            terms = [term for term in terms if frozenset(term) not in removed]
    return terms


def _product(text: str) -> list[Term]:
    first, *rest = split(text, r"(?<!\*)\*(?!\*)|/")
    terms = _interaction(first, text)
    for operator, piece in zip(rest[::2], rest[1::2], strict=True):
        right = _interaction(piece, text)
        if operator == "*":
            terms = _unique([*terms, *right, *_cross(terms, right, text)])
        else:
            parents = tuple(dict.fromkeys(factor for term in terms for factor in term))
            terms = _unique([*terms, *_cross([parents], right, text)])
    return terms


def _interaction(text: str, context: str) -> list[Term]:
    if re.search(r"%in%\s*(c\s*\(|\[|[0-9])", outline(text)):
        raise DataError(f"Between terms, %in% nests one in another. For a test write I({text}).")
    pieces = split(text, "(?<!:):(?!:)|%in%")[::2]
    first, *rest = (_power(piece, context) for piece in pieces)
    for right in rest:
        first = _cross(first, right, context)
    return first


def _cross(left: list[Term], right: list[Term], context: str) -> list[Term]:
    if left == right and len(left) == 1:
        raise DataError(
            f"In {show(context)} a term is crossed with itself, which changes nothing. "
            "For a square write I(t**2)."
        )
    return _unique(tuple(dict.fromkeys(a + b)) for a in left for b in right)


def _power(text: str, context: str) -> list[Term]:
    base, *rest = split(text, r"\^|\*\*")
    terms = _atom(base, context)
    if not rest:
        return terms
    if len(rest) > 2 or sum(map(bool, terms)) < 2 or not re.fullmatch("[1-9][0-9]?", rest[1]):
        raise DataError(
            f"In a formula {show(text)} is not a power: '{rest[0]}' crosses terms. "
            f"Write I({base}**{rest[1]})."
        )
    crossed = terms
    for _ in range(min(int(rest[1]), len(terms)) - 1):
        crossed = _cross(crossed, terms, context)
    return crossed


def _atom(text: str, context: str) -> list[Term]:
    if (group := inside(text)) is not None:
        if {"0", "1"} & {piece for _, piece in signed_pieces(group)}:
            raise DataError(
                f"{show(text)} has a 0 or 1 inside brackets. For arithmetic write I{text}; "
                "set the intercept outside the brackets."
            )
        return _sum(group, [])
    if is_factor(text):
        return [(parse_factor(text),)]
    if "|" in outline(text):
        advice = "A random term is added in brackets to the main formula: y ~ t + (1 + t | id)."
    elif re.fullmatch(NUMBER, text):
        advice = "Arithmetic goes inside I(), as in I(t / 12)."
    elif text == ".":
        advice = "List the columns; '.' for all others is not supported."
    else:
        advice = "Join terms with '+', and put a name with spaces or symbols in `backticks`."
    where = "" if text == context else f" in {show(context)}"
    raise DataError(f"Cannot read the term {show(text)}{where}. {advice}")


def _unique(terms: Iterable[Term]) -> list[Term]:
    seen: dict[frozenset[Expression], Term] = {}
    for term in terms:
        seen.setdefault(frozenset(term), term)
        if len(seen) > MAX_DESIGN_COLUMNS:
            raise DataError(
                f"The formula expands to more than the limit of {MAX_DESIGN_COLUMNS} design "
                "columns. Use fewer terms or interactions."
            )
    return list(seen.values())
