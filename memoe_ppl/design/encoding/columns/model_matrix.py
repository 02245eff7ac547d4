"""Lay terms out as the columns of a full-rank matrix, with formulaic's names and order."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from memoe_ppl.design.encoding.columns.factors import Coding, coded_columns
from memoe_ppl.design.formulas.bars import Bar
from memoe_ppl.design.formulas.expressions import Expression
from memoe_ppl.design.formulas.formula import Formulas, part_terms
from memoe_ppl.design.formulas.terms import Term, term_text
from memoe_ppl.design.limits import MAX_DESIGN_COLUMNS, MAX_RANDOM_TERMS
from memoe_ppl.design.messages import listing
from memoe_ppl.errors import DataError

ROLES = {
    "x": "the fixed terms",
    "z": "the random terms",
    "gate": "the gate",
    "w": "random_mean",
    "covariates": "covariates",
    "subject_covariates": "subject_covariates",
    "offset": "the offset",
}

#: Factors to multiply, each flagged if it is coded by contrasts rather than by all its levels.
_Block = tuple[tuple[Expression, bool], ...]
#: A factor's text, and which of its columns: a position, or the value at each level.
_Source = tuple[str, int | np.ndarray]
#: A space of columns, as the products that make it up. A factor stands for its contrasts.
Span = set[frozenset[Expression]]


class _MatrixColumn(NamedTuple):
    name: str
    sources: tuple[_Source, ...]
    term: Term


@dataclass(frozen=True, eq=False)
class MatrixLayout:
    """The columns of one matrix: each is the product of its sources, and comes from a term."""

    names: tuple[str, ...]
    sources: tuple[tuple[_Source, ...], ...]
    terms: tuple[Term, ...]
    random_blocks: tuple[int, ...] = ()  # in z, each column's block of Sigma

    def build(self, coded: dict[str, np.ndarray], n_rows: int) -> np.ndarray:
        """Fill the matrix [n_rows, columns] from each factor's coded values."""
        matrix = np.empty((n_rows, len(self.names)))
        for j, sources in enumerate(self.sources if n_rows else ()):
            parts = [coded[f][:, k] if isinstance(k, int) else k[coded[f]] for f, k in sources]
            with np.errstate(all="ignore"):
                column = math.prod(parts[1:], start=parts[0]) if parts else 1.0
            if len(parts) > 1 and not np.isfinite(column).all():
                raise DataError(f"The product {self.names[j]!r} overflows. Rescale its columns.")
            matrix[:, j] = column
        return matrix


def lay_out(formulas: Formulas, codings: dict[str, Coding]) -> dict[str, MatrixLayout]:
    """Lay out every part. A gate with the experts' terms shares their layout."""
    terms = part_terms(formulas)
    layouts: dict[str, MatrixLayout] = {}
    for part, own in terms.items():
        if part == "z":
            layouts[part] = _random_layout(formulas.parsed.bars, codings)
        elif part == "gate" and own == terms["x"]:
            layouts[part] = layouts["x"]
        else:
            layouts[part] = _layout(part, _expand(part, own, codings))
    return layouts


def span_of(terms: tuple[Term, ...], codings: dict[str, Coding]) -> Span:
    """The space that the columns of `terms` span."""
    spanned: set[frozenset[tuple[Expression, bool]]] = set()
    for term in terms:
        _blocks(term, codings, spanned)
    return {frozenset(factor for factor, _ in block) for block in spanned}


def lowest_term(span: Span) -> str:
    """The text of the product in `span` that has fewest factors."""
    terms = sorted(span, key=lambda factors: (len(factors), sorted(f.text for f in factors)))
    return term_text(tuple(sorted(terms[0], key=lambda factor: factor.text)))


def covering_bar(bar: Bar, bars: tuple[Bar, ...], codings: dict[str, Coding]) -> Bar | None:
    """Another bar that leaves `bar` nothing to add, as `(0 + f | id)` does to `(1 | id)`."""
    span = span_of(bar.terms, codings)
    others = (other for other in bars if other != bar and other.correlated)
    return next((other for other in others if span <= span_of(other.terms, codings)), None)


def overlaps(bars: tuple[Bar, ...], codings: dict[str, Coding]) -> Iterator[tuple[Bar, Bar, str]]:
    """Pairs of bars that share part of their span, and the lowest term that they share."""
    for first, second in itertools.combinations(_kept(bars, codings), 2):
        if common := span_of(first.terms, codings) & span_of(second.terms, codings):
            yield first, second, lowest_term(common)


def random_span(formulas: Formulas, codings: dict[str, Coding]) -> MatrixLayout:
    """Columns that span z. Where bars overlap, they are fewer than those of z."""
    return _layout("z", _expand("z", part_terms(formulas)["z"], codings))


def _kept(bars: tuple[Bar, ...], codings: dict[str, Coding]) -> list[Bar]:
    return [bar for bar in bars if covering_bar(bar, bars, codings) is None]


def _random_layout(bars: tuple[Bar, ...], codings: dict[str, Coding]) -> MatrixLayout:
    """Number the blocks of Sigma, and code each `|` bar on its own, as lme4 does.

    A `||` bar has only the columns that earlier bars do not span.
    """
    for bar in bars:
        _expand("z", bar.terms, codings)  # refuses a bar too wide to compare with the others
    columns: list[_MatrixColumn] = []
    blocks: list[int] = []
    earlier: tuple[Term, ...] = ()
    for bar in _kept(bars, codings):
        own = _expand("z", bar.terms, codings, after=() if bar.correlated else earlier)
        start = max(blocks, default=-1) + 1
        blocks += [start] * len(own) if bar.correlated else range(start, start + len(own))
        columns += own
        earlier += bar.terms
    if len(columns) > MAX_RANDOM_TERMS:
        raise _too_wide("z", columns[MAX_RANDOM_TERMS].term, MAX_RANDOM_TERMS)
    return _layout("z", columns, tuple(blocks))


def _layout(
    part: str, columns: list[_MatrixColumn], random_blocks: tuple[int, ...] = ()
) -> MatrixLayout:
    names = tuple(column.name for column in columns)
    if len(set(names)) < len(names):
        twice = {name for name in names if names.count(name) > 1}
        raise DataError(f"Two columns of {ROLES[part]} are named {listing(twice)}. Rename one.")
    sources, terms = tuple(c.sources for c in columns), tuple(c.term for c in columns)
    return MatrixLayout(names, sources, terms, random_blocks)


def _expand(
    part: str, terms: tuple[Term, ...], codings: dict[str, Coding], after: tuple[Term, ...] = ()
) -> list[_MatrixColumn]:
    """The columns that `terms` add to those of the terms `after`."""
    limit = MAX_RANDOM_TERMS if part == "z" else MAX_DESIGN_COLUMNS
    columns: list[_MatrixColumn] = []
    spanned: set[frozenset[tuple[Expression, bool]]] = set()
    for term in after:
        _blocks(term, codings, spanned)
    for term in terms:
        fits = math.prod(codings[factor.text].size for factor in term) <= limit
        for block in _blocks(term, codings, spanned) if fits else ():
            if block or part not in ("covariates", "subject_covariates"):
                columns += (_MatrixColumn(*column, term) for column in _columns(block, codings))
        if not fits or len(columns) > limit:
            raise _too_wide(part, term, limit)
    return columns


def _too_wide(part: str, term: Term, limit: int) -> DataError:
    return DataError(
        f"With {':'.join(factor.text for factor in term)!r}, the columns of {ROLES[part]} "
        f"pass the limit of {limit}. Use fewer terms, or merge factor levels."
    )


def _blocks(
    term: Term, codings: dict[str, Coding], spanned: set[frozenset[tuple[Expression, bool]]]
) -> list[_Block]:
    """Return what `term` adds to the space `spanned` by earlier terms, and record it there.

    All levels of a factor span its contrasts and a constant, so a term spans one block for each
    way of choosing between the two.
    """
    choices = [[(f, True), None] if codings[f.text].levels else [(f, False)] for f in term]
    blocks = [tuple(filter(None, choice)) for choice in itertools.product(*choices)]
    new = [block for block in blocks if frozenset(block) not in spanned]
    spanned.update(map(frozenset, new))
    return _merge(new)


def _merge(blocks: list[_Block]) -> list[_Block]:
    """Join each pair `b` and `b x contrasts of f` into `b x all levels of f`."""
    merged: list[_Block] = []
    for block in sorted(blocks, key=len):
        for smaller in merged:
            extra = [item for item in block if item not in smaller]
            if len(smaller) == len(block) - 1 and len(extra) == 1 and extra[0][1]:
                joined = tuple((f, reduced and f != extra[0][0]) for f, reduced in block)
                merged = _merge([other for other in merged if other != smaller] + [joined])
                break
        else:
            merged.append(block)
    return merged


def _columns(
    block: _Block, codings: dict[str, Coding]
) -> Iterator[tuple[str, tuple[_Source, ...]]]:
    options = []
    for factor, reduced in block:
        names, matrix = coded_columns(factor, codings[factor.text], reduced)
        picks = range(len(names)) if matrix is None else matrix.T
        options.append([(name, (factor.text, k)) for name, k in zip(names, picks, strict=True)])
    for backwards in itertools.product(*options[::-1]):  # the first factor varies fastest
        chosen = backwards[::-1]
        yield ":".join(name for name, _ in chosen) or "Intercept", tuple(s for _, s in chosen)
