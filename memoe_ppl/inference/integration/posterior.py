"""Subjects' posteriors: weighted components over the class and the standardised effects e."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from memoe_ppl.inference.integration import rules
from memoe_ppl.inference.integration.frames import Frames, GivenClass
from memoe_ppl.inference.integration.importance import Proposal, pick_each, root_of
from memoe_ppl.inference.integration.lattice import Piece, Plan
from memoe_ppl.inference.integration.nodes import Nodes, join, moments
from memoe_ppl.inference.integration.quadrature import log_joint_at
from memoe_ppl.inference.integration.series import pick

# Around modes, e is drawn as one of so many points, from normals this much wider than the modes.
_CANDIDATES, _WIDENING = 64, 1.2
_LEAST_SHARE = 1e-80  # of a class, so that a mean given the class stays defined


class AroundModes(NamedTuple):
    """Some subjects that the lattice does not serve, given one class, at one value of theta."""

    theta: int  # its place
    label: int
    given: GivenClass
    places: np.ndarray  # among the subjects
    nodes: Nodes  # by the panel's subjects; a `mode` below 0 stands for a labelling


class EffectDraws(NamedTuple):
    e: np.ndarray  # [T, S, q]
    label: np.ndarray  # [T, S] the class drawn with it; 0 where labels belong to rows


@dataclass(frozen=True, eq=False)
class EffectsPosterior:
    """Of some subjects at T values of theta. A component is a normal distribution or a point."""

    subjects: np.ndarray  # [S] in order of their length
    log_joint: np.ndarray  # [T, C, S] log p(y_i, class)
    class_error: np.ndarray  # [T, C, S] as a share of that
    frames: Frames  # where there are no `pieces`, each is a class's normal posterior
    pieces: list[Piece] | None
    off_lattice: np.ndarray  # [T, S] true where `others` hold the posterior instead
    others: list[AroundModes]
    plan: Plan | None = None

    @property
    def log_marginal(self) -> np.ndarray:
        """[T, S] log p(y_i)."""
        if self.log_joint.shape[1] == 1:
            return self.log_joint[:, 0]
        return np.logaddexp.reduce(self.log_joint, 1)

    @property
    def shares(self) -> np.ndarray:
        """[T, C, S] p(class | y_i)."""
        return np.exp(self.log_joint - self.log_marginal[:, None])

    @property
    def error(self) -> np.ndarray:
        """[T, S] of `log_marginal`."""
        shares = self.shares
        return np.where(shares > 0, shares * self.class_error, 0).sum(1)

    @property
    def size(self) -> int:
        """The number of components."""
        on_lattices = sum(piece.weights.size for piece in self.pieces or ())
        return self.log_joint.size + on_lattices + sum(len(o.nodes.mode) for o in self.others)

    def nodes(self, negligible: np.ndarray | float) -> Nodes:
        """At the first theta, as points whose `mode` is their class. Lighter ones are left out."""
        log_marginal = self.log_marginal[0]
        negligible = negligible if self.pieces is not None else negligible**2  # normals cost little
        least, parts = np.broadcast_to(negligible, len(self.subjects)), []
        for piece in self._normals() if self.pieces is None else self.pieces:
            chosen = piece.chosen
            scale = np.exp(piece.log_scale[0] - log_marginal[chosen])
            weights = (piece.weights[:, 0] * np.where(self.off_lattice[0, chosen], 0, scale)).T
            place, label, node = np.nonzero(kept := weights > least[chosen, None, None])
            points = Frames(*(part[..., :1, :, :] for part in piece.frames)).place(piece.points)
            points = points[:, node, 0, label, place].T
            parts.append(Nodes(self.subjects[chosen][place], points, weights[kept], label))
        for other in self.others:
            if other.theta == 0:
                subject, points, weights, mode = other.nodes
                share = np.zeros(other.given.target.panel.n_subjects)
                share[self.subjects] = self.shares[0, other.label]
                own = Nodes(
                    subject, points, weights * share[subject], np.where(mode < 0, mode, other.label)
                )
                parts.append(own.take(own.weights > 0))
        nodes = join(parts)
        first = np.flatnonzero(np.diff(nodes.subject, prepend=-1))
        totals = np.add.reduceat(nodes.weights, first).repeat(
            np.diff(first, append=len(nodes.mode))
        )
        return nodes._replace(weights=nodes.weights / totals)

    def nodes_of_every_class(self, negligible: float) -> Nodes:
        """`nodes`, where a point is light only beside the others of its own class."""
        pieces = self.pieces and [
            piece._replace(log_scale=piece.log_scale - pick(self.log_joint, piece.chosen))
            for piece in self.pieces
        ]
        alike = replace(self, log_joint=np.where(self.shares >= 0, 0, np.nan), pieces=pieces)
        nodes, order = alike.nodes(negligible), self.subjects.argsort()
        place = order[self.subjects.searchsorted(nodes.subject, sorter=order)]
        shares = np.maximum(self.shares[0], _LEAST_SHARE)[np.maximum(nodes.mode, 0), place]
        weights = nodes.weights * shares
        return nodes._replace(weights=weights / np.bincount(place, weights)[place])

    def draw(self, rng: np.random.Generator) -> EffectDraws:
        """One for each subject and theta. The lattices must have been shifted at random."""
        label = pick_by_weight(self.shares.swapaxes(0, 1), rng)

        def own(values: np.ndarray, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
            index = label[(None,) * (values.ndim - 3)][..., None, chosen]
            values = values if values.shape[-2] == 1 else np.take_along_axis(values, index, -2)
            return values[..., 0, :]

        centre, axes = map(own, self.frames)
        e = centre + (rng.normal(size=centre.shape)[:, None] * axes).sum(0)
        mass, log_joint = np.zeros(label.shape), own(self.log_joint)
        for chosen, frames, points, log_scale, weights in self.pieces or ():
            weights = own(weights, chosen)
            more = weights.sum(0) * np.exp(own(log_scale, chosen) - log_joint[:, chosen])
            mass[:, chosen] += more
            z = np.moveaxis(points[pick_by_weight(weights, rng)], -1, 0)
            drawn = own(frames.centre, chosen) + (z[:, None] * own(frames.axes, chosen)).sum(0)
            taken = rng.random(more.shape) * mass[:, chosen] < more
            e[..., chosen] = np.where(taken, drawn, e[..., chosen])
        for theta, k, given, places, nodes in self.others:
            here = label[theta, places] == k
            drawn = (
                _of_labellings(nodes, rng) if nodes.mode[0] < 0 else _resampled(given, nodes, rng)
            )
            e[:, theta, places[here]] = drawn[here].T
        return EffectDraws(np.moveaxis(e, 0, -1), label)

    def _normals(self) -> list[Piece]:
        """With a rule that has their moments up to the fifth."""
        q = len(self.frames.centre)
        rule = rules.for_moments(q)
        weights = np.broadcast_to(rule.normal_weights, (*self.log_joint.T.shape, len(rule.points)))
        everyone = np.arange(len(self.subjects))
        return [Piece(everyone, self.frames, rule.points, self.log_joint, weights.T)]


def pick_by_weight(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A place along the first axis, in proportion to `weights`."""
    luck, chosen = rng.random(weights.shape[1:]) * weights.sum(0), np.zeros(weights.shape[1:], int)
    for weight in weights[:-1]:  # several times quicker than a cumulative sum along that axis
        luck -= weight
        chosen += luck > 0
    return chosen


def _of_labellings(nodes: Nodes, rng: np.random.Generator) -> np.ndarray:
    """One e for each subject, from the normal of a labelling. Each has equally many nodes."""
    size = len(rules.for_moments(nodes.points.shape[1]).points)
    subject, mass = nodes.subject[::size], nodes.weights.reshape(-1, size).sum(1)
    chosen = pick_each(subject, np.log(mass), rng)
    own = nodes.take((size * chosen[:, None] + np.arange(size)).ravel())
    group = np.arange(len(chosen)).repeat(size)
    _, mean, covariance = moments(group, own.points, own.weights, len(chosen))
    return mean + np.einsum("sab,sb->sa", root_of(covariance), rng.normal(size=mean.shape))


@np.errstate(invalid="ignore")  # hopeless parameters give NaN
def _resampled(given: GivenClass, nodes: Nodes, rng: np.random.Generator) -> np.ndarray:
    """One e for each subject, by importance resampling. A normal would miss any skew."""
    width = nodes.mode.max() + 1
    modes, group = np.unique(nodes.subject * width + nodes.mode, return_inverse=True)
    _, mean, covariance = moments(group, nodes.points, nodes.weights, len(modes))
    proposal = Proposal(modes // width, np.nan_to_num(mean), _WIDENING * root_of(covariance))
    points = proposal.place(rng.normal(size=(len(modes), _CANDIDATES, mean.shape[1])))
    subject, flat = proposal.owner.repeat(_CANDIDATES), np.concatenate(points)
    log_joint = log_joint_at(given.target, given.theta, subject, flat)
    return flat[pick_each(subject, log_joint - proposal.log_density(points).ravel(), rng)]
