"""Ordinary layouts of data that make false classes or effects: each warns, and its remedy works."""

import numpy as np
import pytest
from reference import panel

import memoe_ppl as mm
from memoe_ppl.errors import DesignWarning, FamilyWarning, SingularCovarianceWarning, WeightsWarning


def lmm(formula, **settings):
    return mm.LMM(formula, labels="subject", **settings)


def one_population(seed=0):
    """In shuffled rows, at ages that differ from subject to subject."""
    rng, d = np.random.default_rng(seed), panel(100, 4)
    d["y"] = 10 + 0.3 * d.t + rng.normal(size=100)[d.id] + rng.normal(size=400)
    d["y0"], d["age"] = d.groupby("id").y.transform("first"), d.t + rng.uniform(20, 60, 100)[d.id]
    d["visit"] = np.take(["screening", "month 1", "month 2", "month 3"], d.t.astype(int))
    return d.sample(frac=1, random_state=seed)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(y - y0) ~ 0 + t + (0 + t | id)", "is 0 in every subject's row at t = 0"),
        ("I(100 * y / y0) ~ age + (1 | id)", "is 100 in every subject's first row by 'age'"),
        ("I(y - y0) ~ visit + (1 | id)", "is 0 in every subject's row at one value of 'visit'"),
        ("y ~ t * y0 + (1 | id)", "'y0' repeats each subject's 'y' in its row at t = 0"),
        ("log(y) ~ age + centred + (1 | id)", "'centred' repeats each subject's 'log.y.'"),
        ("y ~ t + rounded + (1 | id)", "'rounded' repeats"),
        ("y ~ y0 + (1 | id)", "'y0' repeats each subject's 'y' in one of its rows"),
    ],
)
@pytest.mark.may_warn("SingularCovarianceWarning")
def test_the_baseline_as_a_row(formula, message):
    data = one_population().assign(centred=lambda d: d.y0 - 10, rounded=lambda d: d.y0.round(1))
    with pytest.warns(DesignWarning, match=message):
        fit = lmm(formula).fit(data)
    assert any(note.startswith("DesignWarning") for note in fit.notes)
    assert not any("DesignWarning" in note for note in fit.model.fit(data[data.t > 0]).notes)


def test_the_choice_of_experts_warns_of_the_design():
    data, model = one_population(), mm.ReMoE("y ~ t * y0 + (1 | id)", labels="subject")
    with pytest.warns(DesignWarning, match="'y0' repeats") as seen:
        mm.select_experts(model, data, [1, 2], n_starts=4)
    assert len(seen) == 1
    assert mm.select_experts(model, data[data.t > 0], [1, 2], n_starts=4).best == 1


def test_a_lagged_response():
    rng, y = np.random.default_rng(0), np.zeros((200, 37))
    level = rng.normal(size=200)
    for j in range(1, 37):
        y[:, j] = 0.3 * y[:, j - 1] + level + rng.normal(size=200)
    d = panel(200, 7).assign(y=y[:, 30:].ravel())
    d = d.assign(lag=d.groupby("id").y.shift(), first=d.groupby("id").y.transform("first")).dropna()
    rescaled, change = d.assign(lag=(d.lag / 2 + 1).round(2)), d.assign(y=d.y - d.lag)
    for data in d.sample(frac=1, random_state=0), rescaled, change:
        with (
            pytest.warns(SingularCovarianceWarning, match="Do not drop it"),
            pytest.warns(DesignWarning, match="'lag' is the subject's previous response"),
        ):
            lmm("y ~ lag + (1 | id)").fit(data)
    row = lmm("y ~ lag + first + (1 | id)").fit(d).summary().loc["beta[0, lag]"]
    assert row.lower < 0.3 < row.upper


@pytest.mark.parametrize(("seed", "share", "gate"), [(0, 0.3, "~ female"), (1, 0.5, "~ 1")])
def test_classes_that_can_be_paired_either_way(seed, share, gate):
    rng, d = np.random.default_rng(seed), panel(300, 5)
    rising = (rng.random(300) < share)[d.id]
    d["female"] = rng.integers(2, size=300)[d.id]
    d["y"] = rising * (2 + 0.6 * d.t) + rng.normal(0, 0.6, 300)[d.id] + rng.normal(0, 0.6, 1500)
    model = mm.ReMoE("y ~ t * female + (1 | id)", labels="subject", gate=gate, shared_variance=True)
    with pytest.warns(DesignWarning, match="Where female = 1, experts 0 and 1 can change places"):
        model.fit(d)
    fit = model.replace(shared_terms=["female", "t:female"]).fit(d)
    assert np.abs(fit.params.beta.sel(term=["female", "t:female"])).max() < 0.25


@pytest.mark.parametrize(("sign", "decimals"), [(1, 2), (-1, 2), (1, 4)])
def test_responses_rounded_to_just_inside_their_limit(sign, decimals):
    rng, d = np.random.default_rng(0), panel(200, 6)
    d["limit"] = sign * np.log10(np.where(d.id % 3, 50, 20 if decimals == 2 else 30))
    y = 3.2 - 0.45 * d.t + rng.normal(0, 0.5, 200)[d.id] + rng.normal(0, 0.4, 1200)
    d["y"] = (sign * np.maximum(y, sign * d.limit)).round(decimals)
    model = lmm("y ~ t + (1 | id)", censor=("limit", None)[::sign])
    with pytest.warns(FamilyWarning, match="tied just inside their own"):
        model.fit(d)
    fit = model.fit(d.assign(limit=d.limit.round(decimals)))
    assert fit.params.beta.values[0, 1] == pytest.approx(-0.45 * sign, abs=0.02)


def test_weights_are_said_to_count_copies(sleep):
    fit = lmm("Reaction ~ Days + (1 | Subject)").fit(sleep.assign(w=50.0), weights="w")
    for text in repr(fit), repr(fit.summary()):
        assert "Weights count copies: the 18 subjects stand for 900" in text


def test_weights_that_sum_to_1_make_no_class_empty():
    rng, d = np.random.default_rng(0), panel(300, 5)
    d["y"] = (d.id % 3 == 0) * (1 + 0.8 * d.t) + rng.normal(0, 0.7, 300)[d.id]
    d["y"] += rng.normal(0, 0.7, 1500)
    model = mm.ReMoE("y ~ t + (1 | id)", labels="subject")
    with pytest.warns(WeightsWarning, match="300 subjects add up to 1.* mean of 1"):
        choice = mm.select_experts(model, d, [2], weights=np.full(1500, 1 / 300))
    assert not any("Expert" in note for note in choice.fits[2].notes)
