"""The posterior of one number."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .checks import as_floats, fraction, probabilities, read_only, whole_number
from .pickling import Saved
from .tables import to_precision
from .types import Array, Seed


@attrs.frozen(eq=False, slots=False, repr=False)
class Marginal(Saved):
    """A distribution on the line, tabulated on fine cells. Methods take a number or an array."""

    _edges: Array = attrs.field(converter=read_only)  # (m + 1,), increasing
    _masses: Array = attrs.field(converter=read_only)  # (m,), summing to 1
    _density: Array = attrs.field(converter=read_only)  # (m,), at the cells' centres

    @cached_property
    def _centres(self) -> Array:
        return (self._edges[1:] + self._edges[:-1]) / 2

    @cached_property
    def _cumulative(self) -> Array:
        cumulative = np.append(0, np.cumsum(self._masses))
        return np.asarray(cumulative / cumulative[-1])

    @property
    def mean(self) -> float:
        return float(self._masses @ self._centres)

    @property
    def sd(self) -> float:
        return float(np.sqrt(self._masses @ (self._centres - self.mean) ** 2))

    def pdf(self, x: ArrayLike) -> Any:
        """The density, 0 outside the range."""
        at = as_floats(x, "x")
        return (
            np.interp(at, self._centres, self._density)
            * (at >= self._edges[0])
            * (at <= self._edges[-1])
        )

    def cdf(self, x: ArrayLike) -> Any:
        """P(value <= x)."""
        return np.interp(as_floats(x, "x"), self._edges, self._cumulative)

    def quantile(self, q: ArrayLike) -> Any:
        """The inverse of `cdf`."""
        return np.interp(probabilities(q, "q"), self._cumulative, self._edges)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The central interval, with equal mass beyond each end."""
        tail = (1 - fraction(level, "level")) / 2
        return float(self.quantile(tail)), float(self.quantile(1 - tail))

    def hdi(self, level: float = 0.95) -> list[tuple[float, float]]:
        """The highest-density region: one interval, or several if the modes are apart."""
        order = np.argsort(-self._density, kind="stable")
        count = np.searchsorted(np.cumsum(self._masses[order]), fraction(level, "level")) + 1
        chosen = np.isin(np.arange(len(order)), order[:count])
        changes = np.flatnonzero(np.diff(chosen, prepend=False, append=False))
        # Near the threshold, noise in the density opens gaps and leaves specks of no real mass.
        for first in (1, 0):
            sizes = np.diff(self._cumulative[changes])[first::2]
            spans = np.diff(self._edges[changes])[first::2]
            slight = (
                (sizes < 0.004) & (spans < 0.1 * self.sd) & (sizes < sizes.max(initial=0) + first)
            )
            starts = first + 2 * np.flatnonzero(slight)
            changes = np.delete(changes, np.append(starts, starts + 1))
        return [(low, high) for low, high in self._edges[changes].reshape(-1, 2).tolist()]

    def sample(self, n: int, seed: Seed = None) -> Array:
        """(n,) independent draws."""
        return np.asarray(self.quantile(np.random.default_rng(seed).random(whole_number(n, "n"))))

    def __repr__(self) -> str:
        mean, sd, low, high = (
            to_precision(v, self.sd) for v in (self.mean, self.sd, *self.interval())
        )
        return f"Marginal({mean} ± {sd}, 95% in [{low}, {high}])"


def tabulate(edges: Array, masses: Array) -> Marginal:
    """From exact masses of cells. Cells that rounding has left without width are merged."""
    edges, first = np.unique(edges, return_index=True)
    masses = np.add.reduceat(masses, first[:-1]) / masses.sum()
    return Marginal(edges, masses, masses / np.diff(edges))


def from_sample(values: Array, weights: Array, low: float, high: float) -> Marginal:
    """From a weighted sample. The CDF is the sample's; only the density is smoothed."""
    order = np.argsort(values)
    values, weights = values[order][weights[order] > 0], weights[order][weights[order] > 0]
    reached = np.cumsum(weights) - weights / 2
    levels = (1 - np.cos(np.linspace(0, np.pi, 801))) / 2
    edges = np.interp(levels, reached, values)
    edges[[0, -1]] = np.interp([1e-7, 1 - 1e-7], reached, values)
    # Where one draw holds all the weight, the cells still need some width.
    least = 1e-12 * max(high - low, abs(low), abs(high))
    raw = tabulate(
        np.clip(edges, low + least, high - least) + least * (2 * levels - 1), np.diff(levels)
    )
    middle = raw.cdf(raw._centres)
    reach = 0.6 * float(weights @ weights) ** 0.2 * np.sqrt(middle * (1 - middle))
    below, above = (
        np.maximum(middle - reach, middle / 2),
        np.minimum(middle + reach, (1 + middle) / 2),
    )
    density = (above - below) / np.maximum(raw.quantile(above) - raw.quantile(below), least / 1e4)
    return Marginal(raw._edges, raw._masses, density / (density @ np.diff(raw._edges)))
