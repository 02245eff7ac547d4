"""Respell a formula from saved format 1, so that it keeps the meaning that it was fitted with."""

import re

from memoe_ppl.design.formulas.formula import parse_formula
from memoe_ppl.design.formulas.syntax import NAME, outline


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
