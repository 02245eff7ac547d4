"""The engine's parameter vector, and how it maps to parameters in the user's units.

On standardised data every entry of `theta` is of order 1, and nothing that the engine does
depends on the user's units. The map also fixes or ties what the model's options fix or tie.
Values that the user fixes are no entries of `theta`, but a plane among its values.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from memoe_ppl.design import Design, Encoder, check_size
from memoe_ppl.design.encoding.arrays import measured_rows
from memoe_ppl.errors import DataError, ProgramError
from memoe_ppl.estimation.setup.fixed import hold
from memoe_ppl.estimation.setup.spec import Spec
from memoe_ppl.estimation.setup.whitening import KappaSpace, kappa_space, whitener
from memoe_ppl.estimation.setup.working import working_response
from memoe_ppl.inference.layout import Layout
from memoe_ppl.inference.likelihoods.held import Held
from memoe_ppl.inference.likelihoods.interface import Likelihood
from memoe_ppl.inference.plane import Plane
from memoe_ppl.program.density import Affine, ProgramDensity
from memoe_ppl.program.sites import STANDARD, covariance_of, places

MAX_PARAMETERS = 3000
_EXACT = 1e-13  # of the largest response; smaller residuals are the regression's rounding


class Standardisation(NamedTuple):
    """Standardised columns are ``x @ x_map`` and so on; y is (y - x @ centre) / scale."""

    centre: np.ndarray
    scale: np.ndarray
    x_map: np.ndarray  # the experts' own columns come first, then the shared
    z_map: np.ndarray
    gate_map: np.ndarray
    kappa_basis: np.ndarray  # [m, q, d]


@dataclass(frozen=True, eq=False)
class Coordinates:
    layout: Layout
    standardisation: Standardisation
    affine: Affine
    start: np.ndarray  # theta before any fitting
    plane: Plane | None = None  # on which fixed values hold theta

    @cached_property
    def kinds(self) -> np.ndarray:
        """[K]; fixed values tell experts of different kinds apart."""
        alike = np.zeros(self.layout.n_experts, int)
        return alike if self.plane is None else self.plane.kinds(self.layout)

    @property
    def n_parameters(self) -> int:
        return self.layout.size - (0 if self.plane is None else len(self.plane.levels))

    def project(self, theta: np.ndarray) -> np.ndarray:
        """The nearest theta that has the fixed values."""
        return theta if self.plane is None else self.plane.project(theta)

    def holding(self, free: Likelihood) -> Likelihood:
        return free if self.plane is None else Held(free, self.layout, self.plane)


def choose_coordinates(
    spec: Spec,
    encoder: Encoder,
    design: Design,
    density: ProgramDensity,
    initial: dict[str, np.ndarray],
) -> Coordinates:
    names, k = {site.name for site in density.sites}, spec.n_experts
    every, design = design, measured_rows(design)
    weights, blocks = design.weights[design.subject], encoder.random_blocks
    shared = encoder.shared_columns(spec.shared_terms)
    order = np.argsort(shared, kind="stable")
    x_map = whitener(design.x[:, order], weights)[np.argsort(order)]
    x_white = design.x @ x_map
    centre, scale = _regress(working_response(design, density), x_white, weights)
    if density.support != "real":
        scale = 1.0
    elif scale < _EXACT * np.abs(design.y).max():
        raise DataError(
            f"The response {encoder.response_name!r} is an exact function of the formula's terms, "
            "so there is no noise to model. Remove the term that was computed from it."
        )
    # Without beta nothing is known of how x enters, so nothing of kappa is taken as aliased.
    space = kappa_space(design, x_white if "beta" in names else x_white[:, :0])
    if "kappa" not in names and "beta" in names and len(space.basis):
        if len(density.unread["w"]) == design.w.shape[1]:
            raise ProgramError(
                "random_mean= gives the random effects a mean that beta cannot carry, and the "
                "program has no parameter 'kappa' for it. Add kappa, put the random terms among "
                "the fixed ones, or use ReMoE."
            )
        space = kappa_space(replace(design, w=design.w[:, :0]), x_white)
    z_map = np.zeros((len(blocks), len(blocks)))
    for block in set(blocks):
        own = np.flatnonzero(np.equal(blocks, block) & design.z.any(0))
        z_map[np.ix_(own, own)] = whitener(design.z[:, own], weights)
    for further in np.flatnonzero(~design.z.any(0)):  # only the program knows this effect's size
        z_map[further, further] = (
            initial.get("scale_u", np.eye(len(z_map)))[further, further] / scale
        )
    if "beta" not in names and "scale_u" in names:
        z_map = initial["scale_u"] * np.equal.outer(blocks, blocks) / scale
    if density.reads_root:  # a product of lower triangles is one
        z_map = np.linalg.qr(z_map.T, mode="r").T
    gate_map = x_map if every.gate is every.x and not shared.any() else None
    if gate_map is None or spec.label_process.by_subject:
        per_row = (
            1 / np.bincount(every.subject)[every.subject] if spec.label_process.by_subject else 1
        )
        gate_map = whitener(every.gate, every.weights[every.subject] * per_row)

    n_kappa = len(space.basis) * ("kappa" in names)
    layout = Layout(
        n_experts=k,
        own=int((~shared).sum()) * ("beta" in names),
        shared=int(shared.sum()) + n_kappa,
        kappa=n_kappa,
        scales=(1 if spec.shared_variance else k) * ("sigma" in names),
        n_random=design.z.shape[1] * ("scale_u" in names),
        random_blocks=blocks,
        gate=design.gate.shape[1] * ("alpha" in names and k > 1),
        extra=sum(site.size for site in density.sites if site.name not in STANDARD),
        covariance=covariance_of(density.sites),
    )
    _check_count(layout, weights)
    standardisation = Standardisation(
        x_map @ centre, np.asarray(scale), x_map, z_map, gate_map, space.basis
    )
    affine = _affine(layout, standardisation, space, density, initial)
    start = _start(layout, density, initial, affine)
    if not spec.fixed:
        return Coordinates(layout, standardisation, affine, start)
    plane, affine = hold(spec.fixed, density.sites, encoder, affine)
    return Coordinates(layout, standardisation, affine, plane.project(start), plane)


def _check_count(layout: Layout, weights: np.ndarray) -> None:
    check_size(layout.n_experts, layout.size, int(max(len(weights), weights.sum())))
    if layout.size > MAX_PARAMETERS:
        raise DataError(
            f"The model has {layout.size:,} parameters, and the limit is {MAX_PARAMETERS:,}. Use "
            "fewer experts, a smaller gate=, or shared_terms=."
        )


def _regress(y: np.ndarray, x_white: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    coefficients = np.zeros(x_white.shape[1])
    for _ in range(2):  # the second pass removes the rounding error of a large mean
        coefficients += (weights * (y - x_white @ coefficients)) @ x_white / weights.sum()
    return coefficients, float(np.sqrt(np.average((y - x_white @ coefficients) ** 2, 0, weights)))


def _affine(
    layout: Layout,
    standardisation: Standardisation,
    space: KappaSpace,
    density: ProgramDensity,
    initial: dict[str, np.ndarray],
) -> Affine:
    """Write each site as a linear function of theta; the last axis runs over theta."""
    centre, scale, x_map, z_map, gate_map, _ = standardisation
    unit = np.eye(layout.size + 1)[:, :-1]
    beta, shared, log_sigma, root, alpha = (unit[index] for index in layout.index)
    shared, kappa = np.split(shared, [layout.shared - layout.kappa])
    at = places(density.sites)
    size = sum(site.size for site in density.sites)
    origin, matrix = np.zeros(size), np.zeros((size, layout.size))
    extra = layout.slices["extra"].start
    for site in density.sites:
        here = at[site.name]
        if site.name == "beta":
            white = np.concatenate([beta, np.broadcast_to(shared, (len(beta), *shared.shape))], 1)
            linear = scale * x_map @ (white + space.carried.T @ kappa)
            origin[here] = np.tile(centre, layout.n_experts)
        elif site.name == "kappa":
            linear = scale * np.tensordot(space.kappa, kappa, (0, 0))
        elif site.name == "sigma":
            linear, origin[here] = log_sigma, np.log(scale)
        elif site.name == "scale_u":
            linear = scale * np.einsum("ab,...bcp->...acp", z_map, root)
            if layout.covariance == "proportional":
                linear = np.vstack([layout.spread_slopes, linear[0].reshape(-1, layout.size)])
                origin[here][: layout.n_experts] = 1
        elif site.name == "alpha":
            linear = gate_map @ alpha if layout.gate else np.zeros((site.size, layout.size))
        else:
            typical = (
                np.abs(initial[site.name]).max(initial=1.0) if "Real" in site.constraint else 1
            )
            linear, extra = typical * unit[extra : extra + site.size], extra + site.size
        matrix[here] = linear.reshape(site.size, layout.size)
    return Affine(origin, matrix)


def plain_start(layout: Layout) -> np.ndarray:
    """The plain regression, with its variance shared between noise and random effects."""
    theta = np.zeros(layout.size)
    theta[layout.slices["log_sigma"]] = np.log(0.7)
    theta[layout.root_diagonal] = 0.7 / np.sqrt(max(layout.n_random, 1))
    return theta


def _start(
    layout: Layout, density: ProgramDensity, initial: dict[str, np.ndarray], affine: Affine
) -> np.ndarray:
    """`plain_start`, with a program's own parameters at their initial values."""
    theta, at = plain_start(layout), places(density.sites)
    for site in density.sites:
        if site.name not in STANDARD:
            row, column = np.nonzero(affine.matrix[at[site.name]])
            theta[column] = initial[site.name].ravel() / affine.matrix[at[site.name]][row, column]
    return theta
