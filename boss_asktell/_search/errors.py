"""How wrong the surrogate may be, judged by the GPs' own draws and by recent evaluations."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from .._base.gaussian_process import draw_paths
from .._base.types import Array
from .._base.weights import log_sum, normalised, resample
from .._history.observations import Observations
from .._surrogate.edges import EdgedModel
from .._surrogate.ensemble import Ensemble
from .diagnostics import Diagnostics
from .survey import Survey, credible, wildness

_NODES = 200
_PATHS = 100
# Under noise the error falls so slowly that a run would stop on a chance dip of its estimate.
_NOISY_NODES, _NOISY_PATHS = 400, 1000
_QUANTILE = 0.8
_NEAR_BULK = 5.0  # in log units. Deeper evaluations cannot move the posterior, so test nothing.
_STEP_DEPTH = 15.0  # deeper ties are often just a plateau
# An edge's error is a mean, where the rest is a quantile. On a line the edge is also an interval's
# end, and each ask halves its error, so there it is held to a tenth of the tolerance.
_EDGE_SAFETY, _END_SAFETY = 1.7, 20.0
# Fitted hyperparameters make a GP too sure: by 1.5 on a line, and by 2.5 in eight dimensions.
_SAFETY, _SAFETY_A_DIMENSION = 1.5, 0.2
# With 1.7 or less, some noisy stops were beyond the tolerance in distance; in 6-D, with 2.
_NOISY_SAFETY, _NOISY_SAFETY_GROWS_FROM = 2.0, 4
# Added, within so many SDs of a zero. There a smooth GP was up to twice as wrong as it claimed.
_BESIDE_EDGE_SAFETY, _NEAR_SDS = 2.0, 8.0
_RECENT = 0.3  # of those near the bulk


def plausible_errors(
    ensemble: Ensemble,
    survey: Survey,
    noisiness: float,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Total variation and log-evidence error that a share _QUANTILE of the GPs' draws stay under.

    They are measured against the density that is reported.
    """
    log_volumes = survey.log_room
    density = np.where(np.isfinite(survey.log_reported), survey.log_reported, survey.log_density)
    chances = normalised(density + log_volumes) + normalised(survey.log_range + log_volumes)
    n_nodes, n_paths = (_NOISY_NODES, _NOISY_PATHS) if noisiness else (_NODES, _PATHS)
    chosen, counts = np.unique(resample(chances, n_nodes, rng), return_counts=True)
    node_volumes = log_volumes[chosen] + np.log(counts / chances[chosen])
    paths, counts = [], np.ceil(n_paths * ensemble.weights).astype(int)
    for model, n in zip(ensemble.models, counts, strict=True):
        mean, covariance = ensemble.predict_jointly(model, survey.points[chosen])
        wild = wildness(mean, np.sqrt(np.maximum(covariance.diagonal(), 0)), survey.ceiling)
        paths.append(credible(draw_paths(mean, covariance, n, rng), wild, survey.ceiling))
    distances, shifts = _compare(np.vstack(paths) + node_volumes, density[chosen] + node_volumes)
    unsure = np.minimum(survey.inside, 1 - survey.inside)
    edge = 0.0
    if unsure.any():
        with np.errstate(divide="ignore"):
            log_edge = log_sum(survey.log_density + survey.log_volumes + np.log(unsure))
        edge = float(np.exp(np.minimum(log_edge - log_sum(survey.log_density + log_volumes), 0)))
    distance, shift = np.quantile([distances, shifts], _QUANTILE, axis=1)
    safety = _safety(ensemble.observations.dimension, noisiness)
    safety += _BESIDE_EDGE_SAFETY * _is_smooth_beside_edge(ensemble, survey)
    at_edge = (_END_SAFETY if ensemble.observations.dimension == 1 else _EDGE_SAFETY) * edge
    return min(safety * float(distance) + at_edge, 1.0), safety * float(shift) + edge


def _safety(dimension: int, noisiness: float) -> float:
    exact = _SAFETY + _SAFETY_A_DIMENSION * dimension
    noisy = _NOISY_SAFETY + _SAFETY_A_DIMENSION * max(dimension - _NOISY_SAFETY_GROWS_FROM, 0)
    return exact + noisiness * (noisy - exact)


def _is_smooth_beside_edge(ensemble: Ensemble, survey: Survey) -> bool:
    """Whether zeros lie near the mass, and yet the leading GP knows of no edge."""
    leader = ensemble.models[np.argmax(ensemble.weights)]
    return not isinstance(leader, EdgedModel) and _is_beside_edge(ensemble, survey)


def least_in_bulk(ensemble: Ensemble, survey: Survey) -> int:
    """Evaluations on the mass. A curved edge there is a second surface, and the density's fall to
    it a third: each then needs the terms of a quadratic, before the GPs' own errors can be trusted.
    """
    d = ensemble.observations.dimension
    is_edged = d > 1 and any(isinstance(model, EdgedModel) for model in ensemble.models)
    return (
        3 * (d + 1) * (d + 2) // 2 if is_edged and _is_beside_edge(ensemble, survey) else 2 * d + 2
    )


def _is_beside_edge(ensemble: Ensemble, survey: Survey) -> bool:
    zeros, offsets = ensemble.observations.zeros, survey.points - survey.masses @ survey.points
    if not len(zeros):
        return False
    precision = np.linalg.pinv(offsets.T * survey.masses @ offsets, hermitian=True)
    away = zeros - survey.masses @ survey.points
    return bool(np.einsum("ij,ij->i", away @ precision, away).min() < _NEAR_SDS**2)


def _compare(log_masses: Array, reference: Array) -> tuple[Array, Array]:
    totals = log_sum(log_masses)
    gaps = np.exp(log_masses - totals[:, None]) - normalised(reference)
    return np.abs(gaps).sum(axis=1) / 2, np.abs(totals - log_sum(reference))


def hindsight(ensemble: Ensemble, survey: Survey) -> tuple[float, float]:
    """How far the latest evaluations near the top moved the posterior, and the log evidence.

    These are small only if they were foreseen, whatever SD the GPs claim.
    """
    data = ensemble.observations
    near = data.values >= survey.bulk_level - _NEAR_BULK
    n_recent = max(data.dimension + 2, int(_RECENT * near.sum()))
    if near.sum() < n_recent or len(data.values) < n_recent + 2:
        return 1.0, np.inf
    before = ensemble.given(~near | (data.recency < np.sort(data.recency[near])[-n_recent]))
    then = before.guarded(before.predict_each(survey.points))
    moves = _compare((then + survey.log_room)[None], survey.log_density + survey.log_room)
    return float(moves[0][0]), float(moves[1][0])


def unresolved_error(status: Diagnostics, latest_shift: float) -> float:
    """Of the log evidence, before the GPs have been borne out.

    It is at least what the latest evaluations changed. Until enough of them lie on the mass, and
    its shape is roughly known, the top itself may be far higher, and nothing bounds the error.
    """
    is_bare = status.n_in_bulk < status.min_in_bulk or status.n_evaluations < status.min_evaluations
    if is_bare or status.open_tails or min(status.distance_error, status.prediction_error) > 0.5:
        return np.inf
    return max(status.evidence_error, latest_shift)


def edge_masses(survey: Survey, cell_widths: Array) -> Array:
    """(d, 2): the mass in each bound's cell, or within a quarter of an SD and 2% of the width."""
    weights, points = survey.masses, survey.points
    reach = np.minimum(np.sqrt(weights @ (points - weights @ points) ** 2) / 4, 0.02)
    if len(survey.peaks) > 1:  # only a lobe that a bound cuts counts, however far apart they lie
        high = survey.peaks[:1] if points.shape[1] == 1 else survey.peaks
        roots = [peak.root for peak in high if peak.height > survey.peaks[0].height - 5]
        reach = np.minimum(reach, np.linalg.norm(roots, axis=2).max(axis=0) / 4)
    reach = np.maximum(reach, cell_widths)
    return np.column_stack([weights @ (points <= reach), weights @ (points >= 1 - reach)])


def untold_cells(ensemble: Ensemble, survey: Survey) -> tuple[Array, Array]:
    """A lattice's points that are not yet told exactly, and the mass that each could have."""
    untold = np.isnan(ensemble.told_exactly(survey.points))
    points, where = np.unique(survey.points[untold], axis=0, return_inverse=True)
    hoped = np.logaddexp(survey.log_density, survey.log_range) + survey.log_room
    shares = np.exp(np.minimum(hoped - log_sum(survey.log_density + survey.log_room), 0))
    return points, np.bincount(where.ravel(), shares[untold], len(points)).astype(float)


def is_staircase(data: Observations) -> bool:
    """Whether neighbours near the top have equal values: on two levels, or on one short step.

    A grid may tie across a peak by symmetry, but two asks never do.
    """
    near = data.values > -_STEP_DEPTH
    points, values, asked = data.points[near], data.values[near], data.recency[near] >= 1
    if data.cells.any() or len(np.unique(values)) in (1, len(values)):
        return False
    distances, nearest = KDTree(points).query(points, k=[2])
    tied = (values[nearest[:, 0]] == values) & (distances[:, 0] > 0)
    return len(np.unique(values[tied])) > 1 or bool((tied & asked).any() and tied.sum() <= 3)
