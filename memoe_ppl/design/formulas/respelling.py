"""Respell a formula of an earlier format, so that it keeps the meaning that it was fitted with."""

import re

from memoe_ppl.design.formulas.formula import distinct_offsets, parse_formula, sort_pieces, sum_of
from memoe_ppl.design.formulas.syntax import NAME, inside, outline, split
from memoe_ppl.design.formulas.terms import signed_pieces


def bracket_logic(text: str) -> str:
    """Write `a & b == 0` as `(a & b) == 0`: in format 1, & and | bind tighter than comparisons."""
    for group in reversed(list(re.finditer(r"(?<=[({])_+(?=[)}])", outline(text)))):
        start, end = group.span()
        text = text[:start] + bracket_logic(text[start:end]) + text[end:]
    shape = outline(text)
    for side in reversed(list(re.finditer("[^,<>=!]+", shape))):
        start, end = side.span()
        compared = set(shape[start - 1 : start] + shape[end : end + 1]) & set("<>=!")
        if compared and re.search("[&|]", side[0]):
            operand = text[start:end]
            text = (
                text[:start] + operand.replace(operand.strip(), f"({operand.strip()})") + text[end:]
            )
    return text


def with_one_bar(text: str) -> str:
    """Join the bar terms under one `||`: in format 1, several bars make all columns independent."""
    parsed = parse_formula(text)
    subject = str(parsed.subject)
    subject = subject if re.fullmatch(NAME, subject) else f"`{subject}`"
    offset = f" + offset({parsed.offset})" if parsed.offset else ""
    return f"{parsed.response} ~ {parsed.fixed}{offset} + ({parsed.random} || {subject})"


def with_one_offset(text: str) -> str:
    """Write repeated offsets as one sum: up to format 2, each of them counts."""
    response, _, right = split(text, "~")
    offsets = sort_pieces(right)[2]
    if offsets == distinct_offsets(offsets):
        return text
    others = [f"{sign} {p}" for sign, p in signed_pieces(right) if not inside(p, "offset")]
    pieces = " ".join([*others, f"+ offset({sum_of(offsets)})"])
    return f"{response} ~ {pieces.removeprefix('+ ')}"
