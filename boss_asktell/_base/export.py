"""Hand draws to ArviZ, in either of its interfaces."""

from __future__ import annotations

import datetime
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from .checks import optional_import
from .types import Array

_RESERVED = ("chain", "draw")


def _unused(name: str, taken: Collection[str]) -> str:
    name = name.replace("/", "÷")  # a slash is a path in a DataTree, and in NetCDF
    while name in taken:
        name += "_"
    return name


def _storable(labels: Any) -> Any:
    """NetCDF holds numbers, text and dates of no zone, and only one kind in a coordinate."""
    kinds = {type(label) for label in labels}
    if all(issubclass(kind, datetime.datetime) for kind in kinds) and not any(
        v.tzinfo for v in labels
    ):
        return list(labels)
    is_plain = (
        kinds <= {int, float}
        and np.asarray(labels).tolist() == list(labels)
        and np.asarray(labels).dtype != object
    )
    return list(labels if is_plain else map(str, labels))


def to_arviz(
    groups: Mapping[str, Mapping[str, Array]],
    axes: Mapping[str, tuple[str, Any]] | None = None,
) -> Any:
    """One chain of (n,) or (n, m) draws. `axes` gives the latter's dimension and its labels.

    A name that ArviZ reserves gains an underscore, and so does a dimension named like a variable.
    """
    arviz, axes = optional_import("arviz", "arviz"), axes or {}
    given = list(dict.fromkeys(name for variables in groups.values() for name in variables))
    names: dict[str, str] = {}
    for name in given:
        names[name] = _unused(name, {*_RESERVED, *names.values(), *set(given) - {name}})
    dimensions = {axis: _unused(axis, names.values()) for axis, _ in axes.values()}
    data = {
        group: {
            names[name]: values if group == "observed_data" else values[None]
            for name, values in variables.items()
        }
        for group, variables in groups.items()
    }
    labels = {
        "coords": {dimensions[axis]: _storable(values) for axis, values in axes.values()},
        "dims": {names[name]: [dimensions[axis]] for name, (axis, _) in axes.items()},
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**data, **labels)
    return arviz.from_dict(data, **labels)
