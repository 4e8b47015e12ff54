"""The tails of a discrete law, from its masses. SciPy's own may sum or search without end."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from scipy import stats

from boss_asktell._base.types import Array

FARTHEST = 2.0**52  # whole number that is searched for


def _has_formula(given: Any) -> bool:
    """For its distribution function, in SciPy's old style or its new."""
    if isinstance(old := getattr(given, "dist", given), stats.rv_discrete):
        return type(old)._cdf is not stats.rv_discrete._cdf
    return bool(getattr(given, "_overrides", lambda _: False)("_cdf_formula"))


@attrs.frozen(eq=False)
class Tails:
    given: Any
    values: Array  # consecutive whole numbers, round the mode
    masses: Array
    rest: float  # the mass beyond them

    @classmethod
    def of(cls, given: Any, low: float, high: float) -> Tails:
        steps = np.append(0, np.unique(np.geomspace(1, FARTHEST, 300).round()))
        starts = [end for end in (0, low, high) if np.isfinite(end)]
        tried = np.unique(np.add.outer(starts, [steps, -steps]).clip(low, high))
        with np.errstate(all="ignore"):
            mode = tried[np.argmax(np.nan_to_num(given.logpmf(tried), nan=-np.inf))]
            for reach in (2**6, 2**10, 2**16):
                values = np.arange(max(low, mode - reach), min(high, mode + reach) + 1)
                masses = np.nan_to_num(given.pmf(values))
                if (rest := 1 - masses.sum()) < 1e-12 or len(values) > high - low:
                    return cls(given, values, masses, 0.0)
        return cls(given, values, masses, float(rest))

    def __call__(self, x: Any) -> tuple[Array, Array]:
        """P(X <= x) and P(X > x)"""
        at = np.floor(np.asarray(x, dtype=float))
        finite = at.clip(-FARTHEST, FARTHEST)
        if self.rest and _has_formula(self.given):
            below = self.given.cdf(finite)
            above = self.given.sf(finite) if hasattr(self.given, "sf") else 1 - below
        else:
            place = np.searchsorted(self.values, at, side="right")
            below = np.append(0, np.cumsum(self.masses))[place]
            above = np.append(np.cumsum(self.masses[::-1])[::-1], 0)[place] + self.rest
            if self.rest:  # a tail that long falls as a power
                last = self.values[-1]
                far = np.maximum(finite, last)
                gone = self.rest * (
                    1 - far * self.given.pmf(far) / (last * self.masses[-1] + 1e-300)
                )
                below, above = below + gone * (at > last), above - gone * (at > last)
        return np.where(np.isinf(at), at > 0, below), np.where(np.isinf(at), at < 0, above)


def least_whole(holds: Callable[[Array], Any], shape: tuple[int, ...]) -> Array:
    """The least whole numbers at which a condition holds that, once true, stays so."""
    low, high = np.full(shape, -1.0), np.full(shape, 1.0)
    while (widen := (~holds(high) | holds(low)) & (high < FARTHEST)).any():
        low, high = np.where(widen, 16 * low, low), np.where(widen, 16 * high, high)
    while (high - low > 1).any():
        is_met = holds(middle := np.ceil((low + high) / 2))
        low, high = (
            np.where(is_met, low, middle),
            np.where(is_met | (high - low <= 1), middle, high),
        )
    return high
