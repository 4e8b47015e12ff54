"""A formula that has been read, as plain data. A saved model's text is never read again."""

from __future__ import annotations

import ast
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from .expression import Expression, Variable
from .formula import FITTED, Formula, Grouped, Product, Varied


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


def _plain(e: Expression) -> dict[str, Any]:
    return {"text": e.text, "tree": plain_tree(e.tree)}


def plain_formula(formula: Formula) -> dict[str, Any]:
    """Each expression is listed once, and the rest refers to it by its place in that list."""
    places = {e: i for i, e in enumerate(dict.fromkeys(formula.expressions))}

    def numbered(expressions: Sequence[Expression]) -> list[int]:
        return [places[e] for e in expressions]

    return {
        "expressions": list(map(_plain, places)),
        "response": places[formula.response],
        "additions": numbered(formula.additions),
        "fixed": list(map(numbered, formula.fixed)),
        "special": numbered(formula.special),
        "grouped": [
            (list(map(numbered, own.products)), numbered(own.group), own.correlated, own.tag)
            for own in formula.grouped
        ],
        "varied": [
            (own.parameter, own.is_log, plain_formula(own.terms), list(map(_plain, own.of_fitted)))
            for own in formula.varied
        ],
    }


def formula_of(
    plain: Mapping[str, Any], parameters: Collection[str], objects: Mapping[str, Any]
) -> Formula:
    """The inverse of `plain_formula`, given the names of alpha and the user's objects."""

    def expression(own: Mapping[str, Any], *more: str) -> Expression:
        names = frozenset([*parameters, *more])
        return Expression.of_tree(own["text"], _tree(own["tree"]), names, objects)

    expressions = list(map(expression, plain["expressions"]))

    def product(places: Sequence[int]) -> Product:
        return tuple(expressions[i] for i in places)

    return Formula(
        expressions[plain["response"]],
        list(product(plain["additions"])),
        list(map(product, plain["fixed"])),
        list(product(plain["special"])),
        [
            Grouped(list(map(product, products)), product(group), *rest)
            for products, group, *rest in plain["grouped"]
        ],
        [
            Varied(
                name,
                is_log,
                formula_of(terms, parameters, objects),
                [expression(own, FITTED) for own in of_fitted],
            )
            for name, is_log, terms, of_fitted in plain.get("varied", ())
        ],
    )
