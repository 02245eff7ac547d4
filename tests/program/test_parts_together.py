"""A family is the same family beside any label process. One that only orders the rows is fitted
from the trace, and must give the closed form's fit."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.distributions import constraints

import memoe_ppl as mm
from memoe_ppl.estimation.setup.programs import program_density
from memoe_ppl.model import read_design, spec_of
from memoe_ppl.program.labels import LABELS, ByRow


@pytest.fixture(scope="module")
def data():
    rng, who = np.random.default_rng(0), np.arange(100).repeat(6)
    t = np.tile(np.linspace(0, 1, 6), 100)
    x = rng.normal(size=600)
    eta = np.where(rng.logistic(size=600) < 3 * x, 2 + t, -t) + rng.normal(0, 0.5, 100)[who]
    return pd.DataFrame({"id": who, "t": t, "x": x}).assign(
        rating=np.digitize(rng.logistic(2 * eta), [-2, 1, 4, 6]),
        count=rng.negative_binomial(3, 3 / (3 + np.exp(1 + eta))),
        level=rng.normal(eta, 0.5),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "settings"),
    [
        ("rating", {"family": "ordinal"}),
        ("count", {"family": "negative_binomial"}),
        ("level", {"censor": (-1, None)}),
    ],
)
def test_ordering_the_rows_changes_no_estimate(data, monkeypatch, response, settings):
    monkeypatch.setitem(LABELS, "ordered", ByRow(time="t"))
    model = mm.ReMoE(f"{response} ~ t + (1 | id)", 2, gate="~ x", **settings)
    closed, traced = (m.fit(data, n_starts=4) for m in (model, model.replace(labels="ordered")))
    assert traced.log_likelihood == pytest.approx(closed.log_likelihood, abs=2e-3)
    assert traced.n_parameters == closed.n_parameters
    columns = ["estimate", "std_error", "lower", "upper"]
    found, expected = (pd.DataFrame(fit.summary("model")[columns]) for fit in (traced, closed))
    pd.testing.assert_frame_equal(found, expected, rtol=0.01, atol=2e-3)


def test_a_program_is_probed_in_later_rows_too(data, monkeypatch):
    """Its first rows alone are normal and linear in u."""

    def program(data, n_experts):
        root = numpyro.param("scale_u", jnp.eye(1), constraint=constraints.lower_cholesky)
        with numpyro.plate("subjects", len(data.w)):
            u = numpyro.sample("u", dist.MultivariateNormal(jnp.zeros(1), scale_tril=root))
        with numpyro.plate("rows", len(data.y)):
            numpyro.sample("expert", dist.Categorical(logits=jnp.zeros(n_experts)))
            u = u[..., data.subject, 0]
            scale = jnp.exp(jnp.where(jnp.isinf(data.gap), 0, u))
            numpyro.sample("y", dist.Normal(u, scale), obs=data.y)

    monkeypatch.setitem(LABELS, "ordered", ByRow(time="t"))
    model = mm.LMM("level ~ 1 + (1 | id)", labels="ordered", program=program)
    density, _ = program_density(spec_of(model), *read_design(model, data))
    assert not density.linear
