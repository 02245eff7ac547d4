"""The sandwich corrected for leverage, and its degrees of freedom.

In coordinates where the information is I, subject i holds a share L_i of it. The estimate absorbs
that share of the subject's score, so the score is scaled back by (I - L_i)^-1/2 (Kauermann and
Carroll, 2001). Satterthwaite's degrees of freedom follow from the same shares (Bell and McCaffrey,
2002). For the coefficients of a linear mixed model this is the estimator called CR2.

A subject's observed information need not be positive, and its terms across groups of parameters
(means, variances, the gate) have expectation 0. So L_i is made from its positive part, group by
group. Its eigenvalues then lie between 0 and 1, and reach 1 where no other subject informs.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from memoe_ppl.inference.floors import TINY
from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.likelihoods.interface import SubjectDerivatives
from memoe_ppl.inference.likelihoods.subjects.growth_terms import square, times
from memoe_ppl.running import streamed

_NIL = 1e-3  # a smaller leverage moves an error by under 0.05%, and leaves over 1,000 degrees
_LONE = 0.99  # at a higher one a subject's score is all but absorbed, and says nothing
_LEAST_INFORMATION = 1e-3  # keeps the shares of an undetermined direction finite
_WORK = 3e9  # multiplications to spend on degrees of freedom before subjects are pooled
_FEWEST_APART = 64
_SILENT = 0.05  # of its expected size; a subject's term this small adds nothing to a sandwich
_TELLING = 0.01  # the least leverage, over all its copies, at which a subject's silence is heeded
_AT_ONCE = 2**22  # numbers in one piece of work
_ROUNDING = 1e-9  # of a triangle's first entry; a last one below it is 0
_NO_LEVERAGE = 1e-10  # directions with less in every subject need no correction
_NO_INFORMATION = 1e-8  # whitening a direction with less would magnify rounding


class _Group(NamedTuple):
    """Some parameters, in coordinates where their information is I. M subjects are kept apart."""

    places: np.ndarray  # [n] in theta
    root: np.ndarray  # [n, n]; root root' is their information
    axes: np.ndarray  # [M, n, r] orthogonal columns, with L_i = axes axes'
    lone: np.ndarray  # [n, directions] the axes at leverage 1, which `axes` leaves out
    pooled: np.ndarray  # [n, n] the sum of the other subjects' L_i

    @property
    def leverage(self) -> np.ndarray:
        return np.einsum("mnr,mnr->mr", self.axes, self.axes)


class _Apart(NamedTuple):
    """The subjects of one part whose leverage is more than nil."""

    weights: np.ndarray  # [M]
    scores: np.ndarray  # [M, P]
    factors: list[np.ndarray]  # for each group [M, n, r], the root of each one's positive part


@dataclass(frozen=True, eq=False)
class Leverage:
    """Its methods take a quantity's `influence` [N, P]: its derivative times H^-1."""

    squared_scores: np.ndarray  # scaled; where one subject informs alone, its information
    groups: list[_Group]
    copies: np.ndarray  # [M] of each subject kept apart, the highest leverage first
    n_pooled: float
    scores: np.ndarray  # [M, P] theirs, scaled

    def lone_share(self, influence: np.ndarray) -> np.ndarray:
        """The share of each quantity's variance that single subjects determine alone."""
        whitened = [influence[:, group.places] @ group.root for group in self.groups]
        lone = sum(square(c @ group.lone) for c, group in zip(whitened, self.groups, strict=True))
        return lone / np.maximum(sum(map(square, whitened)), TINY)

    def silent_share(self, influence: np.ndarray) -> np.ndarray:
        """The share of each quantity's variance that is held by subjects whose terms are 0.

        So they are where a few subjects tie, as counts often do, or are copies of one another.
        """
        highest = np.hstack([group.leverage for group in self.groups]).max(1)
        heeded = highest * self.copies > _TELLING
        axes, shares = [group.axes[heeded] for group in self.groups], []
        pieces = len(influence) * sum(a.shape[0] * a.shape[2] for a in axes) // _AT_ONCE + 1
        for part in np.array_split(influence, pieces):
            whitened = [part[:, group.places] @ group.root for group in self.groups]
            expected = sum(square(c @ a) for c, a in zip(whitened, axes, strict=True))  # [M, N]
            silent = (self.scores[heeded] @ part.T) ** 2 < _SILENT**2 * expected
            total = np.maximum(sum(map(square, whitened)), TINY)
            shares.append(self.copies[heeded] @ (expected * silent) / total)
        return np.concatenate(shares)

    def degrees_of_freedom(self, influence: np.ndarray) -> np.ndarray:
        """Of the chi-square distribution with the mean and variance of each quantity's squared
        error."""
        count, size = influence.shape
        apart = min(len(self.copies), max(_FEWEST_APART, int(_WORK / (count * size**2 + 1))))
        pieces = -(-count * (apart + 1) * size // _AT_ONCE)
        parts = np.array_split(influence, max(pieces, 1))
        return np.concatenate([self._satterthwaite(part, apart) for part in parts])

    def _satterthwaite(self, influence: np.ndarray, apart: int) -> np.ndarray:
        """With t_i a subject's scaled term: Var t_i = c' L_i c and Cov(t_i, t_j) = -p_i' p_j."""
        copies, n_pooled = self.copies[:apart], self.n_pooled + self.copies[apart:].sum()
        total, pooled = np.zeros((2, len(influence)))
        variances, p = np.zeros((len(influence), apart)), []
        for group in self.groups:
            c, rest = influence[:, group.places] @ group.root, group.axes[apart:]
            along = c @ group.axes[:apart]  # [M, N, r]
            scaled = along / np.sqrt(1 - group.leverage[:apart, None])
            p.append((scaled @ group.axes[:apart].mT).swapaxes(0, 1))
            variances += square(along).T
            pooled += ((c @ (group.pooled + _outer_sum(rest, self.copies[apart:]))) * c).sum(1)
            total += square(c)
        links = np.concatenate(p, axis=2)  # [N, M, P]
        weighted = links * np.sqrt(copies)[:, None]
        gram = weighted.mT @ weighted if apart > links.shape[2] else weighted @ weighted.mT
        spread = (variances**2 - square(links) ** 2) @ copies + square(gram).sum(1)
        spread += pooled**2 / max(n_pooled, 1)
        with np.errstate(all="ignore"):
            return np.where(spread > 0, total**2 / spread, np.inf)


def leverage_of(
    layout: Layout,
    subjects: Iterable[SubjectDerivatives],
    weights: np.ndarray,
    information: np.ndarray,
    prior: np.ndarray,
) -> Leverage:
    """`information` includes the penalty's, `prior`. A weight above 1 counts copies."""
    places = _groups(layout)
    frames = [_frame(information[np.ix_(at, at)]) for at in places]
    squared_scores, pooled = prior.copy(), [np.zeros((len(at), len(at))) for at in places]
    kept: list[_Apart] = []
    sort_out = functools.partial(_sort_out, places, frames, weights)
    for apart, squares, sums in streamed(sort_out, subjects):
        kept.append(apart)
        squared_scores += squares
        for total, each in zip(pooled, sums, strict=True):
            total += each

    weight = np.concatenate([part.weights for part in kept])
    scores = np.concatenate([part.scores for part in kept])
    copies, groups = np.maximum(weight, 1), []
    for number, (at, frame) in enumerate(zip(places, frames, strict=True)):
        others = [frame.T @ matrix @ frame for matrix in (pooled[number], prior[np.ix_(at, at)])]
        factors = _stack([part.factors[number] for part in kept])
        group, scores[:, at] = _normalise(at, frame, factors, copies, others, scores[:, at])
        lone = group.root @ group.lone
        squared_scores[np.ix_(at, at)] += lone @ lone.T
        groups.append(group)
    squared_scores += (scores.T * weight) @ scores
    order = np.argsort(-np.hstack([group.leverage for group in groups]).max(1), kind="stable")
    groups = [group._replace(axes=group.axes[order]) for group in groups]
    n_pooled = max(weights.sum() - weight.sum(), 0.0)
    return Leverage(squared_scores, groups, copies[order], n_pooled, scores[order])


def _sort_out(
    places: list[np.ndarray],
    frames: list[np.ndarray],
    weights: np.ndarray,
    part: SubjectDerivatives,
) -> tuple[_Apart, np.ndarray, list[np.ndarray]]:
    """The subjects to keep apart; and the others' squared scores, and information by group."""
    weight = weights[part.subjects]
    own = [_block(part.information, at) for at in places]
    shares = [_share(*pair, np.minimum(weight, 1)) for pair in zip(own, frames, strict=True)]
    apart = np.any([square(small).sum(1) > _NIL**2 for _, small in shares], axis=0)
    factors = []
    for basis, small in shares:
        root = _positive_root(small[apart])
        factors.append(root if basis is None else basis[apart] @ root)
    rest = weight * ~apart
    squared_scores = (part.scores.T * rest) @ part.scores
    pooled = [np.tensordot(rest, o, 1) for o in own]
    return _Apart(weight[apart], part.scores[apart], factors), squared_scores, pooled


def _block(matrices: np.ndarray, at: np.ndarray) -> np.ndarray:
    if at[-1] - at[0] + 1 == len(at):  # a slice is several times quicker
        return np.ascontiguousarray(matrices[:, at[0] : at[-1] + 1, at[0] : at[-1] + 1])
    return matrices[:, at[:, None], at]


def _groups(layout: Layout) -> list[np.ndarray]:
    """A program's own parameters go with the means, since they may be part of them."""
    every = np.arange(layout.size)
    names = ("beta", "shared", "extra"), ("log_sigma", "root"), ("alpha",)
    groups = [np.concatenate([every[layout.slices[name]] for name in group]) for group in names]
    return [group for group in groups if len(group)]


def _frame(information: np.ndarray) -> np.ndarray:
    """F with F' information F = I."""
    values, vectors = np.linalg.eigh(information)
    return vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_INFORMATION))


def _share(
    information: np.ndarray, frame: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray | None, np.ndarray]:
    """Each subject's weight F' information F as B small B': B, orthonormal or None for I; small.

    Among many parameters a subject informs few directions, and a thin sketch finds them all.
    """
    size, width = len(frame), 16
    while 4 * width < size:
        probes = frame @ np.random.default_rng(0).normal(size=(size, width))
        basis, triangle = np.linalg.qr(frame.T @ (information @ probes))
        if (np.abs(triangle[:, -1, -1]) <= _ROUNDING * np.abs(triangle[:, 0, 0])).all():
            return basis, (frame @ basis).mT @ information @ (frame @ basis) * weight[:, None, None]
        width *= 2
    return None, frame.T @ times(information, frame) * weight[:, None, None]


def _positive_root(matrices: np.ndarray) -> np.ndarray:
    """R with R R' the positive part of each matrix, less the columns that none of them needs."""
    values, vectors = np.linalg.eigh(matrices)
    needed = (values > _NO_LEVERAGE).any(tuple(range(values.ndim - 1)))
    needed[-1] = True
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :])[..., needed]


def _stack(factors: list[np.ndarray]) -> np.ndarray:
    width = max(factor.shape[2] for factor in factors)
    return np.concatenate([np.pad(f, ((0, 0), (0, 0), (0, width - f.shape[2]))) for f in factors])


def _normalise(
    places: np.ndarray,
    frame: np.ndarray,
    factors: np.ndarray,
    copies: np.ndarray,
    others: list[np.ndarray],
    scores: np.ndarray,
) -> tuple[_Group, np.ndarray]:
    """Make the positive parts add up to I, with `others`: the pooled subjects' and the prior's.

    Returns the group, and the scores scaled by their leverage.
    """
    pooled, prior = (root @ root.T for root in map(_positive_root, others))
    values, vectors = np.linalg.eigh(_outer_sum(factors, copies) + pooled + prior)
    whitener = vectors / np.sqrt(np.maximum(values, _NO_INFORMATION))
    factors = whitener.T @ factors
    leverage, turn = np.linalg.eigh(factors.mT @ factors)
    axes, lone = factors @ turn, leverage > _LONE
    left = np.sqrt(1 - np.minimum(leverage, _LONE))
    # Along an axis of length sqrt(leverage): from 1 to 1 / left, or to 0 if the subject is alone.
    stretch = np.where(lone, -1 / np.maximum(leverage, _LONE), 1 / (left * (1 + left)))
    root = np.linalg.inv(frame @ whitener).T
    along = np.einsum("mn,mnr->mr", scores @ frame @ whitener, axes)
    scores = scores + np.einsum("mnr,mr->mn", axes, stretch * along) @ root.T
    pooled = whitener.T @ pooled @ whitener
    return _Group(places, root, axes * ~lone[:, None], axes.mT[lone].T, pooled), scores


def _outer_sum(factors: np.ndarray, copies: np.ndarray) -> np.ndarray:
    return np.tensordot(factors * copies[:, None, None], factors, ((0, 2), (0, 2)))
