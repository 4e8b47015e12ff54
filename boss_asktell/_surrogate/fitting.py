"""When each family of GP is fitted again, to which evaluations, and from which starts."""

from __future__ import annotations

import attrs
import numpy as np

from .._base.types import Array
from .._history.observations import Observations, WarmStart
from .edges import EDGED, Edge, EdgedModel, edge_score, fit_edged, moved
from .fitter import STEPS, Fitter
from .model import FAMILIES, KernelFamily, Model
from .settings import Chart

_FITTED_TO = "fitted_to"  # the warm start's record of the data that it came from
_EDGE, _EDGE_FITTED_TO = "edge", "edge_fitted_to"
# Derivatives in a fit and in a prediction, for the same reason; but at least so many whole
# gradients for each dimension, as a quadratic needs one.
_FITTING_SLOPES, _PREDICTING_SLOPES = (260, 1.6), (640, 3.0)
# Plus the dimension. Deeper slopes are often cliffs, over which a GP overshoots and invents mass.
_STEEP_DEPTH = 8.0


def _with_few_slopes(data: Observations, most: int, per_dimension: float) -> Observations:
    """Of those near the top, or else at the highest points; the more of them the higher."""
    d, depths = data.dimension, np.sort(-data.values)
    deepest = max(_STEEP_DEPTH + d, depths[: 2 * d + 2][-1])
    most, slopes = max(most, int(per_dimension * d**2)), data.slopes.at(data.values >= -deepest)
    if len(slopes.owners) <= most:
        return attrs.evolve(data, slopes=slopes)
    owners = np.unique(slopes.owners)
    owners = owners[np.argsort(-data.values[owners], kind="stable")]
    count = len(owners) * most // len(slopes.owners)
    ranks = np.arange(count) + (len(owners) - count) * np.linspace(0, 1, count) ** 2
    chosen = np.isin(np.arange(len(data.values)), owners[ranks.astype(int)])
    return attrs.evolve(data, slopes=slopes.at(chosen))


def _thinned(data: Observations) -> Observations:
    max_fitting_points = 250  # beyond which a fit would take over half a second
    if len(data.values) <= max_fitting_points:
        return data
    ranks = np.linspace(0, 1, max_fitting_points) * (len(data.values) - 1)
    chosen = np.argsort(-data.values, kind="stable")[ranks.astype(int)]
    return data.subset(np.isin(np.arange(len(data.values)), chosen))


def _improve(
    fitters: list[Fitter], models: list[Model], restart: bool, rng: np.random.Generator
) -> list[Model]:
    scores = [fitter.score(model) for fitter, model in zip(fitters, models, strict=True)]
    leader, improved = models[int(np.argmax(scores))], []
    at_top = [fitter.score_near_top(model) for fitter, model in zip(fitters, models, strict=True)]
    lags = np.minimum(max(scores) - np.array(scores), max(at_top) - np.array(at_top))
    hopeless = 20.0  # a family this far behind in log score is refitted only with the restarts
    cornered = 20.0  # a log amplitude near its ceiling
    for fitter, model, behind in zip(fitters, models, lags, strict=True):
        if behind > hopeless and not restart:
            improved.append(model)
            continue
        starts = [fitter.adopt(model)]
        if fitter.family.local:
            starts.append(fitter.model(model.settings))
        if behind > 3:
            starts.append(fitter.adopt(leader))
        found = [fitter.climb(max(starts, key=fitter.score), STEPS)]
        # After a great surprise the first step may land in a corner of the prior, and stay there.
        if restart or found[0].settings.smooth > cornered:
            found.append(fitter.climb(fitter.fresh(rng), STEPS * 3 // 2))
        improved.append(max(found, key=fitter.score))
    return improved


def _recalled(fitter: Fitter, warm: WarmStart) -> Model | None:
    """None if the warm start is from another release or box, or is damaged."""
    d, size = fitter.data.dimension, len(fitter.prior.centre)
    saved = np.array(warm.get(fitter.family.name, []))
    if len(saved) != size + d + d * d + 1 or len(warm.get(_FITTED_TO, [])) != 4:
        return None
    chart = Chart.of(saved[size:], d)
    sound = chart.depth >= 1 and ((chart.centre >= 0) & (chart.centre <= 1)).all()
    return fitter.model(saved[:size], chart) if sound and np.linalg.det(chart.frame) > 0 else None


def _families(data: Observations) -> list[KernelFamily]:
    """On a line a local frame can only zoom, which pays once the box's own loses its digits."""
    spread = np.ptp(data.points[np.argsort(-data.values, kind="stable")[:3]])
    zoom = 1e-5  # of the box: its square is near the jitter
    useful = len(data.values) > 2 * data.dimension + 1 and (data.dimension > 1 or spread <= zoom)
    return [family for family in FAMILIES if useful or not family.local]


def _has_just_proved_quadratic(data: Observations) -> bool:
    """Descent seldom finds that optimum, and a Gaussian posterior should not wait for a restart."""
    affine = np.column_stack([np.ones(len(data.values)), data.points])
    i, j = np.triu_indices(data.dimension + 1)
    if data.dimension == 1 or not len(i) < len(data.values) <= len(i) + 4:  # 1-D starts there
        return False
    basis = affine[:, i] * affine[:, j]
    exact = 1e-5  # in log units: only rounding
    return bool(np.abs(basis @ np.linalg.lstsq(basis, data.values)[0] - data.values).max() < exact)


def _saved(models: list[Model], seen: list[float]) -> WarmStart:
    warm = {
        m.family.name: np.append(m.settings.vector(), m.chart.vector()).tolist() for m in models
    }
    if models[-1].family is EDGED:
        warm |= {_EDGE: Edge.of(models[-1]).vector().tolist(), _EDGE_FITTED_TO: seen}
    return warm


def _recalled_edged(data: Observations, warm: WarmStart, seen: list[float]) -> list[Model]:
    """If there is one. Its edge moves with every result, as one value beside it can refute it."""
    edge = Edge.recalled(warm.get(_EDGE, []), data)
    model = None if edge is None else _recalled(Fitter.of(EDGED, data.lifted(edge)), warm)
    if model is None:
        return []
    return [model if warm.get(_EDGE_FITTED_TO) == seen else moved(model, data)]


def _with_luck(data: Observations, warm: WarmStart) -> Observations:
    """With the luck that the warm start's best model finds. All share it, so scores compare."""
    fitters = [Fitter.of(f, _with_few_slopes(data, *_FITTING_SLOPES)) for f in _families(data)]
    known = [(f, model) for f in fitters if (model := _recalled(f, warm)) is not None]
    if not known:
        return data
    pilot = max(known, key=lambda pair: pair[0].score_near_top(pair[1]))[1]
    luck_steps = 2  # the first takes its tangents at the noisy values, so is itself biased
    for _ in range(luck_steps):
        lucky = attrs.evolve(pilot.observations, luck=pilot.estimate_luck())
        pilot = attrs.evolve(pilot, observations=lucky)
    return attrs.evolve(data, luck=pilot.observations.luck)


def fit_models(
    data: Observations, warm: WarmStart, rng: np.random.Generator
) -> tuple[list[Model], Array, WarmStart]:
    """One model of each family, their log scores, and the warm start for the next fit.

    Given back with the same data, that warm start gives the same models. So under noise the luck
    is found again whenever the warm start moves.
    """
    if not data.noise.any():
        return _fit(data, warm, rng)
    models, scores, new = _fit(_with_luck(data, warm), warm, rng)
    return (models, scores, new) if new == warm else _fit(_with_luck(data, new), new, rng)


def _fit(
    data: Observations, warm: WarmStart, rng: np.random.Generator
) -> tuple[list[Model], Array, WarmStart]:
    """Models are fitted again when the top moves, when values surprise them, and as data grow.

    That is with every seventh part more; and each also starts afresh with every fifth part more.
    """
    n, few = len(data.values), _with_few_slopes(_thinned(data), *_FITTING_SLOPES)
    data, seen = _with_few_slopes(data, *_PREDICTING_SLOPES), [float(n), float(len(data.zeros))]
    fitters = [Fitter.of(family, few) for family in _families(data)]
    recalled = [_recalled(fitter, warm) for fitter in fitters]
    models = [
        model or fitter.climb(fitter.fresh(rng), 2 * STEPS)
        for fitter, model in zip(fitters, recalled, strict=True)
    ]
    n_fitted, n_restarted, top, misfit = warm[_FITTED_TO] if any(recalled) else (0.0, n, 0.0, 0.0)
    if edged := _recalled_edged(few, warm, seen):
        warm = warm | _saved(edged, seen)

    def scores() -> Array:
        plain = [f.score_near_top(m) for f, m in zip(fitters, models, strict=True)]
        return np.array([*plain, *map(edge_score, edged)])

    def leading_misfit() -> float:
        return float([*models, *edged][np.argmax(scores())].regression.misfit)

    added = abs(n - n_fitted)
    is_quadratic = added and _has_just_proved_quadratic(data)
    if (
        not all(recalled)
        or is_quadratic
        or abs(top - data.offset) > 1
        or added > n // 7
        or (added > n // 20 and abs(leading_misfit() - misfit) > 2 * added)
    ):
        restart = bool(is_quadratic or n >= 1.2 * n_restarted + 1)
        models, edged = _improve(fitters, models, restart, rng), fit_edged(few, edged, restart, rng)
        record = (n, n if restart else n_restarted, data.offset, leading_misfit())
        warm = _saved([*models, *edged], seen) | {_FITTED_TO: list(map(float, record))}
    if few is not data:
        models = [attrs.evolve(model, observations=data) for model in models]
    widened = [EdgedModel(EDGED, m.settings, m.chart, data.lifted(Edge.of(m))) for m in edged]
    return [*models, *widened], scores(), warm
