"""`ns()`: cubic splines that are straight beyond their boundary knots, with R's columns."""

import numpy as np
import scipy

from memoe_ppl.design.formulas.expressions import Expression
from memoe_ppl.design.messages import listing
from memoe_ppl.errors import DataError
from memoe_ppl.untyped import Record

_DEGREE = 3


def learn(call: Expression, x: np.ndarray) -> Record:
    """The knots, and each column's coefficients on the cubic B-splines of those knots.

    The columns are an orthogonal complement of the two conditions of no curvature at the
    boundary. They are stored, as another QR routine could choose another complement.
    """
    low, high = _boundary(call, x)
    inner = _inner_knots(call, x[(low <= x) & (x <= high)], low, high)
    knots = np.concatenate([[low] * (_DEGREE + 1), inner, [high] * (_DEGREE + 1)])
    splines = np.eye(len(knots) - _DEGREE - 1)[:, 0 if call.settings.get("intercept") else 1 :]
    curvature = scipy.interpolate.BSpline(knots, splines, _DEGREE)([low, high], nu=2)
    complement = np.linalg.qr(curvature.T + 0.0, mode="complete")[0][:, 2:]  # -0.0 would flip signs
    return {
        "lower_bound": float(min(low, x.min())),
        "upper_bound": float(max(high, x.max())),
        "knots": knots.tolist(),
        "coefficients": (splines @ complement).tolist(),
    }


def basis(x: np.ndarray, state: Record) -> np.ndarray:
    """The columns [n, df] at `x`."""
    knots = state["knots"]
    spline, edge = (
        scipy.interpolate.BSpline(knots, state["coefficients"], _DEGREE),
        np.clip(x, knots[0], knots[-1]),
    )
    return spline(edge) + spline(edge, nu=1) * (x - edge)[:, None]


def _boundary(call: Expression, x: np.ndarray) -> tuple[float, float]:
    ends = call.settings.get("Boundary.knots", [float(x.min()), float(x.max())])
    numbers = isinstance(ends, list) and all(type(end) in (int, float) for end in ends)
    if not numbers or len(ends) != 2 or ends[0] == ends[1]:
        raise DataError(f"In {call.text}, Boundary.knots must be two numbers, as in c(0, 10).")
    return min(ends), max(ends)


def _inner_knots(call: Expression, x: np.ndarray, low: float, high: float) -> np.ndarray:
    """The knots given, or else equally spaced quantiles of the rows within the boundary."""
    fewest = 1 + bool(call.settings.get("intercept"))
    given, df = call.settings.get("knots"), call.settings.get("df")
    if given is not None:
        knots = np.sort(np.atleast_1d(given).astype(float))
        if df not in (None, len(knots) + fewest):
            raise DataError(
                f"The knots of {call.text} give df={len(knots) + fewest}. Leave out df."
            )
    elif df is not None and df < fewest:
        raise DataError(f"In {call.text}, df must be at least {fewest}.")
    elif not len(x):
        raise DataError(f"No row lies between the Boundary.knots of {call.text}. Widen them.")
    else:
        knots = np.quantile(x, np.linspace(0, 1, (df or fewest) - fewest + 2)[1:-1])
    if len(knots) and not (low < knots[0] and knots[-1] < high):
        remedy = "Move them."
        if given is None:
            remedy = "Many rows share one value: lower df, or give knots=c(...)."
        raise DataError(
            f"The knots of {call.text}, {listing(knots)}, must lie strictly between {low:g} and "
            f"{high:g}. {remedy}"
        )
    return knots
