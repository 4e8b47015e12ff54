"""The posterior of one number."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .checks import as_floats, fraction, probabilities, read_only, whole_number
from .circle import circular_mean, wrapped
from .pickling import Saved
from .tables import to_precision
from .types import Array, Seed


@attrs.frozen(eq=False, slots=False, repr=False)
class Marginal(Saved):
    """The distribution of one number, tabulated on fine cells. Methods take a number or an array.

    For whole numbers `pdf` is the mass, and quantiles are whole. On a circle the mean is the
    circular one, all else is measured from the point opposite it, and an interval that wraps has
    its first end above its second.
    """

    _edges: Array = attrs.field(converter=read_only)  # (m + 1,), increasing
    _masses: Array = attrs.field(converter=read_only)  # (m,), summing to 1
    _density: Array = attrs.field(converter=read_only)  # (m,), at the cells' centres
    _whole: bool = False  # then the edges are halfway between whole numbers
    _circle: tuple[float, float] = (0.0, 0.0)  # the lowest value and the period, if it has one

    @cached_property
    def _centres(self) -> Array:
        return (self._edges[1:] + self._edges[:-1]) / 2

    @cached_property
    def _cumulative(self) -> Array:
        cumulative = np.append(0, np.cumsum(self._masses))
        return np.asarray(cumulative / cumulative[-1])

    def _read(self, x: ArrayLike) -> Array:
        return np.asarray(wrapped(as_floats(x, "x"), self._edges[0], self._circle[1]))

    def _below(self, at: Array) -> Any:
        return np.interp(at, self._edges, self._cumulative)

    @property
    def mean(self) -> float:
        if period := self._circle[1]:
            return float(wrapped(circular_mean(self._centres, self._masses, period), *self._circle))
        return float(self._masses @ self._centres)

    @property
    def sd(self) -> float:
        squares = (self._centres - self._read(self.mean)) ** 2
        return float(
            np.sqrt(self._masses @ (squares + self._whole * (np.diff(self._edges) ** 2 - 1) / 12))
        )

    def pdf(self, x: ArrayLike) -> Any:
        """The density, 0 outside the range."""
        at = self._read(x)
        if self._whole:
            cell = np.clip(np.searchsorted(self._edges, at) - 1, 0, len(self._density) - 1)
            density = self._density[cell] * (at == np.round(at))
        else:
            density = np.interp(at, self._centres, self._density)
        return density * (at >= self._edges[0]) * (at <= self._edges[-1])

    def cdf(self, x: ArrayLike) -> Any:
        """P(value <= x)."""
        return self._below(
            self._read(np.floor(as_floats(x, "x"))) + 0.5 if self._whole else self._read(x)
        )

    def quantile(self, q: ArrayLike) -> Any:
        """The inverse of `cdf`."""
        levels = probabilities(q, "q")
        if not self._whole:
            return wrapped(np.interp(levels, self._cumulative, self._edges), *self._circle)
        values = np.interp(np.maximum(levels - 1e-12, 1e-12), self._cumulative, self._edges)
        return wrapped(np.ceil(values - 0.5).clip(self._edges[0] + 0.5) + 0.0, *self._circle)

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
        if self._circle[1] and len(changes) > 2 and (changes[0], changes[-1]) == (0, len(order)):
            changes = np.roll(changes[1:-1], 1)  # the first and the last are one
        ends = self._edges[changes].reshape(-1, 2) + self._whole * np.array([0.5, -0.5])
        return [(low, high) for low, high in wrapped(ends, *self._circle).tolist()]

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


def of_whole_numbers(values: Array, weights: Array) -> Marginal:
    """From a weighted sample of them."""
    distinct, where = np.unique(values, return_inverse=True)
    edges = np.union1d(distinct - 0.5, distinct + 0.5)
    masses = np.bincount(np.searchsorted(edges, distinct)[where] - 1, weights, len(edges) - 1)
    return attrs.evolve(tabulate(edges, masses.astype(float)), whole=True)


def on_circle(line: Marginal, low: float, period: float) -> Marginal:
    """From one on a stretch of the line no longer than the period."""
    cut = circular_mean(line._centres, line._masses, period) - period / 2
    cut = np.round(cut - 0.5) + 0.5 if line._whole else cut
    edges = np.unique(np.append(wrapped(line._edges, cut, period), [cut, cut + period]))
    edges = edges[np.append(np.diff(edges) > 1e-12 * period, True)]
    centres = wrapped((edges[1:] + edges[:-1]) / 2, line._edges[0], period)
    masses = line._below(centres + np.diff(edges) / 2) - line._below(centres - np.diff(edges) / 2)
    density = masses / np.diff(edges) if line._whole else line.pdf(centres)
    return Marginal(edges, masses / masses.sum(), density, line._whole, (low, period))
