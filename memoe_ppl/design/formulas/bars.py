"""Bar terms such as `(1 + t | id)`: each is a block of Sigma, independent of the others."""

import re
from typing import NamedTuple

from memoe_ppl.design.formulas.syntax import NAME, inside, outline, split
from memoe_ppl.design.formulas.terms import Term, parse_terms, signed_pieces, term_text
from memoe_ppl.design.limits import MAX_RANDOM_TERMS
from memoe_ppl.design.messages import listing, show
from memoe_ppl.errors import DataError

_ONE_LEVEL = (
    "Group by the subject alone, and enter the other as a fixed term with C(). If each arm or site "
    "numbers its subjects afresh, the subject is the pair of both columns: (1 | site:id)."
)


class Bar(NamedTuple):
    """One bar term. `text` stands before the bar, and `correlated` is False for `||`."""

    text: str
    correlated: bool
    subject: str

    @property
    def terms(self) -> tuple[Term, ...]:
        return parse_terms(self.text)

    def __str__(self) -> str:
        return f"({self.text} {'|' if self.correlated else '||'} {self.subject})"


def parse_bars(pieces: list[list[str]]) -> tuple[Bar, ...]:
    """Check bar terms given as [terms, bar, grouping], and order them as their lowest terms are."""
    bars = [Bar(text, bar == "|", _grouping(group)) for text, bar, group in pieces]
    subjects = list(dict.fromkeys(bar.subject for bar in bars))
    if len(subjects) > 1:
        raise DataError(
            f"Only one grouping factor is supported, but the formula has {listing(subjects)}. "
            + _ONE_LEVEL
        )
    seen: set[frozenset[object]] = set()
    for bar in bars:
        for term in bar.terms:
            if frozenset(term) in seen:
                raise DataError(
                    f"{term_text(term) if term else 'The intercept'} stands in several bar terms, "
                    "whose variances could not be told apart. Keep it in one: write "
                    "(1 | id) + (0 + t | id) for independent random effects, or (1 + t | id) for "
                    "correlated ones."
                )
            seen.add(frozenset(term))
        if not bar.terms or len(seen) > MAX_RANDOM_TERMS:
            raise DataError(
                f"With {show(bar.text)} there are {len(seen) if bar.terms else 0} random terms; "
                f"a bar needs at least 1, and the limit is {MAX_RANDOM_TERMS}."
            )
    return tuple(sorted(bars, key=lambda bar: len(bar.terms[0])))


def join_bars(bars: tuple[Bar, ...]) -> str:
    """The terms of all the bars as one sum, such as `1 + t` for `(1 | id) + (0 + t | id)`."""
    if len(bars) == 1:
        return bars[0].text
    joined = ["1" if () in bars[0].terms else "0"]
    for bar in bars:
        slopes = [f"{sign} {p}" for sign, p in signed_pieces(bar.text) if p not in ("0", "1")]
        if any(slope.startswith("-") for slope in slopes):  # it removes from its own bar only
            slopes = [f"+ ({' '.join(slopes).removeprefix('+ ')})"]
        joined += slopes
    return " ".join(joined)


def _grouping(text: str) -> str:
    """The id column; or the columns that make the id together, joined by colons."""
    parts = [inside(part, r"(?:as\.factor|factor|C)") or part for part in split(text, ":")[::2]]
    if all(re.fullmatch(f"`[^`]+`|{NAME}", part) for part in parts):
        return ":".join(part.strip("`") for part in parts)
    if re.search("[/+*]|%in%", outline(text)):
        raise DataError(
            f"Nested or crossed grouping factors, as in {show(text)}, are not supported. "
            + _ONE_LEVEL
        )
    raise DataError(
        f"After the bar comes the name of the subject column, not {show(text)}. "
        "Put a name with spaces or symbols in `backticks`."
    )
