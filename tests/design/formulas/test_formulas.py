"""Formulas are split, expanded and refused without any data."""

import random

import formulaic
import numpy as np
import pandas as pd
import pytest

from memoe_ppl.design import Formula, Formulas, check_level, check_size, learn_design, parse_formula
from memoe_ppl.errors import DataError


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y ~ t", Formula("y", "t")),
        ("y~(1|id)", Formula("y", "1", "1", "id")),
        ("log(y) ~ t + (t | id) - 1", Formula("log(y)", "t - 1", "t", "id")),
        ("y ~ t + (1 + t || id)", Formula("y", "t", "1 + t", "id", correlated=False)),
        ("y ~ t + (1|id) + (0 + t|id)", Formula("y", "t", "1 + t", "id", correlated=False)),
        ("y ~ t + (t - 1|id) + (0 + s|id)", Formula("y", "t", "0 + t + s", "id", correlated=False)),
        ("y ~ offset(log(n)) + t", Formula("y", "t", offset="log(n)")),
        ("y ~ offset(a) + offset(b - c)", Formula("y", "1", offset="(a) + (b - c)")),
        ("y ~ I((a > 0) | (b > 0))", Formula("y", "I((a > 0) | (b > 0))")),
    ],
)
def test_pieces(text, expected):
    assert parse_formula(text) == expected


def test_splitter_recovers_shuffled_pieces():
    rng = random.Random(0)
    pool = ["t", "a:b", "`x | y`", "`a ~ (b`", "I(t**2 - 1e-3)", "C(g, Treatment('a|b)+'))", "âge"]
    pool += ["(a + b):c", "bs(t, knots=[1, 2])", "offset.days", "I((a > 0) | (b < 0))"]
    for _ in range(300):
        fixed = rng.sample(pool, rng.randint(1, 5))
        slopes = " + ".join(rng.sample(pool, rng.randint(1, 3)))
        subject, bar = rng.choice(["id", "pat.no", "a|b c"]), rng.choice(["|", "||"])
        gap = rng.choice(["", " ", "\n\t"])
        pieces = list(fixed)
        for extra in (f"({gap}{slopes}{gap}{bar}{gap}`{subject}`)", f"offset{gap}(log(n + 1))"):
            pieces.insert(rng.randint(0, len(pieces)), extra)
        parsed = parse_formula(f"y{gap}~{gap}" + f"{gap}+{gap}".join(pieces))
        assert parsed == Formula("y", " + ".join(fixed), slopes, subject, bar == "|", "log(n + 1)")


def test_scrambled_text_parses_or_raises_data_error():
    rng = random.Random(1)
    tokens = [*"()[]{}|+-*/:^~`'\",.=01 \\", "t", "id", "I(", "C(", "bs(", "offset(", "2", "1e"]
    for _ in range(3000):
        try:
            parsed = parse_formula("y ~ " + "".join(rng.choices(tokens, k=rng.randint(0, 8))))
        except DataError:
            continue
        assert parse_formula(f"y ~ {parsed.fixed}").fixed == parsed.fixed


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ t + t^2", r"I\(t\*\*2\)"),
        ("y ~ log(t)**2", r"I\(log\(t\)\*\*2\)"),
        ("y ~ (t + t^2 | id)", r"I\(t\*\*2\)"),
        ("y ~ t*t", r"I\(t\*\*2\)"),
        ("y ~ t/12", r"inside I\(\)"),
        ("y ~ (t - 1)", r"I\(t - 1\)"),
        ("y ~ age - t", "not there"),
        ("y - y0 ~ t", r"inside I\(\)"),
        ("y ~ (1|id) + (1|site)", "one grouping factor.*'id', 'site'"),
        ("y ~ (1|site/id)", "Nested"),
        ("y ~ (1|site*id)", "Nested"),
        ("y ~ (1|id) + (t|id)", "several bar terms"),
        ("y ~ (1|id) + (1|id)", "several bar terms"),
        ("y ~ t | id", "in brackets"),
        ("y ~ t:(1|id)", "inside brackets|in brackets"),
        ("y ~ (0|id)", "at least 1"),
        ("y ~ t + (1|id", "missing"),
        ("y ~ t +", "term is missing"),
        ("y ~ blood pressure", "backticks"),
        ("y ~ .", "List the columns"),
        ("~ t", "needs a response"),
        ("y ~ ordered(g)", r"C\(column, Poly\)"),
        ("y ~ my_function(t)", "compute the column first"),
        ("y ~ bs(t, df=k)", "variables are not seen"),
        ("y ~ log(t, 10)", "1 unnamed argument"),
        ("y ~ np.log(t, out=t)", "1 unnamed argument"),
        pytest.param("y ~ " + "t + " * 6000 + "t", "20,000", id="long"),
        pytest.param("y ~ " + "(" * 500 + "t" + ")" * 500, "nest", id="deep"),
        pytest.param("y ~ I(" + "t+" * 5000 + "t)", "not allowed", id="long-sum"),
        pytest.param("y ~ " + "*".join(f"x{i}" for i in range(40)), "500", id="crossed"),
        pytest.param(f"y ~ ({'+'.join(f'x{i}' for i in range(20))}|id)", "is 20", id="random"),
        (None, "in a string"),
    ],
)
def test_refused_formulas(text, message):
    with pytest.raises(DataError, match=message):
        parse_formula(text)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subject": "site"}, "conflicts"),
        ({"gate": "y ~ t"}, "takes no response"),
        ({"gate": "~ t^2"}, r"I\(t\*\*2\)"),
        ({"gate": "~ y"}, "also used as a covariate"),
        ({"random_mean": "~ open('f')"}, "no function 'open'"),
        ({"covariates": ["a"]}, "in a string"),
    ],
)
def test_refused_options(options, message):
    with pytest.raises(DataError, match=message):
        Formulas("y ~ t + (1 | id)", **options)


def test_formulas_are_values():
    assert len({Formulas("y ~ t", subject="id"), Formulas("y ~ t", subject="id")}) == 1
    assert Formulas("y ~ (1 | `my id`)").subject_column == "my id"


def test_levels_and_sizes():
    assert check_level(0.9) == 0.9
    for level in (0, 1, 95, float("nan"), "0.95", True):
        with pytest.raises(DataError, match="between 0 and 1"):
            check_level(level)
    check_size(np.int64(50), 10, 10)
    for n_experts in (0, 51, 2.0, True, None):
        with pytest.raises(DataError, match="from 1 to 50"):
            check_size(n_experts)
    with pytest.raises(DataError, match="more parameters than rows"):
        check_size(2, 11, 10)


@pytest.fixture(scope="module")
def mixed():
    rng = np.random.default_rng(0)
    numbers = {name: rng.uniform(1, 3, 200) for name in ("y", "s", "t", "my t")}
    labels = {name: pd.Categorical(rng.choice(list("abc"), 200)) for name in "fg"}
    return pd.DataFrame({**numbers, **labels, "k": rng.integers(1, 4, 200), "b": numbers["y"] > 2})


def assert_same_as_formulaic(right, data):
    expected = formulaic.model_matrix(right, data)
    encoder, design = learn_design(Formulas(f"y ~ {right}"), data)
    assert encoder.terms == tuple(expected.columns)
    np.testing.assert_allclose(design.x, expected.to_numpy(float), atol=1e-12)


@pytest.mark.parametrize(
    "right",
    [
        "f*g*t",
        "I((t > 2) & b) + I(~b | (s < 2))",
        "0 + f:g",
        "f/t + b",
        "(s + t + f)^2 - s:t",
        "C(k, Sum) + C(f, Treatment('b')) + C(g, contr.helmert)",
        "C(k, contr.poly) + C(f, levels=['c', 'a', 'b']) + C(b)",
        "bs(t, df=5):f + poly(s, 3)",
        "cr(t, df=3, constraints='center') + poly(s, 2, raw=True)",
        "scale(log(t)) + center(s) + standardize(k) + I(t**2/3) + {s*t}",
        "`my t` + np.sqrt(`my t`) + I(f == 'a') + np.maximum(t - 2, 0) + Q('s')",
    ],
)
def test_matrices_equal_formulaics(right, mixed):
    assert_same_as_formulaic(right, mixed)


@pytest.mark.may_warn("FormulaWarning")
def test_random_interactions_equal_formulaics(mixed):
    rng = random.Random(2)
    for _ in range(25):
        terms = [":".join(rng.sample(["f", "g", "C(k)", "t"], rng.randint(1, 3))) for _ in range(3)]
        assert_same_as_formulaic(" + ".join([rng.choice("01"), *terms]), mixed)


def test_caret_inside_a_call_is_a_power(mixed):
    _, design = learn_design(Formulas("y ~ I(2*t^2 + 1)"), mixed)
    np.testing.assert_allclose(design.x[:, 1], 2 * mixed["t"] ** 2 + 1)
