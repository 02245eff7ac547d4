"""Independent calculations in plain NumPy and SciPy, and other tools' results."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import linear_sum_assignment
from scipy.special import log_softmax, logsumexp

FIXTURES = Path(__file__).parent / "fixtures"
PEERS = json.loads((FIXTURES / "peers.json").read_text())


def arrays(params):
    return {name: value.to_numpy() for name, value in params.items()}


def label_terms(p, y, x, z, w, gate=None):
    """Every labelling of one subject's rows: labels, log weight times density, and y's law."""
    log_gate = log_softmax((x if gate is None else gate) @ p["alpha"].T, axis=1)
    for labels in itertools.product(range(len(p["beta"])), repeat=len(y)):
        labels = list(labels)
        mean = (x * p["beta"][labels]).sum(1) + z @ p["kappa"] @ w
        cov = z @ p["cov_u"] @ z.T + np.diag(p["sigma"][labels] ** 2)
        prior = log_gate[range(len(y)), labels].sum()
        yield labels, prior + stats.multivariate_normal.logpdf(y, mean, cov), mean, cov


def exact_log_marginal(p, y, x, z, w, gate=None):
    return logsumexp([term[1] for term in label_terms(p, y, x, z, w, gate)])


def short_parts(rows):
    """y, x, z and w of one subject of the short-series design."""
    ones = np.ones((len(rows), 1))
    return rows.y.to_numpy(), np.column_stack([ones, rows.x]), ones, np.ones(1)


def exact_forecast(p, past, x_new):
    """The next response of a short-series subject, as weights, means and deviations."""
    y, x, z, w = short_parts(past)
    gate = np.exp(log_softmax(p["alpha"] @ [1, x_new]))
    tau, parts = p["cov_u"][0, 0], []
    for _, log_weight, mean, cov in label_terms(p, y, x, z, w):
        pull = np.linalg.solve(cov, z[:, 0]) * tau
        for k, share in enumerate(gate):
            centre = p["beta"][k] @ [1, x_new] + pull @ (y - mean)
            variance = tau - tau * pull.sum() + p["sigma"][k] ** 2
            parts.append((np.exp(log_weight) * share, centre, np.sqrt(variance)))
    weights, means, sds = np.array(parts).T
    return weights / weights.sum(), means, sds


def matched(params, truth):
    """The order of the fitted experts that lies nearest the truth."""
    distance = ((truth["beta"][:, None] - params["beta"].to_numpy()) ** 2).sum(-1)
    return linear_sum_assignment(distance)[1]


def two_regimes(seed, n_subjects=120, visits=8):
    """Well-separated experts with the short-series design's columns; `u` and `expert` are kept."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(n_subjects), visits)
    x, u = rng.normal(size=len(ids)), rng.normal(size=n_subjects)[ids]
    expert = (rng.logistic(size=len(ids)) < 2 * x).astype(int)
    mean = np.where(expert, 4 - x, x) + u
    y = mean + np.where(expert, 0.7, 0.4) * rng.normal(size=len(ids))
    return pd.DataFrame({"id": ids, "x": x, "y": y, "mean": mean, "u": u, "expert": expert})


def cr2(y, x, subject, cov_u, sigma):
    """Bell and McCaffrey's errors and degrees of freedom with a random intercept, from the rows."""
    groups = [np.flatnonzero(subject == i) for i in np.unique(subject)]
    y, x = y.copy(), x.copy()
    for at in groups:
        root = np.linalg.cholesky(cov_u + sigma**2 * np.eye(len(at)))
        y[at], x[at] = np.linalg.solve(root, y[at]), np.linalg.solve(root, x[at])
    bread = np.linalg.inv(x.T @ x)
    residuals, loads = y - x @ bread @ (x.T @ y), []
    for at in groups:
        sizes, axes = np.linalg.eigh(np.eye(len(at)) - x[at] @ bread @ x[at].T)
        loads.append(axes / np.sqrt(sizes) @ axes.T @ x[at] @ bread)
    pairs = list(zip(groups, loads, strict=True))
    errors = np.sqrt(sum((residuals[at] @ load) ** 2 for at, load in pairs))
    own = np.array([(load**2).sum(0) for load in loads]).T
    fitted = np.array([load.T @ x[at] for at, load in pairs]).swapaxes(0, 1)
    covariances = (np.diag(d) - f @ bread @ f.T for d, f in zip(own, fitted, strict=True))
    return errors, np.array([np.trace(c) ** 2 / (c**2).sum() for c in covariances])


def panel(subjects, visits):
    """Ids from 0, each at the times 0, 1, ..."""
    t = np.tile(np.arange(float(visits)), subjects)
    return pd.DataFrame({"id": np.arange(subjects).repeat(visits), "t": t})
