"""Ties, rare levels and large counts, where a number can look sound and be wrong."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from estimation.diagnosis.test_boundaries import moved_to
from estimation.uncertainty.test_small_samples import LMM, panel
from program.test_program_axes import DATA, weighted

import memoe_ppl as mm
from memoe_ppl.estimation.fitting.relabel import relabel
from memoe_ppl.estimation.setup.parameters import values
from memoe_ppl.results.arviz import full_bayes

COUNTS = mm.MoE("y ~ c", 1, family="poisson")
GATED = mm.ReMoE("y ~ t + (1 | id)", 2, gate="~ c", labels="subject", shared_variance=True)


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    plt.close(figure)


def counts(exposed):
    y = np.append(exposed, np.random.default_rng(0).poisson(1.5, 400 - len(exposed)))
    return pd.DataFrame({"y": y, "c": 1.0 * (np.arange(400) < len(exposed))})


def classes(subjects):
    return panel(subjects).assign(y=lambda d: d.y + 12 * (d.id % 3 == 0))


@pytest.mark.parametrize("exposed", [[3, 3], [3, 3, 3], [1] * 6])
@pytest.mark.parametrize("reference", [False, True])
def test_a_contrast_with_tied_counts_has_the_error_of_a_log_rate_ratio(exposed, reference):
    data = counts(exposed)
    row = COUNTS.fit(data.assign(c=abs(reference - data.c))).summary().loc["beta[0, c]"]
    assert row.note == "model-based: tied subjects"
    assert row.std_error == pytest.approx((1 / data.groupby("c").y.sum()).sum() ** 0.5, rel=1e-2)


def test_counts_that_differ_keep_their_sandwich():
    data = counts([8, 9, 10])
    row, groups = COUNTS.fit(data).summary().loc["beta[0, c]"], data.groupby("c").y
    assert row.note == ""
    assert row.std_error == pytest.approx(np.hypot(*groups.sem() / groups.mean()), rel=1e-2)


@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
def test_subjects_with_one_event_each_are_tied(family):
    data = panel(100, 3).assign(y=lambda d: 1 * (d.y > 0) * (1 + (family == "poisson") * d.id % 4))
    data.loc[:11, "y"] = [1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 1]
    fit = mm.LMM(LMM.formula, family=family).fit(data)
    row = fit.summary().loc["beta[0, c]"]
    assert row.note == "model-based: tied subjects" and row.std_error > 3**-0.5


@pytest.mark.parametrize("weight", [1.5, 5, 40])
def test_copies_of_one_exposed_subject_are_tied(weight):
    fit = LMM.fit(panel(100, 1).assign(n=lambda d: np.where(d.c, weight, 1)), weights="n")
    variance = fit.params.cov_u.item() + fit.params.sigma.item() ** 2 / 4
    error = np.sqrt(variance * (1 / weight + 1 / 99))
    assert fit.summary().std_error["beta[0, c]"] == pytest.approx(error, rel=1e-3)


@pytest.mark.parametrize(("subjects", "exposed"), [(60, 1), (60, 4), (600, 20)])
def test_a_rare_level_within_one_class_is_separated(subjects, exposed, ax):
    data = classes(subjects).assign(c=lambda d: 1.0 * ((d.id % 3 == 0) & (d.id < 3 * exposed)))
    with pytest.warns(mm.errors.SeparationWarning):
        fit = GATED.fit(data, n_starts=2)
    alpha = fit.summary().filter(like="alpha", axis=0)
    assert alpha.note.tolist() == ["", "separated"] and np.isnan(alpha.p_value.iloc[1])
    assert fit.gate_probabilities({"c": [0, 1]})["lower"][1].isna().tolist() == [False, True]
    assert "no valid interval" in fit.plot.gate("c", ax=ax).get_legend_handles_labels()[1]


@pytest.mark.warns("SeparationWarning")
def test_every_separated_level_is_marked_and_no_other():
    level = dict.fromkeys([0, 3], "b") | dict.fromkeys([1, 2], "c") | dict.fromkeys([4, 6], "d")
    data = classes(60).assign(c=lambda d: d.id.map(level).fillna("a"))
    alpha = GATED.fit(data, n_starts=2).summary().filter(like="alpha", axis=0)
    assert alpha.note.tolist() == ["", "separated", "separated", ""]


def test_large_counts_tell_close_rates_apart():
    rates = np.where(np.arange(400) < 150, 10_800, 10_000)  # eight deviations apart
    data = pd.DataFrame({"y": np.random.default_rng(0).poisson(rates)})
    fit = mm.MoE("y ~ 1", 2, family="poisson").fit(data, n_starts=2)
    errors = fit.standard_errors("model").beta[:, 0]
    np.testing.assert_allclose(errors, [(250 * 10_000) ** -0.5, (150 * 10_800) ** -0.5], rtol=1e-2)


@pytest.mark.parametrize("options", [{"dims": ("expert",)}, {}])
@pytest.mark.slow
def test_experts_with_a_simplex_are_aligned_and_their_duplicates_found(options):
    fit = weighted(**options).fit(DATA, n_starts=4)
    solution, problem = fit._solution, fit._solution.problem
    switched = relabel(problem, solution.theta, np.array([2, 0, 1]), [("share", 0)])
    assert not np.allclose(values(problem, switched)["share"], fit.params["share"])
    np.testing.assert_allclose(full_bayes._align(solution, switched), solution.theta, atol=1e-8)

    index, theta = problem.layout.index, solution.theta.copy()
    for block in index.beta, index.log_sigma:
        theta[block[2]] = theta[block[1]]
    assert "Duplicate" not in repr(fit.notes)
    assert "Experts 1 and 2 make the same" in repr(moved_to(fit, theta).notes)


@pytest.mark.warns("SeparationWarning", "SingularInformationWarning")
def test_draws_of_an_undetermined_coefficient_are_named():
    with pytest.warns(mm.errors.ApproximationWarning, match=r"not determine beta\[0, c\], though"):
        COUNTS.fit(counts([0, 0, 0])).to_inference_data(50)


@pytest.mark.parametrize("kind", ["sandwich", "small-sample"])
@pytest.mark.may_warn("ApproximationWarning")
def test_robust_draws_are_named_where_few_subjects_stand_behind_them(kind):
    with pytest.warns(mm.errors.ApproximationWarning, match=r"stand behind beta\[0, c\], so"):
        LMM.fit(panel(100, 2)).to_inference_data(50, covariance=kind)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Few subjects|The data do not")
        LMM.fit(panel(100, 50)).to_inference_data(50, covariance=kind)


@pytest.mark.parametrize("plot", ["forecast", "prediction_sets"])
@pytest.mark.may_warn("ScaleWarning")
def test_a_set_without_an_end_is_drawn_to_the_edge(plot, ax):
    data = panel(100, 30).assign(y=lambda d: 1 / (6 + d.y))
    fit, new = mm.LMM("I(1 / y) ~ t + c + (1 | id)").fit(data), data[:4].assign(id=-1)
    options = {"level": 0.99999, "scale": "original"}
    pieces = fit.prediction_sets(new, **options).intervals
    assert np.isinf(pieces.upper).all()
    getattr(fit.plot, plot)(new, *["t"] * (plot == "forecast"), ax=ax, **options)
    (bars,) = (c for c in ax.collections if "prediction set" in c.get_label())
    ends = np.array(bars.get_segments())[..., 1]
    np.testing.assert_allclose(ends, np.c_[pieces.lower, np.full(4, ax.get_ylim()[1])])
    assert "set without end" in ax.get_legend_handles_labels()[1]
