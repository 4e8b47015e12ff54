"""Signs of a basin other than those of the known modes, however deep they lie.

All is judged by the ensemble's global model, in its warped values: the funnel round a narrow peak
is a broad bowl there.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from functools import cached_property

import attrs
import numpy as np
from scipy.spatial.distance import cdist

from .._base.cube import MIN_SEPARATION, nearest_distance
from .._base.peaks import Peak, are_joined, climb
from .._base.types import Array, Mask
from .._history.observations import Observations
from .._surrogate.ensemble import FittedEnsemble
from .._surrogate.support import success_chance
from .errors import untold_cells
from .gaps import Gaps
from .survey import Survey

# The values were chosen on the benchmark's posteriors, but for those that are held out.
_OWN_GROUND = 0.02  # along each axis, round the known mass: the other GPs are the better there
_SUMMITS = 6  # the highest are climbed first; each costs a few milliseconds a point
_HOPE_PATIENCE = 15  # a dimension, above two. Later hopes found no mode, and cost up to 60 asks.
_DIP, _DEEP_DIP = 0.5, 0.05  # a valley is deeper: in log units, and as a share of the hill's depth
_CANDIDATES = 192


def _patience(dimension: int) -> int:
    """Fruitless evaluations after which candidates are dropped: a poor model always has more."""
    return {1: 120, 2: 220}.get(dimension, 35 * dimension)


def summits(data: Observations, most: int) -> Array:
    """Evaluations with a valley before every higher one: a lower value in the ball between them."""
    order = np.argsort(-data.values, kind="stable")[:300]
    points, values = data.points[order], data.values[order]
    squared, found = cdist(points, points, "sqeuclidean"), []
    for i in range(1, len(points)):
        lower = values < values[i] - 3 * data.noise[order[i]] - 1e-3
        if (squared[i, lower] + squared[:i, lower] < squared[:i, i, None]).any(axis=1).all():
            found.append(i)
            if len(found) == most:
                break
    return np.asarray(points[found])


@attrs.frozen(eq=False)
class OtherModes:
    points: Array  # (m, d), each worth an evaluation, the best first
    ruggedness: float  # 0 for a single hill, and 1 if another stands on high ground
    further: list[Callable[[Array, np.random.Generator], Array | None]]  # given pending points

    @classmethod
    def of(
        cls,
        ensemble: FittedEnsemble,
        survey: Survey,
        gaps: Gaps,
        mirrors: Array,
        thoroughness: float,
        rng: np.random.Generator,
    ) -> OtherModes:
        """`mirrors` (m, d) are the highest evaluation with some of its coordinates swapped."""
        prospects, data = _Prospects(ensemble, survey), ensemble.observations
        no_points = data.points[:0]
        hills = prospects.other_hills()
        found: list[Array] = []
        further: list[Callable[[Array, np.random.Generator], Array | None]] = []
        plausible, few = 1e-3, 20  # so few whole numbers of such a mass are all evaluated
        if data.is_lattice:
            cells, masses = untold_cells(ensemble, survey)
            masses *= nearest_distance(cells, data.visited) > MIN_SEPARATION
            if (n_plausible := np.sum(masses > plausible)) <= few:
                found += list(cells[np.argsort(-masses, kind="stable")[:n_plausible]])
        high = prospects.in_bulk
        fruitless = np.sum(~high & (data.recency > max(data.recency[high].min(), 1)))
        hope_sds = 3.0  # with 2, a search in five dimensions gave up beside the true mode
        if fruitless < thoroughness * _patience(data.dimension):
            found += prospects.untried(mirrors)
            for hill in hills:
                if (step := prospects.step_up(*hill, no_points, rng)) is not None:
                    found.append(step)
                    further.append(functools.partial(prospects.step_up, *hill))
            hope = functools.partial(
                prospects.best_hope, gaps.probes, hope_sds * thoroughness**0.25
            )
            is_early = (
                data.dimension < 3 or fruitless < thoroughness * _HOPE_PATIENCE * data.dimension
            )
            if is_early and (point := hope(no_points, rng)) is not None:
                found.append(point)
                further.append(hope)
        if data.dimension == 1:  # here the values show a valley for certain
            # A narrow hill has ripples round it, so a curve that is foreseen is less suspect.
            foreseen = np.interp(ensemble.global_model.typical_miss, [0.003, 0.03], [0.4, 1])
            ruggedness = float(foreseen * len(summits(data, 1)))
        else:
            tops = [peak.point for peak in (*survey.peaks[1:], *(top for top, _ in hills))]
            above = gaps.share_above(np.array(prospects.highest_apart(tops)))
            ruggedness = float(np.interp(above, [0.15, 0.65], [1, 0]))
        return cls(np.reshape(found, (-1, data.dimension)), ruggedness, further)


@attrs.frozen(eq=False)
class _Prospects:
    ensemble: FittedEnsemble
    survey: Survey

    @cached_property
    def in_bulk(self) -> Mask:
        """Which evaluations are on the known modes; the highest always is."""
        return self.ensemble.observations.values >= min(self.survey.bulk_level, 0) - 2

    @cached_property
    def _known(self) -> Array:
        bulk = self.ensemble.observations.points[self.in_bulk]
        return np.vstack([bulk, [peak.point for peak in self.survey.peaks]])

    def _usable(self, points: Array) -> Mask:
        data = self.ensemble.observations
        chance = self.ensemble.support.chance(points) * success_chance(points, data)
        apart = nearest_distance(points, self._known) > _OWN_GROUND * np.sqrt(data.dimension)
        return (chance > 0.5) & apart & (nearest_distance(points, data.visited) > 1e-3)

    def _unclaimed(self, points: Array, pending: Array) -> Mask:
        """Whether they are left open by the pending points, which each settle their own ground."""
        told = nearest_distance(points, self.ensemble.observations.visited)
        return np.asarray(nearest_distance(points, pending) > 0.7 * told)

    def untried(self, mirrors: Array) -> list[Array]:
        """Those that have no evaluation beside them."""
        if not len(mirrors):
            return []
        room = nearest_distance(mirrors, self.ensemble.observations.visited)
        return list(mirrors[self._usable(mirrors) & (room > _OWN_GROUND)])

    def other_hills(self) -> list[tuple[Peak, float]]:
        """The global model's tops that a valley parts from the main peak, with their summits."""
        mean, main = self.ensemble.global_model.warped_mean, self.survey.peaks[0].point
        hills: list[tuple[Peak, float]] = []
        for start in summits(self.ensemble.observations, _SUMMITS):
            level = float(mean(start[None])[0])
            top = climb(mean, start, 1e-3 * abs(level) + 1e-2)
            floor = np.array(top.height - 0.01 * abs(top.height) - 0.1)
            parted = mean(main[None]) < floor or not are_joined(mean, top.point, main, floor)
            if parted and all(np.linalg.norm(top.point - p.point) > _OWN_GROUND for p, _ in hills):
                hills.append((top, level))
        return hills

    def highest_apart(self, tops: list[Array]) -> float:
        """The depth of the highest that no ridge joins to the main peak; infinite if none."""
        noise = float(np.median(self.ensemble.observations.noise))
        height, main = self.ensemble.global_model.centre, self.survey.peaks[0].point
        depths = [-float(height(top[None])[0]) for top in tops]
        for i in np.argsort(depths, kind="stable"):
            dip = _DIP + 2 * noise + _DEEP_DIP * abs(depths[i])
            if not are_joined(height, tops[i], main, np.array(-depths[i] - dip), bends=4):
                return depths[i]
        return np.inf

    def step_up(
        self, top: Peak, level: float, pending: Array, rng: np.random.Generator
    ) -> Array | None:
        """A point near a top that may be well above its summit; None if it has topped out."""
        data, d = self.ensemble.observations, len(top.point)
        reach = np.sort(cdist(top.point[None], data.points)[0])[: d + 2][-1] / np.sqrt(d)
        moves = rng.random((_CANDIDATES, 1)) * rng.standard_normal((_CANDIDATES, d))
        around = data.snap((top.point + reach * moves).clip(0, 1))
        z, sd = self.ensemble.global_model.predict_warped(around)
        gain = np.minimum(z + sd - level, 3 * sd) * self._usable(around)
        gain *= self._unclaimed(around, pending)
        worthwhile_gain = 0.15  # of a summit's depth. With less to gain, it has topped out.
        return around[np.argmax(gain)] if gain.max() > worthwhile_gain * abs(level) + 0.5 else None

    def best_hope(
        self, probes: Array, most_sds: float, pending: Array, rng: np.random.Generator
    ) -> Array | None:
        """The point most likely to be above the top (Kushner's rule), if within so many SDs."""
        data = self.ensemble.observations

        def scores(points: Array) -> Array:
            z, sd = self.ensemble.global_model.predict_warped(points)
            usable = self._usable(points) & self._unclaimed(points, pending)
            return np.where(usable, (z - 2) / (sd + 1e-9), -np.inf)

        def scattered(centres: Array, scale: float) -> Array:
            chosen = centres[rng.integers(len(centres), size=_CANDIDATES)]
            moves = (
                scale * rng.exponential(size=(_CANDIDATES, 1)) * rng.standard_normal(chosen.shape)
            )
            return data.snap((chosen + moves).clip(0, 1))

        high = data.points[data.values >= np.median(data.values) - 1]
        candidates = np.vstack([probes, scattered(high, 0.1), scattered(data.points, 0.1)])
        for scale in (0.07, 0.04, 0.02):
            best = candidates[np.argsort(-scores(candidates), kind="stable")[:12]]
            candidates = np.vstack([best, scattered(best, scale)])
        final = scores(candidates)
        return candidates[np.argmax(final)] if final.max() > -most_sds else None
