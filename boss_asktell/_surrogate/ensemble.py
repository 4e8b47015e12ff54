"""The default surrogate: the fitted GPs, weighted by how well each explains the evaluations."""

from __future__ import annotations

import attrs
import numpy as np
from scipy.special import softmax

from .._base.linalg import in_chunks
from .._base.types import Array
from .._history.observations import Observations, WarmStart
from .fitting import fit_models
from .model import PLAUSIBLE_SDS, Model
from .support import Support, without_sentinels

_MIN_WEIGHT = 0.05  # a lighter model would cost as much as any other
_TRUSTED_SD = 2.0  # in log units. A guard that starts at 1 cuts the tails and lowers the evidence.


@attrs.frozen(eq=False)
class Ensemble:
    observations: Observations
    models: tuple[Model, ...]
    weights: Array
    scout: Model  # the one that heeds every value, however deep, whatever its weight
    support: Support
    warm_start: WarmStart

    @classmethod
    def fit(cls, observations: Observations, warm: WarmStart, rng: np.random.Generator) -> Ensemble:
        data = without_sentinels(observations)
        models, scores, warm = fit_models(data, warm, rng)
        weights = softmax(scores)
        kept = np.flatnonzero(weights > _MIN_WEIGHT)
        # Deep values count for little, so a GP may ride over a cliff. The support must not.
        fitted = np.average([models[i].predict(data.points)[0] for i in kept], 0, weights[kept])
        cliff = (data.values < -50) & (fitted > np.maximum(0.2 * data.values, -30))
        support = Support(data.points[~cliff], np.vstack([data.zeros, data.points[cliff]]))
        return cls(
            data,
            tuple(models[i] for i in kept),
            weights[kept] / weights[kept].sum(),
            next(m for m in models if m.family.rough),
            support,
            warm,
        )

    @property
    def roughness(self) -> float:
        """The weight of the models that see fine structure, or noise that may hide some."""
        seen = [model.family.rough or model.undeclared_noise > 0.1 for model in self.models]
        return float(self.weights @ seen)

    def predict_each(self, unit: Array) -> Array:
        """(models, 2, n): the mean and SD of each model's log density."""
        return in_chunks(
            lambda chunk: np.array([model.predict(chunk) for model in self.models]),
            unit,
            len(self.observations.values),
        )

    def predict(self, unit: Array) -> tuple[Array, Array]:
        means, sds = self.predict_each(unit).transpose(1, 0, 2)
        mean = self.weights @ means
        return mean, np.sqrt(self.weights @ (sds**2 + (means - mean) ** 2))

    def guarded(self, each: Array) -> Array:
        """The mean, lowered to the foot of its plausible range where the SD is large.

        An unsure GP overshoots, and the exponential turns that into mass that no evaluation
        has seen. Where the SD is small the guard is fourth order in it.
        """
        means, sds = each.transpose(1, 0, 2)
        excess = np.sqrt(np.hypot(sds**2, _TRUSTED_SD**2)) - _TRUSTED_SD
        return np.asarray(self.weights @ (means - PLAUSIBLE_SDS * excess))

    def log_density(self, unit: Array) -> Array:
        return np.where(self.support.contains(unit), self.guarded(self.predict_each(unit)), -np.inf)
