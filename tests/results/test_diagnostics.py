"""Each check finds the fault that it is for, and is quiet under the true model."""

import functools

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import memoe_ppl as mm
from benchmarks.faults import FAULTS, MODEL, SOUND, simulate
from memoe_ppl.results.methods.residuals import effect_scores_of


@functools.cache
def fitted(fault):
    return MODEL.fit(simulate(fault, 0), n_starts=2)


def outside(check):
    return ~check.observed.between(check.lower, check.upper)


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    plt.close(figure)


def drawn(ax, label):
    (artist,) = (a for a in [*ax.lines, *ax.collections] if a.get_label() == label)
    return np.asarray(artist.get_xydata() if artist in ax.lines else artist.get_offsets())


@pytest.mark.parametrize(("fault", "check"), FAULTS.items())
def test_a_fault_is_found(fault, check):
    assert fitted(fault).diagnostics("t").p_value[check] < 0.01


@pytest.mark.parametrize("case", SOUND)
def test_a_true_model_passes(case):
    table = fitted(case).diagnostics("t")
    assert set(table.index) == set(FAULTS.values())
    assert table.p_value.min() > 0.01 / len(table)


def test_the_predictive_check_finds_a_curve_and_owns_up_to_dropout():
    sound, dropout = (fitted(case).predictive_check("t", replicates=80) for case in SOUND)
    assert outside(sound).mean() < 0.2 and "note" not in sound.attrs
    data = simulate("none", 0)
    medians = data.groupby("t").y.quantile(0.5, "lower")
    np.testing.assert_allclose(sound.observed["median"], medians)
    curved = MODEL.fit(data.assign(y=data.y + 0.2 * (data.t - 2.5) ** 2), n_starts=2)
    assert outside(curved.predictive_check("t", replicates=80)).mean() > 0.5
    assert outside(dropout)["90%"].iloc[-1] and "left because of theirs" in dropout.attrs["note"]


def test_the_correlation_pairs_rows_within_subjects():
    fit = fitted("serial noise")
    z, table = fit.quantile_residuals("t").to_numpy().reshape(-1, 6), fit.residual_correlation("t")
    assert table.pairs.tolist() == [1500, 1200, 900, 600, 300]
    expected = stats.pearsonr(z[:, 2:].ravel(), z[:, :-2].ravel()).statistic
    assert table.correlation[2] == pytest.approx(expected, abs=0.002)


def test_weights_undo_a_biased_sample():
    """Subjects that start low are sampled one time in four."""
    data = simulate("none", 0, 1200)
    low = data.groupby("id").y.transform("first") < 0
    sample = data.assign(w=np.where(low, 4.0, 1.0))[~low | (data.id % 4 == 0)]
    fit = MODEL.fit(sample, weights="w", n_starts=2)
    assert fit.quantile_residuals("t")[sample.t == 0].mean() > 0.3
    assert fit.diagnostics("t").p_value["mean by time"] > 0.01


def test_residuals_over_time(ax):
    fit = fitted("curved mean")
    z = fit.quantile_residuals("t")
    assert fit.plot.residuals_by_time("t", ax) is ax
    np.testing.assert_allclose(drawn(ax, "rows"), np.column_stack([fit.data.t, z]))
    np.testing.assert_allclose(drawn(ax, "mean")[:, 1], z.groupby(fit.data.t).mean())


def test_residuals_against_fitted_values(ax):
    fit = fitted("multiplicative noise")
    fit.plot.residuals_by_fitted("t", ax)
    table = fit.quantile_residuals("t", details=True)
    np.testing.assert_allclose(drawn(ax, "rows"), table[["fitted", "residual"]])
    spread = drawn(ax, "± spread")[:, 1]
    assert spread[0] < 0.9 and spread[-1] > 1.1


def test_normal_quantiles_of_residuals_and_effects(ax):
    fit = fitted("none")
    fit.plot.residual_quantiles("t", ax)
    np.testing.assert_allclose(drawn(ax, "rows")[:, 1], np.sort(fit.quantile_residuals("t")))
    fit.plot.random_effects(ax)
    normal, draws = drawn(ax, "u: Intercept").T
    assert np.abs(draws - normal).mean() < 0.1


def test_effects_are_not_shrunk(short_fit):
    """With two or three rows a subject the posterior means are, and a plot of them misleads."""
    scores = np.array([effect_scores_of(short_fit, seed) for seed in range(5)])
    shrunk = short_fit.random_effects.var().item() / short_fit.params.cov_u.item()
    assert shrunk < 0.9 and scores.var() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.quantile_residuals("tt"), "Did you mean 't'"),
        (lambda fit: fit.diagnostics("y"), "other than its response"),
        (lambda fit: fit.plot.residuals_by_time(None), "time must name"),
        (lambda fit: fit.quantile_residuals(seed=-1), "seed"),
        (lambda fit: fit.residual_correlation(lags=0), "lags"),
        (lambda fit: fit.predictive_check("t", replicates=5), "from 40 up"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(mm.DataError, match=message):
        call(fitted("none"))


@pytest.mark.slow
def test_effects_are_normal_though_binary_rows_leave_skewed_posteriors():
    rng, subject = np.random.default_rng(0), np.arange(3000).repeat(3)
    y = rng.logistic(size=len(subject)) < 4 * rng.normal(size=3000)[subject] - 1.5
    fit = mm.LMM("y ~ 1 + (1 | id)", family="bernoulli").fit({"id": subject, "y": 1 * y})
    scores = np.concatenate([effect_scores_of(fit, seed)[:, 0] for seed in range(4)])
    assert stats.kstest(scores, "norm").statistic < 0.015 and abs(stats.kurtosis(scores)) < 0.15
