"""A setting changes the likelihood, or is refused by name."""

import functools
import itertools

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from reference import panel

import memoe_ppl as mm
from memoe_ppl.estimation.setup.ignored import unread_columns
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.model import read_design
from memoe_ppl.program.memoe import memoe
from models.growth_curve import growth_curve
from models.neural_gate import neural_gate
from models.template import template


def simulated():
    rng, d = np.random.default_rng(0), panel(30, 5)
    d["a"], d["b"] = rng.normal(size=(2, 30))[:, d.id]
    return d.assign(o=rng.uniform(size=150), y=rng.poisson(np.exp(1 + 0.2 * d.t + 0.3 * d.a)) + 1)


DATA = simulated()
FORMULA = "y ~ t + (1 | id)"


def problem_of(model, data=DATA):
    encoder, design = read_design(model, data)
    return Problem.of(model._spec, encoder, design), encoder, design


def constant_gate(data, n_experts):
    template(data._replace(gate=np.ones(data.gate.shape)), n_experts)


def no_kappa(data, n_experts):
    with numpyro.handlers.block(hide=["kappa"]):
        template(data._replace(w=data.w[:, :0]), n_experts)


def forty_trials(data, n_experts):
    memoe(data._replace(bounds=np.full((len(data.y), 1), 40.0)), n_experts, "binomial")


CURVE = {"program": growth_curve, "labels": "subject"}
POISSON = functools.partial(memoe, family="poisson")


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        (FORMULA, {"program": template, "family": "student_t"}, "family='student_t' has no effect"),
        (FORMULA, {"program": template, "family": "poisson"}, "distribution Normal"),
        (FORMULA, {"program": POISSON, "family": "negative_binomial"}, "distribution Poisson"),
        ("y ~ t + offset(o) + (1 | id)", CURVE, "never reads data.offset"),
        (FORMULA, CURVE | {"random_mean": "~ a"}, "random_mean= has no effect for 'a'"),
        (FORMULA, {"program": constant_gate, "gate": "~ a"}, "gate= has no effect for 'a'"),
        (FORMULA, {"program": neural_gate, "gate_prior_sd": 2}, "gate_prior_sd= has no effect"),
        ("y ~ 1 + (1 + t | id)", {"program": no_kappa}, "no parameter 'kappa'"),
        (
            "cbind(y, y) ~ t + (1 | id)",
            {"program": forty_trials, "family": "binomial"},
            "data.bounds",
        ),
        (FORMULA, {"program": no_kappa}, None),
        (FORMULA, {"program": POISSON, "family": "poisson"}, None),
        (FORMULA, {"program": POISSON}, None),
        (FORMULA, {"program": constant_gate}, None),
        (FORMULA, CURVE, None),
        (FORMULA, {"program": neural_gate, "gate_prior_sd": None}, None),
    ],
)
def test_only_what_contradicts_a_program_is_refused(formula, settings, message):
    model = mm.MEMoE(formula, **settings)
    if message is None:
        assert problem_of(model)[0].density.distribution in ("Normal", "Poisson")
        return
    with pytest.raises(mm.ProgramError, match=message):
        model.fit(DATA)


def test_a_random_effect_that_no_site_reads_is_refused():
    def program(data, n_experts):
        beta = numpyro.param("beta", np.zeros((n_experts, 2)))
        with numpyro.plate("subjects", len(data.w)):
            u = numpyro.sample("u", dist.Normal(np.zeros(2)).to_event(1))
        with numpyro.plate("rows", len(data.y)):
            k = numpyro.sample("expert", dist.Categorical(logits=np.zeros(n_experts)))
            mean = (data.x * beta[k]).sum(-1) + u[data.subject, 0]
            numpyro.sample("y", dist.Normal(mean), obs=data.y)

    with pytest.raises(mm.ProgramError, match="random effect of 't' has no effect"):
        mm.ReMoE("y ~ t + (1 + t | id)", program=program).fit(DATA)


def test_columns_that_a_program_never_reads_are_named():
    problem, encoder, _ = problem_of(mm.ReMoE("y ~ a + t + (1 | id)", covariates="~ o", **CURVE))
    formula, covariates = unread_columns(problem.spec, encoder, problem.density)
    assert "never reads 'a' of the formula" in formula and "'o' of covariates=" in covariates


def test_covariates_without_a_program_are_named():
    with pytest.warns(mm.errors.IgnoredSettingWarning, match="not adjusted for 'o'"):
        mm.LMM(FORMULA, labels="subject", covariates="~ o").fit(DATA)


SETTINGS = {
    "gate": "~ b",
    "random_mean": "~ a",
    "family": "student_t",
    "censor": (2, None),
    "labels": "subject",
    "shared_terms": "t",
    "shared_variance": True,
    "expert_covariance": "separate",
    "fixed": {"beta[1, Intercept]": 1.5},
    "gate_prior_sd": 0.5,
    "offset": " + offset(o)",
}


@functools.cache
def objective(program, names):
    """At a point that depends only on the number of parameters; or the refusal."""
    settings = {name: SETTINGS[name] for name in names}
    formula = FORMULA + settings.pop("offset", "")
    try:
        problem, _, design = problem_of(mm.MEMoE(formula, program=program, **settings))
    except (mm.DataError, mm.ProgramError) as error:
        return str(error)
    start = problem.coordinates.start
    theta = problem.coordinates.project(start + 0.2 * np.sin(1 + np.arange(len(start))))
    return problem.likelihood(design).value(theta)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("program", "names"),
    [
        *((None, pair) for pair in itertools.combinations(SETTINGS, 2)),
        *((growth_curve, ("labels", name)) for name in SETTINGS if name != "labels"),
    ],
)
def test_each_of_a_pair_of_settings_counts(program, names):
    both = objective(program, frozenset(names))
    if isinstance(both, str):
        assert any(name in both for name in names)
        return
    for name in names:
        alone = objective(program, frozenset([name]))
        assert isinstance(alone, str) or abs(both - alone) > 1e-4


def test_the_manuals_defaults_can_be_passed():
    nothing = ["gate", "censor", "shared_terms", "fixed", "program", "covariates", "observed"]
    nothing += ["subject_covariates", "subject_observed", "further_effects", "subject"]
    defaults = {"family": "gaussian", "labels": "observation", "shared_variance": False}
    defaults |= {"expert_covariance": "shared", "gate_prior_sd": 10, **dict.fromkeys(nothing)}
    for kind in mm.MEMoE, mm.ReMoE:
        assert kind(FORMULA, n_experts=2, **defaults) == kind(FORMULA)


def test_a_repeated_offset_counts_once():
    def fitted(right):
        return mm.LMM(f"y ~ t + {right} + (1 | id)", labels="subject").fit(DATA).log_likelihood

    assert fitted("offset(o) + offset( o )") == fitted("offset(o)") != fitted("offset(o + o)")
    assert fitted("offset(o) + offset(2*o) + offset(2 * o)") == pytest.approx(fitted("offset(3*o)"))


def test_the_remedy_for_a_masked_site_works():
    def masked(data, n_experts):
        with numpyro.plate("rows", len(data.y)):
            numpyro.sample("expert", dist.Categorical(logits=np.zeros(n_experts)))
            numpyro.sample("y", dist.Normal().mask(data.y > 1), obs=data.y)

    with pytest.raises(mm.ProgramError, match="set what it hid to NaN"):
        mm.MoE("y ~ t", subject="id", program=masked).fit(DATA)
    with pytest.warns(mm.errors.MissingDataWarning):
        fit = mm.LMM(FORMULA, labels="subject").fit(DATA.assign(y=DATA.y.where(DATA.y > 1)))
    assert fit.n_rows == (DATA.y > 1).sum()
