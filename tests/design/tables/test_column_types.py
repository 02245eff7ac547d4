"""Single precision, Arrow's dictionaries and polars' enums keep their meaning."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import memoe_ppl as mm
from memoe_ppl.design.tables.cleaning import as_decimals
from memoe_ppl.model import read_design

IDS = np.arange(60) // 4
DATA = pd.DataFrame({"id": IDS, "dose": np.array([0.1, 0.2, 0.3])[IDS % 3]})
DATA["c"] = np.maximum(np.random.default_rng(0).lognormal(-1, 1, 60), 0.3).round(3)


def test_every_short_decimal_comes_back_and_nothing_moves_far():
    rng = np.random.default_rng(0)
    parts = rng.integers(-999_999, 999_999, 5000), rng.integers(-15, 1, 5000)
    decimals = np.array([float(f"{m}e{e}") for m, e in zip(*parts, strict=True)])
    np.testing.assert_array_equal(as_decimals(decimals.astype("float32")), decimals)
    others = np.float32([*rng.normal(size=5000), 0, np.nan, np.inf, 1e-45, 3e38, 2**25 + 4])
    np.testing.assert_array_equal(as_decimals(others).astype("float32"), others)
    assert as_decimals(others)[-1] == 2**25 + 4 and as_decimals(np.float16([0.1])) == 0.1


@pytest.mark.parametrize("kind", ["float32", "Float32", "float32[pyarrow]", "Sparse[float32]"])
def test_single_precision_falls_on_the_same_side(kind):
    model = mm.LMM("log10(c) ~ I(dose > 0.2) + (1 | id)", censor=(np.log10(0.3), None))
    single = DATA.astype({"dose": kind, "c": kind})
    (encoder, expected), (_, found) = read_design(model, DATA), read_design(model, single)
    for design in found, encoder.encode(single, response="require"):
        np.testing.assert_array_equal(design.x, expected.x)
        np.testing.assert_array_equal(design.y, expected.y)


def test_a_limit_that_is_no_decimal_is_met_in_single_precision():
    limits = np.log10(np.arange(2, 62))
    data = DATA.assign(y=np.float32(limits + IDS % 2), limit=limits)
    design = read_design(mm.LMM("y ~ (1 | id)", censor=("limit", None)), data)[1]
    np.testing.assert_array_equal(design.y == limits, IDS % 2 == 0)


def test_categories_in_single_precision_have_their_names():
    data = DATA.assign(dose=pd.Categorical(np.float32(DATA.dose)))
    assert read_design(mm.LMM("c ~ dose + (1 | id)"), data)[0].terms[1:] == (
        "dose[T.0.2]",
        "dose[T.0.3]",
    )


def in_arrow(data):
    return pa.Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype)


def in_polars(data):
    level = pl.Series(data.level.tolist(), dtype=pl.Enum(data.level.cat.categories.tolist()))
    dose = pl.Series(data.dose.astype(str).tolist(), dtype=pl.Categorical)
    return pl.DataFrame({"id": IDS, "level": level, "dose": dose})


@pytest.mark.parametrize(
    "convert",
    [
        in_arrow,
        in_polars,
        lambda data: in_polars(data).to_dict(),
        lambda data: {name: pa.array(column) for name, column in data.items()},
    ],
)
def test_categories_keep_their_levels_and_their_order(convert):
    level = pd.Categorical.from_codes(np.arange(60) % 3, ["low", "mid", "high"], ordered=True)
    data = DATA.assign(dose=pd.Categorical(np.array([40, 10, 20])[IDS % 3]), level=level)
    encoder, design = read_design(
        mm.LMM("level ~ dose + (1 | id)", family="ordinal"), convert(data)
    )
    assert encoder.terms == ("Intercept", "dose[T.20]", "dose[T.40]")[-len(encoder.terms) :]
    assert len(encoder.terms) >= 2 and encoder.outcome.levels.labels == ("low", "mid", "high")
    np.testing.assert_array_equal(design.y - design.y.min(), level.codes)


def test_an_empty_workbook_is_called_empty(tmp_path):
    (tmp_path / "e.xlsx").touch()
    with pytest.raises(mm.DataError, match="empty"):
        mm.read_table(tmp_path / "e.xlsx")
