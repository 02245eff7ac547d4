"""Files are read as their authors meant, or refused with the option that settles them."""

import gzip
import sys

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from memoe_ppl.design import read_table
from memoe_ppl.errors import DataError, MEMoEWarning

CSV = "id,âge,y,site\n007,61,1.5,Zürich\n7,48,,Genève\n8,55,-0.25,Zürich\n"
CLEAN = pd.DataFrame(
    {
        "id": ["007", "7", "8"],
        "âge": [61, 48, 55],
        "y": [1.5, np.nan, -0.25],
        "site": ["Zürich", "Genève", "Zürich"],
    }
)
EUROPEAN = CSV.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


FORMS = {
    **{name: CSV.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{f"missing {s}": CSV.replace(",,", f",{s},") for s in ("NA", ".", "#N/A", "NULL", "-", "?")},
    "gzip": gzip.compress(CSV.encode(), mtime=0),
    "CRLF": CSV.replace("\n", "\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "tabs": CSV.replace(",", "\t"),
    "spaces": CSV.replace(",,", ",NA,").replace(",", "   "),
    "semicolons": EUROPEAN,
    "declared separator": "sep=;\n" + EUROPEAN,
    "title": "Trial 12, final export\n\n" + CSV,
    "padded title": "Trial 12;;;\n;;;\n" + EUROPEAN,
    "blank rows": "\n" + CSV.replace("\n", "\n\n,,,\n"),
    "padding": CSV.replace(",", " , "),
    "padded quotes": CSV.replace("Zürich", ' "Zürich" '),
    "trailing separator": CSV.replace("\n", ",\n"),
    "repeated header": CSV.replace("\n8,", "\nid,âge,y,site\n8,"),
    "Unicode minus": CSV.replace("-", "−"),
}


@pytest.mark.parametrize("form", FORMS)
def test_same_table(form, read):
    assert_frame_equal(read(FORMS[form]), CLEAN)


def test_a_code_page_is_never_guessed_silently(read):
    with pytest.warns(MEMoEWarning, match="Line 1 is not UTF-8.*'âge'"):
        assert_frame_equal(read(CSV.encode("cp1252")), CLEAN)
    russian = "site,y\nМосква,1\n".encode("cp1251")
    with pytest.raises(DataError, match="Pass encoding="):
        read(russian)
    assert read(russian, encoding="cp1251")["site"][0] == "Москва"


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("id;v\n1;1,5\n2;2,25\n", {}, [1.5, 2.25]),
        ("id;v\n1;1.234,5\n2;2\n", {}, [1234.5, 2]),
        ("id;v\n1;1 234,5\n2;2\n", {}, [1234.5, 2]),
        ("x;v\n0,5;1,234\n", {}, [1.234]),
        ("id,v\n1,1.234\n", {}, [1.234]),
        ('x,v\n0.5,"1,234"\n', {}, [1234]),
        ("id;v\n1;1.234\n", {"decimal": ","}, [1234]),
        ("id;v\n1;1,234\n", {"decimal": ","}, [1.234]),
        ("v\n1\n2\n", {}, [1, 2]),
        ("id,v\n1,0.1\n2,<0.1\n", {}, ["0.1", "<0.1"]),
        ("id,v\n1,None\n2,Mild\n", {}, ["None", "Mild"]),
        ("id,v\n1,NA\n2,EU\n", {"missing": []}, ["NA", "EU"]),
        ("id,v\n1,-99\n2,3\n", {"missing": -99}, [3]),
        ("id,v\n1,TRUE\n2,false\n", {}, [True, False]),
        ("id,v\n1,1.1\n2,1.10\n", {"text": "v"}, ["1.1", "1.10"]),
        ("id,v\n1,12E3\n2,12000\n", {}, ["12E3", "12000"]),
        (f"id,v\n1,{2**62 + 1}\n2,\n", {}, [2**62 + 1]),
        (f"id,v\n1,{10**30 + 1}\n", {}, [str(10**30 + 1)]),
        ('"","v"\n"1",4\n"2",5\n', {}, [4, 5]),
        ('id,v\n1,"a, ""b""\nc"\n', {}, ['a, "b"\nc']),
        ("id,v\nno,mg\n1,4\n2,5\nTotal,9\n", {"skip": [2, 5]}, [4, 5]),
        ("Trial,A\nid,v\n1,4\n", {"header": 2}, [4]),
    ],
)
def test_values(content, options, expected, read):
    assert read(content, **options)["v"].dropna().tolist() == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("id;v\n1;12\n2;1,234\n", {}, "data.csv: Column 'v' is ambiguous.*line 3.*decimal="),
        ("id;v\n1;1.234\n", {}, "ambiguous"),
        ("id,v\n1,2\n2,1,5\n3,4\n4,5\n", {}, "Line 3 has 3 fields"),
        ("id,t,v\n1,0,2\n2,0,2\n3,0", {}, "Line 4 has 2 fields"),
        ("t,v\nA,0,2\nB,0,2\n", {}, "Line 2 has 3 fields"),
        ("1,2.5\n2,3.5\n", {}, "looks like data"),
        ("id,v\nno,mg\n1,4\n", {}, "line 1.*line 2.*header="),
        ("id,v\n1,4\n2,5\nTotal,9\n", {}, r"skip=\[4\]"),
        ('id,v\n1,"a\n2,b\n3,c\n', {}, "Line 2 has a quote"),
        ("", {}, "empty"),
        ("id,v\n", {}, "no rows of data"),
        (b"PK\x03\x04abc", {}, "not a text file"),
        (b"abc", {"name": "data.xlsx"}, "Cannot read this"),
        (CSV, {"text": ["ID"]}, "Did you mean 'id'"),
        (CSV, {"header": 0}, "counted from 1"),
        (CSV, {"sheet": 1}, "no use for sheet"),
        (CSV, {"encoding": "ansi-x"}, "no encoding"),
    ],
)
def test_refusals(content, options, message, read):
    with pytest.raises(DataError, match=message):
        read(content, **options)


def test_a_misspelt_path(tmp_path):
    (tmp_path / "trial.csv").write_text("a\n1\n")
    with pytest.raises(DataError, match=r"no such file.*Did you mean 'trial\.csv'"):
        read_table(tmp_path / "trail.csv")


def test_excel(tmp_path):
    path = tmp_path / "data.xlsx"
    with pd.ExcelWriter(path) as writer:
        CLEAN.to_excel(writer, sheet_name="visits", index=False, startrow=2, startcol=1)
        writer.sheets["visits"]["A1"] = "Trial 12"
        pd.DataFrame({"day": pd.to_datetime(["2020-01-02"])}).to_excel(writer, sheet_name="days")
    with pytest.raises(DataError, match="'visits', 'days'"):
        read_table(path)
    assert_frame_equal(read_table(path, sheet="visits"), CLEAN)
    assert_frame_equal(read_table(path, sheet=1, header=3), CLEAN)
    assert read_table(path, sheet="days")["day"][0] == pd.Timestamp("2020-01-02")


def test_parquet_keeps_large_ids_with_gaps(tmp_path):
    import pyarrow as pa
    import pyarrow.parquet

    pyarrow.parquet.write_table(pa.table({"id": [2**62 + 1, None]}), tmp_path / "data.parquet")
    assert read_table(tmp_path / "data.parquet")["id"][0] == 2**62 + 1


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_only_fully_labelled_columns_become_factors(suffix, tmp_path):
    import pyreadstat

    table = pd.DataFrame({"arm": [2.0, 1.0, np.nan], "pain": [0.0, 4.0, 10.0]})
    labels = {"arm": {1: "placebo", 2: "drug"}, "pain": {0: "none", 10: "worst"}}
    path = tmp_path / f"data.{suffix}"
    getattr(pyreadstat, f"write_{suffix}")(table, str(path), variable_value_labels=labels)
    arm = pd.Categorical(["drug", "placebo", None], ["placebo", "drug"])
    assert_frame_equal(read_table(path), table.assign(arm=arm))


def test_sas_transport_keeps_zeros(tmp_path):
    import pyreadstat

    table = pd.DataFrame({"ID": ["007", "7", "8"], "T": [0.0, 1.5, np.nan]})
    pyreadstat.write_xport(table, str(tmp_path / "data.xpt"), file_format_version=5)
    assert_frame_equal(read_table(tmp_path / "data.xpt"), table, check_exact=True)


def test_a_missing_reader_names_its_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ImportError, match=r"memoe_ppl\[spss\]"):
        read(b"", name="data.sav")
