"""A formula that has been read, as plain data. A saved model's text is never read again."""

from __future__ import annotations

import ast
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from .expression import Expression, Variable
from .formula import Formula, Grouped, Product


def plain_tree(node: Any) -> Any:
    """Each node becomes a dict of its kind and its fields."""
    if isinstance(node, ast.AST):
        fields = {name: plain_tree(value) for name, value in ast.iter_fields(node)}
        return {"node": type(node).__name__, **fields}
    return list(map(plain_tree, node)) if isinstance(node, list) else node


def _tree(plain: Any) -> Any:
    if isinstance(plain, dict):
        kind = Variable if plain["node"] == "Variable" else getattr(ast, plain["node"])
        return kind(**{name: _tree(value) for name, value in plain.items() if name != "node"})
    return list(map(_tree, plain)) if isinstance(plain, list) else plain


def plain_formula(formula: Formula) -> dict[str, Any]:
    """Each expression is listed once, and the rest refers to it by its place in that list."""
    places = {e: i for i, e in enumerate(dict.fromkeys(formula.expressions))}

    def numbered(expressions: Sequence[Expression]) -> list[int]:
        return [places[e] for e in expressions]

    return {
        "expressions": [{"text": e.text, "tree": plain_tree(e.tree)} for e in places],
        "response": places[formula.response],
        "additions": numbered(formula.additions),
        "fixed": list(map(numbered, formula.fixed)),
        "special": numbered(formula.special),
        "grouped": [
            (list(map(numbered, own.products)), numbered(own.group), own.correlated)
            for own in formula.grouped
        ],
    }


def formula_of(
    plain: Mapping[str, Any], parameters: Collection[str], objects: Mapping[str, Any]
) -> Formula:
    """The inverse of `plain_formula`, given the names of alpha and the user's objects."""
    expressions = [
        Expression.of_tree(own["text"], _tree(own["tree"]), frozenset(parameters), objects)
        for own in plain["expressions"]
    ]

    def product(places: Sequence[int]) -> Product:
        return tuple(expressions[i] for i in places)

    return Formula(
        expressions[plain["response"]],
        list(product(plain["additions"])),
        list(map(product, plain["fixed"])),
        list(product(plain["special"])),
        [
            Grouped(list(map(product, products)), product(group), correlated)
            for products, group, correlated in plain["grouped"]
        ],
    )
