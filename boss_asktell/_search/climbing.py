"""Asks that seek the top. Far below it no fit is trusted, so a batch tries several ways up."""

from __future__ import annotations

import numpy as np

from .._base.cube import MIN_SEPARATION, nearest_distance
from .._base.peaks import climb
from .._base.types import Array, Mask
from .._base.weights import resample
from .._surrogate.ensemble import FittedEnsemble
from .._surrogate.support import success_chance


def _is_open(ensemble: FittedEnsemble, points: Array, pending: Array, room: float) -> Mask:
    """Whether each could give a value, and is farther from those pending than from those told."""
    data = ensemble.observations
    told = nearest_distance(points, data.visited)
    is_inside = ensemble.support.chance(points) * success_chance(points, data) > 0.5
    return is_inside & (told > MIN_SEPARATION) & (nearest_distance(points, pending) > room * told)


def step_uphill(ensemble: FittedEnsemble, pending: Array, rng: np.random.Generator) -> Array:
    """The highest point by one GP, within a random multiple of the highest evaluations' spread."""
    data, d = ensemble.observations, ensemble.observations.dimension
    best = data.points[np.argsort(-data.values, kind="stable")[: 2 * d + 2]]
    spread = (best[1:] - best[0]) / np.sqrt(max(len(best) - 1, 1))
    model = ensemble.models[resample(ensemble.weights, 1, rng)[0]]
    reach, caution = 0.5 * 8 ** rng.random(), rng.uniform(-0.5, 1.5)  # in spreads, and in SDs
    steps = np.zeros((1, len(spread)))
    for scale in (0.6, 0.4, 0.25, 0.15, 0.08):  # a random search, round the best few so far
        steps = steps[rng.integers(len(steps), size=128)]
        steps = steps + scale / np.sqrt(d) * rng.standard_normal(steps.shape)
        steps /= np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1)
        points = data.snap((best[0] + reach * steps @ spread).clip(0, 1))
        mean, sd = model.predict(points)
        depths = np.where(_is_open(ensemble, points, pending, 0.5), caution * sd - mean, np.inf)
        order = np.argsort(depths, kind="stable")[:8]
        steps = steps[order]
    return np.asarray(points[order[0]])


def leap(ensemble: FittedEnsemble, pending: Array, rng: np.random.Generator) -> Array:
    """To one GP's top, however far, from one of the highest evaluations; or part of the way."""
    data, models = ensemble.observations, [*ensemble.models, ensemble.global_model]
    order = np.argsort(-data.values, kind="stable")
    start = data.points[order[min(rng.geometric(0.4), len(order)) - 1]]
    model, caution = models[rng.integers(len(models))], rng.uniform(0, 3)  # in SDs

    def height(unit: Array) -> Array:
        mean, sd = model.predict_warped(unit)
        return mean - caution * sd

    shares = np.append(1, rng.uniform(0.3, 1.3, 3))[:, None]
    points = data.snap((start + shares * (climb(height, start, 0.1).point - start)).clip(0, 1))
    points = points[_is_open(ensemble, points, pending, 0.2)]
    return np.asarray(points[0]) if len(points) else step_uphill(ensemble, pending, rng)
