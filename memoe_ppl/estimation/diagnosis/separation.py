"""Separation, of the gate or of the response: coefficients that can grow at no cost."""

import numpy as np
from scipy.special import log_softmax

from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.inference.integration.quadrature import COARSE

_NO_COST = 0.5  # in log-likelihood, of tripling the log-odds
_SHARP = 2.0  # log-odds, as a root mean square over all rows
_SHARP_IN_PART = 4.0  # the same over only the rows that are moved, where chance does more
_WEAK = 0.5  # information; the default prior leaves a separated direction about a tenth of this
_VAGUE = 1.5  # the standard error of a linear predictor beyond which Wald's interval is checked
_Z = 1.96  # standard errors out, where Wald's quadratic loses 1.92 in log-likelihood
_OVERSHOOT = 8.0  # the true loss there, above which the interval holds what the data rule out
_NO_INFORMATION = 1e-12  # a direction with less would be scaled by rounding


def separating_directions(solution: Solution) -> np.ndarray:
    """[P, n] the directions in which the data put no bound on alpha, each one deviation long."""
    problem, design = solution.problem, solution.design
    part = problem.layout.slices["alpha"]
    alpha, information = solution.theta[part], solution.estimate.information[part, part]
    if not len(alpha):
        return np.zeros((len(solution.theta), 0))
    weights = solution.row_weights
    if problem.spec.label_process.by_subject:
        weights = weights / np.bincount(design.subject)[design.subject]
    gate_map = problem.coordinates.standardisation.gate_map

    def logits(alpha: np.ndarray) -> np.ndarray:
        by_expert = np.pad(alpha.reshape(-1, gate_map.shape[1]), ((1, 0), (0, 0)))
        return by_expert @ gate_map.T @ design.gate.T

    with np.errstate(divide="ignore"):
        evidence = np.log(solution.responsibilities.T) - log_softmax(logits(alpha), 0)

    def is_free(step: np.ndarray) -> bool:
        sharper = log_softmax(logits(alpha + 2 * step), 0)
        sharper += evidence
        return bool(weights @ np.logaddexp.reduce(sharper) > -_NO_COST)

    def is_sharp(step: np.ndarray) -> bool:
        # On standardised columns, a step that sets a rare level apart is short.
        squares = np.ptp(logits(step), axis=0) ** 2
        in_part = weights @ squares**2 > _SHARP_IN_PART**2 * (weights @ squares)
        return bool(in_part or np.linalg.norm(step) > _SHARP)

    values, axes = np.linalg.eigh(information)
    found = axes[:, :0]
    if np.abs(alpha).max() >= _SHARP and is_free(alpha):
        found = alpha[:, None]
    else:  # several levels may be separated, each in a weak direction of its own
        for count in range(max(int((values < _WEAK).sum()), 1), 0, -1):
            step = axes[:, :count] @ (alpha @ axes[:, :count])
            if is_sharp(step) and is_free(step):
                found = axes[:, :count]
                break
    directions = np.zeros((len(solution.theta), found.shape[1]))
    directions[part] = found / np.sqrt(
        np.maximum((information @ found * found).sum(0), _NO_INFORMATION)
    )
    return directions


def one_sided_directions(solution: Solution) -> dict[int, np.ndarray]:
    """By expert, [P, n] the directions in which the data bound its mean on one side only.

    That is so where it all but never has the event, or lies past a limit. The likelihood is then a
    wall on one side and flat on the other, and Wald's interval runs far through the wall.
    """
    problem, theta, found = solution.problem, solution.theta, {}
    layout, density = problem.layout, problem.density
    if not (density.discrete or density.censored):
        return {}
    width = layout.own + layout.shared - layout.kappa
    x = solution.measured.design.x @ problem.coordinates.standardisation.x_map[:, :width]
    top = None
    for k, places in enumerate(layout.mean_places[:, :width] if layout.own else ()):
        root, directions = solution.covariances.root, []
        for _ in range(width):
            variances = ((x @ (root[places] @ root[places].T)) * x).sum(1)
            if not variances.max() > _VAGUE**2:
                break
            unit = x[variances.argmax()] @ root[places] / np.sqrt(variances.max())
            step, top = root @ unit, top or solution.objective.value(theta, COARSE)
            ends = [solution.objective.value(theta + z * step, COARSE) for z in (-_Z, _Z)]
            least, most = np.sort(top - np.array(ends))  # NaN goes last
            if least < _Z**2 / 2 and not most < _OVERSHOOT:
                directions.append(step)
            root = root - np.outer(step, unit)
        if directions:
            found[k] = np.transpose(directions)
    return found
