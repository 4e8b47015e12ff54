"""An expression as a curve in some of its parameters, which then differ from row to row."""

from __future__ import annotations

import ast
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...lgm._curve import OPERATIONS, Tree
from .._language.expression import Expression
from .._language.names import FormulaError
from . import functions
from .column import Column
from .scope import Scope

_SIGNS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.true_divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.FloorDiv: np.floor_divide,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_OURS = {id(function): name for name, function in functions.OURS.items()} | {id(np.where): "ifelse"}


def _known(e: Expression, scope: Scope, *, as_given: bool) -> Tree:
    value = scope._cut(scope._value(e))
    if not isinstance(value, Column):
        is_rows = isinstance(value, np.ndarray) and value.shape == (scope.size,) and not as_given
        if is_rows:
            return "rows", scope.by_row(value).numbers
        return "constant", value if as_given else float(scope.clock(e).days(value))
    return "rows", value.as_array() if as_given and value.is_factor else value.numbers


def tree_of(
    e: Expression, scope: Scope, inputs: Mapping[str, Tree], as_given: bool = False
) -> Tree:
    """Each part that holds none of the `inputs` is computed now, on these rows and at this alpha.

    `as_given` is for the arguments of the user's own function, which need not be numbers.
    """
    if not e.parameters & inputs.keys():
        return _known(e, scope, as_given=as_given)
    if e.variable:
        return inputs[e.variable]

    def part(node: ast.AST, as_given: bool = False) -> Tree:
        return tree_of(e.part(node), scope, inputs, as_given)

    match e.tree:
        case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _SIGNS:
            return (
                _SIGNS[type(sign)],
                ("I", part(left)) if isinstance(left, ast.Compare) else part(left),
                part(right),
            )
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _SIGNS:
            return _SIGNS[type(sign)], ("I", part(operand))
        case ast.BoolOp(op=sign, values=values):
            return functools.reduce(lambda a, b: (_SIGNS[type(sign)], a, b), map(part, values))
        case ast.Compare(left=left, ops=[sign], comparators=[right]) if type(sign) in _SIGNS:
            return _SIGNS[type(sign)], part(left), part(right)
        case ast.Call(func=head, args=values, keywords=named) if not e.part(head).columns:
            if e.function == "offset":
                return part(values[0])
            function: Any = scope._value(e.part(head))
            if (name := _OURS.get(id(function))) in OPERATIONS and not named:
                return name, *map(part, values)
            if isinstance(function, np.ufunc):
                return function, *map(part, values)
            if name is None and all(option.arg for option in named):
                options = {option.arg: part(option.value, True) for option in named}
                return "own", function, [part(value, True) for value in values], options
    names = " and ".join(sorted(e.parameters & inputs.keys()))
    raise FormulaError(
        f"In the formula's {e.text}: {names} cannot vary within {ast.unparse(e.tree)}. Write that "
        f"with arithmetic, NumPy's functions or {', '.join(OPERATIONS)}, without named arguments; "
        "or as a function of your own in env=, which works row by row."
    )
