"""The left side of a formula, such as `log(y + 1)`, as a chain of steps that can be undone."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Literal, NamedTuple

import numpy as np

from memoe_ppl.design.formulas import functions
from memoe_ppl.design.formulas.expressions import Expression
from memoe_ppl.errors import DataError
from memoe_ppl.inference.array_types import AnyArray

#: The values of a part of the left side on the training rows.
Evaluate = Callable[[Expression], np.ndarray]


class Step(NamedTuple):
    """`a x + b` if affine; `x ** a` for x >= 0 if a power, and for any x if an odd one."""

    kind: Literal["affine", "log", "exp", "power", "odd", "arcsinh", "arcsin"]
    a: float = 1.0
    b: float = 0.0

    def forward(self, x: np.ndarray) -> np.ndarray:
        match self.kind:
            case "affine":
                return self.a * x + self.b
            case "power":
                return np.where(x < 0, np.nan, np.abs(x) ** self.a)
            case "odd":
                return np.sign(x) * np.abs(x) ** self.a
        return getattr(np, self.kind)(x)

    def log_slope(self, x: np.ndarray) -> np.ndarray:
        """The logarithm of the derivative's size."""
        match self.kind:
            case "affine":
                return np.full(x.shape, math.log(abs(self.a)))
            case "log":
                return -np.log(x)
            case "exp":
                return x
            case "arcsinh":
                return -np.log(np.hypot(1, x))
            case "arcsin":
                return -0.5 * np.log1p(-(x**2))
        size = np.abs(x) if self.kind == "odd" else x
        return math.log(abs(self.a)) + (self.a - 1) * np.log(size)

    @property
    def range(self) -> tuple[float, float]:
        if self.kind == "arcsin":
            return -math.pi / 2, math.pi / 2
        return 0.0 if self.kind in ("exp", "power") else -math.inf, math.inf

    def inverse(self, t: AnyArray, xp: ModuleType) -> AnyArray:
        match self.kind:
            case "affine":
                return (t - self.b) / self.a
            case "power":
                return xp.abs(t) ** (1 / self.a)
            case "odd":
                return xp.sign(t) * xp.abs(t) ** (1 / self.a)
        undo = {"log": "exp", "exp": "log", "arcsinh": "sinh", "arcsin": "sin"}
        return getattr(xp, undo[self.kind])(t)


@dataclass(frozen=True)
class Transform:
    """A strictly monotone function of one column: its steps, innermost first."""

    column: str
    steps: tuple[Step, ...]

    @property
    def affine(self) -> bool:
        return all(step.kind == "affine" for step in self.steps)

    def forward(self, y: np.ndarray) -> np.ndarray:
        """NaN where `y` is outside the domain."""
        with np.errstate(all="ignore"):
            for step in self.steps:
                y = step.forward(y)
        return y

    def log_jacobian(self, y: np.ndarray) -> np.ndarray:
        """log |d forward / dy|."""
        total = np.zeros(y.shape)
        with np.errstate(all="ignore"):
            for step in self.steps:
                total, y = total + step.log_slope(y), step.forward(y)
        return total

    def inverse(self, t: AnyArray, xp: ModuleType = np) -> AnyArray:
        """In NumPy or its like. A value that no y gives goes to the end of y's range."""
        return self.inverse_and_strays(t, xp)[0]

    def inverse_and_strays(self, t: AnyArray, xp: ModuleType = np) -> tuple[AnyArray, AnyArray]:
        """`inverse`, and where no y gives `t`, as for a negative square root."""
        stray = xp.zeros(xp.shape(t), bool)
        with np.errstate(all="ignore"):
            for step in reversed(self.steps):
                low, high = step.range
                stray = stray | (t < low) | (t > high)
                t = step.inverse(xp.clip(t, low, high), xp)
        return t, stray

    @property
    def has_pole(self) -> bool:
        """Whether y is infinite at a finite value of the left side, as it is for 1 / y."""
        ends, strays = self.inverse_and_strays(np.array([-np.inf, np.inf]))
        return bool((np.isinf(ends) & strays).any())


_FUNCTIONS: dict[object, tuple[Step, ...]] = {
    np.log: (Step("log"),),
    np.log2: (Step("log"), Step("affine", 1 / math.log(2))),
    np.log10: (Step("log"), Step("affine", 1 / math.log(10))),
    np.log1p: (Step("affine", 1, 1), Step("log")),
    np.exp: (Step("exp"),),
    np.exp2: (Step("affine", math.log(2)), Step("exp")),
    np.expm1: (Step("exp"), Step("affine", 1, -1)),
    np.sqrt: (Step("power", 0.5),),
    np.cbrt: (Step("odd", 1 / 3),),
    np.arcsinh: (Step("arcsinh"),),
    np.arcsin: (Step("arcsin"),),
    np.negative: (Step("affine", -1),),
    np.positive: (),
}


class _NoInverse(Exception):
    """Carries the reason; `read_transform` adds the left side and the remedy."""


def read_transform(left: Expression, evaluate: Evaluate) -> Transform:
    """Read the left side. The training rows choose the branch of 1 / y or y ** 2.

    Raises
    ------
    DataError
        If it cannot be undone; the message names the part at fault.
    """
    try:
        if left.kind == "cbind":
            raise _NoInverse("its predictions are counts of successes already")
        if len(left.columns) > 1:
            raise _NoInverse(f"it uses the columns {', '.join(map(repr, left.columns))}")
        return Transform(left.columns[0], _steps(left, evaluate))
    except _NoInverse as reason:
        raise DataError(
            f"scale='original' cannot undo the response {left.text}: {reason}. Use "
            "scale='formula', or a left side made of logarithms, powers and constants."
        ) from None


def _steps(node: Expression, evaluate: Evaluate) -> tuple[Step, ...]:
    if node.kind == "column":
        return ()
    inner = [argument for argument in node.arguments if argument.columns]
    if node.value in ("I", "C"):
        return _steps(inner[0], evaluate)
    function = functions.ARITHMETIC.get(node.value) or functions.ELEMENTWISE.get(node.value, [0])[0]
    if function is np.divide and len(inner) == 2:
        return _quotient(node, evaluate)
    if len(inner) > 1:
        raise _NoInverse(f"{node.text} uses the column twice")
    own = (
        _own_steps(node, function, evaluate(inner[0]), evaluate)
        if _is_known(node, function)
        else None
    )
    if own is None or any(step.a == 0 for step in own):
        raise _NoInverse(f"{node.text} has no inverse that is known here")
    return _joined(*_steps(inner[0], evaluate), *own)


def _is_known(node: Expression, function: object) -> bool:
    binary = np.add, np.subtract, np.multiply, np.divide, np.power
    standardises = node.kind == "learnt" and node.value not in functions.BASES
    return standardises or function in (*_FUNCTIONS, *binary, np.square)


def _own_steps(
    node: Expression, function: object, x: np.ndarray, evaluate: Evaluate
) -> tuple[Step, ...] | None:
    """The steps of the outermost operation, whose varying argument has the values `x`."""
    if function in _FUNCTIONS:
        return _FUNCTIONS[function]
    if function is np.square:
        return _power(node, x, 2)
    if node.kind == "learnt":  # center, scale and standardize are straight lines
        t, low, high = evaluate(node), x.argmin(), x.argmax()
        slope = float((t[high] - t[low]) / (x[high] - x[low]))
        return (Step("affine", slope, float(t[low] - slope * x[low])),)
    on_left = bool(node.arguments[0].columns)
    c = float(np.ravel(evaluate(node.arguments[on_left]))[0])
    if function is np.add:
        return (Step("affine", 1, c),)
    if function is np.subtract:
        return (Step("affine", 1, -c) if on_left else Step("affine", -1, c),)
    if function is np.multiply:
        return (Step("affine", c),)
    if function is np.divide:
        return (Step("affine", 1 / c),) if on_left else (*_power(node, x, -1), Step("affine", c))
    if on_left:
        return _power(node, x, c)
    return (Step("affine", math.log(c)), Step("exp")) if c > 0 else None


def _power(node: Expression, x: np.ndarray, exponent: float) -> tuple[Step, ...]:
    if exponent == 1:
        return ()
    if exponent > 0 and exponent % 2 == 1:
        return (Step("odd", exponent),)
    if x.min() >= 0:
        return (Step("power", exponent),)
    if x.max() > 0:
        raise _NoInverse(f"{node.text} is not monotone, as its argument takes both signs")
    return Step("affine", -1), Step("power", exponent), Step("affine", -1 if exponent % 2 else 1)


def _quotient(node: Expression, evaluate: Evaluate) -> tuple[Step, ...]:
    """(a x + b) / (c x + d), as in the odds, is a / c + (b - a d / c) / (c x + d)."""
    top, bottom = (_joined(*_steps(part, evaluate), Step("affine")) for part in node.arguments)
    (_, a, b), (_, c, d) = top[-1], bottom[-1]
    if top[:-1] != bottom[:-1] or a * d == b * c:
        raise _NoInverse(f"{node.text} uses the column twice")
    reciprocal = _power(node, evaluate(node.arguments[1]), -1)
    return _joined(*bottom, *reciprocal, Step("affine", b - a * d / c, a / c))


def _joined(*steps: Step) -> tuple[Step, ...]:
    """With neighbouring affine steps as one."""
    joined: list[Step] = []
    for step in steps:
        if joined and joined[-1].kind == step.kind == "affine":
            _, a, b = joined.pop()
            step = Step("affine", step.a * a, step.a * b + step.b)
        joined.append(step)
    return tuple(joined)
