"""Families and settings through the methods of Fit, the jobs of many fits, files and the command.

The reference is Bayes' rule on a grid of u, with SciPy's laws.
"""

import functools
import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, softmax

import memoe_ppl as mm
from memoe_ppl.cli import main

pytestmark = pytest.mark.slow

E = np.linspace(-7, 7, 701)  # a grid for a standard normal effect
GRADES = ["poor", "fair", "good", "best"]
CEILING = 3.0
FEW = {"n_starts": 2}
# The left side, the settings, and the same as options of the command
CASES = {
    "negative_binomial": ("count", {"family": "negative_binomial"}, "--family negative_binomial"),
    "ordinal": (
        f"factor(grade, levels=c{tuple(GRADES)})",
        {"family": "ordinal"},
        "--family ordinal",
    ),
    "censor, proportional": (
        "y",
        {"censor": ("lod", CEILING), "expert_covariance": "proportional"},
        "--censor lod 3 --expert-covariance proportional",
    ),
    "separate, fixed": (
        "y",
        {"expert_covariance": "separate", "fixed": {"beta[0,t]": 0}},
        "--expert-covariance separate --fixed beta[0,t]=0",
    ),
}


def simulated(subjects=60, visits=6):
    """Two classes, in shuffled rows with text ids."""
    rng = np.random.default_rng(0)
    who, t = np.arange(subjects).repeat(visits), np.tile(np.arange(visits) / 2, subjects)
    rises = who % 5 > 1
    eta = 0.3 + 1.2 * t * rises + rng.normal(size=subjects)[who] * np.where(rises, 0.4, 0.8)
    grade = np.digitize(rng.logistic(2 * eta - 1), [-1, 1.5, 4])
    columns = {"id": [f"s{i}" for i in who], "t": t}
    columns |= {"y": rng.normal(eta, 0.4), "lod": -0.3 * (who % 2), "grade": np.take(GRADES, grade)}
    columns["count"] = rng.negative_binomial(4, 4 / (4 + np.exp(eta)))
    return pd.DataFrame(columns).sample(frac=1, random_state=0)


DATA = simulated()
UNSEEN = DATA.id.isin(["s0", "s1", "s2", "s3"])
TRAIN, SEEN, NEXT = DATA[~UNSEEN], DATA[UNSEEN & (DATA.t < 2.5)], DATA[UNSEEN & (DATA.t == 2.5)]


@functools.cache
def fitted(case):
    left, settings, _ = CASES[case]
    return mm.MEMoE(f"{left} ~ t + (1 | id)", labels="subject", **settings).fit(TRAIN, **FEW)


def on_a_grid(fit, rows):
    """u and its prior, [class, grid], and each row's density and mean, [row, class, grid]."""
    p, family = {name: value.to_numpy() for name, value in fit.params.items()}, fit.model.family
    u = np.sqrt(p["cov_u"].reshape(-1, 1)) * E * np.ones((2, 1))
    prior = softmax(p["alpha"]) * stats.norm.pdf(E) * (E[1] - E[0])
    row = {name: rows[name].to_numpy()[:, None, None] for name in rows}
    eta = p["beta"][:, :1] + p["beta"][:, 1:] * row["t"] + u
    if family == "negative_binomial":
        law = stats.nbinom(p["size"], p["size"] / (p["size"] + np.exp(eta)))
        return u, prior, law.pmf(row["count"]), np.exp(eta)
    if family == "ordinal":
        each = np.diff(expit(p["cutpoints"] - eta[..., None]), prepend=0, append=1)
        return u, prior, (each * (row["grade"][..., None] == GRADES)).sum(-1), each @ [1, 2, 3, 4]
    y, sd = row["y"], p["sigma"][:, None]
    law = stats.norm(eta, sd)
    if fit.model.censor is None:
        return u, prior, law.pdf(y), eta
    low, below, above = row["lod"], law.cdf(row["lod"]), law.sf(CEILING)
    between = eta * (1 - below - above) + sd**2 * (law.pdf(low) - law.pdf(CEILING))
    density = np.select([y <= low, y >= CEILING], [below, above], law.pdf(y))
    return u, prior, density, low * below + CEILING * above + between


def by_bayes_rule(fit, rows):
    """A subject's log-likelihood, and its posterior on the grid."""
    u, prior, density, _ = on_a_grid(fit, rows)
    joint = prior * density.prod(0)
    return np.log(joint.sum()), u, joint / joint.sum()


@pytest.mark.parametrize("case", CASES)
def test_the_methods_of_a_saved_fit(case, tmp_path):
    fitted(case).save(tmp_path / "fit.nc", draws=10)
    fit = mm.load(tmp_path / "fit.nc")
    table = fit.summary()
    pd.testing.assert_frame_equal(table, fitted(case).summary())
    assert fit.converged and fit.model == fitted(case).model
    assert ((table.lower < table.upper) | (table.note != "")).all()

    grids = [by_bayes_rule(fit, TRAIN[TRAIN.id == i]) for i in fit.random_effects.index]
    assert fit.log_likelihood == pytest.approx(sum(grid[0] for grid in grids), abs=5e-3)
    effects = [(u * posterior).sum() for _, u, posterior in grids]
    np.testing.assert_allclose(fit.random_effects["Intercept"], effects, atol=2e-3)

    posteriors = [by_bayes_rule(fit, SEEN[SEEN.id == i])[2] for i in NEXT.id]
    density, mean = (np.multiply(posteriors, part).sum((1, 2)) for part in on_a_grid(fit, NEXT)[2:])
    np.testing.assert_allclose(fit.predict(NEXT, history=SEEN), mean, 2e-3, 2e-3)
    np.testing.assert_allclose(fit.log_score(NEXT, history=SEEN), np.log(density), atol=2e-3)

    drawn = [fit.simulate(seed).iloc[:60] for seed in range(50)]
    sets = fit.prediction_sets(TRAIN.iloc[:60], 0.8, condition=False, method="plug-in")
    most = 0.84 if fit.model.family == "gaussian" else 1  # whole numbers overshoot
    assert 0.77 < np.mean([sets.contains(y) for y in drawn]) < most

    again = fit.model.fit(TRAIN, start=fit)
    assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-3)


def test_a_posterior_mean_where_each_class_has_its_own_sigma():
    fit = fitted("separate, fixed")
    found = fit.posterior_mean(lambda site, data: site["expert"] + site["u"][..., 0] ** 2)
    grids = [by_bayes_rule(fit, TRAIN[TRAIN.id == i]) for i in found.index]
    expected = [((u**2 + [[0], [1]]) * posterior).sum() for _, u, posterior in grids]
    np.testing.assert_allclose(found, expected, atol=3e-3)
    with pytest.raises(mm.ProgramError, match=r"shape \[2, 1\].* Index from the right"):
        fit.posterior_mean(lambda site, data: site["u"][:, 0])


@pytest.mark.parametrize("case", ["ordinal", "censor, proportional"])
def test_jobs_of_many_fits(case):
    fit = fitted(case)
    choice = mm.select_experts(fit.model, TRAIN, [1, 2], **FEW)
    assert choice.table.loc[2, "bic"] == pytest.approx(fit.bic, abs=0.02)
    held_out = mm.cross_validate(fit.model, TRAIN, folds=2, **FEW).log_score.mean()
    assert 0 < fit.log_likelihood / fit.n_rows - held_out < 0.2
    test = mm.bootstrap_test(fit.model.replace(n_experts=1), TRAIN, 2, **FEW)
    assert test.n_failed == 0 and test.replicates.max() < test.statistic
    check = mm.backtest(fit.model, TRAIN, "t", 2, folds=2, levels=0.8, **FEW)
    assert len(check.rows) == fit.n_subjects and (check.fits.problem == "").all()


@pytest.mark.parametrize("case", ["censor, proportional", "separate, fixed"])
def test_the_command(case, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit = fitted(case)
    for name, rows in {"train": TRAIN, "seen": SEEN, "next": NEXT}.items():
        rows.to_csv(f"{name}.csv", index=False)
    options = f"{CASES[case][2]} --labels subject --starts 2 --no-report --quiet --out out"
    assert main(["fit", "train.csv", fit.model.formula, *options.split()]) == 0
    np.testing.assert_allclose(
        pd.read_csv("out/summary.csv").estimate, fit.summary().estimate, 0.01, 0.01
    )
    capsys.readouterr()
    assert main(["predict", "out/fit.nc", "next.csv", "--history", "seen.csv", "--quiet"]) == 0
    found = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(found.prediction, fit.predict(NEXT, history=SEEN), 0.01)
    assert (found.lower <= found.prediction).all() and (found.prediction <= found.upper).all()
