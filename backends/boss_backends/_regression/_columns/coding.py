"""From products of expressions to columns of numbers.

A factor is measured from its first level only where earlier products span the rest of its own.
So the columns span every cell of every product.
"""

from __future__ import annotations

import functools
import itertools
import math
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from boss_asktell._base.doubts import Doubt, issue
from boss_asktell._base.memory import require_memory
from boss_asktell._base.types import Array

from ...lgm._checks import matrix
from ...lgm._levels import encode, in_order
from .._language.expression import Expression
from .._language.formula import Product, name_of
from .._language.names import blaming, within_limit
from .column import Column
from .functions import MAKE_FACTORS
from .scope import Scope, across

_LOOKS_NUMERIC = re.compile(r"\s*[-+]?[\d.,]*\d([-/:T ,.e]\d+)*\s*")
_MEND = "Use fewer interactions, or make a factor of many levels a group, as in (1 | g)."


def _finite(expression: Expression, scope: Scope) -> Column:
    if not (value := scope.column(expression)).is_factor:
        with blaming(expression.text):
            matrix(value.numbers, "it")
    return value


def _levels(e: Expression, seen: list[Column], scope: Scope) -> tuple[Any, ...]:
    present = in_order(label for value in seen for label in value.present)
    if (reference := seen[0].reference) is not None:
        with blaming(e.text):
            encode([reference], present, "reference", "Name one in the data.")
    numeric = sum(
        isinstance(v, int | float) or bool(_LOOKS_NUMERIC.fullmatch(str(v))) for v in present
    )
    is_text = any(isinstance(v, str) for v in present)
    is_meant = e.function in MAKE_FACTORS or seen[0].kind == "ordered"
    mostly = 0.9  # of a text's levels: the others are then marks for a missing value, or slips
    if is_text and not is_meant and numeric >= mostly * len(present):
        finding = (
            f"{{about}} is text that looks like numbers or dates, so it is a factor of "
            f"{len(present)} levels."
        )
        issue(Doubt("text", finding, "Convert it, or write C(...) to keep it so.", [e.text]))
    if len(present) == 1:
        issue(Doubt("one level", f"{{about}} has only the level {present[0]!r}.", "", [e.text]))
    # What is made from one category keeps that category's order.
    own = [scope.columns[name].levels or () for name in e.columns]
    first = (*(seen[0].levels or ()), *(own[0] if len(own) == 1 else ()))
    known = set(present)
    return tuple(dict.fromkeys([*(level for level in first if level in known), *present]))


def labels_of(product: Sequence[Column]) -> list[Any]:
    """Of each row's group."""
    if len(product) == 1:
        return product[0].labels
    rows = list(zip(*(column.labels for column in product), strict=True))
    names = {parts: ":".join(map(repr, parts)).replace("'", "") for parts in set(rows)}
    if len(set(names.values())) < len(names):
        raise ValueError("two groups get one name, as their labels hold colons. Recode them.")
    return [names[parts] for parts in rows]


class Coding:
    """The levels are learnt from the data, at values of alpha across its prior."""

    def __init__(
        self, products: Sequence[Product], scopes: Sequence[Scope], name: str = ""
    ) -> None:
        """`name` tells its choices from those of the formula's other codings."""
        self.products = products
        self._levels: dict[str, tuple[Any, ...]] = {}
        self._names: dict[str, tuple[str, ...]] = {}
        self._flags: set[str] = set()
        for e in {e.text: e for product in products for e in product}.values():
            seen = across(functools.partial(_finite, e), scopes, e.parameters)
            if seen[0].is_factor:
                levels = functools.partial(_levels, e, seen, scopes[0])
                self._levels[e.text] = scopes[0].chosen(f"levels of {name}{e.text}", levels)
            self._names[e.text] = tuple(map(str, self._levels.get(e.text, seen[0].names)))
            self._flags |= {e.text} if seen[0].kind == "flag" else set()
        self._dropped = scopes[0].chosen(f"contrasts of {name}terms", self._contrasts)
        width = sum(
            math.prod(len(self._names[e.text]) - first for e, first in zip(p, own, strict=True))
            for p, own in zip(products, self._dropped, strict=True)
        )
        within_limit(width, "formula has {} fixed columns", _MEND)
        n = scopes[0].n_rows
        require_memory(
            6.0 * width * (n + min(n, width)), f"A formula with {width:,} fixed columns", _MEND
        )
        self.labels = [self._labels(i) for i in range(len(products))]

    def _contrasts(self) -> list[list[int]]:
        """For each factor of each product: 1 if its first level is left out, and otherwise 0."""
        return [[int(is_spanned) for is_spanned in own] for own in self._spanned(self._levels)]

    def _spanned(self, factors: Collection[str]) -> Iterator[list[bool]]:
        """For each factor of each product: whether earlier products span the rest of it."""
        earlier: dict[frozenset[str], set[frozenset[str]]] = {}  # their factors, by their numbers
        for product in self.products:
            texts = frozenset(e.text for e in product)
            numeric = frozenset(text for text in texts if text not in factors)
            alike, own = earlier.setdefault(numeric, set()), texts - numeric
            yield [
                e.text in own
                and ((rest := own - {e.text}) in alike or any(rest <= other for other in alike))
                for e in product
            ]
            alike.add(own)

    def lone_flags(self) -> Iterator[tuple[int, Expression]]:
        """Each product and flag of it where R would give False a column too."""
        spanned = self._spanned({*self._levels, *self._flags})
        for i, (product, own) in enumerate(zip(self.products, spanned, strict=True)):
            for e, is_spanned in zip(product, own, strict=True):
                if e.text in self._flags and not is_spanned:
                    yield i, e

    def flag_doubt(self, i: int, flag: Expression) -> Doubt:
        finding = (
            "True and False are 1 and 0, so {about} has no effect where "
            f"{flag.text} is False. R would fit one."
        )
        mend = f"For that, write C({flag.text}); to keep this, as.numeric({flag.text})."
        return Doubt("flag", finding, mend, [name_of(self.products[i])])

    def _labels(self, i: int) -> list[str]:
        each = [
            [
                f"{e.text}[{name}]" if name or e.text in self._levels else e.text
                for name in self._names[e.text][first:]
            ]
            for e, first in zip(self.products[i], self._dropped[i], strict=True)
        ]
        return [":".join(parts) or "Intercept" for parts in itertools.product(*each)]

    def _columns(self, e: Expression, scope: Scope) -> Array:
        value = scope.column(e)
        with blaming(e.text):
            if (levels := self._levels.get(e.text)) is None:
                if value.is_factor:
                    raise ValueError("it holds text here, but numbers in the data.")
                numbers = value.numbers.reshape(scope.n_rows, -1)
                return numbers if scope.may_overflow else np.asarray(matrix(numbers, "it"))
            codes = encode(value.labels, levels, "it", f"The data have {list(levels)[:20]}.")
        return 1.0 * (codes[:, None] == np.arange(len(levels)))

    def block(self, i: int, scope: Scope, without: Expression | None = None) -> Array:
        """(n, k), of product i."""
        block = None
        for e, first in zip(self.products[i], self._dropped[i], strict=True):
            if e is not without:
                own = scope.once(
                    (self, e.text), e.parameters, functools.partial(self._columns, e, scope)
                )
                own = own[:, first:]
                block = (
                    own
                    if block is None
                    else (block[:, :, None] * own[:, None]).reshape(scope.n_rows, -1)
                )
        return np.ones((scope.n_rows, 1)) if block is None else block

    def loadings(self, i: int, scope: Scope, part: Expression, row: int) -> Array:
        """(j, k): how the columns of product i are made, in one row, of the j of one part."""
        factors: Iterator[Any] = (
            np.eye(len(self._names[e.text]))
            if e.text == part.text
            else self._columns(e, scope)[[row], first:]
            for e, first in zip(self.products[i], self._dropped[i], strict=True)
        )
        return np.asarray(functools.reduce(lambda a, b: np.kron(a, b), factors))

    def columns(self, scope: Scope, chosen: Sequence[int] | None = None) -> Array:
        blocks = [
            self.block(i, scope) for i in (range(len(self.products)) if chosen is None else chosen)
        ]
        return np.hstack([np.empty((scope.n_rows, 0)), *blocks])
