"""One expression of a formula, such as log(x / tau): Python's, with the spellings of R."""

from __future__ import annotations

import ast
import builtins
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import attrs

from boss_asktell._base.derived import nearest

from .names import NAME, NUMBER, QUOTED, FormulaError, unreadable

_TOKEN = re.compile(rf"{QUOTED}|{NUMBER}|\.?{NAME}|%(?:in|/|)%|&&?|\|\|?|!=?|\^|:=?|[][(){{}}]")
RANGE = "from one to another"  # the function that 1:5 calls, which no formula can spell
# As in R and DataFrame.query, these bind less tightly than a comparison.
_LOGIC = {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "}
_INFIX = {"%in%": "_infix_in", "%%": "_infix_remainder", "%/%": "_infix_quotient", ":": "_infix_to"}


@attrs.frozen
class Vocabulary:
    columns: Collection[str]  # in the order of the frame
    parameters: Collection[str]
    objects: Mapping[str, Any]  # the user's own
    functions: Collection[str]  # ours, and our constants
    logic: Mapping[str, str] = _LOGIC  # Python's spelling of each logical sign
    dot: Collection[str] | None = None  # the columns that a full stop stands for, if not all
    respelled: Callable[[str], str] = str  # what an expression's text goes through first


class Variable(ast.Name):
    """A column or a parameter, whose name may be any text, or that of a function."""


class _Restored(ast.NodeTransformer):
    """Put back what was swapped for plain names, so that Python could parse it."""

    def __init__(self, swapped: Mapping[str, ast.Name]) -> None:
        self._swapped, self._infixed = swapped, set[ast.AST]()

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return ast.copy_location(self._swapped.get(node.id, node), node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        inner = node.left
        if isinstance(inner, ast.BinOp) and getattr(inner.right, "id", "") in _INFIX.values():
            return self._infix(inner.right.id, inner.left, node)  # type: ignore[attr-defined]
        return node

    def _infix(self, name: str, left: ast.expr, node: ast.BinOp) -> ast.expr:
        """R's %...% binds more tightly than a product that is not in brackets; and : than both."""
        is_bare = (left.lineno, left.col_offset) == (node.lineno, node.col_offset)
        looser: tuple[type, ...] = (
            ast.Mult,
            ast.Div,
            *(ast.Mod, ast.FloorDiv) * (name == _INFIX[":"]),
        )
        if is_bare and isinstance(left, ast.BinOp) and isinstance(left.op, looser):
            left.right = self._attached(name, left.right, node)
            return left
        if is_bare and isinstance(left, ast.Compare) and name == _INFIX[":"]:
            left.comparators[-1] = self._joined(name, left.comparators[-1], node)
            return left
        return self._joined(name, left, node)

    def _attached(self, name: str, left: ast.expr, node: ast.BinOp) -> ast.expr:
        """To the end of a product, which may itself be an operator of R's, as in a * x %in% 1:3."""
        if left in self._infixed and name == _INFIX[":"]:
            return self._infix(name, left, node)
        self._infixed.add(found := self._joined(name, left, node))
        return found

    def _joined(self, name: str, left: ast.expr, node: ast.BinOp) -> ast.expr:
        if name == _INFIX[":"]:
            return ast.copy_location(ast.Call(ast.Name(RANGE), [left, node.right], []), node)
        if name == _INFIX["%in%"]:
            return ast.copy_location(ast.Compare(left, [ast.In()], [node.right]), node)
        sign = ast.Mod() if name == _INFIX["%%"] else ast.FloorDiv()
        return ast.copy_location(ast.BinOp(left, sign, node.right), node)


def _parse(text: str, known: Vocabulary) -> ast.expr:
    """A column's name is swapped for a plain one first, so that it is never read as code."""
    swapped: dict[str, ast.Name] = {}
    source, brackets = known.respelled(text), ["("]

    def stand_in(node: ast.Name) -> str:
        swapped[name := f"_variable_{len(swapped)}"] = node
        return name

    def swap(match: re.Match[str]) -> str:
        token, quoted = match.group(), match.group().startswith("`")
        if token in "([{":
            brackets.append(token)
        elif token in ")]}" and len(brackets) > 1:
            brackets.pop()
        if token == ":" and brackets[-1] != "(":  # Python's slice, or its dict
            return token
        after = re.match(r"\s*(\(|=(?!=))", source[match.end() :])
        parts = [token.strip("`")] if quoted else token.split(".")
        if parts[1:] and token in known.functions:
            return stand_in(ast.Name(token))
        for end in range(len(parts) - bool(after and not quoted), 0, -1):
            name = ".".join(parts[:end])
            if quoted or name in known.columns or name in known.parameters:
                return ".".join([stand_in(Variable(name)), *parts[end:]])
        if token in _INFIX:
            return f" @ {_INFIX[token]} @ "
        if after and after[1] == "=":
            return token.replace(".", "_")  # an option such as na.rm, to be refused by name
        return "**" if token == "^" else known.logic.get(token, token)

    try:
        tree = ast.parse(f"({_TOKEN.sub(swap, source)})", mode="eval").body
    except SyntaxError as error:
        mend = (
            "Put a column's name in backticks if it has spaces or signs, and arithmetic in I(...)"
        )
        raise unreadable(text, f"{error.msg}. {mend}") from None
    return _Restored(swapped).visit(tree)


def _refuse_unknown(tree: ast.expr, text: str, known: Vocabulary, outer: Collection[str]) -> None:
    called = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
    for node in ast.walk(tree):
        if not isinstance(node, ast.Name):
            continue
        name = node.id
        if isinstance(node, Variable):
            if name in known.columns or name in known.parameters:
                continue
        elif name in known.objects or name in known.functions:
            continue
        elif node in called:
            if hasattr(builtins, name) or (name in outer and node is getattr(tree, "func", None)):
                continue
            if name in outer:
                raise unreadable(text, f"{name}() is a term of its own, and cannot be in a call")
            hint = nearest(name, [*known.functions, *outer, *known.objects])
            raise FormulaError(
                f"formula calls {name}() in {text!r}, where it is unknown. {hint} Pass your own "
                "functions in env=."
            )
        raise FormulaError(
            f"formula names {name!r}, which is not a column of data, nor in alpha or env. "
            + nearest(name, [*known.columns, *known.parameters, *known.objects])
        )


@attrs.frozen(eq=False)
class Expression:
    """Or a part of one, which keeps the `text` and the `context` of the whole."""

    text: str
    tree: ast.AST
    objects: Mapping[str, Any]  # the user's own
    columns: frozenset[str]
    parameters: frozenset[str]
    context: frozenset[str]  # every column of the whole, which says what zone a date is in
    _parts: dict[ast.AST, Expression]

    @classmethod
    def of(cls, text: str, known: Vocabulary, outer: Collection[str] = ()) -> Expression:
        """`outer` are the functions that it may end in, which the caller interprets."""
        _refuse_unknown(tree := _parse(text, known), text, known, outer)
        plain = re.fullmatch(r"`([^`]*)`", text)
        shown = plain.group(1) if plain else " ".join(text.split())
        shown = f"`{shown}`" if shown == "Intercept" else shown
        return cls.of_tree(shown, tree, frozenset(known.parameters), known.objects)

    @classmethod
    def of_tree(
        cls, text: str, tree: ast.AST, parameters: frozenset[str], objects: Mapping[str, Any]
    ) -> Expression:
        names = {
            node: frozenset(v.id for v in ast.walk(node) if isinstance(v, Variable))
            for node in ast.walk(tree)
        }
        parts: dict[ast.AST, Expression] = {}
        for node, own in names.items():
            split = own - parameters, own & parameters, names[tree] - parameters
            parts[node] = cls(text, node, objects, *split, parts)
        return parts[tree]

    def part(self, node: ast.AST) -> Expression:
        return self._parts[node]

    def columns_only_within(self, shields: Callable[[Expression], bool]) -> frozenset[str]:
        """Those that it reads nowhere but in such parts."""

        def exposed(part: Expression) -> Iterator[str]:
            if part.variable:
                yield from part.columns
            elif not shields(part):
                for node in ast.iter_child_nodes(part.tree):
                    yield from exposed(part.part(node))

        return self.columns - set(exposed(self))

    @property
    def whole(self) -> Expression:
        """Of which it is a part."""
        return next(iter(self._parts.values()))

    def walk(self) -> Iterator[Expression]:
        """Itself, and all its parts."""
        return map(self.part, ast.walk(self.tree))

    @property
    def function(self) -> str | None:
        """That it ends in, unless the user has given that name another meaning."""
        name = getattr(getattr(self.tree, "func", None), "id", None)
        return None if name in self.objects else name

    @property
    def variable(self) -> str | None:
        """If it is only that."""
        return self.tree.id if isinstance(self.tree, Variable) else None

    @property
    def arguments(self) -> list[Expression]:
        """Those given by position to the function that it ends in."""
        return (
            [self.part(node) for node in self.tree.args] if isinstance(self.tree, ast.Call) else []
        )

    def argument(self, place: int, name: str) -> Expression | None:
        """One of that function's, given by position or by name."""
        named = (self.part(o.value) for o in getattr(self.tree, "keywords", ()) if o.arg == name)
        return next(iter([*self.arguments[place : place + 1], *named]), None)

    def thresholds(self, parameter: str) -> list[Expression] | None:
        """What it is compared with, as in step(x, tau) or x < tau; None if it has other uses."""
        found, uses = [], 0
        for part in self.walk() if parameter in self.parameters else ():
            uses += part.variable == parameter
            sides = part.arguments if part.function == "step" else []
            if isinstance(part.tree, ast.Compare):
                sides = [self.part(node) for node in (part.tree.left, *part.tree.comparators)]
            for i, side in enumerate(sides):
                others = [*sides[max(i - 1, 0) : i], *sides[i + 1 : i + 2]]
                if side.variable == parameter and len(others) == 1 and not others[0].parameters:
                    found.append(others[0])
        return found if len(found) == uses else None
