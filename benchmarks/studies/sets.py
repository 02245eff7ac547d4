"""Prediction sets: the mass that they hold, their length on awkward data, and their coverage."""

import functools
import itertools
import sys

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.distributions import constraints
from scipy.interpolate import CubicSpline
from scipy.special import expit, ndtr, softmax

import memoe_ppl as mm
from benchmarks.common import markdown, run_parts, study

TERMS = {1: "1", 2: "1 + t", 3: "1 + t + I(t**2)"}
SPREAD = np.array([1.0, 0.5, 0.3])  # of the random terms
SHAPES = [(1, None), (3, None), (1, "observation"), (2, "subject")]  # terms, labels
# The noise's scale, or the typical count or odds.
SIZES = {
    "gaussian": [1, 0.002],
    "student_t": [1, 0.2],
    "lognormal": [1, 0.002],
    "poisson": [0.3, 300, 1e6],
    "bernoulli": [10],
}


def lognormal(data, n_experts, labels="observation"):
    beta = numpyro.param("beta", jnp.zeros((n_experts, data.x.shape[1])))
    noise = numpyro.param("noise", 0.1, constraint=constraints.positive)
    q = data.z.shape[1]
    root = numpyro.param("scale_u", jnp.eye(q), constraint=constraints.lower_cholesky)
    subjects, rows = (
        numpyro.plate("subjects", len(data.w), dim=-1),
        numpyro.plate("rows", len(data.y)),
    )
    with subjects:
        u = numpyro.sample("u", dist.MultivariateNormal(jnp.zeros(q), scale_tril=root))
    with subjects if labels == "subject" else rows:
        gate = dist.Categorical(logits=jnp.zeros(n_experts))
        k = numpyro.sample("expert", gate, infer={"enumerate": "parallel"})
    with rows:
        k = k[..., data.subject] if labels == "subject" else k
        mean = (data.x * beta[k]).sum(-1) + (data.z * u[data.subject]).sum(-1)
        numpyro.sample("y", dist.LogNormal(mean, noise), obs=data.y)


def respond(rng, family, eta, noise, df=3.0):
    if family == "poisson":
        return rng.poisson(np.exp(eta))
    if family == "bernoulli":
        return 1.0 * (rng.random(len(eta)) < expit(eta))
    if family == "student_t":
        return eta + noise * rng.standard_t(df, len(eta))
    y = eta + noise * rng.normal(size=len(eta))
    return np.exp(y) if family == "lognormal" else y


def fitted(family, q, labels, size):
    """80 subjects of 5 visits. Two experts, unless `labels` is None."""
    rng, k = np.random.default_rng(0), 1 if labels is None else 2
    data = pd.DataFrame(
        {"id": np.repeat(np.arange(80), 5), "t": np.tile(np.linspace(-1, 1, 5), 80)}
    )
    u = (rng.normal(size=(80, q)) * SPREAD[:q])[data.id]
    expert = rng.integers(k, size=400)[data.id if labels == "subject" else data.index]
    eta = (np.vander(data.t, q, True) * u).sum(1) + expert * (2 + 2 * data.t.to_numpy())
    eta += np.log(size) if family in ("poisson", "bernoulli") else 0
    data["y"] = respond(rng, family, eta, size)
    formula, labels = f"y ~ t + ({TERMS[q]} | id)", labels or "observation"
    program = functools.partial(lognormal, labels=labels)
    law = {"program": program} if family == "lognormal" else {"family": family}
    return mm.ReMoE(formula, k, gate="~ 1", labels=labels, **law).fit(data, n_starts=2)


def mass_by_simulation(fit, family, t, pieces, count=1_000_000):
    """For a new subject, from the printed parameters and NumPy alone."""
    rng, p = np.random.default_rng(1), {name: v.to_numpy() for name, v in fit.params.items()}
    k, z = len(p["beta"]), t ** np.arange(len(p["cov_u"]))
    expert = rng.choice(k, count, p=softmax(p.get("alpha", np.zeros((k, 1))).sum(1)))
    eta = (p["beta"] @ [1, t])[expert] + np.sqrt(z @ p["cov_u"] @ z) * rng.normal(size=count)
    noise = p["sigma"][expert] if "sigma" in p else p.get("noise")
    y = respond(rng, family, eta, noise, p.get("df"))
    return sum(((lower <= y) & (y <= upper)).mean() for lower, upper in pieces)


def mass_by_score(fit, family, row, pieces, whole):
    """For a known subject, by adding up the density that `log_score` gives."""
    total = 0.0
    for lower, upper in pieces:
        if family in ("lognormal", "poisson"):
            y = np.geomspace(lower + whole, upper + whole, 40) - whole
        else:
            y = np.linspace(lower, upper, 40)
        y = np.unique(np.round(y)) if whole else y
        density = np.exp(fit.log_score(pd.DataFrame({**row, "y": y})))
        if whole and len(y) > upper - lower:
            total += density.sum()
        else:
            total += CubicSpline(y, density).integrate(lower - whole / 2, upper + whole / 2)
    return total


def masses(family, q, labels, size) -> pd.DataFrame:
    fit = fitted(family, q, labels, size)
    new = pd.DataFrame(itertools.product([-1, 0, 1, 2, 3], [0.0, 1.5]), columns=["id", "t"])
    sets, found = fit.prediction_sets(new, method="plug-in"), []
    for i, row in enumerate(new.to_dict("records")):
        pieces = sets.intervals.loc[[i], ["lower", "upper"]].to_numpy()
        if row["id"] < 0:
            held = mass_by_simulation(fit, family, row["t"], pieces)
        else:
            held = mass_by_score(fit, family, row, pieces, sets.discrete)
        found.append({"held": 100 * held, "pieces": len(pieces), "length": sets.length[i]})
    return new.join(pd.DataFrame(found)).assign(coarse=sets.discrete & (sets.length < 200))


def mass(options):
    """The mass of plug-in 95% sets under the fitted law, at every size of noise."""
    lines = {}
    for family, (q, labels) in itertools.product(SIZES, SHAPES):
        found = pd.concat([masses(family, q, labels, size) for size in SIZES[family]])
        lines[family, q, labels or "one expert"] = {
            "least": found.held.min(),
            "most": found.held[~found.coarse].max(),  # a few whole numbers must hold more
            "most pieces": found.pieces.max(),
        }
        print(family, q, labels, lines[family, q, labels or "one expert"], file=sys.stderr)
    table = pd.DataFrame(lines).T.rename_axis(["family", "random terms", "labels"])
    print(markdown(table.round(2)))


def with_zeros(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(2, 400))
    y = rng.poisson(np.exp(1 + 0.3 * x)) * (rng.random(x.shape) > 0.4)
    fit = mm.MoE("y ~ x", 2, family="poisson", gate="~ 1").fit({"x": x[0], "y": y[0]})
    found = {"coverage": 100 * fit.prediction_sets({"x": x[1]}).contains(y[1]).mean()}
    for method in ("exact", "plug-in"):
        length = fit.prediction_sets(method=method).length
        found |= {f"{method}, mean": length.mean(), f"{method}, longest": length.max()}
    return found


def zeros(options):
    """Counts with 40% extra zeros, fitted by two Poisson experts: the sets' numbers of values."""
    found = study(options, "sets_zeros", with_zeros, [{}])
    print(markdown(found.filter(regex="coverage|,").describe(percentiles=[0.5, 0.9]).T.round(1)))


# The deviations of u, and each class's share, intercept and slope. The noise has deviation 0.5.
CLASSES = {
    "two, apart": ((0.5, 0.1), [(0.6, 0, 0), (0.4, 3, 0.8)]),
    "two, hidden by a wide u": ((2, 0.4), [(0.6, 0, 0), (0.4, 4, 0.6)]),
    "three, one small": ((0.5, 0.1), [(0.55, 0, 0), (0.35, 1, 0.6), (0.1, 3, -0.6)]),
}


def growth_coverage(seed, classes, subjects):
    """Fit visits 0 to 4. Given a subject's class and u, a set's true coverage is a normal mass."""
    rng, (spread, truth) = np.random.default_rng(seed), map(np.array, CLASSES[classes])
    count = subjects + 150
    lines = truth[rng.choice(len(truth), count, p=truth[:, 0]), 1:]
    lines += rng.normal(size=(count, 2)) * spread
    data = pd.DataFrame(itertools.product(range(count), range(6)), columns=["id", "t"])
    data["mean"] = lines[data.id, 0] + lines[data.id, 1] * data.t
    data["y"] = data["mean"] + 0.5 * rng.normal(size=len(data))
    seen, fresh = data[data.id < subjects], data[data.id >= subjects]
    model = mm.ReMoE("y ~ t + (1 + t | id)", len(truth), gate="~ 1", labels="subject")
    fit, found = model.fit(seen[seen.t < 5], n_starts=8), {}
    tasks = {
        "new": (fresh[fresh.t == fresh.id % 6], None),
        "new, 2 visits seen": (fresh[fresh.t == 3], fresh[fresh.t < 2]),
        "known": (seen[seen.t == 5], None),
    }
    for (task, (new, history)), method in itertools.product(tasks.items(), ("exact", "plug-in")):
        sets = fit.prediction_sets(new, history=history, method=method)
        ends = sets.intervals[["lower", "upper"]].sub(new["mean"].loc[sets.intervals.index], axis=0)
        found[f"{task}/{method}/coverage"] = 100 * np.diff(ndtr(ends / 0.5)).sum() / len(new)
        found[f"{task}/{method}/length"] = sets.length.mean()
    return found


def growth(options):
    """Coverage and length of 95% sets from growth mixtures."""
    scenarios = [{"classes": c, "subjects": n} for c in CLASSES for n in (50, 200)]
    found = study(options, "sets_growth", growth_coverage, scenarios)
    groups = found.groupby(["classes", "subjects"], sort=False)[list(found.filter(like="/"))]
    table = groups.mean()
    table.columns = table.columns.str.split("/", expand=True)
    table = table.stack(0).rename_axis(index={None: "subject"})
    table.columns = table.columns.map(", ".join)
    print(markdown(table.round(2)))
    print("Greatest standard error of a coverage:", groups.sem().filter(like="cov").max(axis=None))


if __name__ == "__main__":
    run_parts(__doc__, 50, mass, zeros, growth)
