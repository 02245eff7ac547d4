"""Tables survive storage."""

import numpy as np
import pandas as pd
import pytest

from memoe_ppl.design import pack_table, unpack_table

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
    DAYS.tz_localize("Europe/Zurich"),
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
