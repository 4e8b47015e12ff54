"""Where the density is not zero. A GP cannot hold a cliff, so a classifier draws its edge."""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np
from scipy import optimize
from scipy.spatial.distance import cdist

from .._base.cube import nearest_distance
from .._base.linalg import cholesky, in_chunks, solve_lower
from .._base.types import Array, Mask
from .._history.observations import Observations

# Beyond this depth a double cannot hold both a value and a difference that matters.
_BOTTOMLESS = 1e14


def without_sentinels(data: Observations) -> Observations:
    """Count as zero density what a program prints in place of -inf, such as -1e50 or -9999."""
    sentinel = data.values < -_BOTTOMLESS
    floor = data.values == data.values[~sentinel].min()
    above = data.values[~sentinel & ~floor]
    if floor.sum() >= 2 and len(above) >= 2 and data.values[floor][0] < 10 * above.min() - 100:
        sentinel |= floor
    return attrs.evolve(
        data.subset(~sentinel), zeros=np.vstack([data.zeros, data.points[sentinel]])
    )


def _kernel(a: Array, b: Array) -> Array:
    r = 2 * cdist(a, b)
    return np.asarray(4 + 16 * (a - 0.5) @ (b - 0.5).T + (1 + r) * np.exp(-r))


@attrs.frozen(eq=False)
class Support:
    """A hard-margin support vector machine, whose kernel favours straight edges."""

    inside: Array
    outside: Array

    @cached_property
    def _machine(self) -> tuple[Array, Array]:
        points = np.vstack([self.inside, self.outside])
        labels = np.repeat([1.0, -1.0], [len(self.inside), len(self.outside)])
        gram = _kernel(points, points) * np.outer(labels, labels) + 1e-11 * np.eye(len(points))
        factor = cholesky(gram)
        target = solve_lower(factor, np.ones(len(points)))
        dual = optimize.nnls(factor.T, target, maxiter=50 * len(points))[0]
        return points[dual > 0], (dual * labels)[dual > 0]

    def _margin(self, unit: Array) -> Array:
        vectors, weights = self._machine
        return in_chunks(lambda chunk: _kernel(chunk, vectors) @ weights, unit, len(vectors))

    def contains(self, unit: Array) -> Mask:
        if not len(self.outside):
            return np.ones(len(unit), dtype=bool)
        return self._margin(unit) >= 0

    def chance(self, unit: Array) -> Array:
        """Of being inside: doubtful within the margin, and where the nearest point disagrees."""
        if not len(self.outside):
            return np.ones(len(unit))
        to_inside, to_outside = (nearest_distance(unit, s) for s in (self.inside, self.outside))
        by_distance = np.clip(2 * to_outside / (to_inside + to_outside + 1e-300) - 0.5, 0, 1)
        return 0.8 * np.clip((self._margin(unit) + 1) / 2, 0, 1) + 0.2 * by_distance


def success_chance(points: Array, observations: Observations) -> Array:
    """Falls from 1 to 0 as points come closer to a failure than to any success."""
    if not len(observations.failed):
        return np.ones(len(points))
    to_failure = nearest_distance(points, observations.failed) + 1e-30
    to_success = nearest_distance(points, np.vstack([observations.points, observations.zeros]))
    return 1 / (1 + (to_success / to_failure) ** 6)
