"""Where the density is not zero. A GP cannot hold a cliff, so a classifier draws its edge."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import attrs
import numpy as np
from scipy import optimize
from scipy.spatial.distance import cdist

from .._base.cube import nearest_distance
from .._base.linalg import cholesky, in_chunks, solve_lower
from .._base.types import Array, Mask
from .._history.observations import Observations

MOST_CURVED = 6  # dimensions. A quadric in more has too many terms to learn.


def without_sentinels(data: Observations) -> Observations:
    """Count as zero density what a program prints in place of -inf, such as -1e50 or -9999."""
    # A value this far below the top is a sentinel if it is a round number or is repeated. Any other
    # may be a true slope in a huge box, until its square would overflow.
    bottomless, unusable = 1e14, 1e100
    sentinel = data.values < -unusable
    for i in np.flatnonzero(data.values < -bottomless):
        told = data.values[i] + data.offset
        is_round = abs(float(f"{told:.4g}") / told - 1) < 1e-12
        sentinel[i] |= is_round or np.sum(data.values == data.values[i]) > 1
    floor = data.values == data.values[~sentinel].min(initial=0)
    above = data.values[~sentinel & ~floor]
    if floor.sum() >= 2 and len(above) >= 2 and data.values[floor][0] < 10 * above.min() - 100:
        sentinel |= floor
    return attrs.evolve(
        data.subset(~sentinel), zeros=np.vstack([data.zeros, data.points[sentinel]])
    )


def _kernel(a: Array, b: Array) -> Array:
    r = 2 * cdist(a, b)
    return np.asarray(4 + 16 * (a - 0.5) @ (b - 0.5).T + (1 + r) * np.exp(-r))


def widest_margin(gram: Array, labels: Array) -> Array:
    """The signed dual weights of the hard-margin support vector machine."""
    factor = cholesky(gram * np.outer(labels, labels) + 1e-11 * np.eye(len(labels)))
    target = solve_lower(factor, np.ones(len(labels)))
    return np.asarray(optimize.nnls(factor.T, target, maxiter=50 * len(labels))[0] * labels)


def _affine(unit: Array) -> Array:
    return np.column_stack([np.ones(len(unit)), 2 * unit - 1])


def _quadric(unit: Array) -> Array:
    affine, (i, j) = _affine(unit), np.triu_indices(unit.shape[1] + 1)
    return np.asarray(affine[:, i] * affine[:, j])


def _separating_planes(features: Array, labels: Array) -> Array | None:
    """(m, q) planes in q features, spread evenly over all that part the labels; None if none does.

    They come from hit-and-run chains that move along each other's differences, so that a thin
    set of planes is crossed as fast as a round one.
    """
    best, size = widest_margin(features @ features.T, labels) @ features, features.shape[1]
    walls = features * labels[:, None]
    if (margin := (walls @ best).min()) < 0.5:
        return None
    length, rng = np.linalg.norm(best), np.random.default_rng(0)
    best, across = best / length, np.linalg.svd(best[None])[2][1:]
    walls = np.vstack([walls, best + across, best - across])  # at most 45 degrees from the best
    room, leaning = walls @ best, across @ walls.T
    planes, plane_steps = 96, 24  # enough for a covariance in ten dimensions
    tilts = margin / length / size / 2 * rng.uniform(-1, 1, (planes, size - 1))
    for step in range(max(plane_steps, 6 * (size - 5))):
        moves = tilts - np.roll(tilts, 1 + step % (planes - 1), axis=0)
        rates = (moves @ leaning) / np.maximum(room + tilts @ leaning, 1e-100)
        back, ahead = -1 / (rates.max(axis=1) + 1e-100), 1 / (1e-100 - rates.min(axis=1))
        tilts += rng.uniform(back, ahead)[:, None] * moves
    return np.asarray(best + tilts @ across)


@attrs.frozen(eq=False)
class _Plane:
    features: Callable[[Array], Array]
    mean: Array
    covariance: Array

    def margin(self, unit: Array) -> Array:
        features = self.features(unit)
        variances = np.einsum("ij,ij->i", features @ self.covariance, features)
        plane_sds = 1.8  # the half-width of a uniform distribution, and a little more
        return np.asarray(features @ self.mean / np.sqrt(plane_sds**2 * variances + 1e-300))


@attrs.frozen(eq=False)
class Support:
    """A straight edge, as most constraints are; or a quadric; or a support vector machine."""

    inside: Array
    outside: Array
    allows: Callable[[Array], Mask] | None = None  # a part of the edge that is known

    @property
    def _labelled(self) -> tuple[Array, Array]:
        labels = np.repeat([1.0, -1.0], [len(self.inside), len(self.outside)])
        return np.vstack([self.inside, self.outside]), labels

    @cached_property
    def _planes(self) -> list[_Plane]:
        points, labels = self._labelled
        kinds = (_affine, _quadric)[: 1 + (1 < points.shape[1] <= MOST_CURVED)]
        found = ((kind, _separating_planes(kind(points), labels)) for kind in kinds)
        return [_Plane(kind, p.mean(axis=0), np.cov(p.T)) for kind, p in found if p is not None]

    @cached_property
    def _machine(self) -> tuple[Array, Array]:
        points, labels = self._labelled
        weights = widest_margin(_kernel(points, points), labels)
        return points[weights != 0], weights[weights != 0]

    def _margin(self, unit: Array) -> Array:
        """Positive inside; beyond 1 either way there is no doubt."""
        if self._planes:
            return self._planes[0].margin(unit)
        vectors, weights = self._machine
        return in_chunks(lambda chunk: _kernel(chunk, vectors) @ weights, unit, len(vectors))

    def contains(self, unit: Array) -> Mask:
        allowed = np.ones(len(unit), dtype=bool) if self.allows is None else self.allows(unit)
        return allowed & (self._margin(unit) >= 0) if len(self.outside) else allowed

    def chance(self, unit: Array) -> Array:
        """Of being inside: doubtful within the margin, and where the nearest point disagrees."""
        return self._learnt(unit) if self.allows is None else self._learnt(unit) * self.allows(unit)

    def _learnt(self, unit: Array) -> Array:
        if not len(self.outside):
            return np.ones(len(unit))
        by_margin = np.clip((self._margin(unit) + 1) / 2, 0, 1)
        may_curve = 0.25  # the chance that it does, while a plane still fits
        if len(self._planes) == 2:
            if_curved = np.clip((self._planes[1].margin(unit) + 1) / 2, 0, 1)
            return (1 - may_curve) * by_margin + may_curve * if_curved
        if self._planes:
            return by_margin
        to_inside, to_outside = (nearest_distance(unit, s) for s in (self.inside, self.outside))
        by_distance = np.clip(2 * to_outside / (to_inside + to_outside + 1e-300) - 0.5, 0, 1)
        return 0.8 * by_margin + 0.2 * by_distance


def success_chance(points: Array, observations: Observations) -> Array:
    """Falls from 1 to 0 as points come closer to a failure than to any success."""
    if not len(observations.failed):
        return np.ones(len(points))
    to_failure = nearest_distance(points, observations.failed) + 1e-30
    to_success = nearest_distance(points, np.vstack([observations.points, observations.zeros]))
    return 1 / (1 + (to_success / to_failure) ** 6)
