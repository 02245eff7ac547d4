"""Each expert's mean over the population of subjects, with intervals."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.special
from jax import Array

from memoe_ppl.design import Design, Transform
from memoe_ppl.design.encoding.arrays import take_rows
from memoe_ppl.estimation.diagnosis.findings import Finding
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.setup.parameters import jacobians, values
from memoe_ppl.estimation.uncertainty.standard_errors import errors_of
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.prediction.means.points import curved_part, warn_of_scale
from memoe_ppl.prediction.predictive.averaging import Rule, expert_integrals, rule_for
from memoe_ppl.prediction.predictive.expectation import MeanIntegrals
from memoe_ppl.program import tracing
from memoe_ppl.program.density import Affine, ProgramDensity

_AT_ONCE = 2**23  # derivatives held at a time


class _Means(NamedTuple):
    estimate: np.ndarray  # [rows, K]
    slope: np.ndarray  # [rows, K, P] in theta
    low: np.ndarray | float  # the ends of its range
    high: np.ndarray | float
    stray: np.ndarray  # [rows, K] the probability of values that no y gives


def population_means(
    solution: Solution,
    findings: list[Finding],
    new: Design,
    level: float,
    kind: str,
    transform: Transform | None,
) -> np.ndarray:
    """Estimates, lower ends and upper ends side by side, [rows, 3 K].

    The mean is E[y | expert], over the distribution of u. The intervals are Wald intervals on a
    scale where the mean has no bounds: its own, the logarithm's or the logit's.
    """
    density, rows = solution.problem.density, np.arange(len(new.y))
    curved = curved_part(solution, transform)
    closed = solution.problem.spec.has_closed_form and density.linear and curved is None
    tables, strays = [], []
    pieces = -(-len(rows) * density.n_experts * len(solution.theta) // _AT_ONCE)
    for part in np.array_split(rows, min(pieces, len(rows))):
        design = take_rows(new, part, part)
        means = _linear(solution, design) if closed else _traced(solution, design, curved)
        tables.append(_with_intervals(solution, findings, means, level, kind))
        strays.append(means.stray)
    estimate, lower, upper = np.concatenate(tables, axis=1)
    if curved is not None:
        warn_of_scale(solution, curved, ~np.isnan(estimate).any(1), np.vstack(strays).max(1))
    elif transform is not None:
        estimate = transform.inverse(estimate)
        lower, upper = np.sort(transform.inverse(np.stack([lower, upper])), axis=0)
    return np.hstack([estimate, lower, upper])


def _with_intervals(
    solution: Solution, findings: list[Finding], means: _Means, level: float, kind: str
) -> np.ndarray:
    estimate, slope, low, high, _ = means
    known = np.isfinite(estimate) & np.isfinite(slope).all(-1)
    slope = np.where(known[..., None], slope, 0)
    size = np.abs(slope).max(-1, initial=np.finfo(float).tiny)  # squares would leave the range
    slope = slope / size[..., None]
    # Degrees of freedom are costly, and rows at scheduled visits repeat.
    distinct, place = np.unique(slope.reshape(size.size, -1), axis=0, return_inverse=True)
    error, df, _ = (part[place].reshape(size.shape) for part in errors_of(solution, distinct, kind))
    half = size * error * scipy.stats.t.ppf((1 + level) / 2, np.inf if kind == "model" else df)
    half[~known] = np.nan
    for finding in findings:
        if finding.rules_out is not None:
            half[finding.rules_out(slope)] = np.nan
        half[:, list(finding.experts)] = np.nan
    with np.errstate(all="ignore"):
        steps, above, below = np.stack([-half, half]), estimate - low, high - estimate
        logit = np.log(above / below) + steps * (1 / above + 1 / below)
        ends = np.select(
            [steps == 0, np.isfinite(above + below), np.isfinite(above), np.isfinite(below)],
            [
                estimate,
                low + (high - low) * scipy.special.expit(logit),
                low + above * np.exp(steps / above),
                high - below * np.exp(-steps / below),
            ],
            estimate + steps,
        )
    return np.stack([estimate, *np.where(np.isnan(ends).any(0), np.nan, ends)])


def _linear(solution: Solution, new: Design) -> _Means:
    """x' beta + z' kappa w + offset, which needs no compiling."""
    problem, theta = solution.problem, solution.theta
    estimate, slope = (
        np.einsum("jp,kp...->jk...", new.x, given["beta"])
        + np.einsum("ja,jd,ad...->j...", new.z, new.w, given["kappa"])[:, None]
        for given in (values(problem, theta), jacobians(problem, theta))
    )
    return _Means(estimate + new.offset[:, None], slope, -np.inf, np.inf, np.zeros_like(estimate))


def _traced(solution: Solution, new: Design, transform: Transform | None) -> _Means:
    target, rule = (
        solution.problem.program_target(new),
        rule_for(solution.problem.density, transform),
    )
    kernel = functools.partial(
        target.bind(_expected, solution.theta), rule=rule, transform=transform
    )
    totals, slope, low, high = target.panel.map(kernel, np.arange(len(new.y)))
    sums = MeanIntegrals(*np.moveaxis(totals, -1, 0))
    if transform is not None:
        low, high = np.sort(transform.inverse(np.stack([low, high])), axis=0)
    return _Means(sums.estimate(transform), slope, low, high, sums.stray / sums.share)


@compiled("density", "transform")
def _expected(
    density: ProgramDensity,
    theta: Array,
    constants: Affine,
    batch: Batch,
    rule: Rule,
    transform: Transform | None,
) -> tuple[Array, ...]:
    """For subjects of one row each: the `MeanIntegrals` [rows, K, 6], the mean's slope
    [rows, K, P], and the ends of the distribution's range [rows, K]."""
    data, n, q = density.data(batch), batch.slots, density.n_random
    prior = jnp.zeros((n, q)), jnp.broadcast_to(jnp.eye(q), (n, q, q)), jnp.full(n, -1)

    def means(theta: Array) -> tuple[Array, Array]:
        totals = expert_integrals(density, theta, constants, data, *prior, rule, transform)
        # The total's square, which the quotient's derivative needs, may underflow.
        scaled = totals / jax.lax.stop_gradient(totals[..., :1])
        return scaled[..., 1] / scaled[..., 0], totals

    slope, totals = jax.jacfwd(means, has_aux=True)(theta)
    ends = _range(tracing.unwrap(density.trace(theta, constants, data)["y"]["fn"]))
    low, high = (jnp.broadcast_to(end, totals.shape[:2]) for end in ends)
    return tuple(part.swapaxes(0, 1) for part in (totals, slope, low, high))


def _range(distribution: dist.Distribution) -> tuple[Array, Array]:
    support = distribution.support
    ends = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    low, high = (0, 1) if isinstance(support, type(dist.constraints.boolean)) else ends
    return jnp.asarray(low, float), jnp.asarray(high, float)
