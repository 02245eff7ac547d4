"""Quotes and brackets in formula text."""

import re

from memoe_ppl.design.limits import MAX_FORMULA_LENGTH, MAX_NESTING
from memoe_ppl.design.messages import show
from memoe_ppl.errors import DataError

QUOTED = r"""`[^`]*`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.])"
# Dots as in R's names, and combining accents, which \w leaves out.
NAME = r"[\w.\u0300-\u036f]+"
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


def check_text(text: object, role: str) -> str:
    """Return the formula `text`, or refuse one that is no string or too long."""
    if not isinstance(text, str):
        raise DataError(f"{role} must be a formula in a string, not {show(text)}.")
    if len(text) > MAX_FORMULA_LENGTH:
        raise DataError(
            f"{role} has {len(text):,} characters; the limit is {MAX_FORMULA_LENGTH:,}. "
            "Use fewer terms or shorter column names."
        )
    return text


def outline(text: str) -> str:
    """Overwrite with "_" all that is quoted or inside brackets, keeping every position."""
    plain = re.sub(QUOTED, lambda match: "_" * len(match[0]), text, flags=re.DOTALL)
    if stray := re.search("[`'\"]", plain):
        raise DataError(f"The quote {stray[0]} is never closed in {show(text)}.")
    expected: list[str] = []
    out = []
    for char in plain:
        if char in ")]}" and (not expected or expected.pop() != char):
            raise DataError(f"The bracket {char!r} closes nothing in {show(text)}.")
        out.append("_" if expected else char)
        if char in _CLOSERS:
            expected.append(_CLOSERS[char])
        if len(expected) > MAX_NESTING:
            raise DataError(f"Brackets nest more than {MAX_NESTING} deep in {show(text)}.")
    if expected:
        raise DataError(f"A closing {expected[-1]!r} is missing in {show(text)}.")
    return "".join(out)


def split(text: str, separator: str) -> list[str]:
    """Split at a pattern outside quotes and brackets: pieces alternate with separators."""
    pieces, start = [], 0
    for match in re.finditer(separator, outline(text)):
        pieces += [text[start : match.start()].strip(), match[0]]
        start = match.end()
    return [*pieces, text[start:].strip()]


def inside(text: str, function: str = "") -> str | None:
    """Return what the brackets hold if `text` is exactly `function(...)`."""
    match = re.fullmatch(rf"{function}\s*\((_*)\)", outline(text))
    return text[match.start(1) : match.end(1)].strip() if match else None
