"""A map of the guide: its window, a rule that integrates it, and its peaks. It is made once."""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .._base.importance import ImportanceSampler
from .._base.linalg import cholesky
from .._base.lines import FIRST_KNOTS, MOST_KNOTS, trace
from .._base.peaks import VALLEY, Peak, are_joined, climb, tops_on_line
from .._base.proposals import Mixture
from .._base.rugged import RuggedDensity
from .._base.sample import WeightedSample
from .._base.types import Array, LogDensity
from .._history.guide import CheckedGuide, GuideError
from .._history.state import State, Stream
from .._history.window import Window

EFFECTIVE_SIZE = 4000  # points in a final rule, which puts a marginal's CDF within about 0.01
POWER = 0.75  # of the guide that is sampled, in case it is too sharp
_SUMMITS = 6  # lesser hills that are climbed


def on_cube(guide: CheckedGuide, window: Window) -> LogDensity:
    """It is called only at points of the box."""

    def function(unit: Array) -> Array:
        points, values = window.from_unit(unit), np.full(len(unit), -np.inf)
        allowed = window.box.in_order(points)
        values[allowed] = guide(points[allowed]) + window.log_jacobian(points[allowed])
        return values

    return function


def _hills(
    function: LogDensity, sample: WeightedSample, grains: Array, rng: np.random.Generator
) -> list[Peak]:
    """The top and the shape of each hill that holds mass: the joined parts of a mixture."""
    parts = Mixture.fitted(sample, 1.0, grains, rng).log_components(sample.points).argmax(axis=0)
    weights, heights = sample.weights + 1e-300, np.maximum(sample.values, -1e300)
    used, parts = np.unique(parts, return_inverse=True)
    tops = np.array([np.argmax(np.where(parts == c, heights, -np.inf)) for c in range(len(used))])
    (i, j), linked = np.triu_indices(len(tops), 1), np.zeros((len(tops),) * 2)
    levels = np.minimum(heights[tops[i]], heights[tops[j]]) - VALLEY
    linked[i, j] = are_joined(function, sample.points[tops[i]], sample.points[tops[j]], levels)
    labels, found = connected_components(linked, directed=False)[1], []
    for label in range(labels.max() + 1):
        top = np.argmax(np.where(own := labels[parts] == label, heights, -np.inf))
        offsets = sample.points[own] - np.average(sample.points[own], 0, weights[own])
        shape = offsets.T * weights[own] @ offsets / weights[own].sum()
        shape += np.diag(grains**2 / 12 + 1e-11 * shape.diagonal() + 1e-28)
        found.append(Peak(sample.points[top], float(heights[top]), np.linalg.cholesky(shape)))
    return sorted(found, key=lambda peak: -peak.height)


def _lobes(line: WeightedSample) -> list[Peak]:
    """The highest of a line, each as wide as it is at half its height."""
    x, y, found = line.points[:, 0], np.maximum(line.values, -1e300), []
    tops = tops_on_line(y)
    for top in tops[np.argsort(-y[tops], kind="stable")[: 2 * _SUMMITS]].tolist():
        sides = (np.append(side[:-1] < y[top] - VALLEY, True) for side in (y[top::-1], y[top:]))
        back, ahead = map(np.argmax, sides)
        width = max(x[top + ahead] - x[top - back], 1e-12) / 2.4
        found.append(Peak(x[[top]], float(y[top]), np.array([[width]])))
    return found


def _summits(sample: WeightedSample) -> Array:
    """(m, d): of the higher points, those that top their neighbours; the highest first."""
    best = np.argsort(-sample.values, kind="stable")[: min(np.isfinite(sample.values).sum(), 600)]
    points, k = sample.points[best], min(2 * sample.points.shape[1] + 4, len(best))
    neighbours = KDTree(points).query(points, [*range(1, k + 1)])[1]
    return np.asarray(points[neighbours.min(axis=1) >= np.arange(len(best))][:_SUMMITS])


@attrs.frozen(eq=False, slots=False)
class GuideMap:
    window: Window
    function: LogDensity  # the guide, on the window's cube
    sample: WeightedSample
    rng: np.random.Generator
    sampler: ImportanceSampler | None = None  # if the sample is neither a line nor a lattice
    first: WeightedSample | None = None  # then, the even points that it began with
    guide: CheckedGuide | None = None

    def sds(self, unit: Array) -> Array:
        """(n,): the guide's own, at points of the cube."""
        if self.guide is None or self.guide.earlier is None:
            return np.zeros(len(unit))
        return self.guide.sds(self.window.from_unit(unit.clip(0, 1)))

    @property
    def is_line(self) -> bool:
        return self.sampler is None and self.sample.edges is None

    @classmethod
    def of(cls, state: State) -> GuideMap:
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
    def _mapped(cls, guide: CheckedGuide, state: State, most_widenings: int = 12) -> GuideMap:
        """The window grows until it holds the mass, and turns so that no seam cuts a peak."""
        box, rng = state.box, state.generator(Stream.GUIDE_MAP)
        window, held = Window.start(box), np.empty((0, box.dimension))
        for turn in range(most_widenings):
            guide_map = cls._within(guide, window, rng)
            if not guide_map.sample.has_mass and not window.open.any():
                raise GuideError("is -inf wherever it was tried")
            beyond, draws = guide_map._beyond(), guide_map._draws()
            if not len(beyond) and (closer := guide_map._closer()) is not None:
                window = closer
                continue
            if not len(beyond) and (turn or not box.periods.any()):
                guide_map._refuse_useless()
                return attrs.evolve(guide_map, guide=guide)
            held = np.vstack([held, beyond])
            values = np.append(np.full(len(held), np.nan), np.zeros(len(draws)))
            window = Window.of(box, np.vstack([held, draws]), values, zoom=False)
        raise GuideError("does not die away on an infinite side")

    @classmethod
    def _within(cls, guide: CheckedGuide, window: Window, rng: np.random.Generator) -> GuideMap:
        function, cells, d = on_cube(guide, window), window.cells, window.box.dimension
        if cells.all() and cells.prod() <= (MOST_KNOTS if d == 1 else 2**16):
            return cls(window, function, WeightedSample.on_lattice(function, cells), rng)
        knots = {}
        for axis, values in guide.knots().items():
            own = window.along(axis)
            knots[axis] = own.to_unit(values[own.contains(values[:, None])][:, None])[:, 0]
        if d == 1:
            line = trace(function, knots.get(0), rng, grain=window.grains[0])
            if len(line.values) > MOST_KNOTS + len(knots.get(0, ())):
                raise GuideError(f"has more detail than {len(line.values):,} values resolve")
            return cls(window, function, line, rng)
        kinds = [(p.log_scale, p.integer) for p in window.box.parameters]
        density = RuggedDensity(
            function, window.grains, knots, rng, window.ends, kinds, window.box.ordered
        )
        if not (first := density.scattered(window.sorts if window.box.ordered else None)).has_mass:
            return cls(window, function, first, rng)
        sampler = density.settled(first, POWER)[1].grown(EFFECTIVE_SIZE, POWER)
        return cls(window, function, sampler.sample, rng, sampler, first)

    def _draws(self) -> Array:
        if not self.sample.has_mass:
            return self.sample.points[:0]
        return self.window.from_unit(self.sample.thinned(self.sample.weights, 64, self.rng).points)

    def _closer(self, kept: float = 1e-4) -> Window | None:
        """A narrower window, along each axis on which the mass is a speck in a huge box.

        That holds all that lies within 300 of the top, and keeps a hundred times its spread.
        """
        window, sample = self.window, self.sample
        if not sample.has_mass:
            return None
        core = sample.points[
            sample.values >= np.sort(sample.values)[-9:].clip(max=self.top - 300)[0]
        ]
        spread = np.ptp(core, axis=0)
        is_speck = (spread > 0) & (100 * spread < kept) & (window.box.periods == 0)
        if not is_speck.any():
            return None
        ends = (core.mean(axis=0) + np.outer([-50, 50], spread)).clip(0, 1)
        low, high = window.spread(np.where(is_speck, ends, [[0], [1]]))
        low = np.where(is_speck & window.box.integer, np.floor(low + 0.5) - 0.5, low)
        high = np.where(is_speck & window.box.integer, np.ceil(high - 0.5) + 0.5, high)
        low, high = np.where(is_speck, [low, high], [window.low, window.high])
        return Window(window.box, low, high, window.open & ~is_speck[:, None])

    def _beyond(self, strip: float = 0.05, left_out: float = 1e-4) -> Array:
        """Points past each open side whose strip of the window holds more of the mass."""
        sample, found = self.sample, []
        for axis, side in np.argwhere(self.window.open).tolist():
            near = np.abs(sample.points[:, axis] - side) < max(strip, self.window.grains[axis])
            if not sample.has_mass or sample.tempered(POWER) @ near > left_out:
                found.append(np.where(np.arange(len(self.window.low)) == axis, 5 * side - 2, 0.5))
        return self.window.from_unit(np.reshape(found, (-1, len(self.window.low))))

    def _refuse_useless(self) -> None:
        sample, jacobian = self.sample, self.window.log_jacobian_slope
        some = np.flatnonzero(np.isfinite(sample.values))
        own = sample.values[some] - sample.points[some] @ jacobian
        if np.ptp(own) <= 1e-12 * (1 + np.abs(own).max()):
            raise GuideError("is constant")
        again = some[:: len(some) // 8 + 1]
        if not np.allclose(self.function(sample.points[again]), sample.values[again], 1e-6, 1e-3):
            raise GuideError("gives different values at one point, and needs a fixed seed")
        if self.sampler is not None and sample.effective_size() < EFFECTIVE_SIZE / 20:
            raise GuideError("is too intricate to map")

    @cached_property
    def top(self) -> float:
        return float(self.sample.values.max())

    @property
    def hiding_width(self) -> float:
        """Of a peak of the guide, with no slopes, that its first points could miss."""
        if self.first is None:
            return 1.5 / FIRST_KNOTS
        return float(2 * len(self.first.points) ** (-1 / self.first.points.shape[1]))

    @cached_property
    def peaks(self) -> list[Peak]:
        """The highest first; then lesser ones, however deep."""
        sample, grains, rng = self.sample, self.window.grains, np.random.default_rng(0)
        if len(grains) == 1:
            return _lobes(sample)
        found = _hills(
            self.function, sample.thinned(sample.tempered(POWER), 2000, rng), grains, rng
        )
        for start in _summits(self.first or sample):
            tops, heights = np.array([p.point for p in found]), np.array([p.height for p in found])
            level = self.function(start[None])[0] - VALLEY
            if are_joined(self.function, tops, start, np.minimum(level, heights)).any():
                continue
            peak = climb(self.function, start, 0.3, grains=grains)
            levels = np.minimum(peak.height, heights) - VALLEY
            if not are_joined(self.function, tops, peak.point, levels).any():
                found.append(attrs.evolve(peak, root=found[0].root))
        return sorted(found, key=lambda peak: -peak.height)

    @cached_property
    def root(self) -> Array:
        """(d, d): of the covariance of its mass, a little widened."""
        sample, grains = self.sample, self.window.grains
        shape = np.atleast_2d(np.cov(sample.points.T, aweights=sample.tempered(POWER), ddof=0))
        return cholesky(shape + np.diag(grains**2 + 1e-11 * shape.diagonal() + 1e-28))

    @cached_property
    def whiten(self) -> Array:
        return np.asarray(np.linalg.inv(self.root).T, dtype=float)

    @cached_property
    def whiten_top(self) -> Array:
        """To SDs of its highest peak."""
        return np.asarray(np.linalg.inv(self.peaks[0].root).T, dtype=float)
