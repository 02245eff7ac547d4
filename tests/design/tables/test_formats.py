"""Files as SAS, SPSS, Stata, Excel, R and REDCap write them."""

import datetime
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

from memoe_ppl.cli.arguments import parser
from memoe_ppl.cli.tables import as_csv, read
from memoe_ppl.design import Formulas, learn_design, match_ids, read_table
from memoe_ppl.errors import DataError, TableWarning

pytestmark = pytest.mark.filterwarnings("error::DeprecationWarning:memoe_ppl")

FIXTURES = Path(__file__).parents[2] / "fixtures" / "tables"
WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False, float_format="%.2f"),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "zsav": lambda table, path, **more: pyreadstat.write_sav(table, path, compress=True, **more),
    "xpt": pyreadstat.write_xport,
}


@pytest.fixture
def write(tmp_path):
    def write(table, suffix, name="data", **options):
        path = tmp_path / f"{name}.{suffix}"
        if isinstance(table, str):
            path.write_text(table, "utf-8")
        else:
            WRITERS[suffix](pd.DataFrame(table), str(path), **options)
        return path

    return write


@pytest.fixture
def plain_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)


def hours(durations):
    return (durations / pd.Timedelta(hours=1)).tolist()


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("code", [-999, -999.0, "-999", "-999.00", "-999,0"])
def test_missing_codes_in_every_format(suffix, code, write):
    table = {"y": [1.5, -999, 999.25], "n": [-999, 3, 4], "site": ["a", "ND", "-999.0"]}
    expected = {"y": [1.5, np.nan, 999.25], "n": [np.nan, 3, 4], "site": ["a", None, None]}
    found = read_table(write(table, suffix), missing=[code, "ND"])
    assert_frame_equal(found.fillna(np.nan), pd.DataFrame(expected).fillna(np.nan))


@pytest.mark.parametrize(
    ("content", "missing", "expected"),
    [
        ("id;v\n1;-99,00\n2;1,5\n3;-99\n4;−99\n", -99, [1.5]),
        ("id;v\n1;-99.000\n2;1,5\n", -99, [-99000, 1.5]),
        ("id;v\n1;9.999\n2;9,999\n3;1,5\n", 9.999, [9999, 1.5]),
        ("id;v\n1;-99,00\n2;1.5\n", -99, [1.5]),
        ("id,v\n1,099\n2,99\n3,007\n", 99, ["099", "007"]),
        (f"id,v\n1,{2**60}\n2,{2**60 + 1}\n", 2**60, [2**60 + 1]),
        ("id,v\n1,._\n2,.A\n3,.\n4,2.5\n", None, [2.5]),
    ],
)
def test_missing_codes_are_numbers(content, missing, expected, write):
    assert read_table(write(content, "csv"), missing=missing)["v"].dropna().tolist() == expected


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_list_of_codes_does_not_make_na_a_level_silently(suffix, write):
    path = write({"arm": ["a", "NA", "b"], "y": [1, 2, -99]}, suffix)
    with pytest.warns(TableWarning, match="'NA' in 'arm' stays text"):
        assert read_table(path, missing=[-99])["arm"][1] == "NA"
    assert read_table(path, missing=[-99, "NA"]).count().tolist() == [2, 2]
    assert read_table(path, missing=[-99], text="arm").count().tolist() == [3, 2]


def test_missing_codes_keep_to_the_stored_type(write):
    table = {"y": np.float32([-99.9, 1]), "id": [2**62 + 1, -9], "g": pd.Categorical([-9, 1])}
    found = read_table(write(table, "feather"), missing=[-99.9, -9])
    assert found.isna().to_numpy().tolist() == [[True, False, True], [False, True, False]]
    assert found["id"][0] == 2**62 + 1 and found["g"].cat.categories.tolist() == [1]


@pytest.mark.parametrize("version", [5, 8])
def test_transport_files_keep_every_row_and_digit(version, write, plain_install):
    rng = np.random.default_rng(version)
    for n_rows in range(1, 25):
        y = rng.normal(size=n_rows) * 10.0 ** rng.integers(-60, 60, n_rows)
        y[rng.random(n_rows) < 0.3] = rng.choice([0, np.nan])
        arm = ["x" * rng.integers(1, 40) + "é", *["Placebo"] * (n_rows - 1)]
        table = pd.DataFrame({"Y" if version == 5 else "a_name_of_many_letters": y, "ARM": arm})
        for own in table, table.iloc[:, :1], table[["ARM"]]:
            labels = ["A label too long for version 5. " * 2] * own.shape[1]
            path = write(own, "xpt", file_format_version=version, column_labels=labels)
            assert_frame_equal(read_table(path), own, check_exact=True)


def test_short_numbers_special_missing_values_and_code_pages(write):
    path = write({"Y": [1.0], "S": ["abcd"]}, "xpt", file_format_version=5)
    raw = bytearray(path.read_bytes()[:-80])
    raw[8 * 80 + 5] = 3  # Y's length
    rows = b"\xc2\x76\xa0G\xe9ne" + b"A\0\0    " + b"_\0\0b   " + b"\0\0\0c   "
    path.write_bytes(raw + rows.ljust(80))
    with pytest.warns(TableWarning, match="'Géne'"):
        found = read_table(path)
    np.testing.assert_array_equal(found["Y"], [-118.625, np.nan, np.nan, 0])
    assert found["S"].dropna().tolist() == ["Géne", "", "b", "c"]


@pytest.mark.parametrize("version", [5, 8])
def test_members_of_a_transport_file(version, write, plain_install):
    tables = {"DM": pd.DataFrame({"AGE": [61.0, 48.0]}), "LB": pd.DataFrame({"TEST": ["ALT"]})}
    paths = [
        write(t, "xpt", n, table_name=n, file_format_version=version) for n, t in tables.items()
    ]
    path = paths[0]
    path.write_bytes(path.read_bytes() + paths[1].read_bytes()[240:])
    with pytest.raises(DataError, match=r"several members: 'DM', 'LB'.*sheet="):
        read_table(path)
    with pytest.raises(DataError, match="no member 'AE'"):
        read_table(path, sheet="AE")
    assert_frame_equal(read_table(path, sheet="dm"), tables["DM"])
    assert_frame_equal(read_table(path, sheet=2), tables["LB"])


@pytest.mark.parametrize("cut", [8, 80, 900, 1200])
def test_a_transport_file_that_is_cut_short(cut, write):
    path = write(np.ones((20, 3)).view([(name, float) for name in "ABC"])[:, 0], "xpt")
    path.write_bytes(path.read_bytes()[:-cut])
    with pytest.raises(DataError, match="Check that it is whole"):
        read_table(path)


@pytest.mark.parametrize(
    ("suffix", "origin", "per_day", "formats"),
    [
        ("xpt", "1960-01-01", 1, ["DATE9.", "DATETIME20.", "TIME8."]),
        ("xpt", "1960-01-01", 1, ["YYMMDD10.", "E8601DT19.", "HHMM5."]),
        ("xpt", "1960-01-01", 1, ["YEAR4.", "E8601LX25.", "TOD8."]),
        ("sav", "1582-10-14", 86400, ["ADATE10", "DATETIME20", "TIME8"]),
        ("zsav", "1582-10-14", 86400, ["EDATE10", "DATETIME23.2", "DTIME11"]),
    ],
)
def test_dates_and_durations(suffix, origin, per_day, formats, write):
    day = (datetime.date(2024, 1, 5) - datetime.date.fromisoformat(origin)).days
    table = {
        "date": [day * per_day, -99, np.nan],
        "moment": [day * 86400 + 3600.25, np.nan, np.nan],
        "t": [-1800.0, 24 * 3600, 48 * 3600],
    }
    path = write(table, suffix, variable_format=dict(zip(table, formats, strict=True)))
    found = read_table(path, missing=-99)
    assert found["date"].dropna().tolist() == [pd.Timestamp("2024-01-05")]
    assert found["moment"].dropna().tolist() == [pd.Timestamp("2024-01-05 01:00:00.25")]
    assert hours(found["t"]) == [-0.5, 24, 48]


def test_a_number_past_any_calendar_stays_one(write):
    with pytest.warns(TableWarning, match="'D' is too large"):
        found = read_table(write({"D": [1e15]}, "xpt", variable_format={"D": "DATE9."}))
    assert found["D"][0] == 1e15


def test_stata_in_a_plain_install(tmp_path, plain_install):
    days = pd.to_datetime(["2024-01-05", "1959-12-23"])  # the second is day -9
    table = pd.DataFrame({"y": np.float32([-99.9, 2]), "day": days})
    table.to_stata(tmp_path / "a.dta", write_index=False, convert_dates={"day": "td"})
    found = read_table(tmp_path / "a.dta", missing=[-99.9, -9])
    assert found["y"].dropna().tolist() == [2] and found["day"].dropna().tolist() == [days[0]]


@pytest.mark.parametrize("with_pyreadstat", [True, False])
def test_sas7bdat(with_pyreadstat, request):
    if not with_pyreadstat:
        request.getfixturevalue("plain_install")
    found = read_table(FIXTURES / "visits.sas7bdat", missing=-99)
    assert found["site"][::2].tolist() == ["Zürich", "Genève"]
    assert found["y"].dropna().tolist() == [1.5]
    assert found["day"].dropna().tolist() == [*pd.to_datetime(["2024-01-05", "1959-12-31"])]
    assert hours(found["t"]) == [0, 2, 48]


def test_a_sas7bdat_that_pandas_misreads(monkeypatch):
    assert list(read_table(FIXTURES / "unlabelled.sas7bdat")) == ["site", "y", "day", "t"]
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    try:
        assert list(read_table(FIXTURES / "unlabelled.sas7bdat")) == ["site", "y", "day", "t"]
    except ImportError as error:
        assert "memoe_ppl[sas]" in str(error)


LABELS = {
    "week": {0: "Baseline"},
    "pain": {0: "none", 10: "worst"},
    "arm": {1: "placebo", 2: "drug", 9: "unknown"},
}
TRIAL = pd.DataFrame(
    {"week": [0, 0, 4, 4, 8, 8], "pain": [0, 10, 3, 5, 4, 9], "arm": [1, 2] * 3, "y": range(6)},
    dtype=float,
)


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_a_fit_on_one_labelled_file_reads_another(suffix, write):
    whole, baseline = (
        read_table(write(rows, suffix, variable_value_labels=LABELS)) for rows in (TRIAL, TRIAL[:2])
    )
    assert baseline["week"].tolist() == [0, 0] and baseline["pain"].tolist() == ["none", "worst"]
    encoder, design = learn_design(Formulas("y ~ week + pain + arm"), whole)
    np.testing.assert_array_equal(encoder.encode(baseline).x, design.x[:2])
    np.testing.assert_array_equal(encoder.encode(baseline.iloc[1:]).x, design.x[1:2])
    assert baseline["pain"].dtype == "category"


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_codes_or_labels_on_request(suffix, write):
    path = write(TRIAL, suffix, variable_value_labels=LABELS)
    assert_frame_equal(read_table(path, codes=True), TRIAL)
    mixed = read_table(path, codes="arm", value_labels=True)
    assert mixed["week"].cat.categories.tolist() == ["Baseline", "4", "8"]
    assert mixed["arm"].tolist() == [1, 2] * 3
    assert read_table(path, missing=2)["arm"].cat.categories.tolist() == ["placebo"]
    options = parser().parse_args(["predict", "a", "b", "--codes", "arm", "--value-labels"])
    assert_frame_equal(read(path, options), mixed)
    for options, message in [
        ({"codes": "Arm"}, "Did you mean 'arm'"),
        ({"value_labels": "y"}, "columns with value labels are"),
        ({"codes": "arm", "value_labels": "arm"}, "same column"),
    ]:
        with pytest.raises(DataError, match=message):
            read_table(path, **options)
    with pytest.raises(DataError, match="no use for codes"):
        read_table(write(TRIAL, "csv"), codes=True)


def test_labels_of_missing_values_make_no_factor(write):
    labels = {"week": {0: "Baseline", 99: "Unknown"}}
    options = {"variable_value_labels": labels}
    declared = write({"week": [0.0, 99]}, "sav", missing_ranges={"week": [99]}, **options)
    listed = write({"week": [0.0, 99]}, "dta", **options)
    for found in read_table(declared), read_table(listed, missing=99):
        np.testing.assert_array_equal(found["week"], [0, np.nan])


def test_xls():
    found = read_table(FIXTURES / "visits.xls", missing=-99)
    assert found["id"].tolist() == [7, 7, 8] and found["ok"].tolist() == [True, False, True]
    assert found["day"].tolist() == [*pd.date_range("2024-01-05", periods=3)]
    assert hours(found["t"]) == [0, 2, 48] and found["y"].dropna().tolist() == [1.5, 0.25]


def test_merged_cells_fill_their_range(tmp_path):
    book = openpyxl.Workbook()
    rows = [["Trial 12"], ["id", "Pressure"], [None, "left", "right"], ["a", 1, 2], [None, 3]]
    for row in [*rows, ["b", 5, 6], [None, 7, 8]]:
        book.active.append(row)
    for cells in "A1:C1", "A2:A3", "B2:C2", "A4:A5", "B5:C5":
        book.active.merge_cells(cells)
    book.save(tmp_path / "a.xlsx")
    expected = {"id": ["a", "a", "b", None], "left": [1, 3, 5, 7], "right": [2, 3, 6, 8]}
    assert_frame_equal(read_table(tmp_path / "a.xlsx", header=3), pd.DataFrame(expected))
    with pytest.raises(DataError, match="header="):
        read_table(tmp_path / "a.xlsx")


def test_a_heading_merged_across_the_table_leaves_its_numbers_numbers(tmp_path):
    book = openpyxl.Workbook()
    for row in ["id", "t", "y"], ["a", 0, 1.5], ["Second site"], ["b", 1, 2.5]:
        book.active.append(row)
    book.active.merge_cells("A3:C3")
    book.save(tmp_path / "a.xlsx")
    np.testing.assert_array_equal(read_table(tmp_path / "a.xlsx")["y"], [1.5, np.nan, 2.5])


@pytest.mark.parametrize("form", ["h:mm", "[h]:mm"])
def test_excel_durations_pass_a_day(form, tmp_path):
    book, expected = openpyxl.Workbook(), [0, 12, 24, 48, 2400]
    book.active.append(["t"])
    for line, length in enumerate(expected, start=2):
        book.active.cell(line, 1, length / 24).number_format = form
    book.save(tmp_path / "a.xlsx")
    assert hours(read_table(tmp_path / "a.xlsx")["t"]) == expected


R_TABLE = '"id" "arm" "y"\n"1" 7 "low_dose" NA\n"2" 7 "low_dose" 5.25\n"5" 8 "placebo" 4\n'


@pytest.mark.parametrize("separator", " \t,;")
def test_row_names_of_r(separator, write):
    content = R_TABLE.replace(" ", separator).replace("_", " ")
    arm = ["low dose", "low dose", "placebo"]
    expected = pd.DataFrame({"id": [7, 7, 8], "arm": arm, "y": [np.nan, 5.25, 4]})
    assert_frame_equal(read_table(write(content, "csv")), expected)


@pytest.mark.parametrize("names", [("", ""), ('"1" ', '"2" ')])
def test_date_times_and_quotes_as_r_writes_them(names, write):
    content = '"id" "when" "note"\n{}7 NA "5\\" tall"\n'
    content += '{}8 2024-01-05 10:00:01 "at 2024-01-05 09:00:00 "\n'
    expected = {"id": [7, 8], "when": [None, "2024-01-05 10:00:01"]}
    expected["note"] = ['5" tall', "at 2024-01-05 09:00:00"]
    assert_frame_equal(read_table(write(content.format(*names), "txt")), pd.DataFrame(expected))


def test_what_only_looks_like_rs_quoting_is_left_alone(write):
    apart = read_table(write('"day" "time"\n"1" 2024-01-05 10:00:01\n', "txt"))
    assert apart.iloc[0].tolist() == ["2024-01-05", "10:00:01"]
    assert read_table(write('id,folder\n1,"C:\\"\n', "csv"))["folder"][0] == "C:\\"
    assert read_table(write('"id" "to"\n1 "C:\\"\n2 "D:\\"\n', "txt"))["to"][1] == "D:\\"
    with pytest.raises(DataError, match="Line 3 has 1 fields"):
        read_table(write('"id" "y"\n7 1.5\n8 \n9 2.5\n10 3\n', "txt"))


def test_row_names_in_doubt(write):
    with pytest.warns(TableWarning, match="taken for R's row name"):
        assert read_table(write(R_TABLE.replace('"', ""), "csv"))["id"].tolist() == [7, 7, 8]
    with pytest.warns(TableWarning, match="'Ann'"):
        assert read_table(write('"x" "y"\n"Ann" 1 2\n"Bo" 3 4\n', "csv"))["column_1"][1] == "Bo"
    for content in '"x","y"\n"1",5,\n"2",6,\n', "x\ty\n1\t5\t\n2\t6\t\n", "x,y\n1,5,\n2,6,\n":
        with pytest.warns(TableWarning, match="stray separator"):
            read_table(write(content, "csv"))
    for content in "id,y\n1,1,5\n2,2,5\n", '"id","t"\n"1",0,5\n"1",1,6\n':
        with pytest.raises(DataError, match="Line 2 has 3 fields"):
            read_table(write(content, "csv"))


def test_repeated_names_are_told_apart(write):
    with pytest.warns(TableWarning, match=r"several columns named 'Done\?'.*'Done\?\.2'"):
        found = read_table(write("Done?,Done?.1,Done?\n1,2,3\n", "csv"))
    assert found.iloc[0].to_dict() == {"Done?": 1, "Done?.1": 2, "Done?.2": 3}


CASES = pd.DataFrame({"id": [*"aabbcc"], "arm": ["Drug", "Placebo"] * 3, "y": [1, 3, 2, 5, 4, 9]})


@pytest.mark.parametrize(
    ("column", "slip", "quoted"),
    [("arm", "placebo", "'Placebo' and 'placebo'"), ("id", "C", "'C' and 'c'|'c' and 'C'")],
)
def test_letter_case(column, slip, quoted, write):
    table, formulas = CASES.copy(), Formulas("y ~ arm + (1 | id)")
    encoder, _ = learn_design(formulas, table)
    table.loc[5, column] = slip
    for kind in str, "category":
        with pytest.warns(TableWarning, match=quoted) as caught:
            learn_design(formulas, table.astype({column: kind}))
        assert len(caught) == 1
    with pytest.warns(TableWarning, match=quoted):
        assert read_table(write(table, "csv"))[column][5] == slip
    with pytest.warns(TableWarning, match="'B' differs only in letter case from .* 'b'"):
        assert match_ids(encoder.subject_ids, pd.Index(["a", "B", "z"])).tolist() == [0, -1, -1]


def test_the_command_guards_formulas_but_not_numbers():
    plain, risky = ["-1.5", "+2", "-1e-3", "-.5", "<0.1"], ["-1+1", "=1", "-A1", "@x", "\t-1", "-"]
    written = as_csv(pd.DataFrame({"v": plain + risky})).splitlines()[1:]
    assert written == plain + [f"'{cell}" for cell in risky]
