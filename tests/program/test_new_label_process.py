"""A new label process is one class. Labels with memory are defined here alone, and held to a sum
over every labelling."""

import itertools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
import scipy.stats
from numpyro.distributions import constraints
from numpyro.infer.util import log_density
from scipy.special import logsumexp, softmax

import memoe_ppl as mm
from memoe_ppl.program.labels import LABELS
from memoe_ppl.program.labels.markov import MarkovProcess
from memoe_ppl.program.memoe import memoe
from memoe_ppl.program.simulation import simulate

MODEL = {"formula": "y ~ 1 + (1 | id)", "gate": "~ x", "gate_prior_sd": None, "labels": "sticky"}
U = np.linspace(-3, 3, 81)


@dataclass(frozen=True)
class Sticky(MarkovProcess):
    """A row keeps the previous label with probability exp(-gap / range), or else draws afresh."""

    def transition(self, gate, gap):
        label_range = numpyro.param("label_range", 1.0, constraint=constraints.positive)
        keep = jnp.exp(-gap / label_range)[:, None, None]
        return keep * jnp.eye(gate.shape[1]) + (1 - keep) * gate[:, None]


@pytest.fixture(scope="module", autouse=True)
def registered():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(LABELS, "sticky", Sticky(time="days on"))
        yield


@pytest.fixture(scope="module")
def data():
    """Series of 1 to 7 rows, so that some span two tiles, at uneven times and out of order."""
    rng, rows = np.random.default_rng(0), []
    for subject in range(70):
        u, t, label = rng.normal(0, 0.5), 0.0, 0
        for visit, gap in enumerate(rng.exponential(size=1 + subject % 7)):
            t, x = t + gap, rng.normal()
            if not visit or rng.random() > np.exp(-gap / 2):
                label = int(rng.logistic() < x - 0.7)
            rows.append((subject, t, x, 2.5 * label + u + rng.normal(0, 0.6)))
    return pd.DataFrame(rows, columns=["id", "days on", "x", "y"]).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def fit(registered, data):
    return mm.ReMoE(**MODEL).fit(data, n_starts=4)


def values(fit):
    return {name: value.to_numpy().squeeze() for name, value in fit.params.items()}


def log_priors(p, series, paths):
    gate = softmax(p["alpha"][:, 0] + np.outer(series.x, p["alpha"][:, 1]), 1)
    keep = np.exp(-np.diff(series["days on"], prepend=-np.inf) / p["label_range"])
    same = np.diff(paths, prepend=-1) == 0
    return np.log(keep * same + (1 - keep) * gate[np.arange(len(series)), paths]).sum(1)


def brute_force(p, data):
    """The log-likelihood, and each row's probability of expert 1."""
    total, shares = 0.0, []
    effects = scipy.stats.norm.logpdf(U, 0, np.sqrt(p["cov_u"])) + np.log(U[1] - U[0])
    for _, series in data.sort_values("days on").groupby("id"):
        paths = np.array(list(itertools.product((0, 1), repeat=len(series))))
        z = (series.y.to_numpy() - p["beta"][paths] - U[:, None, None]) / p["sigma"][paths]
        rows = (-0.5 * z**2 - np.log(np.sqrt(2 * np.pi) * p["sigma"][paths])).sum(-1)
        joint = log_priors(p, series, paths) + logsumexp(rows + effects[:, None], 0)
        total += logsumexp(joint)
        shares.append(pd.Series(softmax(joint) @ paths, series.index))
    return total, pd.concat(shares)


def test_the_likelihood_and_the_responsibilities_are_the_sum_over_labellings(fit, data):
    total, shares = brute_force(values(fit), data)
    assert fit.converged and fit.log_likelihood == pytest.approx(total, abs=2e-3)
    np.testing.assert_allclose(fit.responsibilities.iloc[:, 1], shares[data.index], atol=1e-4)


def test_the_summary_has_the_maximum_and_its_curvature(fit, data):
    p, table = values(fit), fit.summary("model")
    assert table.loc["label_range", "lower"] < 2 < table.loc["label_range", "upper"]
    places = [("beta", 0), ("beta", 1), ("sigma", 0), ("sigma", 1), ("cov_u", ())]
    places += [("alpha", (1, 0)), ("alpha", (1, 1)), ("label_range", ())]
    errors = {n: e.to_numpy().squeeze() for n, e in fit.standard_errors("model").items()}
    steps = np.diag([0.05 * errors[name][at] for name, at in places])

    def moved(step):
        q = {name: np.array(value) for name, value in p.items()}
        for (name, at), change in zip(places, step, strict=True):
            q[name][at] += change
        return brute_force(q, data)[0]

    top, (up, down) = moved(0 * steps[0]), np.transpose([(moved(s), moved(-s)) for s in steps])
    assert np.abs(up - down).max() < 1e-3  # the maximum is within 0.01 standard errors
    hessian = np.diag(up + down - 2 * top)
    for i, j in itertools.combinations(range(len(steps)), 2):
        both = moved(steps[i] + steps[j]) + moved(-steps[i] - steps[j]) - 2 * top
        hessian[i, j] = hessian[j, i] = (both - hessian[i, i] - hessian[j, j]) / 2
    np.testing.assert_allclose(0.05 * np.sqrt(np.diag(np.linalg.inv(-hessian))), 1, rtol=0.02)


def test_simulated_rows_covary_as_the_chain_makes_them(fit, data):
    p, draws = values(fit), pd.concat([fit.simulate(seed) for seed in range(300)], axis=1)
    found, expected = [], []
    for _, series in data.sort_values("days on").groupby("id"):
        paths = np.array(list(itertools.product((0, 1), repeat=len(series))))
        weights, means = np.exp(log_priors(p, series, paths)), p["beta"][paths]
        centred = draws.loc[series.index].to_numpy().T - weights @ means
        means = means - weights @ means
        found.append([centred.sum(1), (centred[:, 1:] * centred[:, :-1]).sum(1)])
        expected.append([0, (weights @ (means[:, 1:] * means[:, :-1]) + p["cov_u"]).sum()])
    gaps = np.sum(found, 0) - np.sum(expected, 0)[:, None]
    assert (np.abs(gaps.mean(1)) < 4 * gaps.std(1) / np.sqrt(300)).all()


def test_plain_numpyro_gives_and_draws_the_same_labels():
    series = pd.DataFrame({"days on": [0, 0.5, 3], "x": [1.0, -1, 0]})
    p = {"alpha": np.array([[0, 0], [-0.7, 1]]), "label_range": 2.0}
    paths = np.array(list(itertools.product((0, 1), repeat=3)))
    expected = log_priors(p, series, paths)

    def copies(n):
        who, gap = np.arange(n).repeat(3), np.tile([np.inf, 0.5, 2.5], n)
        one, gate = np.ones((3 * n, 1)), np.tile(np.c_[np.ones(3), series.x], (n, 1))
        return mm.Data(0.0 * who, one, one, gate, np.ones((n, 0)), who, 0.0 * who, {}, gap=gap)

    def program(data, n_experts):
        memoe(data, n_experts, labels="sticky")

    with jax.enable_x64(True):
        given = [p | {"u": np.zeros((1, 1)), "expert": path} for path in paths]
        found = [log_density(program, (copies(1), 2), {}, each)[0] for each in given]
    np.testing.assert_allclose(found, expected + 4 * scipy.stats.norm.logpdf(0))
    drawn = simulate(program, copies(5000), 2, p, 0)["expert"].reshape(-1, 3) @ [4, 2, 1]
    assert scipy.stats.chisquare(np.bincount(drawn), 5000 * np.exp(expected)).pvalue > 1e-3


def forecast(p, series, n_seen):
    """The last row's distribution given the first `n_seen`: weights, means and deviations."""
    paths = np.array(list(itertools.product((0, 1), repeat=len(series))))
    seen, y = paths[:, :n_seen], series.y.to_numpy()[:n_seen]
    fits = scipy.stats.norm.logpdf(y - U[:, None, None], p["beta"][seen], p["sigma"][seen]).sum(-1)
    weights = softmax(log_priors(p, series, paths) + fits - U[:, None] ** 2 / (2 * p["cov_u"]))
    parts = np.broadcast_arrays(
        weights, p["beta"][paths[:, -1]] + U[:, None], p["sigma"][paths[:, -1]]
    )
    return [part.ravel() for part in parts]


@pytest.mark.parametrize("n_seen", [0, 3])
def test_forecasts_follow_the_chain_through_the_rows_before_them(fit, data, n_seen):
    rows = data[data.id.isin([5, 13, 20])].sort_values("days on").assign(id=lambda d: -d.id)
    later = rows.groupby("id").cumcount() >= n_seen
    asked = {"new": rows[later][::-1], "history": rows[~later] if n_seen else None}
    mean, score = fit.predict(**asked), fit.log_score(**asked)
    plug_in, exact = (fit.prediction_sets(**asked, method=m) for m in ("plug-in", "exact"))
    for row in rows[later].itertuples():
        weights, means, sds = forecast(
            values(fit), rows[rows.id == row.id].loc[: row.Index], n_seen
        )
        assert mean[row.Index] == pytest.approx(weights @ means, abs=1e-3)
        density = weights @ scipy.stats.norm.pdf(row.y, means, sds)
        assert score[row.Index] == pytest.approx(np.log(density), abs=1e-3)
        ends = plug_in.intervals.loc[[row.Index], ["lower", "upper"]].to_numpy()
        held = np.diff(scipy.stats.norm.cdf(ends[..., None], means, sds) @ weights).sum()
        assert held == pytest.approx(0.95, abs=2e-3)
    assert 1 < exact.length.mean() / plug_in.length.mean() < 1.1


def test_residuals_are_given_the_earlier_rows_in_time(fit, data):
    found = fit.quantile_residuals()
    for _, series in data[data.id < 14].sort_values("days on").groupby("id"):
        for n, row in enumerate(series.itertuples()):
            weights, means, sds = forecast(values(fit), series[: n + 1], n)
            score = scipy.stats.norm.ppf(weights @ scipy.stats.norm.cdf(row.y, means, sds))
            assert found[row.Index] == pytest.approx(score, abs=0.05)


@pytest.mark.slow
def test_draws_and_loo_are_of_the_same_likelihood(fit, data):
    draws = fit.to_inference_data(100)
    p = {
        name: draws.posterior[name][0, 7].to_numpy().squeeze()
        for name in fit.params
        if name in draws.posterior
    }
    assert draws.log_likelihood["y"][0, 7].sum() == pytest.approx(brute_force(p, data)[0], abs=0.1)
    others, own = data[data.id != 6], data[data.id == 6]
    expected = brute_force(values(fit.model.fit(others, start=fit)), own)[0]
    assert fit.loo().pointwise[6] == pytest.approx(expected, abs=0.02)


def test_what_takes_rows_apart_is_refused(fit, data):
    for method in (
        fit.expert_means,
        fit.gate_probabilities,
        lambda: fit.to_inference_data(pointwise="row"),
        lambda: fit.nuts(pointwise="row"),
        lambda: fit.to_inference_data(new=data),
    ):
        with pytest.raises(mm.DataError, match=r"takes rows apart.*days on"):
            method()
    with pytest.raises(mm.DataError, match="give only later rows"):
        fit.predict()
    with pytest.raises(mm.DataError, match="two rows at"):
        fit.predict(data.iloc[[0, 0]], condition=False)
    with pytest.raises(mm.DataError, match="time= gives another"):
        fit.quantile_residuals("x")
    with pytest.raises(mm.DataError, match="no M-step for labels='sticky'"):
        fit.model.fit(data, method="laplace-em")
    with pytest.raises(mm.DataError, match="'days on' orders each subject's rows"):
        fit.model.fit(data.assign(**{"days on": np.where(data.x > 0, "early", "late")}))
    with pytest.raises(mm.DataError, match="two rows at"):
        fit.model.fit(data.round({"days on": 0}))


@dataclass(frozen=True)
class Onward(MarkovProcess):
    """Expert 0 may turn into expert 1, but never back."""

    def transition(self, gate, gap):
        stay = jnp.exp(-gap * numpyro.param("rate", 0.3, constraint=constraints.positive))
        return jnp.array([[stay, 1 - stay], [0 * stay, 1 + 0 * stay]]).transpose(2, 0, 1)


@pytest.mark.slow
def test_a_label_that_cannot_be_entered_again_is_not_lost(monkeypatch):
    monkeypatch.setitem(LABELS, "onward", Onward(time="t"))
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(40).repeat(6), "t": np.tile(np.arange(6.0), 40)})
    data["y"] = rng.normal(3.0 * (data.t >= rng.geometric(0.3, 40)[data.id] - 1), 0.3)
    fit = mm.MoE("y ~ 1", subject="id", labels="onward").fit(data[::-1], n_starts=4)
    assert fit.responsibilities.min(axis=None) >= 0
    assert 0.9 < fit.classification().attrs["entropy"] <= 1
    assert fit.classification().attrs == fit.classification("t").attrs

    p, y = values(fit), np.repeat([3.0, 0.0], [17, 30])
    paths = 1 * (np.arange(len(y)) >= np.arange(len(y) + 1)[:, None])  # by the time of the change
    stay = np.exp(-p["rate"])
    steps = np.array([[stay, 1 - stay], [0, 1]])[paths[:, :-1], paths[:, 1:]]
    joint = np.log(softmax(p["alpha"])[paths[:, 0]]) + np.log(steps).sum(1)
    joint += scipy.stats.norm.logpdf(y, p["beta"][paths], p["sigma"][paths]).sum(1)
    new = pd.DataFrame({"id": -1, "t": np.arange(len(y)), "y": y})
    assert fit.log_score(new, by="subject").item() == pytest.approx(logsumexp(joint))
