"""Backtests: the table against forecasts made by hand, and that nothing leaks."""

from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import memoe_ppl as mm
from memoe_ppl.cli import main
from memoe_ppl.errors import FailedReplicateWarning, MissingDataWarning
from memoe_ppl.evaluation.backtesting import _deal
from models.shared_dropout import shared_dropout

FORMULA = "Reaction ~ Days + (1 + Days | Subject)"
LMM = mm.LMM(FORMULA)


def run(data, model=LMM, time="Days", origins=4, **options):
    return mm.backtest(model, data, time=time, origins=origins, **{"folds": 2} | options)


def by_hand(model, data, rows, origin, cut=False, scale="formula"):
    """The same forecasts as `rows` of one fold, by the public methods."""
    held = data.Subject.isin(rows.subject)
    fit = model.fit(data[~held & ((data.Days <= origin) | (not cut))])
    new = data.loc[rows.index]
    known = {"history": data[held & (data.Days <= origin)], "scale": scale}
    sets = fit.prediction_sets(new, 0.95, **known)
    np.testing.assert_allclose(rows.prediction, fit.predict(new, **known), rtol=1e-6)
    np.testing.assert_allclose(rows.log_score, fit.log_score(new, **known), rtol=1e-6)
    np.testing.assert_allclose(rows.length_95, sets.length, rtol=1e-6)
    assert rows.coverage_95.tolist() == sets.contains(new.Reaction).tolist()


@pytest.fixture(scope="module")
def check(sleep):
    return run(sleep, origins=[2, 4])


@pytest.mark.warns("FewSubjectsWarning")
def test_forecasts_are_those_of_a_fit_to_the_other_subjects(sleep, check):
    rows = check.rows.query("origin == 4 and fold == 1")
    by_hand(LMM, sleep, rows, 4)
    assert rows.horizon.tolist() == (sleep.Days[rows.index] - 4).tolist()
    last = sleep[sleep.Days == 4].set_index("Subject").Reaction
    assert rows.last_value.tolist() == last[rows.subject].tolist()
    assert len(check.rows) == 18 * (7 + 5)
    assert (check.rows.coverage_80 == (check.rows.log_tail >= np.log(0.2))).all()


def test_the_table_has_errors_by_subject(check):
    rows, line = check.rows.query("horizon == 2"), check.table.loc[2.0]
    squares = ((rows.prediction - rows.observed) ** 2).groupby(rows.subject).mean()
    assert (line.subjects, line.rows) == (18, 36)
    assert line.rmse == pytest.approx(squares.mean() ** 0.5)
    assert line.rmse_se == pytest.approx(squares.sem() / (2 * line.rmse))
    assert line.log_score_se == pytest.approx(rows.groupby("subject").log_score.mean().sem())
    assert line.last_value_rmse**2 == pytest.approx(((rows.last_value - rows.observed) ** 2).mean())
    assert check.overall.coverage_95.item() == pytest.approx(check.rows.coverage_95.mean())


@pytest.mark.warns("FewSubjectsWarning")
def test_a_cut_fit_learns_not_even_a_scale_from_later_rows(sleep):
    model = mm.LMM("Reaction ~ scale(Days) + (1 + scale(Days) | Subject)")
    rows = run(sleep, model, cut_training=True, horizons=[1, 3]).rows
    assert rows.horizon.max() == 3
    by_hand(model, sleep, rows[rows.fold == 0], 4, cut=True)


def test_order_executor_and_an_unused_time_column_change_nothing(sleep, check):
    shuffled = sleep.sample(frac=1, random_state=0).assign(hours=lambda d: 0.1 * d.Days + 0.1)
    with ThreadPoolExecutor(2) as pool:
        other = run(shuffled, time="hours", origins=[0.3, 0.5], executor=pool, progress=True)
    np.testing.assert_allclose(other.table.index.right, 0.1 * check.table.index.right)
    columns = check.table.columns.drop("mean_horizon")
    np.testing.assert_allclose(other.table[columns], check.table[columns], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(("start", "kind"), [(0.2, "float32"), (1990.4, "Float32"), (-0.4, float)])
def test_rounding_moves_no_row_across_an_origin_or_a_bands_end(sleep, start, kind):
    data = sleep.assign(when=(start + 0.1 * sleep.Days).astype(kind))
    if kind is float:
        data["when"] += 0.1 * 3 - 0.3  # the rows at the origin 0 are then just after it
    check = run(data, time="when", origins=round(start + 0.4, 1), horizons=[0.1, 0.3])
    assert set(sleep.Days[check.rows.index]) == {5, 6, 7}
    assert check.table.rows.tolist() == [18, 36]


@pytest.mark.warns("FewSubjectsWarning")
def test_models_side_by_side_on_the_original_scale(sleep):
    models = {"y": LMM, "log": mm.LMM(FORMULA.replace("Reaction", "log(Reaction)"))}
    with pytest.raises(mm.DataError, match=r"different responses.*scale='original'"):
        run(sleep, models)
    both = run(sleep, models, scale="original")
    plain, logged = (both.rows[both.rows.model == name] for name in models)
    by_hand(models["log"], sleep, logged[logged.fold == 0], 4, scale="original")
    assert plain[["fold", "observed", "last_value"]].equals(
        logged[["fold", "observed", "last_value"]]
    )
    gains, line = (logged.log_score - plain.log_score).groupby(plain.subject).mean(), both.overall
    assert line.log_score_gain["log"] == pytest.approx(gains.mean())
    assert line.log_score_gain_se["log"] == pytest.approx(gains.sem())
    assert line.rmse_gain["log"] == pytest.approx(line.rmse["y"] - line.rmse["log"])
    drawn = both.plot()[0, 0].containers[1].lines[0].get_ydata()
    np.testing.assert_allclose(drawn.astype(float), both.table.loc["log"].rmse)
    plt.close("all")


def test_weights_reach_the_fits_and_the_table(sleep):
    data = sleep.assign(weight=1.0 + sleep.Subject % 3)
    check = run(data, weights="weight")
    rows = check.rows
    weights = data.weight[rows.index]
    assert check.overall.log_score.item() == pytest.approx(
        np.average(rows.log_score, None, weights)
    )
    held = data.Subject.isin(rows.subject[rows.fold == 0])
    fit, new = LMM.fit(data[~held], weights="weight"), data[held & (data.Days > 4)]
    expected = fit.predict(new, history=data[held & (data.Days <= 4)])
    np.testing.assert_allclose(rows.prediction[new.index], expected, rtol=1e-6)


def test_late_and_undated_rows(sleep):
    data = sleep.assign(when=sleep.Days.mask((sleep.Subject == 309) & (sleep.Days == 4)))
    data = data[(data.Subject != 308) | (data.Days > 4)]
    with pytest.warns(MissingDataWarning, match="'when' is missing in 1 row"):
        rows = run(data, time="when").rows
    assert 308 not in set(rows.subject)
    assert rows.horizon[rows.subject == 309].tolist() == [2, 3, 4, 5, 6]


def test_a_failed_fold_is_reported(sleep):
    data = sleep.assign(odd=sleep.Days * (sleep.Subject == 308))  # constant without that subject
    with pytest.warns(FailedReplicateWarning, match=r"1 of 2 fits failed.*odd"):
        check = run(data, mm.LMM("Reaction ~ odd + (1 + Days | Subject)"))
    assert check.fits.scored.sum() == 1 and check.rows.subject.nunique() == 9
    assert "1 of 2 fits failed" in repr(check)


def test_an_unconverged_fold_is_reported(sleep, monkeypatch):
    monkeypatch.setattr(mm.Fit, "converged", False)
    with pytest.warns(FailedReplicateWarning, match="2 of 2 fits did not converge"):
        assert "2 of 2 fits did not converge" in repr(run(sleep))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "days"}, "no column 'days'. Did you mean 'Days'"),
        ({"time": "text"}, "'text' must hold numbers"),
        ({"origins": [4, 9]}, "origin 9 and after it. 'Days' runs from 0 to 9"),
        ({"origins": []}, "origins must be"),
        ({"origins": [np.nan]}, "origins must be"),
        ({"levels": 95}, "0.95 for 95%"),
        ({"horizons": 0.5}, "shortest horizon is 1"),
        ({"folds": 19}, "18 subjects cannot make 19 folds"),
        ({"start": object()}, "no start"),
        ({"model": mm.MoE("Reaction ~ Days")}, "subject="),
        ({"model": FORMULA}, "takes a model, not a str"),
    ],
)
def test_bad_input_is_refused(sleep, options, message):
    with pytest.raises(mm.DataError, match=message):
        run(sleep.assign(text="a"), **options)


@pytest.mark.slow
def test_the_command_backtests_and_calibrates(sleep, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sleep.to_csv("all.csv", index=False)
    seen = sleep[sleep.Days <= 4].assign(Subject=lambda d: d.Subject + 100)
    new = sleep[sleep.Days > 4].assign(Subject=lambda d: d.Subject + 100)
    seen.to_csv("seen.csv", index=False)
    new.to_csv("new.csv", index=False)
    command = ["backtest", "all.csv", FORMULA, "--experts", "1", "--time", "Days", "--origins", "4"]
    assert main([*command, "--folds", "2", "--out", "check", "--quiet"]) == 0
    assert "last_value_rmse" in capsys.readouterr().out
    assert main([*command, "--out", "check"]) == 2
    assert pd.read_csv("check/backtest.csv").horizon_to.tolist() == [1, 2, 3, 4, 5]

    fit = mm.MEMoE(FORMULA, 1).fit(sleep)
    fit.save("fit.nc", draws=10)
    predict = ["predict", "fit.nc", "new.csv", "--history", "seen.csv", "--out", "sets.csv"]
    predict += ["--calibration", "check/calibration.json"]
    assert main(predict) == 2
    assert "needs 19 subjects" in capsys.readouterr().err
    assert main([*predict, "--level", "0.8"]) == 0
    sets = fit.prediction_sets(new, 0.8, history=seen, calibration=run(sleep, fit.model))
    written = pd.read_csv("sets.csv")
    np.testing.assert_allclose(written.upper, sets.intervals.upper)
    assert written.calibrated.all()


@pytest.mark.slow
def test_a_censored_models_probabilities_are_not_set_against_densities(sleep):
    models = {"plain": LMM, "censored": LMM.replace(censor=(None, 380))}
    check = run(sleep, models)
    rows = check.rows.query("model == 'censored'")
    assert rows.point_mass.tolist() == (sleep.Reaction[rows.index] >= 380).tolist()
    assert (rows.coverage_80 == (rows.log_tail >= np.log(0.2))).all()
    assert check.overall.loc["censored", ["log_score_gain", "rmse_gain"]].isna().all()
    assert "cannot be compared" in repr(check)


@pytest.mark.slow
def test_a_held_out_subjects_death_is_hidden_from_its_forecasts():
    data, events = mm.datasets.pbc(outcomes=True).query("id <= 80"), ["futime", "died"]
    model = mm.LMM("log_bili ~ years + (1 | id)", program=shared_dropout, subject_observed=events)
    with pytest.raises(mm.DataError, match="cannot cut subject_observed='futime', 'died'"):
        run(data, model, "years", 1, cut_training=True)
    rows = run(data, model, "years", 1, n_starts=1).rows.query("fold == 0")
    fold = _deal(data.id.to_numpy() - 1, data.log_bili.to_numpy(), 2, 0)
    fit, seen = model.fit(data[fold == 1], n_starts=1), data[(fold == 0) & (data.years <= 1)]
    blind = fit.predict(data.loc[rows.index], history=seen.drop(columns=events))
    np.testing.assert_allclose(rows.prediction, blind, atol=1e-6)
    assert (fit.predict(data.loc[rows.index], history=seen) - blind).abs().max() > 0.01
