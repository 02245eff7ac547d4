"""The levels of an ordinal response, and the whole numbers that stand for them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from memoe_ppl.design.encoding.columns.factors import learn_coding, level_named
from memoe_ppl.design.formulas.expressions import Expression
from memoe_ppl.design.messages import listing
from memoe_ppl.design.tables.cleaning import Values, is_labels, label_index, plain_label
from memoe_ppl.errors import DataError

MAX_LEVELS = 60  # each has a parameter; a response with more is as good as continuous
_LARGEST_CODE = 2**50  # sets have their edges halfway between whole numbers


@dataclass(frozen=True)
class Levels:
    """Those that occur in training, lowest first.

    Whole numbers in rising order are their own `scores`. Any other label's score is its place
    among those declared, counted from 1.
    """

    labels: tuple[object, ...]
    scores: tuple[int, ...]

    @property
    def named(self) -> bool:
        return self.labels != self.scores

    def score(self, values: object, name: str) -> np.ndarray:
        """The scores of some labels; NaN where one is missing."""
        codes, distinct = pd.factorize(pd.Series(values))
        known = dict(zip(self.labels, self.scores, strict=True))
        labels = [plain_label(label) for label in distinct.tolist()]
        if unknown := [label for label in labels if label not in known]:
            raise DataError(
                f"The response {name!r} has {listing(unknown, 3)}, but its levels in training were "
                f"{listing(self.labels, 12)}, and the fit gives no other any probability. Correct "
                "the value, or merge rare levels."
            )
        return np.array([*(known[label] for label in labels), np.nan])[codes]

    def as_scores(self, values: pd.Series) -> pd.Series:
        """Labels as scores, and -inf for what is no level. Numbers that name none are scores."""
        if pd.api.types.is_numeric_dtype(values) and all(isinstance(x, str) for x in self.labels):
            return values
        known = dict(zip(self.labels, map(float, self.scores), strict=True))
        plain = values.astype(object)
        return plain.map(lambda label: known.get(plain_label(label), -np.inf), na_action="ignore")

    def within(
        self, row: np.ndarray, lower: np.ndarray, upper: np.ndarray, n_rows: int
    ) -> list[tuple[object, ...]]:
        """Each row's labels, from intervals of scores."""
        held, scores = np.zeros((n_rows, len(self.scores)), bool), np.array(self.scores)
        np.logical_or.at(held, row, (lower[:, None] <= scores) & (scores <= upper[:, None]))
        return [tuple(itertools.compress(self.labels, flags)) for flags in held]

    def label(self, scores: np.ndarray) -> pd.Categorical:
        codes = np.searchsorted(self.scores, scores)
        return pd.Categorical.from_codes(codes, label_index(list(self.labels)), ordered=True)


def learn_levels(response: Expression, values: Values, order: list[Any] | None) -> Levels:
    """`order` lists the categories of an ordered column, those without rows too."""
    distinct = values.categories if is_labels(values) else np.unique(values)
    seen, name = [plain_label(label) for label in distinct.tolist()], response.text
    whole = all(isinstance(label, int) and abs(label) < _LARGEST_CODE for label in seen)
    if "levels" in response.settings and 1 < len(seen) <= MAX_LEVELS:
        learn_coding(response, values)  # for its checks
        order = list(dict.fromkeys(level_named(x, seen) for x in response.settings["levels"]))
    if order is None and not whole and len(seen) > 1:
        raise _unordered(response, seen)
    if not 1 < len(seen) <= MAX_LEVELS:
        many = f"has {len(seen):,} levels ({listing(seen, 3)}), and the limit is {MAX_LEVELS}"
        raise DataError(
            f"The response {name!r} {many}. Merge levels, or use family='gaussian' with censor=."
            if len(seen) > 1
            else f"The response {name!r} is constant: it is {listing(seen)} in every usable row."
        )
    labels: list[Any] = sorted(seen, key=None if order is None else order.index)
    if whole and all(a < b for a, b in itertools.pairwise(labels)):
        return Levels(tuple(map(int, labels)), tuple(map(int, labels)))
    assert order is not None
    return Levels(tuple(labels), tuple(order.index(label) + 1 for label in labels))


def _unordered(response: Expression, seen: Sequence[object]) -> DataError:
    column = response.columns[0]
    text = [label for label in seen if isinstance(label, str)]
    odd = [label for label in seen if not isinstance(label, int)] or seen
    cause = f"text without an order ({listing(text)})" if text else listing(odd, 3)
    return DataError(
        f"family='ordinal' needs whole numbers or ordered categories, but the response "
        f"{response.text!r} has {cause}. If these are levels, list them from the lowest, as in "
        f"pd.Categorical(data[{column!r}], [...], ordered=True), or in the formula as "
        f"factor({column}, levels=c(...))."
    )
