"""A program as the engine's `Density`, with every derivative by automatic differentiation."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from memoe_ppl.errors import DataError
from memoe_ppl.families.family import Family, Support
from memoe_ppl.inference.array_types import AnyArray
from memoe_ppl.inference.compiled import compiled, once_a_compilation
from memoe_ppl.inference.integration.integrand import Detail, Local, Terms
from memoe_ppl.inference.integration.nodes import Nodes
from memoe_ppl.inference.integration.panel import Batch, Panel, add_runs
from memoe_ppl.program import tracing
from memoe_ppl.program.data import Data
from memoe_ppl.program.labels.process import LabelPrior, LabelProcess
from memoe_ppl.program.memoe import Program
from memoe_ppl.program.probing.fingerprint import Fingerprint
from memoe_ppl.program.probing.further import Further
from memoe_ppl.program.probing.reading import Unread
from memoe_ppl.program.sites import STANDARD, Site, constrain, covariance_of

_RULED_OUT = -1e100  # a log probability; unlike minus infinity it leaves derivatives finite


class Affine(NamedTuple):
    """The density's constants: unconstrained parameters are ``origin + matrix @ theta``."""

    origin: AnyArray
    matrix: AnyArray


class Widths(NamedTuple):
    """The number of columns of each of the data's matrices."""

    x: int
    z: int
    gate: int
    w: int
    covariates: tuple[str, ...]
    subject_covariates: tuple[str, ...] = ()
    observed: tuple[str, ...] = ()
    subject_observed: tuple[str, ...] = ()
    bounds: int = 0
    time: str | None = None  # the covariate that orders the rows; with one, there is a gap

    def times(self, covariates: np.ndarray) -> np.ndarray:
        """The column `time` of a design's covariates."""
        return covariates[:, self.covariates.index(str(self.time))]

    def named(
        self,
        data: Data,
        covariates: Iterable[AnyArray],
        subject_covariates: Iterable[AnyArray],
        observed: Sequence[AnyArray],
    ) -> Data:
        """`data` with these columns under their names; `observed` has both kinds."""
        split = len(self.observed)
        return data._replace(
            covariates=dict(zip(self.covariates, covariates, strict=True)),
            subject_covariates=dict(zip(self.subject_covariates, subject_covariates, strict=True)),
            observed=dict(zip(self.observed, observed[:split], strict=True)),
            subject_observed=dict(zip(self.subject_observed, observed[split:], strict=True)),
        )


@dataclass(frozen=True)
class ProgramDensity:
    """Made by `contract.inspect`.

    A panel's row columns must be y, offset, x, z, covariates, bounds, the gap if there is a time,
    and observed, and its subject columns w, subject_covariates and subject_observed. What is
    observed comes twice: `filled`, and as it is; with `has_blanks`, the rows' end with 1 for those
    that have y. The gate's come last, among the rows' or the subjects' according to the labels.
    """

    program: Program = field(compare=False)  # its fingerprint stands for it
    n_experts: int
    widths: Widths
    labels: LabelProcess
    family: Family = field(compare=False)  # the built-in program's, or the nearest to a user's
    sites: tuple[Site, ...] = ()
    support: Support = "real"
    distribution: str = ""  # the class of y's distribution, before any censoring
    linear: bool = False  # y is normal or Student, and u moves only its location, linearly
    single_index: bool = False  # u moves y through one predictor, linearly, and not the gate
    penalised: bool = False
    fingerprint: Fingerprint | str = ""  # or for the built-in program, its family
    reads_root: bool = False  # more of `scale_u` matters than its Sigma, so it must be Cholesky's
    takes_zero: bool = False  # 0 is in the support of y
    mass_at_zero: bool = False  # y has a probability at 0, and a density elsewhere
    # A fit of format 1 or 2 keeps its density: no scale of a factor, no support within the program,
    # and any root of Sigma.
    unchecked: bool = False
    further: tuple[Further, ...] = ()  # the observed sites other than y
    bounded_by: str = ""  # what `Data.bounds` holds: "trials", "levels" or "limits"
    # A value of each observed column, for where it is missing. Compiled code never reads it.
    stand_ins: tuple[float, ...] = field(default=(), compare=False)
    typical_y: float = field(default=0.0, compare=False)  # the same for y
    unread: Unread = field(default_factory=dict, compare=False)  # what the program never reads
    wrapped: tuple[type, ...] = ()  # the classes of y's distribution, and of those inside it
    flaws: tuple[str, ...] = field(default=(), compare=False)  # where the density is not NumPyro's

    @property
    def n_random(self) -> int:
        return self.widths.z

    @property
    def links_rows(self) -> bool:
        """Whether a subject's rows bear on each other's density, given the parameters."""
        return bool(self.n_random or self.labels.by_subject or self.widths.time)

    @property
    def has_blanks(self) -> bool:
        """Whether a row without y may count: for what else it observes, or as a step in time."""
        return bool(self.further or self.widths.time)

    @property
    def discrete(self) -> bool:
        return self.support in ("count", "binary")

    @property
    def censored(self) -> bool:
        return self.bounded_by == "limits"

    @property
    def quadratic(self) -> bool:
        return (
            self.linear and self.distribution == "Normal" and all(s.quadratic for s in self.further)
        )

    @property
    def effects_by_label(self) -> bool:
        """Whether each expert has its own Sigma. A trace's u is then [K, subjects, q]."""
        return covariance_of(self.sites) != "shared"

    @property
    def own_by_expert(self) -> list[Site]:
        """The program's own parameters of which each expert has free entries to itself."""
        own = (site for site in self.sites if site.name not in STANDARD)
        return [site for site in own if "expert" in site.dims[: site.free_axes]]

    def by_class(self, constants: Affine) -> list[Affine]:
        """For each class, constants that rule out the others: K more entries, added to the gate.

        None where labels belong to rows, or if `constants` are one class's already.
        """
        several = self.labels.by_subject and self.n_experts > 1
        if not several or len(constants.origin) > self._size:
            return []
        matrix = np.pad(constants.matrix, ((0, self.n_experts), (0, 0)))
        masks = _RULED_OUT * (1 - np.eye(self.n_experts))
        return [Affine(np.append(constants.origin, mask), matrix) for mask in masks]

    @property
    def _size(self) -> int:
        return sum(site.size for site in self.sites)

    def filled(self, observed: np.ndarray, first: int = 0) -> np.ndarray:
        """The observed columns from `first` on, with stand-ins for what is missing."""
        stand_ins = self.stand_ins[first : first + observed.shape[1]]
        return np.where(np.isnan(observed), stand_ins, observed)

    def data(self, batch: Batch, filled: bool = True) -> Data:
        """The batch's rows, flattened from [L, T]. Unless `filled`, what is missing stays NaN."""
        widths, length = self.widths, len(batch.mask)
        rows = batch.columns.reshape(-1, batch.mask.size)
        sizes = [1, 1, widths.x, widths.z, len(widths.covariates), widths.bounds, bool(widths.time)]
        edges = np.cumsum([*sizes, *2 * [len(widths.observed)], self.has_blanks])
        y, offset, x, z, covariates, bounds, gap, *by_row, has_y, gate = jnp.split(rows, edges)
        if self.has_blanks and not filled:
            y = jnp.where(has_y, y, jnp.nan)
        sizes = [widths.w, len(widths.subject_covariates)] + 2 * [len(widths.subject_observed)]
        w, own, *by_subject, subject_gate = jnp.split(batch.subjects, np.cumsum(sizes), axis=1)
        gate = subject_gate if self.labels.by_subject else gate.T
        seen = [*by_row[not filled], *by_subject[not filled].T]
        data = Data(y[0], x.T, z.T, gate, w, jnp.tile(batch.owner, length), offset[0], {})
        data = data._replace(bounds=bounds.T, gap=gap[0] if widths.time else None)
        return widths.named(data, covariates, own.T, seen)

    def trace(
        self,
        theta: Array,
        constants: Affine,
        data: Data,
        e: Array | None = None,
        expert: Array | None = None,
        centre: Array | None = None,
    ) -> tracing.Trace:
        """Run the program at `e` [subjects, q], by default for every expert. See `tracing.run`."""
        params = constrain(self.sites, constants.origin + constants.matrix @ theta)
        if self.reads_root:
            params["scale_u"] = tracing.as_cholesky(params["scale_u"])
        return self.run(params, data, e, expert, centre)

    def run(
        self,
        params: tracing.Params,
        data: Data,
        e: Array | None = None,
        expert: Array | None = None,
        centre: Array | None = None,
        checked: bool = True,
    ) -> tracing.Trace:
        """`trace` at these values of the program's parameters. Only for compiled code."""
        if isinstance(self.fingerprint, Fingerprint):
            once_a_compilation(self.fingerprint.verify)
        checked &= isinstance(self.fingerprint, Fingerprint) and not self.unchecked
        if self.effects_by_label:
            params = params | {"scale_u": params["scale_u"][:, None]}
        if expert is None:
            expert = tracing.every_expert(self.n_experts, len(data.w), self.labels.by_subject)
        return tracing.run(self.program, data, self.n_experts, params, e, expert, centre, checked)

    def label_prior(self, trace: tracing.Trace, data: Data) -> LabelPrior:
        site, size = trace["expert"], len(data.w if self.labels.by_subject else data.y)
        if self.labels.has_memory:
            log_gate = jax.nn.log_softmax(site["fn"].logits).T
            return LabelPrior(log_gate, jnp.moveaxis(site["fn"].transition, 0, -1))
        log_gate = jnp.broadcast_to(site["fn"].log_prob(site["value"]), (self.n_experts, size))
        return LabelPrior(log_gate, None)

    def log_next(self, trace: tracing.Trace, data: Data, state: Array) -> Array:
        """Of each row's label, [K, rows], if it is the next of a subject with that `state`."""
        return self.labels.log_next(self.label_prior(trace, data), data, state)

    def refuse_ordered_rows(self, what: str) -> None:
        """For whatever would lose a row's gap, or the label before it."""
        if self.widths.time:
            raise DataError(
                f"{what} takes rows apart from their series, but this model reads each subject's "
                f"rows in the order of {self.widths.time}. Use predict, prediction_sets, "
                "log_score, loo or simulate, which take whole series."
            )

    def local(self, theta: Array, constants: Affine, batch: Batch) -> Local:
        bound = (theta, constants, batch)
        return Local(partial(self._terms, *bound), partial(self._slope_and_curvature, *bound))

    def _terms(self, theta: Array, constants: Affine, batch: Batch, e: Array) -> Terms:
        data, shape = self.data(batch), (self.n_experts, *batch.mask.shape)

        def at_node(e: Array) -> Terms:
            trace = self.trace(theta, constants, data, e.T)
            with tracing.exclusively(checked=True):
                log_gate, transition = self.label_prior(trace, data)
                log_density = tracing.log_prob(trace["y"])
                others = [tracing.log_prob(trace[site.name]) for site in self.further]
            if self.has_blanks:
                log_density = jnp.where(jnp.isnan(self.data(batch, False).y), 0, log_density)
            log_density = jnp.broadcast_to(log_density, (self.n_experts, len(data.y)))
            log_gate = log_gate if self.labels.by_subject else log_gate.reshape(shape)
            if len(constants.origin) > self._size:
                log_gate += constants.origin[self._size :, None]
            for site, more in zip(self.further, others, strict=True):
                log_density += self.on_rows(site, more, batch)
            if transition is not None:
                transition = transition.reshape(self.n_experts, *shape)
            return Terms(log_gate, log_density.reshape(shape), transition)

        return jax.vmap(at_node, 1, 1)(e)

    def on_rows(self, site: Further, values: Array, batch: Batch) -> Array:
        """A further site's `values`, [..., rows or subjects], where they count, as [..., rows].

        A subject's goes to its first row. So every sum over a subject's rows has it once, and with
        row labels, on which it does not depend, it leaves the responsibilities alone.
        """
        data, counts = self.data(batch, filled=False), batch.mask.ravel()
        columns = data.observed | {c: v[data.subject] for c, v in data.subject_observed.items()}
        for name in site.columns:
            counts = counts & ~jnp.isnan(columns[name])
        if site.reads_y:
            counts = counts & ~jnp.isnan(data.y)
        if site.by_subject:
            values, counts = values[..., data.subject], counts & batch.first_rows.ravel()
        return jnp.where(counts, values, 0)

    def effects(self, theta: Array, constants: Affine, batch: Batch) -> tuple[Array, Array]:
        if not self.n_random:
            return jnp.zeros((batch.slots, 0)), jnp.zeros((1, 0, 0))
        return tracing.location_and_root(self.trace(theta, constants, self.data(batch))["u"]["fn"])

    def _slope_and_curvature(
        self, theta: Array, constants: Affine, batch: Batch, e: Array, gamma: Array
    ) -> tuple[Array, Array]:
        if not self.n_random:
            return e, jnp.zeros((0, *e.shape))

        def total(e: Array) -> Array:
            log_density = self._terms(theta, constants, batch, e).log_density
            return jnp.sum(jnp.where(batch.mask & (gamma > 0), gamma * log_density, 0))

        # Slots and nodes do not interact, so one direction gives a Hessian column for them all.
        slope, along = jax.linearize(jax.grad(total), e)
        directions = jnp.eye(len(e))[:, :, None, None] * jnp.ones_like(e)
        curvature = -jax.vmap(along)(directions)
        # In a heavy tail the curvature has the wrong sign, but its size gives the right step.
        if len(e) == 1 or self.quadratic:
            return slope, curvature if self.quadratic else jnp.abs(curvature)
        values, vectors = jnp.linalg.eigh(curvature.T)
        return slope, ((vectors * jnp.abs(values)[..., None, :]) @ vectors.mT).T

    def derivatives(
        self, theta: np.ndarray, constants: Affine, panel: Panel, nodes: Nodes, detail: Detail
    ) -> tuple[np.ndarray, np.ndarray]:
        (subject, *tasks), scores, second = nodes.tasks(), [], []
        kernel = partial(_derivatives, self, theta, constants)
        for packed, (first, both) in panel.run(kernel, subject, *tasks):
            scores.append(packed.from_slots(first))
            second.append(packed.from_slots(both) if detail is Detail.EACH else both.sum(0))
        starts = np.flatnonzero(np.diff(subject, prepend=-1))
        total = add_runs(np.concatenate(second), starts) if detail is Detail.EACH else sum(second)
        return add_runs(np.concatenate(scores), starts), np.asarray(total)


@compiled("density")
def _derivatives(
    density: ProgramDensity, theta: Array, constants: Affine, batch: Batch, e: Array, weights: Array
) -> tuple[Array, Array]:
    """Each slot has its own copy of the parameters, so a pass gives a Hessian column for all."""
    e, weights = e.T, weights.T

    def on_tile(
        raw: Array, columns: Array, mask: Array, subject: Array, e: Array, position: Array
    ) -> Terms:
        alone = jnp.zeros(1, int)
        tile = Batch(columns[..., None], mask[:, None], subject[None], alone, position[None])
        here = Affine(raw, constants.matrix[:, :0])
        terms = density.local(theta[:0], here, tile).terms(e[..., None])
        return jax.tree.map(lambda part: part[..., 0], terms)

    def total(copies: Array) -> tuple[Array, Array]:
        owner = batch.owner
        tiles = copies[owner], batch.columns, batch.mask, batch.subjects[owner], e[..., owner]
        terms = jax.vmap(on_tile, (0, 2, 1, 0, 2, 0), -1)(*tiles, batch.position)
        if density.labels.by_subject:
            first_tile = jnp.searchsorted(owner, jnp.arange(batch.slots))
            terms = terms._replace(log_gate=jnp.take(terms.log_gate, first_tile, -1, mode="clip"))
        values = density.labels.sum_out(terms, batch)[0]
        return jnp.sum(weights * values), values

    copies = jnp.tile(constants.origin + constants.matrix @ theta, (batch.slots, 1))
    _, along = jax.linearize(jax.grad(total, has_aux=True), copies)
    hessian, scores = jax.lax.map(
        lambda unit: along(jnp.broadcast_to(unit, copies.shape)), constants.matrix.T
    )
    weighted = scores * weights
    hessian = hessian.swapaxes(0, 1) @ constants.matrix
    return weighted.sum(1).T, hessian + jnp.einsum("aqs,bqs->sab", weighted, scores)


@compiled("density")
def impossible(density: ProgramDensity, theta: Array, constants: Affine, batch: Batch) -> Array:
    """[y and the further sites, L, T], 1 where what one observes has no density in any expert."""
    trace, found = density.trace(theta, constants, density.data(batch)), []
    for site in Further("y", False, (), False, reads_y=True), *density.further:
        distribution, value = trace[site.name]["fn"], trace[site.name]["value"]
        possible = jnp.atleast_2d(
            distribution.support(value) & jnp.isfinite(distribution.log_prob(value))
        ).any(0)
        found.append(density.on_rows(site, ~possible, batch))
    return jnp.stack(found).reshape(-1, *batch.mask.shape).astype(float)
