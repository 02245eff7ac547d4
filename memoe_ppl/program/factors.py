"""A program's `numpyro.factor` statements as its prior on theta."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.inference.array_types import AnyArray
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration.integrand import Target
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.program import tracing
from memoe_ppl.program.density import Affine, ProgramDensity
from memoe_ppl.program.sites import Site, constrain, places

# A prior on a deviation has a corner at 0, where Newton's method could not stop. It is rounded off
# within this share of the response's scale.
_ROUNDED = 1e-4
_FAR = (12.0, 24.0)  # unconstrained steps, between which any proper density falls
_AT_ONCE = 256  # points in one call of compiled code
_STEPS = (0.1, -0.1, 3.0, -3.0, 30.0, -30.0)  # unconstrained; the long ones reach a support's ends
_SAME = 1e-8  # two runs of a factor differ by no more through rounding
_FALLING = 1e-6  # a log prior that falls by less between two far points is flat there
_UNMOVED = 1e-12  # a factor that a long step changes by less does not read the entry


class Factors(NamedTuple):
    """The arrays that the factors need; their density comes beside them."""

    constants: Affine
    batch: Batch  # any rows will do
    jacobian: np.ndarray | None = None  # 1 at the unconstrained entries whose Jacobian counts

    @classmethod
    def of(cls, target: Target) -> "Factors":
        batch = next(target.panel.batches(np.zeros(1, int))).batch
        return cls(target.constants, batch)

    def raw(self, theta: AnyArray) -> AnyArray:
        return self.constants.origin + theta @ self.constants.matrix.T


def by_name(
    density: ProgramDensity, factors: Factors, raw: Array, checked: bool
) -> dict[str, Array]:
    """Each factor's value. Unless `checked`, its formulas run on beyond their supports."""
    params = constrain(density.sites, raw)
    if density.reads_root:
        rows = factors.constants.matrix[places(density.sites)["scale_u"]]
        floor = _ROUNDED * jnp.linalg.norm(rows[:: density.n_random + 1], axis=1)
        root = tracing.as_cholesky(params["scale_u"])
        diagonal = jnp.sqrt(jnp.diag(root) ** 2 + floor**2)
        params["scale_u"] = jnp.fill_diagonal(root, diagonal, inplace=False)
    trace = density.run(params, density.data(factors.batch), checked=checked)
    return tracing.factors(trace, scaled=not density.unchecked)


def log_prior(density: ProgramDensity, factors: Factors, raw: Array, checked: bool = True) -> Array:
    """The factors' sum, as a density of the unconstrained entries that `factors.jacobian` marks."""
    total = sum(by_name(density, factors, raw, checked).values(), jnp.zeros(()))
    if factors.jacobian is None:
        return total
    at = places(density.sites)
    for site in density.sites:
        own, counts = raw[at[site.name]], factors.jacobian[at[site.name]]
        if site.name == "sigma":
            total += counts @ own
        elif site.transform is not None and own.size:
            own = own.reshape(site.raw_shape)
            each = jnp.ravel(site.transform.log_abs_det_jacobian(own, site.transform(own)))
            total += jnp.where(counts.reshape(len(each), -1).any(1), each, 0).sum()
    return total


@compiled("density")
def penalty(density: ProgramDensity, factors: Factors, theta: Array) -> tuple[Array, Array, Array]:
    """Minus `log_prior`, with gradient and Hessian.

    A search must be able to start outside a support and cross it, so none is checked here.
    `beyond_support` is for where it ends.
    """

    def value(theta: Array) -> Array:
        return -log_prior(density, factors, factors.raw(theta), checked=False)

    return value(theta), jax.grad(value)(theta), jax.hessian(value)(theta)


@compiled("density")
def _both_ways(density: ProgramDensity, factors: Factors, theta: Array) -> list[dict[str, Array]]:
    return [by_name(density, factors, factors.raw(theta), checked) for checked in (True, False)]


def beyond_support(density: ProgramDensity, factors: Factors, theta: np.ndarray) -> list[str]:
    """The factors that give `theta` no density, or another than `penalty` took."""
    checked, unchecked = _both_ways(density, factors, theta)
    return [
        name for name, v in checked.items() if not abs(float(v) - float(unchecked[name])) < _SAME
    ]


@compiled("density")
def _log_priors(density: ProgramDensity, factors: Factors, raws: Array) -> Array:
    return jax.vmap(lambda raw: log_prior(density, factors, raw))(raws)


def log_priors(density: ProgramDensity, factors: Factors, raws: np.ndarray) -> np.ndarray:
    """`log_prior` at each of `raws` [n, entries]."""
    padded = np.resize(raws, (-(-len(raws) // _AT_ONCE), _AT_ONCE, raws.shape[1]))
    return np.ravel([_log_priors(density, factors, some) for some in padded])[: len(raws)]


def constrained_entries_read(
    density: ProgramDensity, factors: Factors, theta: np.ndarray
) -> np.ndarray:
    """The places, among the unconstrained entries, of the constrained ones that a factor reads.

    Entries that a constraint ties together, as a simplex's, count together. Of entries that are
    one parameter, as the sigmas under ``shared_variance``, the first stands for all.
    """
    raw, at, matrix = factors.raw(theta), places(density.sites), factors.constants.matrix
    groups = [
        at[site.name].start + group
        for site in density.sites
        if _is_constrained(site) and site.size and (site.name != "scale_u" or density.reads_root)
        for group in np.arange(site.size).reshape(
            np.prod(site.shape[: site.free_axes], dtype=int), -1
        )
    ]
    free = [int(place) for group in groups for place in group if matrix[place].any()]
    moves = np.eye(len(raw))[free][:, None] * np.array(_STEPS)[:, None]
    values = log_priors(density, factors, np.vstack([raw, raw + moves.reshape(-1, len(raw))]))
    unmoved = np.isclose(values[1:], values[0], _UNMOVED, _UNMOVED).reshape(-1, len(_STEPS)).all(1)
    read = np.array(free, int)[~unmoved]
    found = np.array(
        [place for group in groups if np.isin(group, read).any() for place in group], int
    )
    return np.sort(found[np.unique(matrix[found], axis=0, return_index=True)[1]])


def without_a_tail(
    density: ProgramDensity, factors: Factors, theta: np.ndarray, read: np.ndarray
) -> np.ndarray:
    """Flag those of the entries `read` along which `log_prior` never falls, as under a penalty on
    a ratio. It is followed far out for each entry, for each parameter's, and for all together."""
    raw, at, matrix = factors.raw(theta), places(density.sites), factors.constants.matrix
    site_of = np.repeat(list(at), [part.stop - part.start for part in at.values()])
    rays = np.vstack(
        [np.eye(len(read)), site_of[read][:, None] == site_of[read], np.ones(len(read))]
    )
    tied = (matrix[read][:, None] == matrix).all(-1)  # the entries that are one with each
    moved, endless = rays @ tied > 0, np.zeros(len(rays), bool)
    for sign in 1, -1:
        ends = (
            np.where(site_of == "scale_u", raw * sign * np.exp(step), raw + sign * step)
            for step in _FAR
        )
        near, far = (log_priors(density, factors, np.where(moved, end, raw)) for end in ends)
        endless |= np.isfinite(near) & (far > near - _FALLING)
    # A ray counts against its entries unless a part of it is already to blame.
    found = np.zeros(len(read), bool)
    for ray in rays[endless] > 0:
        found |= ray & (not (found & ray).any())
    return found


def _is_constrained(site: Site) -> bool:
    own = site.transform is not None and "Real" not in site.constraint
    return own or site.name in ("sigma", "scale_u")
