"""Labels of groups, and their codes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from boss_asktell._base.types import Indices


def read_labels(value: Any, name: str) -> list[Any]:
    array = np.atleast_1d(np.asarray(value, dtype=object))
    if array.ndim != 1 or not len(array):
        raise ValueError(f"{name} must hold one label a row, shape (n,); got shape {array.shape}.")
    labels = [label.item() if isinstance(label, np.generic) else label for label in array.tolist()]
    for row, label in enumerate(labels):
        # NaN and NaT differ from themselves, and pandas' NA is not even sure of that.
        if label is None or (label == label) is not True:
            raise ValueError(f"{name} is missing (NaN) in row {row}. Fill in or drop such rows.")
    return labels


def in_order(labels: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(sorted(set(labels), key=lambda label: (isinstance(label, str), label)))


def encode(value: Any, levels: Sequence[Any], name: str, mend: str) -> Indices:
    position = {level: i for i, level in enumerate(levels)}
    try:
        return np.array([position[label] for label in read_labels(value, name)], dtype=np.intp)
    except KeyError as error:
        raise ValueError(f"{name} has the unknown level {error.args[0]!r}. {mend}") from None


def read_groups(groups: Any, levels: Any, mend: str) -> tuple[tuple[Any, ...], Indices]:
    """The levels, sorted unless they are given, and each row's place among them."""
    names = (
        in_order(read_labels(groups, "groups"))
        if levels is None
        else tuple(dict.fromkeys(read_labels(levels, "levels")))
    )
    return names, encode(groups, names, "groups", mend)
