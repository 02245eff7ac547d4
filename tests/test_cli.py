"""The memoe command."""

import io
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


def test_ctrl_c_leaves_nothing(table, tmp_path):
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
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130 and b"Traceback" not in process.stderr.read()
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
