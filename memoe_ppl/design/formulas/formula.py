"""lme4-style formulas, checked without any data."""

from dataclasses import dataclass, field
from functools import lru_cache

from memoe_ppl.design.formulas.bars import Bar, join_bars, parse_bars
from memoe_ppl.design.formulas.expressions import Expression, parse_expression
from memoe_ppl.design.formulas.left_side import Censor, check_censor, limits_of, parse_response
from memoe_ppl.design.formulas.syntax import check_text, inside, split
from memoe_ppl.design.formulas.terms import Term, is_factor, parse_terms, signed_pieces
from memoe_ppl.design.messages import listing, show
from memoe_ppl.errors import DataError

PARTS = ("x", "z", "gate", "w", "covariates", "subject_covariates", "offset")
NAME_LISTS = ("observed", "subject_observed", "further_effects")


@dataclass(frozen=True)
class Formula:
    """The pieces of `response ~ fixed + offset(offset) + (random | subject)`.

    With several bar terms, `random` is the sum of their terms and `bars` holds each as written.
    `correlated` says whether Sigma is one whole block: it is False for `||` and for several bars.
    """

    response: str
    fixed: str
    random: str | None = None
    subject: str | None = None
    correlated: bool = True
    offset: str | None = None
    bars: tuple[Bar, ...] = field(default=(), compare=False)


def parse_formula(text: str) -> Formula:
    """Split an lme4-style formula into its pieces.

    Parameters
    ----------
    text
        For example ``"y ~ t + age + (1 + t | id)"``.

    Raises
    ------
    DataError
        For bad syntax, a function that is not allowed, or more than one grouping factor.
    """
    return _parse(check_text(text, "The formula"))


@lru_cache(maxsize=512)
def _parse(text: str) -> Formula:
    sides = split(text, "~")
    if len(sides) != 3 or not sides[0]:
        raise DataError(f"{show(text)} needs a response and one '~', as in 'y ~ t + (1 | id)'.")
    response, _, right = sides
    if not is_factor(response):
        raise DataError(
            f"The response {show(response)} must be one column. Put arithmetic inside I(), "
            "and a name with spaces or symbols in `backticks`."
        )
    parse_response(response)
    _refuse_bare_bar(response, right)
    fixed, pieces, offsets = sort_pieces(right)
    parse_terms(fixed)
    offset = sum_of(distinct_offsets(offsets)) or None
    if offset is not None:
        parse_expression(offset)
    if not pieces:
        return Formula(response, fixed, offset=offset)
    bars = parse_bars(pieces)
    correlated = len(bars) == 1 and bars[0].correlated
    return Formula(response, fixed, join_bars(bars), bars[0].subject, correlated, offset, bars)


def distinct_offsets(offsets: list[str]) -> list[str]:
    """As in R, an offset that is written twice counts once."""
    first: dict[str, str] = {}
    for offset in offsets:
        first.setdefault(parse_expression(offset).text, offset)
    return list(first.values())


def sum_of(offsets: list[str]) -> str:
    return " + ".join(f"({offset})" if len(offsets) > 1 else offset for offset in offsets)


def sort_pieces(right: str) -> tuple[str, list[list[str]], list[str]]:
    """Separate fixed terms, bar terms and offsets."""
    fixed, bars, offsets = [], [], []
    for sign, piece in signed_pieces(right):
        bar = split(inside(piece) or "", r"\|\|?")
        offset = inside(piece, "offset")
        if len(bar) == 1 and not offset:
            fixed.append(f"{sign} {piece}")
        elif sign == "-" or len(bar) > 3:
            raise DataError(
                f"Cannot read '{sign} {piece}'. Add a random term as + (1 + t | id), "
                "and an offset as + offset(column)."
            )
        elif offset:
            offsets.append(offset)
        else:
            bars.append(bar)
    return " ".join(fixed).removeprefix("+ ") or "1", bars, offsets


def _refuse_bare_bar(response: str, right: str) -> None:
    fixed, *rest = split(right, r"\|\|?")
    if rest:
        subject = rest[-1]
        raise DataError(
            f"{show(f'{response} ~ {right}')} has a bar outside brackets. To give each subject one "
            f"expert, as flexmix does, write MoE({f'{response} ~ {fixed}'!r}, "
            f"subject={subject.strip('`')!r}, labels='subject'). A random term goes in brackets: "
            f"{response} ~ {fixed} + (1 | {subject})."
        )


def _one_sided(text: str, role: str) -> tuple[Term, ...]:
    sides = split(check_text(text, role), "~")
    if len(sides) > 3 or (len(sides) == 3 and sides[0]):
        raise DataError(f"{role} takes no response: write '~ {sides[-1]}', not {show(text)}.")
    return parse_terms(sides[-1])


@dataclass(frozen=True)
class Formulas:
    """Every formula of a model, validated on construction.

    Parameters
    ----------
    mean
        The lme4-style formula that gives y, x, z, the offset and the subject column.
    gate
        One-sided formula of the gate. None means the experts' fixed terms.
    random_mean
        One-sided formula of w, constant within a subject. None gives no columns.
    covariates
        One-sided formula of extra columns for a user-written program; no intercept is kept.
    subject
        The id column, when `mean` has no bar term. With neither, each row is a subject.
    gate_per_subject
        Whether the gate's columns must be constant within a subject.
    subject_covariates
        As `covariates`, for columns that are constant within a subject.
    observed, subject_observed
        The names of further columns that a program observes, by row and by subject.
    further_effects
        The names of random effects that no bar term has. Each has a column of zeros in z.
    censor
        The response's lower and upper limit, each a number, a column's name or None.
    """

    mean: str
    gate: str | None = None
    random_mean: str | None = None
    covariates: str | None = None
    subject: str | None = None
    gate_per_subject: bool = False
    subject_covariates: str | None = None
    observed: tuple[str, ...] = ()
    subject_observed: tuple[str, ...] = ()
    further_effects: tuple[str, ...] = ()
    censor: Censor | None = None

    def __post_init__(self) -> None:
        for role in NAME_LISTS:
            object.__setattr__(self, role, as_names(getattr(self, role), role))
        object.__setattr__(self, "censor", check_censor(self.censor))
        grouping = self.parsed.subject
        if self.subject is not None and not isinstance(self.subject, str):
            raise DataError(f"subject must be the name of a column, not {show(self.subject)}.")
        if grouping is not None and self.subject not in (None, grouping):
            raise DataError(
                f"subject={self.subject!r} conflicts with the formula, which groups by "
                f"{grouping!r}. Leave subject out."
            )
        terms = part_terms(self)
        if terms["w"] and grouping is None:
            raise DataError("random_mean needs random effects: add a term such as (1 | id).")
        outcome = response_of(self).columns
        for part in ("x", "z", "gate", "w"):
            if any(factor.columns == outcome for term in terms[part] for factor in term):
                raise DataError(
                    f"The response {listing(outcome)} is also used as a covariate. Remove it; "
                    "a baseline or lagged value needs a column of its own."
                )
        for limit in limits_of(self.censor) if self.censor else ():
            if set(limit.columns) & set(outcome) and len(outcome) == 1:
                raise DataError(
                    f"censor= names the response {listing(outcome)}, so every row would be "
                    "censored. Name a column that holds each row's limit."
                )
        for name in self.all_observed:
            if name in (*outcome, self.subject_column) or self.all_observed.count(name) > 1:
                raise DataError(
                    f"{name!r} is named as an observed column, but is also the response, the id or "
                    "another observed column. Each is observed once; leave it out."
                )
        if self.further_effects and grouping is None:
            raise DataError("further_effects needs random effects: add a term such as (1 | id).")

    @property
    def all_observed(self) -> tuple[str, ...]:
        return self.observed + self.subject_observed

    @property
    def parsed(self) -> Formula:
        """The pieces of `mean`."""
        return parse_formula(self.mean)

    @property
    def subject_column(self) -> str | None:
        """The id column, from the bar term or from `subject`."""
        return self.parsed.subject or self.subject


def as_names(given: object, role: str) -> tuple[str, ...]:
    """One name or several, in an order that can be relied on."""
    names = () if given is None else (given,) if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise DataError(f"{role} must be a name or a list of names, not {show(given)}.")
    return tuple(names)


def response_of(formulas: Formulas) -> Expression:
    """The left side of the main formula."""
    return parse_response(formulas.parsed.response)


def part_terms(formulas: Formulas) -> dict[str, tuple[Term, ...]]:
    """The terms of each of `PARTS`."""
    parsed = formulas.parsed
    fixed = parse_terms(parsed.fixed)

    def optional(role: str, default: tuple[Term, ...] = ()) -> tuple[Term, ...]:
        text = getattr(formulas, role)
        return default if text is None else _one_sided(text, role)

    return {
        "x": fixed,
        "z": tuple(term for bar in parsed.bars for term in bar.terms),
        "gate": optional("gate", fixed),
        "w": optional("random_mean"),
        "covariates": optional("covariates"),
        "subject_covariates": optional("subject_covariates"),
        "offset": ((parse_expression(parsed.offset),),) if parsed.offset else (),
    }


def factors_of(formulas: Formulas, parts: tuple[str, ...] = PARTS) -> list[Expression]:
    """The distinct factors that the given parts use."""
    terms = part_terms(formulas)
    return list(dict.fromkeys(f for part in parts for term in terms[part] for f in term))
