"""The gate's probabilities for new rows, with intervals."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import scipy.stats
from jax import Array

from memoe_ppl.design import Design
from memoe_ppl.estimation.parameters import jacobians, values
from memoe_ppl.estimation.problem import take_rows
from memoe_ppl.estimation.solution import Solution
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.program.density import Affine, ProgramDensity


def gate_probabilities(
    solution: Solution, new: Design, level: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Estimates and interval ends, each [rows, K].

    The intervals are Wald intervals for each expert's log-odds against all the others.
    """
    log_gate, slopes = _log_gate(solution, new)
    k = log_gate.shape[1]
    if k == 1:
        return np.exp(log_gate), np.exp(log_gate), np.exp(log_gate)
    others = np.where(np.eye(k, dtype=bool), -np.inf, log_gate[:, None])
    log_odds = log_gate - scipy.special.logsumexp(others, axis=2)
    contrast = np.eye(k) - scipy.special.softmax(others, axis=2)
    variance = np.einsum("nka,nab,nkb->nk", contrast, slopes, contrast)
    half = scipy.stats.norm.ppf((1 + level) / 2) * np.sqrt(np.maximum(variance, 0))
    expit = scipy.special.expit
    return np.exp(log_gate), expit(log_odds - half), expit(log_odds + half)


def _log_gate(solution: Solution, new: Design) -> tuple[np.ndarray, np.ndarray]:
    """Log probabilities [rows, K], and the covariance [rows, K, K] of logits that give them."""
    problem, theta, root = solution.problem, solution.theta, solution.covariances.root
    if problem.spec.program is None:
        slope = jacobians(problem, theta)["alpha"] @ root
        logits = new.gate @ values(problem, theta)["alpha"].T
        moved = np.einsum("ng,kgp->nkp", new.gate, slope, optimize=True)
        return scipy.special.log_softmax(logits, axis=1), moved @ moved.swapaxes(1, 2)
    rows = np.arange(len(new.y))
    target = problem.program_target(take_rows(new, rows, rows))
    kernel = target.bind(_program_gate, theta)
    return target.panel.map(lambda batch: kernel(batch, root), rows)


@compiled("density")
def _program_gate(
    density: ProgramDensity, theta: Array, constants: Affine, batch: Batch, root: Array
) -> tuple[Array, Array]:
    data = density.data(batch)
    log_gate, along = jax.linearize(
        lambda theta: density.log_gate(density.trace(theta, constants, data), data), theta
    )
    moved = jax.vmap(along)(root.T)
    return log_gate.T, jnp.einsum("pan,pbn->nab", moved, moved)
