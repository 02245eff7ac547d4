"""Fits saved in format 2 keep their meaning. Never regenerate the files or format2.json.

format2_plain.nc was written before the format had a place for expert_covariance= and fixed=.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import memoe_ppl as mm

FIXTURES = Path(__file__).parent / "fixtures"
SAVED = json.loads((FIXTURES / "format2.json").read_text())
FIXED = {"beta[0, t]": 1.0, "sigma[1]": 0.2}
SETTINGS = {"plain": {}, "settings": {"expert_covariance": "proportional", "fixed": FIXED}}


@pytest.mark.parametrize("name", SAVED)
def test_a_fit_is_whole_also_when_saved_again(name, tmp_path):
    fit, expected = mm.load(FIXTURES / f"format2_{name}.nc"), SAVED[name]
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
