"""Inputs are paired by position. Warn where their pandas indexes say otherwise."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .doubts import Doubt, issue


def row_labels(value: Any) -> Any:
    """The index of a Series or a DataFrame, as an array; None for anything else."""
    return np.asarray(value.index) if hasattr(value, "iloc") else None


def _agree(a: Any, b: Any) -> bool:
    if a.dtype == object or b.dtype == object:  # as text, since pandas' NA has no truth value
        return list(map(str, a)) == list(map(str, b))
    return bool(np.array_equal(a, b, equal_nan=True))


def warn_if_unaligned(labels: Mapping[str, Any]) -> None:
    """`labels` are `row_labels` by the argument's name. Unequal lengths are refused elsewhere."""
    known = [(name, index) for name, index in labels.items() if index is not None]
    for name, index in known[1:]:
        if len(index) == len(known[0][1]) and not _agree(index, known[0][1]):
            finding = (
                f"The pandas indexes of {known[0][0]} and {name} disagree, but their rows are "
                "paired by position."
            )
            mend = "Align them with .loc or .reindex; or, if position is meant, pass .to_numpy()."
            issue(Doubt("indexes", finding, mend), stacklevel=3)
            return


def warn_of_indexes(**values: Any) -> None:
    warn_if_unaligned({name: row_labels(value) for name, value in values.items()})
