"""From products of expressions to columns of numbers, with R's contrasts."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from boss_asktell._base.types import Array

from ..lgm._checks import matrix, require_memory
from ..lgm._levels import encode, in_order, read_labels
from .expressions import Expression, Scope, across, blaming
from .formula import Product
from .functions import Block, Factor

_LOOKS_NUMERIC = re.compile(r"\s*[-+]?[\d.,]*\d([-/:T ,.e]\d+)*\s*")


def tidy(values: Any) -> list[Any]:
    """As labels: 308.0 is 308."""
    labels = read_labels(values, "it")
    return [int(v) if isinstance(v, float) and v.is_integer() else v for v in labels]


def evaluate(expression: Expression, scope: Scope) -> Factor | Block:
    value = expression(scope)
    if not isinstance(value, Factor | Block):
        array = np.asarray(value)
        if array.dtype.kind in "OUS":
            value = Factor(array)
        elif array.ndim == 2:
            value = Block(array, tuple(map(str, range(array.shape[1]))))
        else:
            value = Block(np.full(scope.n_rows, array) if array.ndim == 0 else array, ("",))
    with blaming(expression.text):
        if len(value.labels if isinstance(value, Factor) else value.values) != scope.n_rows:
            raise ValueError(f"it must give one value for each of the {scope.n_rows} rows.")
        if isinstance(value, Block):
            return Block(matrix(value.values, "it"), value.names)
        own = [scope.orders.get(name, ()) for name in expression.columns]
        return Factor(tidy(value.labels), (*value.order, *(own[0] if len(own) == 1 else ())))


class Coding:
    """The levels are learnt from the data, at values of alpha across its prior."""

    def __init__(self, products: Sequence[Product], scopes: Sequence[Scope]) -> None:
        self.products, self.notes = products, []
        self._levels: dict[str, tuple[Any, ...]] = {}
        self._names: dict[str, tuple[str, ...]] = {}
        for expression in {e.text: e for product in products for e in product}.values():
            seen = across(functools.partial(evaluate, expression), scopes, expression.parameters)
            if isinstance(first := seen[0], Block):
                self._names[expression.text] = first.names
                continue
            present = in_order(label for v in seen if isinstance(v, Factor) for label in v.labels)
            if expression.function in ("C", "factor"):
                reference = expression(scopes[0]).order
                with blaming(expression.text):
                    encode([*reference, *present], present, "reference", "Name one in the data.")
            elif all(isinstance(v, str) and _LOOKS_NUMERIC.fullmatch(v) for v in present):
                self.notes.append(
                    f"{expression.text} is text that looks like numbers or dates, so it is a "
                    f"factor of {len(present)} levels. Convert it, or write C(...) to keep it so."
                )
            if len(present) == 1:
                self.notes.append(f"{expression.text} has only the level {present[0]!r}.")
            levels = tuple(dict.fromkeys([*(v for v in first.order if v in present), *present]))
            self._levels[expression.text], self._names[expression.text] = (
                levels,
                tuple(map(str, levels)),
            )
        self._dropped = self._references()
        self.labels = [self._labels(i) for i in range(len(products))]
        width = sum(map(len, self.labels))
        require_memory(
            6.0 * width * scopes[0].n_rows,
            f"A formula with {width:,} fixed columns",
            "Make a factor of many levels a group, as in (1 | g).",
        )

    def _references(self) -> list[list[int]]:
        """1 for each factor that loses its first level: the rest of its product is there."""
        earlier: list[set[str]] = []
        found = []
        for product in self.products:
            texts = [expression.text for expression in product]

            def is_spanned(rest: set[str]) -> bool:
                return any(rest <= other and other - rest <= set(self._levels) for other in earlier)

            found.append([int(t in self._levels and is_spanned(set(texts) - {t})) for t in texts])
            earlier.append(set(texts))
        return found

    def _labels(self, i: int) -> list[str]:
        each = [
            [
                f"{e.text}[{name}]" if name or e.text in self._levels else e.text
                for name in self._names[e.text][first:]
            ]
            for e, first in zip(self.products[i], self._dropped[i], strict=True)
        ]
        return [":".join(parts) or "Intercept" for parts in itertools.product(*each)]

    def _columns(self, expression: Expression, scope: Scope) -> Array:
        if isinstance(value := evaluate(expression, scope), Block):
            if expression.text in self._levels:
                value = Factor(tidy(value.values[:, 0]))
            else:
                return value.values
        with blaming(expression.text):
            if (levels := self._levels.get(expression.text)) is None:
                raise ValueError("it holds text here, but numbers in the data.")
            codes = encode(value.labels, levels, "it", f"The data have {list(levels)[:20]}.")
        return 1.0 * (codes[:, None] == np.arange(len(levels)))

    def block(self, i: int, scope: Scope) -> Array:
        """(n, k), of product i."""
        block = np.ones((scope.n_rows, 1))
        for e, first in zip(self.products[i], self._dropped[i], strict=True):
            own = scope.once(
                (self, e.text), e.parameters, functools.partial(self._columns, e, scope)
            )
            block = (block[:, :, None] * own[:, None, first:]).reshape(scope.n_rows, -1)
        return block

    def columns(self, scope: Scope, chosen: Sequence[int] | None = None) -> Array:
        blocks = [
            self.block(i, scope) for i in (range(len(self.products)) if chosen is None else chosen)
        ]
        return np.hstack([np.empty((scope.n_rows, 0)), *blocks])
