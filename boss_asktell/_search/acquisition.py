"""Where to evaluate next: the point that most reduces the uncertainty of the posterior."""

from __future__ import annotations

import numpy as np

from .._base.cube import MIN_SEPARATION, nearest_distance
from .._base.gaussian_process import after_observing
from .._base.types import Array
from .._base.weights import log_sum, normalised, resample
from .._surrogate.ensemble import Ensemble
from .._surrogate.support import success_chance
from .survey import Survey, log_spread, wildness

_NODES = 128
# Of the SDs, and of the region searched. Noise hides a misfit in the tails, where a fall is also
# easiest to measure.
_NOISY_WIDENING = 2.5


def reduce_uncertainty(
    ensemble: Ensemble,
    survey: Survey,
    pending: Array,
    rng: np.random.Generator,
    is_noisy: bool = False,
) -> Array | None:
    """The best of the survey's points, or None if none of them is worth an evaluation.

    An evaluation at c shrinks the SD at every x, whatever its value. The gain is the integral
    over x of the density's plausible range that this removes.
    """
    data = ensemble.observations
    taken = np.vstack([data.visited, pending])
    usable = success_chance(survey.points, data)
    usable *= nearest_distance(survey.points, taken) > MIN_SEPARATION
    with np.errstate(divide="ignore"):
        log_volumes = survey.log_volumes + np.log(usable)
        log_range = survey.log_range + log_volumes + np.log(survey.inside)
        log_edge = (
            survey.log_density + log_volumes + np.log(2 * survey.inside * (1 - survey.inside))
        )
    options = []
    if np.isfinite(log_range.max()):
        options.append(_best_for_surface(ensemble, survey, log_range, pending, rng, is_noisy))
    if np.isfinite(log_edge.max()):
        options.append(_best_for_edge(survey, log_edge, taken, len(pending), rng))
    return max(options, key=lambda option: option[0])[1] if options else None


def in_bulk(ensemble: Ensemble, survey: Survey, taken: Array, rng: np.random.Generator) -> Array:
    """Of some draws from the surrogate, the one farthest from any evaluation."""
    draws = survey.points[resample(survey.masses, 16, rng)]
    whiten = np.linalg.inv(survey.peaks[0].root).T
    room = nearest_distance(draws @ whiten, taken @ whiten)
    return np.asarray(draws[np.argmax(room * success_chance(draws, ensemble.observations))])


def _best_for_surface(
    ensemble: Ensemble,
    survey: Survey,
    log_range: Array,
    pending: Array,
    rng: np.random.Generator,
    is_noisy: bool,
) -> tuple[float, Array]:
    data = ensemble.observations
    # Pending points will remove the largest uncertainties, so look beyond those.
    widening = _NOISY_WIDENING if is_noisy else 1.0
    tempered = log_range + (1 / widening - 1) * survey.log_range
    chances = normalised(tempered * (0.5 if len(pending) and not is_noisy else 1.0))
    chosen, counts = np.unique(resample(chances, _NODES, rng), return_counts=True)
    nodes = survey.points[chosen]
    log_volumes = (log_range - survey.log_range)[chosen] + np.log(counts / _NODES / chances[chosen])
    m = len(nodes)
    log_gains = []
    for model, weight in zip(ensemble.models, ensemble.weights, strict=True):
        mean, covariance = ensemble.predict_jointly(model, np.vstack([nodes, pending]))
        hoped = mean + np.sqrt(np.maximum(covariance.diagonal(), 0))
        noise = model.noise_variance(hoped, model.observations.noise_sd)
        wild = wildness(mean, hoped - mean, survey.ceiling)[:m]
        covariance = after_observing(covariance, noise[m:])
        variance = np.maximum(covariance.diagonal(), 1e-20)
        left = np.maximum(variance - covariance**2 / (variance + noise[:m])[:, None], 0)
        before = log_spread(mean[:m], widening * np.sqrt(variance), wild, survey.ceiling)
        after = log_spread(mean[:m], widening * np.sqrt(left), wild, survey.ceiling)
        removed = np.log(-np.expm1(np.minimum(after - before, -1e-12)))
        log_gains.append(np.log(weight) + log_sum(log_volumes + before + removed))
    log_gain = log_sum(np.array(log_gains), 0)
    log_gain += np.log(success_chance(nodes, data) * survey.inside[chosen])
    return float(log_gain.max()), nodes[np.argmax(log_gain)]


def _best_for_edge(
    survey: Survey, log_edge: Array, taken: Array, n_pending: int, rng: np.random.Generator
) -> tuple[float, Array]:
    """Bisect the edge of the support. A point settles about half of the uncertainty near it."""
    chosen = resample(normalised(log_edge), _NODES, rng)
    nodes, inside = survey.points[chosen], survey.inside[chosen]
    reach = nearest_distance(nodes, taken)
    near = np.linalg.norm(nodes[:, None] - nodes, axis=2) < reach[:, None]
    share = near.mean(axis=1) * 4 * inside * (1 - inside) / (1 + n_pending)
    return float(log_sum(log_edge) + np.log(share.max())), nodes[np.argmax(share)]
