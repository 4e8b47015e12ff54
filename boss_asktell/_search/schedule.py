"""What each ask is for. A run first resolves the mass that it knows, then tries to refute it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import attrs
import numpy as np

from .._base.cube import MIN_SEPARATION, nearest_distance
from .._base.types import Array
from .._base.weights import resample
from .._guided.guidance import Guidance
from .._surrogate.ensemble import Ensemble
from .._surrogate.support import success_chance
from .acquisition import in_bulk, reduce_doubt
from .diagnostics import Diagnostics
from .gaps import Gaps
from .leads import Leads, summits
from .survey import Survey
from .tails import Tail

# Chosen on the benchmark's rough curves, where polishing a false peak was the main waste.
_COARSE_GAP = 0.24
_NOTABLE_DEPTH = 10.0  # a deeper peak would need a volume e^10 times the main one's to matter
_AT_EDGE = 0.03  # of the window. With the best value there, it grows without waiting.
# A GP nears a smooth top within so many points. If the third best is then still so deep, the top
# is a kink at this scale.
_CLOSED_IN_BY, _UNREACHED = 20, 1e3
_BATCH_SPACING = 0.05  # a lead this near a pending point waits for its result

Move = Callable[[], Array]


@attrs.frozen(eq=False)
class Schedule:
    """Each phase lists its moves, and successive asks take them in turn."""

    ensemble: Ensemble
    survey: Survey
    gaps: Gaps
    leads: Leads | None  # None while the known mass is unresolved
    tails: list[Tail]
    status: Diagnostics
    is_noisy: bool
    pending: Array
    rng: np.random.Generator

    def choose(self, n_asked: int) -> Array:
        moves = self._resolving() if self.leads is None else self._refuting(self.leads)
        return moves[n_asked % len(moves)]()

    def _resolving(self) -> list[Move]:
        data, roughness = self.ensemble.observations, self.ensemble.roughness
        best = data.points[np.argmax(data.values)]
        for tail in self._free_tails if len(data.values) >= self.status.min_evaluations else ():
            if abs(best[tail.axis] - tail.side) < _AT_EDGE + data.cell_widths[tail.axis]:
                return [tail.point.copy]
        is_late = data.dimension == 1 and len(data.values) > _CLOSED_IN_BY
        if is_late and not data.cells.any() and np.sort(data.values)[-3] < -_UNREACHED:
            return [self._close_in, self._reduce_doubt]
        several_hills = data.dimension == 1 and roughness > 0.3 and len(summits(data, 1))
        if several_hills and self._widths.max() > _COARSE_GAP:
            return [self._fill_gap]
        if data.dimension <= 2 and roughness > 0.8:  # a higher peak may stand beside the best
            return [self._look_near_top, self._reduce_doubt, self._reduce_doubt]
        is_started = data.dimension > 2 and len(data.values) >= self.status.min_evaluations
        if is_started and self._widths.max() > self.status.allowed_gap:
            # These gaps must be filled in the end, and now their values also shape the fit.
            return [self._reduce_doubt, self._reduce_doubt, self._fill_gap]
        return [self._reduce_doubt]

    def _refuting(self, leads: Leads) -> list[Move]:
        status = self.status
        moves: list[Move] = []
        if self._free_tails:
            return [self._free_tails[0].point.copy]
        if (peak := self._untested_peak()) is not None:
            return [lambda: peak]
        if status.n_in_bulk + len(self.pending) < status.min_in_bulk:
            return [self._test_bulk]
        # Halving an error that is due to noise would take six times the evaluations.
        error = max(status.prediction_error, status.distance_error)
        if error > status.tolerance / 2 and not self.is_noisy:
            moves += [self._reduce_doubt, self._test_bulk]
        free = leads.points[nearest_distance(leads.points, self.pending) > _BATCH_SPACING]
        if len(free):
            moves.append(lambda: free[0])
        if self._widths.max() > status.allowed_gap:
            moves.append(self._fill_gap)
            if self.ensemble.observations.dimension == 1:
                moves.append(self._look_near_top if self._rough_near_top() else self._fill_gap)
        return moves or [self._reduce_doubt] + [self._fill_gap] * (not self.is_noisy)

    @cached_property
    def _free_tails(self) -> list[Tail]:
        """Those for which no pending point is on its way."""
        outwards = [(2 * t.side - 1) * (self.pending[:, t.axis] - t.side) for t in self.tails]
        return [
            tail
            for tail, out in zip(self.tails, outwards, strict=True)
            if not (out > 0).any() and nearest_distance(tail.point[None], self.pending)[0] > 0.02
        ]

    @cached_property
    def _taken(self) -> Array:
        return np.vstack([self.ensemble.observations.visited, self.pending])

    @cached_property
    def _widths(self) -> Array:
        return self.gaps.widths(self._taken)

    def _rough_near_top(self) -> bool:
        widest = self.gaps.widths_near_top(self._taken).max()
        return self.ensemble.roughness > 0.5 and widest > self.status.allowed_gap / 4

    def _fill_gap(self) -> Array:
        return np.asarray(self.gaps.probes[np.argmax(self._widths)])

    def _close_in(self) -> Array:
        """Halve the wider side of the best point on a line, which needs no GP."""
        data = self.ensemble.observations
        best, knots = data.points[np.argmax(data.values)], np.unique([0, 1, *self._taken[:, 0]])
        sides = knots[(np.searchsorted(knots, best) + np.array([-1, 1])).clip(0, len(knots) - 1)]
        return np.asarray((best + sides[np.argmax(np.abs(sides - best))]) / 2)

    def _look_near_top(self) -> Array:
        return np.asarray(self.gaps.probes[np.argmax(self.gaps.widths_near_top(self._taken))])

    def _reduce_doubt(self) -> Array:
        # The level of a noisy surface is measured best in the bulk, and its shape in the tails.
        status = self.status
        is_wide = self.is_noisy and status.distance_error >= status.evidence_error / 2
        point = reduce_doubt(self.ensemble, self.survey, self.pending, self.rng, is_wide)
        return self._fill_gap() if point is None else point

    def _test_bulk(self) -> Array:
        return in_bulk(self.ensemble, self.survey, self._taken, self.rng)

    def _untested_peak(self) -> Array | None:
        """A peak of the surrogate with no evaluation on it. Its height is only the GP's guess."""
        data = self.ensemble.observations
        for peak in self.survey.peaks:
            point, whiten = peak.point[None], np.linalg.inv(peak.root).T
            distance = nearest_distance(point @ whiten, self._taken @ whiten)[0]
            usable = self.ensemble.support.chance(point)[0] * success_chance(point, data)[0] > 0.5
            if usable and peak.height > -_NOTABLE_DEPTH and distance > np.sqrt(data.dimension):
                return peak.point
        return None


def next_test(guided: Guidance, pending: Array, rng: np.random.Generator) -> Array | None:
    """A guide is tested first. While those results are out, asks are its own draws."""
    if len(free := guided.tests[nearest_distance(guided.tests, pending) > MIN_SEPARATION]):
        return np.asarray(free[0])
    if guided.is_fitted and not len(guided.opening):
        return None
    cloud = guided.atlas.cloud
    return np.asarray(cloud.points[resample(cloud.weights(), 1, rng)[0]])


def learn_guide(
    ensemble: Ensemble,
    survey: Survey,
    status: Diagnostics,
    pending: Array,
    n_asked: int,
    rng: np.random.Generator,
) -> Array:
    """Where a tested guide's error matters most."""
    is_bare = status.n_in_bulk + len(pending) < status.min_in_bulk
    is_sure = max(status.distance_error, status.evidence_error / 2) < status.tolerance
    if not (is_bare or (is_sure and n_asked % 2)):
        point = reduce_doubt(ensemble, survey, pending, rng)
        if point is not None:
            return point
    return in_bulk(ensemble, survey, np.vstack([ensemble.observations.visited, pending]), rng)
