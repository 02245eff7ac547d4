"""Number the subjects, and recognise their ids in another table."""

import functools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Container, Iterable, Sequence

import numpy as np
import pandas as pd

from memoe_ppl.design.messages import count, listing, show
from memoe_ppl.design.tables.cleaning import (
    Values,
    check_exact_ids,
    is_labels,
    label_index,
    label_order,
    plain_label,
    read_columns,
)
from memoe_ppl.design.tables.frames import find_columns, has_column
from memoe_ppl.errors import DataError, TableWarning, warn

ROUNDING = 1e-13  # relative to a column's size: what float64 arithmetic leaves behind

_DIGITS = re.compile(r"\+?(-?)0*([0-9]+?)(?:\.0*|(\.[0-9]*?)0*)?")


def number_subjects(ids: Values, missing: np.ndarray, name: str) -> tuple[np.ndarray, pd.Index]:
    """Return each row's code and the sorted ids. Each row without an id is a subject, last."""
    present = ids[~missing]
    if is_labels(present):
        labels = present.remove_unused_categories()
        levels = labels.categories.tolist()
        check_distinct(levels, f"The id column {name!r}")
        order = sorted(range(len(levels)), key=lambda i: label_order(levels[i]))
        known, distinct = np.argsort(order)[labels.codes], label_index([levels[i] for i in order])
    else:
        known, distinct = pd.factorize(present, sort=True)
    codes = np.empty(len(missing), dtype=np.int64)
    codes[~missing] = known
    codes[missing] = len(distinct) + np.arange(missing.sum())
    if missing.any():
        distinct = pd.Index(pd.Index(distinct).tolist() + [None] * missing.sum(), dtype=object)
    return codes, pd.Index(distinct, dtype=distinct.dtype, name=name)


def id_parts(frame: pd.DataFrame, name: str | None) -> list[str]:
    """The columns that an id such as ``arm:no`` is made of, unless it is a column itself."""
    return [] if name is None else [name] if has_column(frame, name) else name.split(":")


def with_joined_ids(
    frame: pd.DataFrame, name: str | None, optional: Container[str] | None = None
) -> pd.DataFrame:
    """The table with the column ``arm:no``, whose ids read as lme4's do: ``"drug:7"``.

    A table of new rows may lack the id, but not just a part of it that is no covariate: those are
    `optional`.
    """
    parts = id_parts(frame, name)
    telling = [p for p in parts if optional is None or (has_column(frame, p) and p not in optional)]
    if len(parts) < 2 or not (telling or all(has_column(frame, part) for part in parts)):
        return frame
    columns, texts = read_columns(frame, parts, None), []
    for part, column in find_columns(frame, parts).items():
        check_exact_ids(column, f"The id column {part!r}")
        codes, distinct = pd.factorize(columns.values[part])
        labels = [_label(label) for label in pd.Index(distinct).tolist()]
        check_distinct(labels, f"The id column {part!r}")
        texts.append(np.array([*map(str, labels), ""], object)[codes])
    joined = functools.reduce(lambda left, right: left + ":" + right, texts)
    if len(set(joined)) < len(set(zip(*texts, strict=True))):
        raise DataError(
            f"The values of {listing(parts)} hold colons, so that different subjects would get "
            "the same id. Join them into one column yourself, with another sign."
        )
    return frame.assign(**{str(name): np.where(columns.complete(parts), joined, None)})


def first_rows(subject: np.ndarray, n_subjects: int) -> np.ndarray:
    """The position of each subject's first row."""
    first = np.full(n_subjects, len(subject))
    np.minimum.at(first, subject, np.arange(len(subject)))
    return first


def per_subject(
    matrix: np.ndarray, names: tuple[str, ...], subject: np.ndarray, ids: pd.Index, role: str
) -> np.ndarray:
    """Return one row a subject [S, d], refusing a column that varies within one."""
    if matrix.size == 0:
        return np.empty((len(ids), matrix.shape[1]))
    reduced = matrix[first_rows(subject, len(ids))]
    for name, column, first in zip(names, matrix.T, reduced.T, strict=True):
        varies = np.abs(column - first[subject]) > ROUNDING * np.abs(column).max()
        if varies.any():
            culprits = ids[np.unique(subject[varies])]
            raise DataError(
                f"{name!r} varies within {count(len(culprits), 'subject')} "
                f"({listing(culprits, 3)}), but {role} must be constant within a subject. "
                "Use one value a subject, such as its baseline value. If each arm or cohort "
                "numbers its subjects afresh, group by both columns, as in (1 | arm:id)."
            )
    return reduced


def check_distinct(labels: Sequence[object], what: str) -> None:
    """Refuse labels that print alike, such as 7 and "7", or "a" and "a "."""
    seen: dict[str, object] = {}
    for label in labels:
        if (other := seen.setdefault(_tidy(label), label)) is not label:
            raise DataError(
                f"{what} holds both {show(other)} and {show(label)}, which differ only in type, "
                "padding or Unicode form. Spell them alike, as with .astype(str).str.strip()."
            )


def case_twins(labels: Sequence[object]) -> list[tuple[str, str]]:
    """The pairs of distinct labels that differ only in letter case."""
    texts = [label for label in labels if isinstance(label, str)]
    if len(set(map(str.casefold, texts))) == len(texts):
        return []
    first: dict[str, str] = {}
    pairs = [(first.setdefault(text.casefold(), text), text) for text in texts]
    return [(one, other) for one, other in pairs if one != other]


def warn_of_letter_case(labels: Sequence[object], what: str, units: str) -> None:
    """Warn of labels such as "Placebo" and "placebo". They may be meant, as alleles are."""
    if twins := case_twins(labels):
        more = f" (and {count(len(twins) - 1, 'more such pair')})" * (len(twins) > 1)
        warn(
            f"{what} holds both {show(twins[0][0])} and {show(twins[0][1])}{more}, which differ "
            f"only in letter case, and count as different {units}. If they are the same, spell "
            "them alike, as with .str.lower().",
            TableWarning,
        )


def match_ids(known: pd.Index, new: pd.Index) -> np.ndarray:
    """Find ids among those of the training data, whatever type they were read as.

    7, 7.0, "7" and "7.0" are one id. Spellings that may or may not be one, such as "007" and 7,
    are refused, unless an exact match settles it.

    Parameters
    ----------
    known
        Distinct ids.
    new
        Ids to look up. A missing one matches nothing.

    Returns
    -------
    numpy.ndarray
        The position of each of `new` in `known`, or -1 for a new subject.
    """
    known, new = pd.Index(known), pd.Index(new)
    check_exact_ids(known, "The training id column")
    check_exact_ids(new, "The id column")
    if known.dtype == new.dtype and known.dtype.kind in "iuM" and known.is_unique:
        return np.where(new.isna(), -1, known.get_indexer(new)).astype(np.int64)
    codes, distinct = pd.factorize(new)
    old = {_label(known_id): i for i, known_id in _present(known)}
    wanted = [_label(new_id) for new_id in distinct.tolist()]
    found = [old.get(label, -1) for label in wanted]
    if not all(i >= 0 and isinstance(v, str) for i, v in zip(found, wanted, strict=True)):
        found = _match_spellings(old, wanted)
        _warn_of_near_ids(old, [label for label, i in zip(wanted, found, strict=True) if i < 0])
    return np.array([*found, -1], dtype=np.int64)[codes]


def _warn_of_near_ids(known: Iterable[object], unmatched: list[object]) -> None:
    folded = {label.casefold(): label for label in unmatched if isinstance(label, str)}
    for label in known if folded else ():
        if isinstance(label, str) and (new := folded.get(label.casefold())):
            warn(
                f"The id {show(new)} differs only in letter case from the known subject "
                f"{show(label)}, and counts as another. If they are the same, spell them alike.",
                TableWarning,
            )
            return


def _present(ids: pd.Index) -> list[tuple[int, object]]:
    positions = np.flatnonzero(~ids.isna())
    return list(zip(positions.tolist(), ids[positions].tolist(), strict=True))


def _label(value: object) -> object:
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return plain_label(value)


def _match_spellings(old: dict[object, int], wanted: list[object]) -> list[int]:
    alike = defaultdict(list)
    for label in old:
        alike[_loose(label)].append(label)
    # A known id that is spelt out exactly in the new data is not also meant by a look-alike.
    exact = {label for label in wanted if isinstance(label, str) and label in old}
    claimed: dict[object, object] = {}
    found = []
    for label in wanted:
        candidates = [label] if label in exact else alike.get(_loose(label), [])
        if label not in exact and isinstance(label, str):
            candidates = [c for c in candidates if c not in exact or _tidy(c) == _tidy(label)]
        if not candidates:
            found.append(-1)
            continue
        match = candidates[0]
        rival = claimed.setdefault(match, label)
        if len(candidates) > 1 or not _same(label, match) or rival is not label:
            raise DataError(
                f"The id {show(label)} is ambiguous: it may or may not be the known subject "
                f"{listing(candidates)}. Read the ids the same way in both tables, "
                "as text if leading zeros matter."
            )
        found.append(old[match])
    return found


def _same(a: object, b: object) -> bool:
    if isinstance(a, str) == isinstance(b, str):
        return bool(a == b)
    text, number = (a, b) if isinstance(a, str) else (b, a)
    return text in (str(number), f"{number}.0")


def _tidy(label: object) -> str:
    return unicodedata.normalize("NFC", str(label).strip())


def _loose(label: object) -> str:
    """A key that all spellings of one id share."""
    text = _tidy(int(label) if isinstance(label, bool) else label)
    if ":" in text:
        return ":".join(map(_loose, text.split(":")))
    match = _DIGITS.fullmatch(text)
    return "".join(match.groups("")) if match else text
