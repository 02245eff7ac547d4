"""Training and new tables give the clean result, or a refusal that names the cause."""

import dataclasses
import decimal
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from memoe_ppl.datasets.pbc import pbc
from memoe_ppl.design import Formulas, as_table, learn_design, match_ids
from memoe_ppl.errors import DataError, ExtrapolationWarning, MissingDataWarning

pytestmark = pytest.mark.filterwarnings("error")

MODEL = Formulas("y ~ scale(x) + arm + (1 + t | id)", gate="~ g + C(k)", random_mean="~ base")
ARRAYS = ("y", "x", "z", "gate", "covariates", "offset", "w", "weights", "subject")


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(12), 5)
    return pd.DataFrame(
        {
            "id": ids,
            "y": rng.normal(size=60),
            "x": rng.normal(size=60),
            "t": np.tile(np.arange(5), 12),
            "g": rng.integers(0, 2, 60),
            "k": rng.integers(1, 4, 60),
            "arm": np.array(["a", "b", "c"])[ids % 3],
            "base": rng.normal(size=12)[ids],
        }
    )


def assert_same(design, expected):
    for name in ARRAYS:
        assert_allclose(getattr(design, name), getattr(expected, name), atol=1e-12, err_msg=name)


def with_gap(data, column, rows, value=None):
    return data.assign(**{column: data[column].astype(object).mask(data.index.isin(rows), value)})


def test_arrays_hold_the_columns(data):
    formulas = Formulas("y ~ x + offset(log(k)) + (t|id)", None, "~ base", covariates="~ arm + g")
    encoder, design = learn_design(formulas, data)
    assert_array_equal(design.x, np.column_stack([np.ones(60), data["x"]]))
    assert_array_equal(design.z[:, 1], data["t"])
    assert_array_equal(design.w[:, 1], data["base"][::5])
    assert_array_equal(design.offset, np.log(data["k"]))
    assert encoder.gate_terms == encoder.terms == ("Intercept", "x")
    assert encoder.covariate_terms == ("arm[T.b]", "arm[T.c]", "g")
    assert set(design.table) == set(data)


def test_subjects_without_a_bar(data):
    _, clustered = learn_design(Formulas("y ~ x", subject="id"), data)
    assert (clustered.z.shape, clustered.w.shape) == ((60, 0), (12, 0))
    assert_array_equal(learn_design(Formulas("y ~ x"), data)[1].subject, np.arange(60))


FORMS = {
    "text ids": lambda d: d.assign(id=d["id"].map("P{:02}".format)),
    "unused id levels": lambda d: d.assign(id=pd.Categorical(d["id"], range(20, -5, -1))),
    "gapped ids": lambda d: d.assign(id=d["id"] * 1000 - 7),
    "huge ids": lambda d: d.assign(id=d["id"] + 2**62),
    "ids past int64": lambda d: d.assign(id=d["id"].astype(object) + 10**30),
    "float ids": lambda d: d.assign(id=d["id"] * 1.0),
    "repeated index": lambda d: d.set_axis([0, 1, 2] * 20),
    "MultiIndex": lambda d: d.set_index(["id", "t"], drop=False),
    "id only in the index": lambda d: d.set_index(["id", "t"]),
    "nullable": lambda d: d.convert_dtypes(),
    "Arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(x=d["x"].map(decimal.Decimal)),
    "boolean": lambda d: d.astype({"g": bool}),
    "nullable boolean": lambda d: d.astype({"g": "boolean"}),
    "small integers": lambda d: d.astype({"t": "uint8", "k": "float32"}),
    "unused factor levels": lambda d: d.assign(arm=pd.Categorical(d["arm"], list("0abzc"))),
    "dict": lambda d: d.to_dict("list"),
    "polars": lambda d: pl.DataFrame(d.to_dict("list")),
    "polars categorical": lambda d: pl.DataFrame(d.to_dict("list")).cast({"arm": pl.Categorical}),
}


@pytest.mark.parametrize("form", FORMS)
def test_same_result_as_clean_data(form, data):
    clean_encoder, clean = learn_design(MODEL, data)
    table = FORMS[form](data)
    before = as_table(table).copy(deep=True)
    encoder, design = learn_design(MODEL, table)
    assert_same(design, clean)
    assert (encoder.terms, encoder.gate_terms) == (clean_encoder.terms, clean_encoder.gate_terms)
    assert design.index.equals(before.index)
    assert_same(encoder.encode(table, response="require"), clean)
    assert_same(encoder.encode(design.table, response="require"), clean)
    assert_same(learn_design(MODEL, design.table)[1], clean)
    assert_array_equal(match_ids(encoder.subject_ids, design.subject_ids), np.arange(12))
    pd.testing.assert_frame_equal(as_table(table), before)


@pytest.mark.parametrize("seed", range(5))
def test_row_order_does_not_matter(seed, data):
    formulas = dataclasses.replace(MODEL, covariates="~ bs(x, df=4) + poly(t, 2)")
    data = data.assign(id=data["id"].map("P{}".format))
    order = np.random.default_rng(seed).permutation(60)
    _, clean = learn_design(formulas, data)
    _, design = learn_design(formulas, data.iloc[order])
    by_row = {name: getattr(clean, name)[order] for name in ARRAYS if name[0] != "w"}
    assert_same(design, dataclasses.replace(clean, **by_row))
    assert design.subject_ids.equals(clean.subject_ids)


@pytest.mark.parametrize("name", ["x 1", "x.0", "âge", "a\u0302ge", "µg/L", "class", "log", "C"])
def test_awkward_column_names(name, data):
    spelt = f"`{name}`" if name in ("x 1", "µg/L") else name
    formulas = Formulas(f"y ~ {spelt} + exp({spelt})")
    encoder, design = learn_design(formulas, data.rename(columns={"x": name}))
    assert encoder.terms[1] == name
    assert_array_equal(design.x[:, 2], np.exp(data["x"]))


def test_the_design_does_not_follow_later_edits(data):
    _, design = learn_design(MODEL, data)
    expected = data["y"].to_numpy().copy()
    data.loc[:, "y"] = 0.0
    assert_array_equal(design.y, expected)
    assert_array_equal(design.table["y"], expected)


@pytest.mark.parametrize("column", ["y", "x", "t", "g", "k", "arm", "base", "id"])
@pytest.mark.parametrize("convert", [pd.DataFrame.infer_objects, pd.DataFrame.convert_dtypes])
def test_missing_rows_go_before_transforms_are_learnt(column, convert, data):
    holed = convert(with_gap(data, column, [3, 17])).set_axis([0, 1] * 30)
    with pytest.warns(MissingDataWarning, match=rf"2 of 60 rows.*\({column}: 2\)") as caught:
        encoder, design = learn_design(MODEL, holed)
    clean_encoder, clean = learn_design(MODEL, data.drop([3, 17]))
    assert_same(design, clean)
    assert encoder.gate_terms == clean_encoder.gate_terms
    assert (len(caught), caught[0].filename, design.dropped) == (1, __file__, {column: 2})
    assert_array_equal(design.rows, np.delete(np.arange(60), [3, 17]))
    with pytest.raises(DataError, match=f"{column}: 2"):
        learn_design(MODEL, holed, missing="raise")


def test_blank_ids_are_missing_and_a_lost_subject_is_new(data):
    data = data.assign(id=data["id"].astype(str))
    with pytest.warns(MissingDataWarning, match="id: 5"):
        encoder, _ = learn_design(MODEL, with_gap(data, "id", range(5), " "))
    assert_array_equal(match_ids(encoder.subject_ids, pd.Index(["0", "1"])), [-1, 0])


def test_polars_integers_with_nulls_stay_exact():
    table = as_table(pl.DataFrame({"id": [2**62 + 1, None, 2**62 + 2]}))
    assert table["id"].dropna().tolist() == [2**62 + 1, 2**62 + 2]


DAYS = pd.date_range("2020-01-01", periods=60)
REFUSALS = [
    (lambda d: d.assign(base=d["x"]), "'base' varies within 12 subjects"),
    (lambda d: with_gap(d, "x", [4], np.inf), r"'x' is infinite in 1 row \(index 4\)"),
    (lambda d: with_gap(d, "y", [4], "<0.1"), "'y' must be numeric.*'<0.1'"),
    (lambda d: d.assign(g=[f"{i},5" for i in range(60)]), "'g' looks numeric.*'0,5'"),
    (lambda d: with_gap(d.assign(g=d["x"]), "g", [4], "<0.1"), "'g' looks numeric.*'<0.1'"),
    (lambda d: with_gap(d.astype({"g": str}), "g", [4], "."), r"'g' looks numeric.*'\.'"),
    (lambda d: d.assign(g=pd.Categorical(d["x"].astype(str))), "'g' looks numeric"),
    (lambda d: with_gap(d, "arm", [4], "a "), "both 'a' and 'a '"),
    (lambda d: with_gap(d, "id", [4], "0"), "both 0 and '0'"),
    (lambda d: d.assign(id=d["id"] + 1e17), "too large to be exact"),
    (lambda d: d.assign(g=3 * d["k"]), "of the gate is collinear with.*'g'"),
    (lambda d: d.assign(t=2), "'t' of the random terms is constant"),
    (lambda d: d.assign(base=0.1), "'base' of random_mean is constant"),
    (lambda d: d.assign(x=0.1), "'x' is constant"),
    (lambda d: d.assign(arm="a"), "'arm' is constant"),
    (lambda d: d.assign(y=3.3), "response 'y' is constant"),
    (lambda d: d.assign(g=DAYS), "'g' holds dates"),
    (lambda d: d.assign(g=DAYS.tz_localize("UTC")), "'g' holds dates"),
    (lambda d: d.assign(g=DAYS.date), "'g' holds dates"),
    (lambda d: d.assign(g=DAYS.to_period("D")), "'g' holds dates"),
    (lambda d: d.assign(g=DAYS - DAYS[0]), "'g' holds dates or durations"),
    (lambda d: d.assign(g=DAYS.strftime("%d/%m/%Y")), "'g' holds dates"),
    (lambda d: d.assign(g=[[1]] * 60), "'g' holds lists"),
    (lambda d: d.rename(columns={"base": "Basel"}), "no column 'base'. Did you mean 'Basel'"),
    (lambda d: pd.concat([d, d["x"]], axis=1), "several columns named 'x'"),
    (lambda d: d.iloc[[0, 6, 12]], "more parameters than rows"),
    (lambda d: d.iloc[:0], "empty"),
    (lambda d: d.assign(x=np.nan), "No rows are left.*x: 60"),
    (lambda d: d.to_numpy(), "pandas or polars DataFrame"),
    (lambda d: "data.csv", "read_table"),
    (lambda d: {"y": [1, 2], "x": [1]}, "equally long"),
]


@pytest.mark.parametrize(("spoil", "message"), REFUSALS)
def test_refused_tables(spoil, message, data):
    with pytest.raises(DataError, match=message):
        learn_design(MODEL, spoil(data))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ log(t)", r"log\(t\) is infinite in 12 rows"),
        ("y ~ scale(log(t))", r"log\(t\) is infinite"),
        ("y ~ I(log(x) > 0)", "undefined"),
        ("log(y) ~ x", r"log\(y\) is undefined"),
        ("y ~ x + t + g + I(x - 2*t)", r"'I\(x - 2 \* t\)' .* collinear with 'x', 't'\."),
        ("y ~ I(t + 1.7e9) + I(t / 7)", "collinear"),
        ("y ~ cr(x, df=4)", "constraints='center'"),
        ("y ~ 0 + (1 | id)", "no columns in the fixed terms"),
        ("y ~ poly(g, 2)", "only 2 distinct values"),
        ("y ~ bs(x, df=1000000000)", "limit of 500"),
        ("y ~ bs(x, df=2)", "check its settings"),
        ("y ~ C(x):C(base)", "limit of 500"),
        ("y ~ (C(x) | id)", "limit of 20"),
        ("y ~ C(arm, Treatment('z'))", "do not fit its levels: 'a', 'b', 'c'"),
        ("y ~ I(k == '1')", "compares text with numbers"),
        ("y ~ I(g & t)", "needs true or false"),
        ("y ~ offset(arm)", "'arm' must be numeric"),
    ],
)
def test_refused_terms(formula, message, data):
    with pytest.raises(DataError, match=message):
        learn_design(Formulas(formula), data)


def test_a_factor_past_the_limit_is_refused_before_it_is_expanded():
    table = {"y": np.arange(50_000.0), "code": np.arange(50_000)}
    with pytest.raises(DataError, match="50,000 levels"):
        learn_design(Formulas("y ~ C(code)"), table)


@pytest.mark.parametrize("unit", [1e-150, 1e-6, 1e6, 1e150])
def test_badly_scaled_data_are_accepted(unit, data):
    table = data.assign(y=data["y"] * unit, x=data["x"] * unit, t=30 * data["t"] + 730_000)
    for right in ("x + t + I(t**2) + (t | id)", "0 + x + t", "I(t + 1.7e9)"):
        assert len(learn_design(Formulas(f"y ~ {right}"), table)[1].y) == 60


def test_response_kinds(data):
    learn_design(Formulas("t ~ x"), data, response="count")
    encoder, design = learn_design(Formulas("I(arm == 'a') ~ x"), data, response="binary")
    assert design.y.sum() == 20
    assert encoder.response_name == "I(arm == 'a')"
    with pytest.raises(DataError, match="non-negative integers"):
        learn_design(Formulas("y ~ x"), data, response="count")
    with pytest.raises(DataError, match="must be binary"):
        learn_design(Formulas("k ~ x"), data, response="binary")


def test_a_subject_level_gate(data):
    learn_design(Formulas("y ~ x + (1|id)", gate="~ arm", gate_per_subject=True), data)
    with pytest.raises(DataError, match="'x' varies within"):
        learn_design(Formulas("y ~ x + (1|id)", gate_per_subject=True), data)


def test_every_way_of_giving_weights(data):
    data = data.assign(wt=data["id"] + 1).sample(frac=1, random_state=0)
    by_id = data.groupby("id")["wt"].first()[::-1]
    as_text = {str(key): value for key, value in by_id.items()}
    for weights in (
        "wt",
        data["wt"],
        data["wt"].to_numpy(),
        by_id,
        by_id.rename_axis(None),
        as_text,
    ):
        assert_array_equal(learn_design(MODEL, data, weights=weights)[1].weights, np.arange(1, 13))
    encoder, design = learn_design(MODEL, data, weights="wt")
    assert_same(encoder.encode(design.table, response="require"), design)
    for weights, message in [
        ("t", "above 0.*drop its rows"),
        ("k", "varies within"),
        ("arm", "must be numbers"),
        (np.full(60, np.nan), "finite"),
        (np.ones(12), "60 rows"),
        (by_id[1:], "no value for the subjects 11"),
        (data["wt"].sort_index(), "index differs"),
    ]:
        with pytest.raises(DataError, match=message):
            learn_design(MODEL, data, weights=weights)


def test_new_rows_use_the_training_transforms_and_levels(data):
    encoder, design = learn_design(MODEL, data)
    for rows in ([7], [59, 7], []):
        new = data.iloc[rows].drop(columns="y")
        for table in (new, new.assign(arm=pd.Categorical(new["arm"], list("czba")))):
            encoded = encoder.encode(table, response="optional")
            assert_array_equal(encoded.x, design.x[rows])
            assert_array_equal(encoded.gate, design.gate[rows])
            assert np.isnan(encoded.y).all()
    assert_array_equal(encoder.encode(data.iloc[7].to_dict()).x, design.x[[7]])


def test_missing_values_in_new_rows(data):
    encoder, design = learn_design(MODEL, data)
    new = with_gap(with_gap(data.iloc[:4], "x", [1]), "y", [2])
    optional = encoder.encode(new, response="optional")
    assert_array_equal(optional.x, design.x[[0, 2, 3]])
    assert_array_equal(optional.y, [design.y[0], np.nan, design.y[3]])
    with pytest.warns(MissingDataWarning, match="x: 1, y: 1"):
        assert_array_equal(encoder.encode(new, response="require").rows, [0, 3])
    with pytest.raises(DataError, match="no column 'y'"):
        encoder.encode(new.drop(columns="y"), response="require")
    none = encoder.encode(new.assign(arm=None))
    assert (none.x.shape, none.w.shape, len(none.index)) == ((0, 4), (0, 2), 4)


def test_rows_without_an_id_are_subjects_of_their_own(data):
    encoder, _ = learn_design(MODEL, data)
    some = encoder.encode(with_gap(data.iloc[5:9], "id", [5, 7]))
    assert_array_equal(some.subject, [1, 0, 2, 0])
    assert_array_equal(match_ids(encoder.subject_ids, some.subject_ids), [1, -1, -1])
    assert encoder.encode(data.iloc[:2].drop(columns="id")).subject_ids.tolist() == [None, None]


def test_only_the_gate(data):
    encoder, design = learn_design(MODEL, data)
    encoded = encoder.encode(data[["g", "k"]], parts=("gate",))
    assert_array_equal(encoded.gate, design.gate)
    assert encoded.x.shape == (60, 0)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.assign(arm="z"), "'arm' has levels unseen in training: 'z'"),
        (lambda d: d.assign(k=9), "unseen in training: 9"),
        (lambda d: d.assign(arm=1), "'arm' was a text factor in training"),
        (lambda d: d.assign(x="1,5"), "'x' was numeric in training"),
        (lambda d: d.assign(x=-np.inf), "'x' is infinite"),
        (lambda d: d.assign(base=d["x"]), "'base' varies within"),
        (lambda d: d.rename(columns={"id": "ID"}), "no column 'id', but one named 'ID'"),
    ],
)
def test_refused_new_rows(spoil, message, data):
    encoder, _ = learn_design(MODEL, data)
    with pytest.raises(DataError, match=message):
        encoder.encode(spoil(data))


@pytest.mark.parametrize("term", ["bs(t, df=4)", "cr(t, df=3, constraints='center')"])
def test_splines_continue_as_straight_lines(term, data):
    encoder, _ = learn_design(Formulas(f"y ~ {term}"), data)
    for edge, outward in ((0, -1), (4, 1)):
        with pytest.warns(ExtrapolationWarning, match="range 0 to 4. For 2 rows"):
            x = encoder.encode({"t": edge + outward * np.array([-1e-5, 0, 1, 2])}).x
        assert_allclose(x[2] - x[1], (x[1] - x[0]) / 1e-5, atol=1e-4)
        assert_allclose(x[3] - x[2], x[2] - x[1], atol=1e-9)


@pytest.mark.parametrize(
    ("known", "new", "expected"),
    [
        ([3, 7], [7, 5, 7], [1, -1, 1]),
        ([3, 7], [7.0, np.nan, 7.5], [1, -1, -1]),
        ([3, 7], ["7", "3.0", "x"], [1, 0, -1]),
        (["3", "7"], [7.0, 3], [1, 0]),
        (["007", "7"], ["7", "007"], [1, 0]),
        (["007"], ["7", "007"], [-1, 0]),
        ([2**62, 2**62 + 1], [str(2**62 + 1)], [1]),
        ([2**62, 2**62 + 1], np.array([2**62 + 1], dtype="uint64"), [1]),
        ([3, 7], pd.array([7, None]), [1, -1]),
        ([3, 7], pd.Categorical([7], [9, 7]), [1]),
        ([None, None], [None], [-1]),
    ],
)
def test_ids_match_across_types(known, new, expected):
    assert_array_equal(match_ids(pd.Index(known), pd.Index(new)), expected)


@pytest.mark.parametrize(
    ("known", "new"),
    [
        (["007"], ["7"]),
        (["007"], [7]),
        ([7], ["007"]),
        (["007", "7"], [7]),
        ([7], ["7", "7.0"]),
        (["A1"], ["A1 "]),
        ([2**62 + 1], [float(2**62)]),
    ],
)
def test_ambiguous_ids_are_refused(known, new):
    with pytest.raises(DataError, match=r"ambiguous|too large"):
        match_ids(pd.Index(known), pd.Index(new))


def test_pbc_frame():
    with warnings.catch_warnings(action="ignore"):
        frame = pbc()
    patients = frame.groupby("id").first()
    assert (frame.shape, len(patients)) == ((1945, 14), 312)
    assert frame.notna().all().all()
    assert frame["log_bili"][0] == pytest.approx(np.log(14.5))
    standardised = patients[["age", "bili0", "albumin0", "protime0", "chol0"]]
    assert_allclose(standardised.agg(["mean", "std"]).T, [[0, 1]] * 5, atol=1e-12)
