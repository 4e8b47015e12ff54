"""The hyperparameters of one GP, and the chart in which they are measured."""

from __future__ import annotations

from functools import cache, cached_property
from typing import Any

import attrs
import numpy as np

from .._base.types import Array, Indices


@cache
def upper_pairs(dimension: int, offset: int) -> tuple[Indices, Indices]:
    return np.triu_indices(dimension, offset)


@attrs.frozen(eq=False)
class Settings:
    """All are logarithms, but for the last three. A gradient or a prior has the same fields."""

    smooth: float  # the kernel's SD, in units of the chart's warped depth
    trend: float  # the SD of the quadratic's coefficients, likewise
    rough: float  # the rough part's SD, likewise
    ratio: float  # of the rough part's length to the smooth part's
    noise: float  # the SD of undeclared noise
    fade: float  # the depth beyond which values count for little
    stretch: float  # see warp_depths
    knee: float
    lengths: Array  # (d,)
    tilts: Array  # (d (d - 1) / 2,), above the metric's diagonal
    bends: Array  # (2, d), see bend_axes
    scaling: Array  # (d,), the powers of the bent axes by which the whole surface is multiplied

    def vector(self) -> Array:
        *numbers, lengths, tilts, bends, scaling = attrs.astuple(self, recurse=False)
        return np.concatenate([numbers, lengths, tilts, bends.ravel(), scaling])

    @classmethod
    def of(cls, vector: Array, d: int) -> Settings:
        n = len(attrs.fields(cls)) - 4
        parts: list[Any] = [*vector[:n].tolist(), vector[n : n + d], vector[n + d : -3 * d]]
        return cls(*parts, vector[-3 * d : -d].reshape(2, d), vector[-d:])  # type: ignore[call-arg]

    @cached_property
    def metric(self) -> Array:
        """(d, d), upper triangular."""
        tilted = np.eye(len(self.lengths))
        tilted[upper_pairs(len(self.lengths), 1)] = self.tilts
        return np.asarray(tilted / np.exp(self.lengths))

    def with_metric(self, metric: Array) -> Settings:
        """With the same distances as any (d, d) metric."""
        upper = np.asarray(np.linalg.qr(metric, mode="r"))
        upper *= np.sign(upper.diagonal())[:, None]
        tilts = (upper / upper.diagonal())[upper_pairs(len(upper), 1)]
        return attrs.evolve(self, lengths=-np.log(upper.diagonal()), tilts=tilts)


@attrs.frozen(eq=False)
class Chart:
    """Taken from the evaluations at each fit, so that the settings are of order 1."""

    centre: Array  # (d,), the highest evaluation
    frame: Array  # (d, d), applied to the bent axes
    depth: float  # a typical one

    def vector(self) -> Array:
        return np.concatenate([self.centre, self.frame.ravel(), [self.depth]])

    @classmethod
    def of(cls, vector: Array, d: int) -> Chart:
        return cls(vector[:d], vector[d:-1].reshape(d, d), float(vector[-1]))
