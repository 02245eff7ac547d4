"""The posterior mean of any function of a subject's random effects and labels.

The likelihood's own rules may have a handful of nodes, which are exact for it and poor for a step
or an exponential. So each mode gets many quasi-random points, with importance weights.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from memoe_ppl.design import Design
from memoe_ppl.design.encoding.arrays import take_rows
from memoe_ppl.errors import IntegrationWarning, ProgramError, warn
from memoe_ppl.estimation.setup.problem import Problem
from memoe_ppl.inference.integration.integrand import LOG_2PI, Target, conditional, log_joint
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.inference.integration.quadrature import Integral, Nodes, integrate, split_into_tasks
from memoe_ppl.prediction.conditioning.posterior import moments
from memoe_ppl.program.data import Data
from memoe_ppl.program.density import Affine, ProgramDensity

Function = Callable[[dict[str, Array], Data], Array]

_POINTS = 2048  # for each mode; half are the others' mirror images
_WIDEN = 1.4  # of a mode's spread, to cover a skewed posterior's longer tail
_LIGHT_MODE = 1e-6  # of a subject's posterior
_SUBJECTS = 256  # at a time, which bounds memory
_TOLERANCE = 0.02  # between the points' log marginal likelihood and the quadrature's
_BORROWED = 1e-3  # of the heaviest mode's spread, as a light one may have kept too few nodes


def posterior_mean(
    problem: Problem, theta: np.ndarray, design: Design, function: Function, by_row: bool
) -> np.ndarray:
    """For each subject of `design`, or each row, given that subject's rows."""
    kernel = jax.jit(functools.partial(_sums, problem.density, function, by_row))
    found, doubtful = np.empty(len(design.y if by_row else design.w)), 0
    for start in range(0, len(design.w), _SUBJECTS):
        rows = np.flatnonzero((design.subject >= start) & (design.subject < start + _SUBJECTS))
        target = problem.program_target(take_rows(design, rows))
        integral = integrate(target, theta, np.arange(target.panel.n_subjects))
        nodes, log_marginal = _dense_nodes(target, theta, integral)
        doubtful += int((~(np.abs(log_marginal - integral.log_marginal) < _TOLERANCE)).sum())
        bound = functools.partial(kernel, theta, target.constants)
        subject, points, weights = nodes.tasks()
        with jax.enable_x64(True):
            if by_row:
                found[rows] = target.panel.add_by_row(bound, subject, points, weights)[:, 0]
            else:
                sums = target.panel.map(bound, subject, points, weights)
                found[start : start + _SUBJECTS] = np.bincount(subject, sums)
    if doubtful:
        warn(
            f"For {doubtful} of {len(design.w)} subjects the posterior mean may be off by 2% of "
            "the function's spread or more. Check their rows for wild values.",
            IntegrationWarning,
        )
    return found


@functools.cache
def _standard_points(q: int) -> np.ndarray:
    uniform = scipy.stats.qmc.Sobol(q, seed=0).random(_POINTS // 2)
    half = scipy.special.ndtri((np.floor(uniform * _POINTS) + 0.5) / _POINTS)
    if q == 1:
        half = scipy.special.ndtri((np.arange(_POINTS // 2)[:, None] + 0.5) / _POINTS)
    return np.vstack([half, -half])


def _dense_nodes(target: Target, theta: np.ndarray, integral: Integral) -> tuple[Nodes, np.ndarray]:
    """The points with their weights, and each subject's log marginal likelihood by them."""
    coarse, q = integral.nodes, target.density.n_random
    if not q:
        return coarse, integral.log_marginal
    n_modes, count = coarse.mode.max() + 1, len(integral.subjects)
    mass, centre, spread = moments(
        coarse.subject * n_modes + coarse.mode, coarse.points, coarse.weights, count * n_modes
    )
    spread = spread.reshape(count, n_modes, q, q)
    heaviest = spread[np.arange(count), mass.reshape(count, n_modes).argmax(1)]
    spread = spread + _BORROWED * heaviest[:, None]
    root, centre = _WIDEN * np.linalg.cholesky(spread), centre.reshape(count, n_modes, q)
    kept = mass.reshape(count, n_modes) > _LIGHT_MODE
    owner, mode = np.nonzero(kept)
    points = centre[kept][:, None] + _standard_points(q) @ root[kept].mT
    log_proposal = np.full(points.shape[:2], -np.inf)  # the sum of the subject's modes' normals
    for other in range(n_modes):
        at = kept[owner, other]
        own_root, own_centre = root[owner[at], other], centre[owner[at], other]
        standard = (points[at] - own_centre[:, None]) @ np.linalg.inv(own_root).mT
        level = np.linalg.slogdet(own_root)[1][:, None] + 0.5 * q * LOG_2PI
        log_proposal[at] = np.logaddexp(log_proposal[at], -0.5 * (standard**2).sum(-1) - level)
    subject, points = owner.repeat(_POINTS), points.reshape(-1, q)
    tasks, index, real = split_into_tasks(subject, q)
    log_densities = target.panel.map(target.bind(log_joint, theta), tasks, points[index])[real]
    weights = (
        np.exp(log_densities - log_proposal.ravel() - integral.log_marginal[subject]) / _POINTS
    )
    total = np.bincount(subject, weights)
    nodes = Nodes(subject, points, weights / total[subject], mode.repeat(_POINTS))
    return nodes, integral.log_marginal + np.log(total)


def _sums(
    density: ProgramDensity,
    function: Function,
    by_row: bool,
    theta: Array,
    constants: Affine,
    batch: Batch,
    nodes: Array,
    weights: Array,
) -> Array:
    """The function summed over weighted nodes and over labels: [slots], or [1, L, T]."""
    data, k = density.data(batch), density.n_experts
    shape = (k, len(data.y if by_row else data.w))

    def at_node(e: Array) -> Array:
        trace = density.trace(theta, constants, data, e)
        sites = {name: site["value"] for name, site in trace.items() if site["type"] != "plate"}
        value = jnp.asarray(function(sites, density.data(batch, filled=False)), float)
        alone = not by_row and not density.labels.by_subject
        # Where u has an axis of experts, [K, 1] is also what the slip u[:, 0] gives.
        by_label = [] if alone else [shape] if density.effects_by_label else [shape, (k, 1)]
        if value.shape not in (shape[1:], (1, shape[1]), *by_label):
            raise ProgramError(_wrong_shape(value.shape, data, by_row, alone))
        return jnp.broadcast_to(value, shape)

    values = jax.vmap(at_node, 1, 1)(nodes)  # [K, Q, rows or slots]
    gamma = conditional(density, theta, constants, batch, nodes.T)[1]  # [K, Q, L or 1, T]
    if by_row:
        values, share = values.reshape(k, -1, *batch.mask.shape), gamma * batch.spread(weights.T)
    else:
        first = jnp.searchsorted(batch.owner, jnp.arange(batch.slots))
        share = jnp.take(gamma[:, :, 0], first, -1, mode="clip") * weights.T
    sums = jnp.where(share == 0, 0, share * values).sum((0, 1))
    return sums[None] if by_row else sums


def _wrong_shape(found: tuple[int, ...], data: Data, by_row: bool, alone: bool) -> str:
    """The data come in padded pieces, whose sizes would mean nothing to the user."""
    unit, other = ("row", "subject") if by_row else ("subject", "row")
    sizes = {len(data.w): "subjects", len(data.y): "rows"}
    shape = ", ".join(sizes.get(size, str(size)) for size in found)
    hint = "Index from the right, as in site['u'][..., 0], and to rows with [..., data.subject]."
    if alone:
        hint = "The labels belong to rows, so only a function by row may use them."
    return (
        f"The function gave shape [{shape}]; it must give [{unit}s]"
        f"{'' if alone else f' or [experts, {unit}s]'}. {hint} For one number a {other}, pass "
        f"by={other!r}."
    )
