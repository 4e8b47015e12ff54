"""Gradients are used only once they have agreed with the values, over a short step."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import attrs
import numpy as np

from .._base.types import Array, Mask
from .box import Box
from .state import Evaluation, State
from .window import Window

# The trapezoid rule may miss by these shares of the change that it predicts, and of the change in
# the slope. A quartic misses by a quarter of the latter, and an exact quadratic by nothing.
_OF_CHANGE, _OF_BEND = 0.02, 0.3
_DIGITS = 1e-6  # of a value: R prints seven
_SHORTER = 0.2


def _known(box: Box, evaluation: Evaluation) -> Array:
    """(d,), with NaN where it is unknown or the parameter is whole."""
    given = np.array(evaluation.gradient or [None] * box.dimension, dtype=float)
    return np.where(box.integer, np.nan, given)


@attrs.frozen(eq=False)
class _Check:
    box: Box
    base: Evaluation
    step: Array  # (d,)
    slopes: Array  # (d,), the mean of the two ends'; 0 where it did not move
    bend: float
    change: float  # in the values

    @classmethod
    def of(cls, box: Box, base: Evaluation, other: Evaluation) -> _Check:
        step = box.wrap(np.subtract(other.point, base.point), -box.periods / 2)
        ends = np.array([_known(box, base), _known(box, other)])
        # A component that is unknown did not move, but for rounding.
        ends[:, np.isnan(ends[0])] = 0
        values = np.array([base.logpost, other.logpost], dtype=float)
        change = np.nan if other.noise_sd else values[1] - values[0]
        return cls(box, base, step, ends.mean(axis=0), abs((ends[1] - ends[0]) @ step), change)

    @property
    def predicted(self) -> float:
        return float(self.slopes @ self.step)

    @property
    def _rounding(self) -> float:
        return _DIGITS * abs(self.base.logpost or 0.0)

    def _explains(self, slopes: Array) -> bool:
        allowed = _OF_CHANGE * abs(self.change) + _OF_BEND * self.bend + self._rounding
        return bool(abs(slopes @ self.step - self.change) <= allowed)

    @property
    def has_failed(self) -> bool:
        return np.isfinite(self.change + self.bend) and not self._explains(self.slopes)

    @property
    def has_passed(self) -> bool:
        straight = 0.3  # the most bend, as a share of the change, at which a step shows anything
        is_clear = self.bend + self._rounding < straight * abs(self.predicted)
        return is_clear and np.isfinite(self.change) and self._explains(self.slopes)

    def _slips(self) -> Iterator[tuple[str, Array]]:
        """Common ones, each with the gradient that would then be right."""
        names, g, point = self.box.names, self.slopes, np.array(self.base.point)
        yield "their sign were wrong", -g
        yield "their order were reversed", g[::-1]
        for i, j in itertools.combinations(range(len(g)), 2):
            swapped = g.copy()
            swapped[[i, j]] = g[[j, i]]
            yield f"those of {names[i]} and {names[j]} were in the wrong order", swapped
        for i, name in enumerate(names):
            is_own = np.arange(len(g)) == i
            yield f"that of {name} had the wrong sign", np.where(is_own, -g, g)
            if point[i] > 0:
                yield f"that of {name} were for its log", np.where(is_own, g / point[i], g)
        if (point > 0).all():
            yield "they were for the parameters' logs", g / point

    @property
    def fault(self) -> str:
        """It completes "The gradients ..."."""
        slip, mended = min(self._slips(), key=lambda s: abs(s[1] @ self.step - self.change))
        if not self._explains(mended) or abs(mended @ self.step - self.change) > 0.01 * abs(
            self.change
        ):
            slip = "they had the wrong scale or lacked a term, or the values were noisy"
        return (
            f"disagree with the values: on a short step from alpha = {list(self.base.point)} they "
            f"predict a change of {self.predicted:.3g}, and it was {self.change:.3g}. It is as if "
            f"{slip}"
        )


def _checks(state: State) -> Iterator[_Check]:
    """Those with both ends told. The second may have been rounded, so it is found by nearness."""
    box, told = state.box, {e.point: e for e in state.evaluations}
    for start, end in state.checks:
        apart, length = (
            np.abs(box.wrap(points - np.array(end), -box.periods / 2) / box.widths).max(axis=-1)
            for points in (state.points, np.array(start))
        )
        if start in told and apart.min() < length / 2:
            yield _Check.of(box, told[start], state.evaluations[int(np.argmin(apart))])


@attrs.frozen(eq=False)
class Audit:
    """What a history's checks say of its gradients."""

    state: State
    given: Array  # (n, d), NaN where there is none that could be checked
    passed: list[_Check]
    n_unclear: int
    fault: str  # why they are not used, if they never will be

    @classmethod
    def of(cls, state: State) -> Audit:
        given = state.stack([_known(state.box, e) for e in state.evaluations])
        given[~np.isfinite(state.values)] = np.nan
        has_any, checks = np.isfinite(given).any(), list(_checks(state))
        given[[e.noise_sd > 0 for e in state.evaluations]] = np.nan
        passed = [check for check in checks if check.has_passed]
        fault = next((check.fault for check in checks if check.has_failed), "")
        most_unclear = 4  # checks that show nothing, each on a shorter step
        if has_any and not np.isfinite(given).any():
            fault = "come with noisy values, against which they cannot be checked"
        elif not fault and len(checks) - len(passed) >= most_unclear:
            fault = f"could not be checked against the values, in {most_unclear} short steps"
        return cls(state, given, passed, len(checks) - len(passed), fault)

    @property
    def trusted(self) -> Mask:
        """(d,): the components that a check has borne out."""
        moved = [(check.step != 0) & (check.slopes != 0) for check in self.passed]
        return np.any([np.zeros(self.state.box.dimension, bool), *moved], axis=0) & (not self.fault)

    @property
    def _near_top(self) -> float:
        near_top = 4.0  # in log units, plus the dimension
        return float(np.nanmax(self.state.values)) - near_top - self.state.box.dimension

    @property
    def needs_first_check(self) -> bool:
        return bool(np.nan_to_num(self.given).any()) and not (self.passed or self.fault)

    @property
    def needs_last_check(self) -> bool:
        """Far from the top, a missing term such as the prior's is lost in the steep slopes."""
        if not self.trusted.any():
            return False
        can = np.isfinite(self.given[self.state.values > self._near_top]).any()
        return bool(can) and all((c.base.logpost or 0) <= self._near_top for c in self.passed)

    def step(
        self, window: Window, root: Array | None, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The two ends of the next check. `root` (d, d) is that of the peak, for the last one."""
        values, d = self.state.values, self.state.box.dimension
        counts = np.isfinite(self.given).sum(axis=1) * np.nan_to_num(self.given).any(axis=1)
        if root is None:
            chosen = np.lexsort((np.nan_to_num(values, nan=-np.inf), counts))[-1]
        else:  # on the peak's flank, where a slope can be measured
            off = np.abs(np.nan_to_num(values - np.nanmax(values) + d / 2 + 1, nan=np.inf))
            chosen = np.lexsort((-off, counts * (values > self._near_top)))[-1]
        start = self.state.points[chosen]
        unit, is_known = window.to_unit(start), np.isfinite(self.given[chosen])
        g = np.nan_to_num(self.given[chosen]) * window.stretch(start[None])[0]
        first_change, longest = 0.3, 2e-3  # in log units; and along any axis of the cube
        in_sds = 0.07  # of a step near the top
        if root is None:  # each component makes a like but distinct part of the change
            change = (first_change + 100 * _DIGITS * abs(values[chosen])) * rng.uniform(1, 3, d)
            move = np.copysign(np.minimum(change / (2 * d * np.abs(g) + 1e-100), longest), g)
        else:  # uphill, and as far across
            precision = np.linalg.inv(root @ root.T)[np.ix_(is_known, is_known)]
            shape = np.eye(d)[:, is_known] @ np.linalg.inv(np.linalg.cholesky(precision)).T
            up = g @ shape / (np.linalg.norm(g @ shape) + 1e-100)
            across = rng.normal(size=len(shape.T))
            across -= (across @ up) * up
            move = in_sds * shape @ (up + across / (np.linalg.norm(across) + 1e-9))
        move *= is_known * _SHORTER**self.n_unclear
        if not (window.allows((unit + move)[None])[0] and (np.abs(unit + move - 0.5) <= 0.5).all()):
            move = -move
        return start, np.where(move != 0, window.from_unit((unit + move).clip(0, 1)), start)
