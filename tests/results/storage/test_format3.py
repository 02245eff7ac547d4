"""Fits saved in format 3 keep their meaning. Never regenerate the files or format3.json.

The fit has an id of two columns and subjects without a measured row. The data are PBC's.
"""

import json

import pytest
from reference import FIXTURES

import memoe_ppl as mm
from models.joint_dropout import joint_dropout

SAVED = json.loads((FIXTURES / "format3/format3.json").read_text())


def test_a_fit_is_whole():
    fit = mm.load(FIXTURES / "format3/format3_joint.nc", joint_dropout)
    assert [fit.n_subjects, fit.n_rows, len(fit.responsibilities)] == SAVED["sizes"]
    assert fit.log_likelihood == SAVED["log_likelihood"]
    errors = fit.summary("model")["std_error"].dropna().to_dict()
    assert errors == pytest.approx(SAVED["std_error"], abs=1e-7)


def test_a_calibration_knows_its_data(sitka):
    fit = mm.LMM("size ~ t + (1 | tree)", labels="subject").fit(sitka.eval("size = size + 3"))
    rows, path = fit.data.query("tree == 1").assign(tree=0), FIXTURES / "format3/calibration2.json"
    with pytest.warns(mm.errors.CalibrationWarning, match="4.84 in the backtest and 7.84 in"):
        fit.prediction_sets(rows[3:], 0.8, history=rows[:3], calibration=path)
