"""A program's own axes: the names of their entries, and their order when experts move."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from numpyro.distributions import constraints

import memoe_ppl as mm
from memoe_ppl.estimation.fitting.relabel import relabel
from memoe_ppl.estimation.setup.parameters import values
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.model import read_design
from models.varying_noise import varying_noise

RNG = np.random.default_rng(0)
LEVELS = RNG.choice([0.0, 10.0, 20.0], 300, p=[0.15, 0.55, 0.3])
DATA = pd.DataFrame({"dose": RNG.normal(size=300), "age": RNG.normal(size=300)})
DATA["y"] = LEVELS + 0.5 * np.exp(0.5 * DATA.dose) * RNG.normal(size=300)


def weighted(declare=lambda data: None, **options):
    def program(data, n_experts):
        declare(data)
        beta = numpyro.param("beta", jnp.zeros((n_experts, 1)))
        sigma = numpyro.param("sigma", jnp.ones(n_experts), constraint=constraints.positive)
        even = jnp.ones(n_experts) / n_experts
        share = numpyro.param("share", even, constraint=constraints.simplex, **options)
        names = {"noise_term": list(data.covariates)}
        slope = numpyro.param("slope", jnp.zeros(2), dims=("noise_term",), coords=names)
        noise = jnp.exp(jnp.stack(list(data.covariates.values()), -1) @ slope)
        with numpyro.plate("rows", len(data.y)):
            k = numpyro.sample("expert", dist.Categorical(share), infer={"enumerate": "parallel"})
            numpyro.sample("y", dist.Normal(beta[k, 0], sigma[k] * noise), obs=data.y)

    return mm.MoE("y ~ 1", 3, covariates="~ dose + age", program=program)


def problem_of(model, data=DATA):
    return Problem.of(model._spec, *read_design(model, data))


@pytest.mark.parametrize("options", [{"dims": ("expert",)}, {}])
@pytest.mark.slow
def test_experts_with_a_simplex_are_in_order_of_share(options):
    fit = weighted(**options).fit(DATA, n_starts=4)
    np.testing.assert_allclose(fit.params.beta[:, 0], [10, 20, 0], atol=0.2)
    np.testing.assert_allclose(
        fit.params["share"], [np.mean(level == LEVELS) for level in (10, 20, 0)], atol=1e-3
    )
    assert fit.summary().note["share[0]"] == "no interval: other entries bound it"


def test_entries_keep_their_names_in_every_result(tmp_path):
    model = weighted(dims=("expert",))
    model.fit(DATA, n_starts=4).save(tmp_path / "fit.nc", draws=200)
    fit = mm.load(tmp_path / "fit.nc", program=model.program)
    slopes = fit.summary().estimate[["slope[dose]", "slope[age]"]]
    np.testing.assert_allclose(slopes, [0.5, 0], atol=0.12)
    assert fit.params.slope.sel(noise_term="dose") == slopes.iloc[0]
    with xr.open_dataset(tmp_path / "fit.nc", group="posterior", engine="h5netcdf") as posterior:
        assert posterior.slope.sel(noise_term="dose").mean() == pytest.approx(0.5, abs=0.12)


def test_varying_noise_names_its_slopes_in_the_formulas_order():
    model = mm.MEMoE("y ~ 1 + (1 | id)", covariates="~ dose + age", program=varying_noise)
    sites = problem_of(model, DATA.assign(id=DATA.index // 5)).density.sites
    (site,) = (site for site in sites if site.name == "noise_slope")
    assert site.coords["noise_term"].tolist() == ["dose", "age"]


def test_every_constraint_moves_with_the_experts():
    def declare(data):
        third, bounds = jnp.full((3, 3), 1 / 3), constraints.interval(0, jnp.array([5.0, 6, 7]))
        numpyro.param("a", third, constraint=constraints.simplex, dims=("expert", "kind"))
        numpyro.param("b", third, constraint=constraints.simplex, dims=("kind", "expert"))
        numpyro.param("c", jnp.ones(3), constraint=bounds, dims=("expert",))
        numpyro.param("d", jnp.full(3, 40.0), dims=("expert",))

    problem, order = problem_of(weighted(declare, dims=("expert",))), np.array([2, 0, 1])
    theta = 0.3 * np.random.default_rng(1).normal(size=problem.layout.size)
    before, after = values(problem, theta), values(problem, relabel(problem, theta, order))
    for name, axis in {"a": 0, "b": 1, "c": 0, "d": 0, "share": 0, "beta": 0}.items():
        np.testing.assert_allclose(after[name], np.take(before[name], order, axis), rtol=1e-9)


def test_an_ordered_vector_keeps_the_experts_in_place():
    rising = {"constraint": constraints.ordered_vector, "dims": ("expert",)}
    problem = problem_of(weighted(lambda data: numpyro.param("a", jnp.arange(3.0), **rising)))
    theta = np.random.default_rng(1).normal(size=problem.layout.size)
    np.testing.assert_array_equal(relabel(problem, theta, np.array([2, 0, 1])), theta)


@pytest.mark.parametrize(
    ("coords", "message"),
    [
        (["dose", "age"], "must be a dict"),
        ({"other": ["dose", "age"]}, "its own axes are"),
        ({"noise_term": ["dose"]}, "has 2 entries"),
        ({"noise_term": ["dose", "dose"]}, "a different name"),
        ({"noise_term": "ab"}, "Give a list"),
        ({"noise_term": ["age", "dose"]}, "an earlier one"),
    ],
)
def test_bad_names_are_refused(coords, message):
    def declare(data):
        numpyro.param("a", jnp.zeros(2), dims=("noise_term",), coords=coords)

    with pytest.raises(mm.ProgramError, match=message):
        weighted(declare).fit(DATA)
