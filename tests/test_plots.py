"""The plots draw the fit's own numbers on the axes that they are given."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from reference import two_regimes

import memoe_ppl as mm

TIME = r"$\x$"  # matplotlib cannot parse this as mathematics
DATA = two_regimes(0).rename(columns={"x": TIME})


@pytest.fixture(scope="module")
def fit():
    return mm.MEMoE(f"y ~ `{TIME}` + (1 | id)", 2).fit(DATA)


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close(figure)


def points(ax, label):
    (drawn,) = (c for c in ax.collections if c.get_label() == label)
    return np.asarray(drawn.get_offsets())


def test_trajectories(fit, ax):
    assert fit.plot.trajectories(TIME, ax=ax) is ax
    assert len(points(ax, "expert 1")) == (fit.responsibilities.idxmax(axis=1) == 1).sum()
    with pytest.raises(mm.DataError, match="'year'"):
        fit.plot.trajectories("year", ax=ax)


def test_forecast(fit, ax):
    new = pd.DataFrame({"id": 3, TIME: [2.0, 1.0]})
    assert fit.plot.forecast(new, TIME, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[0].get_ydata(), fit.predict(new)[::-1])
    np.testing.assert_allclose(points(ax, "seen")[:, 1], DATA.y[DATA.id == 3])
    with pytest.raises(mm.DataError, match="one subject"):
        fit.plot.forecast(DATA, TIME, ax=ax)


def test_prediction_sets(fit, ax):
    new = DATA[:90]
    assert fit.plot.prediction_sets(new, level=0.7, ax=ax) is ax
    missed = new.y[~fit.prediction_sets(new, 0.7).contains(new.y)]
    assert sorted(points(ax, "miss")[:, 1]) == sorted(missed)


def test_gate(fit, ax):
    assert fit.plot.gate(TIME, ax=ax) is ax
    grid, drawn = ax.lines[1].get_data()
    np.testing.assert_allclose(drawn, fit.gate_probabilities({TIME: grid})["estimate"][1])


def test_coefficients(fit, ax):
    assert fit.plot.coefficients(ax=ax) is ax
    np.testing.assert_allclose(points(ax, "expert 1")[:, 0], fit.params.beta[1])


def test_calibration_and_residuals(fit, ax):
    assert fit.plot.calibration(ax=ax) is ax
    np.testing.assert_allclose(*ax.lines[1].get_data(), atol=0.06)
    assert sum(bar.get_height() for bar in fit.plot.residuals(ax=ax).patches) == len(DATA)


def test_choice_of_experts(fit, ax):
    selection = mm.select_experts(fit.model, DATA, [1, 2])
    assert selection.plot(ax) is ax
    np.testing.assert_allclose(points(ax, "chosen"), [[2, fit.bic]])
