"""Prediction sets for any distribution: counts, binary responses, experts nonlinear in u.

The predictive density is averaged over quasi-random draws of the effects and the parameters, on
a grid that is laid out from simulated responses.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import scipy.stats
from jax import Array

from memoe_ppl.design import Design
from memoe_ppl.estimation.problem import Problem, take_rows
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.prediction.highest_density import Pieces, join_pieces
from memoe_ppl.prediction.paper import densest, runs
from memoe_ppl.prediction.posterior import Belief
from memoe_ppl.program.density import Affine, ProgramDensity

_DRAWS = 512
_GRID = 96


def numerical_sets(
    problem: Problem,
    theta: np.ndarray,
    directions: np.ndarray,
    new: Design,
    belief: Belief,
    level: float,
) -> Pieces:
    """See `predictive_mixture` for the arguments. For a discrete law the ends are whole numbers."""
    rows, q = np.arange(len(new.y)), problem.density.n_random
    target = problem.program_target(take_rows(new, rows, rows))
    uniform = scipy.stats.qmc.Sobol(q + 1 + directions.shape[1], seed=0).random(_DRAWS)
    normal = scipy.special.ndtri(uniform)
    steps = normal[:, q + 1 :]
    thetas = theta + steps @ directions.T

    def kernel(batch: Batch, subject: np.ndarray) -> tuple[Array, Array]:
        e, classes = _draw_effects(belief, subject, normal[:, :q], uniform[:, q])
        e = e + np.einsum("sap,dp->dsa", belief.sensitivity[subject], steps)
        return target.bind(_density_on_grid, thetas)(batch, e, classes)

    grids, heights = target.panel.map(kernel, rows, new.subject)
    solve = _discrete if problem.density.support in ("count", "binary") else _continuous
    return join_pieces([(rows[[i]], solve(grids[i], heights[i], level)) for i in rows])


def _draw_effects(
    belief: Belief, subject: np.ndarray, normal: np.ndarray, uniform: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of e [draws, slots, q], and of the class where the past tells of it, else -1."""
    count, q = len(subject), normal.shape[1]
    weights = belief.normals.weights[subject].reshape(count, -1)
    edges = np.cumsum(weights, axis=1) / weights.sum(1, keepdims=True)
    pick = (uniform[:, None, None] > edges[:, :-1]).sum(-1)
    sizes, axes = np.linalg.eigh(belief.normals.covariances[subject].reshape(*weights.shape, q, q))
    roots, slots = axes * np.sqrt(np.maximum(sizes, 0))[..., None, :], np.arange(count)
    e = belief.normals.means[subject].reshape(*weights.shape, q)[slots, pick]
    e = e + np.einsum("dsab,db->dsa", roots[slots, pick], normal)
    return e, np.where(belief.labelled[subject], pick, -1)


@compiled("density")
def _density_on_grid(
    density: ProgramDensity, thetas: Array, constants: Affine, batch: Batch, e: Array, known: Array
) -> tuple[Array, Array]:
    """Every slot of `batch` holds one row. Returns grids and densities, [slots, points]."""
    data, experts = density.data(batch), jnp.arange(density.n_experts)[:, None]

    def law_and_gate(theta: Array, e: Array, known: Array) -> tuple[object, Array]:
        trace = density.trace(theta, constants, data, e)
        gate = jnp.where(known < 0, jnp.exp(density.log_gate(trace, data)), experts == known)
        return trace["y"]["fn"].expand(gate.shape), gate

    def simulate(draw: tuple[Array, ...]) -> Array:
        law, gate = law_and_gate(*draw[1:])
        first, second = jax.random.split(draw[0])
        chosen = experts == jax.random.categorical(first, jnp.log(gate), axis=0)
        return jnp.where(chosen, law.sample(second), 0).sum(0).astype(float)  # type: ignore[attr-defined]

    if density.support == "binary":
        grid = jnp.arange(2.0)[:, None] * jnp.ones_like(data.y)
    else:
        keys = jax.random.split(jax.random.key(0), len(thetas))
        grid = _grid(jax.lax.map(simulate, (keys, thetas, e, known)), density)

    def add(total: Array, draw: tuple[Array, ...]) -> tuple[Array, None]:
        law, gate = law_and_gate(*draw)
        height = jnp.exp(law.log_prob(grid[:, None]))  # type: ignore[attr-defined]
        usable = law.support(grid[:, None]) & jnp.isfinite(height)  # type: ignore[attr-defined]
        return total + jnp.where(usable, gate * height, 0).sum(1), None

    total, _ = jax.lax.scan(add, jnp.zeros_like(grid), (thetas, e, known))
    return grid.T, total.T / len(thetas)


def _grid(draws: Array, density: ProgramDensity) -> Array:
    """Points spread evenly over the draws' range and beyond, and more where the draws are."""
    low, high = draws.min(0), draws.max(0)
    low, high = low - (high - low) / 4, high + (high - low) / 2
    if density.support in ("count", "positive"):
        low = jnp.maximum(low, 0)
    even = jnp.linspace(low, high, _GRID // 3)
    dense = jnp.quantile(draws, jnp.linspace(0, 1, _GRID - len(even)), axis=0)
    grid = jnp.sort(jnp.concatenate([even, dense]), axis=0)
    if density.support != "count":
        return grid
    # Whole numbers without repeats: all of them, if the range is short.
    place = jnp.arange(_GRID)[:, None]
    apart = jax.lax.cummax(jnp.round(grid) - place, axis=0) + place
    return jnp.where(high - low < _GRID - 1, jnp.floor(low) + place, apart)


def _fill_in(grid: np.ndarray, height: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.exp(np.interp(points, grid, np.log(np.maximum(height, 1e-300))))


def _discrete(grid: np.ndarray, height: np.ndarray, level: float) -> Pieces:
    if not grid[-1] - grid[0] < 100_000:
        row, lower, upper = _continuous(grid, height, level)
        return Pieces(row, np.floor(lower), np.ceil(upper))
    points = np.arange(grid[0], grid[-1] + 1)
    mass = _fill_in(grid, height, points)[None]
    row, first, after = runs(densest(mass, mass / mass.sum(), level))
    return Pieces(row, points[first], points[after - 1])


def _continuous(grid: np.ndarray, height: np.ndarray, level: float) -> Pieces:
    edges = np.interp(np.arange(20 * (len(grid) - 1) + 1) / 20, np.arange(len(grid)), grid)
    height = _fill_in(grid, height, (edges[1:] + edges[:-1]) / 2)[None]
    mass = height * np.diff(edges)
    row, first, after = runs(densest(height, mass / mass.sum(), level))
    return Pieces(row, edges[first], edges[after])
