"""What its rows tell of a subject: its effects e, and the label that bears on its next row.

Everything after the fit reads the integral through this, whatever the model.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from memoe_ppl.errors import IntegrationWarning, warn
from memoe_ppl.inference.array_types import Constants
from memoe_ppl.inference.compiled import compiled
from memoe_ppl.inference.integration.importance import Proposal, even_points, root_of
from memoe_ppl.inference.integration.integral import in_parts
from memoe_ppl.inference.integration.integrand import Density, Detail, Target, conditional
from memoe_ppl.inference.integration.nodes import Nodes, moments, split_into_tasks
from memoe_ppl.inference.integration.panel import Batch
from memoe_ppl.inference.integration.posterior import EffectsPosterior, pick_by_weight
from memoe_ppl.inference.integration.quadrature import COARSE, FINE, log_joint_at
from memoe_ppl.inference.integration.series import ragged_range
from memoe_ppl.inference.likelihoods.interface import Likelihood
from memoe_ppl.prediction.conditioning.components import RARE, Components, Reduced, run_numbers
from memoe_ppl.program.labels import ByRow, LabelProcess

T = TypeVar("T")
_FAILED = 0.1  # an error of a subject's log-likelihood at which its posterior may be wrong
# Of a mode's spread. Near normal, the first serves. Otherwise the mode also gets points at the
# second, and points as wide as the prior, for any long tail.
_WIDEN = 1.4, 3.0
_SAME_MASS = 0.02  # between the points' log marginal likelihood and the integral's
_NO_MEMORY = ByRow()  # the state is then the integral's own class


class Smooth(NamedTuple):
    """For G pairs of a subject and a state: a few normals, and how theta's error moves them."""

    whole: Components
    weights: np.ndarray  # these three as in `Reduced`
    means: np.ndarray
    covariances: np.ndarray
    sensitivity: np.ndarray  # [G, q, directions] of the mean, as theta moves along each


@dataclass(frozen=True, eq=False)
class SubjectPosterior:
    """Of some neighbouring subjects of a likelihood's."""

    likelihood: Likelihood
    theta: np.ndarray
    integral: EffectsPosterior
    labels: LabelProcess
    negligible: float  # of its class's weight; a lighter node is left out
    doubts: list[int]  # counts of subjects whose posterior may be wrong

    @property
    def components(self) -> Components:
        return self._parts[0]

    def smooth(self, directions: np.ndarray) -> Smooth:
        """`directions` [P, n] is a root of theta's covariance. The states' probabilities are
        averaged over it."""
        reduced = self.components.reduced()
        whole, slopes = reduced.whole, self._slopes(reduced, directions)
        if directions.size and whole.state.any():
            run = run_numbers(whole.subject)
            first = np.flatnonzero(np.diff(run, prepend=-1))
            changes = slopes[:, 0] @ standard_draws(directions.shape[1])
            logits = np.log(whole.weight)[:, None] + changes
            averaged = np.exp(logits - np.logaddexp.reduceat(logits, first)[run]).mean(1)
            weight = np.where(whole.weight > RARE, averaged, whole.weight)
            whole = whole._replace(weight=weight / np.bincount(run, weight)[run])
        return Smooth(whole, *reduced[1:-1], slopes[:, 1:])

    def resampled(self, count: int) -> Components:
        """`count` quasi-random points around each mode of each class, with importance weights.

        The integral's own nodes are exact for it, and too few for a step or a quantile.
        """
        reduced = self.components.reduced()
        modes, q = reduced.modes()[0], reduced.means.shape[-1]
        copies = ~(modes.weight < RARE) * np.where(reduced.weights[modes.group, 1] > 0, 3, 1)
        modes, copy = modes.take(np.arange(len(copies)).repeat(copies)), ragged_range(copies)
        root = root_of(modes.covariance)
        roots = np.broadcast_arrays(*(width * root for width in _WIDEN), np.eye(q))
        proposal = Proposal(modes.group, modes.mean, np.choose(copy[:, None, None], roots))
        points = proposal.place(_mirrored_points(q, count))
        subject, state = (part.repeat(points.shape[1]) for part in modes[:2])
        log_ratios, flat = -proposal.log_density(points).ravel(), np.concatenate(points)
        classes = self.likelihood.integrand.classes(self.likelihood.allowed(self.theta))
        for k in np.unique(state):
            (target, theta, offset), here = classes[k], state == k
            log_ratios[here] += log_joint_at(target, theta, subject[here], flat[here])
            log_ratios[here] += np.broadcast_to(offset, target.panel.n_subjects)[subject[here]]
        place, log_marginal = subject - subject[0], self.integral.log_marginal[0]
        weight = np.exp(log_ratios - log_marginal[self.integral.subjects.argsort()][place])
        total = np.bincount(place, weight)
        if (doubtful := ~(np.abs(np.log(total / points.shape[1])) < _SAME_MASS)).any():
            self.doubts.append(int(doubtful.sum()))
        none = np.broadcast_to(0.0, (*flat.shape, q))
        return Components(subject, state, weight / total[place], flat, none)

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Each subject's e and state. The integral must have been given an `rng` too."""
        order = self.integral.subjects.argsort()
        e, classes = (part[0, order] for part in self.integral.draw(rng))
        drawn = Nodes(self.integral.subjects[order], e, np.ones(len(e)), classes)
        return e, pick_by_weight(self._states(drawn).T, rng)

    @functools.cached_property
    def _parts(self) -> tuple[Components, Nodes, np.ndarray]:
        """The components, the nodes that they are made from, and each node's component."""
        nodes = self.integral.nodes_of_every_class(self.negligible)
        # Whoever has no density at all is lost to the integral, and `over_subjects` says so.
        lost = np.setdiff1d(self.integral.subjects, nodes.subject)
        nowhere = np.full((len(lost), nodes.points.shape[1]), np.nan)
        blank = Nodes(lost, nowhere, np.ones(len(lost)), np.zeros_like(lost))
        nodes = Nodes(*map(np.concatenate, zip(nodes, blank, strict=True)))
        states = self._states(nodes) * nodes.weights[:, None]
        node, state = np.nonzero(states != 0)
        order = np.lexsort((nodes.mode[node], state, nodes.subject[node]))
        node, state = node[order], state[order]
        nodes = nodes.take(node)._replace(weights=states[node, state])
        none = np.broadcast_to(0.0, (*nodes.points.shape, nodes.points.shape[1]))
        points = Components(nodes.subject, state, nodes.weights, nodes.points, none)
        normal = self.likelihood.integrand.is_normal | (nodes.mode < 0)
        run = run_numbers(nodes.subject, state, np.where(normal, nodes.mode, np.arange(len(node))))
        return points.merged(run) if normal.any() else points, nodes, run

    def _states(self, nodes: Nodes) -> np.ndarray:
        last = functools.partial(_last_labels, self.likelihood.target, self.theta, nodes)
        return self.labels.states(np.maximum(nodes.mode, 0), last)

    def _slopes(self, reduced: Reduced, directions: np.ndarray) -> np.ndarray:
        """Of log p(y, state) and then of E[e | y, state], [G, 1 + q, directions].

        Each is a posterior mean with the score. Weight that passes from one mode to another moves
        the overall mean, but makes neither of them wider. So the slope is that within each.
        """
        (components, nodes, run), whole = self._parts, reduced.whole
        slopes = np.zeros((len(whole.mean), 1 + whole.mean.shape[1], directions.shape[1]))
        if not directions.size:
            return slopes
        (modes, place), group = reduced.modes(), components.group
        centres = np.einsum("nj,nja->na", reduced.shares, modes.mean[place[group]])
        gaps, own = nodes.points - centres[run], group[run]
        weights = nodes.weights / whole.weight[own]
        # Their mean is 0 but for rounding, which a wild response's score would magnify.
        gaps -= moments(own, gaps, weights, len(whole.mean))[1][own]
        factors = weights[:, None] * np.column_stack([np.ones(len(run)), gaps])
        theta = self.likelihood.allowed(self.theta)
        allowed = (self.likelihood.allowed(self.theta + directions.T) - theta).T
        for state in np.unique(whole.state):
            here = components.state[run] == state
            for a in range(0 if whole.state.any() else 1, factors.shape[1]):
                some = nodes._replace(weights=factors[:, a]).take(here)
                scores = self.likelihood.integrand.derivatives(theta, some, Detail.NONE)[0]
                slopes[whole.state == state, a] = scores @ allowed
        return slopes


def over_subjects(
    function: Callable[[SubjectPosterior], T],
    likelihood: Likelihood,
    theta: np.ndarray,
    labels: LabelProcess = _NO_MEMORY,
    *,
    count: int | None = None,
    rng: np.random.Generator | None = None,
    rough: bool = False,
) -> Iterator[T]:
    """Apply `function` to the posteriors of the first `count` subjects, or all, part by part.

    Give the model's `labels` if their memory matters, and `rng` for draws. A `rough` posterior
    only guides a sampler: it lacks its lightest nodes, and its errors are not warned of.
    """
    doubts, negligible = list[int](), (COARSE if rough else FINE).negligible

    def work(integral: EffectsPosterior) -> T:
        own = [int((~((integral.error < _FAILED) & np.isfinite(integral.log_marginal))).sum())]
        found = function(SubjectPosterior(likelihood, theta, integral, labels, negligible, own))
        doubts.append(max(own))
        return found

    yield from in_parts(work, likelihood.integrand, likelihood.allowed(theta), count, rng)
    if not rough and any(doubts):
        warn(
            f"For {sum(doubts)} of {likelihood.target.panel.n_subjects} subjects the random "
            "effects given their rows could not be found accurately, so their results may be "
            "wrong. Check those rows for wild values, or use fewer random terms.",
            IntegrationWarning,
        )


def draw_subjects(
    likelihood: Likelihood,
    theta: np.ndarray,
    rng: np.random.Generator,
    labels: LabelProcess = _NO_MEMORY,
) -> tuple[np.ndarray, np.ndarray]:
    """One draw of each subject's e [S, q] and state [S] from its posterior."""
    parts = over_subjects(lambda part: part, likelihood, theta, labels, rng=rng)
    e, states = map(np.concatenate, zip(*(part.draw(rng) for part in parts), strict=True))
    return e, states


@functools.cache
def standard_draws(size: int) -> np.ndarray:
    """[size, draws] with mean 0 and covariance I exactly, and near normal in every direction."""
    count = max(size, 32)
    rotation = scipy.stats.ortho_group.rvs(count, random_state=0)[:size]
    return np.sqrt(count) * np.hstack([rotation, -rotation])


@functools.cache
def _mirrored_points(q: int, count: int) -> np.ndarray:
    """Half are the others' mirror images."""
    line = scipy.special.ndtri((np.arange(count // 2)[:, None] + 0.5) / count)
    half = even_points(q, count // 2) if q > 1 else line
    return np.vstack([half, -half]) if q else np.zeros((1, 0))


def _last_labels(target: Target, theta: np.ndarray, nodes: Nodes) -> np.ndarray:
    """p(the label of the subject's last row | its rows, e) at each node, [N, K]."""
    tasks, index, real = split_into_tasks(nodes.subject, nodes.points.shape[1])
    return target.panel.map(target.bind(_at_last_row, theta), tasks, nodes.points[index])[real]


@compiled("density")
def _at_last_row(
    density: Density, theta: Array, constants: Constants, batch: Batch, nodes: Array
) -> Array:
    place = len(batch.mask) * batch.position + jnp.arange(len(batch.mask))[:, None]
    last = place + 1 == batch.spread(batch.total(jnp.ones(batch.mask.shape)))
    return batch.total(last * conditional(density, theta, constants, batch, nodes.T)[1]).T
