"""The memoe command."""

import io
import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from reference import two_regimes

import memoe_ppl as mm
from memoe_ppl.cli import main
from memoe_ppl.cli.arguments import parser
from memoe_ppl.cli.tables import as_csv, read

FORMULA = "y ~ x + (1 | id)"
DATA = two_regimes(0).assign(id=lambda d: "=" + d.id.astype(str))
# A job in the background inherits an ignored SIGINT.
LISTENING = (
    "import signal, sys, memoe_ppl.cli; signal.signal(signal.SIGINT, signal.default_int_handler); "
    "sys.exit(memoe_ppl.cli.main())"
)


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("visits.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    return "visits.csv"


def test_fit_then_predict(table, tmp_path, capsys):
    assert main(["fit", table, FORMULA, "--out", "out", "--time", "x"]) == 0
    printed, expected = capsys.readouterr(), mm.MEMoE(FORMULA, 2).fit(DATA)
    assert "Fitting" in printed.err and f"{expected.log_likelihood:.3f}" in printed.out
    assert len(list((tmp_path / "out").glob("*.png"))) == 4
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert f"{expected.log_likelihood:.3f}" in page and "ReportWarning" not in page
    np.testing.assert_allclose(
        pd.read_csv("out/summary.csv").estimate, expected.summary().estimate, atol=1e-6
    )

    before = (tmp_path / "out/fit.nc").read_bytes()
    assert main(["fit", table, FORMULA, "--out", "out", "--experts", "1"]) == 2
    assert "--force" in capsys.readouterr().err and (tmp_path / "out/fit.nc").read_bytes() == before

    assert main(["predict", "out/fit.nc", table]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(found.prediction, expected.predict(), atol=1e-6)
    assert found.id[0] == "'=0" and found.expert.equals(DATA.expert)

    assert main(["predict", "out/fit.nc", table, "--out", "own.csv"]) == 0
    assert main(["predict", "out/fit.nc", "own.csv"]) == 0
    again = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert again.id.equals(found.id) and again.memoe_history_rows.equals(found.history_rows)

    (tmp_path / "out/mine.txt").touch()
    assert main(["fit", table, FORMULA, "--out", "out", "--force", "--no-report"]) == 0
    assert "removed out/report.html" in capsys.readouterr().err.replace("\\", "/")
    assert {path.suffix for path in (tmp_path / "out").iterdir()} == {".txt", ".csv", ".nc", ".png"}
    assert len(list((tmp_path / "out").iterdir())) == 6


def test_select(table, tmp_path, capsys):
    assert main(["select", table, FORMULA, "--candidates", "1", "2", "--out", "k", "--quiet"]) == 0
    assert "n_experts = 2" in capsys.readouterr().out
    assert pd.read_csv("k/selection.csv").bic.idxmin() == 1
    assert "K = 2 is chosen" in (tmp_path / "k/selection.html").read_text("utf-8")


def test_a_report_is_kept_or_left_out(table, tmp_path):
    (tmp_path / "k").mkdir()
    (tmp_path / "k/selection.html").write_text("mine")
    command = ["select", table, FORMULA, "--candidates", "1", "--out", "k", "--quiet"]
    assert main(command) == 2 and main([*command, "--no-report"]) == 0
    assert (tmp_path / "k/selection.html").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "visits.csv", "y ~ xx + (1 | id)", "--out", "o"], "'x'"),
        (["fit", "absent.csv", FORMULA, "--out", "o"], "absent.csv"),
        (["fit", "visits.csv", FORMULA, "--out", "o", "--experts", "0"], "from 1 to 50"),
        (["fit", "visits.csv", FORMULA, "--out", "o", "--time", "id"], "--time"),
        (["select", "visits.csv", FORMULA, "--out", "o", "--time", "id"], "--time"),
        (["fit", "visits.csv", FORMULA, "--out", "visits.csv"], "in its way"),
        (["predict", "visits.csv", "visits.csv"], "not a saved fit"),
    ],
)
def test_bad_input_is_one_line(table, tmp_path, capsys, arguments, message):
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("memoe: error:") and message in line
    assert [path.name for path in tmp_path.iterdir()] == [table]


@pytest.mark.parametrize(
    "sent", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.slow)]
)
def test_ctrl_c_leaves_nothing(table, tmp_path, sent):
    command = [
        sys.executable,
        "-c",
        LISTENING,
        "fit",
        table,
        FORMULA,
        "--out",
        "o",
        "--starts",
        "500",
    ]

    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        assert b"Fitting" in process.stderr.read(8)
        process.send_signal(sent)
        assert process.wait(60) == 128 + sent and b"Traceback" not in process.stderr.read()
    assert [path.name for path in tmp_path.iterdir()] == [table]


@pytest.mark.parametrize(
    ("short", "full"),
    [
        ("fit t f --out o --ex 3 --sta=4 --n x", "fit t f --out o --experts 3 --starts 4 --na x"),
        ("select t f --c 1 2 --e utf-8", "select t f --candidates 1 2 --encoding utf-8"),
        ("predict --hist h -- --n t", "predict --history h ./--n t"),
    ],
)
def test_short_forms_outlive_later_options(short, full):
    assert parser().parse_args(short.split()) == parser().parse_args(full.split())


def test_the_escape_for_spreadsheets_is_undone_only_in_its_own_tables(tmp_path):
    texts = ["=1+1", "'=1+1", "''@a", " -x", "'plain", "it's", "'-5"]
    own = pd.DataFrame({"@": texts, "prediction": 1.5, "history_rows": 0, "set": "[0, 3]"})
    options = parser().parse_args(["predict", "fit.nc", "t.csv"])
    (path := tmp_path / "t.csv").write_text(as_csv(own), "utf-8")
    assert not any(text.lstrip()[0] in "=@-" for text in pd.read_csv(path)["'@"])
    assert read(path, options)["@"].tolist() == texts
    path.write_text("id,y\n'@a,1\nb,2\n")
    with pytest.warns(mm.errors.TableWarning, match="keeps its apostrophe"):
        assert read(path, options).id.tolist() == ["'@a", "b"]


@pytest.mark.slow
def test_a_western_code_page_loses_no_letter(tmp_path):
    data = DATA.assign(age=np.where(DATA.index % 3, "≥65", "<65"))
    data.to_csv(tmp_path / "d.csv", index=False)

    def run(*words):
        command, env = [sys.executable, "-m", "memoe_ppl", *words], {"PYTHONIOENCODING": "cp1252"}
        return subprocess.check_output(command, cwd=tmp_path, env=os.environ | env)

    formula = "y ~ age + (1 | id)"
    assert b"age[T." in run("fit", "d.csv", formula, "--experts=1", "--out=o", "--no-report")
    assert pd.read_csv(io.BytesIO(run("predict", "o/fit.nc", "d.csv"))).age.equals(data.age)
