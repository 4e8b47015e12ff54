"""The finite part of the box that the search works in, and its map to the unit cube.

It follows from the history. It starts as the plausible range and holds every point told since. It
turns so that a periodic axis is cut on low ground, and it closes in on a peak that is too small a
part of it to be resolved in floating point. An integer's cell reaches half a unit either way.
"""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np

from .._base.order import spread_apart
from .._base.types import Array, Mask
from .box import Box

# It closes in to so many times the spread of the evaluations above each depth, if that is under
# the given share of it. A plateau below the first matters only if 10^17 times the peak's width.
# The second waits for a box that is plainly huge, since a wider one may hold other modes.
_ZOOMS = ((40.0, 1e5, 1.0), (300.0, 3.0, 1e-4))
_SEAMS = 24  # the places at which a circle may be cut


def _seam(turns: Array, values: Array) -> float:
    """As a share of the period: the farthest from the high and the crowded evaluations."""
    ranks, seams = np.searchsorted(np.sort(values), values, "right"), np.arange(_SEAMS) / _SEAMS
    nearness = np.exp(4 * np.cos(2 * np.pi * (turns - seams[:, None])))
    return float(seams[np.argmin(np.round(nearness @ (ranks / len(ranks)) ** 2, 9))])


@attrs.frozen(eq=False)
class Window:
    box: Box
    low: Array  # (d,), in the user's units
    high: Array
    open: Mask  # (d, 2): whether the mass may go on beyond each side, unseen

    @classmethod
    def start(cls, box: Box) -> Window:
        return cls.of(box, np.empty((0, box.dimension)), np.empty(0))

    @classmethod
    def of(cls, box: Box, points: Array, values: Array, *, zoom: bool = True) -> Window:
        ranges = np.array([p.plausible or p.bounds for p in box.parameters], dtype=float)
        low = np.vstack([ranges.T, points]).min(axis=0)
        high = np.vstack([ranges.T, points]).max(axis=0)
        # A bound that is near is worth no evaluations of its own to reach.
        linear, width = ~box.each("log_scale"), high - low
        low = np.where(linear & (low - box.low <= width), box.low, low)
        high = np.where(linear & (box.high - high <= width), box.high, high)
        open_sides = np.column_stack([low > box.low, high < box.high])
        finite = np.isfinite(values)
        points, values = points[finite], values[finite]
        least = 2 * box.dimension + 2
        for depth, times, share in _ZOOMS if zoom and len(values) > least else ():
            core = points[values >= min(np.sort(values)[-least], values.max() - depth)]
            spread = np.where(linear & (box.periods == 0), np.ptp(core, axis=0), 0)
            unit = 10 ** np.ceil(np.log10(np.where(spread > 0, spread, 1)))  # round, to move seldom
            middle = np.round(core.mean(axis=0) / unit) * unit
            ends = middle + np.outer(
                [-1, 1],
                np.where((spread > 0) & (unit * times < share * width), unit * times, np.inf),
            )
            open_sides &= np.column_stack([ends[0] <= low, ends[1] >= high])
            low, high = np.maximum(low, ends[0]), np.minimum(high, ends[1])
        for axis in np.flatnonzero(box.periods) if len(values) else ():
            period = box.periods[axis]
            turn = period * _seam((points[:, axis] - low[axis]) / period, values)
            turn = np.round(turn) if box.integer[axis] else turn
            low[axis], high[axis] = low[axis] + turn, high[axis] + turn
        low = np.where(box.integer, np.floor(low) - 0.5, low)
        return cls(box, low, np.where(box.integer, np.ceil(high) + 0.5, high), open_sides)

    @cached_property
    def _log_scale(self) -> Mask:
        return np.asarray(self.box.each("log_scale"))

    def _straighten(self, points: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(points, out=np.array(points, dtype=float), where=self._log_scale)

    @cached_property
    def _widths(self) -> Array:
        return self._straighten(self.high) - self._straighten(self.low)

    @property
    def key(self) -> list[float]:
        """What a warm start depends on. Turning a circle changes nothing for the GP."""
        return np.append(self.low, self.high)[np.tile(self.box.periods == 0, 2)].tolist()

    @property
    def cells(self) -> Array:
        """(d,): how many whole numbers each axis holds; 0 if it is continuous."""
        return np.where(self.box.integer, self._widths, 0)

    @property
    def grains(self) -> Array:
        """(d,): the width of a whole number in the cube; 0 if the axis is continuous."""
        return np.where(self.box.integer, 1 / self._widths, 0)

    @property
    def ends(self) -> Array:
        """(2, d): of the cube, in the user's units or their logs."""
        return np.array([self._straighten(self.low), self._straighten(self.high)])

    def allows(self, unit: Array) -> Mask:
        """Whether points of the cube are in order."""
        return self.box.in_order(self.place(unit) if self.box.ordered else unit)

    def sorts(self, unit: Array) -> Array:
        """Points that are even over the cube, made even over its ordered part."""
        box, ends = self.box, np.array([self.low, self.high])
        points = spread_apart(self.place(unit), ends, box.ordered, box.gaps)
        points = np.where(box.integer, np.round(points), points)
        return self.to_unit(box.put_in_order(points)).clip(0, 1)

    @property
    def turns(self) -> Array:
        """(d,): how far each periodic axis is turned, in periods; NaN for the others."""
        periods = np.where(self.box.periods > 0, self.box.periods, np.nan)
        return (self.low - self.box.low) / periods

    @property
    def cut(self) -> Mask:
        """(d, 2): the sides that are bounds of the box, at which the prior may not really end."""
        reached = np.column_stack([self.low <= self.box.low, self.high >= self.box.high])
        return np.asarray(reached & ~self.box.each("hard") & (self.box.periods == 0)[:, None])

    @property
    def origins(self) -> Array:
        """(d,): where 0 lies in the cube, for a positive parameter on a linear scale; else NaN."""
        positive = (self.low >= 0) & ~self._log_scale & (self.box.periods == 0)
        return np.where(positive, -self.low / (self.high - self.low), np.nan)

    def along(self, axis: int) -> Window:
        box = Box((self.box.parameters[axis],))
        return Window(box, self.low[[axis]], self.high[[axis]], self.open[[axis]])

    def unwrap(self, points: Array) -> Array:
        return self.box.wrap(points, self.low)

    def contains(self, points: Array) -> Mask:
        at = self.unwrap(points)
        return self.box.contains(points) & ((at >= self.low) & (at <= self.high)).all(axis=-1)

    def to_unit(self, points: Array) -> Array:
        return (self._straighten(self.unwrap(points)) - self._straighten(self.low)) / self._widths

    def spread(self, unit: Array) -> Array:
        """The inverse of `to_unit`, with nothing rounded or wrapped."""
        points = self._straighten(self.low) + unit * self._widths
        np.exp(points, out=points, where=self._log_scale)
        return np.where((unit < 0) | (unit > 1), points, np.clip(points, self.low, self.high))

    def place(self, unit: Array) -> Array:
        """With integers rounded, but nothing wrapped, so that sums and spreads make sense."""
        points = self.spread(unit)
        inner = np.where(
            (unit < 0) | (unit > 1), points, np.clip(points, self.low + 0.5, self.high - 0.5)
        )
        return np.where(self.box.integer, np.round(inner), points)

    def from_unit(self, unit: Array) -> Array:
        """Points of the box. Those beyond the cube lie beyond the window, if the box goes on."""
        return self.box.nearest(self.place(unit))

    def stretch(self, points: Array) -> Array:
        """d point / d unit along each axis, (n, d) -> (n, d)."""
        return self._widths * np.where(self._log_scale, points, 1.0)

    def log_jacobian(self, points: Array) -> Array:
        """(n, d) -> (n,). Adding it turns a log density in the box to one in the cube."""
        return np.asarray(np.log(self.stretch(points)).sum(axis=1))

    @property
    def log_jacobian_slope(self) -> Array:
        """(d,): in the cube, the log Jacobian is linear."""
        return self._widths * self._log_scale

    def mirrors(self, unit: Array) -> Array:
        """(m, d): a point of the cube, with parameters of like range swapped in the user's units.

        Each such pair is swapped alone, and then all together: a mixture's means and SDs.
        """
        point, width = self.from_unit(unit), self.high - self.low
        shared = np.minimum.outer(self.high, self.high) - np.maximum.outer(self.low, self.low)
        likeness = np.triu(shared / np.maximum.outer(width, width), 1)
        pairs = sorted(np.argwhere(likeness > 0.6).tolist(), key=lambda p: -likeness[p[0], p[1]])
        together, orders = np.arange(len(point)), []
        most_swaps = 4  # each costs an evaluation, and many like parameters are seldom labels
        for i, j in pairs[:most_swaps]:
            orders.append(np.arange(len(point)))
            orders[-1][[i, j]] = j, i
            if together[i] == i and together[j] == j:
                together[[i, j]] = j, i
        swapped = point[np.array([*orders, together])]
        return self.to_unit(swapped[self.contains(swapped)])
