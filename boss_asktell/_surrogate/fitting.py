"""The maximum a posteriori hyperparameters of each family of GP."""

from __future__ import annotations

from collections.abc import Iterator

import attrs
import numpy as np
from scipy import optimize

from .._base.types import Array
from .._history.observations import Observations, WarmStart
from .model import FAMILIES, Family, Model
from .prior import Prior
from .settings import Chart, Settings
from .warps import bend_axes

_FITTED_TO = "fitted_to"  # the warm start's record of the data that it came from
_MAX_FITTING_POINTS = 250  # beyond which a fit would take over half a second
# Derivatives in a fit and in a prediction, for the same reason; but at least so many whole
# gradients for each dimension, as a quadratic needs one.
_FITTING_SLOPES, _PREDICTING_SLOPES = (260, 1.6), (640, 3.0)
# Plus the dimension. Deeper slopes are often cliffs, over which a GP overshoots and invents mass.
_STEEP_DEPTH = 8.0
_HOPELESS = 20.0  # a family this far behind in log score is refitted only with the restarts
_STEPS = 20  # of L-BFGS a fit. Each fit goes on from the last, so none need finish.
_CORNERED = 20.0  # a log amplitude near its ceiling
_EXACT = 1e-5  # in log units: only rounding
_NEAR_TOP = 10.0  # in log units
_ZOOM = 1e-5  # of the box: its square is near the jitter


def _chart(family: Family, data: Observations, bends: Array) -> Chart:
    d, order = data.dimension, np.argsort(-data.values, kind="stable")
    centre = data.points[order[0]]
    if not family.local:
        return Chart(centre, np.eye(d), max(-float(np.quantile(data.values, 0.2)), 1.0))
    best = order[: max(2 * d + 2, len(order) // 3, int(np.sum(data.values > -d - 4)))]
    bent, slope = bend_axes(data.points[best], centre, bends)
    spread = np.atleast_2d(np.cov((bent / slope).T))
    spread += np.diag(1e-10 * spread.diagonal() + 1e-30 + data.cell_widths**2 / 12)
    # The symmetric root keeps each coordinate as near to its own axis as whitening allows.
    sd = np.sqrt(spread.diagonal())
    variances, axes = np.linalg.eigh(spread / np.outer(sd, sd))
    frame = (axes / np.sqrt(variances)) @ axes.T / sd
    return Chart(centre, frame, max(-float(np.median(data.values)), 1.0))


@attrs.frozen(eq=False)
class _Fitter:
    """Of one family to one set of evaluations."""

    family: Family
    data: Observations
    prior: Prior

    def model(self, settings: Settings | Array, chart: Chart | None = None) -> Model:
        vector = settings.vector() if isinstance(settings, Settings) else settings
        within = Settings.of(np.clip(vector, self.prior.low, self.prior.high), self.data.dimension)
        return Model(
            self.family, within, chart or _chart(self.family, self.data, within.bends), self.data
        )

    def score(self, model: Model) -> float:
        return model.log_likelihood + self.prior.log_density(model.settings.vector())[0]

    def score_near_top(self, model: Model) -> float:
        """Of the higher values, given the lower. The reported posterior depends on those alone.

        A tenth of the lower ones' own score remains, to keep out a model that is absurd there.
        """
        data = model.observations
        lower = data.values < min(np.quantile(data.values, 0.8), -_NEAR_TOP)
        if lower.sum() < 5 * (data.dimension + 1):
            return self.score(model)
        return (
            self.score(model)
            - 0.9 * attrs.evolve(model, observations=data.subset(lower)).log_likelihood
        )

    def adopt(self, other: Model) -> Model:
        """Another model's kernel and warps, in this family's chart."""
        old, chart = other.settings, _chart(self.family, self.data, other.settings.bends)
        slopes = [bend_axes(c.centre[None], c.centre, old.bends)[1] for c in (other.chart, chart)]
        metric = old.metric @ other.chart.frame * slopes[1] / slopes[0]
        moved = bend_axes(chart.centre[None], other.chart.centre, old.bends)[0][0] @ old.scaling
        shift = moved + np.log(other.unit / attrs.evolve(other, chart=chart).unit)
        return self.model(
            _amplified(old.with_metric(metric @ np.linalg.inv(chart.frame)), shift), chart
        )

    def climb(self, model: Model, steps: int) -> Model:
        prior, d = self.prior, self.data.dimension
        # Where the trend is nearly exact, descent is too ill-conditioned to shrink the rest.
        for _ in range(6):
            old = model.settings
            calmer = self.model(
                attrs.evolve(old, smooth=old.smooth - 2, rough=old.rough - 2), model.chart
            )
            if self.score(calmer) <= self.score(model):
                break
            model = calmer

        scale = np.minimum(prior.width, 1.0) ** 0.5

        def loss(vector: Array) -> tuple[float, Array]:
            trial = Model(model.family, Settings.of(vector * scale, d), model.chart, self.data)
            value, gradient = trial.log_likelihood_and_gradient()
            prior_value, prior_gradient = prior.log_density(vector * scale)
            return -value - prior_value, -(gradient.vector() + prior_gradient) * scale

        result = optimize.minimize(
            loss,
            model.settings.vector() / scale,
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(prior.low / scale, prior.high / scale),
            options={"maxfun": steps, "maxls": 8, "ftol": 1e-5, "gtol": 0.03, "maxcor": 20},
        )
        return self.model(result.x * scale, model.chart)

    def _recipes(self, rng: np.random.Generator) -> Iterator[Settings]:
        """Starts near the optima that descent seldom reaches from one another."""
        data, prior, d = self.data, self.prior, self.data.dimension
        deepest = max(-data.values.min(), 1.0)
        never = np.log(1e9 * deepest)
        plain = attrs.evolve(
            Settings.of(prior.centre, d), stretch=never, knee=np.log(1e4 * deepest)
        )
        quadratic = attrs.evolve(plain, smooth=-9.0, rough=-9.0)
        yield from (quadratic, attrs.evolve(quadratic, noise=np.log(0.1)))
        for axis in np.flatnonzero(np.isfinite(data.origins) & (d > 1)):  # it may be an SD
            on = np.arange(d) == axis
            bends = np.array([on * np.log1p(1 / max(-data.origins[axis], 1e-4)), np.zeros(d)])
            for base in (plain, quadratic):
                yield attrs.evolve(base, bends=bends, scaling=-2.0 * on)
        warps = [{}, {"knee": np.log(30)}]
        warps += [{"stretch": np.log(deepest / folds), "knee": never} for folds in (2, 4, 8, 14)]
        for warp in warps:
            yield attrs.evolve(plain, **warp)
            drawn = plain.lengths + rng.normal(0, 0.8) + rng.normal(0, 0.5, d)
            yield attrs.evolve(plain, lengths=drawn, fade=np.log(100) + rng.exponential(3), **warp)

    def fresh(self, rng: np.random.Generator) -> Model:
        def calibrated(settings: Settings) -> Model:
            model = self.model(settings)
            shift = np.log(model.regression.misfit / len(model.regression.weights) + 1e-6) / 2
            return max(
                model, self.model(_amplified(model.settings, shift), model.chart), key=self.score
            )

        return max(map(calibrated, self._recipes(rng)), key=self.score)


def _amplified(settings: Settings, shift: float) -> Settings:
    return attrs.evolve(
        settings,
        smooth=settings.smooth + shift,
        trend=settings.trend + shift,
        rough=settings.rough + shift,
    )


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
    if len(data.values) <= _MAX_FITTING_POINTS:
        return data
    ranks = np.linspace(0, 1, _MAX_FITTING_POINTS) * (len(data.values) - 1)
    chosen = np.argsort(-data.values, kind="stable")[ranks.astype(int)]
    return data.subset(np.isin(np.arange(len(data.values)), chosen))


def _improve(
    fitters: list[_Fitter], models: list[Model], restart: bool, rng: np.random.Generator
) -> list[Model]:
    scores = [fitter.score(model) for fitter, model in zip(fitters, models, strict=True)]
    leader, improved = models[int(np.argmax(scores))], []
    at_top = [fitter.score_near_top(model) for fitter, model in zip(fitters, models, strict=True)]
    lags = np.minimum(max(scores) - np.array(scores), max(at_top) - np.array(at_top))
    for fitter, model, behind in zip(fitters, models, lags, strict=True):
        if behind > _HOPELESS and not restart:
            improved.append(model)
            continue
        starts = [fitter.adopt(model)]
        if fitter.family.local:
            starts.append(fitter.model(model.settings))
        if behind > 3:
            starts.append(fitter.adopt(leader))
        found = [fitter.climb(max(starts, key=fitter.score), _STEPS)]
        # After a great surprise the first step may land in a corner of the prior, and stay there.
        if restart or found[0].settings.smooth > _CORNERED:
            found.append(fitter.climb(fitter.fresh(rng), _STEPS * 3 // 2))
        improved.append(max(found, key=fitter.score))
    return improved


def _recalled(fitter: _Fitter, warm: WarmStart) -> Model | None:
    """None if the warm start is from another release or box, or is damaged."""
    d, size = fitter.data.dimension, len(fitter.prior.centre)
    saved = np.array(warm.get(fitter.family.name, []))
    if len(saved) != size + d + d * d + 1 or len(warm.get(_FITTED_TO, [])) != 4:
        return None
    chart = Chart.of(saved[size:], d)
    sound = chart.depth >= 1 and ((chart.centre >= 0) & (chart.centre <= 1)).all()
    return fitter.model(saved[:size], chart) if sound and np.linalg.det(chart.frame) > 0 else None


def _families(data: Observations) -> list[Family]:
    """On a line a local frame can only zoom, which pays once the box's own loses its digits."""
    spread = np.ptp(data.points[np.argsort(-data.values, kind="stable")[:3]])
    useful = len(data.values) > 2 * data.dimension + 1 and (data.dimension > 1 or spread <= _ZOOM)
    return [family for family in FAMILIES if useful or not family.local]


def _has_just_proved_quadratic(data: Observations) -> bool:
    """Descent seldom finds that optimum, and a Gaussian posterior should not wait for a restart."""
    affine = np.column_stack([np.ones(len(data.values)), data.points])
    i, j = np.triu_indices(data.dimension + 1)
    if data.dimension == 1 or not len(i) < len(data.values) <= len(i) + 4:  # 1-D starts there
        return False
    basis = affine[:, i] * affine[:, j]
    return bool(np.abs(basis @ np.linalg.lstsq(basis, data.values)[0] - data.values).max() < _EXACT)


def fit_models(
    data: Observations, warm: WarmStart, rng: np.random.Generator
) -> tuple[list[Model], Array, WarmStart]:
    """One model of each family, their log scores, and the warm start for the next fit.

    Given back with the same data, that warm start gives the same models. They are fitted again
    when the top moves, when new values surprise them, and with every seventh part more; and each
    also starts afresh with every fifth part more.
    """
    n, few = len(data.values), _with_few_slopes(_thinned(data), *_FITTING_SLOPES)
    data = _with_few_slopes(data, *_PREDICTING_SLOPES)
    fitters = [_Fitter(family, few, Prior.of(family, few)) for family in _families(data)]
    recalled = [_recalled(fitter, warm) for fitter in fitters]
    models = [
        model or fitter.climb(fitter.fresh(rng), 2 * _STEPS)
        for fitter, model in zip(fitters, recalled, strict=True)
    ]
    n_fitted, n_restarted, top, misfit = warm[_FITTED_TO] if any(recalled) else (0.0, n, 0.0, 0.0)

    def scores() -> Array:
        return np.array([f.score_near_top(m) for f, m in zip(fitters, models, strict=True)])

    def leading_misfit() -> float:
        return float(models[np.argmax(scores())].regression.misfit)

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
        models = _improve(fitters, models, restart, rng)
        warm = {
            m.family.name: np.append(m.settings.vector(), m.chart.vector()).tolist() for m in models
        }
        record = (n, n if restart else n_restarted, data.offset, leading_misfit())
        warm[_FITTED_TO] = list(map(float, record))
    if few is not data:
        models = [attrs.evolve(model, observations=data) for model in models]
    return models, scores(), warm
