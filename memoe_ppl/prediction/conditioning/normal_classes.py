"""A Gaussian growth mixture's subjects given their rows, in closed form.

Given its class a subject's effects e have a normal posterior, so nothing is integrated or compiled.
The tests hold this equal to quadrature on the program's trace.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax

from memoe_ppl.design import Design
from memoe_ppl.estimation.setup.parameters import site_values
from memoe_ppl.estimation.setup.problem import Problem, subject_values
from memoe_ppl.inference.integration.panel import add_runs

_STEP = 1e-5  # in standardised theta; central differences then have about ten digits
_LEAST_LOG = -200.0  # of a class's probability, so that a mean given the class stays defined


class Classes(NamedTuple):
    log_probability: np.ndarray  # [S, K]
    mean: np.ndarray  # [S, K, q] of e
    covariance: np.ndarray  # [S, K, q, q]

    @property
    def probability(self) -> np.ndarray:
        return np.exp(np.maximum(self.log_probability, _LEAST_LOG))


def has_normal_classes(problem: Problem) -> bool:
    spec = problem.spec
    return spec.has_closed_form and spec.label_process.by_subject and problem.density.quadratic


def normal_classes(problem: Problem, theta: np.ndarray, design: Design) -> Classes:
    return _given_rows(site_values(problem, theta), design)


def class_slopes(problem: Problem, theta: np.ndarray, design: Design) -> np.ndarray:
    """The slopes in theta of log p(class | y) and then of E[e | y, class], [S, K, 1 + q, P]."""
    sites = site_values(problem, theta + np.multiply.outer([_STEP, -_STEP], np.eye(len(theta))))

    def at(side: int, place: int) -> np.ndarray:
        found = _given_rows({name: value[side, place] for name, value in sites.items()}, design)
        return np.concatenate([found.log_probability[..., None], found.mean], axis=-1)

    return np.stack([at(0, p) - at(1, p) for p in range(len(theta))], axis=-1) / (2 * _STEP)


def _given_rows(sites: dict[str, np.ndarray], design: Design) -> Classes:
    order, counts = np.argsort(design.subject, kind="stable"), np.bincount(design.subject)
    k, q, sigma = len(sites["sigma"]), design.z.shape[1], sites["sigma"]

    def by_subject(values: np.ndarray) -> np.ndarray:
        return add_runs(values[order], np.cumsum(counts) - counts)

    # In units of sigma_k: residual = loading e + noise, with e and the noise standard normal.
    beta = sites.get("beta", np.zeros((k, 0)))
    kappa = sites.get("kappa", np.zeros((q, design.w.shape[1])))
    shift = design.offset + (design.z * (design.w @ kappa.T)[design.subject]).sum(1)
    residual = ((design.y - shift)[:, None] - design.x @ beta.T) / sigma
    roots = np.broadcast_to(sites.get("scale_u", np.eye(q)), (k, q, q))
    loading = (design.z @ roots).swapaxes(0, 1) / sigma[:, None]
    precision = np.eye(q) + by_subject(loading[..., None] * loading[..., None, :])
    covariance = np.linalg.inv(precision)
    mean = np.linalg.solve(precision, by_subject(loading * residual[..., None])[..., None])[..., 0]
    noise = residual - (loading * mean[design.subject]).sum(-1)
    squares = by_subject(noise**2) + (mean**2).sum(-1) + np.linalg.slogdet(precision)[1]
    logits = subject_values(design, design.gate) @ sites["alpha"].T
    log_joint = logits - counts[:, None] * np.log(sigma) - 0.5 * squares
    return Classes(log_softmax(log_joint, axis=1), mean, covariance)
