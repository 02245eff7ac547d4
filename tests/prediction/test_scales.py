"""Predictions, sets and scores on the original scale of a transformed response."""

import io
import warnings

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from reference import arrays, exact_forecast
from scipy import integrate, special, stats

import memoe_ppl as mm
from memoe_ppl.cli import main
from memoe_ppl.errors import ScaleWarning
from memoe_ppl.model import read_design
from memoe_ppl.prediction.predictive.expectation import expect

Y = np.array([0.05, 0.2, 0.35, 0.6, 0.9])
RIGHT = " ~ Days + (1 + Days | Subject)"


def transform_of(left, y=Y):
    encoder, design = read_design(mm.MoE(f"{left} ~ 1", 1), {"y": y, "dose": np.arange(1.0, 6)})
    return encoder.response_transform(design.table), design.y


def mean_of(law, left):
    with jax.enable_x64(True), mm.program.tracing.exclusively():
        sums = expect(law(), transform := transform_of(left)[0], (1,))
        return sums.estimate(transform).item()


@pytest.fixture(scope="module")
def logged(sleep):
    return mm.LMM("log(Reaction)" + RIGHT).fit(sleep)


@pytest.mark.parametrize(
    "left",
    [
        *("log(y)", "log2(y)", "np.log10(y)", "log1p(y)", "log(y + 3)", "sqrt(y)", "I(1 / y)"),
        *("I(y / 100)", "I(y ^ 2)", "I((y - 0.3) ** 3)", "I((y ** -0.5 - 1) / -0.5)", "scale(y)"),
        *("log(y / (1 - y))", "asin(sqrt(y))", "I(-2 / (y - 1))", "sqrt(-log(y))", "I(2 ** y)"),
        *("cbrt(y - 0.3)", "asinh(5 * y)", "square(y - 1)", "center(expm1(y))", "I(3 - y)"),
    ],
)
def test_a_left_side_is_undone(left):
    transform, values = transform_of(left)
    np.testing.assert_allclose(transform.forward(Y), values, atol=1e-12)
    np.testing.assert_allclose(transform.inverse(values), Y, rtol=1e-10)
    slope = (transform.forward(Y + 1e-6) - transform.forward(Y - 1e-6)) / 2e-6
    np.testing.assert_allclose(transform.log_jacobian(Y), np.log(np.abs(slope)), atol=1e-6)


@pytest.mark.parametrize(
    ("left", "reason"),
    [
        ("abs(y - 0.3)", r"abs\(y - 0.3\) has no inverse"),
        ("I(y > 0.3)", "y > 0.3 has no inverse"),
        ("I((y - 0.3) ** 2)", "both signs"),
        ("I(1 / (y - 0.3))", "both signs"),
        ("I(y + log(y))", "twice"),
        ("log(y / dose)", "'y', 'dose'"),
    ],
)
def test_what_cannot_be_undone_is_named(left, reason):
    with pytest.raises(mm.DataError, match=reason):
        transform_of(left)


@pytest.mark.parametrize(
    ("law", "left", "mean"),
    [
        (lambda: dist.Normal(1.0, 0.5), "log10(y + 1)", 10 * np.exp(np.log(10) ** 2 / 8) - 1),
        (lambda: dist.Normal(1.0, 3.0), "asinh(y)", np.sinh(1) * np.exp(4.5)),
        (lambda: dist.Normal(0.0, 2.0), "sqrt(y)", 2),  # half of the law is at 0
        (lambda: dist.StudentT(3.0, 0.0, 2.0), "sqrt(y)", 6),
        (lambda: dist.StudentT(1.9, 9.0, 1.0), "sqrt(y)", np.nan),
        (lambda: dist.StudentT(1000.0, 0.0, 0.1), "log(y)", np.nan),
        (lambda: dist.StudentT(1.5, 0.0, 1.0), "log(y / (1 - y))", 0.5),
        (lambda: dist.Laplace(0.0, 0.5), "log(y)", 4 / 3),
        (lambda: dist.Laplace(0.0, 1.1), "log(y)", np.nan),
        (lambda: dist.Gamma(5.0, 2.0), "I(1 / y)", 0.5),
        (lambda: dist.Gamma(0.8, 2.0), "I(1 / y)", np.nan),
        (lambda: dist.Exponential(2.0), "sqrt(y)", 0.5),
        (lambda: dist.Beta(2.0, 3.0), "sqrt(y)", 0.2),
        (lambda: dist.Normal(3.0, 1.0), "I(1 / y)", np.nan),
        (lambda: dist.Normal(20.0, 1.0), "I(1 / y)", 2**0.5 * special.dawsn(20 / 2**0.5)),
    ],
)
def test_means_against_closed_forms(law, left, mean):
    assert mean_of(law, left) == pytest.approx(mean, rel=5e-4, nan_ok=True)


def test_a_linear_mixed_model_gives_a_log_normal_law(sleep, logged):
    p, new = arrays(logged.params), pd.DataFrame({"Subject": [308, 1], "Days": 40, "Reaction": 900})
    own, x = sleep[sleep.Subject == 308], np.array([1, 40])
    z = np.column_stack([np.ones(10), own.Days])
    gain = p["cov_u"] @ z.T @ np.linalg.inv(z @ p["cov_u"] @ z.T + p["sigma"] ** 2 * np.eye(10))
    centre = x @ p["beta"][0] + np.array([x @ gain @ (np.log(own.Reaction) - z @ p["beta"][0]), 0])
    effects = np.array([x @ c @ x for c in (p["cov_u"] - gain @ z @ p["cov_u"], p["cov_u"])])
    law = stats.lognorm(np.sqrt(effects + p["sigma"] ** 2), scale=np.exp(centre))
    found = logged.predict(new, scale="original")
    assert found.name == "Reaction"
    np.testing.assert_allclose(found, law.mean(), rtol=1e-6)
    np.testing.assert_allclose(logged.log_score(new, scale="original"), law.logpdf(900), rtol=1e-6)
    sets = logged.prediction_sets(new, method="plug-in", scale="original")
    np.testing.assert_allclose(sets.intervals[["lower", "upper"]].T, law.interval(0.95), rtol=1e-5)
    np.testing.assert_allclose(sets.length, np.diff(law.interval(0.95), axis=0)[0], rtol=1e-5)
    scores = [
        logged.log_score(sleep, False, by="subject", scale=s) for s in ("formula", "original")
    ]
    np.testing.assert_allclose(
        scores[0] - scores[1], np.log(sleep.Reaction).groupby(sleep.Subject).sum()
    )


def test_a_mixtures_means_match_enumeration(short):
    fit = mm.MEMoE(short.formula.replace("y ~", "log(y) ~"), 2)
    fit = fit.fit(short.data.assign(y=np.exp(short.data.y)))
    new = pd.DataFrame({"id": range(40), "x": np.linspace(-2, 2, 40)})
    found = fit.predict(new, scale="original")
    for i, x in enumerate(new.x):
        weights, means, sds = exact_forecast(arrays(fit.params), short.data[short.data.id == i], x)
        assert found[i] == pytest.approx(weights @ np.exp(means + sds**2 / 2), rel=2e-3)


def test_a_growth_mixtures_mean_is_that_of_its_density(sitka):
    fit = mm.ReMoE("log(y) ~ t + (1 | tree)", 2, labels="subject")
    fit = fit.fit(sitka.assign(y=np.exp(sitka["size"])), n_starts=2)
    grid = pd.DataFrame({"t": 0.7, "y": np.exp(np.linspace(0, 11, 150))})
    for tree in (1, -1):
        density = np.exp(fit.log_score(grid.assign(tree=tree), scale="original"))
        mean = integrate.trapezoid(density * grid.y**2, np.log(grid.y))
        found = fit.predict({"tree": [tree], "t": [0.7]}, scale="original")
        assert found.item() == pytest.approx(mean, rel=1e-4)


@pytest.mark.parametrize("scale", ["formula", "original"])
def test_contains_answers_on_either_scale(sleep, logged, scale):
    right = logged.prediction_sets(sleep, condition=False).contains(
        logged.data.Reaction.map(np.log)
    )
    assert 0.9 < right.mean() < 1
    sets = logged.prediction_sets(sleep, condition=False, scale=scale)
    blind = logged.prediction_sets(sleep[["Days"]], scale=scale)
    values = {"formula": np.log(sleep.Reaction), "original": sleep.Reaction}
    with warnings.catch_warnings(action="error", category=ScaleWarning):
        assert blind.contains(values[scale]).equals(right)
        for name, y in values.items():
            assert sets.contains(y[::-1]).equals(right) and sets.contains(list(y)).equals(right)
            assert blind.contains(y, scale=name).equals(right)
    (other,) = set(values) - {scale}
    for y in (values[other], values[other].to_numpy(), values[other][0]):
        with pytest.warns(ScaleWarning, match=f"scale='{other}'"):
            blind.contains(y)


def test_a_falling_transform_and_one_that_cannot_be_undone(sleep):
    fit = mm.LMM("I(1 / Reaction)" + RIGHT).fit(sleep)
    new = {"Days": [0, 25]}
    before, after = (fit.prediction_sets(new, scale=s).intervals for s in ("formula", "original"))
    assert before.lower[1] < 0
    np.testing.assert_allclose(after.lower, 1 / before.upper)
    np.testing.assert_allclose(after.upper, [1 / before.lower[0], np.inf])
    with pytest.warns(ScaleWarning, match="no mean that can be computed in 1 row"):
        assert fit.predict(new, scale="original").isna().tolist() == [False, True]

    fit = mm.LMM("abs(Reaction - 200)" + RIGHT).fit(sleep)
    sets = fit.prediction_sets()
    assert sets.contains(sleep.Reaction).equals(sets.contains(abs(sleep.Reaction - 200)))
    for method in (fit.predict, fit.prediction_sets, fit.log_score):
        with pytest.raises(mm.DataError, match="cannot undo the response abs"):
            method(sleep, scale="original")


def test_a_score_without_a_density_is_refused(sleep):
    fit = mm.LMM("sqrt(Reaction)" + RIGHT).fit(sleep)
    with pytest.raises(mm.DataError, match="no density"):
        fit.log_score(sleep[:1].assign(Reaction=0), scale="original")


def test_the_command_and_the_plots(sleep, logged, tmp_path, capsys):
    logged.save(tmp_path / "fit.nc", draws=2)
    sleep.to_csv(tmp_path / "new.csv", index=False)
    main(["predict", str(tmp_path / "fit.nc"), str(tmp_path / "new.csv"), "--scale", "original"])
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(found.prediction, logged.predict(scale="original"))
    np.testing.assert_allclose(found.upper, np.exp(logged.prediction_sets().intervals.upper))
    for ax in (
        logged.plot.forecast(sleep[:3], "Days", scale="original"),
        logged.plot.prediction_sets(sleep, scale="original"),
    ):
        assert ax.get_ylabel() == "Reaction" and ax.dataLim.ymin > 100
