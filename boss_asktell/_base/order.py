"""Parameters that must rise, or that may trade places."""

from __future__ import annotations

from collections.abc import Sequence

import attrs
import numpy as np

from .types import Array, Mask


def are_apart(values: Array, gap: float) -> Mask:
    """Whether (..., k) values rise by the gap or more each time, but for rounding."""
    before, after = values[..., :-1], values[..., 1:]
    rounding = 1e-12 * np.abs(np.nan_to_num(before)) if gap else 0.0
    return np.asarray((after >= before + gap - rounding).all(axis=-1))


def spread_apart(
    points: Array, ends: Array, chains: Sequence[Sequence[int]], gaps: Sequence[float]
) -> Array:
    """(m, d) points that are even between the (2, d) ends, made even over the ordered part."""
    found = np.array(points)
    for chain, gap in zip(map(list, chains), gaps, strict=True):
        found[:, chain] = np.sort(found[:, chain], axis=1)
        if gap:
            low, high = ends[0, chain].min(), ends[1, chain].max()
            room = max(1 - (len(chain) - 1) * gap / (high - low), 0)
            found[:, chain] = low + room * (found[:, chain] - low) + gap * np.arange(len(chain))
    return found


def log_tied_orders(keys: Array) -> Array:
    """(m,): the log of the number of ways to arrange the ties among (m, k) sorted keys."""
    found, run = np.zeros(len(keys)), np.ones(len(keys))
    for is_tied in np.diff(keys).T == 0:
        run = 1 + run * is_tied
        found += np.log(run)
    return found


@attrs.frozen(eq=False)
class Exchangeable:
    """Axes of the cube whose values form a set, such as breaks or periods.

    They are compared on a shared scale, on which [0, 1] covers all their ranges.
    """

    axes: list[int]
    starts: Array  # (k,): of each axis, on the shared scale
    widths: Array
    grain: float  # the width of a whole number on it, or 0
    is_ordered: bool

    @classmethod
    def of(
        cls, axes: Sequence[int], ends: Array, grains: Array, *, is_ordered: bool = False
    ) -> Exchangeable:
        """`ends` (2, d) are those of the cube, in units that the axes have in common."""
        low, high = ends[:, list(axes)]
        starts, widths = np.array([low - low.min(), high - low]) / (high.max() - low.min())
        return cls(
            list(axes), starts, widths, float((grains[list(axes)] * widths).min()), is_ordered
        )

    def shared(self, points: Array) -> Array:
        """From (m, d) points of the cube to its (m, k) values."""
        return self.starts + self.widths * points[:, self.axes]

    def keys(self, values: Array) -> Array:
        """By which they are sorted. Values with equal keys may come in any order."""
        if not self.is_ordered:
            return np.zeros(values.shape)
        return np.floor(values / self.grain) if self.grain else values

    def placed(self, values: Array) -> Array:
        """From (m, k) values to its coordinates in the cube, in order if they must be."""
        order = np.argsort(self.keys(values), axis=1, kind="stable")
        return (np.take_along_axis(values, order, axis=1) - self.starts) / self.widths
