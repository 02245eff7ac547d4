"""Fits that climb from an earlier fit."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reference import FIXTURES
from scipy.stats import multivariate_normal

import memoe_ppl as mm
from memoe_ppl.cli import main
from memoe_ppl.estimation.fitting import warm_start
from memoe_ppl.estimation.fitting.transfer import recodings
from memoe_ppl.evaluation import bootstrap
from memoe_ppl.inference.likelihoods.interface import Likelihood
from models.growth_curve import growth_curve
from models.template import template


def cohort(seed, gap=2.0, n=80):
    """Two classes of subject whose slopes are `gap` apart."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(n), 4)
    t, age = np.tile(np.arange(4.0), n) + rng.random(4 * n), rng.normal(size=n)[ids]
    site = rng.integers(3, size=n)[ids]
    steep = age + rng.logistic(size=n)[ids] > 0.5
    u = rng.normal(size=n)[ids] + 0.3 * t * rng.normal(size=n)[ids] * (gap > 0)
    y = u + gap * steep * t + site + rng.normal(size=4 * n)
    columns = {"id": ids, "t": t, "age": age, "site": np.array(list("abc"))[site], "y": y}
    return pd.DataFrame(columns | {"dose": 10 * site})


def growth(formula="y ~ t + (1 | id)", n_experts=2, kind=mm.ReMoE, **settings):
    return kind(formula, n_experts, labels="subject", gate_prior_sd=None, **settings)


def began_at(fit):
    """The objective at the earlier fit's parameters, in the one start."""
    assert fit.starts["kind"].tolist() == ["earlier fit"]
    return fit.starts["screened"].item()


DATA, MODEL = cohort(0), growth()


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(DATA)


def at_the_parameters(step, name, carried):
    return name, step._at(carried.theta)


def test_a_refit_takes_one_hessian_and_claims_no_search(case3, case3_fit, monkeypatch, tmp_path):
    real, hessians = Likelihood.__call__, []
    monkeypatch.setattr(Likelihood, "__call__", lambda *a: hessians.append(1) or real(*a))
    again = case3_fit.model.fit(case3.data, start=case3_fit)
    assert len(hessians) == 1
    pd.testing.assert_frame_equal(again.summary(), case3_fit.summary(), rtol=1e-6)
    again.save(tmp_path / "fit.nc", draws=2)
    for shown in map(repr, (again, mm.load(tmp_path / "fit.nc"))):
        assert "from an earlier fit, with no search" in shown and "starts" not in shown
    assert "no search" not in repr(case3_fit)


def test_other_rows_begin_at_the_earlier_parameters(fit, monkeypatch):
    new, params = cohort(1), fit.params
    shares = np.exp(params.alpha.to_numpy()[:, 0])
    expected = 0.0
    for _, rows in new.groupby("id"):
        densities = [
            multivariate_normal(a + b * rows.t, params.cov_u.item() + sigma**2 * np.eye(4))
            for (a, b), sigma in zip(params.beta.to_numpy(), params.sigma.to_numpy(), strict=True)
        ]
        expected += np.log(np.average([law.pdf(rows.y) for law in densities], weights=shares))
    monkeypatch.setattr(warm_start._Transfer, "_nearest", at_the_parameters)
    monkeypatch.setattr(warm_start, "recodings", lambda *a: [next(recodings(*a))])  # same units
    assert began_at(MODEL.fit(new, start=fit)) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("shuffled", [False, True])
def test_other_units_begin_at_the_optimum(fit, shuffled):
    other = DATA.assign(y=1000 * DATA.y - 7, t=2000 + DATA.t / 12)
    other = other.sample(frac=1, random_state=0) if shuffled else other
    expected = fit.log_likelihood - len(DATA) * np.log(1000)
    assert began_at(MODEL.fit(other, start=fit)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("factor", ["site", "C(dose)"])
def test_other_knots_and_levels_reach_what_a_search_does(factor):
    model = growth(f"y ~ ns(t, df=2) + {factor} + (1 | id)", shared_terms=factor)
    early, late = DATA[(DATA.site != "a") & (DATA.t < 3.5)], cohort(1).query("site != 'c'")
    for before, after in (early, late), (late, early):
        warm = model.fit(after, start=model.fit(before))
        assert warm.log_likelihood == pytest.approx(model.fit(after).log_likelihood, abs=1e-4)


NESTED = {
    "terms": (MODEL, growth("y ~ site + poly(t, 2) + (1 | id)")),
    "gate": (MODEL, growth(gate="~ age")),
    "random term": (MODEL, growth("y ~ t + (1 + t | id)")),
    "correlation": (growth("y ~ t + (1 + t || id)"), growth("y ~ t + (1 + t | id)")),
    "kappa": (MODEL, growth(kind=mm.MEMoE, random_mean="~ site")),
    "kappa to beta": (growth(kind=mm.MEMoE, random_mean="~ age"), growth("y ~ t + age + (1 | id)")),
    "shared": (growth(shared_terms="Intercept", shared_variance=True), MODEL),
    "offset": (growth("y ~ t + offset(dose / 10) + (1 | id)"), growth("y ~ t + dose + (1 | id)")),
    "no effects": (growth("y ~ t", kind=mm.MoE, subject="id"), MODEL),
}


@pytest.mark.parametrize("case", NESTED)
def test_nested_models_in_both_directions(case, monkeypatch):
    smaller, larger = NESTED[case]
    small = smaller.fit(DATA)
    large = larger.fit(DATA, start=small)
    assert large.converged and large.log_likelihood > small.log_likelihood
    back = smaller.fit(DATA, start=large)
    assert back.log_likelihood == pytest.approx(small.log_likelihood, abs=1e-4)
    monkeypatch.setattr(warm_start._Transfer, "_nearest", at_the_parameters)
    for rows in DATA, DATA[::-1]:
        carried = began_at(larger.fit(rows, start=small))
        assert carried == pytest.approx(small.log_likelihood, abs=1e-6)


def test_splits_find_the_experts_and_do_not_warn(fit):
    with warnings.catch_warnings(action="error", category=mm.errors.LocalOptimumWarning):
        two = MODEL.fit(DATA, start=mm.LMM(MODEL.formula).fit(DATA))
        four = growth(n_experts=4).fit(DATA, start=two)
    assert two.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4)
    assert four.log_likelihood > two.log_likelihood and four.params.sizes["expert"] == 4
    assert set(four.starts["kind"].str[:21]) == {f"earlier fit, expert {k}" for k in range(3)}


def test_more_experts_are_never_less_likely(fit, monkeypatch):
    """Even if every split ends lower, as where only a degenerate optimum lies higher."""
    real = warm_start._Transfer._optimise

    def splits_fall(step, given):
        found = real(step, given)
        fallen = dataclasses.replace(found, log_likelihood=fit.log_likelihood - 1)
        return found if "doubled" in given[0][0] else fallen

    monkeypatch.setattr(warm_start._Transfer, "_optimise", splits_fall)
    three = growth(n_experts=3).fit(DATA, start=fit)
    winner = three.starts.query("reached_best")
    assert "doubled" in winner["kind"].item() and three.log_likelihood >= fit.log_likelihood
    assert winner["screened"].item() == pytest.approx(fit.log_likelihood, abs=1e-8)


def test_the_papers_algorithm_leaves_a_variance_of_0(short, short_fit):
    plain = mm.MoE("y ~ x", 2).fit(short.data)
    warm = short_fit.model.fit(short.data, method="laplace-em", start=plain)
    assert warm.converged and warm.params.cov_u.item() > short_fit.params.cov_u.item() / 2


def test_a_program_begins_at_the_built_in_fit(short, short_fit):
    warm = short_fit.model.replace(program=template).fit(short.data, start=short_fit)
    assert began_at(warm) == pytest.approx(short_fit.starts["climbed"].max(), abs=0.05)
    assert warm.log_likelihood == pytest.approx(short_fit.log_likelihood, abs=1e-2)


@pytest.mark.slow
def test_a_programs_own_parameters_carry_over(sitka, sitka_fit):
    model = sitka_fit.model.replace(program=growth_curve)
    curve = model.fit(sitka, start=sitka_fit)
    assert curve.converged and curve.log_likelihood > sitka_fit.log_likelihood + 50
    assert began_at(model.fit(sitka, start=curve)) == pytest.approx(curve.log_likelihood, abs=0.01)
    in_days = model.fit(sitka.assign(t=sitka.Time), start=curve)
    assert in_days.log_likelihood == pytest.approx(curve.log_likelihood, abs=0.01)


@pytest.mark.parametrize("name", ["factor", "knots"])
@pytest.mark.may_warn("FormulaWarning")
def test_a_fit_saved_in_format_1(name):
    old = mm.load(FIXTURES / f"format1/format1_{name}.nc")
    again = old.model.fit(old.data[::-1], start=old)
    # Format 1 took unsorted knots as they came, so that model's columns are not a refit's.
    assert began_at(again) == pytest.approx(old.log_likelihood, abs=0.5 if name == "knots" else 0.1)
    assert again.log_likelihood == pytest.approx(old.model.fit(old.data).log_likelihood, abs=1e-3)


def test_starts_that_cannot_be_used(fit):
    for model, options, message in [
        (growth(n_experts=1), {"start": fit}, "start has 2 experts"),
        (growth("age ~ t + (1 | id)"), {"start": fit}, "fit of 'y'.*'age'"),
        (MODEL, {"start": "fit.nc"}, "must be a Fit.*mm.load"),
        (MODEL, {"start": fit, "n_starts": 4}, "start or n_starts"),
    ]:
        with pytest.raises(mm.DataError, match=message):
            model.fit(DATA, **options)
    for many_fits in mm.cross_validate, mm.select_experts:
        with pytest.raises(mm.DataError, match="held-out rows"):
            many_fits(MODEL, DATA, start=fit)


def test_the_command(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("visits.csv", index=False)
    fit.save("fit.nc", draws=2)
    command = ["fit", "visits.csv", MODEL.formula, "--labels", "subject", "--out", "out", "--start"]
    for wrong in ["fit.nc", "--starts", "3"], ["absent.nc"], ["fit.nc", "--experts", "1"]:
        assert main(command + wrong) == 2 and not Path("out").exists()
    assert main([*command, "fit.nc"]) == 0
    assert "no search" in capsys.readouterr().out
    assert mm.load("out/fit.nc").log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-2)
    assert main([*command, "0", "--force"]) == 2  # a number is short for --starts
    assert "n_starts" in capsys.readouterr().err


@pytest.mark.parametrize(("gap", "warm"), [(2.0, True), (0.0, False)])
def test_the_bootstrap_starts_only_a_clear_null_warm(gap, warm, monkeypatch):
    real, seen, data = bootstrap._both, [], cohort(0, gap)
    monkeypatch.setattr(bootstrap, "_both", lambda *a: seen.append(real(*a)) or seen[-1])
    test = mm.bootstrap_test(MODEL, data, 3, n_starts=4)
    told = [["no search" in repr(fit) for fit in pair] for pair in seen]
    assert told == [[False, False]] + 3 * [[warm, False]]
    monkeypatch.setattr(bootstrap, "_has_one_optimum", lambda *_: False)
    cold = mm.bootstrap_test(MODEL, data, 3, n_starts=4)
    np.testing.assert_allclose(test.replicates, cold.replicates, atol=1e-4)
