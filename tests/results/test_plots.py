"""The plots draw the fit's own numbers on the axes that they are given."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgba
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


def curve(ax, k):
    (line,) = (line for line in ax.lines if line.get_label().startswith(f"expert {k} ("))
    return line.get_xydata()[~np.isnan(line.get_ydata())], line.get_label(), line.get_color()


@pytest.fixture(scope="module")
def crowd():
    """5,000 subjects. A class of 1% is seen only until t = 2, and long series are older."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"id": np.arange(25_000) // 5, "t": np.arange(25_000) % 5})
    rows = rows.assign(rare=rows.id % 100 == 1, arm=np.where(rows.id % 3, "$a$", "b"))
    rows = rows[(rows.t <= 2) | ~rows.rare & (rows.id >= 2500)].assign(
        age=lambda d: d.id / 100, t2=lambda d: d.t**2
    )
    rows["y"] = 8 * rows.rare + rows.t2 / 4 + (rows.arm == "b") + rng.normal(size=len(rows))
    model = mm.MoE("y ~ t + t2 + arm + age", 2, subject="id", labels="subject")
    with pytest.warns(mm.errors.SmallExpertWarning):
        return model.fit(rows, n_starts=4)


def test_means_stop_with_their_data_and_state_the_other_covariates(crowd, ax):
    assert crowd.plot.means("t", ax=ax) is ax
    (common, _, _), (rare, label, _) = curve(ax, 0), curve(ax, 1)
    assert (common[-1, 0], rare[-1, 0], label) == (4, 2, "expert 1 (1.0% of subjects)")
    t = common[:, 0]
    expected = crowd.expert_means(pd.DataFrame({"t": t, "t2": t**2, "arm": "$a$", "age": 24.99}))
    np.testing.assert_allclose(common[:, 1], expected["estimate"][0])
    (band, *_) = (c for c in ax.collections if c.get_zorder() == 3)
    assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(expected["upper"][0].max())
    assert r"arm = \$a\$, age = 24.99; t2 varying with t" in ax.get_title()
    assert "406 of 5000" in ax.get_title()


def test_means_in_panels_and_at_given_values(crowd):
    first, second = crowd.plot.means("t", by="arm", at={"age": 0}, observed=False)
    beta = crowd.params.beta.sel(expert=0)
    assert curve(first, 0)[0][0, 1] == pytest.approx(beta.sel(term="Intercept").item())
    np.testing.assert_allclose(curve(second, 0)[0][:, 1] - curve(first, 0)[0][:, 1], beta[3])
    young, _, old = crowd.plot.means("t", by="age")
    assert (curve(young, 0)[0][-1, 0], curve(old, 0)[0][-1, 0]) == (2, 4)
    first.figure.canvas.draw()
    plt.close("all")
    for options, message in [
        ({"at": {"Age": 1}}, "Did you mean 'age'"),
        ({"at": {"age": [1, 2]}}, "one value"),
        ({"at": {"arm": "c"}}, "'c'"),
        ({"by": "t"}, "one place"),
    ]:
        with pytest.raises(mm.DataError, match=message):
            crowd.plot.means("t", **options)
    assert not plt.get_fignums()


def test_typical_values_count_weights_and_are_stated_in_full(sleep, ax):
    late = sleep.Subject.isin(sleep.Subject.unique()[:6])
    rows = sleep.assign(year=2019.5 + late, n=1 + 4 * late)
    fit = mm.LMM("Reaction ~ Days + year + (1 | Subject)").fit(rows, weights="n")
    assert "year = 2020.5" in fit.plot.means("Days", ax=ax).get_title()
    with pytest.raises(mm.DataError, match="other than its response"):
        fit.plot.means("Reaction", ax=ax)


def test_means_over_a_factor_of_time(sitka, ax):
    fit = mm.ReMoE("size ~ C(Time) + (1 | tree)", 1, labels="subject").fit(sitka)
    fit.plot.means("Time", ax=ax)
    np.testing.assert_allclose(curve(ax, 0)[0], sitka.groupby("Time")["size"].mean().reset_index())


def test_trajectories_with_means_keep_each_experts_colour(fit, ax):
    fit.plot.trajectories(TIME, ax, means=True)
    (line,) = (line for line in ax.lines if line.get_label() == "_mean 1")
    (dots,) = (c for c in ax.collections if c.get_label() == "expert 1")
    t, drawn = line.get_xydata()[~np.isnan(line.get_ydata())].T
    np.testing.assert_allclose(drawn, fit.expert_means({TIME: t})["estimate"][1])
    assert t.min() == points(ax, "expert 1")[:, 0].min()
    assert to_rgba(line.get_color()) == tuple(dots.get_facecolor()[0])
