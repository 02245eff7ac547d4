"""What a fit prints, draws and tests is what was asked for, or says that it is not."""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from reference import panel
from scipy.special import expit, softmax

import memoe_ppl as mm
from memoe_ppl.errors import CalibrationWarning, SeparationWarning


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("name", ["beta[2, t]", "beta[0, t]", "beta[1, t]", "alpha[1, x]"])
def test_newly_fixed_values_speak_of_the_starts_classes(name):
    rng, d = np.random.default_rng(1), panel(200, 5)
    x = rng.integers(0, 2, 200)
    k = np.array([rng.choice(3, p=softmax([0, 1.5 * a - 1, -1])) for a in x])[d.id]
    d["x"], d["y"] = x[d.id], np.array([10, 14, 6])[k] + np.array([0, 1, -0.8])[k] * d.t
    d["y"] += rng.normal(size=200)[d.id] + rng.normal(0, 0.7, 1000)
    model = mm.ReMoE("y ~ t + (1 | id)", 3, labels="subject", gate="~ x")
    free = model.fit(d, n_starts=8)
    held = model.replace(fixed={name: 0}).fit(d, start=free)
    before, after = (fit.class_probabilities.idxmax(axis=1) for fit in (free, held))
    assert (before == after).mean() > 0.95
    # Near the estimate, the likelihood ratio is Wald's statistic.
    row = free.summary("model").loc[name]
    near = model.replace(fixed={name: row.estimate + 2 * row.std_error}).fit(d, start=free)
    assert 2 * (free.log_likelihood - near.log_likelihood) == pytest.approx(4, rel=0.1)


def test_classes_that_change_places_under_fixed_values_warn():
    rng, d = np.random.default_rng(0), panel(100, 5)
    d["y"] = 3.0 * (d.id < 30) + rng.normal(size=500)
    model = mm.MoE("y ~ 1", subject="id", labels="subject", shared_variance=True)
    free = model.fit(d)
    with pytest.warns(mm.errors.LocalOptimumWarning, match="changed places"):
        model.replace(fixed={"beta[0, Intercept]": 4.5}).fit(d, start=free)


def test_errors_of_assignment_are_not_called_switches():
    rng, d = np.random.default_rng(1), panel(60, 40)
    found = {}
    for name, expert in {"stay": d.id % 2, "move": rng.integers(2, size=2400)}.items():
        data = d.assign(y=3.0 * expert + rng.normal(size=2400))
        found[name] = mm.MoE("y ~ t", subject="id", gate="~ 1").fit(data).classification("t").attrs
    # A row is misassigned with probability Phi(-1.5) = 0.067, so a step changes with 0.125.
    for figures in found.values():
        assert figures["steps_changing_by_error"] == pytest.approx(0.125, abs=0.02)
    assert found["stay"]["steps_changing"] == pytest.approx(0.125, abs=0.02)
    assert found["stay"]["subjects_changing_by_error"] == pytest.approx(1 - 0.933**40, abs=0.04)
    assert found["move"]["steps_changing"] > 0.45


@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.may_warn("SingularInformationWarning")
def test_a_class_that_never_has_the_event_gets_no_band_up_to_1(seed):
    rng, d = np.random.default_rng(seed), panel(400, 6)
    k = rng.choice(3, 400, p=[0.4, 0.3, 0.3])[d.id]
    d["y"] = rng.binomial(1, (k > 0) * expit(np.where(k == 1, 1.2 * d.t - 3, 2.5 - d.t)))
    with pytest.warns(SeparationWarning):
        fit = mm.MoE("y ~ t", 3, subject="id", labels="subject", family="bernoulli").fit(d)
    upper = fit.expert_means({"t": [0, 1, 2, 5]})["upper"]
    assert not (upper[0] > 0.05).any() and upper[[1, 2]].notna().all(axis=None)


def test_an_unconverged_fit_has_no_errors_or_tests(sitka_fit):
    solution = sitka_fit._solution
    stopped = dataclasses.replace(solution.estimate, status="not converged", gain=2.0)
    fit = dataclasses.replace(sitka_fit, _solution=dataclasses.replace(solution, estimate=stopped))
    for table in fit.summary(), fit.odds_ratios(), fit.test("beta[0, t] = beta[1, t]").table:
        assert table[["std_error", "lower", "upper", "p_value"]].isna().all(axis=None)
        assert table.estimate.notna().all() and (table.note == "not converged").all()
    for bands in fit.expert_means(), fit.gate_probabilities():
        assert bands["lower"].isna().all(axis=None)
    by_tree = pd.Series(np.arange(79.0), fit.random_effects.index)
    assert np.isnan(fit.compare_classes(by_tree).p_value)


def curves(axes):
    lines = (line for ax in np.ravel(axes) for line in ax.lines)
    return [line.get_data() for line in lines if line.get_label().startswith("expert")]


@pytest.mark.parametrize(
    ("by_hand", "decimals", "options"),
    [
        ("age2", 4, {}),
        ("age2", 1, {}),
        ("arm + product", 2, {"by": "arm"}),
        ("arm + product", 2, {"at": {"arm": "b"}}),
        ("dose + by_dose", 3, {"at": {"dose": 2}}),
        ("dose + by_dose", 3, {}),
        ("dose + grown", 4, {"at": {"dose": 1.5}}),
        ("arm + dose + triple", 4, {"at": {"dose": 1.5, "arm": "b"}}),
        ("wave", 4, {}),
    ],
)
def test_mean_curves_follow_hand_made_columns(by_hand, decimals, options):
    rng, d = np.random.default_rng(0), panel(100, 6)
    d["age"], d["dose"] = d.t + rng.uniform(3.6, 4.4, 600), rng.normal(size=100)[d.id]
    d["arm"], d["age2"] = np.where(d.id % 3, "a", "b"), d.age**2
    d["product"], d["by_dose"] = (d.arm == "b") * d.age, d.dose * (d.age - 6)
    d["y"] = 0.4 * (d.age - 6.5) ** 2 + d["product"] + d.by_dose + rng.normal(size=100)[d.id]
    d["y"] += rng.normal(0, 0.4, 600)
    d["grown"], d["triple"], d["wave"] = np.exp(d.dose), d["product"] * d.dose, np.sin(6 * d.age)
    d["y"] += d.grown + d.wave
    in_formula = {"age2": "I(age^2)", "arm + product": "arm * age", "dose + by_dose": "dose * age"}
    in_formula |= {"dose + grown": "dose + exp(dose)", "wave": "sin(6 * age)"}
    in_formula["arm + dose + triple"] = "arm + dose + I((arm == 'b') * age * dose)"
    drawn = []
    for terms, table in (by_hand, d.round(decimals)), (in_formula[by_hand], d):
        fit = mm.LMM(f"y ~ age + {terms} + (1 | id)", labels="subject").fit(table)
        lines = curves(fit.plot.means("age", **options))
        drawn.append([np.interp([4, 6.2, 9], *line) for line in lines])
    np.testing.assert_allclose(*drawn, atol=0.3 if decimals == 1 else 0.03)


def test_a_calibration_of_other_data_is_not_marked_calibrated(tmp_path):
    def cohort(seed, shift=0.0, noise=1.0):
        rng, d = np.random.default_rng(seed), panel(150, 6)
        return d.assign(y=shift + d.t + rng.normal(size=150)[d.id] + rng.normal(0, noise, 900))

    def sets(data):
        new = data.eval("id = id + 1000")
        fit = model.fit(data)
        return fit.prediction_sets(new[new.t > 3], 0.8, history=new[new.t <= 3], calibration=path)

    model, path = mm.LMM("y ~ t + (1 | id)", labels="subject"), tmp_path / "calibration.json"
    mm.backtest(model, cohort(0), "t", 3, folds=2).save(path)
    longer = cohort(0).query("t < 5")
    assert sets(cohort(1)).calibrated.all() and sets(longer).calibrated.all()
    for other, trait in (cohort(1, shift=2), "mean response"), (cohort(1, noise=2), "within"):
        with pytest.warns(CalibrationWarning, match=f"other data than the fit: .*{trait}"):
            assert not sets(other).calibrated.any()


@pytest.mark.parametrize(
    "settings",
    [{"family": "poisson"}, pytest.param({"censor": (0, None)}, marks=pytest.mark.slow)],
)
def test_laplace_em_stays_near_the_maximum_where_posteriors_are_skewed(settings):
    rng, d = np.random.default_rng(0), panel(100, 6)
    eta = -1.5 + 0.2 * d.t + rng.normal(0, 1.5, 100)[d.id]
    d["y"] = rng.poisson(np.exp(eta)) if "family" in settings else rng.normal(eta).clip(0)
    model = mm.LMM("y ~ t + (1 | id)", **settings)
    exact, fit = model.fit(d), model.fit(d, method="laplace-em")
    assert fit.converged and 0 < exact.log_likelihood - fit.log_likelihood < 0.5


def test_huge_counts_are_refused_with_a_remedy_that_works():
    rng, d = np.random.default_rng(0), panel(60, 6)
    mean = np.exp(0.2 * d.t + rng.normal(0, 0.3, 60)[d.id])
    model = mm.LMM("y ~ t + (1 | id)", family="poisson", labels="subject")
    huge = d.assign(y=rng.poisson(1e9 * mean))
    with pytest.raises(mm.DataError, match="Gaussian family for their logarithm"):
        model.fit(huge)
    with pytest.warns(mm.errors.FamilyWarning, match="up to a fifth off"):
        model.fit(d.assign(y=rng.poisson(2e7 * mean)))
    remedy = mm.LMM("log(y) ~ t + (1 | id)", labels="subject").fit(huge)
    for fit in remedy, model.fit(d.assign(y=rng.poisson(2e6 * mean))):
        error = fit.standard_errors("model").beta.values[0, 0]  # that of a mean of 60 effects
        assert error == pytest.approx(np.sqrt(fit.params.cov_u.item() / 60), rel=0.02)
