"""Turn one factor's text, such as `log(dose + 1)`, into a tree of allowed operations.

formulaic would hand this text to `eval`. Formulas also arrive in saved fits, so here they are
only ever parsed, and the tree can hold nothing but what `functions` lists.
"""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from memoe_ppl.design.formulas import functions
from memoe_ppl.design.formulas.syntax import NAME, NUMBER
from memoe_ppl.design.formulas.trees import NotAllowed, syntax_tree, tree_text
from memoe_ppl.design.limits import MAX_NESTING
from memoe_ppl.design.messages import show, suggestion
from memoe_ppl.errors import DataError
from memoe_ppl.untyped import Options

_CONSTANTS = {"True": True, "False": False, "None": None, "TRUE": True, "FALSE": False}
_SETTING_NAMES = {**_CONSTANTS, "T": True, "F": False}
_PI = 3.141592653589793
_LARGEST = 1e308  # a double holds little more


@dataclass(frozen=True)
class Expression:
    """A node: `kind` is column, constant, operator, call, learnt or C. Equal if `text` is."""

    text: str
    kind: str = field(compare=False)
    value: Any = field(default=None, compare=False)
    arguments: tuple["Expression", ...] = field(default=(), compare=False)
    settings: Options = field(default_factory=dict, compare=False)

    def walk(self) -> Iterator["Expression"]:
        yield self
        for argument in self.arguments:
            yield from argument.walk()

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(node.value for node in self.walk() if node.kind == "column"))


@lru_cache(maxsize=4096)
def parse_expression(text: str) -> Expression:
    """Parse a column name or an expression of columns, refusing all that is not allowed."""
    if re.fullmatch(rf"`[^`]+`|(?!{NUMBER}){NAME}", text):
        return Expression(text.strip("`"), "column", text.strip("`"))
    try:
        expression = _convert(syntax_tree(text), depth=0)
        if not expression.columns:
            raise NotAllowed("It uses no column.")
    except NotAllowed as reason:
        raise DataError(
            f"{show(text)} is not allowed in a formula. {reason} "
            "For anything else, compute the column first and use its name."
        ) from None
    return expression


def _convert(node: ast.expr, depth: int) -> Expression:
    if depth > MAX_NESTING:
        raise NotAllowed(f"It nests more than {MAX_NESTING} operations.")
    match node:
        case ast.Name(id=name) if name in ("np.pi", "True", "False", "TRUE", "FALSE"):
            return Expression(name, "constant", _CONSTANTS.get(name, _PI))
        case ast.Name(id=name):
            return Expression(name.strip("`"), "column", name.strip("`"))
        case ast.Constant(value=int() | float() | str()):
            return Expression(tree_text(node), "constant", _literal(node))
        case ast.Call(func=ast.Name(id=name)):
            return _call(node, name, depth)
        case ast.UnaryOp(op=op, operand=operand):
            return _operator(node, type(op), [operand], depth)
        case ast.BinOp(op=ast.MatMult(), left=left, right=right):
            values = _literal(right)
            settings = {"values": values if isinstance(values, list) else [values]}
            if not settings["values"] or None in settings["values"]:
                raise NotAllowed("After %in% come numbers or strings, as in c('a', 'b').")
            return Expression(
                tree_text(node), "operator", ast.In, (_operand(left, depth),), settings
            )
        case ast.BinOp(op=op, left=left, right=right):
            return _operator(node, type(op), [left, right], depth)
        case ast.Compare(ops=[op], left=left, comparators=[right]):
            return _operator(node, type(op), [left, right], depth)
        case ast.Compare():
            raise NotAllowed("Write each comparison on its own, as in a > 0 & a < 5.")
    raise NotAllowed("Use columns, numbers, arithmetic, comparisons and the listed functions.")


def _operator(node: ast.expr, op: type, operands: list[ast.expr], depth: int) -> Expression:
    if op not in functions.ARITHMETIC | functions.LOGIC | functions.COMPARISONS:
        raise NotAllowed("Its operator is none of + - * / // % ** == != < <= > >= & | ! %in%.")
    arguments = tuple(_operand(operand, depth) for operand in operands)
    return Expression(tree_text(node), "operator", op, arguments)


def _operand(node: ast.expr, depth: int) -> Expression:
    return _one_column(_convert(node, depth + 1))


def _one_column(operand: Expression) -> Expression:
    if operand.kind == "C" or (operand.kind == "learnt" and operand.value in functions.BASES):
        raise NotAllowed(f"{operand.text} gives several columns, so it must stand on its own.")
    return operand


def _call(node: ast.Call, name: str, depth: int) -> Expression:
    known = ["I", "Q", *functions.FACTORS, *functions.LEARNT, *functions.ELEMENTWISE]
    if name not in known:
        advice = functions.ALTERNATIVES.get(name) or suggestion(name, known).strip()
        raise NotAllowed(f"There is no function {name!r}. {advice}".strip())
    has_settings = name in functions.FACTORS or name in functions.LEARNT
    arity = functions.ELEMENTWISE[name][1] if name in functions.ELEMENTWISE else 1
    if len(node.args) < arity or (not has_settings and (node.keywords or len(node.args) > arity)):
        advice = " For another base write log2(t), log10(t) or I(log(t) / log(3))." * (
            name == "log"
        )
        raise NotAllowed(f"{name}() takes {arity} unnamed argument{'s' * (arity > 1)}.{advice}")
    if name in functions.FACTORS:
        return _factor(node, name, depth)
    arguments = tuple(_operand(argument, depth) for argument in node.args[:arity])
    settings = _settings(node, name) if has_settings else {}
    text = tree_text(node)
    if name == "Q":
        if arguments[0].kind != "constant" or not isinstance(arguments[0].value, str):
            raise NotAllowed("Q() takes a column name in quotes.")
        return Expression(text, "column", arguments[0].value)
    return Expression(text, "learnt" if has_settings else "call", name, arguments, settings)


def _factor(node: ast.Call, name: str, depth: int) -> Expression:
    """One node for a factor and its settings, also from nested calls: relevel(factor(k), '2')."""
    inner, settings = _convert(node.args[0], depth + 1), _settings(node, name)
    if name == "relevel" and not isinstance(settings.get("ref"), str | int):
        raise NotAllowed("relevel() needs one reference level, as in relevel(arm, ref='placebo').")
    if inner.kind != "C":
        return Expression(tree_text(node), "C", "C", (_one_column(inner),), settings)
    if set(settings) & set(inner.settings) or ("ref" in inner.settings and "levels" in settings):
        raise NotAllowed("It sets the levels or the contrasts twice. Set them once.")
    return Expression(tree_text(node), "C", "C", inner.arguments, inner.settings | settings)


def _settings(node: ast.Call, name: str) -> Options:
    """Read the arguments after the first, which must be literal values."""
    names = (functions.FACTORS | functions.LEARNT)[name]
    given = dict(zip(names, node.args[1:], strict=False))
    keywords = [pair for keyword in node.keywords for pair in _keyword(keyword, name)]
    given |= dict(keywords)
    if len(given) != len(node.args) - 1 + len(keywords) or not set(given) <= set(names):
        raise NotAllowed(f"The settings of {name}() are: {', '.join(names) or 'none'}.")
    return {key: (_contrasts if key == "contrasts" else _literal)(v) for key, v in given.items()}


def _keyword(keyword: ast.keyword, function: str) -> list[tuple[str, ast.expr]]:
    """A named setting, with R's names for those of bs() turned into formulaic's."""
    match function, keyword.arg, keyword.value:
        case "bs", "intercept", value:
            return [("include_intercept", value)]
        case "bs", "Boundary.knots", value if len(bounds := _items(value) or []) == 2:
            return [("lower_bound", bounds[0]), ("upper_bound", bounds[1])]
    return [(str(keyword.arg), keyword.value)]


def _contrasts(node: ast.expr) -> Any:
    call = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    if not isinstance(call.func, ast.Name) or call.func.id not in functions.CONTRASTS:
        raise NotAllowed(f"The contrasts are: {', '.join(functions.CONTRASTS)}.")
    keywords = {str(keyword.arg): _literal(keyword.value) for keyword in call.keywords}
    try:
        return functions.CONTRASTS[call.func.id](*map(_literal, call.args), **keywords)
    except TypeError:
        raise NotAllowed(f"{call.func.id}() does not take these arguments.") from None


def _literal(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value=str() as text):
            return text
        case ast.Constant(value=int() | float() as number) if abs(number) < _LARGEST:
            return number
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float()) as operand):
            return -_literal(operand)
        case ast.Name(id=name) if name in _SETTING_NAMES:
            return _SETTING_NAMES[name]
    items = _items(node)
    if items is not None and all(_items(item) is None for item in items):
        return [_literal(item) for item in items]
    raise NotAllowed("Write settings out as numbers, strings or lists; variables are not seen.")


def _items(node: ast.expr) -> list[ast.expr] | None:
    """The items of [a, b], (a, b) or c(a, b); None for what is no list."""
    match node:
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return items
        case ast.Call(func=ast.Name(id="c"), args=items, keywords=[]):
            return items
    return None
