"""What each ask is for: resolving the mass that is known, testing it, or looking for more."""

from __future__ import annotations

import numpy as np

from .._base.cube import nearest_distance
from .._base.types import Array
from .._base.weights import resample
from .._surrogate.ensemble import Ensemble
from .._surrogate.support import success_chance
from .acquisition import reduce_doubt
from .diagnostics import Diagnostics
from .gaps import Gaps
from .survey import Survey


def _untested_peak(ensemble: Ensemble, survey: Survey, taken: Array) -> Array | None:
    """A peak of the surrogate with no evaluation on it. Its height is only the GP's guess."""
    data = ensemble.observations
    for peak in survey.peaks:
        point, whiten = peak.point[None], np.linalg.inv(peak.root).T
        distance = nearest_distance(point @ whiten, taken @ whiten)[0]
        usable = ensemble.support.chance(point)[0] * success_chance(point, data)[0] > 0.5
        if usable and peak.height > -10 and distance > np.sqrt(data.dimension):
            return peak.point
    return None


def _gap_in_bulk(
    ensemble: Ensemble, survey: Survey, taken: Array, rng: np.random.Generator
) -> Array:
    """Of some draws from the surrogate, the one farthest from any evaluation."""
    draws = survey.points[resample(survey.masses, 16, rng)]
    whiten = np.linalg.inv(survey.peaks[0].root).T
    room = nearest_distance(draws @ whiten, taken @ whiten)
    return np.asarray(draws[np.argmax(room * success_chance(draws, ensemble.observations))])


def choose(
    ensemble: Ensemble,
    survey: Survey,
    gaps: Gaps,
    status: Diagnostics,
    pending: Array,
    n_asked: int,
    rng: np.random.Generator,
) -> Array:
    data = ensemble.observations
    taken = np.vstack([data.visited, pending])

    def fill_gap(*, near_top: bool) -> Array:
        return np.asarray(gaps.probes[np.argmax(gaps.widths(taken, near_top=near_top))])

    if max(status.distance_error, status.evidence_error / 2) < status.tolerance:
        # The GPs think that they are done. Try to prove them wrong, far from the mass and in it.
        if (peak := _untested_peak(ensemble, survey, taken)) is not None:
            return peak
        if status.n_in_bulk + len(pending) < status.min_in_bulk:
            return _gap_in_bulk(ensemble, survey, taken, rng)
        exact = max(status.distance_error, status.prediction_error) < status.tolerance / 20
        if (n_asked % 2 or exact) and gaps.widest(taken) > status.allowed_gap:
            return fill_gap(near_top=False)
        if n_asked % 4 in ((0, 1) if data.dimension <= 2 else (0,)):
            return fill_gap(near_top=True)
    elif n_asked % 3 == 0 and data.dimension <= 2 and ensemble.roughness > 0.8:
        return fill_gap(near_top=True)  # a rough curve may hide a higher peak beside the best
    point = reduce_doubt(ensemble, survey, pending, rng)
    return fill_gap(near_top=False) if point is None else point
