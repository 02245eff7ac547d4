"""Fits saved in format 1 keep their meaning where a formula's text has come to mean another.

Release 0.1.0 wrote the files and the figures in format1_meanings.json. Never regenerate them.
"""

import json

import h5netcdf
import numpy as np
import pandas as pd
import pytest
from reference import FIXTURES

import memoe_ppl as mm
from memoe_ppl.design.formulas.respelling import bracket_logic
from memoe_ppl.model import read_design

SAVED = json.loads((FIXTURES / "format1/format1_meanings.json").read_text())


def load(name):
    return mm.load(FIXTURES / f"format1/format1_{name}.nc")


@pytest.mark.parametrize("name", SAVED)
def test_a_fit_is_whole_also_when_saved_again(name, tmp_path):
    fit, expected = load(name), SAVED[name]
    fit.save(tmp_path / "again.nc", draws=2)
    with h5netcdf.File(tmp_path / "again.nc") as file:
        assert file["memoe_fit"].attrs["format_version"] == 3
    again = mm.load(tmp_path / "again.nc")
    assert again.model == fit.model
    assert (again.model.formula == expected["formula"]) == (name not in ("basis", "factor"))
    assert again.n_parameters == expected["n_parameters"]
    assert again.log_likelihood == pytest.approx(expected["log_likelihood"], abs=1e-8)
    assert again.summary().index.tolist() == expected["rows"]
    pd.testing.assert_frame_equal(again.summary(), fit.summary())
    np.testing.assert_allclose(again.predict(again.data[:3]), expected["prediction"], atol=1e-3)


@pytest.mark.parametrize("name", ["basis", "factor", "double_bar", "plain"])
@pytest.mark.may_warn("FormulaWarning")
def test_a_refit_has_the_same_columns_and_blocks(name):
    fit = load(name)
    encoder, design = read_design(fit.model, fit.data)
    assert encoder.random_blocks == tuple(range(design.z.shape[1]))
    for part in ("x", "z", "gate"):
        np.testing.assert_array_equal(getattr(design, part), getattr(fit._solution.design, part))


@pytest.mark.warns("FormulaWarning")
def test_refits_and_folds_give_the_released_figures():
    fit, expected = load("basis"), SAVED["basis"]
    refit = fit.model.fit(fit.data)
    assert refit.summary().index.tolist() == expected["rows"]
    assert refit.log_likelihood == pytest.approx(expected["log_likelihood"], abs=1e-5)
    folds = mm.cross_validate(fit.model, fit.data, folds=2)
    np.testing.assert_allclose(folds.log_score, expected["fold_log_score"], rtol=1e-4)
    assert read_design(mm.LMM(expected["formula"]), fit.data)[0].random_blocks == (0, 1, 1)


@pytest.mark.warns("FormulaWarning")
def test_a_mixture_keeps_its_gate_its_effects_and_its_shared_columns():
    """Format 1 shared only those columns of a factor whose level has no ']:' in it."""
    fit = load("factor")
    assert fit.model.shared_terms == ("band[T.mid]",)
    encoder, design = read_design(fit.model, fit.data)
    assert encoder.random_terms == ("Intercept", "f[T.y]", "f[T.z]")
    np.testing.assert_array_equal(design.gate[:, 1], ~(fit.data.ill | (fit.data.male == 1)))


def test_knots_out_of_order_are_reported():
    assert any("knots out of order" in note for note in load("knots").notes)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y ~ I((a>0) & (b<=1)) + bs(t, df=4) + (1 + t || id)", None),
        ("y ~ I(g == 'a & b') + `a|b>1` + C(a | b, levels=[1, 0]) + log()", None),
        ("I(a&b != 0) ~ {1 >= a | b}", "I((a&b) != 0) ~ {1 >= (a | b)}"),
        ("~ np.where(a & (b | c == 1) < 1, s, t)", "~ np.where((a & ((b | c) == 1)) < 1, s, t)"),
    ],
)
def test_brackets_are_added_only_where_precedence_differs(text, expected):
    assert bracket_logic(text) == (expected or text)
