"""The paper's algorithm against a line-by-line reading of its formulas."""

import numpy as np
import pandas as pd
import pytest
from reference import arrays, matched
from scipy import optimize, stats
from scipy.special import log_softmax, logsumexp, softmax

import memoe_ppl as mm
from memoe_ppl.estimation.setup.parameters import values
from memoe_ppl.inference.laplace_em import routine


def sweep_by_hand(p, design):
    y, x, z, w, subject = design.y, design.x, design.z, design.w, design.subject
    precision, k = np.linalg.inv(p["cov_u"]), len(p["beta"])
    log_pi = log_softmax(x @ p["alpha"].T, axis=1)

    def log_terms(at, u):
        return log_pi[at] + stats.norm.logpdf(
            y[at, None], x[at] @ p["beta"].T + (z[at] @ u)[:, None], p["sigma"]
        )

    modes, inverses, gamma = [], [], np.zeros((len(y), k))
    for i in range(len(w)):
        at, centre = subject == i, p["kappa"] @ w[i]

        def minus_h(u, at=at, centre=centre):
            return (u - centre) @ precision @ (u - centre) / 2 - logsumexp(
                log_terms(at, u), 1
            ).sum()

        modes.append(optimize.minimize(minus_h, centre, jac="3-point", tol=1e-9).x)
        gamma[at] = softmax(log_terms(at, modes[-1]), axis=1)
        inverses.append(np.linalg.inv(precision + z[at].T * (gamma[at] @ p["sigma"] ** -2) @ z[at]))
    u, inverses = np.array(modes), np.array(inverses)

    def gate_score(free):
        logits = x @ np.vstack([0 * free[:2], free.reshape(-1, 2)]).T
        return ((gamma - softmax(logits, axis=1)).T @ x)[1:].ravel()

    alpha = optimize.root(gate_score, p["alpha"][1:].ravel(), tol=1e-12).x.reshape(-1, 2)
    rest = y - (z * u[subject]).sum(1)
    beta = np.array([np.linalg.solve(x.T * g @ x, x.T * g @ rest) for g in gamma.T])
    unknown = np.einsum("ja,jab,jb->j", z, inverses[subject], z)
    variance = (gamma * ((rest[:, None] - x @ beta.T) ** 2 + unknown[:, None])).sum(0) / gamma.sum(
        0
    )
    kappa = u.T @ w @ np.linalg.inv(w.T @ w)
    gaps = u - w @ kappa.T
    cov_u = gaps.T @ gaps / len(w) + inverses.mean(0)
    alpha = np.vstack([[0, 0], alpha])
    return {
        "beta": beta,
        "alpha": alpha,
        "sigma": np.sqrt(variance),
        "kappa": kappa,
        "cov_u": cov_u,
    }


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    ids = rng.permutation(np.repeat(np.arange(25), rng.integers(6, 14, 25)))
    (a, b, t), w, u = rng.normal(size=(3, len(ids))), rng.normal(size=25), rng.normal(size=(2, 25))
    y = np.where(rng.logistic(size=len(ids)) < a, 4 * b, a - 3 * b) + 0.8 * rng.normal(
        size=len(ids)
    )
    y += (1 + w + 0.7 * u[0])[ids] + 0.5 * u[1][ids] * t
    data = pd.DataFrame({"id": ids, "a": a, "b": b, "t": t, "w": w[ids], "y": y})
    model = mm.MEMoE("y ~ 0 + a + b + (1 + t | id)", 2, random_mean="~ w", gate_prior_sd=None)
    return model.fit(data, method="laplace-em")


def test_one_sweep_follows_the_paper(fit):
    solution = fit._solution
    problem, engine = solution.problem, solution.objective
    theta = solution.theta + 0.04 * np.random.default_rng(1).normal(size=len(solution.theta))
    data = engine.sweep_data()
    after = routine.sweep(data, theta[None], engine.highest_modes(data, theta)).theta[0]
    expected = sweep_by_hand(values(problem, theta), solution.design)
    for name, value in values(problem, after).items():
        np.testing.assert_allclose(value, expected[name], atol=2e-6, err_msg=name)


def test_the_method_ends_at_the_papers_fixed_point(fit):
    assert fit.converged
    for name, value in sweep_by_hand(arrays(fit.params), fit._solution.design).items():
        np.testing.assert_allclose(value, fit.params[name], atol=1e-5, err_msg=name)


@pytest.mark.may_warn("LocalOptimumWarning")
def test_the_finish_removes_the_bias_on_short_series():
    simulation = mm.datasets.short_series(2000)
    model, truth = mm.ReMoE(simulation.formula, 2), simulation.truth
    exact, paper = (
        model.fit(simulation.data, method=m, n_starts=4) for m in ("quadrature", "laplace-em")
    )
    for fit, unbiased in (exact, True), (paper, False):
        order, p, se = (
            matched(fit.params, truth),
            arrays(fit.params),
            arrays(exact.standard_errors()),
        )
        z = [
            (p["beta"][order] - truth["beta"]) / se["beta"][matched(exact.params, truth)],
            (p["sigma"][order] - truth["sigma"]) / se["sigma"][matched(exact.params, truth)],
            (np.diff(p["alpha"][order], axis=0) - truth["alpha"][1]) / se["alpha"][1],
            (p["cov_u"] - 1) / se["cov_u"],
        ]
        assert (max(np.abs(part).max() for part in z) < 3) == unbiased
    assert exact.log_likelihood > paper.log_likelihood + 10
