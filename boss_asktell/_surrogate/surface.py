"""What every strategy's surrogate provides, and its peaks."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy.spatial.distance import cdist

from .._base.peaks import Peak, climb, distinct
from .._base.types import Array, LogDensity
from .._history.observations import Observations


class Surface(Protocol):
    """A fitted log density on the cube, relative to `observations.offset`."""

    @property
    def observations(self) -> Observations: ...

    def log_density(self, unit: Array) -> Array:
        """The surrogate that is reported, (n, d) -> (n,)."""

    def smooth(self, unit: Array) -> Array:
        """The same, taken between the whole numbers and over any edge."""

    def predict(self, unit: Array) -> tuple[Array, Array]:
        """The GP's mean and SD, (n, d) -> (n,), (n,)."""


def _climb(function: LogDensity, start: Array, data: Observations) -> Peak:
    """If the way up breaks an order, it ends at the last point that keeps it."""
    peak = climb(function, start)
    if len(data.allowed(peak.point[None])):
        return peak
    way = data.allowed(start + np.linspace(0, 1, 65)[:, None] * (peak.point - start))
    heights = function(way := np.vstack([start, way]))
    return Peak(way[np.argmax(heights)], float(heights.max()), peak.root)


def find_peaks(function: LogDensity, data: Observations, most_starts: int = 10) -> list[Peak]:
    """Distinct peaks, highest first, from evaluations that no near neighbour exceeds."""
    best = np.argsort(-data.values, kind="stable")[:300]
    points = data.points[best]
    neighbours = np.argsort(cdist(points, points), axis=1)[:, : data.dimension + 2]
    leading = neighbours.min(axis=1) >= np.arange(len(points))
    starts = points[leading & (data.values[best] > -40)][:most_starts]
    climbed = [_climb(function, start, data) for start in starts]
    top = max(peak.height for peak in climbed)
    peaks = distinct(function, [peak for peak in climbed if not peak.height < top - 25])
    if data.cells.any():  # a peak is no narrower than its cell
        least = np.diag(data.cell_widths**2 / 12)
        return [
            Peak(
                data.snap(p.point),
                p.height,
                np.linalg.cholesky(
                    p.root @ p.root.T + least + 1e-12 * np.diag((p.root**2).sum(axis=1))
                ),
            )
            for p in peaks
        ]
    return peaks
