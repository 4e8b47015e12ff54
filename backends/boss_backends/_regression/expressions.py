"""One Python expression of a formula, such as log(x / tau), and where it is evaluated.

These are read by Python, and not by formulae, whose grammar takes -x**2 for (-x)**2.
"""

from __future__ import annotations

import ast
import builtins
import contextlib
import copy
import numbers
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from boss_asktell._base.types import T

from .data import nearest
from .functions import FUNCTIONS, LEARNT

QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
NAME = r"[^\W\d][\w.]*"
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TOKEN = re.compile(rf"{QUOTED}|{NUMBER}|\.?{NAME}|\^")
_MARK = "$"  # before the name of a column or a parameter, so that it can equal a function's


@attrs.frozen
class Vocabulary:
    columns: Collection[str]
    parameters: Collection[str]
    objects: Mapping[str, Any]  # the user's own


@attrs.frozen(eq=False)
class Scope:
    """Rows, and a value of alpha. New rows also have the `data` that the model was fitted to."""

    values: Mapping[str, Any]  # dates are in days
    n_rows: int
    orders: Mapping[str, tuple[Any, ...]]  # of the categorical columns' levels
    alpha: Mapping[str, float] = attrs.Factory(dict)
    data: Scope | None = None
    kept: dict[Any, Any] = attrs.Factory(dict)  # what does not depend on alpha

    def at(self, alpha: Mapping[str, float]) -> Scope:
        return attrs.evolve(self, alpha=alpha, data=self.data and self.data.at(alpha))

    def once(self, key: Any, varies: Any, make: Callable[[], Any]) -> Any:
        if varies:
            return make()
        if key not in self.kept:
            self.kept[key] = make()
        return self.kept[key]


def possible(make: Callable[[Scope], T], scopes: Sequence[Scope]) -> Iterator[T]:
    """What `make` gives at each value of alpha where it can. It may overflow at others."""
    errors = []
    for scope in scopes:
        try:
            yield make(scope)
        except ValueError as error:
            errors.append(error)
    if len(errors) == len(scopes):
        raise errors[0]


def across(make: Callable[[Scope], T], scopes: Sequence[Scope], varies: Any) -> list[T]:
    return list(possible(make, scopes if varies else scopes[:1]))


@contextlib.contextmanager
def blaming(text: str) -> Iterator[None]:
    try:
        yield
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        if str(error).startswith("In the formula"):
            raise
        raise ValueError(f"In the formula's {text}: {error}") from error


def variables(tree: ast.AST) -> set[str]:
    found = (node.id for node in ast.walk(tree) if isinstance(node, ast.Name))
    return {name[1:] for name in found if name.startswith(_MARK)}


def _parse(text: str, known: Vocabulary) -> ast.expr:
    """A column's name is swapped for a plain one first, so that it is never read as code."""
    swapped: dict[str, str] = {}

    def swap(match: re.Match[str]) -> str:
        token, quoted = match.group(), match.group().startswith("`")
        after = re.match(r"\s*(\(|=(?!=))", text[match.end() :])
        parts = [token.strip("`")] if quoted else token.split(".")
        for end in range(len(parts) - bool(after and not quoted), 0, -1):
            name = ".".join(parts[:end])
            if quoted or name in known.columns or name in known.parameters:
                swapped[stand_in := f"_variable_{len(swapped)}"] = name
                return ".".join([stand_in, *parts[end:]])
        return "**" if token == "^" else token

    try:
        tree = ast.parse(f"({_TOKEN.sub(swap, text)})", mode="eval").body
    except SyntaxError as error:
        raise ValueError(
            f"formula cannot be read at {text!r} ({error.msg}). Put a column's name in backticks "
            "if it has spaces or signs, and arithmetic in I(...)."
        ) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and node.id in swapped:
            node.id = _MARK + swapped[node.id]
    return tree


class _Watched(ast.NodeTransformer):
    """f(x) becomes watch(f, x)."""

    def visit_Call(self, node: ast.Call) -> ast.Call:
        self.generic_visit(node)
        return ast.Call(ast.Name("watch it", ast.Load()), [node.func, *node.args], node.keywords)


@attrs.frozen(eq=False, slots=False)
class Expression:
    text: str
    tree: ast.expr
    known: Vocabulary

    @classmethod
    def of(cls, text: str, known: Vocabulary, outer: Collection[str] = ()) -> Expression:
        """`outer` are functions that it may end in, which the caller supplies."""
        tree = _parse(text, known)
        called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
        for node in ast.walk(tree):
            if not isinstance(node, ast.Name) or node.id in (*known.objects, *FUNCTIONS):
                continue
            name = node.id.removeprefix(_MARK)
            if id(node) in called and name not in outer and not hasattr(builtins, name):
                hint = nearest(name, [*FUNCTIONS, *outer, *known.objects])
                raise ValueError(
                    f"formula calls {name}() in {text!r}, where it is unknown. {hint} Pass your "
                    "own functions in env=."
                )
            if id(node) not in called and name not in (*known.columns, *known.parameters):
                raise ValueError(
                    f"formula names {name!r}, which is not a column of data, nor in alpha or env. "
                    + nearest(name, [*known.columns, *known.parameters, *known.objects])
                )
        plain = re.fullmatch(r"`([^`]*)`", text)
        return cls(plain.group(1) if plain else " ".join(text.split()), tree, known)

    @cached_property
    def parameters(self) -> set[str]:
        return variables(self.tree) & set(self.known.parameters)

    @cached_property
    def columns(self) -> set[str]:
        return variables(self.tree) - self.parameters

    @property
    def function(self) -> str | None:
        """That it ends in, unless the user has given that name another meaning."""
        name = getattr(getattr(self.tree, "func", None), "id", None)
        return None if name in self.known.objects else name

    @property
    def variable(self) -> str | None:
        """If it is only that."""
        return next(iter(variables(self.tree)), None) if isinstance(self.tree, ast.Name) else None

    @property
    def arguments(self) -> list[Expression]:
        """Those given by position to the function that it ends in."""
        return [attrs.evolve(self, tree=tree) for tree in getattr(self.tree, "args", ())]

    @cached_property
    def _code(self) -> Any:
        tree = ast.Expression(_Watched().visit(copy.deepcopy(self.tree)))
        return compile(ast.fix_missing_locations(tree), "<formula>", "eval")

    def _run(self, scope: Scope, outer: Mapping[str, Any], memory: list[Any]) -> Any:
        """On the data it notes each mean or the like, and on new rows it uses those again."""
        replayed = iter(memory) if scope.data else None

        def watch(function: Any, /, *values: Any, **options: Any) -> Any:
            learns = any(function is known for known in LEARNT)
            noted = None if replayed is None else next(replayed)
            if noted is not None and not learns:
                return noted
            seen = {"seen": values[0] if noted is None else noted} if learns else {}
            result = function(*values, **options, **seen)
            if replayed is None:
                memory.append(
                    seen.get("seen", result if isinstance(result, numbers.Real) else None)
                )
            return result

        names = {_MARK + name: scope.values[name] for name in self.columns}
        names |= {_MARK + name: np.float64(scope.alpha[name]) for name in self.parameters}
        with blaming(self.text), np.errstate(all="ignore"):
            return eval(
                self._code, {**FUNCTIONS, **outer, **self.known.objects, **names, "watch it": watch}
            )

    def __call__(self, scope: Scope, outer: Mapping[str, Any] | None = None) -> Any:
        memory: list[Any] = []
        if scope.data is not None:
            self._run(scope.data, outer or {}, memory)
        return self._run(scope, outer or {}, memory)

    def thresholds(self, parameter: str) -> list[Expression] | None:
        """What it is compared with, as in step(x, tau) or x < tau; None if it has other uses."""
        found, uses = [], 0
        for node in ast.walk(self.tree):
            uses += getattr(node, "id", None) == _MARK + parameter
            sides = []
            if isinstance(node, ast.Compare) and len(node.ops) == 1:
                sides = [node.left, *node.comparators]
            elif isinstance(node, ast.Call) and attrs.evolve(self, tree=node).function == "step":
                sides = node.args
            for own, other in (sides, sides[::-1]) if len(sides) == 2 else ():
                against = attrs.evolve(self, tree=other)
                if getattr(own, "id", None) == _MARK + parameter and not against.parameters:
                    found.append(against)
        return found if len(found) == uses else None
