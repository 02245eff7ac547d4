"""A program's parameters, and the map from one unconstrained vector to their values."""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np

from memoe_ppl.inference.array_types import AnyArray

# Parameters with these names have the built-in model's shape and meaning.
STANDARD = {
    "beta": ("expert", "term"),
    "alpha": ("expert", "gate_term"),
    "sigma": ("expert",),
    "kappa": ("random_term", "mean_term"),
    "scale_u": ("random_term", "random_term_2"),
}
PROPORTIONAL = "proportional"  # the constraint of roots that are multiples of one another


@dataclass(frozen=True)
class Site:
    """One `numpyro.param`."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    raw_shape: tuple[int, ...]  # of its unconstrained form
    constraint: str
    transform: Any = field(default=None, compare=False)  # None for a standard site
    # The names that the program gives to the entries of its own axes.
    coords: dict[str, np.ndarray] = field(default_factory=dict, compare=False)

    @property
    def size(self) -> int:
        return int(np.prod(self.raw_shape))

    @property
    def free_axes(self) -> int:
        """How many leading axes its constraint does not tie together."""
        tied = 0 if self.transform is None else self.transform.codomain.event_dim
        return len(self.shape) - tied

    def constrain(self, raw: AnyArray) -> AnyArray:
        """[..., size] to [..., *shape]; in NumPy if given NumPy and the site is standard."""
        raw = raw.reshape((*raw.shape[:-1], *self.raw_shape))
        if self.transform is not None:
            return self.transform(raw)
        if self.constraint == PROPORTIONAL:  # the experts' spreads, and then the common root
            k, q, _ = self.shape
            return raw[..., :k, None, None] * raw[..., k:].reshape((*raw.shape[:-1], 1, q, q))
        exp = np.exp if isinstance(raw, np.ndarray) else jnp.exp
        return exp(raw) if self.name == "sigma" else raw


def with_own_roots(sites: tuple[Site, ...], n_experts: int, covariance: str) -> tuple[Site, ...]:
    """`sites`, of which `scale_u` gains a leading axis of experts."""

    def widened(root: Site) -> Site:
        dims, shape = ("expert", *root.dims), (n_experts, *root.shape)
        if covariance == PROPORTIONAL:
            return Site(root.name, dims, shape, (n_experts + root.size,), PROPORTIONAL)
        return Site(root.name, dims, shape, shape, "")

    return tuple(widened(site) if site.name == "scale_u" else site for site in sites)


def covariance_of(sites: tuple[Site, ...]) -> str:
    """How the experts' Sigmas are related: "shared", "proportional" or "separate"."""
    for site in sites:
        if site.name == "scale_u" and "expert" in site.dims:
            return site.constraint or "separate"
    return "shared"


def places(sites: tuple[Site, ...]) -> dict[str, slice]:
    """Where each site lies in the unconstrained vector."""
    ends = np.cumsum([site.size for site in sites]).tolist()
    return {site.name: slice(end - site.size, end) for site, end in zip(sites, ends, strict=True)}


def constrain(sites: tuple[Site, ...], raw: AnyArray) -> dict[str, AnyArray]:
    at = places(sites)
    return {site.name: site.constrain(raw[..., at[site.name]]) for site in sites}
