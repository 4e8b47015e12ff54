"""A map of the guide: its window, a rule that integrates it, and its peaks. It is made once."""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np
from scipy.sparse.csgraph import connected_components

from .._base.clouds import Cloud, Explorer, cover
from .._base.cube import lattice, nearest_distance
from .._base.linalg import cholesky
from .._base.lines import FIRST_KNOTS, Line, trace
from .._base.peaks import Peak
from .._base.types import Array, Indices, LogDensity
from .._history.guide import Guide, GuideError
from .._history.state import State
from .._history.window import Window

USEFUL = 4000  # points in a final rule, which puts a marginal's CDF within about 0.01
POWER = 0.75  # of the guide that is sampled, in case it is too sharp
_STREAM = 10
_MOST_SUMMED = {1: 2**20}, 2**16  # cells of a lattice, by dimension and otherwise
_WIDENINGS = 12
_EDGE, _LEFT_OUT = 0.05, 1e-4  # of the window; and the tempered mass there at which it grows
_SUMMITS = 6


def on_cube(guide: Guide, window: Window) -> LogDensity:
    """It is called only at points of the box."""

    def function(unit: Array) -> Array:
        points, values = window.from_unit(unit), np.full(len(unit), -np.inf)
        allowed = window.box.in_order(points)
        values[allowed] = guide(points[allowed]) + window.log_jacobian(points[allowed])
        return values

    return function


def as_cloud(line: Line) -> Cloud:
    return Cloud(line.knots[:, None], line.log_volumes, line.values)


def hills(
    function: LogDensity, cloud: Cloud, grains: Array, rng: np.random.Generator
) -> tuple[list[Peak], Indices]:
    """The peaks, highest first, and that of each point.

    Parts of a mixture are one hill if the density between their tops stays above half the lower.
    """
    parts = cover(cloud, 1.0, grains, rng).log_components(cloud.points).argmax(axis=0)
    weights, heights = cloud.weights(), np.where(np.isfinite(cloud.values), cloud.values, -1e300)
    used, parts = np.unique(parts, return_inverse=True)
    tops = np.array([np.argmax(np.where(parts == c, heights, -np.inf)) for c in range(len(used))])
    i, j = np.triu_indices(len(tops), 1)
    shares = np.linspace(0, 1, 9)[1:-1, None, None]
    between = (1 - shares) * cloud.points[tops[i]] + shares * cloud.points[tops[j]]
    lowest = (
        function(between.reshape(-1, len(grains)))
        .reshape(len(shares), -1)
        .min(axis=0, initial=np.inf)
    )
    linked = np.zeros((len(tops),) * 2)
    linked[i, j] = lowest > np.minimum(heights[tops[i]], heights[tops[j]]) - np.log(2)
    labels = connected_components(linked, directed=False)[1]
    found = []
    for label in range(labels.max() + 1):
        own = labels[parts] == label
        top = np.argmax(np.where(own, heights, -np.inf))
        offsets = cloud.points[own] - np.average(cloud.points[own], 0, weights[own] + 1e-300)
        shape = offsets.T * (weights[own] + 1e-300) @ offsets / (weights[own] + 1e-300).sum()
        shape += np.diag(grains**2 / 12 + 1e-11 * shape.diagonal() + 1e-28)
        found.append(Peak(cloud.points[top], float(heights[top]), np.linalg.cholesky(shape)))
    order = np.argsort([-peak.height for peak in found], kind="stable")
    return [found[k] for k in order], np.argsort(order)[labels[parts]]


def lobes(line: Line, most: int) -> list[Peak]:
    """The highest that stand twice as high as the valley before any higher one."""
    x, y, found = line.knots, line.values, list[Peak]()
    for top in line.tops[: 20 * most].tolist():
        ends, is_parted = [], True
        for side in (y[top::-1], y[top:]):
            low, higher = side < y[top] - np.log(2), side > y[top]
            ends.append(int(np.argmax(low)) if low.any() else len(side) - 1)
            is_parted &= not higher[: ends[-1] + 1].any()
        if is_parted and np.isfinite(y[top]):
            width = max(x[top + ends[1]] - x[top - ends[0]], 1e-12) / 2.4
            found.append(Peak(x[[top]], float(y[top]), np.array([[width]])))
        if len(found) == most:
            break
    return found


@attrs.frozen(eq=False, slots=False)
class Atlas:
    window: Window
    function: LogDensity  # the guide, on the window's cube
    cloud: Cloud
    rng: np.random.Generator
    line: Line | None = None  # in one dimension, the cloud's source
    explorer: Explorer | None = None  # if the cloud is a sample
    first: Cloud | None = None  # then, the even points that it began with

    @classmethod
    def of(cls, state: State) -> Atlas:
        assert state.guide is not None
        if (key := (state.box, state.seed)) not in state.guide.maps:
            try:
                state.guide.maps[key] = cls._mapped(state.guide, state)
            except GuideError as error:
                state.guide.maps[key] = error
        if isinstance(found := state.guide.maps[key], GuideError):
            raise found
        return found

    @classmethod
    def _mapped(cls, guide: Guide, state: State) -> Atlas:
        """The window grows until it holds the mass, and turns so that no seam cuts a peak."""
        box, rng = state.box, state.generator(_STREAM)
        window, held = Window.start(box), np.empty((0, box.dimension))
        for turn in range(_WIDENINGS):
            atlas = cls._within(guide, window, rng)
            if not atlas.cloud.has_mass and not window.open.any():
                raise GuideError("is -inf wherever it was tried")
            beyond, draws = atlas._beyond(), atlas._draws()
            if not len(beyond) and (turn or not box.periods.any()):
                atlas._refuse_useless()
                return atlas
            held = np.vstack([held, beyond])
            values = np.append(np.full(len(held), np.nan), np.zeros(len(draws)))
            window = Window.of(box, np.vstack([held, draws]), values, zoom=False)
        raise GuideError("does not die away on an infinite side")

    @classmethod
    def _within(cls, guide: Guide, window: Window, rng: np.random.Generator) -> Atlas:
        function, cells, d = on_cube(guide, window), window.cells, window.box.dimension
        if cells.all() and cells.prod() <= _MOST_SUMMED[0].get(d, _MOST_SUMMED[1]):
            points = lattice(cells)
            return cls(
                window,
                function,
                Cloud(points, np.full(len(points), -np.log(len(points))), function(points)),
                rng,
            )
        knots = {}
        for axis, values in guide.knots().items():
            own = window.along(axis)
            knots[axis] = own.to_unit(values[own.contains(values[:, None])][:, None])[:, 0]
        if d == 1:
            line = trace(lambda x: function(x[:, None]), knots.get(0), rng, grain=window.grains[0])
            return cls(window, function, as_cloud(line), rng, line)
        explorer = Explorer(function, window.grains, rng)
        if not (first := explorer.scatter(window.sorts if window.box.ordered else None)).has_mass:
            return cls(window, function, first, rng)
        top, lines = explorer.sweep(first.points[np.argmax(first.values)], knots)
        if explorer.cross(lines):  # then no sample would find the same lobes in another order
            mirrors = window.mirrors(top)
            for mirror in np.unique(mirrors[function(mirrors) > function(top[None]) - 20], axis=0):
                if nearest_distance(mirror[None], top[None])[0] > 1e-9:
                    explorer.cross([explorer.line(mirror, i, knots.get(i)) for i in range(d)])
        return cls(
            window, function, explorer.sharpened(first, POWER, USEFUL), rng, None, explorer, first
        )

    def _draws(self) -> Array:
        if not self.cloud.has_mass:
            return self.cloud.points[:0]
        return self.window.from_unit(
            self.cloud.thinned(self.cloud.weights(), 64, self.rng)[0].points
        )

    def _beyond(self) -> Array:
        """Points past each open side that the mass reaches."""
        cloud, found = self.cloud, []
        for axis, side in np.argwhere(self.window.open).tolist():
            near = np.abs(cloud.points[:, axis] - side) < max(_EDGE, self.window.grains[axis])
            if not cloud.has_mass or cloud.weights(POWER) @ near > _LEFT_OUT:
                found.append(np.where(np.arange(len(self.window.low)) == axis, 5 * side - 2, 0.5))
        return self.window.from_unit(np.reshape(found, (-1, len(self.window.low))))

    def _refuse_useless(self) -> None:
        cloud, jacobian = self.cloud, self.window.log_jacobian_slope
        some = np.flatnonzero(np.isfinite(cloud.values))
        own = cloud.values[some] - cloud.points[some] @ jacobian
        if np.ptp(own) <= 1e-12 * (1 + np.abs(own).max()):
            raise GuideError("is constant")
        again = some[:: len(some) // 8 + 1]
        if not np.allclose(self.function(cloud.points[again]), cloud.values[again], 1e-6, 1e-3):
            raise GuideError("gives different values at one point, and needs a fixed seed")
        if self.explorer is not None and cloud.useful() < USEFUL / 20:
            raise GuideError("is too intricate to map")
        if self.line is not None and not self.line.is_resolved:
            raise GuideError(f"has more detail than {len(self.line.knots):,} values resolve")

    @cached_property
    def top(self) -> float:
        return float(self.cloud.values.max())

    @property
    def hiding_width(self) -> float:
        """Of a peak of the guide, with no slopes, that its first points could miss."""
        if self.first is None:
            return 1.5 / FIRST_KNOTS
        return float(2 * len(self.first.points) ** (-1 / self.first.points.shape[1]))

    @cached_property
    def peaks(self) -> list[Peak]:
        """The highest first; then lesser ones, however deep."""
        cloud, grains, rng = self.cloud, self.window.grains, np.random.default_rng(0)
        if len(grains) == 1:
            return lobes(self.line or Line(cloud.points[:, 0], cloud.values), 2 * _SUMMITS)
        few = cloud.thinned(cloud.weights(POWER), 2000, rng)[0]
        found = hills(self.function, few, grains, rng)[0]
        places, heights = Explorer(self.function, grains, rng).polished(
            (self.first or cloud).summits(_SUMMITS)
        )
        for place, height in zip(places, heights.tolist(), strict=True):
            tops = np.array([peak.point for peak in found])
            path = place + np.linspace(0, 1, 9)[1:-1, None, None] * (tops - place)
            lowest = self.function(path.reshape(-1, len(grains))).reshape(len(path), -1).min(axis=0)
            if (lowest < np.minimum(height, [peak.height for peak in found]) - 1).all():
                found.append(Peak(place, height, found[0].root))
        return sorted(found, key=lambda peak: -peak.height)

    @cached_property
    def root(self) -> Array:
        """(d, d): of the covariance of its mass, a little widened."""
        cloud, grains = self.cloud, self.window.grains
        shape = np.atleast_2d(np.cov(cloud.points.T, aweights=cloud.weights(POWER), ddof=0))
        return cholesky(shape + np.diag(grains**2 + 1e-11 * shape.diagonal() + 1e-28))

    @cached_property
    def whiten(self) -> Array:
        return np.asarray(np.linalg.inv(self.root).T, dtype=float)

    @cached_property
    def whiten_top(self) -> Array:
        """To SDs of its highest peak."""
        return np.asarray(np.linalg.inv(self.peaks[0].root).T, dtype=float)
