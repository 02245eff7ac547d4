"""The paper's prediction sets: its plug-in variance, and the grid of its Algorithm 1."""

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from memoe_ppl.design import Design
from memoe_ppl.estimation.fitting.solution import Solution
from memoe_ppl.estimation.setup.parameters import values
from memoe_ppl.prediction.sets.highest_density import Mixture, Pieces, join_pieces


def paper_mixture(solution: Solution, new: Design) -> Mixture:
    """Weights pi_k, means Gamma_k and deviations b_k, for new subjects."""
    params, design = values(solution.problem, solution.theta), solution.design
    w, weights = new.w[new.subject], solution.row_weights
    means = (
        new.x @ params["beta"].T + (((new.z @ params["kappa"]) * w).sum(1) + new.offset)[:, None]
    )
    effects = np.atleast_2d(((new.z @ params["cov_u"]) * new.z).sum(-1)).T  # [rows, K or 1]
    v_kappa = effects * _leverage(w, design.w, design.weights)[:, None]
    shares = solution.responsibilities.T
    v_beta = np.column_stack([_leverage(new.x, design.x, weights * share) for share in shares])
    variance = effects + v_kappa + params["sigma"] ** 2 * (1 + v_beta)
    return Mixture(softmax(new.gate @ params["alpha"].T, axis=1), means, np.sqrt(variance))


def _leverage(new: np.ndarray, seen: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """new' (sum of weight * seen seen')^-1 new, for each new row."""
    factor = np.linalg.qr(seen * np.sqrt(weights)[:, None], mode="r")
    return ((new @ np.linalg.pinv(factor)) ** 2).sum(1)


def grid_sets(mixture: Mixture, level: float, cells: int = 1000) -> Pieces:
    """The densest cells of a grid over the experts' central intervals, until they hold `level`."""
    everyone, parts = np.arange(len(mixture.weights)), []
    for rows in np.split(everyone, range(256, len(everyone), 256)):
        weights, means, sds = (part[rows, :, None] for part in mixture)
        reach = ndtri((1 + level) / 2) * sds
        low, high = (means - reach).min(1), (means + reach).max(1)
        edges = low + (high - low) * np.linspace(0, 1, cells + 1)
        z = (edges[:, None] - means) / sds
        mass = np.diff((weights * ndtr(z)).sum(1))
        pdf = (weights / sds * np.exp(-((z[..., 1:] + z[..., :-1]) ** 2) / 8)).sum(1)
        row, first, after = runs(densest(pdf, mass, level))
        parts.append((rows, Pieces(row, edges[row, first], edges[row, after])))
    return join_pieces(parts)


def densest(pdf: np.ndarray, mass: np.ndarray, level: float) -> np.ndarray:
    """Mark the highest cells of each row, as few as hold `level`."""
    order = np.argsort(-pdf, axis=1, kind="stable")
    ranked = np.take_along_axis(mass, order, 1)
    chosen = np.empty(pdf.shape, bool)
    np.put_along_axis(chosen, order, np.cumsum(ranked, axis=1) - ranked < level, 1)
    return chosen


def runs(chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each run of marked cells: its row, its first cell, and the cell after its last."""
    steps = np.diff(chosen.astype(np.int8), axis=1, prepend=0, append=0)
    row, first = np.nonzero(steps > 0)
    return row, first, np.nonzero(steps < 0)[1]
