"""What a guide and a history imply: the tests still to make, the verdict, and the surrogate."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import attrs
import numpy as np

from .._base.cube import MIN_SEPARATION, equal_parts, nearest_distance, sobol
from .._base.importance import ImportanceSampler
from .._base.lines import between_knots, trace
from .._base.peaks import Peak
from .._base.sample import WeightedSample
from .._base.types import Array, Indices, LogDensity
from .._base.weights import resample
from .._history.guide import GuideError
from .._history.observations import Observations
from .._history.state import State, Stream
from .._surrogate.ensemble import Ensemble
from .._surrogate.support import Support, without_sentinels
from .correction import Correction
from .guide_map import EFFECTIVE_SIZE, POWER, GuideMap
from .trend import SURE_SD, Trend, near_depth

_FAR_OFF = 2.0  # the SD of the guide's error at the top, in log units
_SURVEYED, _LEAST_EFFECTIVE = 1000, 150  # points
_FEW_PEAKS = 3


def _spread_out(candidates: Array, taken: Array, whiten: Array, n: int) -> Array:
    """n of them, each the farthest from those taken and from the ones before."""
    white, chosen = candidates @ whiten, []
    room = nearest_distance(white, taken @ whiten)
    for _ in range(min(n, len(candidates))):
        chosen.append(best := int(np.argmax(room)))
        room = np.minimum(room, np.linalg.norm(white - white[best], axis=1))
    return candidates[chosen]


def _opening(guide_map: GuideMap, state: State) -> Array:
    """Points that follow from the guide alone: its top and bulk, its lesser peaks, and the rest."""
    sample, rng, window = guide_map.sample, state.generator(Stream.GUIDE_TESTS), guide_map.window
    d, effort = window.box.dimension, state.thoroughness
    peaks = np.array([peak.point for peak in guide_map.peaks])
    lesser_peaks = 4  # that are tested at a thoroughness of 1, however deep they lie
    peaks = peaks[: 1 + int(np.ceil(lesser_peaks * effort))]
    # One point from each of some parts of equal mass.
    draws = sample.points[resample(sample.tempered(POWER), 16 * (d + 3), rng)]
    parts = equal_parts(draws @ guide_map.whiten, np.arange(len(draws)), d + 3)
    bulk = peaks
    for part in parts:
        room = nearest_distance(draws[part] @ guide_map.whiten_top, bulk @ guide_map.whiten_top)
        bulk = np.vstack([bulk, draws[part[np.argsort(room)[3 * len(part) // 4]]]])
    bulk = np.unique(bulk[len(peaks) :], axis=0)
    allowed = window.sorts(0.02 + 0.96 * sobol(256, d, rng))
    probes = _spread_out(allowed, np.vstack([peaks, bulk]), np.eye(d), round((2 * d + 3) * effort))
    return window.to_unit(window.from_unit(np.vstack([peaks[:1], bulk, peaks[1:], probes])))


@attrs.frozen(eq=False, slots=False)
class Guidance:
    state: State
    guide_map: GuideMap

    @classmethod
    def of(cls, state: State) -> Guidance:
        """Raises GuideError if the guide is not to be used."""
        found = cls(state, GuideMap.of(state))
        if not len(found.opening):
            found._judge()
        return found

    def _generator(self) -> np.random.Generator:
        return self.state.stream(Stream.GUIDE_TESTS)

    @cached_property
    def observations(self) -> Observations:
        return self.state.observations(self.guide_map.window)

    @cached_property
    def _data(self) -> Observations:
        return without_sentinels(self.observations)

    def _untold(self, points: Array) -> Array:
        """A point may be told rounded."""
        window = self.guide_map.window
        told = window.to_unit(self.state.points)
        apart = nearest_distance(
            points @ self.guide_map.whiten_top, told @ self.guide_map.whiten_top
        )
        is_near = (apart < 0.05) | (nearest_distance(points, told) < 1e-4 * (apart > 20))
        return points[~is_near & (nearest_distance(points, told) > MIN_SEPARATION)]

    @cached_property
    def opening(self) -> Array:
        """(m, d): those of the first points that are still to be told."""
        assert self.state.guide is not None
        maps, key = self.state.guide.maps, (self.guide_map, self.state.thoroughness)
        if key not in maps:
            maps[key] = _opening(self.guide_map, self.state)
        n_planned = len(maps[key])
        # Points that were given up or moved must not hold the run back for ever.
        is_overdue = len(self.state.evaluations) >= 2 * n_planned <= self.state.n_asked
        untold = maps[key][:0] if is_overdue else self._untold(maps[key])
        return untold if len(untold) else self._second_chances()

    def _second_chances(self) -> Array:
        """More of the guide's bulk, while a shift that would mend it could be escaping notice."""
        sample, n_free = self.guide_map.sample, self.state.box.is_free.sum()
        is_poor = not self.is_fitted or self._trend.error > _FAR_OFF / 4
        if not (is_poor and n_free and len(self.state.evaluations) < 5 * n_free + 14):
            return sample.points[:0]
        guided = self.guide_map.function(self._data.points) - self.guide_map.top
        is_short = np.sum(guided > -near_depth(self._data.dimension)) < 2 * n_free + 6
        draws = sample.points[resample(sample.weights, 8, self._generator())]
        return self._untold(draws)[: int(is_short)]

    @cached_property
    def _trend(self) -> Trend:
        return Trend.fit(self.guide_map, self._data)

    @cached_property
    def _model(self) -> Correction:
        return Correction.fit(self._trend, self._data)

    @property
    def error(self) -> float:
        """The SD of what the guide leaves unexplained at its top, once moved and scaled."""
        return self._trend.error

    @property
    def is_fitted(self) -> bool:
        """Whether some values are where the guide has its mass, and rise with it."""
        return (
            bool(len(self._data.values))
            and np.isfinite(self._trend.error)
            and self._trend.slope > 0
        )

    @cached_property
    def _surprises(self) -> Indices:
        """The evaluations that are far higher than the guide foretold, the highest first."""
        data = self._data
        foretold = np.minimum(self._trend.remember(data.points), 0)
        # Where the guide owns to a guess, only a value near the top is news.
        is_guess = self.guide_map.sds(data.points + self._trend.shift) > SURE_SD
        foretold[is_guess] = np.maximum(foretold[is_guess], -near_depth(data.dimension) - 10)
        surprise = 5.0  # a value under half as deep as foretold, less this, may be on another hill
        found = np.flatnonzero(data.values > foretold / 2 + surprise)
        return found[np.argsort(-data.values[found], kind="stable")]

    def _halfway(self, i: int) -> Array:
        """From an evaluation to the highest."""
        data, window = self._data, self.guide_map.window
        middle = (data.points[i] + data.points[np.argmax(data.values)]) / 2
        return window.to_unit(window.from_unit(middle[None]))[0]

    def _has_valley(self, i: int) -> bool:
        """Whether a lower value lies on the way from an evaluation to the highest."""
        data = self._data
        way = data.points[np.argmax(data.values)] - data.points[i]
        along = (offsets := data.points - data.points[i]) @ way / (way @ way + 1e-300)
        aside = np.linalg.norm(offsets - np.outer(along, way), axis=1)
        between = (along > 0) & (along < 1) & (aside < 0.02 * np.linalg.norm(way))
        return bool((data.values[between] < data.values[i] - 1 - 4 * data.noise[i]).any())

    def _judge(self) -> None:
        state, d = self.state, self.state.box.dimension
        if not self.is_fitted or not 0.1 < self._trend.slope < 10:
            raise GuideError("does not rise and fall with the exact values")
        data, trend, window = self._data, self._trend, self.guide_map.window
        if trend.error > _FAR_OFF:
            raise GuideError(f"is far off: by about {trend.error:.2g} in the log, near its top")
        if trend.shift.any():
            few = self.guide_map.sample.thinned(
                self.guide_map.sample.weights, _SURVEYED, self._generator()
            )
            if few.weights @ (trend.overhangs(few.points) > 1) > state.tolerance / 2:
                raise GuideError("is shifted so far that the bounds cut off part of its mass")
        top = np.nanmax(state.values) - near_depth(d)
        for point in state.points[~window.contains(state.points) & (state.values > top)]:
            raise GuideError(f"has no mass near alpha = {point.tolist()}, where the value is high")
        for i in self._surprises.tolist():
            if data.values[i] > -near_depth(d) / 2 or self._has_valley(i):
                place = window.from_unit(data.points[i]).tolist()
                raise GuideError(f"lacks a hill that the exact values show near alpha = {place}")
        is_simple = len(self.guide_map.peaks) <= _FEW_PEAKS and not data.noise.any()
        if is_simple and state.n_asked > 25 + 12 * d and trend.error > 2 * state.tolerance:
            raise GuideError("has an error that is as hard to learn as the posterior itself")
        masses = self.sample.weights
        for axis, side in np.argwhere(window.open).tolist():
            if masses @ (np.abs(self.sample.points[:, axis] - side) < 0.05) > state.tolerance / 25:
                raise GuideError(f"has too light a tail in {state.box.names[axis]}")

    @cached_property
    def tests(self) -> Array:
        """(m, d): points that could still show the guide wrong."""
        if len(self.opening):
            return self.opening
        n_allowed = self.state.thoroughness * (self.state.box.dimension + 4)
        halves = np.reshape([self._halfway(i) for i in self._surprises], (-1, self._data.dimension))
        n_made = len(halves) - len(halves := self._untold(halves))
        return np.vstack(
            [halves[: int(n_made < n_allowed)], self._promised, *self._past_the_edge()]
        )

    @property
    def _promised(self) -> Array:
        """The trend's top, if that is far above every value. The surrogate will not rise to it
        unsupported, so after a shift across a thin ridge it would only creep there.
        """
        top = (self.guide_map.peaks[0].point - self._trend.shift).clip(0, 1)[None]
        is_far = self._trend.level > near_depth(self._data.dimension)
        return self._untold(top)[: int(is_far)]

    def _past_the_edge(self) -> Iterator[Array]:
        """Where the guide is -inf beside its mass, a point at which the truth must be so too."""
        sample, window, data = self.guide_map.sample, self.guide_map.window, self._data
        empty = sample.points[np.isinf(sample.values) & window.allows(sample.points)]
        if not len(empty) or not self.state.thoroughness:
            return
        empty = empty[:: len(empty) // 2000 + 1] - self._trend.shift
        empty = empty[((empty >= 0) & (empty <= 1)).all(axis=1)]
        bulk = self.sample.points[resample(self.sample.weights, 200, self._generator())]
        apart = nearest_distance(empty @ self.guide_map.whiten, bulk @ self.guide_map.whiten)
        beside = empty[(apart > 0.1) & (apart < 1)][np.argsort(apart[(apart > 0.1) & (apart < 1)])]
        tried = np.vstack(
            [data.zeros, data.failed, data.points[np.isinf(self._trend(data.points))]]
        )
        if (
            len(beside)
            and nearest_distance(tried @ self.guide_map.whiten, beside @ self.guide_map.whiten).min(
                initial=9
            )
            > 0.5
        ):
            yield beside[:1]

    @cached_property
    def ensemble(self) -> Ensemble:
        model, zeros = self._model, self._data.zeros
        # A zero that the guide foretold, or one far down, would only blur the edge.
        zeros = zeros[self._trend(zeros) > -2 * near_depth(self._data.dimension)]
        support = Support(model.observations.points, zeros, self.observations.allows)
        return Ensemble(model.observations, (model,), np.ones(1), support)

    @cached_property
    def _of_trend(self) -> WeightedSample:
        """The map, moved and scaled, which needs new values only beside the bounds."""
        sample, trend = self.guide_map.sample, self._trend
        if self.guide_map.is_line and trend.shift.any():
            return self._traced(trend, sample.points[:, 0] - trend.shift[0])
        moved = sample.with_values(trend.of_guide(sample.values))
        if not trend.shift.any():
            return moved
        moved = attrs.evolve(moved, points=sample.points - trend.shift)
        moved = moved.subset(np.flatnonzero((moved.points == moved.points.clip(0, 1)).all(axis=1)))
        ahead = sample.points + trend.shift
        strip = sample.subset(np.flatnonzero((ahead != ahead.clip(0, 1)).any(axis=1)))
        if strip.has_mass:
            strip = strip.thinned(strip.tempered(POWER), _SURVEYED, self._generator())
        patched = WeightedSample(
            np.vstack([moved.points, strip.points]),
            np.append(moved.log_volumes, strip.log_volumes),
            np.append(moved.values, trend(strip.points)),
        )
        # Mass near the strip may run on into it, where the map has never been.
        farther = patched.points + 2 * trend.shift
        near_strip = 0.01  # of the mass
        if (
            patched.has_mass
            and patched.tempered(POWER) @ (farther != farther.clip(0, 1)).any(axis=1) > near_strip
        ):
            return (
                self._sampler(trend, patched)
                .settled(POWER)
                .grown(4 * _LEAST_EFFECTIVE, POWER)
                .sample
            )
        return patched

    def _traced(self, function: LogDensity, start: WeightedSample | Array) -> WeightedSample:
        return trace(function, start, self._generator(), grain=self.guide_map.window.grains[0])

    def _sampler(self, function: LogDensity, start: WeightedSample) -> ImportanceSampler:
        """One that goes on from a sample, and still draws from any rugged lines of the guide."""
        own = self.guide_map.sampler
        assert own is not None
        return ImportanceSampler(
            function, own.grains, self._generator(), start, POWER / 2, own.standing
        )

    def _measured(self, function: LogDensity, sample: WeightedSample) -> WeightedSample:
        """From a sample of the trend, whose values then need no call of the guide."""
        tables = []
        # In pieces so small that an ensemble takes each in one chunk.
        for piece in np.array_split(range(len(sample.values)), len(sample.values) // 2000 + 1):
            self._trend.remember(self.observations.snap(sample.points[piece]), sample.values[piece])
            tables.append(np.atleast_2d(function(sample.points[piece])))
        return sample.with_values(np.hstack(tables))

    @cached_property
    def sample(self) -> WeightedSample:
        """A small one of the surrogate, that reaches wherever it could have mass."""
        whole, rng, function = self._of_trend, self._generator(), self.ensemble.log_density
        chances = whole.weights + whole.tempered(0.6) + 0.5 * whole.tempered(0.3)
        few = self._measured(function, whole.thinned(chances, _SURVEYED, rng))
        if (
            self.guide_map.sampler
            and few.effective_size() < _LEAST_EFFECTIVE < whole.effective_size()
        ):
            wide = (
                self._sampler(function, few)
                .settled(POWER)
                .grown(2 * _LEAST_EFFECTIVE, POWER)
                .sample
            )
            few = wide.thinned(wide.tempered(0.6), _SURVEYED, rng)
        if not few.has_mass:
            raise GuideError("has its mass where the exact values are -inf")
        return few

    def remember(self, sample: WeightedSample) -> WeightedSample:
        """Its points at which the guide has any density, whose values are then kept at hand."""
        values = self._trend.remember(points := self.observations.snap(sample.points))
        self._trend.remember(points[kept := np.isfinite(values)], values[kept])
        return sample.subset(kept)

    def in_full(self, function: LogDensity) -> WeightedSample:
        """A function of the surrogate, on a sample that is fine enough to report."""
        sample, own = self._measured(function, self._of_trend), self.guide_map.sampler
        if self.guide_map.is_line:
            return between_knots(self._traced(function, sample))
        if own and sample.effective_size() < EFFECTIVE_SIZE / 2 < own.sample.effective_size():
            return self._sampler(function, sample).settled().grown(EFFECTIVE_SIZE).sample
        return sample

    @cached_property
    def peaks(self) -> list[Peak]:
        """The guide's, moved and scaled."""
        moved = np.array([peak.point for peak in self.guide_map.peaks]) - self._trend.shift
        moved = self.observations.snap(moved.clip(0, 1))
        parts = zip(moved, self.ensemble.smooth(moved).tolist(), self.guide_map.peaks, strict=True)
        found = [
            Peak(x, height, peak.root / np.sqrt(self._trend.slope)) for x, height, peak in parts
        ]
        return sorted(found, key=lambda peak: -peak.height)
