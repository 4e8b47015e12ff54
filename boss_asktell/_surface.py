"""What a strategy sees of the history, and what it gives back. All of it lives in the unit cube."""

from __future__ import annotations

from typing import Protocol

import attrs
import numpy as np
from scipy.spatial.distance import cdist

from ._common import Array, Mask

MIN_SEPARATION = 1e-9  # between two asks

# Hyperparameters from the last ask, by name. Only a hint: any entry may be missing or stale.
WarmStart = dict[str, list[float]]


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

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @property
    def visited(self) -> Array:
        return np.vstack([self.points, self.zeros, self.failed])

    def subset(self, keep: Mask) -> Observations:
        return attrs.evolve(
            self,
            points=self.points[keep],
            values=self.values[keep],
            noise=self.noise[keep],
            order=self.order[keep],
            recency=self.recency[keep],
        )


class Surface(Protocol):
    """A fitted log density on the cube, relative to `observations.offset`."""

    @property
    def observations(self) -> Observations: ...

    def log_density(self, unit: Array) -> Array:
        """The surrogate that is reported, (n, d) -> (n,)."""

    def predict(self, unit: Array) -> tuple[Array, Array]:
        """The GP's mean and SD, (n, d) -> (n,), (n,)."""


def sobol(n: int, dimension: int, rng: np.random.Generator) -> Array:
    from scipy.stats import qmc  # slow to import, and workers never need it

    engine = qmc.Sobol(dimension, seed=int(rng.integers(2**63)))
    return np.asarray(engine.random_base2(max(n - 1, 1).bit_length())[:n])


def nearest_distance(points: Array, others: Array) -> Array:
    """From each of (n, d) points to the nearest of (m, d) others; inf if there are none."""
    if not len(others):
        return np.full(len(points), np.inf)
    return np.asarray(cdist(points, others).min(axis=1))


def success_chance(points: Array, observations: Observations) -> Array:
    """Falls from 1 to 0 as points come closer to a failure than to any success."""
    if not len(observations.failed):
        return np.ones(len(points))
    to_failure = nearest_distance(points, observations.failed) + 1e-30
    to_success = nearest_distance(points, np.vstack([observations.points, observations.zeros]))
    return 1 / (1 + (to_success / to_failure) ** 6)


def widest_gap(taken: Array, rng: np.random.Generator) -> Array:
    """The point of the cube farthest from all that are taken, for when nothing is known."""
    candidates = sobol(1024, taken.shape[1], rng)
    return np.asarray(candidates[np.argmax(nearest_distance(candidates, taken))])
