"""The allow-list: every function and operator that a formula may use."""

import ast
import operator
from collections.abc import Callable

import numpy as np
from formulaic.transforms import TRANSFORMS

_UNARY = "log log2 log10 log1p exp exp2 expm1 sqrt cbrt square abs sign floor ceil sin cos tan tanh"

#: Functions of one row at a time, with their number of arguments.
ELEMENTWISE: dict[str, tuple[Callable, int]] = {
    **{prefix + name: (getattr(np, name), 1) for name in _UNARY.split() for prefix in ("", "np.")},
    **{f"np.{name}": (getattr(np, name), 1) for name in ("arcsin", "arctan", "arcsinh", "round")},
    **{f"np.{name}": (getattr(np, name), 2) for name in ("minimum", "maximum", "power")},
    "np.clip": (np.clip, 3),
    "np.where": (lambda test, a, b: np.where(np.isnan(test), np.nan, np.where(test, a, b)), 3),
}

#: R's names for some of those.
ELEMENTWISE |= {
    r_name: ELEMENTWISE[f"np.{name}"]
    for r_name, name in {
        "ifelse": "where",
        "pmin": "minimum",
        "pmax": "maximum",
        "ceiling": "ceil",
        "round": "round",
        "asin": "arcsin",
        "atan": "arctan",
        "asinh": "arcsinh",
    }.items()
} | {"as.numeric": (np.positive, 1), "as.integer": (np.trunc, 1)}

#: Functions that make a factor, with the names of their settings in order.
FACTORS: dict[str, tuple[str, ...]] = {
    "C": ("contrasts", "levels"),
    "factor": ("levels",),
    "as.factor": (),
    "relevel": ("ref",),
}

#: R's packages whose name may stand before a function, as in splines::ns(t, 3).
PACKAGES = ("splines", "stats", "base")

_BOUNDS = ("lower_bound", "upper_bound")
_CUBIC = ("df", "knots", *_BOUNDS, "constraints")

#: Transforms that learn from the training rows, with the names of their settings in order.
LEARNT: dict[str, tuple[str, ...]] = {
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "standardize": ("center", "rescale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", *_BOUNDS, "extrapolation"),
    "ns": ("df", "knots", "intercept", "Boundary.knots"),
    "cr": _CUBIC,
    "cs": _CUBIC,
    "cc": _CUBIC,
}
BASES = frozenset({"poly", "bs", "ns", "cr", "cs", "cc"})

CONTRASTS: dict[str, Callable] = {
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},  # type: ignore[misc]
    **{
        f"contr.{name}": getattr(TRANSFORMS["contr"], name)
        for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")
    },
}

ARITHMETIC: dict[type, Callable] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
LOGIC: dict[type, Callable] = {
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
}
COMPARISONS: dict[type, Callable] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}

#: What to write in place of functions that R's users reach for.
ALTERNATIVES = {
    "ordered": "For polynomial contrasts write C(column, Poly).",
    "as.ordered": "For polynomial contrasts write C(column, Poly).",
    "cbind": "It stands only on the left side, as cbind(k, n - k) with family='binomial'.",
    "Surv": "For a censored response pass censor=(lower, upper).",
    "dummy": "Write as.numeric(column == 'level').",
    "interaction": "Write a:b.",
    "s": "For a spline of fixed df write ns(column, df=3).",
    "rcs": "For a restricted cubic spline write ns(column, df=3).",
    "mean": "Write center(column) for a column less its mean.",
    "c": "A list stands only after %in%, or as a setting such as knots.",
    "offset": "An offset is added as a term of its own, in the main formula only.",
}
