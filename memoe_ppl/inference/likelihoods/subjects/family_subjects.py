"""A log-concave built-in family with one label a subject: a sum of K mixed models.

Each class has its own adaptive quadrature, and nothing is compiled. The tests hold this equal to
the NumPyro program's trace.
"""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax

from memoe_ppl.inference.closed_form import ClosedForm
from memoe_ppl.inference.integration.integrand import Target
from memoe_ppl.inference.integration.quadrature import FINE, Accuracy
from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.likelihoods.interface import (
    HELD_ENTRIES,
    HELD_SWEEPS,
    Likelihood,
    Penalty,
    Run,
    SubjectDerivatives,
    Sums,
)
from memoe_ppl.inference.likelihoods.subjects.class_derivatives import ClassMap, derivatives
from memoe_ppl.inference.likelihoods.subjects.class_integrals import Integrals, Pairs, integrate
from memoe_ppl.inference.likelihoods.traced import AnyDensity
from memoe_ppl.inference.standard_columns import Standardised
from memoe_ppl.running import in_threads

_PART = 2**13  # rows that are worked on together
_ONE_RULE = Accuracy(np.inf, 1, 0.0)  # for sweeps, in which any class may be given any subject
_MOST_SWEEPS = 7  # of a short run; Newton steps do the rest sooner
_SETTLED = 0.05  # a sweep that gains less log-likelihood ends a short run
_LONGEST_STEP = 1.5  # of a standardised parameter, in one sweep
_LEAST_CURVATURE = 0.1  # that a sweep assumes in any direction


class _Part(NamedTuple):
    """Some subjects, with their rows in order."""

    subjects: np.ndarray  # [S]
    counts: np.ndarray  # [S]
    weights: np.ndarray  # [S]
    gate: np.ndarray  # [S, gate]
    y: np.ndarray  # [R]
    x: np.ndarray  # [p, R]
    z: np.ndarray  # [q, R]
    observed: np.ndarray  # [columns, R]


class _IntegratedPart(NamedTuple):
    """A part at one value of the parameters."""

    part: _Part
    pairs: Pairs
    integrals: Integrals
    log_gate: np.ndarray  # [K, S]
    log_joint: np.ndarray  # [K, S] log p(y_i, class)
    log_marginal: np.ndarray  # [S]

    @property
    def gamma(self) -> np.ndarray:
        return np.exp(self.log_joint - self.log_marginal)


class FamilySubjects(Likelihood):
    def __init__(
        self, target: Target, penalty: Penalty, layout: Layout, form: ClosedForm, data: Standardised
    ) -> None:
        super().__init__(target, penalty)
        self.layout, self.form, self.data = layout, form, data

    def log_marginals(self, theta: np.ndarray, accuracy: Accuracy = FINE) -> np.ndarray:
        return np.concatenate([fitted.log_marginal for fitted in self._each(theta, accuracy)])

    def responsibilities(self, theta: np.ndarray, accuracy: Accuracy = FINE) -> np.ndarray:
        gamma = np.hstack([fitted.gamma for fitted in self._each(theta, accuracy)])
        return gamma.T[self.data.subject]

    def sums(self, theta: np.ndarray, accuracy: Accuracy, hessian: bool) -> Iterator[Sums]:
        @np.errstate(all="ignore")
        def add_up(part: _Part) -> Sums:
            fitted, weights = self._fitted(theta, accuracy, part), part.weights
            error = (fitted.gamma * fitted.integrals.error).sum(0)
            sums = Sums(weights @ fitted.log_marginal, weights @ error, weights @ error**2)
            if not np.isfinite(sums.log_likelihood):
                return sums
            by_class, information = self._complete(theta, fitted, fitted.gamma, weights)
            scores = np.einsum("ks,ksp->sp", fitted.gamma, by_class)
            apart = np.sqrt(fitted.gamma * weights)[..., None] * (by_class - scores)
            information -= np.tensordot(apart, apart, ((0, 1), (0, 1)))
            squared_scores = (scores.T * weights) @ scores
            return sums._replace(
                gradient=weights @ scores, information=information, squared_scores=squared_scores
            )

        return in_threads(add_up, self._parts)

    def by_subject(self, theta: np.ndarray) -> Iterator[SubjectDerivatives]:
        for part in self._split(int(np.clip(HELD_ENTRIES // len(theta) ** 2, 1, _PART))):
            fitted = self._fitted(theta, FINE, part)
            by_class, information = self._complete(theta, fitted, fitted.gamma, None)
            scores = np.einsum("ks,ksp->sp", fitted.gamma, by_class)
            apart = (np.sqrt(fitted.gamma)[..., None] * (by_class - scores)).swapaxes(0, 1)
            yield SubjectDerivatives(part.subjects, scores, information - apart.mT @ apart)

    @np.errstate(all="ignore")
    def short(self, theta: np.ndarray, gamma: np.ndarray, along: np.ndarray | None = None) -> Run:
        """EM over the labels alone, with one Newton step for an M-step, halved until it gains.

        `along` [P, P] projects on the steps that are allowed.
        """
        along = np.eye(len(theta)) if along is None else along
        labels = np.zeros((self.layout.n_experts, len(self.data.weights)))
        labels[:, self.data.subject] = gamma.T
        parts = list(self._each(theta, _ONE_RULE))
        for count in range(1, _MOST_SWEEPS + 1):
            if count > HELD_SWEEPS:
                labels = np.hstack([fitted.gamma for fitted in parts])
            before, step = (
                self._expected(theta, parts, labels),
                self._step(theta, parts, labels, along),
            )
            for size in 1, 1 / 3, 1 / 10:
                trial = list(self._each(theta + size * step, _ONE_RULE))
                if (gain := self._expected(theta + size * step, trial, labels) - before) > 0:
                    theta, parts = theta + size * step, trial
                    break
            if count > HELD_SWEEPS and not gain > _SETTLED:
                break
        return Run(theta, np.hstack([fitted.gamma for fitted in parts]).T[self.data.subject], count)

    def to_fixed_point(self, theta: np.ndarray) -> tuple[np.ndarray, int, bool]:
        return AnyDensity(self.target, self.penalty).to_fixed_point(theta)

    def _expected(
        self, theta: np.ndarray, parts: list[_IntegratedPart], labels: np.ndarray
    ) -> float:
        log_joint = np.hstack([fitted.log_joint for fitted in parts])
        return float(self.data.weights @ (labels * log_joint).sum(0) - self.penalty(theta)[0])

    def _step(
        self, theta: np.ndarray, parts: list[_IntegratedPart], labels: np.ndarray, along: np.ndarray
    ) -> np.ndarray:
        """Newton's step on `_expected`, uphill even where that is not concave."""
        _, downhill, information = self.penalty(theta)
        for fitted in parts:
            gamma, weights = labels[:, fitted.part.subjects], fitted.part.weights
            by_class, own = self._complete(theta, fitted, gamma, weights)
            downhill = downhill - np.einsum("ks,ksp->p", gamma * weights, by_class)
            information = information + own
        if not np.isfinite(information).all():
            return np.zeros(len(theta))
        values, vectors = np.linalg.eigh(along @ information @ along)
        step = downhill @ along @ vectors / np.maximum(np.abs(values), _LEAST_CURVATURE)
        return -along @ vectors @ np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)

    @cached_property
    def _parts(self) -> list[_Part]:
        return self._split(_PART)

    def _split(self, n_rows: int) -> list[_Part]:
        data, counts = self.data, np.bincount(self.data.subject)
        order, ends = np.lexsort((data.y, data.subject)), np.append(0, np.cumsum(counts))
        observed = np.array(self.form.observed(data), float).reshape(-1, len(order))
        cuts, parts = np.flatnonzero(np.diff(ends[:-1] // n_rows, prepend=-1)), []
        for a, b in itertools.pairwise([*cuts, len(counts)]):
            rows, gate = order[ends[a] : ends[b]], data.gate[order[ends[a:b]]]
            by_row = (part.take(rows, -1) for part in (data.y, data.x.T, data.z.T, observed))
            parts.append(_Part(np.arange(a, b), counts[a:b], data.weights[a:b], gate, *by_row))
        return parts

    def _each(self, theta: np.ndarray, accuracy: Accuracy) -> Iterator[_IntegratedPart]:
        return in_threads(lambda part: self._fitted(theta, accuracy, part), self._parts)

    @np.errstate(all="ignore")  # hopeless parameters give NaN, which the callers act on
    def _fitted(self, theta: np.ndarray, accuracy: Accuracy, part: _Part) -> _IntegratedPart:
        layout, blocks, n_rows = self.layout, self.layout.unpack(theta), len(part.y)
        k, q = layout.n_experts, layout.n_random
        pairs = Pairs(
            self.form,
            theta[layout.slices["extra"]],
            np.tile(part.counts, k),
            np.tile(np.arange(n_rows), k),
            (part.y - theta[layout.mean_places] @ part.x).ravel(),
            np.hstack(list(np.broadcast_to(blocks.root, (k, q, q)).mT @ part.z)),
            np.tile(part.observed, k),
            np.resize(blocks.log_sigma, k).repeat(n_rows),
        )
        log_gate = log_softmax(blocks.alpha @ part.gate.T, axis=0)
        integrals = integrate(pairs, log_gate, accuracy)
        log_joint = log_gate + integrals.log_marginal - part.counts * self.data.log_scale
        return _IntegratedPart(
            part, pairs, integrals, log_gate, log_joint, np.logaddexp.reduce(log_joint)
        )

    @np.errstate(all="ignore")
    def _complete(
        self,
        theta: np.ndarray,
        fitted: _IntegratedPart,
        gamma: np.ndarray,
        weights: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The scores of log p(y_i, class), [K, S, P], and its information averaged by `gamma`:
        summed with the subjects' `weights`, or given none, for each subject."""
        layout, (part, pairs, integrals, log_gate, *_) = self.layout, fitted
        scores, information = _of_gate(layout, np.exp(log_gate), part.gate, weights)
        cutpoints = len(self.form.extra_columns(part.observed[:, :0], pairs.extra)[0]) > 0
        maps = [ClassMap.of(layout, theta, k, cutpoints) for k in range(len(gamma))]
        for piece in integrals.pieces:
            expert, subject = np.divmod(piece.chosen, len(part.counts))
            for k in np.unique(expert):
                own, chosen = subject[expert == k], piece.chosen[expert == k]
                some, shares = pairs.take(chosen), gamma[k, own]
                columns = part.x.take(some.row, 1), part.z.take(some.row, 1)
                nodes = integrals.frames.take(chosen), piece.rule, piece.weights[:, expert == k]
                if weights is None:
                    first, second = derivatives(layout, some, columns, *nodes, None)
                    information[own] -= shares[:, None, None] * maps[k].hessian(first, second)
                else:
                    shares = shares * weights[own]
                    first, second = derivatives(layout, some, columns, *nodes, shares)
                    information -= maps[k].hessian(shares @ first, second)
                scores[k, own] += first @ maps[k].slopes
        return scores, information


def _of_gate(
    layout: Layout, pi: np.ndarray, gate: np.ndarray, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """As `_complete`, for log p(class) alone."""
    (k, count), at = pi.shape, layout.slices["alpha"]
    scores = np.zeros((k, count, layout.size))
    own = ((np.eye(k)[:, None] - pi.T)[..., 1:, None] * gate[:, None]).reshape(k, count, -1)
    scores[..., at] = own
    own *= np.sqrt(pi * (1 if weights is None else weights))[..., None]
    information = np.zeros((count,) * (weights is None) + (layout.size, layout.size))
    own = own.swapaxes(0, 1) if weights is None else own.reshape(k * count, own.shape[-1])
    information[..., at, at] = own.mT @ own
    return scores, information
