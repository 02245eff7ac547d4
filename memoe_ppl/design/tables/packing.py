"""A table as flat numeric arrays and JSON, for storage without pickle."""

import contextlib
import datetime
import json
import re
import uuid
import zoneinfo
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from memoe_ppl.errors import DataError, TableWarning, warn
from memoe_ppl.untyped import Record

#: What reading malformed JSON or arrays can raise.
DAMAGE = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError)

_REMEDY = "Give the data an index of numbers, text or dates, as with reset_index(drop=True)."

_Arrays = dict[str, np.ndarray]
_Spec = Record


def _nanoseconds(span: datetime.timedelta) -> int:
    micros = (span.days * 86_400 + span.seconds) * 10**6 + span.microseconds
    return micros * 1000 + getattr(span, "nanoseconds", 0)


def _duration(nanoseconds: int) -> datetime.timedelta:
    if abs(nanoseconds) < 2**63:
        return pd.Timedelta(nanoseconds)
    return datetime.timedelta(microseconds=nanoseconds // 1000)


# Tag: type, writer, reader. A subclass comes before its base.
_SCALARS: dict[str, tuple[type, Callable, Callable]] = {
    "NA": (type(pd.NA), lambda _: None, lambda _: pd.NA),
    "NaT": (type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "float": (float, repr, float),
    "tuple": (tuple, lambda v: [*map(_dump, v)], lambda v: tuple(map(_load, v))),
    "Timestamp": (pd.Timestamp, pd.Timestamp.isoformat, pd.Timestamp),
    "datetime": (datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, _nanoseconds, _duration),
    "Period": (pd.Period, lambda v: [str(v), v.freqstr], lambda v: pd.Period(*v)),
    "Interval": (
        pd.Interval,
        lambda v: _dump((v.left, v.right, v.closed)),
        lambda v: pd.Interval(*_load(v)),
    ),
    "Decimal": (Decimal, str, Decimal),
    "UUID": (uuid.UUID, str, uuid.UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}


def pack_table(table: pd.DataFrame) -> tuple[dict[str, np.ndarray], str]:
    """Flatten a table and its index for netCDF.

    Returns
    -------
    arrays
        1-D integer or float arrays, not all of one length, under the keys "a0", "a1", ...
    meta
        ASCII JSON with the names, dtypes and labels.
    """
    arrays: _Arrays = {}
    meta = {
        "index": _pack_index(table.index, arrays),
        "names": [_dump(name) for name in table.columns],
        "columns": [_pack(column, arrays) for _, column in table.items()],
    }
    text = json.dumps(meta)
    try:  # whatever is saved must load
        _unpack_table(arrays, text)
    except DAMAGE as error:
        raise DataError(f"Cannot save the table's labels ({error}). {_REMEDY}") from None
    return arrays, text


def unpack_table(arrays: Mapping[str, np.ndarray], meta: str) -> pd.DataFrame:
    """Rebuild the table that `pack_table` flattened."""
    try:
        return _unpack_table(arrays, meta)
    except DAMAGE as error:
        raise DataError(f"The saved table is damaged ({error}). Fit the model again.") from None


def _unpack_table(arrays: Mapping[str, np.ndarray], meta: str) -> pd.DataFrame:
    spec = json.loads(meta)
    index = _unpack_index(spec["index"], arrays)
    columns = [_unpack(column, arrays) for column in spec["columns"]]
    if not columns:
        return pd.DataFrame(index=index)
    table = pd.concat(columns, axis=1).set_axis(index)
    return table.set_axis([_load(name) for name in spec["names"]], axis=1)


def _pack_index(index: pd.Index, arrays: _Arrays) -> _Spec:
    names = [_dump(name) for name in index.names]
    if isinstance(index, pd.RangeIndex):
        return {"names": names, "range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.MultiIndex):
        levels = [_pack_index(level, arrays) for level in index.levels]
        return {"names": names, "levels": levels, "codes": [_put(c, arrays) for c in index.codes]}
    freq = index.freqstr if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) else None
    return {"names": names, "values": _pack(index, arrays), "freq": freq}


def _unpack_index(spec: _Spec, arrays: Mapping[str, np.ndarray]) -> pd.Index:
    names = [_load(name) for name in spec["names"]]
    if "range" in spec:
        return pd.RangeIndex(*spec["range"], name=names[0])
    if "levels" in spec:
        levels = [_unpack_index(level, arrays) for level in spec["levels"]]
        return pd.MultiIndex(levels, [_get(key, arrays) for key in spec["codes"]], names=names)
    index = _as_index(_unpack(spec["values"], arrays)).set_names(names)
    if spec["freq"]:
        with contextlib.suppress(ValueError):  # a custom calendar has no name to go by
            index.freq = spec["freq"]
    return index


def _as_index(values: pd.Series) -> pd.Index:
    return pd.Index(values, dtype=values.dtype, tupleize_cols=False)


def _pack(values: pd.Series | pd.Index, arrays: _Arrays) -> _Spec:
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes, categories = _put(values.array.codes, arrays), _pack(dtype.categories, arrays)
        return {"codes": codes, "categories": categories, "ordered": bool(dtype.ordered)}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {
            "utc": _pack(pd.Index(values).tz_convert(None), arrays),
            "zone": _zone_name(dtype.tz),
        }
    if isinstance(dtype, pd.SparseDtype):
        return _pack(pd.Series(np.asarray(values), dtype=dtype.subtype), arrays)
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        stored = {"b": np.int8, "f": np.float64, "m": np.int64, "M": np.int64}.get(
            dtype.kind, dtype
        )
        return {"numbers": _put(values.to_numpy().astype(stored), arrays), "dtype": dtype.name}
    if pd.api.types.is_object_dtype(dtype):  # factorize would merge 1 with True, None with NaN
        seen: dict[str, int] = {}
        keys = (json.dumps(_dump(value)) for value in values.to_numpy())
        positions = np.array([seen.setdefault(key, len(seen)) for key in keys], dtype=np.int64)
        labels = [json.loads(key) for key in seen]
    else:
        positions, distinct = pd.factorize(values)
        labels = [_dump(value) for value in distinct.tolist()]
        if (missing := np.asarray(values.isna())).any():
            positions = np.where(missing, len(labels), positions)
            labels.append(_dump(values.array[missing.argmax()]))
    return {"codes": _put(positions, arrays), "labels": labels, "dtype": str(dtype)}


def _unpack(spec: _Spec, arrays: Mapping[str, np.ndarray]) -> pd.Series:
    if "categories" in spec:
        categories = _as_index(_unpack(spec["categories"], arrays))
        codes = _get(spec["codes"], arrays)
        return pd.Series(pd.Categorical.from_codes(codes, categories, ordered=spec["ordered"]))
    if "utc" in spec:
        return _unpack(spec["utc"], arrays).dt.tz_localize("UTC").dt.tz_convert(_zone(spec["zone"]))
    if "numbers" in spec:
        if np.dtype(spec["dtype"]).kind not in "biufmM":
            raise TypeError("a column is not numeric")
        return pd.Series(_get(spec["numbers"], arrays).astype(spec["dtype"]))
    distinct = _with_dtype([_load(label) for label in spec["labels"]], spec["dtype"])
    return distinct.take(_get(spec["codes"], arrays)).reset_index(drop=True)


def _with_dtype(labels: list[object], name: str) -> pd.Series:
    """The labels as plain objects, if pandas cannot rebuild their type from its name."""
    with contextlib.suppress(*DAMAGE, NotImplementedError, AssertionError, ImportError):
        dtype = pd.api.types.pandas_dtype(name)
        if not isinstance(dtype, np.dtype):  # before pandas 3, "str" names no dtype of its own
            return pd.Series(labels, dtype=dtype)
    return pd.Series(labels, dtype=object)


def _zone_name(zone: datetime.tzinfo) -> str:
    """The zone's name in the IANA database, or its fixed offset. Any other is stored as UTC."""
    with contextlib.suppress(*DAMAGE):
        named = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo, pytz
        if (offset := zone.utcoffset(None)) is not None and not named:
            return str(datetime.timezone(offset))
        if (found := _find_zone(named or str(zone))) is not None:
            return str(found)
    warn(f"The time zone {zone} has no portable name, so its times are saved in UTC.", TableWarning)
    return "UTC"


def _zone(name: str) -> datetime.tzinfo:
    if (zone := _find_zone(name)) is None:
        warn(f"The time zone {name} is unknown here, so its times are given in UTC.", TableWarning)
    return zone or datetime.UTC


def _find_zone(name: str) -> datetime.tzinfo | None:
    """Read what `_zone_name` wrote, or what `str` makes of one of dateutil's zones."""
    if name in ("UTC", "tzutc()"):
        return datetime.UTC
    if name.startswith(("UTC+", "UTC-")):
        return datetime.datetime.strptime(name[3:], "%z").tzinfo
    if offset := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)", name):
        return datetime.timezone(datetime.timedelta(seconds=int(offset[1])))
    key = re.sub(r"^tzfile\('(?:.*zoneinfo/)?(.*)'\)$", r"\1", name)
    try:
        return zoneinfo.ZoneInfo(key)
    except (LookupError, ValueError, OSError):
        return None


def _put(array: np.ndarray, arrays: _Arrays) -> str | None:
    """An empty array is left out: netCDF takes a length of 0 to mean unlimited."""
    if len(array) == 0:
        return None
    key = f"a{len(arrays)}"
    arrays[key] = np.array(array)
    return key


def _get(key: str | None, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.zeros(0, dtype=np.int64) if key is None else np.asarray(arrays[key])


def _dump(value: object) -> object:
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Timestamp(value) if isinstance(value, np.datetime64) else pd.Timedelta(value)
    elif isinstance(value, np.number | np.bool_ | np.str_):
        value = float(value) if isinstance(value, np.floating) else value.item()
    if value is None or isinstance(value, str | int):
        return value
    for tag, (kind, write, _) in _SCALARS.items():
        if isinstance(value, kind):
            return [tag, write(value)]
    raise DataError(f"Cannot save labels of type {type(value).__name__}. {_REMEDY}")


def _load(value: object) -> Any:
    return _SCALARS[value[0]][2](value[1]) if isinstance(value, list) else value
