"""What a strategy sees of the history. All of it lives in the unit cube."""

from __future__ import annotations

from collections.abc import Callable

import attrs
import numpy as np

from .._base.types import Array, Indices, Mask

# Hyperparameters from the last ask, by name. Only a hint: any entry may be missing or stale.
WarmStart = dict[str, list[float]]


@attrs.frozen(eq=False)
class Slopes:
    """Derivatives of the values, each along one axis of the cube."""

    owners: Indices  # (m,), the point of each
    tangents: Array  # (m, d), that axis as the points now see it
    values: Array  # (m,)

    @classmethod
    def of(cls, gradients: Array) -> Slopes:
        """From (n, d), with NaN where one is unknown."""
        owners, axes = np.nonzero(np.isfinite(gradients))
        return cls(owners, np.eye(gradients.shape[1])[axes], gradients[owners, axes])

    def at(self, points: Mask) -> Slopes:
        kept = points[self.owners]
        return Slopes(self.owners[kept], self.tangents[kept], self.values[kept])


@attrs.frozen(eq=False)
class Observations:
    """The history, sorted by position so that the order of tells cannot matter."""

    points: Array  # (n, d), where the value is finite
    values: Array  # (n,), log density in the cube less `offset`: the highest is 0
    noise: Array  # (n,), declared SD
    order: Array  # (n,), position in the history
    recency: Array  # (n,), highest for the latest asks
    offset: float
    zeros: Array  # (m, d), where the density is zero
    failed: Array  # (f, d)
    origins: Array  # (d,), where a positive parameter would be 0; NaN for the others
    cells: Array  # (d,), the whole numbers on each axis; 0 if it is continuous
    turns: Array  # (d,), the phase at which each periodic axis starts; NaN for the others
    slopes: Slopes
    allows: Callable[[Array], Mask] | None = None  # whether points are in order, if there is one
    sorts: Callable[[Array], Array] | None = None  # and what puts them in it
    lift: Callable[[Array], Array] | None = None  # a last coordinate, made of the embedded ones
    luck: Array | None = None  # (n,), how much of each value a fit puts down to declared noise

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @property
    def visited(self) -> Array:
        return np.vstack([self.points, self.zeros, self.failed])

    @property
    def noise_sd(self) -> float:
        """The typical one that was declared."""
        return float(np.median(self.noise)) if len(self.noise) else 0.0

    @property
    def is_lattice(self) -> bool:
        return bool(self.cells.all())

    @property
    def cell_widths(self) -> Array:
        return (self.cells > 0) / np.maximum(self.cells, 1)

    def snap(self, unit: Array) -> Array:
        """To the centres of the integers' cells."""
        if not self.cells.any():
            return unit
        centres = (np.floor(unit * self.cells).clip(0, self.cells - 1) + 0.5) * self.cell_widths
        return np.where(self.cells > 0, centres, unit)

    def allowed(self, unit: Array) -> Array:
        """Those of the points that are in order."""
        return unit if self.allows is None else unit[self.allows(unit)]

    def spread(self, n: int, rng: np.random.Generator) -> Array:
        """n quasi-random points of the cube, put in order."""
        from .._base.cube import sobol  # SciPy would slow the command's tell

        points = sobol(n, self.dimension, rng)
        return points if self.sorts is None else self.sorts(points)

    def embed(self, unit: Array) -> Array:
        """As a GP sees them: each periodic axis is a cosine in its place and a sine at the end."""
        if (circular := np.isfinite(self.turns)).any():
            angles, flat = 2 * np.pi * (unit[:, circular] + self.turns[circular]), unit.copy()
            flat[:, circular] = (1 + np.cos(angles)) / 2
            unit = np.hstack([flat, (1 + np.sin(angles)) / 2])
        return unit if self.lift is None else np.column_stack([unit, self.lift(unit)])

    def embedded(self) -> Observations:
        """For a GP, which still takes new points in the cube."""
        added = (0, int(np.isfinite(self.turns).sum()))
        points, circular = self.embed(self.points), np.isfinite(self.turns)
        at, along = points[self.slopes.owners] - 0.5, self.slopes.tangents.copy()
        turning = 2 * np.pi * along[:, circular]
        along[:, circular] = -turning * at[:, self.dimension :]
        along = np.hstack([along, turning * at[:, : self.dimension][:, circular]])
        return attrs.evolve(
            self,
            points=points,
            slopes=attrs.evolve(self.slopes, tangents=along),
            origins=np.pad(self.origins, added, constant_values=np.nan),
            cells=np.pad(self.cells, added),
        )

    def lifted(self, lift: Callable[[Array], Array] | None) -> Observations:
        """Embedded ones, with one more coordinate."""
        if lift is None:
            return self
        at, along = self.points[self.slopes.owners], self.slopes.tangents
        step = 1e-7  # for differences
        rates = (lift(at + step * along) - lift(at - step * along)) / (2 * step)
        return attrs.evolve(
            self,
            points=np.column_stack([self.points, lift(self.points)]),
            slopes=attrs.evolve(self.slopes, tangents=np.column_stack([along, rates])),
            origins=np.append(self.origins, np.nan),
            cells=np.append(self.cells, 0),
            lift=lift,
        )

    def subset(self, keep: Mask) -> Observations:
        slopes = self.slopes.at(keep)
        return attrs.evolve(
            self,
            slopes=attrs.evolve(slopes, owners=(np.cumsum(keep) - 1)[slopes.owners]),
            points=self.points[keep],
            values=self.values[keep],
            noise=self.noise[keep],
            luck=None if self.luck is None else self.luck[keep],
            order=self.order[keep],
            recency=self.recency[keep],
        )
