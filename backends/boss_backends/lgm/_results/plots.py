"""Curves with bands, and maps."""

from __future__ import annotations

from typing import Any

import numpy as np

from boss_asktell._base.labels import warn_of_indexes
from boss_asktell._base.plotting import axes_or_new, literal
from boss_asktell._base.types import Array

from .._checks import coordinates


def curve(
    x: Any, median: Array, band: tuple[Array, Array], data: Any, label: str | None, ax: Any
) -> Any:
    ax, x = axes_or_new(ax), np.asarray(x)
    if x.shape != median.shape:
        raise ValueError(
            f"x must hold the {len(median)} places of this estimate; got shape {x.shape}."
        )
    order, (low, high) = np.argsort(x, kind="stable"), band
    if data is not None:
        warn_of_indexes(**dict(zip(("data's x", "data's y"), data, strict=False)))
        ax.plot(*map(np.asarray, data), ".", color="0.45", markersize=2.5, zorder=1)
    (line,) = ax.plot(
        x[order], median[order], linewidth=1.1, zorder=3, label=label and literal(label)
    )
    ax.fill_between(
        x[order], low[order], high[order], color=line.get_color(), alpha=0.3, linewidth=0, zorder=2
    )
    return ax


def field(
    values: Array, locations: Any, points: Any, label: str, ax: Any, *, probability: bool = False
) -> Any:
    ax, places = axes_or_new(ax), coordinates(locations, "locations")
    if len(places) != len(values):
        raise ValueError(
            f"locations must hold the {len(values)} places of this estimate; got {len(places)}."
        )
    # The scale ends at the next round number, so that a faint peak can be read.
    top = next(end for end in (0.05, 0.1, 0.2, 0.5, np.inf) if values.max() <= end)
    top = min(top, 1)
    style = {"levels": np.linspace(-1e-9, top + 1e-9, 21), "cmap": "magma_r"}
    filled = ax.tricontourf(*places.T, values, **(style if probability else {"levels": 20}))
    ticks = np.linspace(0, top, 6) if probability else None
    ax.figure.colorbar(filled, ax=ax, label=label, ticks=ticks)
    if points is not None:
        ax.plot(
            *coordinates(points, "points").T,
            "o",
            color="white",
            markeredgecolor="black",
            markersize=3,
            markeredgewidth=0.4,
        )
    ax.set_aspect("equal")
    return ax
