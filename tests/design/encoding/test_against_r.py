"""What R's users type gives R's columns, or says how it differs. See fixtures/r_formulas.R."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from memoe_ppl.design import Encoder, Formulas, learn_design
from memoe_ppl.errors import DataError, ExtrapolationWarning, FormulaWarning, MissingDataWarning

R = json.loads((Path(__file__).parents[2] / "fixtures" / "r_formulas.json").read_text())
DATA, NEW = pd.DataFrame(R["data"]).assign(id=np.arange(48) // 8), pd.DataFrame(R["new"])


def cases(*kinds):
    chosen = [case for case in R["least_squares"] if case["same"] in kinds]
    return pytest.mark.parametrize("case", chosen, ids=lambda case: case["formula"])


def learn(formula, data=DATA, **options):
    """As `learn_design`, for a formula that must give no warning."""
    with warnings.catch_warnings(action="error"):
        return learn_design(Formulas(formula, **options), data)


def assert_same_fit(right, case):
    encoder, design = learn(f"y ~ {right}")
    beta, residual_sum, *_ = np.linalg.lstsq(design.x, design.y)
    assert residual_sum.item() == pytest.approx(case["residual_sum"], rel=1e-9)
    if case["same"] == "columns":
        np.testing.assert_allclose(np.sort(beta), case["coefficients"], rtol=1e-7, atol=1e-10)
    reloaded = Encoder.from_json(encoder.to_json())
    np.testing.assert_allclose(reloaded.encode(NEW).x @ beta, case["new"], rtol=1e-5)


@cases("columns", "span")
@pytest.mark.may_warn("ExtrapolationWarning")
def test_least_squares_equal_rs(case):
    assert_same_fit(case["formula"], case)


@cases("after the remedy")
def test_a_difference_is_warned_of_and_its_remedy_gives_rs_model(case):
    right = case["formula"]
    with pytest.warns(FormulaWarning) as caught:
        encoder, design = learn_design(Formulas(f"y ~ {right}"), DATA)
    (message,) = [str(warning.message) for warning in caught]
    assert Encoder.from_json(encoder.to_json()).notes == [f"FormulaWarning: {message}"]
    assert design.x.shape[1] != len(case["coefficients"])
    if added := re.search(r"Add the term (\S+),", message):
        assert learn(f"y ~ {right} + {added[1]}")[1].x.shape[1] == design.x.shape[1]
    else:
        term, remedy = re.search(r", (.*) has no column.* write (.*)\.$", message).groups()
        assert "C(" in remedy
        assert_same_fit(right.replace(term, remedy), case)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ (0 + ill | id)", {}, r"In \(0 \+ ill \| id\).*write C\(ill\)"),
        ("y ~ 0 + ifelse(t > 4, ill, FALSE)", {}, r"write C\(ifelse\(t > 4, ill, FALSE\)\)"),
        ("y ~ t", {"gate": "~ 0 + {t > 4}"}, r"In the gate.*write C\(t > 4\)"),
        ("y ~ (arm || id)", {}, r"write \(1 \| id\) \+ \(0 \+ arm \| id\)"),
        ("y ~ (0 + t + ill || id)", {}, r"write \(0 \+ t \| id\) \+ \(0 \+ C\(ill\) \| id\)"),
        ("y ~ (poly(t, 2) || id)", {}, r"correlations within poly\(t, 2\)"),
        ("y ~ (1 | id) + (0 + arm | id)", {}, r"\(1 \| id\) is left out"),
        ("y ~ C(male, contr.treatment(base=1))", {}, r"Treatment\(1\)"),
    ],
)
def test_other_differences(formula, options, message):
    with pytest.warns(FormulaWarning, match=message):
        learn_design(Formulas(formula, **options), DATA)


def test_transforms_learnt_from_fewer_rows_than_in_r_are_named():
    formulas = Formulas("y ~ ns(t, 2) + scale(age) + poly(dose, 2, raw=TRUE)")
    with pytest.warns(MissingDataWarning, match=r"of 'ns\(t, 2\)'; R would use all"):
        learn_design(formulas, DATA.assign(age=DATA.age.mask(DATA.t > 9)))


def test_a_natural_spline_warns_only_beyond_its_rows_and_its_boundary():
    encoder, _ = learn("y ~ ns(t, knots=5, Boundary.knots=c(2, 20))")
    with pytest.warns(ExtrapolationWarning, match="For 1 row"):
        encoder.encode(NEW)


def test_a_raw_polynomial_says_its_degrees():
    encoder, design = learn("y ~ poly(t, 2, raw=True) + poly(age, 2)")
    assert encoder.notes == ["In poly(t, 2, raw=True), column [0] has degree 1, [1] has degree 2."]
    square = design.x[:, encoder.terms.index("poly(t, 2, raw=True)[1]")]
    np.testing.assert_allclose(square, DATA.t**2)


def test_columns_are_named_as_typed():
    encoder, _ = learn("y ~ relevel(arm, 'surgery') + splines::ns(t,2) + I(sex %in% c('m', '@'))")
    assert encoder.terms[1:] == (
        "relevel(arm, 'surgery')[T.drug]",
        "relevel(arm, 'surgery')[T.placebo]",
        "ns(t, 2)[1]",
        "ns(t, 2)[2]",
        "I(sex %in% c('m', '@'))",
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ t | id", r"MoE\('y ~ t', subject='id', labels='subject'\)"),
        ("y ~ bs(t, knots=4)", r"knots=\[4\].*df=7"),
        ("y ~ bs(t, knots=[2, 40])", "must lie between"),
        ("y ~ bs(t, knots=['a', 2])", "must be numbers"),
        ("y ~ ns(t, knots=40)", "strictly between"),
        ("y ~ ns(pmax(t, 7), 3)", "Many rows share one value"),
        ("y ~ ns(t, 3, knots=4)", "Leave out df"),
        ("y ~ ns(t, 0)", "at least 1"),
        ("y ~ ns(t, 2, Boundary.knots=3)", "two numbers"),
        ("y ~ ns(t, 2, Boundary.knots=c(50, 60))", "No row"),
        ("y ~ t + ns(t, 2)", "terms that it already covers"),
        ("y ~ relevel(factor(dose), ref=20)", "in quotes: '0', '5', '20'"),
        ("y ~ relevel(arm, 'none')", "one of the levels"),
        ("y ~ relevel(arm)", "needs one reference"),
        ("y ~ factor(arm, levels=c('drug', 'placebo'))", "must list all"),
        ("y ~ factor(relevel(arm, 'drug'), levels=c('a'))", "twice"),
        ("y ~ as.numeric(factor(dose))", "stand on its own"),
        ("y ~ arm %in% c('drug')", r"write I\(arm %in%"),
        ("y ~ I(dose %in% c('5'))", "compares text with numbers"),
        ("y ~ I(arm %in% c())", "After %in%"),
        ("y ~ I(arm %in% sex)", "variables are not seen"),
        ("y ~ I(log(t - 5) %in% 1)", "undefined"),
        ("y ~ I(age %in% 1:100000)", "range may hold"),
        ("y ~ I(t @ [1])", "'@'"),
        ("y ~ I(age %% 2)", "write %"),
        ("y ~ sin(2 * pi * t)", r"np\.pi"),
        ("y ~ os::system('ls')", "may name only"),
        ("y ~ base::system('ls')", "no function 'system'"),
        ("y ~ factor(arm, levels=c(open('f')))", "variables are not seen"),
        ("y ~ (0 + arm | id) + (0 + sex + I(sex == 'f') | id)", "collinear"),
    ],
)
def test_remedies(formula, message):
    with pytest.raises(DataError, match=message):
        learn(formula)


@pytest.mark.parametrize("spline", ["bs(t, {})", "bs(t, degree=1, {})", "bs(t, intercept=T, {})"])
def test_the_df_suggested_for_a_count_of_knots_gives_that_many(spline):
    with pytest.raises(DataError) as error:
        learn(f"y ~ 0 + {spline.format('knots=2')}")
    df = re.search(r"df=\d+", str(error.value))[0]
    widths = [learn(f"y ~ 0 + {spline.format(s)}")[1].x.shape[1] for s in (df, "knots=[3, 6]")]
    assert widths[0] == widths[1]


@pytest.mark.parametrize("spline", ["ns", "cr", "cc"])
def test_other_splines_take_a_number_as_one_knot(spline):
    one, listed = (learn(f"y ~ 0 + {spline}(t, knots={k})")[1].x for k in ("4", "[4]"))
    np.testing.assert_array_equal(one, listed)


@pytest.mark.parametrize("names", ["y1 y2 y3", "y.0 y.6", "Y_pre Y_post", "week1_y week2_y"])
def test_wide_data(names):
    wide = DATA.drop(columns="y").assign(**dict.fromkeys(names.split(), 1.0))
    with pytest.raises(DataError, match=r"wide form.*long form.*melt"):
        learn("y ~ t + (1 | id)", wide)
    with pytest.raises(DataError, match="Did you mean 'Y'"):
        learn("y ~ t + (1 | id)", wide.assign(Y=1.0))
