"""Whether the experts of one group of rows could as well be paired with the others' another way.

Where a factor has its own coefficients in every expert, nothing but the gate and the variances says
that women's first class is the same as men's first. The pairing then decides the factor's effects.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from memoe_ppl.design.formulas.formula import factors_of
from memoe_ppl.estimation.fitting.estimate import optimise_roughly
from memoe_ppl.estimation.fitting.relabel import nearest_order, relabel
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.inference.integration.quadrature import COARSE

_MOST_LEVELS = 12  # a column with more is no factor
_EXPRESSIBLE = 0.95  # of the exchange of two experts' means, which the terms must be able to write
_MOST_TRIED = 12  # each costs one evaluation of the likelihood
_MOST_OPTIMISED = 3
_WITHIN_REACH = 25.0  # in log-likelihood; a start further below seldom ends near the fit
_AS_GOOD = 5.0  # in log-likelihood; chance favours the wrong pairing by that much at times
_EXCLUDED = 25.0  # the loss in log-likelihood that the standard errors claim for the other pairing
_SPANNED = 1e-6  # an indicator that the gate's columns miss by less is missed by rounding


def other_pairing(solution: Solution) -> str:
    """A warning, or empty."""
    problem, theta = solution.problem, solution.theta
    if problem.layout.n_experts == 1 or not problem.layout.own:
        return ""
    exchanges = sorted(_exchanges(solution), key=lambda found: -found[0])[:_MOST_TRIED]
    if not exchanges:
        return ""
    top = solution.objective.value(theta, COARSE)
    tried = [(solution.objective.value(e[1], COARSE), *e[1:]) for e in exchanges]
    near = [each for each in tried if each[0] > top - _WITHIN_REACH]
    near.sort(key=lambda each: -each[0])
    for _, start, (name, level), (j, k) in near[:_MOST_OPTIMISED]:
        end = optimise_roughly(problem, solution.objective, start)
        if end.value > top - _AS_GOOD and _is_excluded(solution, end.theta):
            return (
                f"Where {name} = {level}, experts {j} and {k} can change places, and the "
                f"log-likelihood then differs by {end.value - top:+.1f}. So the data do not say "
                f"which of those classes goes with which of the others, and the effects of "
                f"{name!r}, in the gate too, may come from the pairing alone. Put the terms with "
                f"{name!r} in shared_terms=, or fit each of its levels by itself."
            )
    return ""


def _is_excluded(solution: Solution, other: np.ndarray) -> bool:
    problem, theta, model = solution.problem, solution.theta, solution.covariances.model
    gap = relabel(problem, other, nearest_order(problem, theta, model, other)) - theta
    means = problem.layout.slices["beta"]
    precision = np.linalg.pinv(model[means, means], hermitian=True)
    return bool(gap[means] @ precision @ gap[means] / 2 > _EXCLUDED)


def _groups(solution: Solution) -> Iterator[tuple[tuple[str, object], np.ndarray]]:
    """The rows at each level of each subject-level factor of the experts."""
    design, factors = solution.design, factors_of(solution.encoder.formulas, ("x",))
    first = np.unique(design.subject, return_index=True)[1]
    for name in dict.fromkeys(name for factor in factors for name in factor.columns):
        codes, levels = pd.factorize(design.table[name], sort=True)
        if len(levels) <= _MOST_LEVELS and (codes == codes[first][design.subject]).all():
            for code in range(len(levels) == 2, len(levels)):
                yield (name, levels[code]), codes == code


def _exchanges(solution: Solution) -> Iterator[tuple[float, np.ndarray, tuple, tuple[int, int]]]:
    """How well the terms can write an exchange; theta after it; the group; and the experts."""
    problem, design = solution.problem, solution.measured.design
    layout, maps = problem.layout, problem.coordinates.standardisation
    x, gate = design.x @ maps.x_map[:, : layout.own], design.gate @ maps.gate_map[:, : layout.gate]
    blocks = layout.unpack(solution.theta)
    for group, rows in _groups(solution.measured):
        # The coefficients that come closest to given ones in these rows, and to 0 in the others
        in_x, in_gate = (np.linalg.pinv(m.T @ m) @ m[rows].T @ m[rows] for m in (x, gate))
        for j, k in itertools.combinations(range(layout.n_experts), 2):
            apart, sign = blocks.beta[k] - blocks.beta[j], np.zeros((layout.n_experts, 1))
            sign[[j, k], 0] = 1, -1
            written, wanted = np.sum((x @ in_x @ apart) ** 2), np.sum((x[rows] @ apart) ** 2)
            if written > _EXPRESSIBLE * wanted:
                theta = solution.theta.copy()
                theta[layout.index.beta] += sign * (in_x @ apart)
                if _writes(gate, rows):
                    alpha = blocks.alpha + sign * (in_gate @ (blocks.alpha[k] - blocks.alpha[j]))
                    theta[layout.slices["alpha"]] = (alpha - alpha[0])[1:].ravel()
                yield written / wanted, problem.coordinates.project(theta), group, (j, k)


def _writes(gate: np.ndarray, rows: np.ndarray) -> bool:
    """Whether the gate can give these rows shares of their own."""
    return bool(
        gate.size and np.allclose(gate @ np.linalg.lstsq(gate, 1.0 * rows)[0], rows, 0, _SPANNED)
    )
