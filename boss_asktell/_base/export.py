"""Hand draws to ArviZ, in either of its interfaces."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .checks import optional_import
from .types import Array


def _allowed(name: str) -> str:
    return name.replace("/", "÷")  # a slash is a path in a DataTree, and in NetCDF


def to_arviz(
    groups: Mapping[str, Mapping[str, Array]],
    axes: Mapping[str, tuple[str, Any]] | None = None,
) -> Any:
    """One chain of (n,) or (n, m) draws. `axes` gives the latter's dimension and its labels."""
    arviz = optional_import("arviz", "arviz")
    if reserved := {"chain", "draw"} & set(groups["posterior"]):
        raise ValueError(
            f"ArviZ reserves the names {sorted(reserved)}. Use to_pandas(), or rename the "
            "parameters."
        )
    data = {
        group: {
            _allowed(name): values if group == "observed_data" else values[None]
            for name, values in variables.items()
        }
        for group, variables in groups.items()
    }
    labels = {
        "coords": {_allowed(axis): list(values) for axis, values in (axes or {}).values()},
        "dims": {_allowed(name): [_allowed(axis)] for name, (axis, _) in (axes or {}).items()},
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**data, **labels)
    return arviz.from_dict(data, **labels)
