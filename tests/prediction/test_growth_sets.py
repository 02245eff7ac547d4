"""Sets from growth mixtures carry the parameters' uncertainty, and no more."""

import numpy as np
import pandas as pd
import pytest

import memoe_ppl as mm
from memoe_ppl.estimation.setup.parameters import site_values
from memoe_ppl.prediction.conditioning.history import gather_history
from memoe_ppl.prediction.predictive.new_rows import Predictive


def test_each_class_has_its_own_sensitivity(sitka, sitka_fit):
    solution, rows = sitka_fit._solution, sitka[sitka.tree == 1]
    problem, theta, directions = solution.problem, solution.theta, 1e-2 * solution.covariances.root

    def closed_form(theta):
        p = site_values(problem, theta)
        gaps = rows["size"].to_numpy() - p["beta"] @ [np.ones(5), rows.t]
        root = p["scale_u"].item()
        return root * gaps.sum(1) / (p["sigma"] ** 2 + 5 * root**2)

    new = solution.encoder.encode(rows[:1])
    history = gather_history(solution, new, True, None)
    posterior = Predictive(problem, theta, directions, new, history).smooth
    slopes = [(closed_form(theta + d) - closed_form(theta - d)) / 2 for d in directions.T]
    np.testing.assert_allclose(posterior.whole.mean[:, 0], closed_form(theta), atol=1e-3)
    np.testing.assert_allclose(posterior.sensitivity[:, 0].T, slopes, rtol=1e-2, atol=1e-6)


def test_a_wild_history_scales_the_set_and_no_more(sleep_fit):
    def ends(wild):
        history = pd.DataFrame({"Subject": -1, "Days": [0, 1], "Reaction": [250, wild]})
        sets = sleep_fit.prediction_sets({"Subject": [-1], "Days": [2]}, history=history)
        return sets.intervals[["lower", "upper"]].to_numpy() / wild

    np.testing.assert_allclose(ends(1e12), ends(1e7), rtol=1e-3)


def test_a_doubtful_class_does_not_lengthen_a_known_subjects_set():
    """The classes differ only in a level that u absorbs, so either gives the same forecast."""
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(79), 5)
    level = 5 * (np.arange(79) % 2) + 2 * rng.normal(size=79)
    data = pd.DataFrame({"tree": ids, "t": np.tile(np.linspace(-1, 1, 5), 79)})
    data["size"] = level[ids] + 0.2 * rng.normal(size=len(ids))
    fit = mm.ReMoE("size ~ t + (1 | tree)", 2, labels="subject").fit(data)
    new = data[data.t == 0]
    exact, plug_in = (fit.prediction_sets(new, method=m).length for m in ("exact", "plug-in"))
    assert 1 < exact.mean() / plug_in.mean() < 1.05
    assert exact.mean() == pytest.approx(2 * 1.96 * 0.2 * np.sqrt(1 + 1 / 5), rel=0.1)
