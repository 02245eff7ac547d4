"""InferenceData on whichever ArviZ is installed, and NUTS."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from reference import exact_log_marginal, short_parts

import memoe_ppl as mm
from memoe_ppl import arviz_lines
from memoe_ppl.results.arviz import full_bayes

MODERN = not az.__version__.startswith("0.")


@pytest.fixture(scope="module")
def idata(sleep, sleep_fit):
    new = sleep[:2].assign(Subject=[308, 1], Days=9).set_axis(["known", "new"])
    return sleep_fit.to_inference_data(draws=600, new=new)


def test_groups_and_names(idata, sleep, sleep_fit):
    assert type(idata).__name__ == ("DataTree" if MODERN else "InferenceData")
    assert idata.posterior["u"].dims == ("chain", "draw", "subject", "random_term")
    assert list(idata.log_likelihood["subject"]) == sorted(set(sleep.Subject))
    np.testing.assert_array_equal(idata.observed_data["y"], sleep.Reaction)
    np.testing.assert_array_equal(idata.constant_data["x"].sel(term="Days"), sleep.Days)
    assert (
        "normal" in idata.posterior.attrs["approximation"]
        and idata.posterior.attrs["covariance"] == "model"
    )

    pooled = ("chain", "draw")
    # With 18 subjects the posterior is a t law, and wider than the standard errors.
    widening = idata.posterior["beta"].std(pooled) / sleep_fit.standard_errors("model").beta
    assert ((widening > 1.05) & (widening < 1.3)).all()
    np.testing.assert_allclose(
        idata.posterior["u"].mean(pooled), sleep_fit.random_effects, atol=3.5
    )
    np.testing.assert_allclose(
        idata.posterior_predictive["y"].mean(pooled), sleep_fit.predict(), atol=6
    )
    predicted = idata.predictions["y"]
    np.testing.assert_allclose(
        predicted.mean(pooled), sleep_fit.predict({"Subject": [308, 1], "Days": [9, 9]}), atol=9
    )
    assert predicted.sel(new_row="new").std() > 1.7 * predicted.sel(new_row="known").std()


def test_log_likelihood_is_each_subjects_marginal(short, short_fit):
    idata = short_fit.to_inference_data(draws=2)
    p = {name: value[0, 1].to_numpy() for name, value in idata.posterior.data_vars.items()}
    p["kappa"] = np.zeros((1, 1))
    exact = [
        exact_log_marginal(p, *short_parts(rows)) for _, rows in short.data[:120].groupby("id")
    ]
    np.testing.assert_allclose(idata.log_likelihood["y"][0, 1, :30], exact, atol=0.01)


def test_arviz_reads_it(idata, sleep, case3_fit):
    assert az.summary(idata, var_names="beta").loc["beta[0, Days]", "mean"].astype(
        float
    ) == pytest.approx(10.47, abs=0.3)
    other = (
        mm.LMM("Reaction ~ Days + (1 + Days || Subject)").fit(sleep).to_inference_data(draws=600)
    )
    assert set(az.compare({"full": idata, "diagonal": other}).index) == {"full", "diagonal"}
    loo = az.loo(idata)
    assert -895 < (loo.elpd if MODERN else loo.elpd_loo) < -878
    mixture = case3_fit.to_inference_data(draws=100)
    (az.plot_dist if MODERN else az.plot_posterior)(mixture, var_names=["sigma", "alpha"])
    (az.plot_ppc_dist if MODERN else az.plot_ppc)(mixture)
    assert len(plt.get_fignums()) >= 2
    plt.close("all")


@pytest.mark.may_warn("LocalOptimumWarning")
def test_pareto_k_can_fail():
    rng = np.random.default_rng(0)
    assert arviz_lines.pareto_k(rng.exponential(0.3, 20_000)) == pytest.approx(0.3, abs=0.12)
    assert arviz_lines.pareto_k(rng.exponential(1.2, 20_000)) == pytest.approx(1.2, abs=0.2)
    x, y = rng.normal(size=(2, 150))  # one population, so that two experts are barely identified
    fit = mm.MoE("y ~ x", 2, gate="~ 1").fit({"x": x, "y": y})
    with pytest.warns(mm.errors.ApproximationWarning, match=r"Pareto k.*above all in beta\[1, "):
        attrs = fit.to_inference_data(200).posterior.attrs
    assert attrs["pareto_k"] > 0.7 and "sigma[1]" in attrs["poor_parameters"]


@pytest.mark.slow
def test_nuts_agrees_with_the_fit_on_case_2(case2_fit):
    posterior = case2_fit.nuts(draws=400, warmup=150, chains=2)
    beta = posterior.table.filter(regex="^beta", axis=0)
    assert len(beta) == 10 and beta["shift"].abs().max() < 1 / 3
    assert beta["ratio"].between(0.85, 1.15).all()
    assert posterior.divergences == 0 and posterior.table["r_hat"].max() < 1.05
    assert posterior.inference_data.sample_stats["diverging"].shape == (2, 400)
    assert az.ess(posterior.inference_data, var_names=["beta"])["beta"].min() > 300


def test_switched_labels_are_aligned(case3_fit):
    solution = case3_fit._solution
    switched = solution.problem.layout.reorder(solution.theta, np.array([2, 0, 1]))
    assert not np.allclose(switched, solution.theta)
    np.testing.assert_allclose(full_bayes._align(solution, switched), solution.theta, atol=1e-12)
