"""What a guide and a history imply: the tests still to make, the verdict, and the surrogate."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import attrs
import numpy as np

from .._base.clouds import Cloud, Explorer
from .._base.cube import MIN_SEPARATION, equal_parts, nearest_distance, sobol
from .._base.lines import Line, trace
from .._base.peaks import Peak
from .._base.types import Array, Indices, LogDensity
from .._base.weights import resample
from .._history.guide import GuideError
from .._history.observations import Observations
from .._history.state import State
from .._surrogate.ensemble import Ensemble
from .._surrogate.support import Support, without_sentinels
from .atlas import POWER, Atlas, as_cloud
from .correction import Correction
from .trend import Trend, near_depth

_STREAM = 11
_LESSER_PEAKS = 4  # that are tested at a thoroughness of 1, however deep they lie
_FAR_OFF = 2.0  # the SD of the guide's error at the top, in log units
_SLOPES = 0.1, 10.0
_SURVEYED, _LEAST_USEFUL = 1000, 150  # points
_SURPRISE = 5.0  # a value under half as deep as foretold, less this, may be on another hill
_FEW_PEAKS = 3
_NEAR_STRIP = 0.01  # of the mass
_PIECE = 2000  # points, few enough that an ensemble takes them in one chunk


def _spread_out(candidates: Array, taken: Array, whiten: Array, n: int) -> Array:
    """n of them, each the farthest from those taken and from the ones before."""
    white, chosen = candidates @ whiten, []
    room = nearest_distance(white, taken @ whiten)
    for _ in range(min(n, len(candidates))):
        chosen.append(best := int(np.argmax(room)))
        room = np.minimum(room, np.linalg.norm(white - white[best], axis=1))
    return candidates[chosen]


def _opening(atlas: Atlas, state: State) -> Array:
    """Points that follow from the guide alone: its top and bulk, its lesser peaks, and the rest."""
    cloud, rng, window = atlas.cloud, state.generator(_STREAM), atlas.window
    d, effort = window.box.dimension, state.thoroughness
    peaks = np.array([peak.point for peak in atlas.peaks])
    peaks = peaks[: 1 + int(np.ceil(_LESSER_PEAKS * effort))]
    # One point from each of some parts of equal mass.
    draws = cloud.points[resample(cloud.weights(POWER), 16 * (d + 3), rng)]
    parts = equal_parts(draws @ atlas.whiten, np.arange(len(draws)), d + 3)
    bulk = peaks
    for part in parts:
        room = nearest_distance(draws[part] @ atlas.whiten_top, bulk @ atlas.whiten_top)
        bulk = np.vstack([bulk, draws[part[np.argsort(room)[3 * len(part) // 4]]]])
    bulk = np.unique(bulk[len(peaks) :], axis=0)
    allowed = window.sorts(0.02 + 0.96 * sobol(256, d, rng))
    probes = _spread_out(allowed, np.vstack([peaks, bulk]), np.eye(d), round((2 * d + 3) * effort))
    return window.to_unit(window.from_unit(np.vstack([peaks[:1], bulk, peaks[1:], probes])))


@attrs.frozen(eq=False, slots=False)
class Guidance:
    state: State
    atlas: Atlas

    @classmethod
    def of(cls, state: State) -> Guidance:
        """Raises GuideError if the guide is not to be used."""
        found = cls(state, Atlas.of(state))
        if not len(found.opening):
            found._judge()
        return found

    def _generator(self) -> np.random.Generator:
        return self.state.generator(_STREAM, len(self.state.evaluations))

    @cached_property
    def observations(self) -> Observations:
        return self.state.observations(self.atlas.window)

    @cached_property
    def _data(self) -> Observations:
        return without_sentinels(self.observations)

    def _untold(self, points: Array) -> Array:
        """A point may be told rounded."""
        window = self.atlas.window
        told = window.to_unit(self.state.points)
        apart = nearest_distance(points @ self.atlas.whiten_top, told @ self.atlas.whiten_top)
        is_near = (apart < 0.05) | (nearest_distance(points, told) < 1e-4 * (apart > 20))
        return points[~is_near & (nearest_distance(points, told) > MIN_SEPARATION)]

    @cached_property
    def opening(self) -> Array:
        """(m, d): those of the first points that are still to be told."""
        assert self.state.guide is not None
        maps, key = self.state.guide.maps, (self.atlas, self.state.thoroughness)
        if key not in maps:
            maps[key] = _opening(self.atlas, self.state)
        n_planned = len(maps[key])
        # Points that were given up or moved must not hold the run back for ever.
        is_overdue = len(self.state.evaluations) >= 2 * n_planned <= self.state.n_asked
        untold = maps[key][:0] if is_overdue else self._untold(maps[key])
        return untold if len(untold) else self._second_chances()

    def _second_chances(self) -> Array:
        """More of the guide's bulk, while a shift that would mend it could be escaping notice."""
        cloud, n_free = self.atlas.cloud, self.state.box.is_free.sum()
        is_poor = not self.is_fitted or self._trend.error > _FAR_OFF / 4
        if not (is_poor and n_free and len(self.state.evaluations) < 5 * n_free + 14):
            return cloud.points[:0]
        guided = self.atlas.function(self._data.points) - self.atlas.top
        is_short = np.sum(guided > -near_depth(self._data.dimension)) < 2 * n_free + 6
        draws = cloud.points[resample(cloud.weights(), 8, self._generator())]
        return self._untold(draws)[: int(is_short)]

    @cached_property
    def _trend(self) -> Trend:
        return Trend.fit(self.atlas, self._data)

    @cached_property
    def _model(self) -> Correction:
        return Correction.fit(self._trend, self._data)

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
        found = np.flatnonzero(data.values > foretold / 2 + _SURPRISE)
        return found[np.argsort(-data.values[found], kind="stable")]

    def _halfway(self, i: int) -> Array:
        """From an evaluation to the highest."""
        data, window = self._data, self.atlas.window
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
        if not self.is_fitted or not _SLOPES[0] < self._trend.slope < _SLOPES[1]:
            raise GuideError("does not rise and fall with the exact values")
        data, trend, window = self._data, self._trend, self.atlas.window
        if trend.error > _FAR_OFF:
            raise GuideError(f"is far off: by about {trend.error:.2g} in the log, near its top")
        if trend.shift.any():
            few = self.atlas.cloud.thinned(
                self.atlas.cloud.weights(), _SURVEYED, self._generator()
            )[0]
            if few.weights() @ (trend.overhangs(few.points) > 1) > state.tolerance / 2:
                raise GuideError("is shifted so far that the bounds cut off part of its mass")
        top = np.nanmax(state.values) - near_depth(d)
        for point in state.points[~window.contains(state.points) & (state.values > top)]:
            raise GuideError(f"has no mass near alpha = {point.tolist()}, where the value is high")
        for i in self._surprises.tolist():
            if data.values[i] > -near_depth(d) / 2 or self._has_valley(i):
                place = window.from_unit(data.points[i]).tolist()
                raise GuideError(f"lacks a hill that the exact values show near alpha = {place}")
        is_simple = len(self.atlas.peaks) <= _FEW_PEAKS and not data.noise.any()
        if is_simple and state.n_asked > 25 + 12 * d and trend.error > 2 * state.tolerance:
            raise GuideError("has an error that is as hard to learn as the posterior itself")
        masses = self.sample.weights()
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
        return np.vstack([halves[: int(n_made < n_allowed)], *self._past_the_edge()])

    def _past_the_edge(self) -> Iterator[Array]:
        """Where the guide is -inf beside its mass, a point at which the truth must be so too."""
        cloud, window, data = self.atlas.cloud, self.atlas.window, self._data
        empty = cloud.points[np.isinf(cloud.values) & window.allows(cloud.points)]
        if not len(empty) or not self.state.thoroughness:
            return
        empty = empty[:: len(empty) // 2000 + 1] - self._trend.shift
        empty = empty[((empty >= 0) & (empty <= 1)).all(axis=1)]
        bulk = self.sample.points[resample(self.sample.weights(), 200, self._generator())]
        apart = nearest_distance(empty @ self.atlas.whiten, bulk @ self.atlas.whiten)
        beside = empty[(apart > 0.1) & (apart < 1)][np.argsort(apart[(apart > 0.1) & (apart < 1)])]
        tried = np.vstack(
            [data.zeros, data.failed, data.points[np.isinf(self._trend(data.points))]]
        )
        if (
            len(beside)
            and nearest_distance(tried @ self.atlas.whiten, beside @ self.atlas.whiten).min(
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
        return Ensemble(model.observations, (model,), np.ones(1), model, support, {})  # type: ignore[arg-type]

    @cached_property
    def _of_trend(self) -> Cloud:
        """The atlas, moved and scaled, which needs new values only beside the bounds."""
        cloud, trend = self.atlas.cloud, self._trend
        if self.atlas.line is not None and trend.shift.any():
            return as_cloud(self._traced(trend, self._moved_knots))
        moved = Cloud(cloud.points - trend.shift, cloud.log_volumes, trend.of_guide(cloud.values))
        if not trend.shift.any():
            return moved
        moved = moved.subset(np.flatnonzero((moved.points == moved.points.clip(0, 1)).all(axis=1)))
        ahead = cloud.points + trend.shift
        strip = cloud.subset(np.flatnonzero((ahead != ahead.clip(0, 1)).any(axis=1)))
        if strip.has_mass:
            strip = strip.thinned(strip.weights(POWER), _SURVEYED, self._generator())[0]
        patched = Cloud(
            np.vstack([moved.points, strip.points]),
            np.append(moved.log_volumes, strip.log_volumes),
            np.append(moved.values, trend(strip.points)),
        )
        # Mass near the strip may run on into it, where the atlas has never been.
        farther = patched.points + 2 * trend.shift
        if (
            patched.has_mass
            and patched.weights(POWER) @ (farther != farther.clip(0, 1)).any(axis=1) > _NEAR_STRIP
        ):
            explorer = attrs.evolve(self._explorer(), function=trend)
            return explorer.sharpened(patched, POWER, 4 * _LEAST_USEFUL, POWER / 2)
        return patched

    @property
    def _moved_knots(self) -> Array:
        return self.atlas.cloud.points[:, 0] - self._trend.shift[0]

    def _traced(self, function: LogDensity, start: Line | Array) -> Line:
        return trace(
            lambda x: function(x[:, None]),
            start,
            self._generator(),
            grain=self.atlas.window.grains[0],
        )

    def _corrected(self, cloud: Cloud) -> Cloud:
        """From the trend's values to the surrogate's."""
        self._trend.remember(self.observations.snap(cloud.points), cloud.values)
        return attrs.evolve(cloud, values=self.ensemble.log_density(cloud.points))

    def _explorer(self) -> Explorer:
        assert self.atlas.explorer is not None
        return attrs.evolve(
            self.atlas.explorer, function=self.ensemble.log_density, rng=self._generator()
        )

    @cached_property
    def sample(self) -> Cloud:
        """A small rule for the surrogate, that reaches wherever it could have mass."""
        cloud, rng = self._of_trend, self._generator()
        chances = cloud.weights() + cloud.weights(0.6) + 0.5 * cloud.weights(0.3)
        few = self._corrected(cloud.thinned(chances, _SURVEYED, rng)[0])
        if self.atlas.explorer is not None and few.useful() < _LEAST_USEFUL < cloud.useful():
            wide = self._explorer().sharpened(few, POWER, 2 * _LEAST_USEFUL, POWER / 2)
            few = wide.thinned(wide.weights(0.6), _SURVEYED, rng)[0]
        if not few.has_mass:
            raise GuideError("has its mass where the exact values are -inf")
        return few

    @cached_property
    def surveyed(self) -> Cloud:
        """The sample, where the guide has any density."""
        points = self.observations.snap(self.sample.points)
        values = self._trend.remember(points)
        kept = np.flatnonzero(np.isfinite(values))
        self._trend.remember(points[kept], values[kept])
        return self.sample.subset(kept)

    def whole(self, useful: int) -> Cloud | Line:
        """The surrogate on a rule that is fine enough to report."""
        cloud = self._of_trend
        pieces = np.array_split(np.arange(len(cloud.values)), len(cloud.values) // _PIECE + 1)
        values = np.concatenate([self._corrected(cloud.subset(i)).values for i in pieces])
        cloud = attrs.evolve(cloud, values=values)
        if self.atlas.line is not None:
            return self._traced(self.ensemble.log_density, Line(cloud.points[:, 0], values))
        if (
            self.atlas.explorer is not None
            and cloud.useful() < useful / 2 < self.atlas.cloud.useful()
        ):
            return self._explorer().sharpened(cloud, 1.0, useful, POWER)
        return cloud

    @cached_property
    def peaks(self) -> list[Peak]:
        """The guide's, moved and scaled."""
        moved = np.array([peak.point for peak in self.atlas.peaks]) - self._trend.shift
        moved = self.observations.snap(moved.clip(0, 1))
        parts = zip(moved, self.ensemble.smooth(moved).tolist(), self.atlas.peaks, strict=True)
        found = [
            Peak(x, height, peak.root / np.sqrt(self._trend.slope)) for x, height, peak in parts
        ]
        return sorted(found, key=lambda peak: -peak.height)
