"""Families and user-written programs on the general path."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from reference import arrays, two_regimes
from scipy import stats

import memoe_ppl as mm
from memoe_ppl.model import read_design
from models.growth_curve import growth_curve
from models.neural_gate import neural_gate
from models.template import template
from models.varying_noise import varying_noise

MODEL = mm.MEMoE("y ~ x + (1 | id)", 2)
DATA = two_regimes(0)


@pytest.fixture(scope="module")
def plain():
    return MODEL.fit(DATA)


@pytest.fixture(scope="module")
def copied():
    return MODEL.replace(program=template).fit(DATA, n_starts=2)


def test_the_template_matches_the_built_in_fit(plain, copied):
    assert copied.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-5)
    pd.testing.assert_frame_equal(copied.summary(), plain.summary(), rtol=2e-3, atol=1e-4)
    new = DATA[::97]
    np.testing.assert_allclose(
        copied.prediction_sets(new).length, plain.prediction_sets(new).length, rtol=1e-3
    )
    np.testing.assert_allclose(
        copied.gate_probabilities(new), plain.gate_probabilities(new), atol=1e-4
    )


def test_the_numerical_m_step_has_the_papers_fixed_point():
    models = MODEL, MODEL.replace(program=template)
    closed, numerical = (model.fit(DATA, method="laplace-em", n_starts=2) for model in models)
    assert numerical.converged
    xr.testing.assert_allclose(numerical.params, closed.params, atol=1e-3)


def test_a_custom_fit_loads_only_with_its_program(copied, tmp_path):
    copied.save(tmp_path / "fit.nc")
    loaded = mm.load(tmp_path / "fit.nc", program=template)
    pd.testing.assert_series_equal(loaded.predict(DATA), copied.predict(DATA))
    with pytest.raises(mm.ProgramError, match="program="):
        mm.load(tmp_path / "fit.nc")
    with pytest.raises(mm.ProgramError, match="log-likelihood"):
        mm.load(
            tmp_path / "fit.nc", program=lambda data, k: template(data._replace(x=2 * data.x), k)
        )


@pytest.mark.may_warn("LocalOptimumWarning")
def test_student_t_beats_gaussian_under_outliers():
    rng, data = np.random.default_rng(1), two_regimes(1, 200)
    data["y"] += np.where(rng.random(len(data)) < 0.05, 15 * rng.normal(size=len(data)), 0)
    train, test = data[data.id < 120], data[data.id >= 120]
    robust, normal = MODEL.replace(family="student_t").fit(train, n_starts=3), MODEL.fit(train)
    scores = [fit.log_score(test, by="subject").sum() / len(test) for fit in (robust, normal)]
    assert scores[0] > scores[1] + 0.05

    p = arrays(robust.params)
    effects = p["cov_u"].item() ** 0.5 * stats.norm.ppf(np.arange(0.5, 4000) / 4000)
    ends = (
        robust.prediction_sets({"x": [0.0]}, method="plug-in")
        .intervals[["lower", "upper"]]
        .to_numpy()
    )
    held = stats.t.cdf(
        ends[..., None, None], p["df"], p["beta"][:, 0] + effects[:, None], p["sigma"]
    ).mean(2)
    assert np.diff(held @ stats.logistic.cdf([-1, 1] * p["alpha"][1, :1])).sum() == pytest.approx(
        0.95, abs=1e-3
    )
    line = robust.summary().loc["df"]
    assert 1 < line.lower < line.estimate < line.upper < 4
    assert "sigma is a scale" in repr(robust.summary()) and "scale" not in repr(normal.summary())


@pytest.mark.slow
def test_varying_noise_is_recovered():
    rng, data = np.random.default_rng(2), two_regimes(2)
    data["dose"] = rng.normal(size=len(data))
    data["y"] = data["mean"] + (data.y - data["mean"]) * np.exp(
        np.where(data.expert, -0.3, 0.5) * data.dose
    )
    fit = MODEL.replace(covariates="~ dose", program=varying_noise).fit(data, n_starts=2)
    order = np.argsort(fit.params.beta[:, 0].to_numpy())
    error = fit.params.noise_slope[order, 0] - [0.5, -0.3]
    assert fit.converged and (abs(error) < 3 * fit.standard_errors().noise_slope[order, 0]).all()
    assert abs(error).max() < 0.1


@pytest.mark.slow
@pytest.mark.may_warn("LocalOptimumWarning")
def test_the_neural_gate_finds_a_band():
    rng, data = np.random.default_rng(3), two_regimes(3)
    inside = rng.logistic(size=len(data)) < 4 * (1 - data.x**2)
    data["y"] = np.where(inside, 5 - data.x, data.x) + data.u + 0.5 * rng.normal(size=len(data))
    fit = MODEL.replace(program=neural_gate).fit(data, n_starts=2)
    grid, band = np.linspace(-2, 2, 21), int(fit.params.beta[:, 0].argmax("expert"))
    found = fit.gate_probabilities({"x": grid})["estimate"][band]
    np.testing.assert_allclose(found, stats.logistic.cdf(4 * (1 - grid**2)), atol=0.12)
    assert fit.converged and fit.log_likelihood > MODEL.fit(data).log_likelihood + 100


@pytest.mark.slow
def test_growth_curves_are_recovered():
    rng, ids, t = (
        np.random.default_rng(4),
        np.repeat(np.arange(80), 8),
        np.tile(np.arange(8.0) * 30, 80),
    )
    truth = {"plateau": [50, 80], "midpoint": [70, 130], "width": [20, 30], "sigma": [2, 3]}
    classes = (rng.random(80) < 0.35).astype(int)
    plateau, midpoint, width, sigma = np.array(list(truth.values()))[:, classes[ids]]
    mean = (
        plateau * np.exp(0.15 * rng.normal(size=80))[ids] * stats.logistic.cdf(t, midpoint, width)
    )
    data = pd.DataFrame({"id": ids, "t": t, "y": mean + sigma * rng.normal(size=len(t))})
    fit = mm.ReMoE("y ~ t + (1 | id)", labels="subject", program=growth_curve).fit(data, n_starts=3)
    for name, value in (truth | {"cov_u": 0.15**2}).items():
        assert (abs(fit.params[name] - value) < 3 * fit.standard_errors()[name]).all(), name
    assert (fit.class_probabilities.idxmax(axis=1) == classes).all()
    assert fit.prediction_sets(data[:300], condition=False).contains(data.y).mean() > 0.92


def broken(fault):
    def program(data, k):
        beta = numpyro.param("beta", jnp.zeros((k, data.x.shape[1] + (fault == "shape"))))
        if fault == "latent":
            numpyro.sample("extra", dist.Normal())
        with numpyro.plate("subjects", len(data.w)):
            law = dist.StudentT(3.0) if fault == "law" else dist.Normal()
            u = numpyro.sample("effect" if fault == "missing" else "u", law.expand([1]).to_event(1))
        with numpyro.plate("visits" if fault == "plate" else "rows", len(data.y)):
            expert = numpyro.sample(
                "expert", dist.Categorical(logits=jnp.zeros(k + (fault == "experts")))
            )
            x = data.x[:, 1] - (data.x[:, 1].mean() if fault == "rows" else 0)
            x = (
                np.exp(x)
                if fault == "numpy"
                else data.covariates["dose"]
                if fault == "column"
                else x
            )
            y = {"unobserved": None, "transformed": 2 * data.y}.get(fault, data.y)
            numpyro.sample("y", dist.Normal(beta[expert, 1] * x + u[data.subject, 0]), obs=y)

    return program


@pytest.mark.parametrize(
    ("fault", "message"),
    {
        "shape": "'beta' has shape",
        "latent": "'extra'",
        "law": "Site 'u' is StudentT",
        "missing": "'effect'|no sample site 'u'",
        "plate": "Site 'expert' is in the plates",
        "experts": "Site 'expert' must be Categorical over 2",
        "rows": "Site 'y': a row's density depends on other rows",
        "numpy": "jax.numpy",
        "column": "'dose'.*covariates=",
        "unobserved": "Site 'y': pass obs=data.y",
        "transformed": "Site 'y' must observe data.y",
    }.items(),
)
def test_a_broken_contract_names_the_site(fault, message):
    with pytest.raises(mm.ProgramError, match=message):
        MODEL.replace(program=broken(fault)).fit(DATA)


def test_compiled_code_is_not_reused_after_a_closed_over_value_changes():
    shift = [0.0]
    model = MODEL.replace(
        program=lambda data, k: template(data._replace(offset=data.offset + shift[0]), k)
    )
    encoder, design = read_design(model, DATA)
    before = mm.model.Problem.of(model._spec, encoder, design).density
    assert mm.model.Problem.of(model._spec, encoder, design).density == before
    shift[0] = 1.0
    assert mm.model.Problem.of(model._spec, encoder, design).density != before


@pytest.mark.parametrize("family", ["gaussian", "student_t", "poisson", "bernoulli"])
def test_the_built_in_program_meets_the_contract_as_described(family):
    from memoe_ppl.program.memoe import built_in

    model, data = MODEL.replace(family=family), DATA.assign(y=DATA.expert)
    described, inspected = (
        mm.model.Problem.of(m._spec, *read_design(m, data))
        for m in (model, model.replace(program=built_in(family, "observation")))
    )
    for field in "sites", "support", "distribution", "linear", "penalised":
        assert getattr(described.density, field) == getattr(inspected.density, field)
    np.testing.assert_allclose(described.coordinates.start, inspected.coordinates.start)
