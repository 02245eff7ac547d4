"""Sets for a censored response, whose distribution has a point mass at each limit.

A limit has no length, so the shortest set holds it, and the densest values between the limits for
the rest of its probability. Only a limit whose probability is negligible is left out. As in
`highest_density`, a set is named by its log tail, and a smaller tail gives a larger set.
"""

import numpy as np
from scipy.special import log_ndtr

from memoe_ppl.prediction.sets.highest_density import (
    Mixture,
    Pieces,
    join_pieces,
    log_mass_between,
    log_tails,
    sets_leaving,
)

_NEGLIGIBLE = 0.05  # of the tail; a limit that is less probable is part of that tail
_PRECISION = 1e-3  # of a log tail
_SHALLOWEST = -1e-6  # the log tail of a set that is the mode, for every purpose
_ROUNDING = 1e-6  # an atom just at the point of being dropped counts as dropped


def censored_sets(mixture: Mixture, limits: np.ndarray, log_tail: np.ndarray) -> Pieces:
    """`mixture` is the distribution before censoring, `limits` are [rows, 2] and `log_tail` is
    [rows]."""
    everyone, atoms = np.arange(len(limits)), _log_atoms(mixture, limits)
    allowed = _allowed(atoms, log_tail)
    # The set before censoring leaves out at least as much as is allowed, and the atoms at most.
    deep = np.minimum(allowed, _SHALLOWEST)
    shallow = np.minimum(np.logaddexp(allowed, np.logaddexp(*atoms.T)), _SHALLOWEST)
    needed = _log_mass(mixture, everyone, *limits.T) > allowed
    while len(rows := np.flatnonzero(needed & (shallow - deep > _PRECISION * (1 - deep / 30)))):
        middle = (deep[rows] + shallow[rows]) / 2
        enough = _log_outside(_take(mixture, rows), limits[rows], middle) <= allowed[rows]
        deep[rows[enough]], shallow[rows[~enough]] = middle[enough], middle[~enough]
    rows = np.flatnonzero(needed)
    between = join_pieces([(rows, _between(_take(mixture, rows), limits[rows], deep[rows]))])

    alone, parts = atoms - log_tail[:, None] > np.log(_NEGLIGIBLE), []
    for side, ends in enumerate((between.lower, between.upper)):
        alone[between.row[ends == limits[between.row, side]], side] = False
        rows = np.flatnonzero(alone[:, side])
        parts.append(Pieces(rows, limits[rows, side], limits[rows, side]))
    return join_pieces([(everyone, part) for part in (parts[0], between, parts[1])])


def censored_log_tails(mixture: Mixture, limits: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The log tail of each row's smallest set that holds `y`."""
    atoms = _log_atoms(mixture, limits)
    outside = _log_outside(mixture, limits, np.minimum(log_tails(mixture, y), _SHALLOWEST))
    deep, shallow = outside, outside - np.log1p(-2 * _NEGLIGIBLE)
    for _ in range(20):
        middle = (deep + shallow) / 2
        holds = _allowed(atoms, middle) <= outside
        deep, shallow = np.where(holds, middle, deep), np.where(holds, shallow, middle)
    as_limit = np.where(y[:, None] == limits, atoms - np.log(_NEGLIGIBLE), -np.inf).max(1)
    return np.minimum(np.maximum(deep, as_limit), 0)


def _take(mixture: Mixture, rows: np.ndarray) -> Mixture:
    return Mixture(*(part[rows] for part in mixture))


@np.errstate(all="ignore")
def _allowed(atoms: np.ndarray, log_tail: np.ndarray) -> np.ndarray:
    """The log mass that a set may leave out between the limits. It rises with the tail."""

    def rest(tail: np.ndarray) -> np.ndarray:
        shares = np.exp(atoms - tail[:, None])
        return tail + np.log1p(-np.where(shares < _NEGLIGIBLE * (1 + _ROUNDING), shares, 0).sum(1))

    dropped_at = atoms.T - np.log(_NEGLIGIBLE)
    return np.min([rest(log_tail), *(rest(np.maximum(at, log_tail)) for at in dropped_at)], 0)


def _log_atoms(mixture: Mixture, limits: np.ndarray) -> np.ndarray:
    """The log probability of each limit, [rows, 2]."""
    z = (limits.T[..., None] - mixture.means) / mixture.sds * np.array([1, -1])[:, None, None]
    with np.errstate(divide="ignore"):
        return np.logaddexp.reduce(np.log(mixture.weights) + log_ndtr(z), axis=-1).T


def _log_mass(
    mixture: Mixture, row: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    a, b = (np.array([lower, upper])[..., None] - mixture.means[row]) / mixture.sds[row]
    return log_mass_between(mixture.weights[row].T, a.T, b.T)


def _between(mixture: Mixture, limits: np.ndarray, log_tail: np.ndarray) -> Pieces:
    """What lies between the limits of the uncensored distribution's sets."""
    row, lower, upper = sets_leaving(mixture, log_tail) if len(limits) else join_pieces([])
    lower, upper = np.clip([lower, upper], *limits[row].T)
    return Pieces(row[lower < upper], lower[lower < upper], upper[lower < upper])


def _log_outside(mixture: Mixture, limits: np.ndarray, log_tail: np.ndarray) -> np.ndarray:
    """The log mass between the limits that those sets leave out."""
    everyone, top = np.arange(len(limits)), limits[:, 1]
    parts = _between(mixture, limits, log_tail), Pieces(everyone, top, top)
    row, lower, upper = join_pieces([(everyone, part) for part in parts])
    first = np.diff(row, prepend=-1) > 0
    gaps = _log_mass(mixture, row, np.where(first, limits[row, 0], np.roll(upper, 1)), lower)
    return np.logaddexp.reduceat(gaps, np.flatnonzero(first))
