"""Each subject's marginal likelihood, by quadrature that adapts to the subject.

The integrand is shared out among its modes in proportion to their Laplace approximations, and
each share is integrated in its own mode's frame. A subject goes up the ladder of rules until two
in a row agree; their difference is its error estimate.
"""

import itertools
from typing import NamedTuple

import numpy as np

from memoe_ppl.inference.floors import LEAST_TOLERANCE
from memoe_ppl.inference.integration import rules
from memoe_ppl.inference.integration.integrand import Target, log_joint
from memoe_ppl.inference.integration.modes import (
    FURTHER_TASKS,
    Modes,
    Peaks,
    distinct_modes,
    find_peaks,
    first_tasks,
)
from memoe_ppl.inference.integration.nodes import Nodes, join, split_into_tasks
from memoe_ppl.inference.integration.panel import Panel
from memoe_ppl.inference.integration.rules import Rule

_FAR_FROM_NORMAL = 3e-2  # where the first two rules differ by more, a mode may have been missed
_NO_SHARE = -20  # a log; a node where its mode has less is not evaluated


class Accuracy(NamedTuple):
    tolerance: float  # on each subject's log marginal likelihood
    rungs: int  # how far up the ladder a subject may go
    negligible: float  # nodes with less posterior weight are dropped


FINE = Accuracy(2e-4, 99, 1e-9)
COARSE = Accuracy(3e-2, 3, 1e-5)
ROUGH = Accuracy(3e-2, 2, 1e-5)  # enough to rank short runs


class Integral(NamedTuple):
    subjects: np.ndarray  # [S]
    log_marginal: np.ndarray  # [S]
    error: np.ndarray  # [S] the change between the last two rules
    nodes: Nodes  # the posterior of e


class _RuleResult(NamedTuple):
    log_marginal: np.ndarray  # [S]
    moments: np.ndarray  # [S, q + 1] mean and mean square, in the leading mode's frame
    nodes: Nodes


def parts_of(panel: Panel, n_random: int) -> list[tuple[int, int]]:
    """Ranges of subjects that are integrated together. They do not depend on the threads."""
    size = {0: 8192, 1: 2048, 2: 1024}.get(n_random, 512) * (1 + panel.is_large)
    tiles = panel.first_tile[-1]
    cuts = np.searchsorted(panel.first_tile, np.linspace(0, tiles, -(-tiles // size) + 1))
    return list(itertools.pairwise(np.unique(cuts).tolist()))


@np.errstate(all="ignore")  # hopeless parameters give NaN, which the callers act on
def integrate(
    target: Target, theta: np.ndarray, subjects: np.ndarray, accuracy: Accuracy = FINE
) -> Integral:
    """Integrate the random effects out for `subjects`, which ascend."""
    density, count = target.density, len(subjects)
    q, zeros = density.n_random, np.zeros(count, int)
    if q == 0:
        nodes = Nodes(subjects, np.zeros((count, 0)), np.ones(count), zeros)
        values = log_joint_at(target, theta, subjects, nodes.points)
        return Integral(subjects, values, np.zeros(count), nodes)

    if classes := target.by_class():
        return _add_classes([integrate(own, theta, subjects, accuracy) for own in classes])
    peaks = find_peaks(target, theta, subjects, range(first_tasks(density.n_experts)))
    modes = distinct_modes(peaks)
    if density.quadratic and density.n_experts == 1:
        return _exact(subjects, modes)
    return _refine_until_agreed(target, theta, subjects, peaks, modes, accuracy)


def _add_classes(parts: list[Integral]) -> Integral:
    """Classes with their own Sigma lie one on top of another in e, and no one rule suits both.

    A node's `mode` is then its class.
    """
    subjects, logs = parts[0].subjects, np.array([part.log_marginal for part in parts])
    log_marginal = np.logaddexp.reduce(logs)
    shares, nodes = np.exp(logs - log_marginal), []
    for k, (share, part) in enumerate(zip(shares, parts, strict=True)):
        subject, points, weights, mode = part.nodes
        weights = weights * share[np.searchsorted(subjects, subject)]
        nodes.append(Nodes(subject, points, weights, np.full_like(mode, k)))
    error = (shares * [part.error for part in parts]).sum(0)
    return Integral(subjects, log_marginal, error, join(nodes))


def _exact(subjects: np.ndarray, modes: Modes) -> Integral:
    """A normal integrand: Laplace's value is exact, and any degree-5 rule has its moments."""
    q, count = modes.centre.shape[1], len(subjects)
    rule = rules.for_moments(q)
    log_marginal = modes.log_peak + _log_width(modes) + 0.5 * q * rules.LOG_2PI
    subject = np.repeat(subjects, len(rule.points))
    points = _place(modes, rule.points).reshape(-1, q)
    nodes = Nodes(subject, points, np.tile(rule.normal_weights, count), np.zeros_like(subject))
    return Integral(subjects, log_marginal, np.zeros(count), nodes)


def _refine_until_agreed(
    target: Target,
    theta: np.ndarray,
    subjects: np.ndarray,
    peaks: Peaks,
    modes: Modes,
    accuracy: Accuracy,
) -> Integral:
    count, ladder = len(subjects), rules.ladder(target.density.n_random)[: accuracy.rungs]
    frame = modes.take(np.searchsorted(modes.owner, np.arange(count)))
    # The observed information is a difference of two terms as large as the posterior precision,
    # so a subject whose effects are known sharply needs its moments more exactly.
    sharpness = np.minimum(1.0, 100 / (frame.root**2).sum((1, 2)))
    tolerance = np.maximum(accuracy.tolerance * sharpness, LEAST_TOLERANCE)
    log_marginal, error = np.zeros((2, count))
    pending, kept = np.ones(count, bool), []

    previous, current = _estimates(target, theta, subjects, modes, frame, ladder[:2])
    for level in range(1, len(ladder)):
        if level > 1:
            previous = current
            (current,) = _estimates(target, theta, subjects, modes, frame, (ladder[level],))
        change = np.abs(current.log_marginal - previous.log_marginal)
        spread = np.maximum(current.moments[:, -1], 1)
        doubt = np.maximum(change, 0.1 * np.abs(current.moments - previous.moments).max(1) / spread)
        done = pending & ~(doubt > tolerance)
        if level == len(ladder) - 1:
            done = pending
        elif level == 1:
            suspect = (doubt > _FAR_FROM_NORMAL) | (np.bincount(modes.owner) > 1)
            done &= ~suspect
            modes = _search_further(target, theta, subjects, peaks, modes, suspect)
        log_marginal[done], error[done] = current.log_marginal[done], change[done]
        owner = current.nodes.subject
        light = current.nodes.weights < accuracy.negligible * sharpness[owner]
        kept.append(current.nodes.take(done[owner] & ~light))
        pending = pending & ~done
        if not pending.any():
            break
        modes = modes.take(pending[modes.owner])

    nodes = join(kept)
    weights = nodes.weights / np.bincount(nodes.subject, nodes.weights)[nodes.subject]
    nodes = nodes._replace(subject=subjects[nodes.subject], weights=weights)
    return Integral(subjects, log_marginal, error, nodes)


def _search_further(
    target: Target,
    theta: np.ndarray,
    subjects: np.ndarray,
    peaks: Peaks,
    modes: Modes,
    suspect: np.ndarray,
) -> Modes:
    """Try more starts for the subjects whose integrand is far from normal."""
    if not suspect.any() or target.density.labels.by_subject & target.density.quadratic:
        return modes
    first = first_tasks(target.density.n_experts)
    more = find_peaks(target, theta, subjects[suspect], range(first, first + FURTHER_TASKS))
    both = (np.concatenate([old[suspect], new], 1) for old, new in zip(peaks, more, strict=True))
    found = distinct_modes(Peaks(*both))
    found = found._replace(owner=np.flatnonzero(suspect)[found.owner])
    merged = Modes(*map(np.concatenate, zip(modes.take(~suspect[modes.owner]), found, strict=True)))
    return merged.take(np.argsort(merged.owner, kind="stable"))


def _estimates(
    target: Target,
    theta: np.ndarray,
    subjects: np.ndarray,
    modes: Modes,
    frame: Modes,
    chosen: tuple[Rule, ...],
) -> list[_RuleResult]:
    """Apply the rules at every mode, in one pass over the data."""
    standard = np.concatenate([rule.points for rule in chosen])
    points = _place(modes, standard)
    log_share = _log_shares(modes, points, standard)
    needed = ~(log_share < _NO_SHARE)
    values = np.full(needed.shape, -np.inf)
    owner = np.broadcast_to(modes.owner[:, None], needed.shape)
    values[needed] = log_joint_at(target, theta, subjects[owner[needed]], points[needed])
    values += log_share + _log_width(modes)[:, None]
    edges = np.cumsum([0, *(len(rule.points) for rule in chosen)])
    return [
        _summarise(modes, frame, points[:, a:b], values[:, a:b] + rule.log_weights)
        for rule, a, b in zip(chosen, edges, edges[1:], strict=False)
    ]


def _summarise(modes: Modes, frame: Modes, points: np.ndarray, values: np.ndarray) -> _RuleResult:
    count, owner, (_, width, q) = len(frame.owner), modes.owner, points.shape
    top = np.full(count, -np.inf)
    np.maximum.at(top, owner, values.max(1))
    weights = np.exp(values - top[owner, None])
    total = np.bincount(owner, weights.sum(1), count)
    weights /= total[owner, None]
    local = (points - frame.centre[owner, None]) @ frame.root[owner]
    weighted = weights[:, None] @ local
    squares = np.einsum("mn,mna,mna->m", weights, local, local)
    moments = np.zeros((count, q + 1))
    np.add.at(moments, owner, np.column_stack([weighted[:, 0], squares]))
    mode = np.arange(len(owner)) - np.searchsorted(owner, owner)
    nodes = Nodes(owner.repeat(width), points.reshape(-1, q), weights.ravel(), mode.repeat(width))
    return _RuleResult(top + np.log(total), moments, nodes)


def _log_shares(modes: Modes, points: np.ndarray, standard: np.ndarray) -> np.ndarray:
    """The log of each mode's share of the integrand at its own points [M, Q, q]."""
    shares = np.ones(points.shape[:2])
    first = np.searchsorted(modes.owner, modes.owner)
    siblings = np.bincount(modes.owner)[modes.owner]
    own = modes.log_peak[:, None] - 0.5 * (standard**2).sum(1)
    for step in range(1, siblings.max()):
        here = np.flatnonzero(siblings > step)
        other = first[here] + (here - first[here] + step) % siblings[here]
        local = (points[here] - modes.centre[other, None]) @ modes.root[other]
        theirs = modes.log_peak[other, None] - 0.5 * np.einsum("mna,mna->mn", local, local)
        shares[here] += np.exp(np.clip(theirs - own[here], -40, 40))
    return -np.log(shares)


def _place(modes: Modes, standard: np.ndarray) -> np.ndarray:
    inverse = 1 / modes.root if standard.shape[1] == 1 else np.linalg.inv(modes.root)
    return modes.centre[:, None] + standard @ inverse


def _log_width(modes: Modes) -> np.ndarray:
    return -np.log(np.einsum("maa->ma", modes.root)).sum(1)


def log_joint_at(
    target: Target, theta: np.ndarray, subject: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """log p(y_i, e) at `points` [n, q], each with its `subject`."""
    tasks, index, real = split_into_tasks(subject, points.shape[1])
    return target.panel.map(target.bind(log_joint, theta), tasks, points[index])[real]
