"""Which rows of a history count, and when that is warned of."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import memoe_ppl as mm
from memoe_ppl.cli import main
from memoe_ppl.errors import HistoryWarning

RNG = np.random.default_rng(0)
PANEL = pd.DataFrame({"id": np.repeat(np.arange(80), 6), "t": np.tile(np.arange(6), 80)})
SMOOTH = PANEL.assign(y=RNG.normal(size=80)[PANEL.id] + RNG.normal(size=480))
TABLES = {
    "smooth": SMOOTH,
    "rounded": SMOOTH.round(),
    "binary": SMOOTH.assign(y=1 * (SMOOTH.y > 0)),
}
NEXT = pd.DataFrame({"id": range(80), "t": 6}, index=range(1000, 1080))
DISGUISES = {
    "as it is": lambda d: d,
    "shuffled and reset": lambda d: d.sample(frac=1, random_state=0).reset_index(drop=True),
    "one label": lambda d: d.set_axis([0] * len(d)),
    "through CSV": lambda d: pd.read_csv(io.StringIO(d.to_csv(index=False))).astype({"id": str}),
    "single precision": lambda d: d.astype("float32").reset_index(drop=True),
    "two decimals": lambda d: d.round(2).reset_index(drop=True),
    "three digits": lambda d: pd.read_csv(io.StringIO(d.to_csv(float_format="%.3g"))),
    "some subjects": lambda d: d[d.id % 2 == 0].reset_index(drop=True),
}


def fitted(data, terms="t"):
    return mm.LMM(f"y ~ {terms} + (1 | id)").fit(data[data.t < 3])


def used(fit, history, new=NEXT, **options):
    """The numbers of rows behind the history's subjects, and the warnings' text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = fit.predict(new, history=history, details=True, **options)
    counts = found.history_rows[new.id.isin(history.id.astype(float))]
    return set(counts), " ".join(str(w.message) for w in caught if w.category is HistoryWarning)


@pytest.mark.parametrize("terms", ["1", "t"])
@pytest.mark.parametrize("table", TABLES)
@pytest.mark.may_warn("FamilyWarning")
def test_each_row_counts_once(table, terms):
    data = TABLES[table]
    fit = fitted(data, terms)
    for name, disguise in DISGUISES.items():
        assert used(fit, disguise(data[data.t >= 3])) == ({6}, ""), name
        counts, text = used(fit, disguise(data))
        assert counts == {6} and "counted once" in text, name
        assert "cannot be told" not in text or table == "binary", name
    assert used(fit, data[data.t >= 2])[0] == {6}
    assert used(fit, data, history_includes_training=True) == ({6}, "")
    assert used(fit, data, history_includes_training=False) == ({9}, "")


@pytest.mark.warns("FamilyWarning")
def test_a_repeated_protocol_is_not_the_training_table():
    data = TABLES["binary"]
    again = data[data.t >= 3].assign(t=data.t - 3).reset_index(drop=True)
    assert used(fitted(data), again) == ({6}, "")


@pytest.mark.warns("MissingDataWarning", "HistoryWarning")
def test_a_row_without_an_id_is_dropped_as_in_training():
    data = SMOOTH.assign(id=SMOOTH.id.mask(SMOOTH.t == 0))
    fit = fitted(data)
    with pytest.warns(mm.errors.MissingDataWarning, match="80 rows with no 'id'"):
        assert set(fit.predict(NEXT, history=data, details=True).history_rows) == {5}


def test_doubt_is_warned_of_and_can_be_settled():
    data = TABLES["rounded"]
    fit, history = fitted(data, "1"), data[data.id == 0][:3].reset_index(drop=True)[::-1]
    assert "cannot be told" in used(fit, history.set_axis(list("abc")))[1]
    assert used(fit, history, history_includes_training=False) == ({6}, "")
    assert "lacks 1 " in used(fit, history[1:], history_includes_training=True)[1]
    with pytest.raises(mm.DataError, match="True, False or None"):
        fit.predict(NEXT, history=history, history_includes_training="no")


@pytest.mark.warns("MissingDataWarning")
def test_a_saved_fit_with_dropped_rows_and_the_command(tmp_path, capsys):
    data = TABLES["rounded"].assign(arm=np.where(PANEL.id % 2, "a", "b"))
    fitted(data.assign(y=data.y.mask(data.t == 1)), "arm").save(tmp_path / "fit.nc", draws=2)
    new = NEXT.assign(arm=np.where(NEXT.id % 2, "a", "b"))
    assert used(mm.load(tmp_path / "fit.nc"), data[::-1], new)[0] == {6}
    data.to_csv(tmp_path / "seen.csv", index=False)
    new.to_csv(tmp_path / "new.csv", index=False)
    fit, table, seen = (str(tmp_path / name) for name in ("fit.nc", "new.csv", "seen.csv"))
    for answer, rows in {"yes": 6, "no": 8}.items():
        main(["predict", fit, table, "--history", seen, "--history-includes-training", answer])
        printed = capsys.readouterr()
        assert set(pd.read_csv(io.StringIO(printed.out)).history_rows) == {rows}
        assert "Warning" not in printed.err


@pytest.mark.parametrize("terms", ["1", "t"])
@pytest.mark.parametrize("table", TABLES)
@pytest.mark.may_warn("FamilyWarning")
def test_a_history_that_holds_the_answer(table, terms):
    fit, test = fitted(TABLES[table], terms), TABLES[table].assign(id=PANEL.id + 100)
    last = test[test.t == 5]
    for new in (last, last.drop(columns="y"), last[:1]):
        assert "very rows" in used(fit, test, new)[1]
        assert used(fit, test[test.t < 5], new) == ({5}, "")
    if (table, terms) != ("binary", "1"):
        reset = DISGUISES["shuffled and reset"]
        assert "very rows" in used(fit, reset(test), reset(last))[1]


def test_scores_and_sets_warn_too():
    fit, later = fitted(SMOOTH), SMOOTH[SMOOTH.t >= 3]
    for method in (fit.log_score, fit.prediction_sets):
        with pytest.warns(HistoryWarning, match="240 of the very rows"):
            method(later, history=later)
    with pytest.warns(HistoryWarning, match="240 of the rows being scored are training rows"):
        fit.log_score(SMOOTH)
    with warnings.catch_warnings(action="error", category=HistoryWarning):
        fit.log_score(SMOOTH, condition=False)
        fit.log_score(later)
