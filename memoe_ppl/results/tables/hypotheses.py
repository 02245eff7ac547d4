"""Text such as ``beta[0, t] = beta[1, t]``, read as a function of named values. No code is run."""

import re
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import NamedTuple, NoReturn

import numpy as np
import scipy.special

from memoe_ppl.design.limits import MAX_FORMULA_LENGTH, MAX_NESTING
from memoe_ppl.design.messages import listing, show, suggestion
from memoe_ppl.errors import DataError

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_CALL = re.compile(r"(\w+)\s*\(")
_WORD = re.compile(r"\w+(?:\s*\[[^\]]*\]?)?")


class Function(NamedTuple):
    value: Callable[[float], float]
    slope: Callable[[float], float]
    inverse: Callable[[float], float] | None = None  # given if it squeezes the line into a range


FUNCTIONS = {
    "exp": Function(np.exp, np.exp, np.log),
    "expit": Function(
        scipy.special.expit,
        lambda x: scipy.special.expit(x) * scipy.special.expit(-x),
        scipy.special.logit,
    ),
    "log": Function(np.log, np.reciprocal),
    "logit": Function(scipy.special.logit, lambda p: 1 / (p * (1 - p))),
    "sqrt": Function(np.sqrt, lambda x: 0.5 / np.sqrt(x)),
}


class Value(NamedTuple):
    """An expression at the estimates."""

    estimate: float
    partials: dict[str, float]  # its derivative in each name that it uses
    linear: bool = True
    call: "tuple[Function, Value] | None" = None  # if it is one call, the function and argument


class Hypothesis(NamedTuple):
    """That `left` equals `right`."""

    text: str
    left: Value
    right: Value

    @property
    def difference(self) -> Value:
        return _arithmetic("-", self.left, self.right)


def constant(number: float) -> Value:
    return Value(np.float64(number), {})


def read_hypotheses(text: str, estimates: Mapping[str, float]) -> list[Hypothesis]:
    """``a`` says that a is 0, and ``a = b = c`` that a is b and b is c."""
    if len(text) > MAX_FORMULA_LENGTH:
        raise DataError(f"An expression may have {MAX_FORMULA_LENGTH:,} characters. Shorten it.")
    reader = _Reader(text, estimates)
    with np.errstate(all="ignore"):
        sides = reader.sides()
    for words, value in sides:
        if not np.isfinite([value.estimate, *value.partials.values()]).all():
            raise DataError(
                f"{show(words)} or its derivative is not finite at the estimates. Look for a "
                "division by 0, or the logarithm or root of a number that is not positive."
            )
    if len(sides) == 1:
        found = [Hypothesis(*sides[0], constant(0))]
    else:
        found = [Hypothesis(f"{a} = {b}", x, y) for (a, x), (b, y) in pairwise(sides)]
    for each in found:
        if not (each.left.partials or each.right.partials):
            raise DataError(f"{show(each.text)} names no parameter. Use fit.summary()'s names.")
    return found


def apply(function: Function, x: Value) -> Value:
    slope = function.slope(x.estimate)
    partials = {name: slope * partial for name, partial in x.partials.items()}
    return Value(function.value(x.estimate), partials, not partials, call=(function, x))


def _arithmetic(operator: str, a: Value, b: Value) -> Value:
    x, y = a.estimate, b.estimate
    match operator:
        case "+":
            estimate, slopes, linear = x + y, (1.0, 1.0), True
        case "-":
            estimate, slopes, linear = x - y, (1.0, -1.0), True
        case "*":
            estimate, slopes, linear = x * y, (y, x), not (a.partials and b.partials)
        case "/":
            estimate, slopes, linear = x / y, (1 / y, -x / y / y), not b.partials
        case _:
            slopes = y * x ** (y - 1), x**y * np.log(x)
            estimate, linear = x**y, not (a.partials or b.partials)
    partials: dict[str, float] = {}
    for slope, side in zip(slopes, (a, b), strict=True):
        for name, partial in side.partials.items():
            partials[name] = partials.get(name, 0.0) + slope * partial
    return Value(estimate, partials, linear and a.linear and b.linear)


class _Reader:
    """Recursive descent. A name is found by matching the known ones, since a term may hold
    brackets, commas and operators of its own."""

    def __init__(self, text: str, estimates: Mapping[str, float]) -> None:
        self.text, self.estimates, self.at, self.depth = text, estimates, 0, 0

    def sides(self) -> list[tuple[str, Value]]:
        sides: list[tuple[str, Value]] = []
        while not sides or self._take("==", "="):
            start, value = self.at, self._sum()
            sides.append((self.text[start : self.at].strip(), value))
        if self.at < len(self.text):
            self._refuse("one of + - * / ^ =")
        return sides

    def _sum(self) -> Value:
        value = self._product()
        while operator := self._take("+", "-"):
            value = _arithmetic(operator, value, self._product())
        return value

    def _product(self) -> Value:
        value = self._signed()
        while operator := self._take("*", "/"):
            value = _arithmetic(operator, value, self._signed())
        return value

    def _signed(self) -> Value:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise DataError(f"An expression may be nested {MAX_NESTING} deep. Simplify it.")
        if sign := self._take("+", "-"):
            value = _arithmetic(sign, constant(0), self._signed())
        else:
            value = self._atom()
            if self._take("^", "**"):
                value = _arithmetic("^", value, self._signed())
        self.depth -= 1
        return value

    def _atom(self) -> Value:
        if self._take("("):
            return self._bracketed()
        if (call := _CALL.match(self.text, self.at)) and call[1] in FUNCTIONS:
            self.at = call.end()
            return apply(FUNCTIONS[call[1]], self._bracketed())
        if name := self._name():
            return Value(np.float64(self.estimates[name]), {name: 1.0})
        if number := _NUMBER.match(self.text, self.at):
            self.at = number.end()
            return constant(float(number[0]))
        if call:
            raise DataError(f"{show(call[1])} is no function here. Use {listing(FUNCTIONS)}.")
        if word := _WORD.match(self.text, self.at):
            hint = suggestion(word[0], self.estimates) or f" There are {listing(self.estimates)}."
            raise DataError(f"{show(word[0])} is not among the names of fit.summary().{hint}")
        self._refuse("a parameter or a number")

    def _bracketed(self) -> Value:
        value = self._sum()
        if not self._take(")"):
            self._refuse("')'")
        return value

    def _name(self) -> str | None:
        """The longest that stands here; failing that, the one that does but for its spaces."""
        rest = self.text[self.at :]
        ends = {name: len(name) for name in self.estimates if rest.startswith(name)}
        if not ends:
            places = [place for place, letter in enumerate(rest) if not letter.isspace()]
            packed = "".join(rest.split())
            for name in self.estimates:
                if packed.startswith(own := "".join(name.split())):
                    ends[name] = places[len(own) - 1] + 1
        whole = {n: end for n, end in ends.items() if not re.match(r"\w\w", rest[end - 1 :])}
        if not whole:
            return None
        longest = [name for name, end in whole.items() if end == max(whole.values())]
        if len(longest) > 1:
            raise DataError(f"{listing(longest)} differ only in spaces. Write one of them exactly.")
        self.at += whole[longest[0]]
        return longest[0]

    def _take(self, *symbols: str) -> str | None:
        """Pass any spaces, and then the first of `symbols` that stands here."""
        while self.text[self.at : self.at + 1].isspace():
            self.at += 1
        for symbol in symbols:
            if self.text.startswith(symbol, self.at):
                self.at += len(symbol)
                return symbol
        return None

    def _refuse(self, wanted: str) -> NoReturn:
        rest = self.text[self.at :]
        raise DataError(
            f"Cannot read {show(self.text)}: it needs {wanted} "
            f"{f'before {show(rest)}' if rest else 'at its end'}. "
            "Write it like 'beta[0, t] - beta[1, t]' or 'beta[0, t] = 2 * beta[1, t]'."
        )
