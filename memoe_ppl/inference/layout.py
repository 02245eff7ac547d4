"""Where each parameter sits in the flat vector `theta`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Blocks(NamedTuple):
    """The standard parameters, on standardised data."""

    beta: Any  # [K, own]
    shared: Any  # [shared] coefficients common to the experts; kappa's come last
    log_sigma: Any  # [K]
    root: Any  # [q, q] lower triangular with signs free, Sigma = root root'
    alpha: Any  # [K, gate]; the first row is 0


@dataclass(frozen=True)
class Layout:
    """Block sizes. A model without a block has size 0 there; its own parameters come last."""

    n_experts: int
    own: int
    shared: int
    kappa: int
    scales: int  # K, or 1 where the experts share a variance
    n_random: int
    random_blocks: tuple[int, ...]  # each random term's block of Sigma; blocks are independent
    gate: int
    extra: int = 0

    @cached_property
    def correlated(self) -> np.ndarray:
        """[q, q], true at the entries of Sigma that are free."""
        blocks = np.array(self.random_blocks[: self.n_random], int)
        return blocks[:, None] == blocks

    @cached_property
    def root_entries(self) -> tuple[np.ndarray, ...]:
        return np.nonzero(np.tril(self.correlated))

    @cached_property
    def slices(self) -> dict[str, slice]:
        sizes = {
            "beta": self.n_experts * self.own,
            "shared": self.shared,
            "log_sigma": self.scales,
            "root": len(self.root_entries[0]),
            "alpha": (self.n_experts - 1) * self.gate,
            "extra": self.extra,
        }
        ends = np.cumsum(list(sizes.values())).tolist()
        return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}

    @property
    def size(self) -> int:
        return self.slices["extra"].stop

    @cached_property
    def index(self) -> Blocks:
        """The place in `theta` of each entry of each block; `size` where the entry is 0."""
        at = {name: np.arange(part.start, part.stop) for name, part in self.slices.items()}
        k, q = self.n_experts, self.n_random
        root = np.full((q, q), self.size)
        root[self.root_entries] = at["root"]
        alpha = np.append(np.full(self.gate, self.size), at["alpha"]).reshape(k, self.gate)
        log_sigma = np.resize(at["log_sigma"], k if self.scales else 0)
        return Blocks(at["beta"].reshape(k, self.own), at["shared"], log_sigma, root, alpha)

    @cached_property
    def mean_places(self) -> np.ndarray:
        """For each expert, the places in `theta` of its own coefficients and the shared ones."""
        return np.hstack([self.index.beta, np.tile(self.index.shared, (self.n_experts, 1))])

    def unpack(self, theta: Any) -> Blocks:
        padded = (np if isinstance(theta, np.ndarray) else jnp).append(theta, 0.0)
        return Blocks(*(padded[index] for index in self.index))

    def pack(self, blocks: Blocks) -> Array:
        root, alpha = blocks.root[self.root_entries], blocks.alpha[1:]
        parts = blocks.beta, blocks.shared, blocks.log_sigma[: self.scales], root, alpha
        return jnp.concatenate([part.ravel() for part in parts])

    def reorder(self, theta: np.ndarray, order: np.ndarray) -> np.ndarray:
        """The same model with expert ``order[k]`` in place k. Extra parameters are not moved."""
        old, new = self.unpack(theta), np.append(theta, 0.0)
        new[self.index.beta] = old.beta[order]
        if self.scales:
            new[self.index.log_sigma] = old.log_sigma[order]
        new[self.index.alpha] = old.alpha[order] - old.alpha[order[0]]
        return new[:-1]

    def gate_precision(self, prior_sd: float) -> np.ndarray:
        """The precision on `theta` of independent normal priors on all K rows of alpha.

        Integrating out their mean, which the data cannot see, leaves a prior that treats the
        experts alike whichever is the reference.
        """
        k, part = self.n_experts, self.slices["alpha"]
        precision = np.zeros((self.size, self.size))
        precision[part, part] = np.kron(np.eye(k - 1) - 1 / k, np.eye(self.gate)) / prior_sd**2
        return precision
