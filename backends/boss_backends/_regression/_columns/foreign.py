"""Calls to code that is not ours. It gets copies, as plain arrays, and may look at any row."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from boss_asktell._base.types import Indices, Mask

from .column import Column, joined
from .reading import read
from .times import pandas

_EXTREMES = {max: "maximum", np.max: "maximum", np.amax: "maximum", np.nanmax: "maximum"}
_EXTREMES |= {min: "minimum", np.min: "minimum", np.amin: "minimum", np.nanmin: "minimum"}


def mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """Through lists, tuples and dicts."""
    if type(value) in (list, tuple):
        return type(value)(mapped(item, change) for item in value)
    if type(value) is dict:
        return {key: mapped(item, change) for key, item in value.items()}
    return change(value)


def columns_in(value: Any) -> list[Column]:
    mapped(value, (items := list[Any]()).append)
    return [item for item in items if isinstance(item, Column)]


def as_column(value: Any, n_rows: int, *, of_labels: bool = False) -> Any:
    """A Column if it has a value for each row, and otherwise itself.

    With `of_labels` it came from a factor, so numbers held as objects are labels still.
    """
    shape = getattr(value, "shape", (len(value),) if type(value) is list else ())
    if isinstance(value, Column) or shape[:1] != (n_rows,) or len(shape) > 2:
        return value
    array = np.asarray(value)
    if array.ndim == 2 and array.dtype.kind in "biuf":
        names = getattr(value, "columns", range(array.shape[1]))
        return Column("number", array.astype(float), names=tuple(map(str, names)))
    if array.ndim == 2:
        return value
    if array.dtype.kind in "bf" and not hasattr(value, "iloc") and not hasattr(value, "categories"):
        return (
            Column("flag", array) if array.dtype == bool else Column("number", array.astype(float))
        )
    found = read(pandas().Series(getattr(value, "array", value)))
    if of_labels and array.dtype == object and found.kind == "number":
        return Column("factor", found.mapped({v: v for v in found.present}), found.missing)
    return found


def unknown_rows(column: Column) -> Mask:
    """Those that are missing, or NaN."""
    lacking = np.zeros(len(column), dtype=bool) if column.missing is None else column.missing
    return (
        lacking
        if column.is_factor
        else lacking | np.isnan(column.numbers).reshape(len(column), -1).any(axis=1)
    )


def _agree(a: Column, b: Any) -> Mask:
    """By row."""
    if not isinstance(b, Column) or a.values.shape != b.values.shape:
        return np.zeros(len(a), dtype=bool)
    if a.is_factor or b.is_factor:
        return np.array([x == y for x, y in zip(a.labels, b.labels, strict=True)])
    slack = 1e-9 * np.abs(a.numbers[np.isfinite(a.numbers)]).max(initial=0)
    same = np.isclose(a.numbers, b.numbers, rtol=0, atol=slack, equal_nan=True)
    return np.asarray(same.reshape(len(a), -1).all(axis=1))


@attrs.frozen(eq=False, slots=False)
class Call:
    function: Callable[..., Any]
    values: Sequence[Any]
    options: Mapping[str, Any]

    @cached_property
    def columns(self) -> list[Column]:
        return columns_in([self.values, self.options])

    def refuse_mistakes(self) -> None:
        name = next((v for f, v in _EXTREMES.items() if f is self.function), None)
        is_vector = any(isinstance(v, Column) and v.values.ndim == 1 for v in self.values)
        if name and is_vector and len(self.values) > 1:
            raise ValueError(
                f"{name[:3]} gives one number for all the rows. Row by row, write {name}(a, b)."
            )

    def on(self, columns: Sequence[Column], n_rows: int) -> Any:
        """With these in the places of its own columns."""
        replacements = iter(columns)

        def plain(value: Any) -> Any:
            if isinstance(value, Column):
                return next(replacements).as_array()
            return (
                value.copy() if isinstance(value, np.ndarray) or hasattr(value, "iloc") else value
            )

        result = self.function(
            *mapped(list(self.values), plain), **mapped(dict(self.options), plain)
        )
        return as_column(result, n_rows, of_labels=any(c.is_factor for c in columns))

    def _complete(self) -> Indices:
        return np.flatnonzero(~np.any([unknown_rows(c) for c in self.columns], axis=0))

    def _samples(self, result: Column) -> Iterator[Indices]:
        """Sets of rows on which a lag, a rank, a mean or a bin would come out otherwise."""
        rows, rng = self._complete(), np.random.default_rng(0)
        yield from (rows[::-2], rng.permutation(rows), rng.choice(rows, len(rows) + 1))
        for column in (*self.columns, result):
            if not column.is_factor:
                ranked = rows[np.argsort(column.numbers.reshape(len(column), -1)[rows, 0])]
                yield from (*np.array_split(ranked, 3), ranked[[0, 0]], ranked[[-1, -1]])
        yield from rng.choice(rows, (4, 2))

    def is_rowwise(self, result: Column) -> bool:
        """Whether each row of its result on the data depends on that row alone."""
        if not self.columns or not len(self._complete()):
            return False
        # Whatever it raises on some rows alone shows that it needs the others.
        with contextlib.suppress(Exception):
            return all(
                _agree(result[rows], self.on([c[rows] for c in self.columns], len(rows))).all()
                for rows in self._samples(result)
                if len(rows) > 1
            )
        return False

    def extends(self, result: Column, new: Call, new_result: Any) -> bool:
        """Whether the data's rows and the new ones give together what they give apart."""
        if not isinstance(new_result, Column):
            return False
        rows = self._complete()
        both = [joined(a[rows], b) for a, b in zip(self.columns, new.columns, strict=True)]
        apart = joined(result[rows], new_result)
        return bool(_agree(apart, self.on(both, len(apart))).all())

    def lacking(self, result: Column) -> Mask:
        """If it looks at other rows: those whose result is unknown, or rests on their own gap."""
        own = np.any([unknown_rows(c) for c in self.columns], axis=0) if self.columns else False
        if not np.any(own) or not len(rows := self._complete()):
            return unknown_rows(result) | own
        moved = np.zeros(len(result), dtype=bool)
        for filler in rows[[0, len(rows) // 2, -1]]:
            filled = [c[np.where(unknown_rows(c), filler, np.arange(len(c)))] for c in self.columns]
            moved |= ~_agree(result, self.on(filled, len(result)))
        return np.asarray(unknown_rows(result) | (moved & own))
