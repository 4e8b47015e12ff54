"""The distributions of scipy.stats, old and new, behind one face that is exact in the tails."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import attrs
import numpy as np
from scipy import special, stats

from boss_asktell._base.types import Array

from .discrete import Tails, least_whole

# The tanh-sinh rule on (0, 1), whose nodes crowd to the ends, where a tail's mass lies.
_T = np.linspace(-3, 3, 121)
_NODES = special.expit(np.pi * np.sinh(_T))
_WEIGHTS = _NODES * (1 - _NODES) * np.pi * np.cosh(_T) * (_T[1] - _T[0])


def is_distribution(value: Any) -> bool:
    return hasattr(value, "support") and hasattr(value, "cdf")


def _shift(given: Any) -> float:
    """The `loc` of a discrete distribution in the old style."""
    by_place = getattr(given, "args", ())[getattr(getattr(given, "dist", None), "numargs", 0) :]
    return float(getattr(given, "kwds", {}).get("loc", next(iter(by_place), 0)))


@attrs.frozen
class Uniform:
    """As SciPy's, which takes 100 times as long a call."""

    low: float
    high: float

    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def cdf(self, x: Any) -> Any:
        return np.clip((x - self.low) / (self.high - self.low), 0, 1)

    def sf(self, x: Any) -> Any:
        return np.clip((self.high - x) / (self.high - self.low), 0, 1)

    def ppf(self, q: Any) -> Any:
        return self.low + q * (self.high - self.low)

    def isf(self, q: Any) -> Any:
        return self.high - q * (self.high - self.low)

    def logpdf(self, x: Any) -> Any:
        return np.full(np.shape(x), -np.log(self.high - self.low))


@attrs.frozen(eq=False, slots=False)
class Law:
    given: Any

    @classmethod
    def read(cls, given: Any, what: str) -> Law:
        if isinstance(given, type) or getattr(given, "name", None) in vars(stats):
            raise ValueError(f"{what} needs its parameters, as in stats.norm(0, 1).")
        if not is_distribution(given):
            raise ValueError(f"{what} must be a distribution of one number, from scipy.stats.")
        if np.shape(ends := given.support()) != (2,) or np.isnan(ends).any():
            raise ValueError(f"{what} must be one distribution, with valid parameters.")
        law = cls(given)
        if law.is_discrete:
            table = getattr(getattr(given, "dist", given), "xk", [])
            if (
                np.append(table, [*np.nan_to_num(ends, posinf=0, neginf=0), _shift(given)]) % 1
            ).any():
                raise ValueError(
                    f"{what} has values that are not whole. Scale them in the formula."
                )
        return law

    @cached_property
    def is_discrete(self) -> bool:
        kinds = {kind.__name__ for kind in type(getattr(self.given, "dist", self.given)).__mro__}
        return bool(kinds & {"rv_discrete", "DiscreteDistribution"})

    @cached_property
    def support(self) -> tuple[float, float]:
        low, high = self.given.support()
        return float(low), float(high)

    @property
    def repeats(self) -> bool:
        """As SciPy's von Mises does, along the whole line."""
        return not self.is_discrete and self.support[1] == np.inf and self.given.cdf(1e6) > 1.5

    def _either(self, old: str, new: str) -> Any:
        return getattr(self.given, old, None) or getattr(self.given, new)

    def _tails(self, x: Any) -> tuple[Array, Array]:
        """P(X <= x) and P(X > x)"""
        if self.is_discrete:
            return self._discrete(x)
        at = np.asarray(x, dtype=float)
        return self.given.cdf(at), self._either("sf", "ccdf")(at)

    @cached_property
    def _discrete(self) -> Tails:
        return Tails.of(self.given, *self.support)

    def _inverse(self, left: Array, right: Array) -> Array:
        """The value with those two tails."""
        if not self.is_discrete:
            return np.where(
                left > 0.5, self._either("isf", "iccdf")(right), self._either("ppf", "icdf")(left)
            )

        def is_reached(x: Array) -> Any:
            below, above = self._tails(x)
            return np.where(left > 0.5, above <= right, below >= left)

        return least_whole(is_reached, np.shape(left))

    def log_density(self, x: Any) -> Array:
        """The log of a mass, if it is discrete."""
        with np.errstate(divide="ignore"):
            return np.asarray((self.given.logpmf if self.is_discrete else self.given.logpdf)(x))

    def _small_log_mass(self, low: float, high: float) -> float:
        most_summed = 100_000
        if self.is_discrete:  # from the end that is nearer the mass
            low, high = max(low, self.support[0] - 1), min(high, self.support[1])
            if self._tails(low)[0] > 0.5:
                high = min(high, low + most_summed)
            values = np.arange(max(low, high - most_summed) // 1, high // 1) + 1
            return float(special.logsumexp(np.append(-np.inf, self.log_density(values))))
        if np.isfinite(high - low):
            values = self.log_density(low + (high - low) * _NODES[1:-1])
            return float(special.logsumexp(values, b=_WEIGHTS[1:-1] * (high - low)))
        is_upper = self._tails(low)[0] > 0.5
        end = low if is_upper else high
        tail = self._either("logsf", "logccdf") if is_upper else self.given.logcdf
        return float(tail(end))

    def log_mass(self, low: Any, high: Any) -> Array:
        """log P(low < X <= high)"""
        low, high = np.broadcast_arrays(np.asarray(low, dtype=float), high)
        (below, above), (up_to, beyond) = self._tails(low), self._tails(high)
        masses = np.where(below > 0.5, above - beyond, up_to - below)
        tiny = 1e-10  # a mass under which a difference of CDFs may be only rounding
        with np.errstate(divide="ignore", invalid="ignore"):
            found = np.array(np.log(np.maximum(masses, 0)))
            for i in np.argwhere((masses < tiny) & (low < high)):
                found[*i] = self._small_log_mass(low[*i], high[*i])
        return found

    def quantile(self, q: Any, low: Any, high: Any) -> Array:
        """Of X given low < X <= high."""
        (below, above), (up_to, beyond) = self._tails(low), self._tails(high)
        q = np.clip(q, 1e-15, 1 - 1e-15)
        left, right = below + q * (up_to - below), beyond + (1 - q) * (above - beyond)
        with np.errstate(all="ignore"):
            found = self._inverse(left, right)
            # Where the tail is out of reach of floating point, any place within must do.
            fallback = np.where(
                np.isinf(high),
                low + q,
                np.where(np.isinf(low), high - 1 + q, low + q * (high - low)),
            )
        slack = 1e-9 * np.abs(fallback)
        is_sound = np.isfinite(found) & (found >= low - slack) & (found <= high + slack)
        return np.clip(np.where(is_sound, found, fallback), low, high)
