"""shared_terms names terms in any spelling."""

import numpy as np
import pandas as pd
import pytest

from memoe_ppl.design import Formulas, learn_design
from memoe_ppl.errors import DataError

FORMULA = (
    "y ~ arm*t + I(t^2) + bs(s, df=4) + np.log(s) + C(k, Treatment(2)) + `my band` + I(a*s) "
    "+ poly(a, 2) + ns(b, 2):arm + I(b > 2 & s < 2)"
)
ARM, SPLINE = ["arm[T.b]", "arm[T.c]"], [f"bs(s, df=4)[{i}]" for i in (1, 2, 3, 4)]
K = ["C(k, Treatment(2))[T.1]", "C(k, Treatment(2))[T.3]"]
BAND = ["my band[T.(1, 2]: mid]", "my band[T.high]"]


@pytest.fixture(scope="module")
def encoder():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: rng.uniform(1, 3, 200) for name in "ytsab"})
    data["arm"], data["k"] = rng.choice(list("abc"), 200), rng.integers(1, 4, 200)
    data["my band"] = rng.choice(["(0, 1]: low", "(1, 2]: mid", "high"], 200)
    return learn_design(Formulas(FORMULA), data)[0]


@pytest.mark.parametrize(
    ("spellings", "columns"),
    [
        (["I(t^2)", "I(t**2)", "I( t ** 2 )", "{t**2}", "t^2", "I(t^2.0)"], ["I(t ** 2)"]),
        (["t", " t ", "`t`", "~ t"], ["t"]),
        (["Intercept", "(Intercept)", "1"], ["Intercept"]),
        (["arm", "factor(arm)", "C(arm)"], ARM),
        (["arm:t", "t:arm", "t : arm"], [f"{name}:t" for name in ARM]),
        (["arm*t"], [*ARM, "t", *(f"{name}:t" for name in ARM)]),
        (["1 + t"], ["Intercept", "t"]),
        (["arm[T.c]"], ARM[1:]),
        (["bs(s, df=4)", "bs(s,df = 4)", "splines::bs(s, 4)", "bs(s)", "bs", "s"], SPLINE),
        (["bs(s,df=4)[2]"], SPLINE[1:2]),
        (["log(s)", "np.log( s )"], ["np.log(s)"]),
        (["k", "C(k)", "factor(k)", "C(k,contr.treatment(base=2))"], K),
        (["my band", "`my band`"], BAND),
        (["I(s * a)"], ["I(a * s)"]),
        (["I(b>2 & s<2)", "I((s < 2) & (b > 2))"], ["I((b > 2) & (s < 2))"]),
    ],
)
def test_spellings(encoder, spellings, columns):
    for name in spellings:
        assert np.array(encoder.terms)[encoder.shared_columns((name,))].tolist() == columns, name


def test_an_interaction_is_named_by_its_columns(encoder):
    shared = np.array(encoder.terms)[encoder.shared_columns(("arm:b",))]
    assert len(shared) == 6 and all(name.startswith("ns(b, 2)[") for name in shared)


@pytest.mark.parametrize(
    "name", ["I(t^3)", "bs(s, df=5)", "t + age", "b", "", "0", "(", "open('f')"]
)
def test_other_names_are_refused(encoder, name):
    with pytest.raises(DataError, match="not among the formula's terms"):
        encoder.shared_columns((name,))


def test_an_ambiguous_name_is_refused():
    rng = np.random.default_rng(0)
    data = {name: rng.uniform(1, 3, 50) for name in "yab"}
    encoder, _ = learn_design(Formulas("y ~ poly(a, 2) + poly(b, 2)"), data)
    with pytest.raises(DataError, match=r"any of 'poly\(a, 2\)', 'poly\(b, 2\)'"):
        encoder.shared_columns(("poly",))
