"""The transforms that learn from the training rows, with their state as plain JSON values."""

from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

from memoe_ppl.design.encoding.columns import natural_spline
from memoe_ppl.design.formulas.expressions import Expression
from memoe_ppl.design.limits import MAX_DESIGN_COLUMNS
from memoe_ppl.design.messages import count
from memoe_ppl.errors import DataError, ExtrapolationWarning, warn
from memoe_ppl.untyped import Options, Record

State = Record
_EDGE_STEP = 1e-7  # of a spline's range; over it, the slope at an end has about seven digits


def learn_state(call: Expression, x: np.ndarray) -> State:
    """Learn what `call` needs from the training rows: a mean, knots, recurrence weights."""
    _check_settings(call)
    name = call.arguments[0].text
    if x.min() == x.max():
        raise DataError(f"{name!r} is constant, so {call.text} is undefined. Remove the term.")
    if call.value == "poly" and len(np.unique(x)) <= call.settings.get("degree", 1):
        raise DataError(
            f"{name!r} has only {len(np.unique(x))} distinct values, too few for {call.text}. "
            "Lower the degree."
        )
    if call.value == "ns":
        return natural_spline.learn(call, x)
    state: State = {}
    overrides: Options = {"extrapolation": "clip"} if _continues(call) else {}
    if call.value == "bs" and call.settings.get("knots"):
        overrides["knots"] = sorted(call.settings["knots"])  # formulaic takes them as they come
    _run(call, x, state, **overrides)
    if _continues(call) and state["knots"] != sorted(state["knots"]):
        raise DataError(
            f"The knots of {call.text} must lie between {state['lower_bound']:g} and "
            f"{state['upper_bound']:g}, the ends of the spline. Remove the others."
        )
    return {key: _plain(value) for key, value in state.items()}


def state_keys(call: Expression) -> set[str]:
    """The entries that a learnt state has; without one, formulaic would learn it anew."""
    if call.value == "poly":
        return set() if call.settings.get("raw") else {"alpha", "norms2"}
    if call.value in ("center", "scale", "standardize"):
        return {"center", "scale", "ddof"}
    spline = {"lower_bound", "upper_bound", "knots"}
    if call.value == "ns":
        return spline | {"coefficients"}
    return spline if call.value == "bs" else spline | {"constraints", "cyclic"}


def apply_state(call: Expression, x: np.ndarray, state: State) -> np.ndarray:
    """Transform `x` [n] into [n], or into a basis [n, k]."""
    _check_settings(call)
    state = {key: np.array(v) if isinstance(v, list) else v for key, v in state.items()}
    if call.value not in ("bs", "ns", "cr", "cs") or "extrapolation" in call.settings:
        return _run(call, x, state)
    low, high = state["lower_bound"], state["upper_bound"]
    edge = np.clip(x, low, high)
    outside = x != edge
    if outside.any():
        warn(
            f"{call.text} was learnt on the range {low:g} to {high:g}. For "
            f"{count(int(outside.sum()), 'row')} outside it, it is continued as a straight line.",
            ExtrapolationWarning,
        )
    if call.value == "ns":
        return natural_spline.basis(x, state)
    if not _continues(call):
        return _run(call, x, state)  # a natural spline is linear out there already
    basis = _run(call, edge, state)
    if outside.any():
        inward = edge[outside] + _EDGE_STEP * (high - low) * np.sign(edge - x)[outside]
        slope = (_run(call, inward, state) - basis[outside]) / (inward - edge[outside])[:, None]
        basis[outside] += slope * (x - edge)[outside, None]
    return basis


def first_suffix(call: Expression) -> int:
    """The number that formulaic gives the first column of a basis."""
    return 0 if call.settings.get("raw") or call.settings.get("include_intercept") else 1


def _continues(call: Expression) -> bool:
    return call.value == "bs" and "extrapolation" not in call.settings


def _check_settings(call: Expression) -> None:
    for key in ("df", "degree"):
        value = call.settings.get(key)
        if key in call.settings and not (type(value) is int and 0 <= value <= MAX_DESIGN_COLUMNS):
            raise DataError(
                f"In {call.text}, {key} must be a whole number up to the limit of "
                f"{MAX_DESIGN_COLUMNS} design columns."
            )
    knots = call.settings.get("knots")
    if isinstance(knots, int | float) and call.value == "bs":
        fewest = call.settings.get("degree", 3) + bool(call.settings.get("include_intercept"))
        raise DataError(
            f"In {call.text}, knots lists where the knots lie. For one knot at {knots:g} write "
            f"knots=[{knots:g}]. For {knots:g} knots at quantiles write "
            f"df={knots + fewest:g} in place of knots."
        )
    if not all(isinstance(knot, int | float) for knot in _as_list(knots)):
        raise DataError(f"In {call.text}, the knots must be numbers, as in knots=[2, 5].")
    if len(_as_list(knots)) > MAX_DESIGN_COLUMNS:
        raise DataError(f"A spline has more knots than the limit of {MAX_DESIGN_COLUMNS} columns.")


def _as_list(value: object) -> list[object]:
    return value if isinstance(value, list) else [] if value is None else [value]


def _run(call: Expression, x: np.ndarray, state: State, **overrides: Any) -> np.ndarray:
    transform: Any = TRANSFORMS[call.value]
    try:
        result = transform(x, **call.settings | overrides, _state=state)
        result = getattr(result, "__wrapped__", result)
        if isinstance(result, dict):
            result = np.column_stack(list(result.values()))
        return np.asarray(result, dtype=np.float64)
    except Exception as error:  # formulaic raises many types for settings it cannot use
        raise DataError(f"Cannot compute {call.text}; check its settings. {error}") from None


def _plain(value: object) -> object:
    if isinstance(value, dict):  # poly's weights, keyed 0, 1, ...
        value = [value[k] for k in range(len(value))]
    return np.asarray(value).tolist()
