"""A built-in model with row labels as an integrand, in NumPy. Arrays here begin [thetas, K].

A subject's frame is that of the normal model whose rows have the mixture's mean and variance. That
covers its modes, unless it is far out, and takes no search for them.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from memoe_ppl.inference.array_types import AnyArray
from memoe_ppl.inference.closed_form import RowValues
from memoe_ppl.inference.integration import small_matrices
from memoe_ppl.inference.integration.frames import (
    Anchor,
    Frames,
    GivenClass,
    Integrand,
    Outline,
    Scouts,
    Section,
)
from memoe_ppl.inference.integration.integrand import LOG_2PI, Detail, Target
from memoe_ppl.inference.integration.lattice import STRICT
from memoe_ppl.inference.integration.nodes import Nodes
from memoe_ppl.inference.integration.series import Series, pick
from memoe_ppl.inference.likelihoods.rows import row_derivatives
from memoe_ppl.inference.likelihoods.rows.labellings import by_labelling
from memoe_ppl.inference.likelihoods.rows.precision import Use, precision_for
from memoe_ppl.inference.likelihoods.rows.rotated import RotatedSection, rotate
from memoe_ppl.inference.likelihoods.rows.row_density import RowDensity
from memoe_ppl.inference.standard_columns import StandardColumns, combine, exponentiate, softmax

_MOST_STEPS, _CENTRED = 12, 0.3  # of reweighting; squared deviations, after which a lattice copes
_STEPS_FROM_ANCHOR = 3
_LEAST_WEIGHT = 1e-10  # of a row that tells nothing, so that its variance is finite
# Where a frame is this many times wider than its peaks, the other rows are asked for each row's
# label, at most so many times.
_VAGUE, _MOST_LOOKS = 2.5, 3
_PLAUSIBLE = 30.0  # squared deviations, within which an expert may have given a row
# Logs, against the frame's centre: the least that a row counts for, and a gain at which that or
# an overflow could matter.
_LEAST, _MOST_GAIN = -80.0, 40.0


@dataclass(frozen=True, eq=False)
class RowIntegrand(Integrand):
    """Its target's density is a `RowDensity`."""

    @property
    def density(self) -> RowDensity:
        return cast(RowDensity, self.target.density)

    @property
    def has_one_mode(self) -> bool:
        return self.density.form.concave and not self.has_row_labels

    @cached_property
    def for_modes(self) -> Target:
        """Only on large data does the search for them repay its compiling."""
        return self.target._replace(panel=replace(self.panel, in_numpy=not self.panel.is_large))

    def countable(self, subjects: np.ndarray, most: int) -> np.ndarray:
        longest = np.log(most + 0.5) / np.log(max(self.density.n_experts, 2))
        return (self.panel.counts[subjects] <= longest) & self.density.quadratic

    def by_labelling(
        self, thetas: np.ndarray, subjects: np.ndarray, with_nodes: bool
    ) -> tuple[np.ndarray, Nodes | None]:
        return by_labelling(self.density.layout, self.target, thetas, subjects, with_nodes)

    def at(self, thetas: np.ndarray, subjects: np.ndarray, single: bool) -> Section:
        own, log_class = self.by_class(thetas, subjects)
        return RowSection(self.target, own, subjects, single, log_class)

    def by_class(self, thetas: np.ndarray, subjects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each class's parameters [T, C, P] and log probability [T, C, S]."""
        return thetas[:, None], np.zeros((len(thetas), 1, len(subjects)))

    def near(self, estimate: np.ndarray, anchor: Anchor, subjects: np.ndarray) -> Integrand:
        if self.has_row_labels or not self.density.quadratic:
            return self
        values, _, series = self.panel.rows(self.panel.in_order(subjects))
        y, x, z, *_ = StandardColumns.of(self.density.layout, values)
        rows = rotate(np.vstack([z, x, y]).T, series.counts, self.n_random)
        return _Rotated(self.target, self, rows.transpose(1, 2, 0).copy())

    def classes(self, theta: np.ndarray) -> list[GivenClass]:
        return [GivenClass(self.for_modes, theta, 0.0)]

    def derivatives(
        self, theta: np.ndarray, nodes: Nodes, detail: Detail
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.density.derivatives(theta, self.target.constants, self.panel, nodes, detail)

    def responsibilities(self, theta: np.ndarray, nodes: Nodes) -> tuple[np.ndarray, np.ndarray]:
        layout, form = self.density.layout, self.density.form
        return row_derivatives.responsibilities(layout, form, theta, self.panel, nodes)


@dataclass(frozen=True, eq=False)
class _Rotated(RowIntegrand):
    """It serves just the subjects that it was made for."""

    source: RowIntegrand
    rows: np.ndarray
    rotated = True

    @property
    def n_classes(self) -> int:
        return self.source.n_classes

    def at(self, thetas: np.ndarray, subjects: np.ndarray, single: bool) -> Section:
        (own, log_class), counts = (
            self.source.by_class(thetas, subjects),
            self.panel.counts[subjects],
        )
        level = log_class - counts * self.target.constants
        return RotatedSection(self.density.layout, self.rows, counts, own, level)


class _Matched(NamedTuple):
    """The posterior if each row were one normal observation of its shift z' root e."""

    centre: np.ndarray  # [q, U, S]
    axes: np.ndarray  # [q, q, U, S]
    mean: np.ndarray  # [U, R] that observation
    weight: np.ndarray  # [U, R] its precision


class RowSection(Section):
    """`thetas` are [T, C, P], and `log_class` [T, C, S] is added to every log joint."""

    def __init__(
        self,
        target: Target,
        thetas: np.ndarray,
        subjects: np.ndarray,
        single: bool,
        log_class: np.ndarray | float = 0.0,
    ) -> None:
        density, self.lead = cast(RowDensity, target.density), thetas.shape[:2]
        layout, self.form, thetas = density.layout, density.form, np.concatenate(thetas)
        dtype = precision_for(Use.VALUE, layout, thetas, target.panel, single)
        values, self.source, self.series = target.panel.rows(subjects)
        columns, blocks = StandardColumns.of(layout, values).cast(dtype), layout.unpack(thetas)
        log_sigma = blocks.log_sigma.astype(dtype)[..., None]
        extra = thetas[:, layout.slices["extra"]]
        self.rows = RowValues(columns.residuals(layout, thetas), columns.observed, log_sigma, extra)
        self.loading = combine(blocks.root.transpose(2, 0, 1), columns.z)  # [q, U, R]
        logits = combine(blocks.alpha, columns.gate)
        self.pi, log_total = softmax(logits.copy(), 1)
        self.log_gate = logits - log_total[:, None]
        level = self.series.counts * target.constants + 0.5 * layout.n_random * LOG_2PI
        self.level = np.broadcast_to(log_class - level, (*self.lead, len(subjects))).astype(dtype)

    def outline(self, tolerance: float, anchor: Anchor | None) -> Outline:
        shares, mixed = self.pi, self.pi.shape[1] > 1
        if not len(self.loading):
            return Outline(self._frames(np.zeros((0, *self.level.shape)), np.zeros((0, 0))))
        if anchor is not None and anchor.responsibilities is not None:
            shares = anchor.responsibilities[self.source].T.astype(shares.dtype, order="C")[None]
        wide, values, weights, curvature = self._reweighted(shares, anchor)
        if self.form.quadratic and not mixed:
            return Outline(self._frames(wide.centre, wide.axes))
        for look in range(_MOST_LOOKS + 1):
            axes = self._axes((shares * curvature).sum(1).astype(weights.dtype, copy=False))
            log_ratio = small_matrices.log_determinant(wide.axes / np.where(axes, axes, 1))
            extent = np.exp(np.maximum(log_ratio, 0) / len(axes))
            if anchor or not mixed or look == _MOST_LOOKS or not extent.max() > _VAGUE:
                break
            vague = self.series.spread(extent > _VAGUE)[:, None]
            shares = np.where(vague, self._given_other_rows(wide, values, weights), shares)
            wide = self._matched(shares, values, weights)
        outline = Outline(self._frames(wide.centre, axes), extent.reshape(self.level.shape))
        if mixed and tolerance < STRICT:
            detail = self._detail(wide, axes, values, weights, tolerance)
            return outline._replace(detail=detail.reshape(self.level.shape))
        return outline._replace(scouts=self._scouts() if mixed and not anchor else None)

    def _reweighted(
        self, shares: np.ndarray, anchor: Anchor | None
    ) -> tuple[_Matched, np.ndarray, np.ndarray, np.ndarray]:
        """The frame of the `shares`, where each expert takes a row as a normal observation of the
        shift. Also those observations, their weights, and the curvatures of the rows."""
        rows, form = self.rows, self.form
        if form.quadratic:
            weights = self._sharpest
            return self._matched(shares, rows.residual, weights), rows.residual, weights, weights
        if anchor is None:
            centre = self._matched(shares, rows.residual, self._sharpest).centre
        else:
            centre = np.tile(anchor.centre.astype(self.level.dtype), (1, self.lead[0], 1))
        for _ in range(_MOST_STEPS if anchor is None else _STEPS_FROM_ANCHOR):
            shift = self._shift(centre)[:, None]
            here = rows._replace(residual=rows.residual - shift)
            slope, curvature = form.by_theta(form.slope_and_curvature, here)
            weights = self._weight(here)
            values = (shift + slope / weights).astype(weights.dtype, copy=False)
            wide = self._matched(shares, values, weights)
            moved = (wide.centre - centre) / np.einsum("aa...->a...", wide.axes)
            centre = wide.centre
            if not (moved**2 > _CENTRED).any():
                break
        if shares.shape[1] > 1:  # an expert far from a row may curve steeply there, to no effect
            curvature = np.minimum(curvature, self._sharpest)
        return wide, values, weights, curvature

    @cached_property
    def _sharpest(self) -> np.ndarray:
        """Each row's weight in an expert that fits it exactly."""
        residual = self.rows.residual[..., :1] if self.form.quadratic else self.rows.residual
        return self._weight(self.rows._replace(residual=np.zeros_like(residual)))

    def guess_responsibilities(self) -> np.ndarray:
        """[U, K, R] without an integral."""
        rows, logits = self.rows, self.log_gate
        if len(self.loading):
            wide = self._matched(self.pi, rows.residual, self._sharpest)
            if self.form.quadratic:
                return self._given_other_rows(wide, rows.residual, self._sharpest)
            rows = rows._replace(residual=rows.residual - self._shift(wide.centre)[:, None])
        return softmax(logits + self.form.by_theta(self.form.log_density, rows), 1)[0]

    def log_joint(self, chosen: np.ndarray, frames: Frames, points: np.ndarray) -> np.ndarray:
        (series, at), dtype = self.series.take(chosen), self.level.dtype
        (width, q), shape = points.shape, (len(self.pi), len(chosen))
        points, loading = points.astype(dtype), pick(self.loading, at)
        centre, axes = frames.centre.reshape(q, *shape), frames.axes.reshape(q, q, *shape)
        shift = (loading * series.spread(centre)).sum(0, dtype=dtype)
        rows = self.rows._replace(
            residual=pick(self.rows.residual, at) - shift[:, None],
            observed=pick(self.rows.observed, at),
        )
        slopes = (series.spread(axes) * loading).sum(1, dtype=dtype)  # of the shift in z, [q, U, R]
        log_gate, left = pick(self.log_gate, at), slice(None)
        total = np.empty((shape[0], width, shape[1]), dtype)
        if self.form.quadratic and width > 1:
            total, left = self._polynomial(series, rows, log_gate, slopes, points)
        if len(total[left]):
            residual, observed, log_sigma, extra = rows
            rows = RowValues(residual[left], observed, log_sigma[left], extra[left])
            total[left] = self._plain(series, rows, log_gate[left], slopes[:, left], points)
        e = frames.place(points)
        values = pick(self.level, chosen) - 0.5 * np.einsum("a...,a...->...", e, e)
        return values + total.swapaxes(0, 1).reshape(values.shape)

    def _plain(
        self,
        series: Series,
        rows: RowValues,
        log_gate: np.ndarray,
        slopes: np.ndarray,
        points: np.ndarray,
    ) -> np.ndarray:
        """log p(y_i | e), [U, W, n], from the `rows` at the frames' centres."""
        residual = rows.residual[:, :, None] - combine(points, slopes).swapaxes(0, 1)[:, None]
        rows = rows._replace(residual=residual, log_sigma=rows.log_sigma[..., None])
        terms = self.form.by_theta(self.form.log_density, rows).astype(points.dtype, copy=False)
        if terms.shape[1] > 1:
            terms += log_gate[:, :, None]
            top, terms = exponentiate(terms, 1)
            terms = np.log(terms, out=terms) + top
        return series.total(terms[:, 0])

    def _polynomial(
        self,
        series: Series,
        rows: RowValues,
        log_gate: np.ndarray,
        slopes: np.ndarray,
        points: np.ndarray,
    ) -> tuple[np.ndarray, AnyArray]:
        """`_plain`, where an expert's log term is quadratic in z: one matrix product then gives it
        at all nodes. Also marks the thetas at which a centre is too poor a scale for that.
        """
        pairs = list(itertools.combinations_with_replacement(range(len(slopes)), 2))
        slope, curvature = self.form.by_theta(self.form.slope_and_curvature, rows)
        level = self.form.by_theta(self.form.log_density, rows) + log_gate
        top, size = level.max(1, keepdims=True), 1 + len(slopes) + len(pairs)
        factors = np.empty((size, *level.shape), level.dtype)
        powers = np.ones((len(points), size), level.dtype)
        np.subtract(level, top, out=factors[0])
        np.multiply(slope, slopes[:, :, None], out=factors[1 : 1 + len(slopes)])
        powers[:, 1 : 1 + len(slopes)] = points
        for place, (a, b) in enumerate(pairs, 1 + len(slopes)):
            np.multiply(curvature, (slopes[a] * slopes[b])[:, None], out=factors[place])
            powers[:, place] = -points[:, a] * points[:, b] / (1 + (a == b))
        terms = (powers @ factors.reshape(size, -1)).reshape(len(points), *level.shape)
        terms = np.exp(terms.clip(_LEAST, np.inf, out=terms), out=terms).sum(2)
        total = series.total(np.log(terms, out=terms))
        poor = ~(total.max(0) < _MOST_GAIN + series.counts * np.log(level.shape[1])).all(1)
        return (total + series.total(top[:, 0])).swapaxes(0, 1), poor

    def _frames(self, centre: np.ndarray, axes: np.ndarray) -> Frames:
        q, shape = len(centre), self.level.shape
        return Frames(centre.reshape(q, *shape), axes.reshape(q, q, *shape))

    def _weight(self, rows: RowValues) -> np.ndarray:
        weight = np.maximum(self.form.by_theta(self.form.weight, rows), _LEAST_WEIGHT)
        return weight.astype(self.level.dtype, copy=False)

    def _shift(self, e: np.ndarray) -> np.ndarray:
        return (self.loading * self.series.spread(e)).sum(0)

    def _variance(self, axes: np.ndarray) -> np.ndarray:
        """That of each row's shift in a frame, [U, R]."""
        return ((self.series.spread(axes) * self.loading).sum(1) ** 2).sum(0)

    @cached_property
    def _outer(self) -> np.ndarray:
        return self.loading[:, None] * self.loading

    def _axes(self, weight: np.ndarray) -> np.ndarray:
        curvature = self.series.total(self._outer * weight)
        return small_matrices.inverse_root(small_matrices.plus_identity(curvature))

    def _matched(self, shares: np.ndarray, values: np.ndarray, weights: np.ndarray) -> _Matched:
        """Expert k, which has the row with its share, observes the shift as `values`."""
        if values.shape[1] == 1:
            mean, weight = values[:, 0], weights[:, 0]
        else:
            mean = (shares * values).sum(1)
            weight = 1 / (shares * ((values - mean[:, None]) ** 2 + 1 / weights)).sum(1)
        axes, slope = self._axes(weight), self.series.total(self.loading * (mean * weight))
        return _Matched(small_matrices.solve(axes, slope), axes, mean, weight)

    def _given_other_rows(
        self, wide: _Matched, values: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Each row's responsibilities, where its subject's other rows foretell its shift."""
        variance = self._variance(wide.axes)
        kept = np.maximum(1 - variance * wide.weight, _LEAST_WEIGHT**0.5)
        others = wide.mean - (wide.mean - self._shift(wide.centre)) / kept
        spread = (variance / kept)[:, None] + 1 / weights
        misfit = (values - others[:, None]) ** 2 / spread + np.log(spread)
        return softmax(self.log_gate - 0.5 * misfit, 1)[0]

    def _scouts(self) -> Scouts:
        """The modes with all of a subject's rows given to one expert."""
        rows, loading, series = self.rows, self.loading[:, :, None], self.series
        weights = self._sharpest
        precision = series.total(self._outer[:, :, :, None] * weights)
        axes = small_matrices.inverse_root(small_matrices.plus_identity(precision))
        e = small_matrices.solve(axes, series.total(loading * (weights * rows.residual)))
        here = rows._replace(residual=rows.residual - (loading * series.spread(e)).sum(0))
        log_mass = series.total(self.form.by_theta(self.form.log_density, here) + self.log_gate)
        log_mass += small_matrices.log_determinant(axes) - 0.5 * (e**2).sum(0)
        shape = (e.shape[2], *self.level.shape)
        log_mass = log_mass.swapaxes(0, 1).reshape(shape) + self.level + 0.5 * len(e) * LOG_2PI
        return Scouts(e.swapaxes(1, 2).reshape(len(e), *shape), log_mass)

    def _detail(
        self,
        wide: _Matched,
        axes: np.ndarray,
        values: np.ndarray,
        weights: np.ndarray,
        tolerance: float,
    ) -> np.ndarray:
        """A rare expert with little noise makes a narrow ridge, which must not miss the nodes."""
        gap = values - self._shift(wide.centre)[:, None]
        near = gap**2 < _PLAUSIBLE * (self._variance(wide.axes)[:, None] + 1 / weights)
        sharpest = (weights * (near & (self.pi > tolerance / 10))).max(1) * self._variance(axes)
        by_subject = np.maximum.reduceat(sharpest, self.series.edges[:-1], -1)
        return np.minimum(1, 2 / np.sqrt(by_subject))
