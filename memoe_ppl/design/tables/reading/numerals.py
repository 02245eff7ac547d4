"""Numbers as they are written, with a decimal point or a decimal comma."""

import re

MARKS = (".", ",")

_GROUPING = " '’\u00a0\u202f"
_DIGITS = re.compile("[0-9]+([eE][0-9]+)?")
WHOLE = re.compile("[-+]?[0-9]{1,19}")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands}{_GROUPING}][0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:e[-+]?[0-9]+)?"
    return re.compile(rf"[-+−]?(?:{digits}|inf|infinity)", re.IGNORECASE | re.ASCII)


#: By decimal mark: what a number looks like, and how to respell it for `float`.
NUMBERS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
TO_PYTHON = {
    ".": str.maketrans("−", "-", "," + _GROUPING),
    ",": str.maketrans("−,", "-.", "." + _GROUPING),
}


def readings(text: str) -> dict[str, int | float]:
    """The value of `text` under each decimal mark that makes it a number."""
    plain = {m: text.translate(TO_PYTHON[m]) for m in MARKS if NUMBERS[m].fullmatch(text)}
    return {mark: int(t) if WHOLE.fullmatch(t) else float(t) for mark, t in plain.items()}


def is_code(text: str) -> bool:
    """Whether reading as a number could merge ids: 007, 12E3, or more digits than int64 holds."""
    if not _DIGITS.fullmatch(text):
        return False
    padded = text[0] == "0" and len(text) > 1
    return padded or not text.isdigit() or len(text) > 19 or int(text) >= 2**63


def are_codes(texts: list[str]) -> bool:
    """Whether a column is all digits, and some of it is lost in reading it as numbers."""
    return all(map(_DIGITS.fullmatch, texts)) and any(map(is_code, texts))
