"""Standardised columns, and the entries of kappa that the data can tell from beta."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from memoe_ppl.design import Design
from memoe_ppl.inference.floors import TINY

_ALIASED = 1e-7  # a column this close to the span of others, relative to its size, lies in it
_REPEATED = 1e-12  # and this close, but for rounding: it lies in it by construction
_SPANNED = _ALIASED / 100  # stricter, so that no column which the design accepted is lost


def whitener(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Upper triangular T such that ``columns @ T`` has weighted mean products I."""
    if not columns.shape[1]:
        return np.zeros((0, 0))
    factor = _triangle(columns, weights)
    factor *= np.sign(np.diag(factor))[:, None]
    return scipy.linalg.solve_triangular(factor, np.eye(len(factor)))


def _triangle(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(columns * np.sqrt(weights / weights.sum())[:, None], mode="r"))


class KappaSpace(NamedTuple):
    """The m directions in which kappa changes the model's means in a way that beta cannot.

    The engine moves along `basis`, which does not depend on the user's units or origins. Users
    see the same means written with `kappa`, whose aliased entries are 0, and `carried` in beta.
    """

    basis: np.ndarray  # [m, q, d]
    kappa: np.ndarray  # [m, q, d]
    carried: np.ndarray  # [m, columns of x_white]
    free: np.ndarray  # [q, d] bool


def kappa_space(design: Design, x_white: np.ndarray) -> KappaSpace:
    """Find the aliased entries: those whose column z_a w_b is spanned by x and earlier ones."""
    q, d, p = design.z.shape[1], design.w.shape[1], x_white.shape[1]
    if not q * d:
        empty = np.zeros((0, q, d))
        return KappaSpace(empty, empty, np.zeros((0, p)), np.zeros((q, d), bool))
    weights = design.weights[design.subject]
    z_factor = _triangle(design.z, weights)
    lengths = np.maximum(np.linalg.norm(z_factor, axis=0), TINY)
    if not (kept := _independent(z_factor / lengths, _REPEATED)).all():
        # A column of z that is 0, or that earlier bar terms span, has no mean of its own.
        space, rows = kappa_space(replace(design, z=design.z[:, kept]), x_white), np.eye(q)[:, kept]
        return KappaSpace(
            rows @ space.basis, rows @ space.kappa, space.carried, rows @ space.free > 0
        )
    z_map, w_map = whitener(design.z, weights), whitener(design.w, design.weights)
    products = (design.z @ z_map)[:, :, None] * (design.w @ w_map)[design.subject, None]
    factor = _triangle(np.hstack([x_white, products.reshape(-1, q * d)]), weights)
    _, sizes, directions = np.linalg.svd(factor[p:, p:], full_matrices=False)
    directions = directions[sizes > _ALIASED]

    to_user = np.kron(z_map, w_map)
    entries = np.kron(np.linalg.inv(z_map), np.linalg.inv(w_map))  # each entry, standardised
    seen = directions @ entries
    free = _independent(seen / np.linalg.norm(entries, axis=0))
    kappa = np.zeros((len(directions), q * d))
    kappa[:, free] = np.linalg.inv(seen[:, free]).T
    on_x = np.linalg.solve(factor[:p, :p], factor[:p, p:])
    carried = (directions - kappa @ entries.T) @ on_x.T
    shape = (len(directions), q, d)
    basis = (directions @ to_user.T).reshape(shape)
    return KappaSpace(basis, kappa.reshape(shape), carried, free.reshape(q, d))


def _independent(columns: np.ndarray, tolerance: float = _SPANNED) -> np.ndarray:
    """Mark each column that is not spanned by those before it."""
    rest, free = columns.copy(), np.zeros(columns.shape[1], bool)
    for index in range(columns.shape[1]):
        size = np.linalg.norm(rest[:, index])
        if size > tolerance and free.sum() < len(columns):
            free[index], unit = True, rest[:, index] / size
            rest -= np.outer(unit, unit @ rest)
    return free
