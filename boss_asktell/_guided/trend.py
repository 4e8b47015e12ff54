"""The guide, made as steep as the exact values are and moved to where they are:

level + slope * guide(x + shift)
"""

from __future__ import annotations

import attrs
import numpy as np

from .._base.types import Array
from .._history.observations import Observations
from .guide_map import GuideMap

SLOPE_SD = 0.5  # about 1
LEAST_SD = 0.002  # in log units: so much could hide between any evaluations
SURE_SD = 1.0  # in log units. A guide that owns to more is guessing.
FLOOR = 1e6  # a depth that stands for -inf
_RESTARTS, _WELL_FITTED = 4, 0.1
_LARGEST_SD = 3.0  # in log units, of a value that is continued beyond a bound


def near_depth(dimension: int) -> float:
    """Below which a value says nothing of the mass."""
    return 10.0 + 1.5 * dimension


def scales(values: Array) -> Array:
    """An approximation errs in proportion to the depth below its top."""
    doubling = 4.0  # the depth at which the error is twice that at the top
    return 1 + np.clip(-values, 0, FLOOR) / doubling


def _continued(guide_map: GuideMap, beyond: Array) -> tuple[Array, Array]:
    """The guide at points outside the cube, by a parabola; and what a cubic would add to that."""
    edge = beyond.clip(0, 1)
    inwards = (edge + np.arange(4)[:, None, None] * (edge - beyond)).clip(0, 1)
    values = guide_map.function(inwards.reshape(-1, edge.shape[1])).reshape(4, -1)
    is_sound, filled = np.isfinite(values).all(axis=0), np.nan_to_num(values, neginf=0)
    sds = np.where(is_sound, np.abs([1, -3, 3, -1] @ filled), _LARGEST_SD)
    guarded = np.minimum([3, -3, 1, 0] @ filled, guide_map.top + 1) - 2 * np.maximum(
        sds - _LARGEST_SD, 0
    )
    return np.where(is_sound, guarded, values[0]), np.minimum(sds, _LARGEST_SD)


def _moved(guide_map: GuideMap, unit: Array, shift: Array) -> Array:
    moved = unit.clip(0, 1) + shift
    values, outside = np.empty(len(unit)), (moved != moved.clip(0, 1)).any(axis=1)
    values[~outside] = guide_map.function(moved[~outside])
    if outside.any():
        values[outside] = _continued(guide_map, moved[outside])[0]
    return values


@attrs.frozen(eq=False, slots=False)
class Trend:
    guide_map: GuideMap
    level: float
    slope: float
    shift: Array  # (d,)
    error: float = np.inf  # the SD of what is left, at the top
    rival: Trend | None = None  # with a shift that fits about as well, if it has a shift
    known: list[tuple[Array, Array]] = attrs.field(factory=list, init=False)  # points and values

    def of_guide(self, values: Array) -> Array:
        return self.level + self.slope * (values - self.guide_map.top)

    def __call__(self, unit: Array) -> Array:
        for points, values in self.known:
            if points.shape == unit.shape and np.array_equal(points, unit):
                return values
        return self.of_guide(_moved(self.guide_map, unit, self.shift))

    def remember(self, unit: Array, values: Array | None = None) -> Array:
        self.known.append((unit, self(unit) if values is None else values))
        remembered = 32  # sets of points, the first and the latest
        del self.known[remembered // 2 : -remembered // 2]
        return self.known[-1][1]

    def overhangs(self, unit: Array) -> Array:
        """(n,): the SD where the shift reaches beyond the bounds."""
        moved, found = unit.clip(0, 1) + self.shift, np.zeros(len(unit))
        if (outside := (moved != moved.clip(0, 1)).any(axis=1)).any():
            found[outside] = self.slope * _continued(self.guide_map, moved[outside])[1]
        return found

    def sds(self, unit: Array) -> Array:
        """(n,): that, the guide's own, and the SD that comes of uncertainty about the shift."""
        own = self.slope * self.guide_map.sds(unit + self.shift)
        found = np.hypot(self.overhangs(unit), np.minimum(own, 10 * _LARGEST_SD))
        if self.rival is not None:
            with np.errstate(invalid="ignore"):
                gaps = np.nan_to_num(np.abs(self.rival(unit) - self(unit)), posinf=_LARGEST_SD)
            found = np.hypot(found, np.minimum(gaps, _LARGEST_SD))
        return found

    @classmethod
    def fit(cls, guide_map: GuideMap, data: Observations) -> Trend:
        """By least squares, on the evaluations that either it or their values put near the top."""
        d, none = data.dimension, cls(guide_map, 0.0, 1.0, np.zeros(data.dimension))
        guided, depth = none(data.points), near_depth(d)
        near = np.isfinite(guided) & (np.maximum(guided, data.values) > -depth)
        near &= (is_sure := guide_map.sds(data.points) < SURE_SD)
        if not near.any():
            return none
        plain = _LeastSquares(guide_map, data.subset(near)).solved(none.shift, 0.0)[0]
        n_free = guide_map.window.box.is_free.sum()
        worth_shifting = 0.03  # the error at the top, under which no shift is tried
        if (
            (plain.error < worth_shifting and plain.slope > 0)
            or not n_free
            or near.sum() < n_free + 3
        ):
            return plain
        # First where the guide has its mass, since it may be far from the highest values.
        first = near & (guided > -depth)
        first = first if first.sum() >= n_free + 3 else near
        problem = _LeastSquares(guide_map, data.subset(first))
        sds = np.linalg.norm(guide_map.root, axis=1)
        moved, rng = problem.shifted(none.shift), np.random.default_rng(0)
        for _ in range(_RESTARTS):  # a bent ridge gives the search false bottoms
            if moved.error > _WELL_FITTED or moved.slope <= 0:
                again = problem.shifted(rng.normal(0, 0.3, d) * sds * guide_map.window.box.is_free)
                moved = min(moved, again, key=lambda trend: (trend.slope <= 0, trend.error))
        guided = moved(data.points)
        near = np.isfinite(guided) & is_sure & (first | (np.maximum(guided, data.values) > -depth))
        if (near != first).any():
            moved = _LeastSquares(guide_map, data.subset(near)).shifted(moved.shift)
        return (
            moved
            if moved.slope > 0 and (moved.error < 0.6 * plain.error or plain.slope < 0.2)
            else plain
        )


@attrs.frozen(eq=False)
class _LeastSquares:
    """Priors hold the slope near 1 and the shift within an SD, for as long as the fit is poor."""

    guide_map: GuideMap
    data: Observations

    @property
    def _weights(self) -> Array:
        return 1 / scales(self.data.values - self.data.values.max())

    def solved(self, shift: Array, noise: float) -> tuple[Trend, Array]:
        """The best level and slope at a shift, and the weighted residuals."""
        data, weights = self.data, self._weights
        guided = _moved(self.guide_map, data.points, shift) - self.guide_map.top
        is_cut = np.isinf(guided)  # a poor fit, which the way to a good one may pass through
        if is_cut.all():
            return Trend(self.guide_map, 0.0, 1.0, shift), np.full(len(weights) + 1, np.inf)
        guided, weights = np.where(is_cut, 0, guided), weights * ~is_cut
        pull = (noise + LEAST_SD + float(np.mean(data.noise))) / SLOPE_SD
        basis = np.vstack([np.column_stack([weights, weights * guided]), [0, pull]])
        level, slope = np.linalg.lstsq(basis, np.append(weights * data.values, pull))[0]
        rest = weights * (data.values - level - slope * guided) + is_cut
        variance = rest @ rest / max(len(rest) - 2 - np.count_nonzero(shift), 1)
        error = np.sqrt(max(variance - np.mean((weights * data.noise) ** 2), 0))
        return Trend(self.guide_map, level, slope, shift, float(error)), np.append(
            rest, pull * (1 - slope)
        )

    def shifted(self, start: Array) -> Trend:
        """By Gauss and Newton's method."""
        guide_map, data, free = self.guide_map, self.data, self.guide_map.window.box.is_free
        sds, weights = np.linalg.norm(guide_map.root, axis=1)[free], self._weights
        steps, nudge = 30, 1e-4  # of the search for a shift; and in SDs, for its derivatives
        nudges = (nudge * np.diag(1 / np.linalg.norm(guide_map.whiten_top, axis=1)))[free]
        nudged = (data.points + np.vstack([0 * start, nudges])[:, None]).reshape(-1, len(start))
        best, jacobian = self.solved(start, 1e6)[0], None
        for _ in range(steps):
            if not LEAST_SD / 2 < (noise := best.error / 3) * 3 < np.inf:
                break

            def cost(trend: Trend, rest: Array, noise: float = noise) -> float:
                return float(rest @ rest + noise**2 * np.sum((trend.shift[free] / sds) ** 2))

            best, rest = self.solved(best.shift, noise)
            here, *others = (
                _moved(guide_map, nudged, best.shift).reshape(-1, len(weights)) - guide_map.top
            )
            usable = np.isfinite([here, *others]).all(axis=0)
            here, *others = np.where(usable, [here, *others], 0)
            slopes = (np.array(others) - here).T / nudges.sum(axis=1) * sds
            columns = (weights * usable)[:, None] * np.column_stack(
                [np.ones(len(here)), here, best.slope * slopes]
            )
            priors = noise * np.diag([0, 1 / SLOPE_SD, *np.ones(len(sds))])[1:]
            wanted = np.append(rest, -noise * best.shift[free] / sds)
            move = np.zeros(len(start))
            move[free] = (
                sds * np.linalg.lstsq(jacobian := np.vstack([columns, priors]), wanted)[0][2:]
            )
            for length in (1, 0.3, 0.1, 0.02):
                trial = self.solved(np.clip(best.shift + length * move, -0.25, 0.25), noise)
                if (gain := 1 - cost(*trial) / cost(best, rest)) > 0:
                    best = trial[0]
                    break
            if gain < 0.01:
                break
        return (
            best if jacobian is None else attrs.evolve(best, rival=self._rival(best, jacobian, sds))
        )

    def _rival(self, best: Trend, jacobian: Array, sds: Array) -> Trend:
        """Two standard errors away, along the shift that the values pin down least."""
        covariance = np.linalg.pinv(jacobian.T @ jacobian) * best.error**2
        sizes, axes = np.linalg.eigh(covariance[2:, 2:])
        step = 2 * covariance[:, 2:] @ axes[:, -1] / np.sqrt(sizes[-1] + 1e-300)
        shift = best.shift.copy()
        shift[self.guide_map.window.box.is_free] += sds * step[2:]
        return Trend(self.guide_map, best.level + step[0], best.slope + step[1], shift)
