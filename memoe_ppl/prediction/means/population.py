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
from memoe_ppl.errors import DataError, ProgramError
from memoe_ppl.estimation.diagnosis.findings import Finding
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.setup.parameters import jacobians, values
from memoe_ppl.estimation.uncertainty.standard_errors import errors_of
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.floors import NO_GATE
from memoe_ppl.inference.integration import rules
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.prediction.means.original_means import warn_of_scale
from memoe_ppl.prediction.predictive.expectation import MeanIntegrals, expect
from memoe_ppl.program import tracing
from memoe_ppl.program.density import Affine, ProgramDensity

_AT_ONCE = 2**23  # derivatives held at a time
# In deviations of e. They hold the mean of a logistic curve to 1e-6 where u has a deviation of
# 10, and that of an exponential where it has 7.
_SPACING, _REACH = 0.125, 12.0
_INNER_ORDER = 24  # of the coarser rule, where each node takes an integral of its own
_ACROSS_ORDERS = {1: 9, 2: 5, 3: 3}  # by the number of directions other than the steepest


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
    curved = None if transform is None or transform.affine else transform
    if curved is not None and density.support in ("count", "binary"):
        raise DataError(
            f"scale='original' gives no mean for the discrete response "
            f"{solution.encoder.response_name}. Use scale='formula'."
        )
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
    problem, density = solution.problem, solution.problem.density
    q, own_program = density.n_random, not problem.spec.has_closed_form
    if q == 0 or (density.linear if transform is None else density.quadratic):
        rule = np.zeros((1, q)), np.ones(1)
    else:
        rule = _rule(q, own_program and not density.linear, transform is None)
    target = problem.program_target(new)
    kernel = target.bind(_expected, solution.theta)
    totals, slope, low, high = target.panel.map(
        lambda batch: kernel(batch, *rule, transform, own_program), np.arange(len(new.y))
    )
    share, *rest = np.moveaxis(totals, -1, 0)
    sums = MeanIntegrals(*rest)
    with np.errstate(all="ignore"):
        estimate = sums.mean / share
    if transform is not None:
        estimate = np.where(sums.exists(share), estimate, np.nan)
        low, high = np.sort(transform.inverse(np.stack([low, high])), axis=0)
    return _Means(estimate, slope, low, high, sums.stray / share)


@functools.cache
def _rule(q: int, across: bool, fine: bool) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for a standard normal e, closely spaced along the first axis.

    In the built-in model a row feels e along one line only, so it needs no points `across` it.
    """
    if fine:
        line = np.arange(-_REACH, _REACH + _SPACING / 2, _SPACING)
        weights = _SPACING * scipy.stats.norm.pdf(line)
    else:
        coarse = rules.gauss_hermite(1, _INNER_ORDER)
        line, weights = coarse.points[:, 0], coarse.normal_weights
    others, shares = np.zeros((1, q - 1)), np.ones(1)
    if across and q > 1:
        order = _ACROSS_ORDERS.get(q - 1)
        rule = rules.gauss_hermite(q - 1, order) if order else rules.degree_five(q - 1)
        others, shares = rule.points, rule.normal_weights
    points = np.column_stack([line.repeat(len(others)), np.tile(others, (len(line), 1))])
    return points, np.outer(weights, shares).ravel()


@compiled("density", "transform", "gated")
def _expected(
    density: ProgramDensity,
    theta: Array,
    constants: Affine,
    batch: Batch,
    points: Array,
    weights: Array,
    transform: Transform | None,
    gated: bool,
) -> tuple[Array, ...]:
    """For subjects of one row each: the total weight and `MeanIntegrals` [rows, K, 6], the
    mean's slope [rows, K, P], and the ends of the distribution's range [rows, K].

    If `gated`, each u counts by the gate, which may read it.
    """
    data, k, q = density.data(batch), density.n_experts, density.n_random
    shape, origin = (k, batch.slots), jnp.zeros((batch.slots, q))

    def distribution_at(theta: Array, e: Array) -> dist.Distribution:
        return tracing.unwrap(density.trace(theta, constants, data, e)["y"]["fn"])

    def mean_at(theta: Array, e: Array) -> Array:
        try:
            return jnp.broadcast_to(distribution_at(theta, e).mean, shape).astype(float)
        except NotImplementedError:
            raise ProgramError(
                f"Site 'y': NumPyro knows no mean for {density.distribution}. Use "
                "prediction_sets()."
            ) from None

    def steepness(theta: Array) -> Array:
        """[K, rows, q]."""
        along = jax.linearize(functools.partial(mean_at, theta), origin)[1]
        return jnp.stack([along(origin + step) for step in jnp.eye(q)], -1)

    def sums_at(theta: Array, e: Array) -> Array:
        share = ones = jnp.ones(shape)
        if gated:
            log_gate = density.log_gate(density.trace(theta, constants, data, e), data)
            share = jnp.maximum(jnp.exp(log_gate), NO_GATE)
        if transform is None:
            return jnp.stack([share, share * mean_at(theta, e), *[jnp.zeros(shape)] * 4], -1)
        distribution = distribution_at(theta, e)
        if density.quadratic and q:
            variance = distribution.scale**2 + (steepness(theta) ** 2).sum(-1)
            distribution = dist.Normal(distribution.loc, jnp.sqrt(variance))
        return share[..., None] * jnp.stack([ones, *expect(distribution, transform, ones)], -1)

    def add(theta: Array, mirrors: Array, totals: Array, node: tuple[Array, Array]) -> Array:
        point, weight = node
        turned = point - 2 * (mirrors @ point)[..., None] * mirrors
        each = jax.vmap(functools.partial(sums_at, theta))(turned)  # each expert at its own e
        return totals + weight * each[jnp.arange(k), jnp.arange(k)]

    def means(theta: Array, mirrors: Array | None) -> tuple[Array, Array]:
        if mirrors is None:
            totals = sums_at(theta, origin)
        else:
            totals = jax.lax.scan(
                lambda totals, node: (add(theta, mirrors, totals, node), None),
                jnp.zeros((*shape, 1 + len(MeanIntegrals._fields))),
                (points, weights),
            )[0]
        # The total's square, which the quotient's derivative needs, may underflow.
        scaled = totals / jax.lax.stop_gradient(totals[..., :1])
        return scaled[..., 1] / scaled[..., 0], totals

    with tracing.exclusively():
        mirrors = _mirrors(steepness(theta)) if len(weights) > 1 else None
        slope, totals = jax.jacfwd(means, has_aux=True)(theta, mirrors)
        low, high = (jnp.broadcast_to(end, shape) for end in _range(distribution_at(theta, origin)))
    return tuple(part.swapaxes(0, 1) for part in (totals, slope, low, high))


def _mirrors(directions: Array) -> Array:
    """The unit normals of mirrors that take the first axis to the line of each direction."""
    first = jnp.eye(directions.shape[-1])[0]
    largest = jnp.abs(directions).max(-1, keepdims=True)
    unit = jnp.where((largest > 0) & jnp.isfinite(largest), directions / largest, first)
    unit /= jnp.linalg.norm(unit, axis=-1, keepdims=True)
    normal = unit + jnp.where(unit[..., :1] < 0, -first, first)
    return normal / jnp.linalg.norm(normal, axis=-1, keepdims=True)


def _range(distribution: dist.Distribution) -> tuple[Array, Array]:
    support = distribution.support
    ends = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    low, high = (0, 1) if isinstance(support, type(dist.constraints.boolean)) else ends
    return jnp.asarray(low, float), jnp.asarray(high, float)
