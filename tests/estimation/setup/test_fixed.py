"""Values held by ``fixed=``: against offsets, closed forms and a general optimiser."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from estimation.setup.test_expert_covariance import LCMM
from inference.test_likelihoods import FINEST, FULL, growth, lcmm_model, ragged, somewhere
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit

import memoe_ppl as mm
from memoe_ppl.cli.arguments import parser
from memoe_ppl.estimation.setup.parameters import values

EVERY_KIND = {"beta[1, t]": 0.3, "beta[0, a]": -1, "sigma[1]": 0.8, "alpha[1, g]": 0.5}
EVERY_KIND |= {"kappa[t, w]": 0.2}
NUMBERS = ["estimate", "std_error", "lower", "upper", "df"]


@pytest.fixture(scope="module")
def pbc():
    return mm.datasets.pbc()


@pytest.fixture(scope="module")
def flat(pbc):
    return lcmm_model(2).replace(fixed={"beta[1, years]": 0}).fit(pbc, n_starts=2)


def test_a_fixed_slope_is_an_offset(sleep):
    held = mm.LMM("Reaction ~ Days + (1 + Days | Subject)", fixed={"beta[0, Days]": 7}).fit(sleep)
    offset = mm.LMM("Reaction ~ offset(7 * Days) + (1 + Days | Subject)", labels="subject").fit(
        sleep
    )
    assert held.n_parameters == offset.n_parameters == 5
    assert held.bic == pytest.approx(offset.bic, abs=1e-6)
    for kind in ("small-sample", "sandwich", "model"):
        ours, theirs = held.summary(kind), offset.summary(kind)
        assert ours.loc["beta[0, Days]"].dropna().to_dict() == {"estimate": 7, "note": "fixed"}
        pd.testing.assert_frame_equal(
            ours.drop("beta[0, Days]")[NUMBERS], theirs[NUMBERS], rtol=1e-3
        )
    np.testing.assert_allclose(held.loo().pointwise, offset.loo().pointwise, atol=0.01)


def test_a_fixed_shared_term_and_kappa_are_offsets_in_a_mixture(pbc):
    options = {"gate": "~ female", "expert_covariance": "proportional"}
    fixed = {"beta[1, age]": 0.1, "kappa[years, trt]": 0.02, "kappa[Intercept, trt]": 0}
    formula = "log_bili ~ years + {} + (1 + years | id)"
    held = growth(
        formula.format("age"), 2, shared_terms="age", random_mean="~ trt", fixed=fixed, **options
    ).fit(pbc, n_starts=2)
    offset = growth(formula.format("offset(0.1 * age + 0.02 * years * trt)"), 2, **options).fit(
        pbc, n_starts=2
    )
    assert held.aic == pytest.approx(offset.aic, abs=1e-6)
    ours, theirs = held.summary(), offset.summary()
    assert set(ours.index[ours.note == "fixed"]) == {*fixed, "beta[0, age]"}
    assert "Entries of kappa fixed at 0, as aliased with beta: 2." in held.notes
    pd.testing.assert_frame_equal(ours.loc[theirs.index, NUMBERS], theirs[NUMBERS], rtol=1e-3)


def test_fixed_entries_of_each_kind_against_a_general_optimiser():
    rng = np.random.default_rng(0)
    t, label = rng.uniform(2000, 2010, 300), rng.random(300) < 0.3
    y = np.where(label, 5, 2 * (t - 2005)) + np.where(label, 0.5, 1.5) * rng.normal(size=300)
    fixed = {"beta[0, t]": 0, "sigma[0]": 0.6, "alpha[1, t]": 0}
    options = {"labels": "subject", "subject": "id", "gate": "~ t", "gate_prior_sd": None}
    fit = mm.MoE("y ~ t", 2, fixed=fixed, **options).fit({"y": y, "t": t, "id": np.arange(300)})

    def loss(p):
        line = stats.norm.pdf(y, p[1] + p[2] * (t - 2005), p[3])
        return -np.log(expit(-p[4]) * stats.norm.pdf(y, p[0], 0.6) + expit(p[4]) * line).sum()

    best = minimize(loss, [5, 0, 2, 1.5, 1])
    assert fit.n_parameters == 5 and fit.log_likelihood == pytest.approx(-best.fun, abs=1e-6)
    steps = 1e-4 * np.eye(5)
    bend = [
        [sum(i * j * loss(best.x + i * a + j * b) for i in (1, -1) for j in (1, -1)) for a in steps]
        for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(np.array(bend) / 4e-8)))
    names = ["beta[0, Intercept]", "beta[1, t]", "sigma[1]", "alpha[1, Intercept]"]
    table = fit.summary("model").loc[names]
    np.testing.assert_allclose(table.estimate, best.x[[0, 2, 3, 4]], atol=1e-4)
    np.testing.assert_allclose(table.std_error, errors[[0, 2, 3, 4]], rtol=1e-3)


def test_a_class_without_slope_equals_lcmms_posfix(flat):
    peer, table = LCMM["pbc_2_flat"], flat.summary("model")
    assert flat.log_likelihood == pytest.approx(peer["log_likelihood"], abs=1e-4)
    names = ["alpha[1, Intercept]", "alpha[1, female]"]
    names += [f"beta[{k}, {term}]" for term in ("Intercept", "years") for k in (1, 0)]
    names += ["beta[0, age]"]
    np.testing.assert_allclose(table.estimate[names], peer["estimates"][:7], atol=1e-4)
    errors = table.std_error[names].fillna(0)
    np.testing.assert_allclose(errors, peer["standard_errors"][:7], rtol=0.005)


def test_the_values_hold_wherever_theta_is():
    problem, design, theta = somewhere(FULL.replace(fixed=EVERY_KIND))
    p, likelihood = values(problem, theta), problem.likelihood(design)
    assert p["beta"][1, 1] == 0.3 and (p["beta"][:, 2] == -1).all()
    assert (p["sigma"][1], p["alpha"][1, 1], p["kappa"][1, 1]) == (pytest.approx(0.8), 0.5, 0.2)
    free, _, _ = somewhere(FULL)
    same = values(free, problem.coordinates.project(theta))
    for name, value in p.items():
        np.testing.assert_allclose(value, same[name], atol=1e-12)
    point, steps = likelihood(theta), 1e-5 * np.eye(len(theta))
    pairs = [(likelihood(theta + step), likelihood(theta - step)) for step in steps]
    slopes = [(up.value - down.value) / 2e-5 for up, down in pairs]
    bends = [(down.gradient - up.gradient) / 2e-5 for up, down in pairs]
    np.testing.assert_allclose(point.gradient, slopes, atol=1e-5, rtol=1e-6)
    np.testing.assert_allclose(point.information, bends, atol=1e-5, rtol=1e-6)


@pytest.mark.slow
def test_row_labels_equal_the_programs_trace_and_sweeps_keep_the_values():
    fixed = {"beta[1, t]": 0.3, "sigma[0]": 0.8, "alpha[1, t]": 0.5, "kappa[Intercept, w]": 0.2}
    model = mm.MEMoE("y ~ t + offset(a) + (1 | id)", 2, random_mean="~ w", fixed=fixed)
    problem, design, theta = somewhere(model)
    fast, general = problem.likelihood(design), problem.program_likelihood(design)
    ours, theirs = fast(theta, FINEST), general(theta, FINEST)
    for name in ("value", "gradient", "information", "squared_scores"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-6)
    on = problem.coordinates.project(theta)
    end = fast.free.short(on, fast.responsibilities(on), problem.coordinates.plane.along).theta
    np.testing.assert_allclose(end, problem.coordinates.project(end), atol=1e-9)
    assert fast.value(end) > fast.value(on)


def test_experts_told_apart_keep_their_numbers_whichever_is_larger(flat, pbc):
    other = flat.model.replace(fixed={"beta[0,years]": 0}).fit(pbc, n_starts=1)
    assert other.log_likelihood == pytest.approx(flat.log_likelihood, abs=1e-6)
    np.testing.assert_allclose(other.params.beta, flat.params.beta[::-1], atol=1e-4)
    assert flat.params.beta[1, 1] == 0 and flat.responsibilities.mean().iloc[1] > 0.6
    assert flat.n_parameters == 10


@pytest.mark.parametrize(
    ("fixed", "kinds"),
    [
        ({"beta[1, t]": 0}, [0, 1, 0]),
        ({"beta[0, t]": 0, "beta[2, t]": 0}, [0, 1, 0]),
        ({"sigma[0]": 1, "sigma[2]": 2}, [0, 1, 2]),
        ({"beta[1, a]": 1, "kappa[t, w]": 0}, [0, 0, 0]),
        ({"alpha[1, g]": 0, "alpha[2, g]": 0}, [0, 0, 0]),
        ({"alpha[2, g]": 1}, [0, 1, 2]),
    ],
)
def test_which_experts_may_change_places(fixed, kinds):
    assert somewhere(FULL.replace(fixed=fixed))[0].coordinates.kinds.tolist() == kinds


def test_one_start_finds_which_group_each_value_belongs_to():
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(80), 4)
    t, slopes = np.tile(np.arange(4.0), 80), np.array([3.0, -3, 6, 0])
    y = slopes[ids % 4] * t + rng.normal(size=80)[ids] + 0.3 * rng.normal(size=320)
    model = growth("y ~ t + (1 | id)", 4, fixed={f"beta[{k}, t]": s for k, s in enumerate(slopes)})
    fit = model.fit({"y": y, "t": t, "id": ids}, n_starts=1)
    assert (fit.class_probabilities.to_numpy().argmax(1) == np.arange(80) % 4).all()


def test_a_start_carries_over_in_both_directions(flat, pbc):
    free = flat.model.replace(fixed=None).fit(pbc, start=flat)
    assert free.starts.screened[0] == pytest.approx(flat.log_likelihood, abs=1e-6)
    assert free.log_likelihood > flat.log_likelihood and free.n_parameters == 11
    flattest = int(np.abs(free.params.beta.sel(term="years")).argmin("expert"))
    held = flat.model.replace(fixed={f"beta[{flattest}, years]": 0}).fit(pbc, start=free)
    assert held.log_likelihood == pytest.approx(flat.log_likelihood, abs=1e-6)


@pytest.mark.slow
@pytest.mark.warns("SeparationWarning", "SingularInformationWarning")
def test_a_start_grows_through_models_that_lack_the_fixed_expert(flat, pbc):
    one = lcmm_model(1).fit(pbc)
    grown = lcmm_model(3).replace(fixed={"beta[2, years]": 0}).fit(pbc, start=one)
    assert grown.converged and grown.params.beta[2, 1] == 0
    assert grown.log_likelihood > flat.log_likelihood


def test_a_candidate_that_lacks_the_expert_is_listed(flat, pbc):
    with pytest.warns(mm.errors.FailedReplicateWarning, match="has 1 expert, numbered from 0"):
        choice = mm.select_experts(flat.model, pbc, [1, 2], n_starts=2)
    assert choice.best == 2 and choice.table.bic[2] == pytest.approx(flat.bic)


def test_the_model_stays_a_value():
    given = {"beta[0, t]": np.float32(1), "sigma[1]": 2}
    model = mm.MEMoE("y ~ t + (1 | id)", fixed=given)
    same = model.replace(fixed=dict(reversed(given.items())))
    given["sigma[1]"] = 3
    assert model.fixed == {"beta[0, t]": 1, "sigma[1]": 2}
    assert len({model, same, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)}) == 1
    assert model != model.replace(fixed=given) and eval(repr(model), {"MEMoE": mm.MEMoE}) == model
    assert model.replace(fixed={}) == mm.MEMoE("y ~ t + (1 | id)")
    with pytest.raises(TypeError):
        model.fixed["sigma[1]"] = 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": ["beta[0, t]"]}, "must be a dict"),
        ({"fixed": {"cov_u[t, t]": 1}}, "single entries of beta, alpha, kappa and sigma"),
        ({"fixed": {"beta[0, t]": np.nan}}, "finite number, not nan"),
        ({"fixed": {"beta[0, t]": "1"}}, "finite number, not '1'"),
        ({"fixed": {"sigma[0]": 0}}, "above 0"),
        ({"fixed": {"sigma[0]": 1e-9}}, "cannot be told from a collapsed variance"),
        ({"fixed": {"beta[0, tt]": 0}}, r"nearest are 'beta\[0, t\]'"),
        ({"fixed": {"beta[3, t]": 0}}, "has 3 experts, numbered from 0"),
        ({"fixed": {"alpha[0, g]": 1}}, "the gate's reference"),
        ({"fixed": {"kappa[t, Intercept]": 1}}, "aliased with beta"),
        ({"fixed": {"beta[0, a]": 1, "beta[2, a]": 2}}, "one parameter under shared_terms"),
        ({"fixed": {"beta[0, t]": 1, "beta[0,t]": 2}}, "they are one parameter"),
        ({"fixed": {"sigma[0]": 1, "sigma[1]": 2}, "shared_variance": True}, "shared_variance"),
        ({"fixed": {"sigma[0]": 1}, "family": "poisson"}, "this model has no sigma"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises(mm.DataError, match=message):
        FULL.replace(**options).fit(ragged(0).assign(y=lambda d: np.floor(np.exp(d.y))))


def test_the_commands_options(capsys):
    command = ["fit", "a.csv", "y ~ t", "--out", "o", "--fixed", "beta[0, I(t == 1)]=-2"]
    options = parser().parse_args([*command, "--fixed", "sigma[1] = 3", "--expert", "3"])
    assert options.fixed == {"beta[0, I(t == 1)]": -2, "sigma[1]": 3} and options.experts == 3
    with pytest.raises(SystemExit):
        parser().parse_args([*command, "sigma[1]"])
    assert "NAME=VALUE" in capsys.readouterr().err
