"""The text of one factor as a Python syntax tree, with R's operators and R's precedence."""

import ast
import functools
import re

from memoe_ppl.design.formulas.functions import PACKAGES
from memoe_ppl.design.formulas.syntax import NAME, NUMBER, QUOTED
from memoe_ppl.design.limits import MAX_DESIGN_COLUMNS

_RANGE = r"(?P<first>[0-9]{1,9})\s*:\s*(?P<last>[0-9]{1,9})(?![\w.])"
_TOKEN = re.compile(
    rf"{QUOTED}|{_RANGE}|{NUMBER}|(?P<name>{NAME})(?P<package>::)?|%in%|%/?%|!=|&&|\|\||\S",
    re.DOTALL,
)
# Python's and, or and not bind as R's &, | and ! do. The free operator @ stands for %in%.
_IN_PYTHON = {"^": "**", "&": " and ", "|": " or ", "!": " not ", "%in%": "@"}
_REFUSED = {
    "#": "It holds a '#'.",
    "@": "It holds an '@'.",
    "%%": "For R's %% write %, and bracket it inside a product.",
    "%/%": "For R's %/% write //, and bracket it inside a product.",
    "&&": "For && write &.",
    "||": "For || write |.",
}
_PRODUCTS = (ast.Mult, ast.Div, ast.FloorDiv, ast.Mod)


class NotAllowed(Exception):
    """Carries the reason; `parse_expression` adds the text and the remedy."""


def syntax_tree(text: str) -> ast.expr:
    """Parse as Python, with stand-ins for names so that any column name survives."""
    names: list[str] = []
    source = _TOKEN.sub(functools.partial(_in_python, names), text)
    try:
        tree = _AsInR().visit(ast.parse(f"({source})", mode="eval").body)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise NotAllowed("Its syntax is invalid.") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = _restore(node.id, names)
        elif isinstance(node, ast.keyword):
            node.arg = _restore(node.arg, names)
    return tree


def tree_text(node: ast.expr) -> str:
    """The text that names a node's columns, and its entries in a saved fit."""
    text = ast.unparse(node)
    return re.sub(f"{QUOTED}|@", lambda match: "%in%" if match[0] == "@" else match[0], text)


def _in_python(names: list[str], token: re.Match[str]) -> str:
    if token["package"]:
        if token["name"] not in PACKAGES:
            raise NotAllowed(f"Of R's packages it may name only {', '.join(PACKAGES)}.")
        return ""
    if token["name"] or token[0].startswith("`"):
        names.append(token[0])
        return f"v{len(names) - 1}"
    if token["first"]:
        first, last = int(token["first"]), int(token["last"])
        if abs(last - first) >= MAX_DESIGN_COLUMNS:
            raise NotAllowed(f"A range may hold {MAX_DESIGN_COLUMNS} numbers. Use >= and <=.")
        step = 1 if first <= last else -1
        return str(list(range(first, last + step, step)))
    if token[0] in _REFUSED:
        raise NotAllowed(_REFUSED[token[0]])
    # Python keeps the backslash of an escape that it does not know, but warns of it.
    text = re.sub(r"""(\\[\n\\'"abfnrtvxNuU0-7])|\\""", lambda found: found[1] or r"\\", token[0])
    return _IN_PYTHON.get(token[0], text)


def _restore(stand_in: str | None, names: list[str]) -> str:
    if stand_in is None or not re.fullmatch("v[0-9]+", stand_in) or int(stand_in[1:]) >= len(names):
        raise NotAllowed("Its syntax is invalid.")
    return names[int(stand_in[1:])]


class _AsInR(ast.NodeTransformer):
    """Turns and, or and not back into operators on columns, and lets %in% bind before a product."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        op = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        operands = map(self.visit, node.values)
        return functools.reduce(lambda left, right: ast.BinOp(left, op, right), operands)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        op = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(op, self.visit(node.operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left = node.left
        unbracketed = (left.lineno, left.col_offset) == (node.lineno, node.col_offset)
        in_product = isinstance(left, ast.BinOp) and isinstance(left.op, _PRODUCTS) and unbracketed
        new_left, new_right = self.visit(left), self.visit(node.right)
        if isinstance(node.op, ast.MatMult) and in_product:
            test = ast.BinOp(new_left.right, node.op, new_right)
            return ast.BinOp(new_left.left, new_left.op, test)
        return ast.BinOp(new_left, node.op, new_right)
