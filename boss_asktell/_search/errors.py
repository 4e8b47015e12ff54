"""How wrong the surrogate may be, judged by the GPs' own draws and by recent evaluations."""

from __future__ import annotations

import attrs
import numpy as np

from .._base.types import Array, LogDensity
from .._base.weights import log_sum, normalised, resample
from .._surrogate.ensemble import Ensemble
from .._surrogate.regression import draw_paths
from .survey import Survey

_NODES = 200
_PATHS = 100
_QUANTILE = 0.8
_IRRELEVANT = 50.0  # a depth below which errors of prediction are not counted
_SAFETY = 1.5  # a GP with fitted hyperparameters is somewhat too sure


def plausible_errors(
    ensemble: Ensemble, survey: Survey, rng: np.random.Generator, reported: LogDensity | None = None
) -> tuple[float, float]:
    """Total variation and log-evidence error that a share _QUANTILE of the GPs' draws stay under.

    They are measured against `reported`, by default the ensemble's own surrogate.
    """
    log_volumes = survey.log_room
    density = survey.log_density if reported is None else reported(survey.points)
    chances = normalised(density + log_volumes) + normalised(survey.log_doubt + log_volumes)
    chosen, counts = np.unique(resample(chances, _NODES, rng), return_counts=True)
    node_volumes = log_volumes[chosen] + np.log(counts / chances[chosen])
    paths = [
        model.expand(draw_paths(*model.predict_jointly(survey.points[chosen]), n, rng))
        for model, n in zip(
            ensemble.models, np.ceil(_PATHS * ensemble.weights).astype(int), strict=True
        )
    ]
    distances, shifts = _compare(np.vstack(paths) + node_volumes, density[chosen] + node_volumes)
    unsure = np.minimum(survey.inside, 1 - survey.inside)
    edge = 0.0
    if unsure.any():
        with np.errstate(divide="ignore"):
            log_edge = log_sum(survey.log_density + survey.log_volumes + np.log(unsure))
        edge = float(np.exp(np.minimum(log_edge - log_sum(survey.log_density + log_volumes), 0)))
    distance, shift = np.quantile([distances, shifts], _QUANTILE, axis=1)
    return min(_SAFETY * float(distance) + edge, 1.0), _SAFETY * float(shift) + edge


def _compare(log_masses: Array, reference: Array) -> tuple[Array, Array]:
    totals = log_sum(log_masses)
    gaps = np.exp(log_masses - totals[:, None]) - normalised(reference)
    return np.abs(gaps).sum(axis=1) / 2, np.abs(totals - log_sum(reference))


def hindsight(ensemble: Ensemble, survey: Survey) -> tuple[float, float]:
    """How well the GPs would have done without the latest evaluations, whatever SD they claim.

    Returns the total variation by which those evaluations moved the posterior, and the root mean
    square error in predicting them: in log units, discounted with depth, beyond declared noise.
    """
    data = ensemble.observations
    n, d = len(data.values), data.dimension
    n_recent = max(d + 3, int(n * (0.4 if d <= 2 else 0.25)))
    if n < n_recent + 2:
        return 1.0, np.inf
    recent = data.recency >= np.sort(data.recency)[-n_recent]
    earlier = data.subset(~recent)
    models = tuple(attrs.evolve(model, observations=earlier) for model in ensemble.models)
    before = attrs.evolve(ensemble, models=models)
    log_volumes = survey.log_room
    then = before.guarded(before.predict_each(survey.points))
    moved = _compare((then + log_volumes)[None], survey.log_density + log_volumes)[0][0]
    told, predicted = np.maximum(
        [data.values[recent], before.predict(data.points[recent])[0]], -_IRRELEVANT
    )
    misses = np.maximum(np.abs(told - predicted) - 2 * data.noise[recent], 0)
    misses *= ensemble.support.contains(data.points[recent])
    misses /= 1 + np.abs(np.minimum(told, predicted)) / 10
    return float(moved), float(np.sqrt(np.mean(misses**2)))


def edge_masses(survey: Survey) -> Array:
    """(d, 2): the mass within a quarter of an SD, and 2% of the width, of each bound."""
    weights, points = survey.masses, survey.points
    reach = np.minimum(np.sqrt(weights @ (points - weights @ points) ** 2) / 4, 0.02)
    return np.column_stack([weights @ (points <= reach), weights @ (points >= 1 - reach)])
