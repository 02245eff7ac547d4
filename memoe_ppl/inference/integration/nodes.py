"""Subjects' posteriors at one value of the parameters, as weighted points."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from memoe_ppl.inference.floors import TINY
from memoe_ppl.inference.integration.series import ragged_range


class Nodes(NamedTuple):
    """Weighted points, subject by subject. The weights of one subject sum to 1."""

    subject: np.ndarray  # [N] ascending
    points: np.ndarray  # [N, q]
    weights: np.ndarray  # [N]
    mode: np.ndarray  # [N] which of its subject's modes a point belongs to

    def take(self, chosen: np.ndarray) -> "Nodes":
        return Nodes(*(field[chosen] for field in self))

    def tasks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each task's subject [tasks], points [tasks, Q, q] and weights [tasks, Q]."""
        subject, index, real = split_into_tasks(self.subject, self.points.shape[1])
        return subject, self.points[index], self.weights[index] * real


def join(parts: Sequence[Nodes]) -> Nodes:
    """Put sets of nodes together in the order of their subjects."""
    nodes = Nodes(*map(np.concatenate, zip(*parts, strict=True)))
    in_order = (nodes.subject[1:] >= nodes.subject[:-1]).all()
    return nodes if in_order else nodes.take(np.argsort(nodes.subject, kind="stable"))


def split_into_tasks(subject: np.ndarray, q: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut each subject's run of nodes into tasks of one width.

    Returns each task's subject, its nodes' numbers [tasks, Q], and which of those are not padding.
    """
    width = {0: 1, 1: 8}.get(q, 16)
    starts = np.flatnonzero(np.diff(subject, prepend=-1))
    stops = np.append(starts[1:], len(subject))
    n_tasks = -(-(stops - starts) // width)
    first = np.repeat(starts, n_tasks) + width * ragged_range(n_tasks)
    index, stop = first[:, None] + np.arange(width), np.repeat(stops, n_tasks)[:, None]
    return subject[first], np.minimum(index, stop - 1), index < stop


def moments(
    group: np.ndarray, points: np.ndarray, weights: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each group's mass, mean and covariance."""
    q = points.shape[1]
    mass = np.bincount(group, weights, count)
    share = weights / np.maximum(mass, TINY)[group]
    mean, covariance = np.zeros((count, q)), np.zeros((count, q, q))
    for a in range(q):
        mean[:, a] = np.bincount(group, share * points[:, a], count)
    gap = points - mean[group]
    for a, b in itertools.combinations_with_replacement(range(q), 2):
        products = np.bincount(group, share * gap[:, a] * gap[:, b], count)
        covariance[:, a, b] = covariance[:, b, a] = products
    return mass, mean, covariance
