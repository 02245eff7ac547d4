"""A Gaussian growth mixture or linear mixed model at many values of theta, with nothing compiled.

In a subject's `Summaries`, given its class, q rows have covariance M = L L' + sigma^2 I with
L = z root, and the others sigma^2 I. The tests hold this equal to the program's trace.
"""

from typing import NamedTuple

import numpy as np

from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.setup.parameters import site_values
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.inference.integration.integrand import LOG_2PI
from memoe_ppl.inference.integration.posterior import pick_by_weight
from memoe_ppl.inference.likelihoods.subjects.growth_summaries import summarise
from memoe_ppl.inference.standard_columns import Standardised
from memoe_ppl.running import in_threads, progress_bar
from memoe_ppl.sampling.draws.subjects import Units

_IN_CACHE = 2**15  # entries of an array [thetas, K, S]


def is_gaussian(problem: Problem) -> bool:
    """Whether this is the built-in program, with normal responses that are not censored."""
    return problem.spec.has_closed_form and problem.density.quadratic


def has_closed_form(problem: Problem) -> bool:
    spec = problem.spec
    return is_gaussian(problem) and (spec.label_process.by_subject or spec.n_experts == 1)


class _GrowthTerms(NamedTuple):
    """Each ends in the axes [thetas, K, S], where K may be 1 and so may S."""

    log_joint: np.ndarray  # of the responses and the class
    sigma: np.ndarray
    loading: np.ndarray  # [q, q, ...] L
    factor: np.ndarray  # [q, q, ...] the lower Cholesky factor of M
    residual: np.ndarray  # [q, ...]


class Growth:
    def __init__(self, solution: Solution) -> None:
        design, self.problem = solution.design, solution.problem
        y, w = design.y - design.offset, design.w[design.subject]
        x = np.hstack([design.x, *(column[:, None] * w for column in design.z.T)])
        columns = x, design.z, design.gate, design.subject, np.zeros(0), design.weights
        data = summarise(Standardised(design.y, y, *columns, log_scale=0.0))
        self.counts, self.gate = data.counts, data.gate.T
        self.z, self.rows = (
            np.ascontiguousarray(np.moveaxis(part, 0, -1))
            for part in (data.z, np.concatenate([data.between, data.within], 1))
        )
        self.at_once = max(_IN_CACHE // (len(self.counts) * self.problem.spec.n_experts), 1)

    def log_marginals(self, thetas: np.ndarray) -> np.ndarray:
        """[thetas, S]."""
        chunks = [thetas[chunk] for chunk in self._chunks(len(thetas))]
        return np.vstack(list(in_threads(lambda c: _log_sum(self._terms(c).log_joint), chunks)))

    def units(self, thetas: np.ndarray, rng: np.random.Generator, progress: bool | None) -> Units:
        shape, chunks = (len(thetas), len(self.counts)), self._chunks(len(thetas))
        units = Units(np.empty(shape), np.empty((*shape, len(self.z))), np.empty(shape, np.int16))
        jobs = list(zip((thetas[c] for c in chunks), rng.spawn(len(chunks)), strict=True))
        with progress_bar(progress, "Integrating", units.classes.size) as bar:
            for chunk, found in zip(chunks, in_threads(self._draw, jobs), strict=True):
                for whole, part in zip(units, found, strict=True):
                    whole[chunk] = part
                bar.update(found.classes.size)
        return units

    def _chunks(self, count: int) -> list[slice]:
        return [slice(start, start + self.at_once) for start in range(0, count, self.at_once)]

    @np.errstate(all="ignore")  # hopeless parameters give NaN, which the callers act on
    def _terms(self, thetas: np.ndarray) -> _GrowthTerms:
        found, q = site_values(self.problem, thetas), len(self.z)
        beta, sigma = found["beta"], found["sigma"][..., None]
        (n, k, _), root = beta.shape, roots(found)
        kappa = found["kappa"].reshape(n, 1, -1).repeat(k, 1)
        contrast = np.concatenate([-beta, -kappa, np.ones((n, k, 1))], -1).reshape(n * k, -1)
        residual = (contrast @ self.rows).reshape(len(self.rows), n, k, -1)
        loading = np.einsum("nkbc,abs->acnks", root, self.z)

        factor, variance = np.zeros((q, q, *residual.shape[1:])), sigma**2
        for a in range(q):
            for b in range(a + 1):
                rest = (loading[a] * loading[b]).sum(0) - (factor[a, :b] * factor[b, :b]).sum(0)
                factor[a, b] = rest / factor[b, b] if b < a else np.sqrt(rest.clip(0) + variance)
        squares = _square(_solve(factor, residual[:q])) + _square(residual[q:]) / variance
        log_det = np.log(np.einsum("aa...->a...", factor)).sum(0)
        log_det += (self.counts - q) * np.log(sigma)
        logits = found["alpha"] @ self.gate
        log_gate = logits - _log_sum(logits)[:, None]
        log_joint = log_gate - log_det - 0.5 * (squares + LOG_2PI * self.counts)
        return _GrowthTerms(log_joint, sigma, loading, factor, residual[:q])

    def _draw(self, job: tuple[np.ndarray, np.random.Generator]) -> Units:
        """A draw from the prior, moved by what it leaves of the residual, is a posterior draw."""
        terms, rng = self._terms(job[0]), job[1]
        log_marginal = _log_sum(terms.log_joint)
        classes = pick_by_weight(np.exp(terms.log_joint.swapaxes(0, 1) - log_marginal), rng)
        e, noise = rng.normal(size=(2, len(self.z), len(classes), 1, len(self.counts)))
        left = terms.residual - (terms.loading * e).sum(1) - terms.sigma * noise
        white = _solve(terms.factor, left)
        e = e + (_solve(terms.factor, terms.loading) * white[:, None]).sum(0)
        e = np.take_along_axis(e, classes[None, :, None], 2)[:, :, 0]
        labels = (
            classes if self.problem.spec.label_process.by_subject else np.full_like(classes, -1)
        )
        return Units(log_marginal, np.moveaxis(e, 0, -1), labels)


def roots(found: dict[str, np.ndarray]) -> np.ndarray:
    """Sigma's root among `site_values`, [thetas, K or 1, q, q]."""
    root = found["scale_u"]
    return root if root.ndim == 4 else root[:, None]


def _solve(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    """By forward substitution along the first axis of `right`."""
    solved = np.empty((*right.shape[:-3], *factor.shape[2:]))
    for a in range(len(factor)):
        solved[a] = (right[a] - sum(factor[a, b] * solved[b] for b in range(a))) / factor[a, a]
    return solved


def _square(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("a...,a...->...", vectors, vectors)


@np.errstate(all="ignore")
def _log_sum(values: np.ndarray) -> np.ndarray:
    """Over the experts; several times quicker than SciPy's."""
    top = values.max(1)
    return top + np.log(np.exp(np.maximum(values - top[:, None], -200)).sum(1))
