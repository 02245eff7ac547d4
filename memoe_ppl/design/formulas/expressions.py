"""Turn one factor's text, such as `log(dose + 1)`, into a tree of allowed operations.

formulaic would hand this text to `eval`. Formulas also arrive in saved fits, so here they are
only ever parsed, and the tree can hold nothing but what `functions` lists.
"""

import ast
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from memoe_ppl.design.formulas import functions
from memoe_ppl.design.formulas.syntax import NAME, NUMBER, QUOTED
from memoe_ppl.design.limits import MAX_NESTING
from memoe_ppl.design.messages import show, suggestion
from memoe_ppl.errors import DataError

_TOKEN = re.compile(rf"{QUOTED}|(?P<number>{NUMBER})|(?P<name>{NAME})|\S", re.DOTALL)
_CONSTANTS = {"True": True, "False": False, "None": None, "TRUE": True, "FALSE": False}
_SETTING_NAMES = {**_CONSTANTS, "T": True, "F": False}
_PI = 3.141592653589793


@dataclass(frozen=True)
class Expression:
    """A node: `kind` is column, constant, operator, call, learnt or C. Equal if `text` is."""

    text: str
    kind: str = field(compare=False)
    value: Any = field(default=None, compare=False)
    arguments: tuple["Expression", ...] = field(default=(), compare=False)
    settings: dict[str, Any] = field(default_factory=dict, compare=False)

    def walk(self) -> Iterator["Expression"]:
        yield self
        for argument in self.arguments:
            yield from argument.walk()

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(node.value for node in self.walk() if node.kind == "column"))


class _NotAllowed(Exception):
    """Carries the reason; `parse_expression` adds the text and the remedy."""


@lru_cache(maxsize=4096)
def parse_expression(text: str) -> Expression:
    """Parse a column name or an expression of columns, refusing all that is not allowed."""
    if re.fullmatch(rf"`[^`]+`|(?!{NUMBER}){NAME}", text):
        return Expression(text.strip("`"), "column", text.strip("`"))
    try:
        expression = _convert(_syntax_tree(text), depth=0)
        if not expression.columns:
            raise _NotAllowed("It uses no column.")
    except _NotAllowed as reason:
        raise DataError(
            f"{show(text)} is not allowed in a formula. {reason} "
            "For anything else, compute the column first and use its name."
        ) from None
    return expression


def _syntax_tree(text: str) -> ast.expr:
    """Parse as Python, with stand-ins for names so that any column name survives."""
    names: list[str] = []

    def stand_in(match: re.Match[str]) -> str:
        if match["name"] or match[0].startswith("`"):
            names.append(match[0])
            return f"v{len(names) - 1}"
        if match[0] == "#":
            raise _NotAllowed("It holds a '#'.")
        return "**" if match[0] == "^" else match[0]

    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(f"({_TOKEN.sub(stand_in, text)})", mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise _NotAllowed("Its syntax is invalid.") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = _restore(node.id, names)
        elif isinstance(node, ast.keyword):
            node.arg = _restore(node.arg, names)
    return tree


def _restore(stand_in: str | None, names: list[str]) -> str:
    if stand_in is None or not re.fullmatch("v[0-9]+", stand_in) or int(stand_in[1:]) >= len(names):
        raise _NotAllowed("Its syntax is invalid.")
    return names[int(stand_in[1:])]


def _convert(node: ast.expr, depth: int) -> Expression:
    if depth > MAX_NESTING:
        raise _NotAllowed(f"It nests more than {MAX_NESTING} operations.")
    match node:
        case ast.Name(id=name) if name in ("np.pi", "True", "False", "TRUE", "FALSE"):
            return Expression(name, "constant", _CONSTANTS.get(name, _PI))
        case ast.Name(id=name):
            return Expression(name.strip("`"), "column", name.strip("`"))
        case ast.Constant(value=int() | float() | str()):
            return Expression(ast.unparse(node), "constant", _literal(node))
        case ast.Call(func=ast.Name(id=name)):
            return _call(node, name, depth)
        case ast.UnaryOp(op=op, operand=operand):
            return _operator(node, type(op), [operand], depth)
        case ast.BinOp(op=op, left=left, right=right):
            return _operator(node, type(op), [left, right], depth)
        case ast.Compare(ops=[op], left=left, comparators=[right]):
            return _operator(node, type(op), [left, right], depth)
        case ast.Compare():
            raise _NotAllowed("Bracket each comparison, as in (a > 0) & (a < 5).")
    raise _NotAllowed("Use columns, numbers, arithmetic, comparisons and the listed functions.")


def _operator(node: ast.expr, op: type, operands: list[ast.expr], depth: int) -> Expression:
    if op not in functions.ARITHMETIC | functions.LOGIC | functions.COMPARISONS:
        raise _NotAllowed("Its operator is none of + - * / // % ** == != < <= > >= & | ~.")
    arguments = tuple(_operand(operand, depth) for operand in operands)
    return Expression(ast.unparse(node), "operator", op, arguments)


def _operand(node: ast.expr, depth: int) -> Expression:
    operand = _convert(node, depth + 1)
    if operand.kind == "C" or (operand.kind == "learnt" and operand.value in functions.BASES):
        raise _NotAllowed(f"{operand.text} gives several columns, so it must stand on its own.")
    return operand


def _call(node: ast.Call, name: str, depth: int) -> Expression:
    known = ["C", "I", "Q", *functions.LEARNT, *functions.ELEMENTWISE]
    if name not in known:
        advice = functions.ALTERNATIVES.get(name) or suggestion(name, known).strip()
        raise _NotAllowed(f"There is no function {name!r}. {advice}".strip())
    has_settings = name == "C" or name in functions.LEARNT
    arity = functions.ELEMENTWISE[name][1] if name in functions.ELEMENTWISE else 1
    if len(node.args) < arity or (not has_settings and (node.keywords or len(node.args) > arity)):
        raise _NotAllowed(f"{name}() takes {arity} unnamed argument{'s' * (arity > 1)}.")
    arguments = tuple(_operand(argument, depth) for argument in node.args[:arity])
    settings = _settings(node, name) if has_settings else {}
    text = ast.unparse(node)
    if name == "Q":
        if arguments[0].kind != "constant" or not isinstance(arguments[0].value, str):
            raise _NotAllowed("Q() takes a column name in quotes.")
        return Expression(text, "column", arguments[0].value)
    kind = "C" if name == "C" else "learnt" if has_settings else "call"
    return Expression(text, kind, name, arguments, settings)


def _settings(node: ast.Call, name: str) -> dict[str, Any]:
    """Read the arguments after the first, which must be literal values."""
    names = ("contrasts", "levels") if name == "C" else functions.LEARNT[name]
    given = dict(zip(names, node.args[1:], strict=False))
    given |= {str(keyword.arg): keyword.value for keyword in node.keywords}
    if len(given) != len(node.args) - 1 + len(node.keywords) or not set(given) <= set(names):
        raise _NotAllowed(f"The settings of {name}() are: {', '.join(names) or 'none'}.")
    return {key: (_contrasts if key == "contrasts" else _literal)(v) for key, v in given.items()}


def _contrasts(node: ast.expr) -> Any:
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    if not isinstance(call.func, ast.Name) or call.func.id not in functions.CONTRASTS:
        raise _NotAllowed(f"The contrasts are: {', '.join(functions.CONTRASTS)}.")
    keywords = {str(keyword.arg): _literal(keyword.value) for keyword in call.keywords}
    try:
        return functions.CONTRASTS[call.func.id](*map(_literal, call.args), **keywords)
    except TypeError:
        raise _NotAllowed(f"{call.func.id}() does not take these arguments.") from None


def _literal(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value=str() as text):
            return text
        case ast.Constant(value=int() | float() as number) if abs(number) < 1e308:
            return number
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float()) as operand):
            return -_literal(operand)
        case ast.Name(id=name) if name in _SETTING_NAMES:
            return _SETTING_NAMES[name]
        case ast.List(elts=items) | ast.Tuple(elts=items):
            if not any(isinstance(item, ast.List | ast.Tuple) for item in items):
                return [_literal(item) for item in items]
    raise _NotAllowed("Write settings out as numbers, strings or lists; variables are not seen.")
