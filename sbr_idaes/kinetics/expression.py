"""Arithmetic written by users. It is parsed into a small tree, and never executed as Python."""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo

from sbr_idaes.errors import InputError, shorten

MAX_LENGTH = 4000
MAX_DEPTH = 100
FUNCTIONS = {"exp": pyo.exp, "log": pyo.log, "sqrt": pyo.sqrt}

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "negate": operator.neg,
    **FUNCTIONS,
}
_DOTTED_NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*(?:\.\w+)*", re.ASCII)
_FOREIGN_CHARACTER = re.compile(r"[^\w\s.+\-*/()]", re.ASCII)


@dataclass(frozen=True)
class Operation:
    """An operator or function, and its arguments."""

    symbol: str
    arguments: tuple["Tree", ...]


Tree = float | str | Operation
"""A number, a name, or an operation."""


def parse(source: float | str, place: str) -> Tree:
    """The tree of an expression. Names may be dotted, as in `inlet.S`."""
    if not isinstance(source, str):
        return float(source)
    if len(source) > MAX_LENGTH:
        raise InputError(f"{place}: the expression is longer than {MAX_LENGTH} characters.")
    not_arithmetic = InputError(
        f"{place}: '{shorten(source)}' is not arithmetic. "
        "Use numbers, names, + - * / **, brackets, exp, log and sqrt."
    )
    too_deep = InputError(f"{place}: the expression is nested more than {MAX_DEPTH} levels deep.")
    if _FOREIGN_CHARACTER.search(source):
        raise not_arithmetic

    # Names are swapped for placeholders, so that Python's keywords (yield, lambda) are plain names.
    names: list[str] = []

    def placeholder(match: re.Match[str]) -> str:
        names.append(match[0])
        return f"n{len(names) - 1}"

    def convert(node: ast.expr, depth: int) -> Tree:
        if depth > MAX_DEPTH:
            raise too_deep
        match node:
            case ast.Constant(value=int() | float() as number) if math.isfinite(number):
                return float(number)
            case ast.Name(id=name):
                return names[int(name[1:])]
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return convert(operand, depth + 1)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return Operation("negate", (convert(operand, depth + 1),))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return Operation(_OPERATORS[type(op)], (convert(left, depth + 1), convert(right, depth + 1)))
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
                if names[int(name[1:])] in FUNCTIONS:
                    return Operation(names[int(name[1:])], (convert(argument, depth + 1),))
        raise not_arithmetic

    open_brackets = 0
    for character in source:
        open_brackets += (character == "(") - (character == ")")
        if open_brackets > MAX_DEPTH:
            raise too_deep
    try:
        return convert(
            ast.parse(" ".join(_DOTTED_NAME.sub(placeholder, source).split()), mode="eval").body, 0
        )
    except (RecursionError, MemoryError):
        raise too_deep from None
    except (SyntaxError, OverflowError):
        raise not_arithmetic from None


def nodes(tree: Tree) -> Iterator[Tree]:
    """Every node of a tree, the root first."""
    pending = [tree]
    while pending:
        node = pending.pop()
        yield node
        if isinstance(node, Operation):
            pending.extend(reversed(node.arguments))


def names_in(tree: Tree) -> list[str]:
    """The names that a tree uses, each once, in reading order."""
    return list(dict.fromkeys(node for node in nodes(tree) if isinstance(node, str)))


def substitute(tree: Tree, replacements: Mapping[str, Tree]) -> Tree:
    """A tree with some names replaced by trees."""
    if isinstance(tree, Operation):
        return Operation(tree.symbol, tuple(substitute(a, replacements) for a in tree.arguments))
    return replacements.get(tree, tree) if isinstance(tree, str) else tree


def evaluate(tree: Tree, values: Mapping[str, Any]) -> Any:
    """A number if the names stand for numbers, and a Pyomo expression if they stand for variables."""
    if isinstance(tree, Operation):
        return _OPERATIONS[tree.symbol](*(evaluate(a, values) for a in tree.arguments))
    return values[tree] if isinstance(tree, str) else tree


def finite_value(tree: Tree, values: Mapping[str, float]) -> float | None:
    """The value at some numbers, or None where it is undefined, complex or infinite."""
    try:
        result = evaluate(tree, values)
    except (ArithmeticError, ValueError, TypeError):
        return None
    return result if isinstance(result, float | int) and math.isfinite(result) else None
