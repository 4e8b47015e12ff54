"""What a strategy sees of the history. All of it lives in the unit cube."""

from __future__ import annotations

import attrs
import numpy as np

from .._base.types import Array, Mask

# Hyperparameters from the last ask, by name. Only a hint: any entry may be missing or stale.
WarmStart = dict[str, list[float]]


@attrs.frozen(eq=False)
class Observations:
    """The history, sorted by position so that the order of tells cannot matter."""

    points: Array  # (n, d), where the value is finite
    values: Array  # (n,), log density in the cube less `offset`: the highest is 0
    noise: Array  # (n,), declared SD
    order: Array  # (n,), position in the history
    recency: Array  # (n,), highest for the latest asks
    offset: float
    zeros: Array  # (m, d), where the density is zero
    failed: Array  # (f, d)
    origins: Array  # (d,), where a positive parameter would be 0; NaN for the others

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @property
    def visited(self) -> Array:
        return np.vstack([self.points, self.zeros, self.failed])

    def subset(self, keep: Mask) -> Observations:
        return attrs.evolve(
            self,
            points=self.points[keep],
            values=self.values[keep],
            noise=self.noise[keep],
            order=self.order[keep],
            recency=self.recency[keep],
        )
