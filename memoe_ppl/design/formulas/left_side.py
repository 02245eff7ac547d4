"""The response's side of a formula, with what limits it: its trials, or where it is censored."""

import ast
import math
import re
from numbers import Real

from memoe_ppl.design.formulas.expressions import Expression, parse_expression
from memoe_ppl.design.formulas.syntax import NAME, check_text, inside, split
from memoe_ppl.design.formulas.terms import parse_factor
from memoe_ppl.design.messages import show
from memoe_ppl.errors import DataError

Limit = float | str | None
Censor = tuple[Limit, Limit]


def parse_response(text: str) -> Expression:
    """One factor; or ``cbind(successes, failures)``, as a node of the kind "cbind"."""
    both = inside(text, "cbind")
    if both is None:
        return parse_factor(text)
    parts = split(both, ",")[::2]
    if len(parts) != 2 or not all(parts):
        raise DataError(
            f"{show(text)} must have two parts, the successes and the failures, as in "
            "cbind(k, n - k)."
        )
    first, second = map(parse_expression, parts)
    return Expression(f"cbind({first.text}, {second.text})", "cbind", "cbind", (first, second))


def trials_of(response: Expression) -> Expression:
    """The number of trials, from as few columns as it takes: n alone for ``cbind(k, n - k)``."""
    if response.kind != "cbind":
        return Expression("1", "constant", 1)
    first, second = map(_bare, response.arguments)
    for part, rest in (first, second), (second, first):
        if rest.value is ast.Sub and _bare(rest.arguments[1]) == part:
            return rest.arguments[0]
    return Expression(f"{first.text} + {second.text}", "operator", ast.Add, (first, second))


def _bare(node: Expression) -> Expression:
    return _bare(node.arguments[0]) if (node.kind, node.value) == ("call", "I") else node


def check_censor(censor: object) -> Censor | None:
    """The setting ``censor=`` as plain values. None stands for no limit, and for neither."""
    if censor is None:
        return None
    if not isinstance(censor, tuple | list) or len(censor) != 2:
        raise DataError(
            f"censor must be a pair (lower, upper), not {show(censor)}. Each is a number, a "
            "column's name or None, as in censor=(0, None)."
        )
    lower, upper = _limit(censor[0], -math.inf), _limit(censor[1], math.inf)
    numbers = isinstance(lower, float) and isinstance(upper, float) and lower >= upper
    if numbers or (lower is not None and lower == upper):
        raise DataError(f"censor={show(tuple(censor))}: the lower limit must be below the upper.")
    return None if lower is None and upper is None else (lower, upper)


def _limit(limit: object, none: float) -> Limit:
    if isinstance(limit, str):
        return check_text(str(limit), "A limit in censor=")
    if limit is None or (isinstance(limit, Real) and float(limit) == none):
        return None
    if isinstance(limit, bool) or not (isinstance(limit, Real) and math.isfinite(limit)):
        raise DataError(
            f"A limit in censor= is a finite number, a column's name or None, not {show(limit)}."
        )
    return float(limit)


def limits_of(censor: Censor) -> list[Expression]:
    """The lower limit and the upper. Text is a column's name, unless it is a call: ``log(lod)``."""
    found = []
    for limit, none in zip(censor, (-math.inf, math.inf), strict=True):
        if not isinstance(limit, str):
            value = none if limit is None else limit
            found.append(Expression(f"{value:g}", "constant", value))
        elif re.fullmatch(rf"`[^`]+`|{NAME}\(.*\)", limit):
            found.append(parse_expression(limit))
        else:
            found.append(Expression(limit, "column", limit))
    return found
