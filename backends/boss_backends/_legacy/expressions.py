"""Expressions of older formats, rewritten so that today's evaluation gives them their old meaning.

Format 2 applied NumPy's own operators to the arrays: True + True was True, and an ordered
category was compared as text. Each operator therefore becomes a call to Python's, which a formula
treats as it does a function of the user's.
"""

from __future__ import annotations

import ast
import functools
import re
from typing import Any

import numpy as np

from .._regression._columns.functions import FUNCTIONS
from .._regression._columns.operators import PLAIN
from .._regression._language.expression import Expression
from .._regression._language.names import QUOTED

_FUNCTIONS = FUNCTIONS | {"log": np.log, "round": round}


class OldMeaning(ast.NodeTransformer):
    """It adds the functions that it calls to `objects`, under names that no formula can spell."""

    def __init__(self, expression: Expression, objects: dict[str, Any]) -> None:
        self._expression, self._objects = expression, objects

    def _call(self, function: Any, *operands: ast.expr) -> ast.Call:
        # In a partial, a ufunc is no longer taken for one of ours.
        name = f"plain {function.__name__}"
        self._objects[name] = functools.partial(function)
        return ast.Call(ast.Name(name), list(operands), [])

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        sign = PLAIN.get(type(node.op))
        return node if sign is None else self._call(sign, node.operand)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        return self._call(PLAIN[type(node.op)], node.left, node.right)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        # One with alpha is of numbers, which compare as they did, and it must still mark a step.
        is_kept = self._expression.part(node).parameters or len(node.ops) > 1
        self.generic_visit(node)
        if is_kept or type(node.ops[0]) not in PLAIN:
            return node
        return self._call(PLAIN[type(node.ops[0])], node.left, *node.comparators)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = self._expression.part(node).function
        function = _FUNCTIONS.get(name or "")
        if isinstance(node.func, ast.Attribute) and getattr(node.func.value, "id", "") == "np":
            function = getattr(np, node.func.attr, None)
        self.generic_visit(node)
        if isinstance(function, np.ufunc) or function is round:
            node.func = self._call(function).func
        elif name == "harmonics":  # which kept a sine that is 0 but for rounding
            node.func = ast.Name("plain harmonics")
        return node


_RANGE = re.compile(rf"{QUOTED}|(%in%|\bc\()\s*(\d{{1,4}})\s*:\s*(\d{{1,4}})\b")


def with_ranges_spelled_out(text: str) -> str:
    """Format 3 read 1:3 as 1, 2, 3 before anything else, so that c(1:3 * 2) ended in 3 * 2."""

    def spelled_out(match: re.Match[str]) -> str:
        if not match[1]:
            return match[0]
        first, last = sorted(map(int, match.group(2, 3)))
        step = 1 if first == int(match[2]) else -1
        numbers = ", ".join(map(str, range(first, last + 1)[::step]))
        return f"%in% c({numbers})" if match[1] == "%in%" else f"c({numbers}"

    return _RANGE.sub(spelled_out, text)


class OldCalls(ast.NodeTransformer):
    """In formats 2 and 3, a date kept its time, a factor its unused levels, and NumPy rounded."""

    def __init__(self, expression: Expression) -> None:
        self._objects = expression.objects

    def _name(self, node: ast.AST) -> str | None:
        name = getattr(getattr(node, "func", None), "id", None)
        return None if name in self._objects else name

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        name = self._name(node)
        if name in ("date", "as.Date"):
            node.func = ast.Name("plain date")
        elif name == "round" and len(node.args) + len(node.keywords) > 1:
            digits = [*node.args, *(option.value for option in node.keywords)]
            return ast.Call(ast.Attribute(ast.Name("np"), "round"), digits, [])
        elif name == "as.numeric":
            for part in (p for p in node.args if self._name(p) in ("factor", "C")):
                vars(part)["func"] = ast.Name("plain factor")
        return node
