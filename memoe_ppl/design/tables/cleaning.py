"""Reduce pandas' many dtypes to a few, and find the missing values."""

import datetime
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from memoe_ppl.design.messages import listing
from memoe_ppl.design.tables.frames import find_columns
from memoe_ppl.errors import DataError

#: A NumPy array of booleans, integers, floats or times; or a Categorical of plain labels.
Values = Any

_PLAIN_NUMBER = r"[-+−]?(?:\d[\d.,' \u00a0\u202f]*|[.,]\d+)(?:[eE][-+]?\d+)?"
_QUALIFIED_NUMBER = re.compile(
    rf"[<>≤≥=~$€£]*\s*{_PLAIN_NUMBER}\s*(?:[%*]|[^\W\d_]{{1,4}}(?:/\w+)?)?"
)
_DATE = re.compile(
    r"\d{1,4}([-/.])(?:\d{1,2}|[A-Za-z]{3})\1\d{1,4}(?:[ T].*)?|\d\d[A-Za-z]{3}\d{4}"
)
_MANY_NUMERALS = 20  # more levels than this that look like numbers are a measurement


@dataclass(frozen=True)
class Columns:
    """The columns that a model uses, with a mask of the missing values in each."""

    values: dict[str, Values]
    missing: dict[str, np.ndarray]
    undeclared: frozenset[str]  # text that the user did not make categorical
    n_rows: int

    def complete(self, names: Iterable[str]) -> np.ndarray:
        """Flag the rows that have a value in all of `names`."""
        keep = np.ones(self.n_rows, dtype=bool)
        for name in names:
            keep &= ~self.missing[name]
        return keep

    def take(self, names: Iterable[str], rows: np.ndarray) -> dict[str, Values]:
        """Copy out some rows; levels that no longer occur are dropped."""
        taken = {name: self.values[name][rows] for name in names}
        return {name: _drop_unused(v) if is_labels(v) else v for name, v in taken.items()}

    def with_nan(self, name: str, rows: np.ndarray) -> Values:
        """Copy out some rows of a column that may still have missing values."""
        values, missing = self.values[name][rows], self.missing[name][rows]
        if is_labels(values) or not missing.any():
            return values
        column = pd.Series(pd.array(values) if values.dtype.kind in "biu" else values)
        return column.mask(missing).array

    def frame(self, rows: np.ndarray, index: pd.Index) -> pd.DataFrame:
        """Copy out some rows of every column."""
        values = {name: self.with_nan(name, rows) for name in self.values}
        return pd.DataFrame(values, index=index, copy=False)


def is_labels(values: Values) -> bool:
    """Whether a column holds labels, as opposed to numbers or times."""
    return isinstance(values, pd.Categorical)


def _drop_unused(labels: pd.Categorical) -> pd.Categorical:
    used = np.bincount(labels.codes[labels.codes >= 0], minlength=len(labels.categories))
    return labels if used.all() else labels.remove_unused_categories()


def read_columns(
    frame: pd.DataFrame, names: Iterable[str], subject: str | None, decimals: bool = False
) -> Columns:
    """Normalise the named columns. The arrays may share memory with `frame`.

    With `decimals`, numbers in single precision are taken `as_decimals`, but for the ids.
    """
    values, missing, undeclared = {}, {}, set()
    for name, column in find_columns(frame, list(dict.fromkeys(names))).items():
        if name == subject:
            check_exact_ids(column, f"The id column {name!r}")
        elif decimals:
            column = _widened(column)
        values[name], missing[name] = _normalise(column, name)
        if is_labels(values[name]) and not isinstance(column.dtype, pd.CategoricalDtype):
            undeclared.add(name)
    return Columns(values, missing, frozenset(undeclared), len(frame))


@np.errstate(all="ignore")
def as_decimals(values: np.ndarray) -> np.ndarray:
    """Low-precision floats as the decimals that they were rounded from.

    Stata's 0.2 is 0.2000000030, which would pass ``dose > 0.2``. What is no short decimal stays.
    """
    wide = values.astype(float)
    found, exponent = wide == np.round(wide), np.floor(np.log10(np.abs(wide)))
    for digits in np.finfo(values.dtype).precision + np.arange(2):
        power = 10.0 ** (digits - 1 - exponent)
        decimal = np.round(wide * power) / power
        fits = ~found & (decimal.astype(values.dtype) == values)
        wide, found = np.where(fits, decimal, wide), found | fits
    return wide


def _widened(column: pd.Series | pd.Index) -> pd.Series | pd.Index:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return pd.Series(column.array.rename_categories(pd.Index(_widened(dtype.categories))))
    if isinstance(dtype, pd.SparseDtype):
        return _widened(pd.Series(np.asarray(column, dtype.subtype)))
    if dtype.kind != "f" or dtype.itemsize >= 8:
        return column
    return pd.Series(as_decimals(column.to_numpy(f"f{dtype.itemsize}", na_value=np.nan)))


def check_exact_ids(ids: pd.Series | pd.Index, what: str) -> None:
    """Refuse ids held as floats so large that neighbours have merged."""
    if isinstance(ids.dtype, pd.CategoricalDtype):
        ids = ids.dtype.categories
    if ids.dtype.kind == "f":
        bits = 24 if getattr(ids.dtype, "itemsize", 8) == 4 else 53
        floats = ids.to_numpy(dtype=float, na_value=np.nan)
    elif ids.dtype == object:
        bits, floats = 53, np.array([v for v in ids.to_numpy() if isinstance(v, float)])
    else:
        return
    if (large := np.abs(floats) >= 2.0**bits).any():
        raise DataError(
            f"{what} holds floats too large to be exact, such as {floats[large][0]:.17g}, so "
            "different subjects may have merged. Read the ids as text or as integers."
        )


def _normalise(column: pd.Series | pd.Index, name: str) -> tuple[Values, np.ndarray]:
    dtype, missing = column.dtype, np.asarray(column.isna())
    if isinstance(dtype, pd.CategoricalDtype):
        return _labels(column.array.codes, dtype.categories, sort=False)
    if isinstance(dtype, pd.SparseDtype):
        return _normalise(pd.Series(np.asarray(column)), name)
    if dtype.kind == "f":
        floats = column.to_numpy(dtype=np.float64, na_value=np.nan)
        return floats, np.isnan(floats)
    if dtype.kind in "biu":
        wide = dtype.kind == "u" and dtype.itemsize == 8
        target = bool if dtype.kind == "b" else np.uint64 if wide else np.int64
        filled = column.fillna(target(0)) if missing.any() else column
        return filled.to_numpy(dtype=target), missing
    if dtype.kind == "m":
        return pd.to_timedelta(column.to_numpy()).to_numpy(), missing
    if dtype.kind == "M":
        return _times(column), missing
    if isinstance(dtype, pd.PeriodDtype):
        return _times(column.array.to_timestamp()), missing
    if dtype.kind == "c":
        raise DataError(f"Column {name!r} holds complex numbers. Use its real part or modulus.")
    return _from_objects(column, name)


def _times(values: object) -> np.ndarray:
    return pd.DatetimeIndex(pd.to_datetime(values, utc=True)).tz_localize(None).to_numpy()


def _from_objects(column: pd.Series | pd.Index, name: str) -> tuple[Values, np.ndarray]:
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise DataError(
            f"Column {name!r} holds lists or other containers. Give it one value a row."
        ) from None
    items, missing = distinct.tolist(), codes < 0
    if not items:
        return np.full(len(codes), np.nan), missing
    if all(isinstance(item, datetime.date) for item in items):
        return _times(items)[codes], missing
    if all(isinstance(item, datetime.timedelta) for item in items):
        return pd.to_timedelta(items).to_numpy()[codes], missing
    if all(isinstance(item, Real | Decimal | np.bool_) for item in items):
        plain = [plain_label(item) for item in items]
        numbers = np.array(plain)
        if numbers.dtype.kind in "biuf" and numbers.tolist() == plain:
            return numbers[codes], missing
    return _labels(codes, items, sort=True)


def plain_label(value: Any) -> str | int | float | bool:
    """Reduce a label to a type that JSON has; whole floats become integers."""
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if isinstance(value, Decimal) and value.is_finite() and value == int(value):
        return int(value)
    if isinstance(value, float | Decimal):
        number = float(value)
        return int(number) if abs(number) < 2**53 and number.is_integer() else number
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    return value if type(value) in (str, int, bool) else str(value)


def label_order(label: object) -> tuple[bool, Any]:
    """Sort key that puts numbers before text."""
    return isinstance(label, str), label


def label_index(labels: Sequence[object]) -> pd.Index:
    """An index of plain labels that turns no integer into a float."""
    return pd.Index(labels, dtype=object if len(set(map(type, labels))) > 1 else None)


def _labels(codes: np.ndarray, items: Values, sort: bool) -> tuple[pd.Categorical, np.ndarray]:
    """Blank text counts as missing: as an id it would merge strangers into one subject."""
    plain = [item if type(item) is str else plain_label(item) for item in list(items)]
    levels = [v for v in dict.fromkeys(plain) if not isinstance(v, str) or v.strip()]
    if sort:
        levels.sort(key=label_order)
    position = {level: i for i, level in enumerate(levels)}
    codes = np.array([position.get(item, -1) for item in plain] + [-1])[codes]
    return pd.Categorical.from_codes(codes, label_index(levels)), codes < 0


def not_numbers(labels: Iterable[object]) -> list[object]:
    """The labels that Python would not read as numbers."""
    number = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
    return [label for label in labels if not number.fullmatch(str(label))]


def check_true_factor(name: str, levels: list[object]) -> None:
    """Refuse text that is really numbers or dates. Two levels code the same either way."""
    texts = [str(level).strip() for level in levels]
    if len(texts) <= 2:
        return
    if 2 * sum(bool(_DATE.fullmatch(text)) for text in texts) > len(texts):
        raise date_refusal(name)
    numeric = sum(bool(_QUALIFIED_NUMBER.fullmatch(text)) for text in texts)
    plain = sum(bool(re.fullmatch(_PLAIN_NUMBER, text)) for text in texts)
    if 2 * numeric > len(texts) and (plain >= 2 or numeric > _MANY_NUMERALS):
        raise DataError(
            f"Column {name!r} looks numeric but arrived as text (values such as "
            f"{listing((not_numbers(levels) or levels)[:4])}), and would become a factor with "
            f"{len(levels):,} levels. Convert it to numbers, minding decimal commas, detection "
            f"limits and codes for missing; or write C({name}) if it is a factor."
        )


def date_refusal(name: str) -> DataError:
    """The error for a date or duration used as a number."""
    return DataError(
        f"Column {name!r} holds dates or durations, which have no unit as a covariate. Compute "
        "the time elapsed first, as in (date - first_date).dt.days / 365.25."
    )
