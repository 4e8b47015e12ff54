"""The posterior of one number."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from .checks import as_floats, fraction, probabilities, read_only, whole_number
from .circle import circular_mean, wrapped
from .logspline import smoothed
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
    _whole: bool = False  # then the edges are halfway between whole numbers
    _circle: tuple[float, float] = (0.0, 0.0)  # the lowest value and the period, if it has one

    @cached_property
    def _centres(self) -> Array:
        return (self._edges[1:] + self._edges[:-1]) / 2

    @cached_property
    def _density(self) -> Array:
        """(m,): its mean over each cell."""
        return np.asarray(self._masses / np.diff(self._edges))

    @cached_property
    def _tilts(self) -> Array:
        """(m,): within a cell the density is straight, from 1 - tilt to 1 + tilt times its mean.

        Neither end passes the mean of the cell beside it, so that a jump stays a jump.
        """
        density, widths = self._density, np.diff(self._edges)
        if self._whole or len(density) < 3:
            return np.zeros(len(density))
        changes = np.pad(np.diff(density), 1, mode="edge")
        slopes = np.pad(np.diff(density) / np.diff(self._centres), 1, mode="edge")
        room = np.minimum(np.abs(changes[1:]), np.abs(changes[:-1]))
        room = np.minimum(room * (np.sign(changes[1:]) == np.sign(changes[:-1])), density)
        rise = np.clip((slopes[1:] + slopes[:-1]) * widths / 4, -room, room)
        return np.asarray(rise / np.where(density > 0, density, 1))

    def _located(self, at: Array) -> tuple[Any, Any]:
        """The cell of each value, and how far across it the value lies."""
        cell = np.clip(np.searchsorted(self._edges, at) - 1, 0, len(self._masses) - 1)
        low, high = self._edges[cell], self._edges[cell + 1]
        return cell, np.clip((at - low) / (high - low), 0, 1)

    @cached_property
    def _cumulative(self) -> Array:
        cumulative = np.append(0, np.cumsum(self._masses))
        return np.asarray(cumulative / cumulative[-1])

    def _read(self, x: ArrayLike) -> Array:
        return np.asarray(wrapped(as_floats(x, "x"), self._edges[0], self._circle[1]))

    def _below(self, at: Array) -> Any:
        cell, across = self._located(at)
        before, after = self._cumulative[cell], self._cumulative[cell + 1]
        return before + (after - before) * across * (1 + self._tilts[cell] * (across - 1))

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
        """The density, which is the derivative of `cdf`; 0 outside the range."""
        cell, across = self._located(at := self._read(x))
        density = self._density[cell] * (1 + self._tilts[cell] * (2 * across - 1))
        density = density * (at == np.round(at)) if self._whole else density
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
            cell = np.searchsorted(self._cumulative, levels).clip(1, len(self._masses)) - 1
            before, tilt = self._cumulative[cell], self._tilts[cell]
            share = (levels - before) / np.maximum(self._cumulative[cell + 1] - before, 1e-300)
            root = np.sqrt(np.maximum((1 - tilt) ** 2 + 4 * tilt * share, 0))
            across = 2 * share / np.maximum(1 - tilt + root, 1e-300)
            return wrapped(self._edges[cell] + across * np.diff(self._edges)[cell], *self._circle)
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
    """From the masses of cells in order. Cells that rounding has left without width are merged."""
    if edges[0] > edges[-1]:
        edges, masses = edges[::-1], masses[::-1]
    edges, first = np.unique(edges, return_index=True)
    masses = np.add.reduceat(masses, first[:-1]) / masses.sum()
    return Marginal(edges, masses)


def from_sample(
    values: Array, weights: Array, monotone: Callable[[Array], Array] = np.asarray
) -> Marginal:
    """Of a monotone function of a weighted sample, smoothed on the sample's own scale."""
    edges, masses = smoothed(values, weights)
    edges = monotone(edges)
    if np.ptp(edges) <= (least := 1e-12 * np.abs(edges).max() + 1e-300):  # it is a constant
        return Marginal(edges[0] + least * np.array([-1, 1]), np.ones(1))
    return tabulate(edges, masses)


def mixed(marginals: Sequence[Marginal], weights: Sequence[float]) -> Marginal:
    """The mixture of some that are neither whole nor periodic."""
    if len(marginals) == 1:
        return marginals[0]
    edges = np.unique(np.concatenate([own._edges for own in marginals]))
    edges = np.append(edges[: -1 : max(len(marginals) // 4, 1)], edges[-1])
    below = np.dot(weights, [own.cdf(edges) for own in marginals])
    return tabulate(edges, np.maximum(np.diff(below), 0))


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
    return Marginal(edges, masses / masses.sum(), line._whole, (low, period))
