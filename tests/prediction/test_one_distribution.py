"""The log score, the distribution function, sets, means, simulation and conditioning are of one
predictive distribution, which is the fitted likelihood's: for every family and kind of label,
under censoring, and for a program."""

import functools
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.distributions import constraints
from scipy import stats

import memoe_ppl as mm
from memoe_ppl.estimation.fitting.estimate import Estimate
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.families import BUILT_IN
from memoe_ppl.model import read_design, spec_of
from memoe_ppl.program.labels import LABELS
from memoe_ppl.program.labels.markov import MarkovProcess

VISITS, LEVEL, COPIES, LIMITS, TRIALS = 3, 0.8, 3000, (-0.6, 1.4), 6
SCORE = 0.05  # of a quantile residual, which is found by sampling
MASS = 0.004


@dataclass(frozen=True)
class Lingering(MarkovProcess):
    def transition(self, gate, gap):
        keep = jnp.exp(-gap)[:, None, None]
        return keep * jnp.eye(gate.shape[1]) + (1 - keep) * gate[:, None]


def curved(data, n_experts, labels):
    """Skewed noise whose scale grows with u."""
    beta = numpyro.param("beta", jnp.zeros((n_experts, 2)))
    alpha = numpyro.param("alpha", jnp.zeros((n_experts, data.gate.shape[1])))
    root = numpyro.param("scale_u", jnp.eye(1), constraint=constraints.lower_cholesky)
    gate, process = data.gate @ alpha.T, LABELS[labels]
    subjects, rows = (
        numpyro.plate("subjects", len(data.w), dim=-1),
        numpyro.plate("rows", len(data.y)),
    )
    with subjects:
        u = numpyro.sample("u", dist.MultivariateNormal(jnp.zeros(1), scale_tril=root))
    with subjects if process.by_subject else rows:
        label = numpyro.sample("expert", process.distribution(gate, data))
    with rows:
        u, k = u[..., data.subject, 0], process.of_rows(label, data)
        scale = 0.6 + 0.2 * jnp.tanh(u)
        numpyro.sample("y", dist.Gumbel((data.x * beta[k]).sum(-1) + u, scale), obs=data.y)


# Each kind's settings, its response from a normal number, and the values that y can take.
LINE, WHOLE = np.sinh(np.linspace(-4.5, 4.5, 601)), np.arange(200.0)
KINDS = {
    "gaussian": ({}, lambda y: y, LINE),
    "student_t": ({}, lambda y: y, LINE),
    "poisson": ({}, lambda y: np.round(np.exp(y / 2)), WHOLE),
    "negative_binomial": ({}, lambda y: np.round(np.exp(y / 2)), WHOLE),
    "bernoulli": ({}, lambda y: 1.0 * (y > 0.3), WHOLE[:2]),
    "binomial": ({}, lambda y: np.round(2 + y).clip(0, TRIALS), WHOLE[: TRIALS + 1]),
    "ordinal": ({}, lambda y: np.digitize(y, [-0.5, 0.3, 1.2]), WHOLE[:4]),
    "censored": ({"censor": LIMITS}, lambda y: y.clip(*LIMITS), np.linspace(*LIMITS, 401)),
    "program": ({}, lambda y: y, LINE[LINE > -9]),
}
QUICK = [("gaussian", "observation"), ("poisson", "subject")]


def test_every_family_is_here():
    assert set(BUILT_IN) <= set(KINDS)


def at_some_parameters(kind, labels):
    """A fit at parameters of no special merit. Agreement must hold at any."""
    settings, response, _ = KINDS[kind]
    rng, who = np.random.default_rng(0), np.arange(30).repeat(VISITS)
    data = pd.DataFrame({"id": who, "t": np.tile([0.0, 0.4, 1.0], 30), "a": who % 3 - 1.0})
    data["y"] = response(data.t + 0.7 * rng.normal(size=30)[who] + 0.7 * rng.normal(size=len(who)))
    if kind == "program":
        settings = {"program": functools.partial(curved, labels=labels)}
    left = "cbind(y, n - y)" if kind == "binomial" else "y"
    settings = {"family": kind} if kind in BUILT_IN else settings
    gate = "~ a" if labels == "subject" else "~ t"
    model = mm.ReMoE(f"{left} ~ t + (1 | id)", 2, gate=gate, labels=labels, **settings)
    encoder, design = read_design(model, data := data.assign(n=TRIALS))
    problem = Problem.of(spec_of(model), encoder, design)
    size, theta = problem.layout.size, problem.coordinates.start.copy()
    theta += 0.2 * rng.normal(size=size)
    theta[problem.layout.index.beta[:, 0]] += [-0.6, 0.6]
    likelihood = problem.likelihood(design).log_marginals(theta)
    estimate = Estimate(theta, *2 * [np.eye(size)], likelihood.sum(), "converged", 0, 0, 0, [], 0)
    return (
        mm.Fit(model, "quadrature", 0, Solution(problem, encoder, design, estimate)),
        data,
        likelihood,
    )


@dataclass
class Tabulated:
    """One row's distribution, from its log score at every value."""

    values: np.ndarray
    atoms: np.ndarray
    density: np.ndarray

    @classmethod
    def of(cls, kind, score):
        values, found = KINDS[kind][2], np.exp(score.to_numpy())
        if values[1] == 1:
            return cls(values, found, 0 * found)
        atoms = found * np.isin(values, LIMITS) * (kind == "censored")
        return cls(values, atoms, np.interp(values, values[atoms == 0], found[atoms == 0]))

    def below(self, y, power=0):
        terms = self.density * self.values**power
        steps = np.diff(self.values) * (terms[1:] + terms[:-1]) / 2
        atoms = (self.atoms * self.values**power) @ np.less.outer(self.values, y)
        return np.interp(y, self.values, np.append(0, steps.cumsum())) + atoms

    def up_to(self, y):
        return self.below(np.nextafter(y, np.inf))


def renamed(rows, copies):
    """Copies of some rows, each under ids of its own."""
    return pd.concat([rows] * copies).assign(id=1000 + np.arange(copies).repeat(len(rows)))


def check_row(fit, kind, seen, new):
    """For the last of one subject's `new` rows. Returns its distribution."""
    values, strangers = KINDS[kind][2], (lambda rows, n: renamed(rows, n) if len(rows) else None)
    trials, last = (
        renamed(new, len(values)).reset_index(drop=True),
        slice(len(new) - 1, None, len(new)),
    )
    trials["y"] = values.repeat(len(new))
    own = Tabulated.of(kind, fit.log_score(trials, history=strangers(seen, len(values)))[last])
    assert own.up_to(np.inf) == pytest.approx(1, abs=MASS / 2)

    asked = {"new": renamed(new, 1).drop(columns="y"), "history": strangers(seen, 1)}
    mean = own.below(np.inf, power=1)
    assert fit.predict(**asked).iloc[-1] == pytest.approx(mean, abs=0.01, rel=0.01)

    pieces = fit.prediction_sets(level=LEVEL, method="plug-in", **asked).intervals
    lower, upper = pieces[pieces.row == len(new) - 1][["lower", "upper"]].to_numpy().T
    held = (own.up_to(upper) - own.below(lower)).sum()
    inside = ((lower <= values[:, None]) & (values[:, None] <= upper)).any(1)
    if not own.density.any():  # the likeliest values, and no more of them than the level needs
        assert LEVEL - MASS < held < LEVEL + own.atoms[inside].min() + MASS
        assert own.atoms[inside].min() > own.atoms[~inside].max(initial=0) - MASS
    elif own.atoms.sum() < LEVEL:
        assert held == pytest.approx(LEVEL, abs=MASS)
        between = own.atoms == 0
        assert own.density[inside & between].min() > 0.95 * own.density[~inside & between].max()

    drawn = fit.simulate(1, renamed(new, COPIES), history=strangers(seen, COPIES))[last].to_numpy()
    tried = np.unique(np.quantile(drawn, np.linspace(0.02, 0.98, 25), method="lower"))
    gaps = (drawn[:, None] <= tried).mean(0) - own.up_to(tried)
    assert np.abs(gaps).max() < stats.kstwo.isf(1e-4, COPIES)
    return own


@pytest.mark.parametrize(
    ("kind", "labels"),
    [
        pytest.param(kind, labels, marks=[] if (kind, labels) in QUICK else pytest.mark.slow)
        for kind in KINDS
        for labels in ("observation", "subject", "lingering")
        if labels != "lingering" or kind in ("gaussian", "poisson", "censored", "program")
    ],
)
@pytest.mark.may_warn("HistoryWarning")
def test_they_agree(kind, labels, monkeypatch):
    monkeypatch.setitem(LABELS, "lingering", Lingering(time="t"))
    fit, data, likelihood = at_some_parameters(kind, labels)
    strangers, steps = data.assign(id=data.id + 1000), []
    for t in data.t.unique():
        history = strangers[strangers.t < t] if t else None
        steps.append(fit.log_score(strangers[strangers.t == t], history=history).to_numpy())
    np.testing.assert_allclose(np.sum(steps, 0), likelihood, atol=1e-3)

    residuals = fit.quantile_residuals(details=True)
    for subject, n_seen in enumerate([0, 1, 2, 2]):
        rows = data[data.id == subject]
        own, y = check_row(fit, kind, rows[:n_seen], rows[n_seen : n_seen + 1]), rows.y.iloc[n_seen]
        found = residuals.loc[rows.index[n_seen]]
        low, high = stats.norm.ppf(np.clip([own.below(y), own.up_to(y)], 0, 1))
        assert low - SCORE < found.residual < high + SCORE
        assert found.fitted == pytest.approx(own.below(np.inf, power=1), abs=0.03, rel=0.03)
    for n_seen in 0, 1:  # a row that follows other new ones
        check_row(fit, kind, rows[:n_seen], rows[n_seen:])
