"""Rows and subjects without y count for what else a program observes of them."""

import functools

import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from reference import panel
from scipy import stats

import memoe_ppl as mm
from memoe_ppl.estimation.setup.parameters import values
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.model import fit_design, read_design
from models.joint_dropout import joint_dropout
from models.two_outcomes import two_outcomes

EVENT = {"labels": "subject", "program": joint_dropout, "subject_observed": ["futime", "died"]}
JOINT = mm.ReMoE("log_bili ~ years + (1 | id)", 1, **EVENT)
PBC = mm.datasets.pbc(outcomes=True).query("id <= 150")
LATE = PBC[PBC.years > 0.9]
# As a left join of the visits onto the subjects gives it
JOINED = PBC.groupby("id")[["futime", "died", "age"]].first().reset_index()
JOINED = JOINED.merge(LATE[["id", "years", "log_bili"]], how="left")


def two_outcomes_data():
    rng, d = np.random.default_rng(0), panel(40, 5)
    trends = rng.normal(0, 0.7, (40, 2))[d.id] + np.outer(d.t, [0.5, -0.3])
    d[["a", "b"]] = trends + rng.normal(0, 0.6, (200, 2))
    return d.assign(a=d.a.mask(d.t.isin([1, 3]) | (d.id < 8)), b=d.b.mask(d.t == 4))


def model_of(first, second):
    settings = {"program": two_outcomes, "observed": second, "further_effects": second}
    return mm.ReMoE(f"{first} ~ t + (1 | id)", 1, labels="subject", **settings)


@functools.cache
def joint_fit():
    return JOINT.fit(JOINED)


def test_two_outcomes_against_the_multivariate_normal():
    model, data = model_of("a", "b"), two_outcomes_data()
    with pytest.warns(mm.errors.MissingDataWarning, match=r"^8 of 200 rows .*\(a: 8\)"):
        encoder, design = read_design(model, data)
    problem = Problem.of(model._spec, encoder, design)
    theta = problem.coordinates.start + 0.2 * np.sin(np.arange(problem.layout.size))
    p, expected = values(problem, theta), []
    for _, rows in data.groupby("id"):
        x, y = np.column_stack([rows.t**0, rows.t]), np.append(rows.a, rows.b)
        seen, z = ~np.isnan(y), np.eye(2).repeat(5, 0)
        mean = np.append(x @ p["beta"][0], x @ p["beta2"][0])[seen]
        covariance = z @ p["cov_u"] @ z.T + np.diag(np.repeat([p["sigma"], p["sigma2"]], 5) ** 2)
        expected.append(stats.multivariate_normal.logpdf(y[seen], mean, covariance[seen][:, seen]))
    np.testing.assert_allclose(problem.likelihood(design).log_marginals(theta), expected, atol=3e-4)


def test_a_subject_needs_only_its_own_covariates():
    model = JOINT.replace(formula="log_bili ~ poly(years, 2) + (1 | id)", subject_covariates="~age")
    design = read_design(model, JOINED, missing="raise")[1]
    assert len(design.w) == 150 and design.measured.sum() == len(LATE)
    np.testing.assert_allclose(design.x[design.measured], read_design(model, LATE)[1].x)
    unmeasured = JOINED.id[JOINED.years.isna()].iloc[:2]
    with pytest.warns(mm.errors.MissingDataWarning, match="With them go 2 subjects"):
        read_design(model, JOINED.assign(age=JOINED.age.mask(JOINED.id.isin(unmeasured))))


@pytest.mark.slow
def test_every_death_counts():
    """With one class the two parts are independent: a mixed model, and a Weibull fit."""
    fit, subjects = joint_fit(), PBC.groupby("id").first()
    times = stats.CensoredData.right_censored(subjects.futime, subjects.died == 0)
    shape, _, scale = stats.weibull_min.fit(times, floc=0)
    law = stats.weibull_min(shape, scale=scale)
    events = np.where(subjects.died, law.logpdf(subjects.futime), law.logsf(subjects.futime)).sum()
    plain = mm.LMM(JOINT.formula).fit(LATE)
    assert fit.n_subjects == 150 and fit.params["shape"].item() == pytest.approx(shape, abs=1e-3)
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood + events, abs=2e-3)
    np.testing.assert_allclose(fit.predict().dropna(), plain.predict(), atol=1e-3)
    np.testing.assert_allclose(fit.quantile_residuals(), plain.quantile_residuals(), atol=0.1)
    assert any(f"no row of {150 - plain.n_subjects} subjects" in note for note in fit.notes)


@pytest.mark.slow
def test_results_by_subject_have_everyone_and_those_by_row_the_measured(tmp_path):
    joint_fit().save(tmp_path / "fit.nc", draws=5)
    fit, measured = mm.load(tmp_path / "fit.nc", joint_dropout), JOINED.dropna().index
    pd.testing.assert_frame_equal(fit.summary(), joint_fit().summary())
    for table in fit.class_probabilities, fit.random_effects, fit.classify(JOINED):
        assert len(table.dropna()) == 150
    scores = fit.log_score(JOINED, condition=False)
    for table in fit.responsibilities, fit.simulate(), fit.expert_means(), scores:
        assert table.dropna().index.equals(measured)
    draws = fit.to_inference_data(100)
    assert draws.log_likelihood["y"].shape[-1] == 150
    assert draws.posterior_predictive["y"].shape[-1] == len(draws.observed_data["y"]) == len(LATE)
    assert np.isfinite(fit.diagnostics("years").p_value).all()
    plt.close(fit.plot.means("years").figure)
    again = fit.model.fit(fit.data, start=fit)
    assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4)


@pytest.mark.slow
def test_folds_keep_the_subjects_without_y(monkeypatch):
    sizes = []

    def counting(model, encoder, design, *options, **named):
        sizes.append(len(design.w))
        return fit_design(model, encoder, design, *options, **named)

    monkeypatch.setattr("memoe_ppl.evaluation.selection.fit_design", counting)
    assert np.isfinite(mm.cross_validate(JOINT, JOINED, folds=2).log_score).all()
    assert np.isfinite(mm.backtest(JOINT, JOINED, "years", 3, folds=2).overall.rmse).all()
    assert sum(sizes[:2]) == 150 and sum(sizes[2:]) == 150 + JOINED.years.isna().sum()


@pytest.mark.slow
def test_the_order_of_the_outcomes_plays_no_part():
    data = two_outcomes_data().dropna(subset=["a", "b"], how="all")
    first, second = (model_of(*names).fit(data) for names in ("ab", "ba"))
    assert first.n_subjects == second.n_subjects == 40 and first.n_rows == second.n_rows
    assert first.log_likelihood == pytest.approx(second.log_likelihood, abs=1e-4)
    # A history of the second outcome alone moves the first one's effect by their covariance.
    p, seen = first.params, {"id": [99], "t": [0.0], "a": [np.nan], "b": [3.0]}
    slope = p.cov_u.values[0, 1] / (p.cov_u.values[1, 1] + p.sigma2.item() ** 2)
    expected = p.beta.values[0, 0] + slope * (3 - p.beta2.values[0, 0])
    found = first.predict({"id": [99], "t": [0.0]}, history=seen | {"t": [0.0]})
    assert found.item() == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_a_history_where_the_first_subject_lacks_a_text_covariate():
    data = JOINED.assign(arm=np.where(JOINED.id % 2, "a", "b")).query("id <= 60")
    data["arm"] = data.arm.where(data.years.notna())
    fit = JOINT.replace(formula="log_bili ~ years + arm + (1 | id)").fit(data)
    rows = data.query("id == 2")
    seen, new = rows.tail(1).assign(years=12.0), rows.tail(1).assign(years=13.0)
    expected = fit.predict(new.assign(id=0), history=pd.concat([rows, seen]).assign(id=0))
    assert pd.isna(fit.data.arm.iloc[0])
    assert fit.predict(new, history=seen).item() == pytest.approx(expected.item())


@pytest.mark.slow
def test_a_site_that_reads_y_counts_only_where_there_is_one():
    def given_y(data, n_experts):
        with numpyro.plate("rows", len(data.y)):
            numpyro.sample("expert", dist.Categorical(logits=np.zeros(n_experts)))
            numpyro.sample("y", dist.Normal(numpyro.param("mean", 0.0)), obs=data.y)
            numpyro.sample("b", dist.Normal(data.y), obs=data.observed["b"])

    data = two_outcomes_data().dropna(subset=["a", "b"], how="all")
    fit = mm.MoE("a ~ 1", 1, subject="id", program=given_y, observed="b").fit(data)
    expected = stats.norm.logpdf(np.append(data.a - data.a.mean(), data.b - data.a))
    assert fit.log_likelihood == pytest.approx(np.nansum(expected))
