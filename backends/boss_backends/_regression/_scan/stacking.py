"""Evaluate expressions at many alphas together, by stacking a copy of the rows for each."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from boss_asktell._base.types import Array, Indices

from .._columns.column import Column
from .._columns.foreign import Call, mapped
from .._columns.scope import Scope
from .._language.expression import Expression


@attrs.frozen(eq=False)
class Stacked(Scope):
    """Alpha is a column here. That is right only for what goes row by row, so check it."""

    may_overflow: ClassVar[bool] = True
    source: Any = None  # the data's scope
    picks: Any = None  # each row's place in that

    @classmethod
    def of(
        cls, data: Scope, names: Sequence[str], alphas: Array, rows: Indices | None = None
    ) -> Stacked:
        """`rows` count among those that are kept."""
        own = np.arange(data.size) if data.rows is None else data.rows
        own = own if rows is None else own[rows]
        values: Any = {
            name: Column("number", np.repeat(v, len(own)))
            for name, v in zip(names, alphas.T, strict=True)
        }
        return cls(
            data.columns,
            len(own) * len(alphas),
            None,
            values,
            source=data,
            picks=np.tile(own, len(alphas)),
        )

    def _found(self, e: Expression) -> Any:
        if e.variable and e.parameters:
            return self.alpha[e.variable]
        if e.parameters:
            return self._computed(e, e.tree)
        value = self.source._value(e)
        value = self.source._by_row(value) if isinstance(value, np.ndarray) else value
        return mapped(value, lambda v: v[self.picks] if isinstance(v, Column) else v)

    def _foreign(self, e: Expression, call: Call) -> Any:
        return call.on(call.columns, self.size)


@attrs.frozen(eq=False)
class Batch:
    """A function of a scope, (n, k), at (m, d) alphas: (m, n, k)."""

    function: Callable[[Scope], Array]
    data: Scope
    names: Sequence[str]
    is_stackable: bool = True

    @classmethod
    def checked(
        cls, function: Callable[[Scope], Array], data: Scope, names: Sequence[str], alphas: Array
    ) -> Batch:
        """Stacked, if that gives at these alphas what they give one by one."""
        stacked, apart = cls(function, data, names), cls(function, data, names, False)
        expected = apart(alphas)
        try:
            found, known = stacked(alphas), np.isfinite(expected)
            slack = 1e-9 * np.abs(expected[known]).max(initial=0)
            return stacked if np.allclose(found[known], expected[known], 1e-9, slack) else apart
        except (
            Exception
        ):  # a user's function may need alpha to be one number, and say so in any way
            return apart

    def __call__(self, alphas: Array) -> Array:
        if self.is_stackable:
            values = self.function(Stacked.of(self.data, self.names, alphas))
            return values.reshape(len(alphas), self.data.n_rows, -1)
        each: list[Any] = []
        for alpha in alphas:
            try:
                each.append(self.function(self.data.at(dict(zip(self.names, alpha, strict=True)))))
            except ValueError:  # as the exact evaluation there will
                each.append(np.full((self.data.n_rows, 1), np.nan))
        return np.array(np.broadcast_arrays(*each))
