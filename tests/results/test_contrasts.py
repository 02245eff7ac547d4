"""`Fit.test` and `Fit.odds_ratios`."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import memoe_ppl as mm
from memoe_ppl.results.tables.hypotheses import read_hypotheses

NAMES = {"a": 2.0, "ab": 3.0, "b[0, I(x - 1)]": 5.0, "b[0, C(g)[T.x, y = 1]]": 7.0, "exp": 0.25}


@pytest.fixture(scope="module")
def three():
    formula = "log_bili ~ years + age + (1 + years | id)"
    model = mm.ReMoE(formula, 3, labels="subject", gate="~ female", shared_terms=["age"])
    return model.fit(mm.datasets.pbc(), n_starts=6)


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("a - ab - 1", lambda a, ab, b, c, e: a - ab - 1),
        ("-a^2 + 2**-ab / a / 4e-1", lambda a, ab, b, c, e: -(a**2) + 2**-ab / a / 0.4),
        ("(a - ab)^2 * a^ab^.5", lambda a, ab, b, c, e: (a - ab) ** 2 * a**ab**0.5),
        ("b[0,I(x-1)]==b[0, C(g)[T.x, y = 1]]", lambda a, ab, b, c, e: b - c),
        ("exp(exp) * log(a) - sqrt (ab)", lambda a, ab, b, c, e: np.exp(e) * np.log(a) - ab**0.5),
        (
            "logit(exp) + expit(a)",
            lambda a, ab, b, c, e: np.log(e / (1 - e)) + 1 / (1 + np.exp(-a)),
        ),
    ],
)
def test_values_and_derivatives(text, function):
    (found,), at = read_hypotheses(text, NAMES), np.array(list(NAMES.values()))
    assert found.difference.estimate == pytest.approx(function(*at))
    slopes = [function(*(at + 1e-20j * step)).imag * 1e20 for step in np.eye(len(at))]
    assert [found.difference.partials.get(name, 0) for name in NAMES] == pytest.approx(slopes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("beta[0, Day]", r"Did you mean 'beta\[0, Days\]'"),
        ("print('hello')", "'print' is no function"),
        ("sigma[0].real", "before '.real'"),
        ("sigma[0] > 1", "before '> 1'"),
        ("2 sigma[0]", "needs one of"),
        ("(sigma[0]", r"needs '\)' at its end"),
        ("sigma[0] =", "a parameter or a number"),
        ("", "a parameter or a number"),
        ("1 = 2", "names no parameter"),
        ("log(-sigma[0])", "not finite"),
        ("sigma[0] / 0", "not finite"),
        ("(" * 500 + "sigma[0]", "nested"),
        ([], "takes an expression"),
        (3, "takes an expression"),
    ],
)
def test_what_cannot_be_read_is_refused(sleep_fit, text, message):
    with pytest.raises(mm.DataError, match=message):
        sleep_fit.test(text)


@pytest.mark.parametrize("kind", ["small-sample", "sandwich", "model"])
def test_a_name_alone_gives_its_row_of_the_summary(three, kind):
    summary = three.summary(kind)
    table = three.test(summary.index, kind).table
    assert list(table) == list(summary)
    numbers = ["estimate", "std_error", "lower", "upper", "df"]
    np.testing.assert_allclose(table[numbers], summary[numbers])
    tested = summary["p_value"].notna()
    np.testing.assert_allclose(table["p_value"][tested], summary["p_value"][tested])
    assert np.isnan(table.loc[["sigma[0]", "sd_u[years]"], "p_value"]).all()


def test_a_parameter_against_any_value_agrees_with_the_summarys_interval(three):
    summary = three.summary()
    for name in ("sigma[1]", "sd_u[years]", "cor_u[Intercept, years]", "beta[1, years]"):
        ends = summary.loc[name, ["lower", "upper"]].to_numpy(float)
        for end in ends:
            table = three.test([f"{name} = {end:.15f}", f"{2 * end:.15f} - 2 * {name}"]).table
            np.testing.assert_allclose(table["p_value"], 0.05, rtol=1e-6)
            expected = [ends - end, 2 * (end - ends[::-1])]
            np.testing.assert_allclose(table[["lower", "upper"]], expected, atol=1e-10)
    edges = ["cor_u[Intercept, years] = 1", "3 * sd_u[years]", "sigma[0] = -1"]
    assert three.test(edges).table["note"].str.contains("not inside its range").all()


def test_the_joint_test_of_balanced_means_is_hotellings(sleep):
    rows = sleep[sleep.Days < 4]
    fit = mm.MoE("Reaction ~ C(Days)", 1, subject="Subject").fit(rows)
    wide = rows.pivot(index="Subject", columns="Days", values="Reaction").to_numpy()
    gains, n, q = wide[:, 1:] - wide[:, :1], 18, 3
    t2 = n * gains.mean(0) @ np.linalg.solve(np.cov(gains.T), gains.mean(0))
    test = fit.test([name for name in fit.summary().index if "Days" in name])
    assert (test.statistic, test.df, test.denominator_df) == pytest.approx((t2, q, n - q))
    assert test.p_value == pytest.approx(scipy.stats.f.sf(t2 * (n - q) / q / (n - 1), q, n - q))


@pytest.mark.parametrize("kind", ["small-sample", "sandwich", "model"])
def test_the_joint_test_does_not_depend_on_how_it_is_written(three, kind):
    a, b, c = (f"beta[{k}, years]" for k in range(3))
    chain = three.test(f"{a} = {b} = {c}", kind)
    rows = [f"1e6 * ({a} - {c})", f"{c} - {a}", f"({a} + {c}) / 2 = {b}", f"{b} - {c}"]
    redundant = three.test([*rows, "beta[0, age] = beta[2, age]"], kind)
    assert chain.df == redundant.df == 2
    assert redundant.statistic == pytest.approx(chain.statistic)
    assert np.log(redundant.p_value) == pytest.approx(np.log(chain.p_value))
    assert redundant.table["note"].iloc[-1] == "fixed"
    contradictory = three.test([f"{a} = {b}", f"{a} = {b} + 1"], kind)
    assert np.isnan(contradictory.p_value) and "contradict" in repr(contradictory)


def test_fixed_entries_are_constants_and_labels_stay_text(three):
    test = three.test({"<b>": "alpha[1, female] - alpha[0, female]", "zero": "alpha[0, female]"})
    row = three.summary().loc["alpha[1, female]"]
    assert (test.df, test.p_value) == (1, pytest.approx(row["p_value"]))
    assert test.statistic == pytest.approx((row["estimate"] / row["std_error"]) ** 2)
    assert "&lt;b&gt;" in test._repr_html_() and "<b>" not in test._repr_html_()
    assert np.isnan(three.test(["alpha[1, female]", "alpha[0, female] = 1"]).p_value)


def test_the_delta_method_gives_the_summarys_error_of_a_correlation(sleep_fit):
    ratio = "cov_u[Days, Intercept] / sqrt(cov_u[Intercept, Intercept]) / sd_u[Days]"
    found, expected = sleep_fit.test(ratio).table.iloc[0], sleep_fit.summary().iloc[-1]
    assert found[:2].tolist() == pytest.approx(expected[:2].tolist())


def test_odds_ratios_against_any_expert(three):
    ends, summary = ["estimate", "lower", "upper"], three.summary()
    first, last = three.odds_ratios(), three.odds_ratios(2)
    np.testing.assert_allclose(first[ends], np.exp(summary.filter(like="alpha", axis=0)[ends]))
    np.testing.assert_allclose(last.loc[0, ends], 1 / first.loc[2, ["estimate", "upper", "lower"]])
    gate = three.gate_probabilities({"female": [0, 1]})["estimate"]
    odds = gate[1] / gate[2]
    assert last.loc[(1, "female"), "estimate"] == pytest.approx(odds[1] / odds[0])
    same = three.test("1 = exp(alpha[1, female] - alpha[2, female])").table.iloc[0]
    expected = last.loc[(1, "female")]
    assert same["p_value"] == pytest.approx(expected["p_value"])
    assert 1 - same["lower"] == pytest.approx(expected["upper"])
    with pytest.raises(mm.DataError, match="from 0 to 2"):
        three.odds_ratios(3)


@pytest.mark.warns("SingularCovarianceWarning")
def test_no_test_on_the_boundary():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(30, 4))
    rows = pd.DataFrame({"id": np.arange(120) // 4, "y": (noise.T - noise.mean(1)).T.ravel()})
    fit = mm.ReMoE("y ~ 1 + (1 | id)", 1, labels="subject").fit(rows)
    test = fit.test(["sigma[0] = 1", "sd_u[Intercept] / sigma[0]"])
    assert test.table["note"].tolist() == ["", "on the boundary"] and np.isnan(test.p_value)
    with pytest.raises(mm.DataError, match="one expert"):
        fit.odds_ratios()
