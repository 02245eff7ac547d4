"""Subjects' distributions of e as weighted normals, and the few normals that can stand for many."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from memoe_ppl.inference.floors import TINY
from memoe_ppl.inference.integration.importance import root_of
from memoe_ppl.inference.integration.nodes import moments
from memoe_ppl.inference.integration.panel import add_runs
from memoe_ppl.inference.standard_columns import softmax

FEW = 4  # normals that stand for a distribution that is far from normal
_NEARLY_NORMAL = 0.05  # skewness and excess kurtosis; with less, one normal serves
RARE = 1e-6  # the shape of a less probable state does not matter
_SOFTNESS = 0.5  # of the few normals' own spread; it makes them overlap, and so their sum smooth
_LEAST_BLUR = 1e-12  # of the whole's variance; less is lost in rounding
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
        whole, shares = self.merged(group), np.zeros((FEW, len(group)))
        relative, shares[0] = self._replace(weight=self.weight / whole.weight[group]), 1
        whitener = np.linalg.inv(root_of(whole.covariance))[group]
        gaps = self.mean - whole.mean[group]
        white = relative._replace(mean=np.einsum("nab,nb->na", whitener, gaps))
        if self.covariance.any():
            white = white._replace(covariance=whitener @ self.covariance @ whitener.mT)
        if (far := (_far_from_normal(white, group) & (whole.weight > RARE))[group]).any():
            shares[:, far] = _shares(white.take(far))
        each = (relative._replace(weight=relative.weight * own).merged(group)[2:] for own in shares)
        weights, means, covariances = (np.stack(part, 1) for part in zip(*each, strict=True))
        return Reduced(whole, weights, means, covariances, shares.T)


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


def _far_from_normal(white: Components, group: np.ndarray) -> np.ndarray:
    """By Mardia's moments of the means, where each group has the mean 0 and the covariance I."""
    q, squares = white.mean.shape[1], np.einsum("na,na->n", white.mean, white.mean)
    weight = white.weight * squares
    found = np.transpose([np.bincount(group, weight * own) for own in (*white.mean.T, squares)])
    found[:, -1] -= q * (q + 2)
    return (np.abs(found).max(1) > _NEARLY_NORMAL) & (np.bincount(group) > 1)


def _leaders(weights: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """[G, J]. Each normal follows the one at the highest density that no valley parts it from."""
    gaps, whitener = means[:, None] - means[:, :, None], np.linalg.inv(root_of(covariances))
    ways = means[:, :, None, None] + _WAY[:, None] * gaps[..., None, :]  # [G, from, to, way, q]
    flat = ways.reshape(len(ways), 1, -1, ways.shape[-1])
    log_peak = np.log(weights + TINY) + np.linalg.slogdet(whitener)[1]
    squares = (((flat - means[:, :, None]) @ whitener.mT) ** 2).sum(-1)
    log_density = np.logaddexp.reduce(log_peak[..., None] - squares / 2, 1).reshape(ways.shape[:-1])
    reached = log_density.min(-1) > log_density[..., 0] + _VALLEY
    leader = np.where(reached, log_density[..., -1], -np.inf).argmax(-1)
    for _ in range(FEW):
        leader = np.take_along_axis(leader, leader, 1)
    return leader


def _shares(own: Components) -> np.ndarray:
    """Share each component among a few normals, [J, N]. Each group has the mean 0 and the
    covariance I."""
    group, points, (n, q) = own.group, own.mean, own.mean.shape
    label, count = np.zeros_like(group), group[-1] + 1
    for fresh in range(1, FEW):  # halve the widest normal across its longest axis
        place = group * FEW + label
        mass, mean, covariance = moments(place, points, own.weight, count * FEW)
        sizes, axes = np.linalg.eigh(covariance)
        widest = (np.sqrt(mass) * sizes[:, -1]).reshape(count, FEW).argmax(1)
        beyond = np.einsum("na,na->n", points - mean[place], axes[place, :, -1]) > 0
        label[beyond & (label == widest[group])] = fresh
    # Moments are sums of these powers, and a normal's log density is linear in them.
    squares = (own.covariance + points[:, :, None] * points[:, None]).reshape(n, -1)
    values, size = np.hstack([np.ones((n, 1)), points, squares]), 1 + q + q * q
    columns = (size * group[:, None] + np.arange(size)).ravel()
    powers = scipy.sparse.csr_array((values.ravel(), columns, size * np.arange(n + 1)))
    shares, blur = 1.0 * (label == np.arange(FEW)[:, None]), None
    for _ in range(_SWEEPS):  # EM, blurred so that no normal shrinks onto a single point
        sums = (powers.T @ (shares * own.weight).T).reshape(count, size, FEW).mT
        mass = sums[..., :1] + TINY
        mean, second = np.split(sums[..., 1:] / mass, [q], -1)
        covariance = second.reshape(count, FEW, q, q) - mean[..., None] * mean[..., None, :]
        if blur is None:
            blur = _SOFTNESS * (mass[..., None] * covariance).sum(1, keepdims=True)
        precision = np.linalg.inv(covariance + blur + _LEAST_BLUR * np.eye(q))
        slope = (precision @ mean[..., None])[..., 0]
        level = np.linalg.slogdet(precision)[1] - (slope * mean).sum(-1)
        terms = np.log(mass) + level[..., None] / 2, slope, -precision.reshape(second.shape) / 2
        shares = softmax((powers @ np.concatenate(terms, -1).mT.reshape(-1, FEW)).T.copy(), 0)[0]
    return shares
