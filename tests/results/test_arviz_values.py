"""ArviZ gives the right numbers on our containers, in memory and read back from netCDF."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import memoe_ppl as mm
from memoe_ppl import arviz_lines
from memoe_ppl.results.arviz.arrangement import with_axes_in_order

MODERN = not az.__version__.startswith("0.")
RNG = np.random.default_rng(0)
PANEL = pd.DataFrame(
    {"id": np.arange(400) // 5, "t": np.arange(400) % 5, "x": RNG.normal(size=400)}
)
PANEL["y"] = 6 + 0.3 * PANEL.t + 0.15 * PANEL.x + RNG.normal(size=80)[PANEL.id]
PANEL["y"] += RNG.normal(0, 0.6, 400)
pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")


def growth(formula, **settings):
    return mm.LMM(formula, labels="subject", **settings)


@pytest.fixture(params=["in memory", "from a file"])
def through(request, tmp_path_factory):
    def round_trip(idata):
        path = str(tmp_path_factory.mktemp("arviz") / "draws.nc")
        idata.to_netcdf(path, engine="h5netcdf")
        return az.from_netcdf(path)

    return round_trip if request.param == "from a file" else lambda idata: idata


def assert_labelled(idata):
    table = az.summary(idata, kind="stats", round_to="none")["mean"]
    for name, draws in idata.posterior.data_vars.items():
        for at, mean in draws.mean(("chain", "draw")).to_series().items():
            label = ", ".join(map(str, at if isinstance(at, tuple) else [at]))
            assert table[f"{name}[{label}]"] == pytest.approx(mean)


def test_the_summary_labels_every_entry(sleep, through):
    fit = growth("Reaction ~ Days + (Days | Subject)").fit(sleep)
    assert_labelled(through(fit.to_inference_data(100)))


def test_any_axes_can_be_put_in_order():
    sizes, rng = {"chain": 1, "draw": 9, "a": 2, "b": 3, "c": 2}, np.random.default_rng(0)
    dims = {f"v{own}": ("chain", "draw", *own) for own in ("c", "bc", "ab", "ba", "abc")}
    variables = {
        name: (own, rng.normal(size=[sizes[d] for d in own])) for name, own in dims.items()
    }
    group = xr.Dataset(variables, {dim: np.arange(size) for dim, size in sizes.items()})
    assert_labelled(arviz_lines.container({"posterior": with_axes_in_order(group)}))
    assert with_axes_in_order(group).broadcast_equals(group)
    kept = with_axes_in_order(group.drop_vars("vba"))
    assert all(kept[name].dims == dims[name] for name in kept.data_vars)


@pytest.mark.parametrize(
    ("unit", "same"),
    [
        ("row", PANEL.sample(frac=1, random_state=0)),
        ("subject", PANEL.astype({"id": str})),
        ("subject", PANEL.assign(id=pd.Categorical(PANEL.id, np.arange(80)[::-1]))),
    ],
)
def test_compare_pairs_the_same_points(unit, same, through):
    fits = growth("y ~ t + (1 | id)").fit(PANEL), growth("y ~ t + x + (1 | id)").fit(same)
    both = [through(fit.to_inference_data(200, pointwise=unit)) for fit in fits]
    means = [each.log_likelihood["y"].mean(("chain", "draw")).to_series() for each in both]
    gaps = means[0] - means[1].rename(int)
    error = az.compare(dict(zip("ab", both, strict=True)))["dse"].max()
    assert error == pytest.approx(gaps.std() * len(gaps) ** 0.5, rel=0.1)
    if unit == "subject":
        table = mm.compare(dict(zip("ab", fits, strict=True)), loo="psis", draws=200)
        assert table.diff_se.max() == pytest.approx(error, rel=0.05)


def test_rows_without_subjects_are_in_the_order_of_their_labels():
    data = PANEL.sample(frac=1, random_state=0)
    idata = mm.MoE("y ~ t", 1).fit(data).to_inference_data(50)
    beta, sigma = idata.posterior.beta.values[0, 0, 0], idata.posterior.sigma.values[0, 0]
    expected = stats.norm.logpdf(PANEL.y, beta[0] + beta[1] * PANEL.t, sigma)
    np.testing.assert_allclose(idata.log_likelihood["y"][0, 0], expected, atol=1e-6)
    np.testing.assert_array_equal(idata.observed_data["y"], PANEL.y)


def test_loo_pit_is_uniform_with_censored_rows(through):
    data = PANEL.assign(y=np.clip(PANEL.y - 6, 0, 1.5))
    idata = through(
        mm.MoE("y ~ t + x", 1, censor=(0, 1.5)).fit(data).to_inference_data(200, pointwise="row")
    )
    pit = az.loo_pit(idata)["y"] if MODERN else az.loo_pit(idata, y="y")
    assert stats.chisquare(np.histogram(pit, 5, (0, 1))[0]).pvalue > 0.001
    np.testing.assert_allclose(idata.observed_data["y"], data.y, atol=1e-14)
    assert (idata.posterior_predictive["y"] <= 0).mean() == pytest.approx(
        (data.y == 0).mean(), abs=0.03
    )


@pytest.mark.skipif(not MODERN, reason="ArviZ 0.23 lacks these")
def test_loo_metrics_is_right_by_row_and_fails_by_subject(through):
    fit = growth("y ~ t + x + (1 | id)").fit(PANEL[:100])
    by_subject = through(fit.to_inference_data(200))
    for function in az.loo_metrics, az.loo_expectations:
        with pytest.raises(ValueError, match="align"):
            function(by_subject)
    p, rows = fit.params, PANEL[:100]
    same = np.equal.outer(*2 * [rows.id.to_numpy()])
    precision = np.linalg.inv(p.cov_u.item() * same + p.sigma.item() ** 2 * np.eye(100))
    errors = precision @ (rows.y - fit.predict(rows, condition=False)) / np.diag(precision)
    found = az.loo_metrics(through(fit.to_inference_data(400, pointwise="row"))).mean
    assert found == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.05)


def test_our_psis_is_arvizs():
    draws = np.random.default_rng(0).standard_t(4, (500, 6))
    group = xr.Dataset({"y": (("chain", "draw", "unit"), draws[None])})
    container = arviz_lines.container({"posterior": group, "log_likelihood": group})
    theirs = az.loo(container, pointwise=True, reff=1.0)
    expected = theirs.elpd_i if MODERN else theirs.loo_i, theirs.pareto_k
    np.testing.assert_allclose(arviz_lines.loo(draws), expected)


def test_threads_leave_no_warning_filter():
    def replicate(seed):
        fit = growth("y ~ t + (1 | id)").fit(PANEL)
        return {"k": fit.to_inference_data(100, seed).posterior.attrs["pareto_k"]}

    replicate(0)
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert mm.run_study(replicate, 12, executor=pool).k.notna().all()
    assert warnings.filters == before


@pytest.mark.parametrize("loo", [True, "psis"])
def test_y_compares_with_its_logarithm_on_the_original_scale(loo):
    weights, options = 1.0 + PANEL.id % 2, {"loo": loo, "draws": 200}
    lefts = {"y": PANEL, "log(y)": PANEL[::-1], "I(y / 10)": PANEL}
    fits = {
        left: growth(f"{left} ~ t + (1 | id)").fit(data, weights=weights[data.index].to_numpy())
        for left, data in lefts.items()
    }
    with pytest.raises(mm.DataError, match="scale='original'"):
        mm.compare(fits, **options)
    table, alone = (
        mm.compare(fits, scale="original", **options),
        mm.compare({"log": fits["log(y)"]}, **options),
    )
    columns, jacobian = ["log_likelihood", "elpd_loo", "bic"], -weights @ np.log(PANEL.y)
    expected = alone.loc["log", columns].astype(float) + jacobian * np.array([1, 1, -2])
    np.testing.assert_allclose(table.loc["log(y)", columns].astype(float), expected)
    np.testing.assert_allclose(*table.loc[["y", "I(y / 10)"], columns].to_numpy(float), atol=0.3)
