"""Programs that observe more than y: a time to event, or a second outcome."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import memoe_ppl as mm
from memoe_ppl.estimation.setup.parameters import values
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.inference.integration.modes import Peaks, distinct_modes
from memoe_ppl.model import read_design
from memoe_ppl.prediction.conditioning.posterior_mean import posterior_mean
from models import joint_dropout, shared_dropout
from models.template import template
from models.two_outcomes import two_outcomes

PBC = mm.datasets.pbc(outcomes=True)
SOME = PBC[PBC.id <= 40]
EVENT = {"subject_observed": ["futime", "died"], "subject_covariates": "~ age"}
JOINT = mm.ReMoE(
    "log_bili ~ years + age + (1 + years | id)",
    labels="subject",
    shared_terms="age",
    shared_variance=True,
    program=joint_dropout.joint_dropout,
    **EVENT,
)
SHARED = mm.MEMoE(
    "log_bili ~ years + (1 | id)",
    random_mean="~ trt",
    program=shared_dropout.shared_dropout,
    **EVENT,
)
TWO = mm.MEMoE(
    "log_bili ~ years + (1 | id)",
    random_mean="~ trt",
    labels="subject",
    program=two_outcomes,
    observed="albumin",
    further_effects="albumin",
)


def somewhere(model, data):
    """The model's problem at arbitrary parameters, and those in the user's units."""
    encoder, design = read_design(model, data)
    problem = Problem.of(model._spec, encoder, design)
    start = problem.coordinates.start
    theta = start + 0.2 * np.random.default_rng(0).normal(size=len(start))
    return problem, design, theta, values(problem, theta)


def on_a_grid(p, rows):
    """For one subject of SHARED: u, log p(u, data), each row's P(expert | u, y), and H(t, u)."""
    u = np.linspace(-8, 8, 16001)
    x = np.column_stack([np.ones(len(rows)), rows.years])
    mean = x @ p["beta"].T + u[:, None, None]
    each = stats.norm.logpdf(rows.log_bili.to_numpy()[:, None], mean, p["sigma"])
    each += np.log(softmax(x @ p["alpha"].T, axis=1))
    time, died, age = rows[["futime", "died", "age"]].iloc[0]
    scale = p["scale"] * np.exp(-(u * p["link"][0] + age * p["log_hr"][0]) / p["shape"])
    law = stats.weibull_min(p["shape"], scale=scale)
    event = 0 if np.isnan(time) else law.logpdf(time) if died else law.logsf(time)
    centre = p["kappa"][0, 1] * rows.trt.iloc[0]
    prior = stats.norm.logpdf(u, centre, np.sqrt(p["cov_u"][0, 0])) + np.log(u[1] - u[0])
    return u, logsumexp(each, 2).sum(1) + event + prior, softmax(each, axis=2), law


def test_a_hazard_that_depends_on_u_against_a_grid():
    data = SOME.assign(futime=SOME.futime.mask(SOME.id == 2))
    with pytest.warns(mm.errors.MissingDataWarning, match="'futime' is missing for 1 subject"):
        problem, design, theta, p = somewhere(SHARED, data)
    grids = [on_a_grid(p, rows) for _, rows in data.groupby("id")]
    found = problem.likelihood(design).log_marginals(theta)
    np.testing.assert_allclose(found, [logsumexp(grid[1]) for grid in grids], atol=3e-4)

    chance = posterior_mean(problem, theta, design, shared_dropout.event_by(16.0), False)
    expected = [
        1 - (1 - died) * softmax(joint) @ np.exp(law.logsf(16.0) - law.logsf(time))
        for (_, joint, _, law), time, died in zip(
            grids, *data.groupby("id")[["futime", "died"]].first().to_numpy().T, strict=True
        )
    ]
    assert np.isnan(chance[1])
    np.testing.assert_allclose(chance, expected, atol=1e-3)

    def both(site, data):
        return (site["expert"] == 1) & (site["u"][data.subject, 0] > 0.3)

    expected = [(softmax(joint) * (u > 0.3)) @ gamma[..., 1] for u, joint, gamma, _ in grids]
    found = posterior_mean(problem, theta, design, both, True)
    np.testing.assert_allclose(found, np.concatenate(expected), atol=3e-3)


def test_two_outcomes_with_gaps_against_the_multivariate_normal():
    data = SOME.assign(albumin=SOME.albumin.mask((SOME.index % 3 == 0) | (SOME.id == 4)))
    problem, design, theta, p = somewhere(TWO, data)
    expected = []
    for _, rows in data.groupby("id"):
        x, n = np.column_stack([np.ones(len(rows)), rows.years]), len(rows)
        y, z = np.append(rows.log_bili, rows.albumin), np.repeat(np.eye(2), n, axis=0)
        seen, classes = ~np.isnan(y), np.log(softmax(p["alpha"][:, 0]))
        for k in range(2):
            mean = np.append(x @ p["beta"][k], x @ p["beta2"][k])[seen]
            mean += z[seen] @ p["kappa"] @ [1, rows.trt.iloc[0]]
            noise = np.diag(np.repeat([p["sigma"][k], p["sigma2"][k]], n) ** 2)
            covariance = (z @ p["cov_u"] @ z.T + noise)[np.ix_(seen, seen)]
            classes[k] += stats.multivariate_normal.logpdf(y[seen], mean, covariance)
        expected.append(logsumexp(classes))
    assert abs(p["cov_u"][0, 1]) > 1e-3
    np.testing.assert_allclose(problem.likelihood(design).log_marginals(theta), expected, atol=3e-4)


def test_an_event_on_a_row_without_a_measurement_is_kept():
    last = SOME.groupby("id").tail(1).assign(log_bili=np.nan)
    data = pd.concat([SOME.assign(futime=np.nan, died=pd.NA), last], ignore_index=True)
    with pytest.warns(mm.errors.MissingDataWarning, match="log_bili: 40"):
        design = read_design(SHARED, data)[1]
    np.testing.assert_array_equal(design.observed, SOME[["futime", "died"]])
    np.testing.assert_array_equal(design.table[["futime", "died"]], design.observed)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"died": SOME.status}, "Subject 1 has futime = 1.09514, died = 2"),
        ({"futime": SOME.futime.mask(SOME.id == 3, 0)}, "Subject 3 has futime = 0"),
        ({"futime": SOME.years + 1}, "'futime' varies within"),
        ({"age": SOME.years**2}, "'age' varies within"),
        ({"died": SOME.died.map({0: "no", 1: "yes"})}, "'died' holds text"),
        ({"futime": np.inf}, "'futime' holds inf"),
        ({"died": np.nan}, "'died' is missing in every"),
    ],
)
def test_bad_observed_columns(change, message):
    with pytest.raises(mm.DataError, match=message):
        SHARED.fit(SOME.assign(**change))


def with_a_site(plate, law, observe):
    def program(data, n_experts):
        with numpyro.handlers.trace() as trace:
            template(data, n_experts)
        size = len(data.y if plate == "rows" else data.w)
        with numpyro.plate(plate, size, dim=-1):
            numpyro.sample("more", law(trace["expert"]["value"]), obs=observe(data))

    return program


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"program": template, "observed": "albumin"}, "no site reads it"),
        (
            {"program": with_a_site("rows", lambda k: dist.Normal(), lambda d: d.y)},
            "reads no observed column",
        ),
        (
            {
                "program": with_a_site(
                    "subjects", lambda k: dist.Normal(1.0 * k), lambda d: d.subject_observed["died"]
                ),
                "subject_observed": "died",
            },
            "the labels belong to rows",
        ),
        (
            {
                "program": lambda d, k: template(d._replace(offset=d.observed["albumin"]), k),
                "observed": "albumin",
            },
            "Site 'y' depends on the observed column 'albumin'",
        ),
    ],
)
def test_programs_that_misuse_observed_columns(settings, message):
    with pytest.raises(mm.ProgramError, match=message):
        mm.MEMoE("log_bili ~ years + (1 | id)", **settings).fit(SOME)


def test_observed_columns_need_a_program():
    with pytest.raises(mm.DataError, match="subject_observed= is for a program"):
        mm.MEMoE("y ~ t + (1 | id)", subject_observed="died")


def test_data_is_still_a_tuple_of_eight():
    data = mm.Data(*range(7), {"b": 1, "a": 2}, observed={"c": 3})._replace(y=9)
    assert list(data) == [9, *range(1, 7), {"b": 1, "a": 2}] and data.observed == {"c": 3}


@pytest.fixture(scope="module")
def joint():
    return JOINT.fit(PBC)


@pytest.mark.slow
def test_the_joint_model_equals_lcmm(joint):
    """Jointlcmm(log_bili ~ years + age, mixture = ~ years, random = ~ years, ng = 2, survival =
    Surv(futime, died) ~ age, hazard = "Weibull") in lcmm 2.2.2, whose shape is a square."""
    assert joint.log_likelihood == pytest.approx(-1902.837, abs=2e-3) and joint.n_parameters == 15
    table = joint.summary("model")
    expected = {"log_hr[age]": (0.55376, 0.11227), "beta[1, years]": (0.35270, 0.02522)}
    expected["shape[0]"] = 1.74794**2, 2 * 1.74794 * 0.12149
    for name, pair in expected.items():
        np.testing.assert_allclose(table.loc[name, ["estimate", "std_error"]].tolist(), pair, 2e-3)
    assert np.bincount(joint.class_probabilities.to_numpy().argmax(1)).tolist() == [201, 111]


@pytest.mark.slow
def test_forecasts_of_the_joint_model(joint, tmp_path):
    """A new subject, alive at 2 years, by Bayes' rule over the classes."""
    seen = PBC[(PBC.id == 9) & (PBC.years <= 2)].assign(id=999, futime=2.0, died=0)
    p = {name: value.to_numpy() for name, value in joint.params.items()}
    x = np.column_stack([np.ones(len(seen)), seen.years, seen.age])
    covariance = x[:, :2] @ p["cov_u"] @ x[:, :2].T + p["sigma"][0] ** 2 * np.eye(len(x))
    gaps = seen.log_bili.to_numpy() - p["beta"] @ x.T

    def survival(t):
        return np.exp(-((t / p["scale"]) ** p["shape"]) * np.exp(p["log_hr"][0] * x[0, 2]))

    classes = softmax(p["alpha"][:, 0]) * stats.multivariate_normal.pdf(gaps, cov=covariance)
    classes *= survival(2) / (classes @ survival(2))
    joint.save(tmp_path / "fit.nc", draws=10)
    fit = mm.load(tmp_path / "fit.nc", program=JOINT.program)
    chance = fit.posterior_mean(joint_dropout.event_by(6.0), seen)
    assert chance[999] == pytest.approx(classes @ (1 - survival(6) / survival(2)), abs=1e-3)

    row = np.array([1, 4.0, x[0, 2]])
    effects = p["cov_u"] @ x[:, :2].T @ np.linalg.solve(covariance, gaps.T)
    new = pd.DataFrame({"id": [999], "years": 4.0, "age": row[2]})
    expected = classes @ (p["beta"] @ row + row[:2] @ effects)
    assert fit.predict(new, history=seen).item() == pytest.approx(expected, abs=1e-3)
    scored = new.assign(log_bili=2.0)
    alone = fit.log_score(scored, history=seen)
    assert fit.log_score(scored.assign(futime=5.0, died=1), history=seen).equals(alone)


@pytest.mark.slow
def test_a_history_replaces_the_trainings_follow_up(joint):
    rows, alive = PBC[PBC.id == 9], {"futime": 8.0, "died": 0}
    new, contact = rows.tail(1).assign(years=9.0), pd.DataFrame({"id": [9], **alive})
    expected = joint.predict(new.assign(id=999), history=rows.assign(id=999, **alive)).item()
    assert abs(expected - joint.predict(new).item()) > 0.05
    with pytest.warns(mm.errors.MissingDataWarning):
        found = joint.predict(new, history=contact.reindex(columns=PBC.columns))
    assert found.item() == pytest.approx(expected)
    with pytest.raises(mm.DataError, match="changes 'futime' for subject 9, but lacks 'died'"):
        joint.predict(new, history=new.assign(years=7.0, futime=8.0).drop(columns="died"))


def test_a_start_lost_in_a_huge_hazard_leaves_the_other_modes_alone():
    huge = np.eye(2) + 1e23 * np.outer([1, 3], [1, 3]) - np.diag([0, 1e9])
    precision = np.array([[[[4.0, 1], [1, 2]], huge]])
    modes = distinct_modes(Peaks(np.zeros((1, 2, 2)), precision, np.array([[-3.0, -1e22]])))
    np.testing.assert_allclose(modes.root, np.linalg.cholesky(precision[:, 0]))


@pytest.mark.slow
def test_the_classes_of_the_joint_model_on_its_own_event(joint):
    p, died = joint.class_probabilities, PBC.groupby("id").died.first()
    np.testing.assert_allclose(joint.compare_classes("died").table["estimate"], died @ p / p.sum())


@pytest.mark.slow
def test_the_predictive_check_draws_classes_given_the_follow_up(joint):
    """The median of the last bin's rows, from their mixture of normals."""
    p = {name: values.to_numpy() for name, values in joint.params.items()}
    rows = PBC[PBC.years > PBC.years.quantile(0.9, "lower")]
    time, died, age, t = rows[["futime", "died", "age", "years"]].to_numpy(float).T[..., None]
    law = stats.weibull_min(p["shape"], scale=p["scale"] * np.exp(-age * p["log_hr"] / p["shape"]))
    share = softmax(p["alpha"][:, 0] + np.where(died, law.logpdf(time), law.logsf(time)), axis=1)
    z = np.hstack([np.ones_like(t), t])
    sd = np.sqrt(((z @ p["cov_u"]) * z).sum(1, keepdims=True) + p["sigma"] ** 2)
    median = joint.predictive_check("years").loc["median", "simulated"].iloc[-1]
    below = share * stats.norm.cdf(median, np.hstack([z, age]) @ p["beta"].T, sd)
    assert below.sum(1).mean() == pytest.approx(0.5, abs=0.02)
