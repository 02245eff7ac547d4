"""Tables survive storage."""

import contextlib
import datetime
import decimal
import json
import uuid
import zoneinfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from dateutil import tz

import memoe_ppl as mm
from memoe_ppl.design import pack_table, unpack_table
from memoe_ppl.errors import DataError, TableWarning

DAYS = pd.date_range("2020-03-28", periods=3)
INDEXES = [
    pd.RangeIndex(9, 0, -3, name="row"),
    pd.Index([4, 4, 2**63 - 1]),
    pd.Index([2**64 - 1, 0, 1]),
    pd.Index([10**30, 1, True]),
    pd.Index(["é", None, "患者"], name="ñ"),
    pd.Index([(1, "a"), 2.5, None], tupleize_cols=False),
    pd.Index([1.5, np.nan, np.inf]),
    pd.Index(pd.array([2**62 + 1, None, 3])),
    pd.Index([1, None, 3], dtype="int64[pyarrow]"),
    pd.Index(DAYS.date),
    pd.DatetimeIndex(["2020-01-01 00:00:00.000000001", None, "2021-01-01"]),
    DAYS,
    DAYS.tz_localize(zoneinfo.ZoneInfo("Europe/Zurich")),
    DAYS - DAYS[0],
    DAYS.to_period("M"),
    pd.interval_range(0, 3),
    pd.CategoricalIndex(["b", None, "a"], ["z", "b", "a"], ordered=True),
    pd.MultiIndex.from_arrays([["b", "b", None], DAYS], names=["id", 0]),
]


@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index.dtype))
def test_table_round_trip(index):
    columns = {"a/b": [0.1, np.nan, 3], "é": [True, False, True], "n": [2**62 + 1, 0, -1]}
    full = pd.DataFrame({**columns, "f": pd.Categorical([10**30, 2, 2])}).set_axis(index)
    for table in (full, full.iloc[:0], pd.DataFrame(index=index)):
        arrays, meta = pack_table(table)
        assert meta.isascii()
        assert all(array.ndim == 1 and array.dtype.kind in "iuf" for array in arrays.values())
        pd.testing.assert_frame_equal(unpack_table(arrays, meta), table, check_exact=True)


ZONES = [
    tz.gettz("Europe/Zurich"),
    tz.gettz("UTC"),
    tz.tzutc(),
    tz.tzoffset("IST", 19800),
    zoneinfo.ZoneInfo("America/St_Johns"),
    datetime.timezone(datetime.timedelta(hours=-3), "CET"),
    datetime.timezone(datetime.timedelta(seconds=3661)),
]
try:
    DAYS.tz_localize(ZONES[0])
except AttributeError:  # pandas 2 cannot use the zones of a newer dateutil
    ZONES[0] = zoneinfo.ZoneInfo("Europe/Zurich")


def families(rng, n):
    """Arrays of length n, of every type that an index or a column can have."""
    whole, real = rng.integers(0, 100, n), rng.normal(size=n)
    spans = pd.to_timedelta(rng.integers(-(10**8), 10**9, n), "s")
    times = pd.Timestamp("2000-01-01") + spans
    zoned = times.tz_localize("UTC").tz_convert(ZONES[rng.integers(len(ZONES))])
    texts = rng.choice(["", "a", "é", "患者", "nan", '"\\'], n).tolist()
    unit = ["s", "ms", "us", "ns"][rng.integers(4)]
    for name in ("bool", "int8", ">i4", "uint64", "float32", "boolean", "UInt64", "Float32"):
        yield pd.Series(whole % 2).astype(name)
    yield from (real, real + 1j, pd.arrays.SparseArray(whole % 2), pd.arrays.SparseArray(real))
    yield from (times.as_unit(unit), spans.as_unit(unit), zoned.as_unit(unit), zoned)
    yield times.to_period(rng.choice(["D", "W", "Q-NOV", "2M", "h", "Y"]))
    yield from (pd.IntervalIndex.from_arrays(v, v, "both") for v in (whole, real, spans, zoned))
    yield from (pd.array(texts, dtype) for dtype in ("string[python]", "string[pyarrow]"))
    decimals = [decimal.Decimal(int(v)) / 8 for v in whole]
    objects = [texts, decimals, [*times.date], [*times.time], [*zoned], [t.encode() for t in texts]]
    for values in [*objects[:4], objects[5], whole, real, spans, times, times.tz_localize("CET")]:
        yield pd.arrays.ArrowExtensionArray(pa.array(values))
    yield pd.arrays.ArrowExtensionArray(pa.array(texts, pa.string()).dictionary_encode())
    objects += [[*times.to_numpy()], [*spans.to_numpy()], [*spans.to_pytimedelta()]]
    objects += [[*zip(whole, zoned, strict=True)], [uuid.UUID(int=int(v)) for v in whole]]
    objects += [[frozenset([v]) for v in whole], [datetime.timedelta(10**6)] * n, ["\ud800"] * n]
    yield from (pd.Series(values, dtype=object) for values in objects)


def random_tables(seed):
    rng = np.random.default_rng(seed)
    n = [5, 1, 0, 5][seed % 4]
    for values in families(rng, n):
        column = pd.Series(values)
        if seed % 4 == 3 and column.dtype.kind not in "biu":
            column = column.where(np.arange(n) > 0)
        yield pd.DataFrame({"v": column})
        with contextlib.suppress(Exception):  # pandas cannot make these of every type
            index = pd.Index(column, dtype=column.dtype, tupleize_cols=False, name=("a", 1))
            yield pd.DataFrame(index=index)
            nested = pd.MultiIndex.from_arrays([index, range(n)]), index.astype("category")
            yield from (pd.DataFrame(index=index) for index in nested)


def plain(table):
    values = table["v"] if "v" in table else table.index.get_level_values(0)
    cells = [None if pd.isna(value) is True else value for value in values.tolist()]
    return [(cell, cell.utcoffset() if isinstance(cell, pd.Timestamp) else None) for cell in cells]


@pytest.mark.parametrize("seed", range(4))
def test_whatever_saves_loads(seed):
    for table in random_tables(seed):
        values = [cell for cell, _ in plain(table)]
        try:
            packed = pack_table(table)
        except DataError as error:
            assert "reset_index" in str(error)
            assert any(isinstance(value, complex | frozenset) for value in values), values
            continue
        loaded = unpack_table(*packed)
        assert plain(loaded) == plain(table)
        assert loaded.index.names == table.index.names


@pytest.mark.parametrize("zone", ZONES[:4], ids=str)
def test_zones_as_format_1_wrote_them(zone):
    index = DAYS.tz_localize(zone)
    arrays, meta = pack_table(pd.DataFrame(index=index))
    spec = json.loads(meta)
    spec["index"]["values"]["zone"] = str(zone)
    loaded = unpack_table(arrays, json.dumps(spec)).index
    assert [*map(str, loaded)] == [*map(str, index)]


def test_a_zone_without_a_name_keeps_its_instants():
    index = DAYS.tz_localize("UTC").tz_convert(tz.tzlocal())
    arrays, meta = pack_table(pd.DataFrame(index=index))
    assert (unpack_table(arrays, meta).index == index).all()
    spec = json.loads(meta)
    spec["index"]["values"]["zone"] = "Mars/Olympus"
    with pytest.warns(TableWarning, match="Mars/Olympus"):
        assert (unpack_table(arrays, json.dumps(spec)).index == index).all()


def test_a_fit_with_zoned_times_saves_and_loads(tmp_path):
    rng = np.random.default_rng(0)
    times = pd.date_range("2024-03-01", periods=60, tz=ZONES[0])
    data = pd.DataFrame({"id": times[::5].repeat(5), "x": rng.normal(size=60)}, times)
    data["y"] = rng.normal(size=12).repeat(5) + rng.normal(size=60)
    fit = mm.LMM("y ~ x + (1 | id)").fit(data)
    fit.save(tmp_path / "fit.nc")
    found, expected = mm.load(tmp_path / "fit.nc").predict(), fit.predict()
    assert [*map(str, found.index)] == [*map(str, times)]
    np.testing.assert_array_equal(found, expected)
