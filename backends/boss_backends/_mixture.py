"""Mixtures of Gaussians, elementwise over an array of quantities."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from boss_asktell._base.checks import as_floats, fraction, probabilities
from boss_asktell._base.doubts import Doubt, issue
from boss_asktell._base.pickling import Saved
from boss_asktell._base.types import Array


def coarse_rule(weights: Array, means: Array, sds: Array, level: float, ends: Array) -> list[Doubt]:
    """If a quantile (...) of a mixture is set by one heavy and narrow component.

    Alpha then nearly determines the quantity, so the quantile is wherever that node happens to be.
    """
    means, sds = (part.reshape(len(weights), -1) for part in (means, sds))
    spread = np.sqrt(weights @ (sds**2 + (means - weights @ means) ** 2))
    nearest = np.argmin(np.abs(means - np.ravel(ends)) - sds, axis=0)
    # With four nodes, such a width puts a normal quantity's 97.5% point about 0.1 SDs off.
    is_narrow = sds[nearest, np.arange(len(nearest))] < 0.42 * spread
    is_heavy = weights[nearest] > 0.6 * min(level, 1 - level, 0.2)
    if not (is_narrow & is_heavy & (spread > 1e-9 * np.abs(weights @ means))).any():
        return []
    finding = (
        f"The rule's {len(weights)} nodes are too few for an interval of a quantity that alpha "
        "nearly determines. Its mean and SD are sound."
    )
    mend = (
        "Use quadrature_points(100, method='spread'); or return it among the extras, and use "
        "posterior.draws."
    )
    return [Doubt("coarse rule", finding, mend)]


@attrs.frozen(eq=False, slots=False, repr=False)
class NormalMixture(Saved):
    """For each element, a mixture of N(means[c], sds[c]^2) with the given weights."""

    weights: Array  # (c,), summing to 1
    means: Array  # (c, ...)
    sds: Array  # (c, ...)
    # Whether the components stand for a continuum.
    _is_of_rule: bool = attrs.field(default=False, kw_only=True)

    def _average(self, values: Array) -> Any:
        return np.tensordot(self.weights, values, 1)[()]

    @cached_property
    def mean(self) -> Any:
        return self._average(self.means)

    @cached_property
    def sd(self) -> Any:
        """It counts the spread between the components as well as that within them."""
        return np.sqrt(self._average(self.sds**2 + (self.means - self.mean) ** 2))

    def cdf(self, x: ArrayLike) -> Any:
        """P(value <= x), for one x or one an element."""
        at = as_floats(x, "x")
        if at.shape not in ((), self.means.shape[1:]):
            raise ValueError(
                f"x must be one number, or have shape {self.means.shape[1:]}; got {at.shape}."
            )
        z = (at - self.means) / np.maximum(self.sds, 1e-150)
        return self._average(np.where(self.sds > 0, special.ndtr(z), at >= self.means))

    def quantile(self, q: ArrayLike) -> Any:
        """The shape is that of q, then that of the mean."""
        levels = probabilities(q, "q")
        found = [self._quantile(level) for level in np.clip(levels.ravel(), 1e-16, 1 - 1e-16)]
        for level, ends in zip(levels.ravel(), found, strict=True) if self._is_of_rule else ():
            if doubts := coarse_rule(self.weights, self.means, self.sds, level, ends):
                issue(*doubts)
                break
        return np.reshape(found, levels.shape + self.means.shape[1:])[()]

    def _quantile(self, level: float) -> Array:
        """Newton's method, kept within a bracket by bisection, on the elements still moving."""
        means, sds = (part.reshape(len(self.weights), -1) for part in (self.means, self.sds))
        each = means + special.ndtri(level) * sds
        low, high, x = each.min(axis=0), each.max(axis=0), self.weights @ each
        tolerance = 1e-8 * np.ravel(self.sd) + 1e-15 * np.abs(x)
        moving = np.arange(len(x))
        for _ in range(100):
            at, scales = x[moving], np.maximum(sds[:, moving], 1e-150)
            z = np.clip((at - means[:, moving]) / scales, -30, 30)
            excess = self.weights @ special.ndtr(z) - level
            density = self.weights @ (np.exp(-z * z / 2) / scales) / np.sqrt(2 * np.pi)
            low[moving] = below = np.where(excess <= 0, at, low[moving])
            high[moving] = above = np.where(excess >= 0, at, high[moving])
            newton = at - excess / np.maximum(density, 1e-150)
            x[moving] = np.where((newton >= below) & (newton <= above), newton, (below + above) / 2)
            if not len(moving := moving[np.abs(x[moving] - at) > tolerance[moving]]):
                break
        return np.asarray(x)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The central interval of each element."""
        tail = (1 - fraction(level, "level")) / 2
        return self.quantile(tail), self.quantile(1 - tail)

    def __repr__(self) -> str:
        return f"NormalMixture({len(self.weights)} components, shape {self.means.shape[1:]})"
