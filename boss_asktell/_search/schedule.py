"""What each ask is for. A run first resolves the mass that it knows, then tries to refute it.

A batch does both at once.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from .._base.cube import nearest_distance
from .._base.types import Array
from .._base.weights import GOLDEN_RATIO
from .._history.gradients import Audit
from .._history.state import State, Stream
from .._history.window import Window
from .._surrogate.ensemble import FittedEnsemble
from .acquisition import in_bulk, reduce_uncertainty
from .climbing import leap, step_uphill
from .diagnostics import Diagnostics
from .gaps import Gaps, allowed_gap
from .noise import noisiness
from .other_modes import OtherModes, summits
from .survey import Survey
from .tails import Tail, open_tails

# A GP nears a smooth top within so many points. If the third best is then still so deep, the top
# is a kink at this scale.
_CLOSED_IN_BY, _UNREACHED = 20, 1e3

Move = Callable[[], Array]


def least_to_converge(dimension: int, n_slopes: int = 0) -> int:
    """Enough to fix a quadratic and then to test it. Half of the derivatives repeat others."""
    return max((dimension + 1) * (dimension + 2) // 2 - n_slopes // 2, 0) + 2 * dimension + 5


@attrs.frozen(eq=False)
class Schedule:
    """The default `Search`."""

    state: State
    window: Window
    ensemble: FittedEnsemble
    audit: Audit | None
    survey: Survey
    errors: tuple[float, float]

    @cached_property
    def _noisiness(self) -> float:
        return noisiness(self.ensemble.observations.noise_sd, self.state.tolerance)

    @cached_property
    def _gaps(self) -> Gaps:
        # The same probes throughout, or a batch could close every gap and then be shown others.
        return Gaps.of(self.ensemble, self.state.generator(Stream.GAPS))

    @cached_property
    def _tails(self) -> list[Tail]:
        return open_tails(self.ensemble, self.survey, self.window.open, self.state.tolerance)

    @property
    def _is_due(self) -> bool:
        """Whether the mass that is known has been resolved; under noise, whether it nearly is."""
        distance, evidence = self.errors
        return max(distance, evidence / 2) < self.state.tolerance * (1 + self._noisiness)

    @cached_property
    def _candidates(self) -> OtherModes:
        state = self.state
        mirrors, rng = self.window.mirrors(self.survey.peaks[0].point), state.stream(Stream.LEADS)
        return OtherModes.of(
            self.ensemble, self.survey, self._gaps, mirrors, state.thoroughness, rng
        )

    @cached_property
    def _is_searched(self) -> bool:
        """Whether the search had ended, and no evaluation since has shown another hill.

        Its limits follow the fit, so otherwise any further point could undo a stop.
        """
        data, survey = self.ensemble.observations, self.survey
        if not (earlier := data.order < self.state.n_searched).any():
            return False
        if survey.untested_peaks(self.ensemble, data.points[earlier], within=2.0):
            return False
        if earlier.all():
            return True
        foreseen = self.ensemble.given(earlier).smooth(data.points) + 1 + 3 * data.noise
        surprises = data.points[~earlier & (data.values > foreseen)]
        return not np.any(nearest_distance(surprises, summits(data, len(data.values))) == 0)

    def coverage(self) -> dict[str, Any]:
        box, data = self.state.box, self.ensemble.observations
        found = self._candidates if self._is_due else None
        n_slopes, ruggedness = len(data.slopes.owners), found.ruggedness if found else 0
        # A peak far above every evaluation may be the GP's invention, however sure it is.
        guessed = self.survey.untested_peaks(self.ensemble, data.visited, above=1.0)
        widest = float(self._gaps.widths(data.visited).max())
        allowed = allowed_gap(box.dimension, ruggedness, self.state.thoroughness)
        leads = len(found.points) * (not self._is_searched) if found else 0
        return {
            "widest_gap": widest,
            "allowed_gap": max(allowed, widest * self._is_searched),
            "hiding_width": self._gaps.hiding_width(data.visited),
            "n_leads": leads + len(guessed) if found else 0,
            "open_tails": tuple(
                f"{box.names[t.axis]} {('falls', 'rises')[t.side]}" for t in self._tails
            ),
            "min_evaluations": int(min(least_to_converge(box.dimension, n_slopes), box.n_points)),
            "n_slopes": n_slopes,
            "has_unchecked_slopes": bool(found and self.audit and self.audit.needs_last_check),
        }

    def choose(
        self, status: Diagnostics, pending: Array, n_asked: int, rng: np.random.Generator
    ) -> Array:
        parts = self.ensemble, self.survey, self._gaps, self._tails, status
        moves = _Moves(
            *parts, self.state.thoroughness, self.errors[1], self._noisiness > 0.5, pending, rng
        )
        return moves.choose(n_asked, self._is_due, lambda: self._candidates)


@attrs.frozen(eq=False)
class _Moves:
    """Each phase lists its moves, and successive asks take them in turn."""

    ensemble: FittedEnsemble
    survey: Survey
    gaps: Gaps
    tails: list[Tail]
    status: Diagnostics
    thoroughness: float
    evidence_error: float  # by the GPs' own account
    is_noisy: bool
    pending: Array
    rng: np.random.Generator

    def choose(self, n_asked: int, is_due: bool, candidates: Callable[[], OtherModes]) -> Array:
        """`candidates` are dear to find, and single asks need them only once they are due."""
        if is_due:
            moves = self._refuting(candidates())
        elif self._is_spare(n_asked) and (searching := self._searching(candidates())):
            moves = searching
        else:
            moves = self._hedges() or self._resolving()
        return moves[n_asked % len(moves)]()

    def _is_spare(self, n_asked: int) -> bool:
        """Whether this ask of a batch is better spent on the search, which need not wait.

        Until results come in, only about 2d + 2 points tell much about the known mass. With k
        pending, that many in k go to it, whether they are asked together or as workers come free.
        """
        useful = 2 * self.ensemble.observations.dimension + 2
        return len(self.pending) * (n_asked * GOLDEN_RATIO % 1) > useful

    def _hedges(self) -> list[Move]:
        """At times, an ask that is not chosen by the SDs, so that no batch is staked on them."""
        status, k, chance = self.status, len(self.pending), self.rng.random
        is_climbing = status.n_in_bulk < status.min_in_bulk or status.prediction_error > 0.1
        if k and is_climbing and self.ensemble.observations.dimension > 1 and chance() < 0.5:
            way = leap if chance() < 0.5 else step_uphill
            return [lambda: way(self.ensemble, self.pending, self.rng)]
        return [self._test_bulk] if k > 1 and chance() < 0.25 else []

    def _searching(self, candidates: OtherModes) -> list[Move]:
        moves: list[Move] = []
        d, limit = self.ensemble.observations.dimension, self.status.allowed_gap
        batch_spacing = 0.05  # a candidate this near a pending point waits for its result
        free = candidates.points[nearest_distance(candidates.points, self.pending) > batch_spacing]
        if len(free):
            moves.append(lambda: free[0])
        elif candidates.further:
            moves.append(lambda: self._follow(candidates))
        if len(self.pending):
            margin = 0.9  # the results will move the limit, and to miss it costs a whole round
            limit = margin * min(limit, allowed_gap(d, candidates.ruggedness, self.thoroughness))
        if self._widths.max() > limit:
            moves.append(self._fill_gap)
            if d == 1:
                moves.append(self._look_near_top if self._rough_near_top() else self._fill_gap)
        elif moves and len(self.pending) > 2 * d + 2:
            moves.append(self._fill_gap)
        return moves

    def _follow(self, candidates: OtherModes) -> Array:
        way = candidates.further[self.rng.integers(len(candidates.further))]
        return self._fill_gap() if (point := way(self.pending, self.rng)) is None else point

    def _resolving(self) -> list[Move]:
        data, roughness = self.ensemble.observations, self.ensemble.roughness
        best = data.points[np.argmax(data.values)]
        at_edge = 0.03  # of the window. With the best value there, it grows without waiting.
        for tail in self._free_tails if len(data.values) >= self.status.min_evaluations else ():
            if abs(best[tail.axis] - tail.side) < at_edge + data.cell_widths[tail.axis]:
                return [tail.point.copy]
        is_late = data.dimension == 1 and len(data.values) > _CLOSED_IN_BY
        if is_late and not data.cells.any() and np.sort(data.values)[-3] < -_UNREACHED:
            return [self._close_in, self._reduce_uncertainty]
        several_hills = data.dimension == 1 and roughness > 0.3 and len(summits(data, 1))
        # Chosen on the benchmark's rough curves, where polishing a false peak was the main waste.
        coarse_gap = 0.24
        if several_hills and self._widths.max() > coarse_gap:
            return [self._fill_gap]
        if data.dimension <= 2 and roughness > 0.8:  # a higher peak may stand beside the best
            return [self._look_near_top, self._reduce_uncertainty, self._reduce_uncertainty]
        is_started = data.dimension > 2 and len(data.values) >= self.status.min_evaluations
        if is_started and self._widths.max() > self.status.allowed_gap:
            # These gaps must be filled in the end, and now their values also shape the fit.
            return [self._reduce_uncertainty, self._reduce_uncertainty, self._fill_gap]
        return [self._reduce_uncertainty]

    def _refuting(self, candidates: OtherModes) -> list[Move]:
        status = self.status
        moves: list[Move] = []
        if self._free_tails:
            return [self._free_tails[0].point.copy]
        if untested := self.survey.untested_peaks(self.ensemble, self._taken):
            return [untested[0].point.copy]
        if status.n_in_bulk + len(self.pending) < status.min_in_bulk:
            return [self._test_bulk]
        # Halving an error that is due to noise would take six times the evaluations.
        error = max(status.prediction_error, status.distance_error)
        if error > status.tolerance / 2 and not self.is_noisy:
            moves += [self._reduce_uncertainty, self._test_bulk]
        moves += self._searching(candidates)
        return moves or [self._reduce_uncertainty] + [self._fill_gap] * (not self.is_noisy)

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

    def _reduce_uncertainty(self) -> Array:
        # The level of a noisy surface is measured best in the bulk, and its shape in the tails.
        status = self.status
        is_wide = self.is_noisy and status.distance_error >= self.evidence_error / 2
        point = reduce_uncertainty(self.ensemble, self.survey, self.pending, self.rng, is_wide)
        return self._fill_gap() if point is None else point

    def _test_bulk(self) -> Array:
        return in_bulk(self.ensemble, self.survey, self._taken, self.rng)
