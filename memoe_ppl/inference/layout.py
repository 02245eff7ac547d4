"""Where each parameter sits in the flat vector `theta`."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from memoe_ppl.inference.array_types import AnyArray, namespace
from memoe_ppl.inference.floors import TINY

COVARIANCES = ("shared", "proportional", "separate")
SMALLEST_LOG_SIGMA = float(np.log(1e-8))  # of the response's scale; a fit that gets here collapsed


class Blocks(NamedTuple):
    """The standard parameters, on standardised data."""

    beta: AnyArray  # [K, own]
    shared: AnyArray  # [shared] coefficients common to the experts; kappa's come last
    log_sigma: AnyArray  # [K]
    root: AnyArray  # [q, q] or by expert [K, q, q]; lower triangular, signs free; Sigma's root
    alpha: AnyArray  # [K, gate]; the first row is 0


@dataclass(frozen=True)
class Layout:
    """Block sizes. A model without a block has size 0 there; its own parameters come last.

    The block "root" holds all of Sigma's parameters. Where the experts' are proportional, expert
    k's root is its spread times a common root. The spreads have mean 1 and free signs, so any
    expert's may reach 0 as an ordinary point. Those after the first, less 1, end the block.
    """

    n_experts: int
    own: int
    shared: int
    kappa: int
    scales: int  # K, or 1 where the experts share a variance
    n_random: int
    random_blocks: tuple[int, ...]  # each random term's block of Sigma; blocks are independent
    gate: int
    extra: int = 0
    covariance: str = "shared"  # one of COVARIANCES

    @property
    def roots_by_expert(self) -> bool:
        return self.covariance != "shared"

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
        k, one = self.n_experts, len(self.root_entries[0])
        roots = {"shared": one, "proportional": one + k - 1, "separate": k * one}
        sizes = {
            "beta": self.n_experts * self.own,
            "shared": self.shared,
            "log_sigma": self.scales,
            "root": roots[self.covariance],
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
        """The place in `theta` of each entry of each block; `size` where the entry is 0.

        Proportional roots all have the common root's places.
        """
        at = {name: np.arange(part.start, part.stop) for name, part in self.slices.items()}
        k, q = self.n_experts, self.n_random
        row, column = self.root_entries
        root = np.full((k, q, q) if self.roots_by_expert else (q, q), self.size)
        separate = self.covariance == "separate"
        root[..., row, column] = at["root"].reshape(k, -1) if separate else at["root"][: len(row)]
        alpha = np.append(np.full(self.gate, self.size), at["alpha"]).reshape(k, self.gate)
        log_sigma = np.resize(at["log_sigma"], k if self.scales else 0)
        return Blocks(at["beta"].reshape(k, self.own), at["shared"], log_sigma, root, alpha)

    @cached_property
    def mean_places(self) -> np.ndarray:
        """For each expert, the places in `theta` of its own coefficients and the shared ones."""
        return np.hstack([self.index.beta, np.tile(self.index.shared, (self.n_experts, 1))])

    @cached_property
    def root_diagonal(self) -> np.ndarray:
        """The places in `theta` of the roots' diagonal entries."""
        return np.unique(np.diagonal(self.index.root, 0, -2, -1))

    @cached_property
    def spread_places(self) -> np.ndarray:
        end = self.slices["root"].stop
        return np.arange(end - (self.n_experts - 1) * (self.covariance == "proportional"), end)

    @cached_property
    def spread_slopes(self) -> np.ndarray:
        """[K, P]; the experts' spreads are ``1 + spread_slopes @ theta``."""
        slopes = np.zeros((self.n_experts, self.size))
        slopes[0, self.spread_places] = -1
        slopes[1 + np.arange(len(self.spread_places)), self.spread_places] = 1
        return slopes

    def spreads(self, theta: AnyArray) -> AnyArray:
        """[K]; all 1 unless the roots are proportional."""
        return 1 + theta @ self.spread_slopes.T

    def unpack(self, theta: AnyArray) -> Blocks:
        """Any leading axes of `theta` lead each block."""
        xp = namespace(theta)
        padded = xp.concatenate([theta, xp.zeros((*theta.shape[:-1], 1), theta.dtype)], -1)
        blocks = Blocks(*(padded[..., index] for index in self.index))
        if self.covariance == "proportional":
            return blocks._replace(root=self.spreads(theta)[..., None, None] * blocks.root)
        return blocks

    def root_slopes(self, theta: np.ndarray) -> np.ndarray:
        """The derivative of the unpacked root in `theta`, [..., q, q, P]."""
        slopes = 1.0 * (self.index.root[..., None] == np.arange(self.size))
        if self.covariance != "proportional":
            return slopes
        through_spreads = (slopes @ theta)[..., None] * self.spread_slopes[:, None, None]
        return self.spreads(theta)[:, None, None, None] * slopes + through_spreads

    def with_roots(self, theta: np.ndarray, roots: np.ndarray) -> np.ndarray:
        """`theta` with `roots`, shaped as `unpack` gives them.

        Roots that must be proportional, and are not, give their mean's shape and their own sizes.
        """
        new = np.append(theta, 0.0)
        if self.covariance == "proportional":
            sizes = np.linalg.norm(roots, axis=(1, 2)) + TINY
            signs = np.where((roots * roots[sizes.argmax()]).sum(1, keepdims=True) < 0, -1, 1)
            new[self.spread_places], roots = sizes[1:] / sizes.mean() - 1, (signs * roots).mean(0)
        new[self.index.root] = roots
        return new[:-1]

    def reorder(self, theta: np.ndarray, order: np.ndarray) -> np.ndarray:
        """The same model with expert ``order[k]`` in place k. Extra parameters are not moved."""
        old, new = self.unpack(theta), np.append(theta, 0.0)
        new[self.index.beta] = old.beta[order]
        if self.scales:
            new[self.index.log_sigma] = old.log_sigma[order]
        if self.covariance == "separate":
            new[self.index.root] = old.root[order]
        elif self.covariance == "proportional":
            new[self.spread_places] = (self.spread_slopes @ theta)[order[1:]]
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
