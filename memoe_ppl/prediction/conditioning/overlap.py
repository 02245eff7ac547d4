"""Whether one table repeats rows of another, when equal rows may also arise by chance.

Rows of one subject with equal covariates form a *cell*. Two tables can share rows only within
cells, so the equal responses there are counted and set against the number that new measurements
would give. Order and dtypes play no part, and index labels only where the values leave doubt.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from memoe_ppl.design import Design
from memoe_ppl.design.formulas.formula import factors_of, response_of
from memoe_ppl.estimation.fitting.solution import Solution

_BEYOND_CHANCE = 1e-3  # ties that chance gives more rarely than this are repeats
_UNLIKELY = 0.05  # below this, labels that merely count the rows are taken to agree
_NEARLY_ALL = 0.9  # of the possible ties beyond chance; corrected values may explain the rest
_FEW_BY_CHANCE = 1 / 3  # with a smaller share of chance ties, leaving all out is the lesser error
_ALMOST_NONE = 0.01  # the same where no cell has two rows, so that chance is poorly known
_CHANCE_ERROR = 0.3  # an excess this small may be an error in the expected number of ties
_SINGLE_PRECISION = 2e-7  # relative; what a file of 32-bit floats changes
_CLOSE = 1e-4  # in standard deviations; values further apart differ, however large they are
_MOST_DIGITS = 7  # finer rounding is within single precision
_BACKGROUND_ROWS = 20_000  # enough to learn how often responses tie
_WHOLE = 1e-6  # a multiple this near a whole number is one, but for rounding
_NO_CHANCE = 1e-12  # a floor for probabilities that divide, or whose logarithms are added
_CONCENTRATIONS = 1e-3, 1e8  # of a beta-binomial; beyond them it hardly changes, and loses digits


class Overlap(NamedTuple):
    """What a second table holds of a first."""

    tied: np.ndarray  # for each row of the second, whether it pairs off with an equal one
    repeats: bool  # whether those are best taken as the very same rows
    certain: bool
    absent: int  # the first's rows, of subjects in the second, that have no partner
    chance: float  # that new measurements would tie so often; 0 if labels or visits settle it


class _Rows(NamedTuple):
    """Three tables end to end: 0 the first, 1 the second, 2 some of the training rows."""

    table: np.ndarray
    subject: np.ndarray
    covariates: list[np.ndarray]
    responses: list[np.ndarray]
    label: np.ndarray
    named: tuple[bool, bool]  # whether the first's and the second's labels do more than count


class _Ties(NamedTuple):
    tied: np.ndarray
    possible: int
    expected: float
    chance: float  # of so many ties or more
    cells_are_visits: bool  # subjects have several rows, but never two in a cell
    replicated: bool  # some cell has two rows of one table

    @property
    def found(self) -> int:
        return int(self.tied.sum())


def find_overlap(solution: Solution, first: Design, second: Design, owner: np.ndarray) -> Overlap:
    """`owner` gives each subject of `second` its number in `first`, or -1."""
    shared = int(np.isin(first.subject, owner).sum())
    if not shared:
        return Overlap(np.zeros(len(second.y), bool), False, True, 0, 1.0)
    rows = _stack(solution, first, second, owner)
    exact = _judge(rows, shared)
    if exact.repeats and exact.certain and not exact.absent:
        return exact
    coarse = [[_rounded_alike(c, rows.table) for c in part] for part in rows[2:4]]
    rounded = _judge(rows._replace(covariates=coarse[0], responses=coarse[1]), shared)
    # Rounding makes ties of its own, so it must explain far more than the exact values do.
    explains = rounded.absent <= (1 - _NEARLY_ALL) * exact.absent or not exact.repeats
    return rounded if rounded.repeats and rounded.certain and explains else exact


def same_visits(solution: Solution, first: Design, second: Design, owner: np.ndarray) -> int:
    """How many rows of `first` are in `second`, judged without their responses."""
    if not np.isin(first.subject, owner).any():
        return 0
    rows = _stack(solution, first, second, owner, responses=False)
    cell = _groups(rows.subject, *map(_codes, rows.covariates))
    if not _cells_are_visits(rows, cell):
        if not any(rows.named):
            return 0
        cell = _groups(cell, rows.label)
    return int(np.isin(cell[rows.table == 0], cell[rows.table == 1]).sum())


def _judge(rows: _Rows, shared: int) -> Overlap:
    cell = _groups(rows.subject, *map(_codes, rows.covariates))
    value = _groups(*map(_codes, rows.responses))
    ties = _count_ties(rows, cell, value)
    count, absent = ties.found, shared - ties.found

    def verdict(repeats: bool, certain: bool, chance: float = ties.chance) -> Overlap:
        return Overlap(ties.tied, repeats, certain, absent, chance)

    if not count or (not absent and ties.chance < _BEYOND_CHANCE):
        return verdict(count > 0, certain=True)

    # Some of the first's rows are absent, or few are there to judge by.
    labelled = _count_ties(rows, cell, value, rows.label)
    labels_agree = labelled.found == labelled.possible and labelled.chance < _BEYOND_CHANCE
    rest_by_chance = count - labelled.found <= ties.expected + 3 * np.sqrt(ties.expected)
    if labels_agree and rest_by_chance and (absent or labelled.found == count):
        return Overlap(labelled.tied, True, True, shared - labelled.found, labelled.chance)
    excess, room = count - ties.expected, ties.possible - ties.expected
    if ties.chance < _BEYOND_CHANCE:
        if ties.expected <= _ALMOST_NONE * count or excess >= _NEARLY_ALL * room:
            return verdict(True, certain=True)
        if excess > _CHANCE_ERROR * min(ties.expected, room):
            few = ties.replicated and ties.expected <= _FEW_BY_CHANCE * count
            return verdict(few, certain=False)
    if count < ties.possible:
        return verdict(False, certain=True)

    # Every row that could tie does, but chance might have done that.
    same_labels = labelled.found == count and (any(rows.named) or labelled.chance < _UNLIKELY)
    if same_labels or ties.cells_are_visits:
        return verdict(True, certain=False, chance=0.0)
    return verdict(not absent and ties.chance < 0.5 and not rows.named[1], certain=False)


def _count_ties(
    rows: _Rows, cell: np.ndarray, value: np.ndarray, label: np.ndarray | None = None
) -> _Ties:
    """With `label`, only rows that have the same one can pair off."""
    first, second, size = rows.table == 0, rows.table == 1, len(cell)
    place = cell if label is None else _groups(cell, label)
    kind = _groups(place, value)
    copy = pd.Series(kind).groupby([rows.table, kind]).cumcount().to_numpy()
    equal = np.bincount(kind[first], minlength=size)
    tied = copy[second] < equal[kind[second]]
    ours, theirs = (np.bincount(place[table], minlength=size) for table in (first, second))

    # New responses come from a Polya urn: the cell's own, and `others` of the training table's.
    replicated, frequency = _pairs(rows, cell) > 0, _frequencies(value, rows.table == 2)
    unit = cell if replicated else rows.subject
    anywhere = frequency[rows.table == 2].mean()
    within = (_pairs(rows, _groups(unit, value)) + anywhere) / (_pairs(rows, unit) + 1)
    others = np.clip((1 - within) / max(within - anywhere, _NO_CHANCE), *_CONCENTRATIONS)
    at = first & (theirs[place] > 0)
    alike = equal[kind[at]] + others * frequency[at]
    unlike = ours[place[at]] + others - alike
    cases = np.column_stack([copy[at], theirs[place[at]], alike, unlike])
    distinct, which = np.unique(cases, axis=0, return_inverse=True)
    each = np.clip(scipy.stats.betabinom.sf(*distinct.T), _NO_CHANCE, 1)[which.ravel()]
    chance = np.exp(np.log(each).sum())
    if tied.sum() < len(each):  # equal probabilities give the heaviest tail (Hoeffding, 1956)
        chance = scipy.stats.binom.sf(tied.sum() - 1, len(each), each.mean())
    possible = int(np.minimum(ours, theirs).sum())
    return _Ties(tied, possible, each.sum(), chance, _cells_are_visits(rows, cell), replicated)


def _frequencies(value: np.ndarray, training: np.ndarray) -> np.ndarray:
    """Each value's share of the other training rows; Good and Turing's for a rare value."""
    counts = np.bincount(value[training], minlength=len(value))
    rare = min(1, (2 * np.sum(counts == 2) + 1) / (np.sum(counts == 1) + 1))
    return np.maximum(counts[value] - 1, rare) / (training.sum() + 1)


def _pairs(rows: _Rows, group: np.ndarray) -> float:
    """The pairs of rows in one group, within the second table or within the training rows."""
    sizes = np.concatenate([np.bincount(group[rows.table == table]) for table in (1, 2)])
    return float(sizes @ (sizes - 1) / 2)


def _cells_are_visits(rows: _Rows, cell: np.ndarray) -> bool:
    return _pairs(rows, cell) == 0 < _pairs(rows, rows.subject)


def _stack(
    solution: Solution, first: Design, second: Design, owner: np.ndarray, responses: bool = True
) -> _Rows:
    training, formulas = solution.design, solution.encoder.formulas
    outcome = response_of(formulas).columns
    inputs = {name for factor in factors_of(formulas) for name in factor.columns}
    kept = np.isin(first.subject, owner)
    every = -(-len(training.y) // _BACKGROUND_ROWS)
    sample = training.subject % every == 0
    tables = first.table[kept], second.table, training.table[sample]
    unknown = len(first.w) + np.arange(len(owner))
    subject = [
        first.subject[kept],
        np.where(owner >= 0, owner, unknown)[second.subject],
        -1 - training.subject[sample],
    ]

    def column(name: str) -> np.ndarray:
        parts = [table[name].to_numpy() for table in tables]
        if any(isinstance(v, str) for v in training.table[name].dropna().iloc[:1]):
            return pd.factorize(np.concatenate(parts).astype(str))[0]
        return np.concatenate([pd.Series(p).to_numpy(float, na_value=np.nan) for p in parts])

    labels = np.concatenate([table.index.to_flat_index().to_numpy(object) for table in tables])
    return _Rows(
        np.repeat(range(3), [len(table) for table in tables]),
        _groups(np.concatenate(subject)),
        [column(name) for name in sorted(inputs - {formulas.subject_column})],
        [column(name) for name in outcome if responses],
        pd.factorize(labels)[0],
        (_is_named(first.index), _is_named(second.index)),
    )


def _is_named(index: pd.Index) -> bool:
    return not index.equals(pd.RangeIndex(len(index)))


def _groups(*codes: np.ndarray) -> np.ndarray:
    """Number the distinct combinations from 0."""
    group = np.zeros(len(codes[0]), np.int64)
    for code in codes:
        group = pd.factorize(group * len(code) + pd.factorize(code)[0])[0]
    return group


def _codes(column: np.ndarray) -> np.ndarray:
    """Equal codes for numbers that differ by no more than a trip through a file changes them."""
    if column.dtype.kind != "f":
        return column
    values, place = np.unique(column, return_inverse=True)
    slack = np.minimum(_SINGLE_PRECISION * np.abs(values[1:]), _CLOSE * np.nanstd(values))
    return np.cumsum(np.append(0, ~(np.diff(values) <= slack)))[place]


def _rounded_alike(column: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The column to as few decimals, or significant digits, as the coarser of two tables has."""
    if column.dtype.kind != "f":
        return column
    decade = 10 ** np.ceil(np.log10(np.where(column == 0, 1, np.abs(column))))
    step = np.zeros(len(column))
    for own in (table == 0, table == 1):
        for unit in (np.ones(len(column)), decade):
            for digits in range(_MOST_DIGITS + 1):
                multiples = column[own] / unit[own] * 10.0**digits
                if not (np.abs(multiples - np.round(multiples)) > _WHOLE).any():
                    step = np.maximum(step, unit / 10.0**digits)
                    break
    return np.where(step > 0, np.round(column / np.where(step > 0, step, 1)) * step, column)
