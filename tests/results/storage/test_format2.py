"""Fits saved in format 2 keep their meaning. Never regenerate the files or format2.json.

format2_plain.nc was written before the format had a place for expert_covariance= and fixed=.
"""

import json

import numpy as np
import pandas as pd
import pytest
from reference import FIXTURES

import memoe_ppl as mm
from models.growth_curve import growth_curve

SAVED = json.loads((FIXTURES / "format2/format2.json").read_text())
MEANINGS = json.loads((FIXTURES / "format2/format2_meanings.json").read_text())
FIXED = {"beta[0, t]": 1.0, "sigma[1]": 0.2}
SETTINGS = {"plain": {}, "settings": {"expert_covariance": "proportional", "fixed": FIXED}}


@pytest.mark.parametrize("name", SAVED)
def test_a_fit_is_whole_also_when_saved_again(name, tmp_path):
    fit, expected = mm.load(FIXTURES / f"format2/format2_{name}.nc"), SAVED[name]
    assert fit.model == mm.ReMoE("size ~ t + (1 | tree)", 2, labels="subject", **SETTINGS[name])
    assert fit.n_parameters == expected["n_parameters"]
    solution, table = fit._solution, fit.summary()
    now = solution.objective.log_marginals(solution.theta).sum()
    assert now == pytest.approx(expected["log_likelihood"], abs=1e-8)
    for column in ("estimate", "std_error"):
        assert table[column].dropna().to_dict() == pytest.approx(expected[column], abs=1e-7)
    fit.save(tmp_path / "again.nc", draws=2)
    again = mm.load(tmp_path / "again.nc")
    assert again.model == fit.model
    pd.testing.assert_frame_equal(again.summary(), table)
    climbed = fit.model.fit(fit.data, start=again)
    np.testing.assert_allclose(climbed.params.beta, fit.params.beta, atol=1e-5)


def test_a_repeated_offset_goes_on_counting_twice():
    fit, saved = mm.load(FIXTURES / "format2/format2_offsets.nc"), MEANINGS["offsets"]
    assert fit.model.formula == "size ~ t + (1 | tree) + offset((o) + (o))"
    np.testing.assert_allclose(fit.predict().iloc[:3], saved["predictions"])
    assert fit.model.fit(fit.data).log_likelihood == pytest.approx(saved["log_likelihood"])


def test_its_calibration_still_applies():
    fit, saved = mm.load(FIXTURES / "format2/format2_offsets.nc"), MEANINGS["offsets"]
    rows = fit.data.query("tree == 1").assign(tree=0)
    calibration = mm.load_calibration(FIXTURES / "format2/calibration1.json")
    sets = fit.prediction_sets(rows[3:], 0.8, history=rows[:3], calibration=calibration)
    assert sets.calibrated.all()
    np.testing.assert_allclose(sets.length, saved["lengths"], 1e-6)


@pytest.mark.slow
def test_settings_that_a_program_ignored_get_a_note():
    fit = mm.load(FIXTURES / "format2/format2_ignored.nc", growth_curve)
    assert fit.log_likelihood == MEANINGS["ignored"]["log_likelihood"]
    notes = " ".join(note for note in fit.notes if note.startswith("IgnoredSettingWarning"))
    assert "family='student_t' has no effect" in notes and "offset(o) has no effect" in notes
    with pytest.raises(mm.ProgramError, match="has no effect"):
        fit.model.fit(fit.data)
