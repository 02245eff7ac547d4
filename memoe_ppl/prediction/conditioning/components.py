"""Subjects' distributions of e as weighted normals, and the few normals that can stand for many."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from memoe_ppl.inference.floors import TINY
from memoe_ppl.inference.integration.importance import root_of
from memoe_ppl.inference.integration.nodes import moments
from memoe_ppl.inference.integration.panel import add_runs

FEW = 4  # normals that stand for a distribution that is far from normal
_NEARLY_NORMAL = 0.05  # skewness and excess kurtosis; they move a 95% set's mass by under 0.001
RARE = 1e-6  # the shape of a less probable state does not matter
_SOFTNESS = 0.5  # of the few normals' own spread; it makes them overlap, and so their sum smooth
_LEAST_BLUR = 1e-20  # gives a normal of one point a covariance that can be inverted
_SWEEPS = 12
_VALLEY = np.log(0.8)  # a shallower dip in the few normals' sum may be a ripple of theirs
_WAY = np.linspace(0, 1, 9)  # where a dip is sought, from one's mean to another's


class Components(NamedTuple):
    """Normals, or points where the covariance is 0, in order of their subject and state."""

    subject: np.ndarray  # [N]
    state: np.ndarray  # [N] the label that bears on the subject's next row; -1 before its first
    weight: np.ndarray  # [N]; those of a subject sum to 1
    mean: np.ndarray  # [N, q]
    covariance: np.ndarray  # [N, q, q]

    @classmethod
    def prior(cls, subjects: np.ndarray, q: int) -> "Components":
        n = len(subjects)
        normal = np.zeros((n, q)), np.tile(np.eye(q), (n, 1, 1))
        return cls(subjects, np.full(n, -1), np.ones(n), *normal)

    @classmethod
    def joined(cls, parts: Iterable["Components"]) -> "Components":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, chosen: np.ndarray) -> "Components":
        return Components(*(field[chosen] for field in self))

    @property
    def group(self) -> np.ndarray:
        """[N] numbers from 0, one for each subject and state."""
        return run_numbers(self.subject, self.state)

    def merged(self, run: np.ndarray) -> "Components":
        """One normal with the moments of each `run` of neighbours, which are numbered from 0."""
        first = np.flatnonzero(np.diff(run, prepend=-1))
        weight, mean, covariance = moments(run, self.mean, self.weight, len(first))
        if self.covariance.any():
            share = self.weight / np.maximum(weight, TINY)[run]
            covariance += add_runs(share[:, None, None] * self.covariance, first)
        return Components(self.subject[first], self.state[first], weight, mean, covariance)

    def reduced(self) -> "Reduced":
        """A few normals for each subject and state, which keep its mean and covariance."""
        group = self.group
        whole, shares = self.merged(group), np.eye(FEW)[np.zeros_like(group)]
        relative = self._replace(weight=self.weight / whole.weight[group])
        far = _far_from_normal(relative, whole, group) & (whole.weight > RARE)
        if far.any():
            shares[far[group]] = _shares(relative.take(far[group]))
        weights, means, covariances = _fits(relative, group, shares)
        return Reduced(whole, weights, means, covariances, shares)


class Reduced(NamedTuple):
    """For G pairs of a subject and a state, `FEW` normals each."""

    whole: Components  # one normal each
    weights: np.ndarray  # [G, J], summing to 1
    means: np.ndarray  # [G, J, q]
    covariances: np.ndarray  # [G, J, q, q]
    shares: np.ndarray  # [N, J] of the components that they stand for

    def flat(self) -> Components:
        whole, parts = self.whole, (self.means, self.covariances)
        weight = (whole.weight[:, None] * self.weights).ravel()
        own = whole.subject.repeat(FEW), whole.state.repeat(FEW)
        return Components(*own, weight, *(p.reshape(len(weight), *p.shape[2:]) for p in parts))

    def modes(self) -> tuple[Components, np.ndarray]:
        """One normal for each mode of their sum; and the place of each among these, [G, J]."""
        leader = np.zeros(self.weights.shape, int)
        if (several := self.weights[:, 1:].any(1)).any():
            leader[several] = _leaders(*(part[several] for part in self[1:-1]))
        place = np.unique(leader + FEW * np.arange(len(leader))[:, None], return_inverse=True)[1]
        order = np.argsort(place := place.ravel(), kind="stable")
        return self.flat().take(order).merged(place[order]), place.reshape(leader.shape)


def run_numbers(*keys: np.ndarray) -> np.ndarray:
    """Numbers from 0, which rise wherever one of the `keys` changes."""
    return np.cumsum(np.any([np.diff(key, prepend=key[:1]) for key in keys], 0))


def _far_from_normal(own: Components, whole: Components, group: np.ndarray) -> np.ndarray:
    """By Mardia's moments of the components' means."""
    q, first = own.mean.shape[1], np.flatnonzero(np.diff(group, prepend=-1))
    whitener = np.linalg.inv(root_of(whole.covariance))
    white = np.einsum("nab,nb->na", whitener[group], own.mean - whole.mean[group])
    squares = (white**2).sum(1, keepdims=True)
    found = add_runs(own.weight[:, None] * squares * np.hstack([white, squares]), first)
    found[:, -1] -= q * (q + 2)
    return (np.abs(found).max(1) > _NEARLY_NORMAL) & (np.bincount(group) > 1)


def _leaders(weights: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """[G, J]. Each normal follows the one at the highest density that no valley parts it from."""
    ways = (
        means[:, :, None, None] + _WAY[:, None] * (means[:, None] - means[:, :, None])[..., None, :]
    )
    whitener, flat = (
        np.linalg.inv(root_of(covariances)),
        ways.reshape(len(ways), 1, -1, ways.shape[-1]),
    )
    log_peak = np.log(weights + TINY) + np.linalg.slogdet(whitener)[1]
    squares = (((flat - means[:, :, None]) @ whitener.mT) ** 2).sum(-1)
    log_density = np.logaddexp.reduce(log_peak[..., None] - squares / 2, 1).reshape(ways.shape[:-1])
    reached = log_density.min(-1) > log_density[..., 0] + _VALLEY
    leader = np.where(reached, log_density[..., -1], -np.inf).argmax(-1)
    for _ in range(FEW):
        leader = np.take_along_axis(leader, leader, 1)
    return leader


def _fits(own: Components, group: np.ndarray, shares: np.ndarray) -> list[np.ndarray]:
    """The weights, means and covariances that the `shares` give, each [G, J, ...]."""
    each = (own._replace(weight=own.weight * share).merged(group)[2:] for share in shares.T)
    return [np.stack(part, 1) for part in zip(*each, strict=True)]


def _shares(own: Components) -> np.ndarray:
    """Share each component among a few normals, [N, J]."""
    group, points, q = own.group, own.mean, own.mean.shape[1]
    label, count = np.zeros_like(group), group[-1] + 1
    for fresh in range(1, FEW):  # halve the widest normal across its longest axis
        place = group * FEW + label
        mass, mean, covariance = moments(place, points, own.weight, count * FEW)
        sizes, axes = np.linalg.eigh(covariance)
        widest = (np.sqrt(mass) * sizes[:, -1]).reshape(count, FEW).argmax(1)
        beyond = np.einsum("na,na->n", points - mean[place], axes[place, :, -1]) > 0
        label[beyond & (label == widest[group])] = fresh
    mass, mean, covariance = _fits(own, group, np.eye(FEW)[label])
    blur = _SOFTNESS * np.einsum("gj,gjab->gab", mass, covariance) + _LEAST_BLUR * np.eye(q)
    for sweep in range(_SWEEPS):  # EM, blurred so that no normal shrinks onto a single point
        whitener = np.linalg.inv(root_of(covariance + blur[:, None]))
        white = np.einsum("njab,njb->nja", whitener[group], points[:, None] - mean[group])
        log_terms = (np.log(mass + TINY) + np.linalg.slogdet(whitener)[1])[group]
        log_terms -= 0.5 * np.einsum("nja,nja->nj", white, white)
        shares = np.exp(np.maximum(log_terms - log_terms.max(1, keepdims=True), -100))
        shares /= shares.sum(1, keepdims=True)
        if sweep < _SWEEPS - 1:
            mass, mean, covariance = _fits(own, group, shares)
    return shares
