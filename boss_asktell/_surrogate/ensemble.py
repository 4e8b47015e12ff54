"""The default surrogate: the fitted GPs, weighted by how well each explains the evaluations."""

from __future__ import annotations

import attrs
import numpy as np
from scipy.special import softmax

from .._base.linalg import in_chunks
from .._base.types import Array
from .._history.observations import Observations, WarmStart
from .fitting import fit_models
from .model import Model
from .support import Support, without_sentinels

_MIN_WEIGHT = 0.05


@attrs.frozen(eq=False)
class Ensemble:
    observations: Observations
    models: tuple[Model, ...]
    weights: Array
    support: Support
    warm_start: WarmStart

    @classmethod
    def fit(cls, observations: Observations, warm: WarmStart, rng: np.random.Generator) -> Ensemble:
        data = without_sentinels(observations)
        models, scores, warm = fit_models(data, warm, rng)
        weights = softmax(scores)
        kept = np.flatnonzero(weights > _MIN_WEIGHT)
        # Deep values count for little, so a GP may ride over a cliff. The support must not.
        fitted = np.max(
            [models[i].expand(np.add(*models[i].predict(data.points))) for i in kept], axis=0
        )
        cliff = (data.values < -50) & (fitted > np.maximum(0.2 * data.values, -30))
        support = Support(data.points[~cliff], np.vstack([data.zeros, data.points[cliff]]))
        return cls(
            data, tuple(models[i] for i in kept), weights[kept] / weights[kept].sum(), support, warm
        )

    @property
    def roughness(self) -> float:
        """The weight of the models that see fine structure, or noise that may hide some."""
        seen = [model.family.rough or model.undeclared_noise > 0.1 for model in self.models]
        return float(self.weights @ seen)

    def predict_each(self, unit: Array) -> Array:
        """(models, 2, n): the mean and SD of each model's compressed value."""
        return in_chunks(
            lambda chunk: np.array([model.predict(chunk) for model in self.models]),
            unit,
            len(self.observations.values),
        )

    def _in_log_units(self, each: Array) -> tuple[Array, Array]:
        means = np.array([m.expand(z) for m, (z, _) in zip(self.models, each, strict=True)])
        tops = np.array([m.expand(z + sd) for m, (z, sd) in zip(self.models, each, strict=True)])
        return means, tops - means

    def predict(self, unit: Array) -> tuple[Array, Array]:
        means, sds = self._in_log_units(self.predict_each(unit))
        mean = self.weights @ means
        return mean, np.sqrt(self.weights @ (sds**2 + (means - mean) ** 2))

    def guarded(self, each: Array) -> Array:
        """The mean, lowered by about one SD where the SD is well above 1.

        An unsure GP overshoots, and the exponential turns that into mass that no evaluation
        has seen. Where the SD is small the guard is second order in it.
        """
        means, sds = self._in_log_units(each)
        return np.asarray(self.weights @ (means - (np.hypot(sds, 1) - 1)))

    def log_density(self, unit: Array) -> Array:
        return np.where(self.support.contains(unit), self.guarded(self.predict_each(unit)), -np.inf)
