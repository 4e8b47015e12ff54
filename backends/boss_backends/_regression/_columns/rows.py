"""The rows and the value of alpha at which a formula is evaluated, and what is kept of that."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from boss_asktell._base.types import Indices, T

from .._language.expression import Expression
from .column import Column
from .foreign import as_column
from .times import Clock

OPTIONAL = "optional columns"  # among the choices


class Intermediate(np.ndarray):
    """Made from columns, but not by row: as np.diff(x), whose length is no sign that it is."""


@attrs.frozen(eq=False)
class Rows:
    may_overflow: ClassVar[bool] = False  # whether a value that is not finite is no error
    columns: Mapping[str, Column]
    size: int  # the rows of those
    rows: Indices | None = None  # that are kept, if not all
    alpha: Mapping[str, float] = attrs.Factory(dict)
    data: Any = None  # for new rows: what the model was fitted to
    whole: tuple[Any, Indices] | None = None  # for complete rows: what they were cut from
    kept: dict[Any, Any] = attrs.Factory(dict)  # what does not depend on alpha
    choices: dict[str, Any] = attrs.Factory(dict)  # see `chosen`
    series: Indices | None = None  # for new rows that are whole series: which one each is in
    _at_alpha: dict[Any, Any] = attrs.field(factory=dict, init=False)

    @property
    def n_rows(self) -> int:
        return self.size if self.rows is None else len(self.rows)

    def at(self, alpha: Mapping[str, float]) -> Self:
        return attrs.evolve(self, alpha=alpha, data=self.data and self.data.at(alpha))

    def once(self, key: Any, varies: Any, make: Callable[[], T]) -> T:
        store = self._at_alpha if varies else self.kept
        if key not in store:
            store[key] = make()
        return store[key]

    def chosen(self, name: str, choose: Callable[[], T]) -> T:
        """A choice that the data decide, such as a factor's levels, as plain data.

        It is made when the model is built, and saved with it, so no later rule can change it.
        """
        if name not in self.choices:
            self.choices[name] = choose()
        return self.choices[name]

    def own(self, name: str) -> Column:
        """A column, at the rows that are kept."""
        return self.once((name,), False, lambda: self._cut(self.columns[name]))

    def new_rows(self, columns: Mapping[str, Column], n_rows: int) -> Self:
        return type(self)(columns, n_rows, alpha=self.alpha, data=self)

    def some_rows(self, rows: Any, changed: Mapping[str, Any] | None = None) -> Self:
        """Of the data, as if they were new; with other numbers in some columns."""
        columns = {name: self.own(name)[rows] for name in self.columns}
        for name, values in (changed or {}).items():
            like = columns[name]
            columns[name] = Column(
                "number" if like.is_factor else like.kind, values, zone=like.zone
            )
        return self.new_rows(columns, len(rows))

    def clock(self, e: Expression) -> Clock:
        known = (self.data or self).columns
        return self.once((e.whole, "clock"), False, lambda: Clock.within([e], known))

    def by_row(self, value: Any) -> Column:
        """One of `arguments` that must hold a value for each row; or one for all."""
        if not isinstance(value, Column):
            value = np.full(self.size, value) if np.ndim(value) == 0 else value
            value = self._cut(self._by_row(value))
        if not isinstance(value, Column):
            raise ValueError(f"it needs one value for each of the {self.size} rows.")
        return value

    def _cut(self, value: Any) -> Any:
        return value[self.rows] if isinstance(value, Column) and self.rows is not None else value

    @property
    def complete(self) -> Indices:
        """The rows that are kept, and complete in every column that a row cannot do without."""
        return self.complete_in(frozenset())

    @property
    def optional(self) -> Collection[str]:
        """The columns whose missing values need not leave a row without a value."""
        return self.choices.get(OPTIONAL, ())

    def complete_in(self, also: frozenset[str]) -> Indices:
        """As `complete`, and in those columns too."""
        spared = frozenset(self.optional) - also

        def find() -> Indices:
            rows = np.arange(self.size) if self.rows is None else self.rows
            needed = (c for name, c in self.columns.items() if name not in spared)
            gaps = [c.missing[rows] for c in needed if c.missing is not None]
            return rows[~np.any(gaps, axis=0)] if gaps else rows

        return self.once(("seen", spared), False, find)

    def _by_row(self, value: Any) -> Any:
        """An array of the user's may have every row, or only the complete ones."""
        value = as_column(value, self.size)
        if isinstance(value, Column | Intermediate) or self.data is not None:
            return value
        return self._spread(as_column(value, len(self.complete)), self.complete)

    def _spread(self, value: Any, rows: Indices) -> Any:
        """From those rows to all."""
        if not isinstance(value, Column):
            return value
        places = np.full(self.size, -1)
        places[rows] = range(len(rows))
        return value[places].lacking(places < 0)
