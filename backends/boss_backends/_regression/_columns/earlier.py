"""Functions of a row's earlier rows. `series` tells apart several whole series in one frame."""

from __future__ import annotations

from typing import Any

import numpy as np

from boss_asktell._base.types import Indices

from .column import Column


def as_rows(x: Any) -> Column:
    if not isinstance(x, Column):
        raise ValueError("it needs a column, and not one value.")
    return x


def _groups(n: int, by: Any, series: Indices | None) -> tuple[Indices, list[Any]]:
    """Each row's; and the masks of the rows that have none."""
    keys = [] if by is None else list(map(as_rows, by if isinstance(by, list | tuple) else [by]))
    labels = [key.labels for key in keys] + ([] if series is None else [series.tolist()])
    first, groups = dict[Any, int](), np.zeros(n, dtype=np.intp)
    if labels:
        groups[:] = [first.setdefault(key, len(first)) for key in zip(*labels, strict=True)]
    return groups, [key.missing for key in keys]


def lag(x: Any, k: Any = 1, *, by: Any = None, series: Indices | None) -> Column:
    """The value k rows earlier in the frame, among rows with the same `by`; later if k < 0."""
    if isinstance(k, Column) or k % 1:
        raise ValueError("k must be a whole number. If it is in alpha, list it in integer=.")
    groups, unknown = _groups(n := len(x := as_rows(x)), by, series)
    order = np.argsort(groups, kind="stable")
    earlier = np.argsort(order) - int(np.clip(k, -n, n))
    source = order[earlier.clip(0, n - 1)]
    lacking = (earlier < 0) | (earlier >= n) | (groups[source] != groups)
    return x[source].lacking(lacking, *unknown)


def carryover(x: Any, decay: Any, by: Any = None, *, series: Indices | None) -> Column:
    """x + decay * lag(x, 1) + decay^2 * lag(x, 2) + ..., back to the first row of its `by`.

    A missing value leaves every later one of its group unknown.
    """
    if isinstance(decay, Column) or np.ndim(decay) or not 0 <= decay <= 1:
        raise ValueError("decay must be one number from 0 to 1. If it is in alpha, bound it so.")
    groups, unknown = _groups(len(x := as_rows(x)), by, series)
    if x.is_factor or x.values.ndim > 1:
        raise ValueError("x must be one column of numbers.")
    order = np.argsort(groups, kind="stable")
    sums, groups, reach = 1.0 * x.numbers[order], groups[order], 1
    if x.missing is not None:
        sums[x.missing[order]] = np.nan
    while (same := groups[reach:] == groups[:-reach]).any():  # each pass doubles the lags summed
        sums[reach:] += np.where(same, decay**reach * sums[:-reach], 0)
        reach *= 2
    found = sums[np.argsort(order)]
    return Column("number", found).lacking(np.isnan(found), *unknown)


OF_EARLIER_ROWS = lag, carryover
