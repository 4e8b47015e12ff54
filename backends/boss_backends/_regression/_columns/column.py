"""A value for each row, which knows what kind of thing it is."""

from __future__ import annotations

import re
from functools import cached_property
from typing import Any, Literal

import attrs
import numpy as np

from boss_asktell._base.types import Array, Mask

from ...lgm._levels import in_order
from .._language.names import NUMBER

Kind = Literal["number", "flag", "factor", "ordered", "date", "duration"]
LARGEST_EXACT = 2**53  # whole number that a float holds


def as_number(label: Any) -> int | float | None:
    """What a label says, if that is a number. A whole one keeps every digit."""
    if not isinstance(label, str):
        return label if isinstance(label, int | float) else None
    if re.fullmatch(r"\s*[-+]?\d{1,40}\s*", label):
        return int(label)
    return tidy(float(label)) if re.fullmatch(rf"\s*[-+]?{NUMBER}\s*", label) else None


def tidy(label: Any) -> Any:
    """308.0 is 308."""
    label = label.item() if isinstance(label, np.generic) else label
    return int(label) if isinstance(label, float) and label.is_integer() else label


def objects(labels: Any) -> Any:
    return np.fromiter(labels, dtype=object)


@attrs.frozen(eq=False, slots=False)
class Column:
    """Dates count in days from 1970 in UTC, as in R, and durations in days."""

    kind: Kind
    values: Any  # (n,) floats, booleans or labels; or (n, k) floats
    missing: Mask | None = None  # the rows whose values mean nothing
    levels: tuple[Any, ...] | None = None  # of a category, those that come first; None for text
    zone: Any = None  # of dates
    exact: Any = None  # (n,) Python integers, where floats would lose digits
    names: tuple[str, ...] = ("",)  # of k columns
    reference: Any = None  # a level that the user named, so that the data must have it
    quarters: str | None = None  # of periods whose year is not the calendar's, such as "Q-MAR"
    may_be_days: bool = False  # of numbers: whether new rows may give them as durations

    def __len__(self) -> int:
        return len(self.values)

    @property
    def ndim(self) -> int:
        """Without it, NumPy would find out by taking every row in turn."""
        return int(self.values.ndim)

    def __getitem__(self, rows: Any) -> Column:
        missing, exact = (None if v is None else v[rows] for v in (self.missing, self.exact))
        missing = missing if missing is not None and missing.any() else None
        return attrs.evolve(self, values=self.values[rows], missing=missing, exact=exact)

    @property
    def is_factor(self) -> bool:
        return self.kind in ("factor", "ordered")

    @cached_property
    def labels(self) -> list[Any]:
        """Numbers are labels too."""
        if self.values.ndim > 1 and self.values.shape[1] > 1:
            raise ValueError("labels must be one column.")
        values = (self.values if self.exact is None else self.exact).ravel().tolist()
        return values if self.is_factor else list(map(tidy, values))

    @cached_property
    def present(self) -> tuple[Any, ...]:
        """The distinct labels, in the order of the levels."""
        found = set((self if self.missing is None else self[~self.missing]).labels)
        first = [level for level in self.levels or () if level in found]
        return tuple(dict.fromkeys([*first, *in_order(found)]))

    def mapped(self, new: dict[Any, Any]) -> Any:
        """(n,) objects: each label's entry, or None."""
        return objects(map(new.get, self.labels))

    @cached_property
    def numbers(self) -> Array:
        """NaN where missing. Flags are 1 and 0, and a category of numbers is those numbers."""
        if self.is_factor:
            if text := [v for v in self.present if not isinstance(v, int | float)]:
                raise ValueError(
                    f"it needs numbers, but has a factor with the level {text[0]!r:.40}. Convert "
                    "that column, or compare it with a level."
                )
            return np.asarray(self.mapped({v: v for v in self.present}), dtype=float)
        values = np.asarray(self.values, dtype=float)
        return values if self.missing is None else np.where(self.missing, np.nan, values.T).T

    def lacking(self, *masks: Mask | None) -> Column:
        """With those rows missing as well."""
        known = [mask for mask in (self.missing, *masks) if mask is not None and mask.any()]
        return attrs.evolve(self, missing=np.any(known, axis=0)) if known else self

    def as_array(self) -> Any:
        """A copy, for code that is not ours."""
        if self.is_factor:
            return np.where(False if self.missing is None else self.missing, None, self.values)
        if self.missing is None and self.exact is not None:
            return np.array(self.exact.tolist())
        return np.array(self.values if self.missing is None else self.numbers)


def of_numbers(labels: Any, missing: Mask | None = None) -> Column:
    """From Python numbers, with anything at the missing rows."""
    held = objects(labels) if missing is None else np.where(missing, 0, objects(labels))
    values = held.astype(float)
    is_long = (np.abs(values) >= LARGEST_EXACT).any() and all(isinstance(v, int) for v in held)
    return Column("number", values, missing, exact=held if is_long else None)


def joined(first: Column, second: Column) -> Column:
    """One below the other. Neither has a missing row."""
    if first.is_factor or second.is_factor:
        return attrs.evolve(first, values=objects([*first.labels, *second.labels]), exact=None)
    if first.exact is not None or second.exact is not None:
        return of_numbers([*first.labels, *second.labels])
    return attrs.evolve(first, values=np.concatenate([first.values, second.values]))
