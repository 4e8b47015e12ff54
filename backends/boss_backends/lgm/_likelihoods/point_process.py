"""A Poisson point process on a polygon."""

from __future__ import annotations

from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from boss_asktell._base.checks import positive
from boss_asktell._base.memory import require_memory
from boss_asktell._base.pickling import Saved
from boss_asktell._base.types import Array, Mask

from .._checks import coordinates
from .correctable import Correctable, Expected


def _moments(polygon: Array) -> tuple[float, Array]:
    """Signed area and centroid, by the shoelace formula."""
    local = polygon - polygon[0]
    following = np.roll(local, -1, axis=0)
    cross = local[:, 0] * following[:, 1] - local[:, 1] * following[:, 0]
    area = float(cross.sum() / 2)
    return area, polygon[0] + cross @ (local + following) / (6 * area or 1.0)


def _clip(polygon: Array, axis: int, low: float, high: float) -> Array:
    """The part of a polygon within a strip (Sutherland and Hodgman)."""
    for sign, limit in ((1, low), (-1, high)):
        kept = []
        for a, b in zip(polygon, np.roll(polygon, -1, axis=0), strict=True):
            above_a, above_b = sign * (a[axis] - limit), sign * (b[axis] - limit)
            if above_a >= 0:
                kept.append(a)
            if above_a * above_b < 0:
                kept.append(a + (b - a) * above_a / (above_a - above_b))
        polygon = np.reshape(kept, (-1, 2))
    return polygon


def _locate(points: Array, polygon: Array) -> tuple[Mask, Array]:
    """Whether each point is inside, and its distance from the outline."""
    inside, distance = np.zeros(len(points), dtype=bool), np.full(len(points), np.inf)
    for a, b in zip(polygon, np.roll(polygon, -1, axis=0), strict=True):
        edge, offset = b - a, points - a
        straddles = (a[1] > points[:, 1]) != (b[1] > points[:, 1])
        inside ^= straddles & ((edge[0] * offset[:, 1] > edge[1] * offset[:, 0]) == (edge[1] > 0))
        along = np.clip(offset @ edge / (edge @ edge or 1.0), 0, 1)
        distance = np.minimum(distance, np.hypot(*(offset - along[:, None] * edge).T))
    return inside, distance


def _cells(polygon: Array, spacing: float) -> tuple[Array, Array]:
    """Centroids and exact areas of a square grid's cells, cut to the polygon."""
    low = polygon.min(axis=0)
    counts = np.ceil(np.ptp(polygon, axis=0) / spacing)
    require_memory(
        20 * counts.prod(), f"A grid of {counts.prod():,.0f} cells", "Raise the spacing."
    )
    axes = [start + spacing * (np.arange(n) + 0.5) for start, n in zip(low, counts, strict=True)]
    centres = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    inside, distance = _locate(centres, polygon)
    areas = np.where(inside, spacing**2, 0.0)
    for cell in np.flatnonzero(distance < spacing / np.sqrt(2)):
        part = polygon
        for axis, centre in enumerate(centres[cell]):
            part = _clip(part, axis, centre - spacing / 2, centre + spacing / 2)
        area, centres[cell] = _moments(part) if len(part) >= 3 else (0.0, centres[cell])
        areas[cell] = abs(area)
    kept = areas > 1e-9 * spacing**2
    return centres[kept], areas[kept]


@attrs.frozen(eq=False, slots=False, init=False)
class PointProcess(Saved, Correctable):
    """(n, 2) points with intensity exp(eta), seen within a polygon `window` given by its corners.

    log p = sum of eta at the points - integral of exp(eta) over the window. The integral uses a
    grid of the given `spacing`. Build every term at `locations`: the points, then the grid.
    `areas` holds each location's weight in the integral, which is 0 for the points.
    """

    locations: Array
    areas: Array
    _log_concave: ClassVar[bool] = True

    def __init__(self, points: ArrayLike, window: ArrayLike, *, spacing: float) -> None:
        events, polygon = coordinates(points, "points"), coordinates(window, "window")
        if len(polygon) < 3 or _moments(polygon)[0] == 0:
            raise ValueError("window must list three or more corners, in order round an area.")
        inside, distance = _locate(events, polygon)
        stray = np.flatnonzero(~inside & (distance > 1e-9 * np.ptp(polygon)))
        if len(stray):
            raise ValueError(
                f"points has {len(stray)} outside the window, the first in row {stray[0]} at "
                f"{events[stray[0]].tolist()}. Drop them, or widen the window."
            )
        centres, areas = _cells(polygon, positive(spacing, "spacing"))
        if not np.isclose(areas.sum(), abs(_moments(polygon)[0]), rtol=1e-6, atol=0):
            raise ValueError("window crosses itself. List its corners in order round the outline.")
        self.__attrs_init__(np.vstack([events, centres]), np.append(np.zeros(len(events)), areas))

    @property
    def n_rows(self) -> int:
        return len(self.areas)

    def log_density(self, eta: Array, **hyperparameters: float) -> float:
        return float(eta[self.areas == 0].sum() - self.areas @ np.exp(np.minimum(eta, 300)))

    def derivatives(self, eta: Array, **hyperparameters: float) -> tuple[Array, Any]:
        expected = self.areas * np.exp(np.minimum(eta, 300))
        return (self.areas == 0) - expected, expected

    def _expected(self, eta: Array, variances: Array, **hyperparameters: float) -> Expected:
        gradient, expected = self.derivatives(eta + variances / 2)
        return eta[self.areas == 0].sum() - expected.sum(), gradient, expected

    def inverse_link(self, eta: Array) -> Array:
        return np.exp(eta)

    def _first_guess(self) -> Array:
        return np.full(self.n_rows, np.log(((self.areas == 0).sum() + 0.5) / self.areas.sum()))
