"""Weighted points that stand for a density on the unit cube. Every integral of ours is one."""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np

from .types import Array, Indices, LogDensity, Mask
from .weights import log_sum, normalised, resample


@attrs.frozen(eq=False, slots=False)
class WeightedSample:
    """The integral of a function is about the sum of exp(log_volumes) times its values.

    The points may be an importance sample, a Markov chain, a grid, or all of a lattice. `table`
    has the log density in its first row, and below it whatever else its function gave.
    """

    points: Array  # (n, d)
    log_volumes: Array  # (n,)
    table: Array = attrs.field(converter=np.atleast_2d)  # (rows, n)
    edges: tuple[Array, ...] | None = None  # if the points are the centres of a grid's cells

    @classmethod
    def on_grid(cls, function: LogDensity, edges: tuple[Array, ...]) -> WeightedSample:
        """The midpoint rule, given the edges of the cells along each axis."""
        centres = np.meshgrid(*[(e[1:] + e[:-1]) / 2 for e in edges], indexing="ij")
        log_widths = np.meshgrid(*[np.log(np.diff(e)) for e in edges], indexing="ij")
        points = np.stack(centres, axis=-1).reshape(-1, len(edges))
        return cls(points, np.sum(log_widths, axis=0).ravel(), function(points), edges)

    @classmethod
    def on_lattice(cls, function: LogDensity, cells: Array) -> WeightedSample:
        """At every whole number, given how many there are along each axis."""
        return cls.on_grid(function, tuple(np.arange(n + 1) / n for n in cells))

    @property
    def values(self) -> Array:
        """(n,): the log density, which is not normalised."""
        return np.asarray(self.table[0])

    @cached_property
    def has_mass(self) -> bool:
        return bool(np.isfinite(self.values).any())

    @cached_property
    def log_total(self) -> float:
        return float(log_sum(self.values + self.log_volumes))

    @cached_property
    def weights(self) -> Array:
        """(n,), summing to 1."""
        return self.tempered(1.0)

    def tempered(self, power: float) -> Array:
        """The weights of the density raised to that power."""
        return normalised(power * self.values + self.log_volumes)

    def effective_size(self, power: float = 1.0) -> float:
        """Kish's: the number of independent draws that would be as precise."""
        return float(1 / np.square(self.tempered(power)).sum()) if self.has_mass else 0.0

    def cell_masses(self, axis: int) -> Array:
        """Of a grid: the mass between the edges along one axis."""
        assert self.edges is not None
        masses = self.weights.reshape([len(e) - 1 for e in self.edges])
        return np.asarray(masses.sum(axis=tuple(i for i in range(masses.ndim) if i != axis)))

    def with_values(self, table: Array) -> WeightedSample:
        return attrs.evolve(self, table=table)

    def subset(self, chosen: Indices | Mask) -> WeightedSample:
        return WeightedSample(self.points[chosen], self.log_volumes[chosen], self.table[:, chosen])

    def thinned(self, chances: Array, n: int, rng: np.random.Generator) -> WeightedSample:
        """At most n of the points, drawn by those chances, and standing for all."""
        chances = chances / chances.sum()
        kept = self.subset(chosen := np.unique(resample(chances, n, rng)))
        inclusion = np.minimum(n * chances[chosen], 1)
        return attrs.evolve(kept, log_volumes=kept.log_volumes - np.log(inclusion))
