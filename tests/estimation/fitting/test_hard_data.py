"""Recovery, invariance, weights, and awkward shapes of data."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reference import arrays, matched, two_regimes
from scipy import stats

import memoe_ppl as mm
from memoe_ppl.inference.likelihoods.rows.gaussian_rows import GaussianRows

MODEL = mm.MEMoE("y ~ x + (1 | id)", 2)


def test_case_3_is_recovered(case3, case3_fit):
    order = matched(case3_fit.params, case3.truth)
    assert case3_fit.converged and not case3_fit.notes
    assert np.mean((case3_fit.params.beta.to_numpy()[order] - case3.truth["beta"]) ** 2) < 0.005
    np.testing.assert_allclose(case3_fit.params.sigma[order], case3.truth["sigma"], rtol=0.12)
    assert (
        abs(case3_fit.params.kappa - case3.truth["kappa"]) < 3 * case3_fit.standard_errors().kappa
    ).all()
    assert case3_fit.responsibilities.mean().is_monotonic_decreasing


def test_same_seed_same_fit(short, short_fit):
    again = MODEL.fit(short.data)
    xr.testing.assert_identical(again.params, short_fit.params)
    pd.testing.assert_frame_equal(again.starts, short_fit.starts)
    assert len(MODEL.fit(short.data, n_starts=3).starts) == 3


@pytest.mark.parametrize("seed", range(2))
def test_row_order_and_names_do_not_matter(short, short_fit, seed):
    rng = np.random.default_rng(seed)
    data = short.data.sample(frac=1, random_state=seed)
    names = np.array([f"é{n}" for n in rng.permutation(250)])
    fit = MODEL.fit(data.assign(id=names[data.id]))
    xr.testing.assert_allclose(fit.params, short_fit.params, atol=1e-6)
    np.testing.assert_allclose(fit.starts.screened, short_fit.starts.screened, atol=1e-4)
    assert fit.responsibilities.index.equals(data.index)
    np.testing.assert_allclose(
        fit.responsibilities.sort_index(), short_fit.responsibilities, atol=1e-5
    )
    np.testing.assert_allclose(fit.random_effects.loc[names], short_fit.random_effects, atol=1e-5)


def test_units_do_not_matter():
    rng, data = np.random.default_rng(0), two_regimes(0, 60)
    data["w"] = rng.normal(size=60)[data.id]
    data["y"] += (0.4 * rng.normal(size=60)[data.id] + 0.3 * data.w) * data.x
    model = mm.MEMoE("y ~ x + (1 + x | id)", 2, random_mean="~ w")
    moved = data.assign(x=365.25 * (data.x + 2000), y=1e6 * data.y, w=data.w + 1e4)
    fit, other = model.fit(data), model.fit(moved)
    assert other.converged and other.notes == fit.notes
    assert other.log_likelihood + len(data) * np.log(1e6) == pytest.approx(
        fit.log_likelihood, abs=1e-5
    )
    np.testing.assert_allclose(other.predict() / 1e6, fit.predict(), atol=1e-5)
    for ours, theirs in (
        (other.params, fit.params),
        (other.standard_errors(), fit.standard_errors()),
    ):
        np.testing.assert_allclose(ours.sigma / 1e6, theirs.sigma, rtol=1e-4)
        np.testing.assert_allclose(ours.alpha[1, 1] * 365.25, theirs.alpha[1, 1], rtol=1e-4)
        np.testing.assert_allclose(ours.kappa[1, 1] * 365.25 / 1e6, theirs.kappa[1, 1], rtol=1e-4)


def test_weight_two_is_the_subject_twice():
    data = two_regimes(1)
    twice = data.id % 3 == 0
    doubled = MODEL.fit(pd.concat([data, data[twice].assign(id=lambda d: d.id + 1000)]))
    weighted = MODEL.fit(data.assign(n=1 + twice), weights="n")
    assert (weighted.log_likelihood, weighted.bic) == pytest.approx(
        (doubled.log_likelihood, doubled.bic)
    )
    for kind in "model", "sandwich":
        pd.testing.assert_frame_equal(weighted.summary(kind), doubled.summary(kind), rtol=1e-4)


@pytest.mark.warns("SmallExpertWarning")
def test_one_long_series_among_singletons():
    data = two_regimes(2, 401, [1000] + [1] * 400)
    fit = MODEL.fit(data)
    order = np.argsort(fit.params.beta[:, 0].to_numpy())
    assert fit.converged
    np.testing.assert_allclose(fit.params.beta[order], [[0, 1], [4, -1]], atol=0.2)
    assert fit._solution.objective.target.panel.source.size < 4 * len(data)


def test_standard_errors_hold_when_subjects_differ_far_more_than_rows():
    """The observed information is then a small difference of two huge terms."""
    data = two_regimes(3)
    data["y"] += 299 * data.u
    fit = MODEL.fit(data)
    tau = fit.params.cov_u.item()
    assert fit.converged and not fit.notes[1:]
    errors = fit.standard_errors("model")
    np.testing.assert_allclose(errors.beta[:, 0], np.sqrt(tau / 120), rtol=0.01)
    assert errors.cov_u.item() == pytest.approx(tau * np.sqrt(2 / 120), rel=0.01)


@pytest.mark.slow
@pytest.mark.warns("IntegrationWarning")
@pytest.mark.may_warn("ConvergenceWarning")
def test_many_random_terms():
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(60), 20)
    z = rng.normal(size=(len(ids), 6))
    data = pd.DataFrame(z, columns=list("abcdef")).assign(id=ids)
    data["y"] = (z * rng.normal(size=(60, 6))[ids]).sum(1) + rng.normal(size=len(ids))
    formula = "y ~ 1 + (0 + a + b + c + d + e + f | id)"
    fit = mm.LMM(formula).fit(data)
    p = arrays(fit.params)
    laws = [
        (z[ids == i] @ p["cov_u"] @ z[ids == i].T + p["sigma"] ** 2 * np.eye(20)) for i in range(60)
    ]
    exact = [
        stats.multivariate_normal(cov=c).logpdf(data.y[ids == i] - p["beta"][0, 0])
        for i, c in enumerate(laws)
    ]
    assert fit.converged and fit.log_likelihood == pytest.approx(sum(exact), abs=1e-8)

    data["y"] += 15 * (rng.random(len(ids)) < 0.4)
    mixture = mm.ReMoE(formula, 2).fit(data, n_starts=4)
    np.testing.assert_allclose(mixture.params.beta[:, 0], [0, 15], atol=0.2)
    assert "degree-5 cubature" in repr(mixture)


def test_a_failed_start_does_not_end_the_fit(monkeypatch):
    real, calls = GaussianRows.shorts, []

    def fail(count):
        def shorts(self, starts):
            lost = [start._replace(theta=start.theta * np.nan) for start in starts[:count]]
            calls.append(len(starts))
            return real(self, lost + starts[count:])

        monkeypatch.setattr(GaussianRows, "shorts", shorts)

    fail(1)
    fit = MODEL.fit(two_regimes(4))
    assert fit.converged and fit.starts.outcome[0] == "failed" and not fit.starts.reached_best[0]
    assert calls[0] > 1 and "failed" not in fit.starts.outcome[1 : calls[0]].tolist()
    fail(1000)
    with pytest.raises(mm.FitError, match="finite likelihood"):
        MODEL.fit(two_regimes(4))


def test_starts_are_compared_on_a_sample_of_large_data_but_the_fit_uses_all():
    data = two_regimes(5, 3000)
    fit = MODEL.fit(data)
    assert "compared on" in repr(fit) and fit.converged
    scores = fit.log_score(data, condition=False, by="subject")
    assert len(scores) == 3000 and fit.log_likelihood == pytest.approx(scores.sum(), abs=1e-6)
    order = np.argsort(fit.params.beta[:, 0].to_numpy())
    assert (
        abs(fit.params.beta[order] - [[0, 1], [4, -1]]) < 3.5 * fit.standard_errors().beta[order]
    ).all()


def test_shared_coefficients_and_variance():
    data = two_regimes(6)
    data["y"] = (
        4 * data.expert + data.x + data.u + 0.5 * np.random.default_rng(0).normal(size=len(data))
    )
    fit = MODEL.replace(shared_terms="x", shared_variance=True).fit(data)
    p = arrays(fit.params)
    assert p["beta"][0, 1] == p["beta"][1, 1] == pytest.approx(1, abs=0.06)
    assert p["sigma"][0] == p["sigma"][1] == pytest.approx(0.5, abs=0.04)
    assert fit.n_parameters == 7
    with pytest.raises(mm.DataError, match="Did you mean 'Intercept'"):
        MODEL.replace(shared_terms="intercept").fit(data)
