"""A model made ready for the engine: its coordinates, and any design as a likelihood."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from memoe_ppl.design import Design, Encoder
from memoe_ppl.errors import DataError, ProgramError
from memoe_ppl.estimation.setup.coordinates import Coordinates, choose_coordinates, plain_start
from memoe_ppl.estimation.setup.ignored import contradictions
from memoe_ppl.estimation.setup.large_counts import LARGEST_TOTAL, large_counts
from memoe_ppl.estimation.setup.programs import (
    program_density,
    refuse_beyond_support,
    refuse_impossible,
    refuse_impossible_response,
)
from memoe_ppl.estimation.setup.spec import Spec
from memoe_ppl.estimation.setup.working import working_response
from memoe_ppl.families.registry import FAMILIES, nearest_family
from memoe_ppl.inference.closed_form import ClosedForm
from memoe_ppl.inference.integration.integrand import Target
from memoe_ppl.inference.integration.panel import Panel
from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.likelihoods.interface import Likelihood, Penalty
from memoe_ppl.inference.likelihoods.rows.family_rows import FamilyRows
from memoe_ppl.inference.likelihoods.rows.gaussian_rows import GaussianRows
from memoe_ppl.inference.likelihoods.rows.many_thetas import NormalRows
from memoe_ppl.inference.likelihoods.rows.row_density import RowDensity
from memoe_ppl.inference.likelihoods.rows.row_integrand import RowIntegrand
from memoe_ppl.inference.likelihoods.subjects.class_integrand import ClassIntegrand
from memoe_ppl.inference.likelihoods.subjects.family_subjects import FamilySubjects
from memoe_ppl.inference.likelihoods.subjects.gaussian_subjects import GaussianSubjects
from memoe_ppl.inference.likelihoods.traced import AnyDensity
from memoe_ppl.inference.search.features import Features
from memoe_ppl.inference.search.guide import Guide
from memoe_ppl.inference.standard_columns import Standardised
from memoe_ppl.program import factors
from memoe_ppl.program.density import ProgramDensity, Widths
from memoe_ppl.program.labels import ByRow


@dataclass(frozen=True, eq=False)
class Problem:
    spec: Spec
    density: ProgramDensity
    coordinates: Coordinates

    @classmethod
    def of(cls, spec: Spec, encoder: Encoder, design: Design) -> "Problem":
        """For a new fit. A saved one is restored as it was, whatever its program ignored."""
        density, initial = program_density(spec, encoder, design)
        if refusals := list(contradictions(spec, encoder, density)):
            raise ProgramError(" ".join(refusals))
        if refusal := large_counts(density, encoder, design, LARGEST_TOTAL):
            raise DataError(refusal)
        return cls(spec, density, choose_coordinates(spec, encoder, design, density, initial))

    @property
    def layout(self) -> Layout:
        return self.coordinates.layout

    @property
    def is_gaussian(self) -> bool:
        """Whether this is the built-in model, with normal responses that are not censored."""
        return self.spec.has_closed_form and self.density.quadratic

    def likelihood(self, design: Design) -> Likelihood:
        """The one place that chooses a kind of likelihood: a closed form where one applies."""
        if (form := self._form) is None:
            return self.program_likelihood(design)
        return self.coordinates.holding(self._closed_form(design, self.layout, form))

    def guide(self, design: Design) -> Guide | None:
        """The nearest closed form to a model with slow sweeps. Without beta, none is near."""
        layout, bounded_by, by_subject = self.layout, self.density.bounded_by, self._by_subject
        if self._form is not None or not layout.own or layout.n_experts == 1:
            return None
        family = nearest_family(self.density.support, bounded_by)
        scales = layout.scales or layout.n_experts
        if not family.scaled or bounded_by:  # each expert's variance would collapse onto ties
            plain = not (by_subject or family.scaled or family.takes == "levels")
            family, scales = (family, 0) if plain else (FAMILIES["gaussian"], 1)
        gate = design.gate.shape[1]
        layout = replace(layout, scales=scales, n_random=design.z.shape[1], gate=gate, extra=0)
        assert family.closed_form is not None
        likelihood = self._closed_form(design, layout, family.closed_form)
        blind = bool(self.density.own_by_expert)
        blind |= self.coordinates.plane is not None or self.density.penalised
        return Guide(likelihood, layout, plain_start(layout), blind)

    def program_likelihood(self, design: Design) -> Likelihood:
        """The likelihood from the program's trace, which serves every model."""
        target, own = self.program_target(design), None
        if self.density.penalised:
            own = functools.partial(factors.penalty, self.density, factors.Factors.of(target))
        return self.coordinates.holding(AnyDensity(target, self._penalty(self.layout, own)))

    def explain_failure(self, design: Design, response_name: str) -> None:
        """Name the site of a program at which no start has a density, if there is one."""
        if not self.spec.has_closed_form:
            target = self.program_target(design)
            refuse_beyond_support(target, self.coordinates.start)
            refuse_impossible_response(target, self.coordinates.start, design, response_name)

    def program_target(self, design: Design, since: np.ndarray | None = None) -> Target:
        """`since` [S] is the time of each subject's row before these, if their order matters."""
        rows = [
            self._filled(design).y[:, None],
            design.offset[:, None],
            design.x,
            design.z,
            design.covariates,
        ]
        split, filled = len(self.density.widths.observed), self.density.filled
        by_row, own = design.observed[:, :split], subject_values(design, design.observed[:, split:])
        order, gap = self._in_order(design, since)
        rows += [design.bounds, gap, filled(by_row), by_row]
        rows += [design.measured[:, None]] * self.density.has_blanks
        covariates = subject_values(design, design.subject_covariates)
        subjects = [design.w, covariates, filled(own, split), own]
        if self._by_subject:
            subjects.append(subject_values(design, design.gate))
        else:
            rows.append(design.gate)
        panel = Panel.of(rows, np.hstack(subjects), design.subject, design.weights, order)
        target = Target(self.density, self.coordinates.affine, panel)
        refuse_impossible(target, self.coordinates.start, design)
        return target

    def features(self, design: Design) -> Features:
        standardisation = self.coordinates.standardisation
        return Features.of(
            self._residuals(design),
            design.x @ standardisation.x_map,
            design.z @ standardisation.z_map,
            design.gate @ standardisation.gate_map,
            design.subject,
            design.headcounts,
            self._by_subject,
        )

    @property
    def _by_subject(self) -> bool:
        return self.spec.label_process.by_subject

    @property
    def _form(self) -> ClosedForm | None:
        """None where the likelihood must come from the trace."""
        return self.density.family.closed_form if self.spec.has_closed_form else None

    def _closed_form(self, design: Design, layout: Layout, form: ClosedForm) -> Likelihood:
        penalty, columns = self._penalty(layout, None), self._standardised(design, layout)
        rows = RowDensity(layout, form, ByRow())
        if self._by_subject and form.quadratic:
            return GaussianSubjects(self.program_target(design), penalty, rows, columns)
        order = _order(design, columns.y)
        if self._by_subject:
            integrand = ClassIntegrand.of(rows, columns, order)
            return FamilySubjects(self.program_target(design), penalty, layout, integrand)
        shifts = columns.shifts.reshape(len(columns.shifts), -1)
        target = rows.on(columns, order, shifts)
        if form.quadratic:
            return GaussianRows(target, penalty, layout, NormalRows(target))
        return FamilyRows(target, penalty, layout, RowIntegrand(target))

    def _in_order(self, design: Design, since: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The order of the rows; and if that is by time, a column of each row's gap."""
        order, widths = _order(design, self._residuals(design)), self.density.widths
        if widths.time is None:
            return order, np.empty((len(order), 0))
        time = widths.times(design.covariates)
        order, gap = order[np.lexsort((time[order], design.subject[order]))], np.empty(len(order))
        first = np.diff(design.subject[order], prepend=-1) != 0
        start = -np.inf if since is None else since[design.subject[order]]
        gap[order] = time[order] - np.where(first, start, np.roll(time[order], 1))
        for tied in np.flatnonzero(gap == 0)[:1]:
            raise tied_rows(design, widths, tied)
        return order, gap[:, None]

    def _standardised(self, design: Design, layout: Layout) -> Standardised:
        _, scale, x_map, z_map, gate_map, basis = self.coordinates.standardisation
        shifts = np.einsum(
            "mad,sd->sam", basis[: layout.kappa], design.w
        )  # d(mean of u) / d(kappa)
        kappa_columns = np.einsum("ja,jam->jm", design.z, shifts[design.subject])
        return Standardised(
            response=self._filled(design).y,
            y=self._residuals(design),
            x=np.hstack([design.x @ x_map, kappa_columns]),
            z=design.z @ z_map,
            gate=design.gate @ gate_map[:, : layout.gate],
            subject=design.subject,
            shifts=np.linalg.inv(z_map) @ shifts,
            weights=design.weights,
            log_scale=float(np.log(scale)),
            bounds=design.bounds,
            working=working_response(self._filled(design), self.density) + design.offset,
        )

    def _penalty(self, layout: Layout, own: Penalty | None) -> Penalty:
        precision = layout.gate_precision(self.spec.gate_prior_sd or np.inf)
        return functools.partial(_penalty, precision, own)

    def _residuals(self, design: Design) -> np.ndarray:
        """Standardised; 0 where there is no y."""
        centre, scale, *_ = self.coordinates.standardisation
        residuals = (working_response(design, self.density) - design.x @ centre) / scale
        return np.where(design.measured, residuals, 0)

    def _filled(self, design: Design) -> Design:
        """With a possible value where there is no y."""
        y = self.density.typical_y
        if self.density.bounded_by == "trials":
            y = np.minimum(y, design.bounds[:, 0])
        return replace(design, y=np.where(design.measured, design.y, y))


def _penalty(
    precision: np.ndarray, own: Penalty | None, theta: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """The gate's prior, and the program's own factor statements if it has any."""
    value, slope = 0.5 * theta @ precision @ theta, precision @ theta
    if own is None:
        return value, slope, precision
    more = [np.asarray(part) for part in own(theta)]
    return value + float(more[0]), slope + more[1], precision + more[2]


def tied_rows(design: Design, widths: Widths, row: int) -> DataError:
    return DataError(
        f"Subject {design.subject_ids[design.subject[row]]} has two rows at {widths.time} = "
        f"{widths.times(design.covariates)[row]:g}, and this model needs their order. Give each "
        "row of a subject its own time."
    )


def _order(design: Design, residuals: np.ndarray) -> np.ndarray:
    """Rows by subject and then by residual: an order that the input's own does not change."""
    return np.argsort(design.subject + 0.5 + np.arctan(residuals) / 4, kind="stable")


def subject_values(design: Design, by_row: np.ndarray) -> np.ndarray:
    """[subjects, columns] from the rows that hold a value; NaN where none does."""
    values = np.full((len(design.w), by_row.shape[1]), np.nan)
    for place, column in enumerate(by_row.T):
        given = ~np.isnan(column)
        values[design.subject[given], place] = column[given]
    return values
