"""Chains of NumPyro's NUTS, started and scaled by what the fit knows."""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.hmc_util import dual_averaging

from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.inference.array_types import AnyArray, Constants
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.growth_marginal import growth_log_likelihood
from memoe_ppl.inference.hamiltonian import NoiseFrames, log_joint, log_marginal
from memoe_ppl.inference.integration import rules
from memoe_ppl.inference.integration.integrand import Density
from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.likelihoods.held import Held
from memoe_ppl.inference.likelihoods.subjects.gaussian_subjects import GaussianSubjects
from memoe_ppl.inference.likelihoods.subjects.growth_summaries import Summaries
from memoe_ppl.program import factors
from memoe_ppl.program.density import ProgramDensity
from memoe_ppl.running import in_threads, progress_bar
from memoe_ppl.sampling.nuts.frames import frames_at
from memoe_ppl.sampling.priors import Prior

_STRETCH = 25  # iterations between two looks at the progress bar and at Ctrl-C
_ACCEPTANCE = 0.85
_CAREFUL_ACCEPTANCE = 0.93  # shorter steps, for the long tails that few subjects leave
_FEW_SUBJECTS = 50
_FIRST_STEP = 0.3
_STAGES = (0.25, 0.7)  # the shares of warm-up after which the parameters are scaled afresh
_FEWEST_DRAWS = 40  # from which to do so
_DRAWS_PER_PARAMETER = 5  # with so many, the draws' correlations count half
_LEAST_INFORMATION = 0.1  # keeps the first points near the fit where the data say nothing
_MOST_COPIES = 10  # of the average subject; above that quadrature is the cheaper
_ORDERS = {1: 11, 2: 5, 3: 4}  # of Gauss-Hermite rules, by the number of random terms

_Tuning = tuple[AnyArray, ...]


class Chains(NamedTuple):
    """What came after warm-up, [chains, draws, ...]."""

    theta: np.ndarray
    stats: dict[str, np.ndarray]
    by_quadrature: np.ndarray | None  # the log-likelihood, where the effects were not sampled


class _Kind(NamedTuple):
    """What compiled code depends on."""

    density: Density
    quadrature: bool
    growth: Layout | None = None  # of a Gaussian growth mixture, whose effects need no sampling


class _Geometry(NamedTuple):
    """A position is (z, noise), with theta = centre + root z."""

    constants: Constants
    data: NoiseFrames | Summaries
    centre: np.ndarray
    precision: np.ndarray
    root: np.ndarray
    factors: factors.Factors | None


class _Chain(NamedTuple):
    position: AnyArray
    key: AnyArray
    tuning: _Tuning  # the state of dual averaging, which begins with log step size and its average


def run_chains(
    solution: Solution,
    prior: Prior,
    draws: int,
    warmup: int,
    count: int,
    rng: np.random.Generator,
    progress: bool | None,
) -> Chains:
    kind, posterior = _set_up(solution, prior)
    size = posterior.root.shape[1]
    sampled = not kind.quadrature and kind.growth is None
    noise = sampled * kind.density.n_random * len(posterior.data.weights)
    chains = [_first(kind, posterior, rng.normal(size=size + noise), rng) for _ in range(count)]
    ends = [0, *(round(share * warmup) for share in _STAGES), warmup]

    with progress_bar(progress, "NUTS", count * (warmup + draws)) as bar:

        def advance(iterations: int, tune: bool) -> dict[str, np.ndarray]:
            parts = []
            for done in range(0, max(iterations, 1), _STRETCH):
                length = min(_STRETCH, iterations - done)
                stretch = functools.partial(_stretch_of, kind, posterior, length, tune)
                chains[:], records = zip(*in_threads(stretch, chains), strict=True)
                parts.append(jax.tree.map(lambda *each: np.stack(each), *records))
                bar.update(count * length)
            return jax.tree.map(lambda *each: np.concatenate(each, 1)[:, :iterations], *parts)

        for stage, iterations in enumerate(np.diff(ends).tolist()):
            z = advance(iterations, True)["z"][:, iterations // 4 :]
            if stage < len(_STAGES) and z.shape[0] * (z.shape[1] - 1) >= _FEWEST_DRAWS:
                scale = _scale(z)
                posterior = posterior._replace(root=posterior.root @ scale)
                chains[:] = [_rescaled(chain, scale) for chain in chains]
        stats = advance(draws, False)
    theta = solution.theta + stats.pop("z") @ posterior.root.T
    log_likelihood = stats.pop("log_likelihood")
    return Chains(theta, stats, log_likelihood if kind.quadrature else None)


def _set_up(solution: Solution, prior: Prior) -> tuple[_Kind, _Geometry]:
    plane, along = solution.problem.coordinates.plane, np.eye(len(solution.theta))
    if plane is not None:  # the chains keep to the fixed values
        along = scipy.linalg.null_space(plane.normals.T)
    sizes, axes = np.linalg.eigh(along.T @ (solution.estimate.information + prior.default) @ along)
    root = along @ axes / np.sqrt(np.maximum(sizes, _LEAST_INFORMATION))
    rest = solution.theta, prior.precision, root, prior.factors

    objective, target = solution.objective, solution.objective.target
    free = objective.free if isinstance(objective, Held) else objective
    if isinstance(free, GaussianSubjects):
        kind = _Kind(target.density, False, free.layout)
        return kind, _Geometry(free.data.log_scale, free.summaries, *rest)

    # A weight is a power of the marginal likelihood. A whole one is so many copies, each with
    # effects of its own; for any other the effects must be integrated out.
    weights, quadrature = solution.design.weights, bool(target.density.n_random)
    subjects = np.arange(len(weights))
    if quadrature and (weights % 1 == 0).all() and weights.mean() <= _MOST_COPIES:
        subjects = subjects.repeat(weights.astype(int))
        weights, quadrature = np.ones(len(subjects)), False
    frames = frames_at(target, solution.problem.layout, solution.theta, subjects, weights)
    kind = _Kind(target.density, quadrature)
    return kind, _Geometry(target.constants, frames, *rest)


def _first(
    kind: _Kind, posterior: _Geometry, position: np.ndarray, rng: np.random.Generator
) -> _Chain:
    """A chain at `position`, or nearer the fit if the density there is not finite."""
    key = rng.integers(2**32, size=2, dtype=np.uint32)
    for _ in range(10):
        chain = _Chain(position, key, _tuning(np.log(_FIRST_STEP)))
        if np.isfinite(_stretch_of(kind, posterior, 0, True, chain)[1]["lp"][0]):
            break
        position = position / 2
    return chain


def _tuning(log_step: float) -> tuple[np.ndarray, ...]:
    """Dual averaging afresh, drawn towards this step size."""
    return tuple(map(np.array, (log_step, log_step, 0.0, 0, log_step)))


def _scale(z: np.ndarray) -> np.ndarray:
    """A root of the covariance of `z` [chains, draws, n] within chains."""
    gaps = (z - z.mean(1, keepdims=True)).reshape(-1, z.shape[2])
    covariance, eye = gaps.T @ gaps / len(gaps), np.eye(z.shape[2])
    trust = len(gaps) / (len(gaps) + _DRAWS_PER_PARAMETER * len(eye))
    if not np.diag(covariance).all():  # no chain has moved
        return eye
    return np.linalg.cholesky(covariance * (trust + (1 - trust) * eye))


def _rescaled(chain: _Chain, scale: np.ndarray) -> _Chain:
    z, noise = np.split(chain.position, [len(scale)])
    position = np.append(np.linalg.solve(scale, z), noise)
    return _Chain(position, chain.key, _tuning(float(chain.tuning[1])))


def _stretch_of(
    kind: _Kind, posterior: _Geometry, length: int, tune: bool, chain: _Chain
) -> tuple[_Chain, dict[str, np.ndarray]]:
    return jax.tree.map(np.asarray, _stretch(kind, posterior, length, tune, chain))


@compiled("kind")
def _stretch(
    kind: _Kind, posterior: _Geometry, length: Array, tune: Array, chain: _Chain
) -> tuple[_Chain, dict[str, Array]]:
    """`length` iterations. Their record repeats the last, up to `_STRETCH` entries."""
    size, (_, update) = posterior.root.shape[1], dual_averaging()
    few = len(posterior.data.weights) < _FEW_SUBJECTS
    acceptance = _CAREFUL_ACCEPTANCE if few else _ACCEPTANCE
    begin, advance = hmc(functools.partial(_potential, kind, posterior))
    first = begin(
        chain.position, 0, adapt_step_size=False, adapt_mass_matrix=False, rng_key=chain.key
    )

    def iterate(state: HMCState, tuning: _Tuning) -> tuple[HMCState, _Tuning]:
        step_size = jnp.exp(jnp.where(tune, tuning[0], tuning[1]))
        state = advance(state._replace(adapt_state=state.adapt_state._replace(step_size=step_size)))
        tuned = update(acceptance - state.accept_prob, tuning)
        return state, jax.tree.map(functools.partial(jnp.where, tune), tuned, tuning)

    def step(
        carry: tuple[HMCState, _Tuning], number: Array
    ) -> tuple[tuple[HMCState, _Tuning], dict[str, Array]]:
        state, tuning = jax.lax.cond(number < length, iterate, lambda *same: same, *carry)
        z = state.z[:size]
        return (state, tuning), {
            "z": z,
            "log_likelihood": -state.potential_energy - _log_prior(kind, posterior, z),
            "diverging": state.diverging,
            "energy": state.energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
            "lp": -state.potential_energy,
        }

    (last, tuning), record = jax.lax.scan(step, (first, chain.tuning), jnp.arange(_STRETCH))
    return _Chain(last.z, last.rng_key, tuning), record


def _potential(kind: _Kind, posterior: _Geometry, position: Array) -> Array:
    constants, data, centre, _, root, _ = posterior
    (z, noise), q = jnp.split(position, [root.shape[1]]), kind.density.n_random
    theta = centre + root @ z
    if isinstance(data, Summaries):
        assert kind.growth is not None
        log_density = growth_log_likelihood(kind.growth, data, constants, theta)
    elif kind.quadrature:
        rule = rules.gauss_hermite(q, _ORDERS[q]) if q in _ORDERS else rules.degree_five(q)
        log_density = log_marginal(kind.density, constants, data, theta, rule)
    else:
        noise = noise.reshape(q, len(data.weights))
        log_density = log_joint(kind.density, constants, data, theta, noise)
    return -log_density - _log_prior(kind, posterior, z)


def _log_prior(kind: _Kind, posterior: _Geometry, z: Array) -> Array:
    theta, own = posterior.centre + posterior.root @ z, posterior.factors
    log_prior = -0.5 * theta @ posterior.precision @ theta
    if own is not None:
        log_prior += factors.log_prior(cast(ProgramDensity, kind.density), own, own.raw(theta))
    return log_prior
