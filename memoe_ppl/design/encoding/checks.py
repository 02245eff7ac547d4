"""Checks on finished arrays: rank and the response."""

import numpy as np
from scipy.linalg import solve_triangular

from memoe_ppl.design.messages import count, listing
from memoe_ppl.design.tables.subjects import ROUNDING
from memoe_ppl.errors import DataError

_ALIASED = 1e-7  # relative to a column's spread: the tolerance of R's lm()
_CHUNK = 8192
_CONSTANT = 10 * ROUNDING  # a unit column that varies by less varies only by rounding
_PARTNER = 1e-6  # a column with a smaller part in a collinearity is not named in it
_LAST_DIGITS = 1e-15  # of a double: about four steps between neighbouring values


def check_rank(matrix: np.ndarray, names: tuple[str, ...], role: str, unit: str = "row") -> None:
    """Refuse constant or collinear columns, whatever their units and offsets."""
    n_rows, n_columns = matrix.shape
    if n_columns > n_rows:
        raise DataError(
            f"There are more parameters than {unit}s: {n_columns} columns in {role} for "
            f"{count(n_rows, f'usable {unit}')}. Use fewer terms."
        )
    if n_columns == 0:
        return
    r, spread = _unit_triangle(matrix)
    for j, name in enumerate(names):
        coefficients = solve_triangular(r[:j, :j], r[:j, j]) if j else np.zeros(0)
        noise = ROUNDING * (1 + np.abs(coefficients).sum())
        if abs(r[j, j]) > max(noise, _ALIASED * spread[j]):
            continue
        if spread[j] <= _CONSTANT:
            raise DataError(
                f"The column {name!r} of {role} is constant: it is {matrix[0, j]:g} in every "
                f"usable {unit}. Remove the term, or merge factor levels that have no rows."
            )
        share = np.abs(coefficients)
        partners = [
            names[i] for i in np.flatnonzero(share > _PARTNER * min(spread[j], share.max()))
        ]
        raise DataError(
            f"The column {name!r} of {role} is collinear with {listing(partners, 10)}. "
            + _collinearity_remedy(name)
        )


def _unit_triangle(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R of the QR of the columns at unit length, and each one's length about its mean."""
    chunks = [matrix[start : start + _CHUNK] for start in range(0, len(matrix), _CHUNK)]
    size = np.max([np.abs(chunk).max(axis=0) for chunk in chunks], axis=0)
    size[size == 0] = 1
    # With a column of ones first, the rows of R below the first hold the centred columns.
    r = np.zeros((0, matrix.shape[1] + 1))
    for chunk in chunks:
        block = np.column_stack([np.ones(len(chunk)), chunk / size])
        r = np.asarray(np.linalg.qr(np.vstack([r, block]), mode="r"))
    length = np.linalg.norm(r[:, 1:], axis=0)
    unit = r[:, 1:] / np.where(length > 0, length, 1)
    return np.asarray(np.linalg.qr(unit, mode="r")), np.linalg.norm(unit[1:], axis=0)


def _collinearity_remedy(name: str) -> str:
    if name.startswith(("cr(", "cs(", "cc(")) and "constraints" not in name:
        return "This spline includes a constant: add constraints='center' to it."
    if name.startswith(("bs(", "ns(", "cr(", "cs(", "cc(")):
        return "Lower the spline's df, or remove the terms that it already covers."
    if "**" in name:
        return "Remove one of them, or centre the column before taking powers."
    return "Remove one of them from the formula."


def check_response(y: np.ndarray, name: str, kind: str) -> None:
    """Refuse values that a count or binary response cannot take."""
    if kind == "count" and (bad := (y < 0) | (y != np.floor(y))).any():
        raise DataError(
            f"The response {name!r} must hold counts (non-negative integers), but has "
            f"{listing(np.unique(y[bad]), 3)}. For a rate, model the count with "
            "+ offset(log(exposure))."
        )
    if kind == "binary" and (bad := (y != 0) & (y != 1)).any():
        raise DataError(
            f"The response {name!r} must be binary (0 or 1, or boolean), but has "
            f"{listing(np.unique(y[bad]), 3)}. Recode it, as in I({name} == {y.max():g})."
        )
    if kind == "trials" and (bad := (y != 0) & (y != 1)).any():
        raise DataError(
            f"The response {name!r} has {listing(np.unique(y[bad]), 3)}, but one column alone must "
            "be 0 or 1 under family='binomial'. For k successes in n trials write "
            "cbind(k, n - k); weights= cannot stand for the trials."
        )


def check_varies(y: np.ndarray, name: str) -> None:
    """Refuse a constant response."""
    if np.ptp(y) <= _LAST_DIGITS * np.abs(y).max():
        raise DataError(
            f"The response {name!r} is constant: it is {y[0]:g} in every usable row. "
            "Check that it is the right column."
        )
