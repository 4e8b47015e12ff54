"""The maximum a posteriori hyperparameters of one family of GP."""

from __future__ import annotations

from collections.abc import Iterator

import attrs
import numpy as np
from scipy import optimize

from .._base.types import Array
from .._history.observations import Observations
from .model import KernelFamily, Model
from .prior import Hyperprior
from .settings import Chart, Settings
from .warps import bend_axes

STEPS = 20  # of L-BFGS a fit. Each fit goes on from the last, so none need finish.


def _chart(family: KernelFamily, data: Observations, bends: Array) -> Chart:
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
class Fitter:
    """Of one family to one set of evaluations."""

    family: KernelFamily
    data: Observations
    prior: Hyperprior

    @classmethod
    def of(cls, family: KernelFamily, data: Observations) -> Fitter:
        return cls(family, data, Hyperprior.of(family, data))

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
        near_top = 10.0  # in log units
        lower = data.values < min(np.quantile(data.values, 0.8), -near_top)
        if lower.sum() < 5 * (data.dimension + (data.lift is None)):  # the same for every family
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
