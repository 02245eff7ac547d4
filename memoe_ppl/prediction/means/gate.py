"""The gate's probabilities for new rows, with intervals."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from memoe_ppl.design import Design
from memoe_ppl.design.encoding.arrays import take_rows
from memoe_ppl.estimation.diagnosis.findings import Finding
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.setup.parameters import jacobians, values
from memoe_ppl.estimation.uncertainty.standard_errors import errors_of
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.program.density import Affine, ProgramDensity

_ROWS_AT_ONCE = 8192
_LOG2_POINTS = 11  # of the average over u; a gate that is a step in u is then right to about 0.002


def gate_probabilities(
    solution: Solution, findings: list[Finding], new: Design, level: float, kind: str
) -> np.ndarray:
    """Estimates, lower ends and upper ends side by side, [rows, 3 K].

    The intervals are Wald intervals for each expert's log-odds against all the others.
    """
    k = solution.problem.spec.n_experts
    if k == 1:
        return np.ones((len(new.y), 3))
    solution.problem.density.refuse_ordered_rows("gate_probabilities")
    rows = place = np.arange(len(new.y))
    if solution.problem.spec.has_closed_form:
        _, rows, place = np.unique(new.gate, axis=0, return_index=True, return_inverse=True)
    parts = _log_gates(solution, new, rows)
    return np.vstack([_intervals(solution, findings, *part, level, kind) for part in parts])[
        place.ravel()
    ]


def _intervals(
    solution: Solution,
    findings: list[Finding],
    log_gate: np.ndarray,
    slopes: np.ndarray,
    level: float,
    kind: str,
) -> np.ndarray:
    k = log_gate.shape[1]
    others = np.where(np.eye(k, dtype=bool), -np.inf, log_gate[:, None])
    log_odds = log_gate - scipy.special.logsumexp(others, axis=2)
    slope = (np.eye(k) - scipy.special.softmax(others, axis=2)) @ slopes
    error, df, _ = errors_of(solution, slope, kind)
    half = error * scipy.stats.t.ppf((1 + level) / 2, np.inf if kind == "model" else df)
    for finding in findings:
        if finding.rules_out is not None:
            half[finding.rules_out(slope)] = np.nan
        half[:, list(finding.experts) if k > 2 or not finding.experts else slice(None)] = np.nan
    expit = scipy.special.expit
    return np.hstack([np.exp(log_gate), expit(log_odds - half), expit(log_odds + half)])


def _log_gates(
    solution: Solution, new: Design, rows: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Log probabilities [rows, K], and the derivatives [rows, K, P] of logits that give them."""
    problem, theta = solution.problem, solution.theta
    for part in np.split(rows, range(_ROWS_AT_ONCE, len(rows), _ROWS_AT_ONCE)):
        if problem.spec.has_closed_form:
            logits = new.gate[part] @ values(problem, theta)["alpha"].T
            slopes = np.tensordot(new.gate[part], jacobians(problem, theta)["alpha"], (1, 1))
            yield scipy.special.log_softmax(logits, axis=1), slopes
        else:
            target = problem.program_target(take_rows(new, part, part))
            yield target.panel.map(target.bind(_program_gate, theta), np.arange(len(part)))


@compiled("density")
def _program_gate(
    density: ProgramDensity, theta: Array, constants: Affine, batch: Batch
) -> tuple[Array, Array]:
    """For subjects of one row each. A gate that reads u is averaged over the distribution of u."""
    data, q = density.data(batch), density.n_random

    def at(e: Array) -> tuple[Array, Array]:
        effects = jnp.broadcast_to(e, (batch.slots, q))

        def gate_at(theta: Array) -> Array:
            return density.label_prior(
                density.trace(theta, constants, data, effects), data
            ).log_gate

        log_gate, along = jax.linearize(gate_at, theta)
        return log_gate.T, jax.vmap(along)(jnp.eye(len(theta))).T

    def add(total: tuple[Array, Array], e: Array) -> tuple[tuple[Array, Array], None]:
        log_gate, slopes = at(e)
        log_sum = jnp.logaddexp(total[0], log_gate)
        share = jnp.where(jnp.isfinite(log_gate), jnp.exp(log_gate - log_sum), 0)[..., None]
        return (log_sum, total[1] + jnp.where(share > 0, share * (slopes - total[1]), 0)), None

    try:  # vmap refuses to leave out an axis on which the result depends
        return jax.vmap(at, out_axes=None)(jnp.zeros((1, q)))
    except ValueError:
        cube = scipy.stats.qmc.Sobol(q, scramble=False).random_base2(_LOG2_POINTS)
        points = scipy.special.ndtri(cube + 0.5 / len(cube))
    (log_sum, slopes), _ = jax.lax.scan(add, at(points[0]), points[1:])
    return log_sum - np.log(len(points)), slopes
