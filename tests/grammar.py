"""Programs drawn at random, and their joint density by the engine and by NumPyro itself."""

import contextlib
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density
from scipy import stats

import memoe_ppl as mm
from memoe_ppl.estimation.setup.parameters import values
from memoe_ppl.estimation.setup.problem import Problem, subject_values
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.model import read_design
from memoe_ppl.program import factors

CUTS, HALVES = np.array([-1.0, 0.5]), np.array([0.5, 0.5])
RESPONSES = {
    "real": lambda z: z,
    "above -9": lambda z: z,
    "positive": np.exp,
    "from zero": lambda z: np.maximum(z, 0),
    "unit": lambda z: 1 / (1 + np.exp(-z)),
    "count": lambda z: np.round(np.abs(2 * z)),
    "binary": lambda z: 1.0 * (z > 0),
    "level": lambda z: 1.0 * np.digitize(z, CUTS),
}
LAWS = {  # from a location and a scale
    "Normal": ("real", dist.Normal),
    "StudentT": ("real", lambda m, s: dist.StudentT(4.0, m, s)),
    "Laplace": ("real", dist.Laplace),
    "Uniform": ("real", lambda m, s: dist.Uniform(m - 9 * s, m + 9 * s)),
    "Mixture": (
        "real",
        lambda m, s: dist.MixtureGeneral(
            dist.Categorical(HALVES),
            [dist.Normal(m, s), dist.Uniform(m - s, m + s)],
            support=constraints.real,
        ),
    ),
    "Truncated": ("above -9", lambda m, s: dist.TruncatedNormal(m, s, low=-9.0)),
    "LogNormal": ("positive", dist.LogNormal),
    "Gamma": ("positive", lambda m, s: dist.Gamma(1 / s, jnp.exp(-m) / s)),
    "Hurdle": ("from zero", lambda m, s: dist.HurdleLogNormal(0.4, m, s)),
    "Beta": ("unit", lambda m, s: dist.BetaProportion(jax.nn.sigmoid(m), 1 / s)),
    "Poisson": ("count", lambda m, s: dist.Poisson(jnp.exp(m))),
    "ZeroInflated": ("count", lambda m, s: dist.ZeroInflatedPoisson(s / (1 + s), jnp.exp(m))),
    "NegativeBinomial": ("count", lambda m, s: dist.NegativeBinomial2(jnp.exp(m), s)),
    "Bernoulli": ("binary", lambda m, s: dist.Bernoulli(logits=m)),
    "Ordered": ("level", lambda m, s: dist.OrderedLogistic(m, CUTS)),
    "Categorical": ("level", lambda m, s: dist.Categorical(logits=m[..., None] * np.arange(3))),
}
CONSTRAINTS = {
    "real": (constraints.real, [0.3, -0.2]),
    "positive": (constraints.positive, [0.3, 2.0]),
    "softplus": (constraints.softplus_positive, [0.3, 2.0]),
    "below": (constraints.less_than(1.0), [0.3, -0.2]),
    "unit": (constraints.unit_interval, 0.4),
    "bounds": (constraints.interval(np.array([0.0, -3]), np.array([1.0, 9])), [0.5, 1.0]),
    "simplex": (constraints.simplex, [0.2, 0.3, 0.5]),
    "ordered": (constraints.ordered_vector, [-0.3, 0.4]),
    "cholesky": (constraints.lower_cholesky, [[1.0, 0], [0.2, 0.5]]),
    "correlation": (constraints.corr_matrix, [[1.0, 0.2], [0.2, 1]]),
    "whole": (constraints.nonnegative_integer, 1.0),
}


class Heavy(dist.MultivariateNormal):
    def log_prob(self, value):
        return dist.MultivariateStudentT(3.0, self.loc, self.scale_tril).log_prob(value)


def normal(root, kind=dist.MultivariateNormal):
    return kind(jnp.zeros(root.shape[-1]), scale_tril=root)


EFFECTS = {  # from Sigma's root, and a number for each subject
    "plain": lambda root, a: normal(root),
    "covariance": lambda root, a: dist.MultivariateNormal(a[:, None] + 0 * root[0], root @ root.T),
    "diagonal": lambda root, a: dist.Normal(0.0, jnp.diag(root)).to_event(1),
    "by subject": lambda root, a: normal(root * jnp.exp(a)[:, None, None]),
    "by term": lambda root, a: normal(root * (1 + jnp.arange(len(root)))),
    "full matrix": lambda root, a: normal(root + 0.3),
    "subclass": lambda root, a: normal(root, Heavy),
    "Student": lambda root, a: dist.StudentT(4.0, 0.0, jnp.diag(root)).to_event(1),
}
FACTORS = {  # of the parameters and the data
    "ridge": lambda p, data: -0.5 * p["beta"] ** 2,
    "Gamma": lambda p, data: dist.Gamma(2.0, 1.0).log_prob(p["sigma"]),
    "root": lambda p, data: dist.Exponential(2.0).log_prob(jnp.diag(p["scale_u"])).sum(),
    "corner of root": lambda p, data: dist.Normal(0.3, 1.0).log_prob(p["scale_u"][-1, 0]),
    "Uniform": lambda p, data: dist.Uniform(-1.0, 1.0).log_prob(p["beta"][0, 1]),
    "own": lambda p, data: dist.HalfCauchy(1.0).log_prob(jnp.ravel(p["own"])[0]),
    "robust": lambda p, data: jnp.logaddexp(-1.0, dist.Uniform(0, 0.5).log_prob(p["sigma"][0])),
    "of the data": lambda p, data: -((data.x @ p["beta"][0]) ** 2).mean(),
    "of their size": lambda p, data: -len(data.y) * p["sigma"][0],
}
HANDLERS = {
    "none": contextlib.nullcontext,
    "scale": lambda: handlers.scale(scale=3.0),
    "scope": lambda: handlers.scope(prefix="a", hide_types=["plate"]),
    "block": lambda: handlers.block(hide=["f0"]),
    "substitute": lambda: handlers.substitute(data={"own": 0.5}),
    "mask": lambda: handlers.mask(mask=False),
    "plate": lambda: numpyro.plate("twice", 2, dim=-3),
    "condition": lambda: handlers.condition(data={"expert": 0}),
    "reparam": lambda: handlers.reparam(config={"y": LocScaleReparam(0.0)}),
}
GATES = ("logits", "logits", "simplex", "reads u", "unnormalised")
SECOND = (None, None, "Poisson", "Ordered", "Normal", "Uniform")  # the law of a second outcome


def choices(seed):
    rng = np.random.default_rng(seed)

    def pick(options, rare=0):
        """The last `rare` options are ones that the engine refuses."""
        options = list(options)
        weights = np.where(np.arange(len(options)) < len(options) - rare, 1, 0.15)
        return options[rng.choice(len(options), p=weights / weights.sum())]

    return {
        "law": pick(LAWS),
        "constraint": pick(CONSTRAINTS, 1),
        "effects": pick(EFFECTS, 3),
        "factors": [(pick(FACTORS, 2), pick(HANDLERS, 4)) for _ in range(pick([0, 1, 1, 2]))],
        "around_y": pick(HANDLERS) if rng.random() < 0.15 else "none",
        "gate": pick(GATES, 1),
        "second": pick(SECOND),
        "labels": pick(["observation", "subject"]),
        "k": pick([1, 2, 3]),
        "bar": pick(["1 |", "1 + t |", "1 + t ||"]),
        "constant": rng.normal(0, 0.3, 2),
    }


def program_of(law, constraint, effects, factors, around_y, gate, second, labels, constant, **_):
    helper = jax.jit(lambda x: x @ constant)

    def program(data, k):
        q, (bounds, start) = data.z.shape[1], CONSTRAINTS[constraint]
        p = {
            "beta": numpyro.param("beta", jnp.zeros((k, 2))),
            "sigma": numpyro.param("sigma", jnp.ones(k), constraint=constraints.positive),
            "scale_u": numpyro.param("scale_u", jnp.eye(q), constraint=constraints.lower_cholesky),
            "own": numpyro.param("own", jnp.array(start), constraint=bounds),
        }
        for number, (factor, handler) in enumerate(factors):
            with HANDLERS[handler]():
                numpyro.factor(f"f{number}", FACTORS[factor](p, data))
        subjects, rows = numpyro.plate("subjects", len(data.w)), numpyro.plate("rows", len(data.y))
        with subjects:
            u = numpyro.sample("u", EFFECTS[effects](p["scale_u"], data.subject_covariates["a"]))
        with HANDLERS[around_y]():
            if gate in ("logits", "reads u"):
                logits = data.gate @ numpyro.param("alpha", jnp.zeros((k, data.gate.shape[1]))).T
                own = u[:, :1] if labels == "subject" else u[data.subject, :1]
                chances = {"logits": logits + (gate == "reads u") * own * jnp.arange(k)}
            else:
                total = constraints.simplex if gate == "simplex" else constraints.unit_interval
                chances = {
                    "probs": numpyro.param("pi", jnp.ones(k + 1) / (k + 1), constraint=total)
                }
                chances["probs"] = chances["probs"][1:] + chances["probs"][0] / k
            with subjects if labels == "subject" else rows:
                expert = numpyro.sample("expert", dist.Categorical(**chances))
            expert = expert[..., data.subject] if labels == "subject" else expert
            mean = (data.x * p["beta"][expert]).sum(-1) + (data.z * u[data.subject]).sum(-1)
            mean, scale = mean + helper(data.x) + 0.1 * jnp.sum(p["own"]), p["sigma"][expert]
            with rows:
                numpyro.sample("y", LAWS[law][1](mean, scale), obs=data.y)
                if second:
                    numpyro.sample("y2", LAWS[second][1](mean / 2, scale), obs=data.observed["y2"])

    return program


@compiled("density")
def _engine(density, theta, constants, batch, e):
    location, root = density.effects(theta, constants, batch)
    terms = density.local(theta, constants, batch).terms(e.T[:, None])
    gate, rows = terms.log_gate[:, 0], terms.log_density[:, 0]
    u, volume = location + (root * e[:, None]).sum(-1), jnp.linalg.slogdet(root)[1] + 0 * e[:, 0]
    return (
        (rows, (u, volume, gate.T))
        if density.labels.by_subject
        else (rows + gate, (u, volume, 0 * u))
    )


def both_densities(seed, **changes):
    """The engine's joint log density and NumPyro's, at random parameters, effects and labels."""
    chosen, rng = choices(seed) | changes, np.random.default_rng([seed, 1])
    table = pd.DataFrame({"id": np.arange(60) % 11, "t": rng.normal(1, 1, 60)})
    table["a"] = rng.normal(0, 0.3, 11)[table.id]
    for column, law in ("y", chosen["law"]), ("y2", chosen["second"] or "Normal"):
        table[column] = RESPONSES[LAWS[law][0]](rng.normal(size=60))
    program, k = program_of(**chosen), chosen["k"]
    settings = {"labels": chosen["labels"], "observed": ["y2"] * bool(chosen["second"])}
    model = mm.ReMoE(
        f"y ~ t + ({chosen['bar']} id)", k, program=program, subject_covariates="~ a", **settings
    )
    encoder, design = read_design(model, table)
    problem = Problem.of(model._spec, encoder, design)
    target, density = problem.program_target(design), problem.density
    theta = problem.coordinates.start + 0.3 * rng.normal(size=problem.layout.size)
    theta[problem.layout.root_diagonal] *= rng.choice([-1, 1], density.n_random)

    everyone, e = np.arange(11), rng.normal(size=(11, density.n_random))
    kernel = target.bind(_engine, theta)
    by_row = target.panel.add_by_row(lambda *a: kernel(*a)[0], everyone, e)
    u, volume, gate = target.panel.map(lambda *a: kernel(*a)[1], everyone, e)
    expert = rng.integers(k, size=11 if density.labels.by_subject else 60)
    ours = stats.norm.logpdf(e).sum() - volume.sum()
    ours += by_row[range(60), expert[design.subject] if density.labels.by_subject else expert].sum()
    ours += gate[everyone, expert].sum() if density.labels.by_subject else 0
    own = factors.Factors.of(target)
    ours += factors.log_priors(density, own, own.raw(theta[None]))[0]

    params = values(problem, theta)
    params["scale_u"] = np.linalg.cholesky(params.pop("cov_u"))
    whole = [LAWS[law or "Normal"][0] == "level" for law in (chosen["law"], chosen["second"])]
    y, y2 = (
        table[c].to_numpy(int if w else float) for c, w in zip(("y", "y2"), whole, strict=True)
    )
    columns = subject_values(design, design.gate) if density.labels.by_subject else design.gate
    data = mm.Data(y, design.x, design.z, columns, design.w, design.subject, design.offset, {})
    a = subject_values(design, design.subject_covariates)[:, 0]
    data = data._replace(observed={"y2": y2}, subject_covariates={"a": a})
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Out-of-support")
        data, known = jax.tree.map(jnp.asarray, (data, params | {"u": u, "expert": expert}))
        return float(ours), float(log_density(program, (data, k), {}, known)[0])


def outcome(seed, **changes):
    """ "equal", "both impossible", "refused" with the site named, or else what went wrong."""
    try:
        ours, theirs = both_densities(seed, **changes)
    except mm.ProgramError as error:
        named = re.search(r"(Site|site|Factor|Parameter) '[\w/]+'", str(error))
        return "refused" if named else f"refused without a site: {error}"
    if ours == theirs == -np.inf:
        return "both impossible"
    return "equal" if abs(ours - theirs) < 1e-6 + 1e-10 * abs(theirs) else f"{ours} != {theirs}"
