"""Gaussian processes for the log density, weighted by how well each explains the evaluations."""

from __future__ import annotations

from typing import Any, Protocol, Self

import attrs
import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import softmax

from .._base.cube import MIN_SEPARATION
from .._base.linalg import in_chunks
from .._base.types import Array, Mask
from .._history.observations import Observations, WarmStart
from .edges import EDGED, EdgedModel
from .fitting import fit_models
from .model import PLAUSIBLE_SDS, Model
from .support import Support, without_sentinels

_TRUSTED_SD = 2.0  # in log units. A guard that starts at 1 cuts the tails and lowers the evidence.


def _global_model(models: list[Model]) -> Model:
    """The rough one, unless another foresees even the deep values, and does so far better."""
    rough = next(model for model in models if model.family.rough)
    foreseen = 0.02  # a typical miss. With a mode still to be found, none was under 0.03.
    if rough.observations.dimension == 1 or rough.typical_miss < foreseen:
        return rough
    best = min((m for m in models if m.family is not EDGED), key=lambda m: m.typical_miss)
    return best if best.typical_miss < min(foreseen, rough.typical_miss / 3) else rough


class Predictor(Protocol):
    """A Gaussian process for the log density, given the evaluations."""

    @property
    def observations(self) -> Observations: ...

    @property
    def undeclared_noise(self) -> float: ...

    def noise_variance(self, values: Array, declared: float) -> Array:
        """Of evaluations that come out at these values."""

    def predict(self, unit: Array) -> tuple[Array, Array]:
        """The mean and the SD."""

    def predict_jointly(self, unit: Array) -> tuple[Array, Array]:
        """The mean and the covariance."""


@attrs.frozen(eq=False)
class Ensemble:
    observations: Observations
    models: tuple[Predictor, ...]
    weights: Array
    support: Support

    def given(self, kept: Mask) -> Self:
        """With the same hyperparameters, and only some of the evaluations."""
        every: tuple[Any, ...] = self.models
        models = (attrs.evolve(m, observations=m.observations.subset(kept)) for m in every)
        return attrs.evolve(self, observations=self.observations.subset(kept), models=tuple(models))

    def _smoothly(self, unit: Array) -> Array:
        return in_chunks(
            lambda chunk: np.array([model.predict(chunk) for model in self.models]),
            unit,
            len(self.observations.values),
        )

    def told_exactly(self, unit: Array) -> Array:
        """The value at each point of a lattice that was told without noise; NaN elsewhere."""
        data = self.observations
        distances, nearest = KDTree(data.points).query(unit)
        exact = data.is_lattice & (distances < MIN_SEPARATION) & (data.noise[nearest] == 0)
        return np.where(exact, data.values[nearest], np.nan)

    def predict_each(self, unit: Array) -> Array:
        """(models, 2, n): the mean and SD of each model's log density.

        On a lattice, what a GP takes for noise is the function's own roughness: none of it is in
        uncertainty where a value was told, and all of it elsewhere.
        """
        each = self._smoothly(unit := self.observations.snap(unit))
        if self.observations.is_lattice:
            each[:, 1] = np.hypot(each[:, 1], [[model.undeclared_noise] for model in self.models])
            known = np.isfinite(told := self.told_exactly(unit))
            each[:, 0, known], each[:, 1, known] = told[known], 0
        return each

    def predict_jointly(self, model: Predictor, unit: Array) -> tuple[Array, Array]:
        """One model's mean and covariance, likewise."""
        mean, covariance = model.predict_jointly(unit)
        if not self.observations.is_lattice:
            return mean, covariance
        covariance += model.undeclared_noise**2 * (cdist(unit, unit) < MIN_SEPARATION)
        unknown = np.isnan(told := self.told_exactly(unit))
        return np.where(unknown, mean, told), covariance * np.outer(unknown, unknown)

    def smooth(self, unit: Array) -> Array:
        """The surrogate with no cells and no edge, whose peaks can be climbed."""
        return self.guarded(self._smoothly(unit))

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
        inside = self.support.contains(self.observations.snap(unit))
        return np.where(inside, self.guarded(self.predict_each(unit)), -np.inf)


@attrs.frozen(eq=False)
class FittedEnsemble(Ensemble):
    """The default surrogate."""

    models: tuple[Model, ...]
    global_model: Model  # the one that heeds every value, however deep, whatever its weight
    warm_start: WarmStart

    @classmethod
    def fit(cls, observations: Observations, warm: WarmStart, rng: np.random.Generator) -> Self:
        data = without_sentinels(observations)
        models, scores, warm = fit_models(data.embedded(), warm, rng)
        weights = softmax(scores)
        min_weight = 0.05  # a lighter model would cost as much as any other
        kept = np.flatnonzero(weights > min_weight)
        # Deep values count for little, so a GP may ride over a cliff. The support must not.
        fitted = np.average([models[i].predict(data.points)[0] for i in kept], 0, weights[kept])
        cliff = (data.values < -50) & (fitted > np.maximum(0.2 * data.values, -30))
        cliff &= not data.is_lattice  # where the values stand as they are told
        outside, allows = np.vstack([data.zeros, data.points[cliff]]), data.allows
        if isinstance(leader := models[np.argmax(weights)], EdgedModel):
            outside, allows = outside[leader.may_contain(outside)], leader.may_contain
        return cls(
            observations=data,
            models=tuple(models[i] for i in kept),
            weights=weights[kept] / weights[kept].sum(),
            support=Support(data.points[~cliff], outside, allows),
            global_model=_global_model(models),
            warm_start=warm,
        )

    @property
    def roughness(self) -> float:
        """The weight of the models that see fine structure, or noise that may hide some."""
        seen = [model.family.rough or model.undeclared_noise > 0.1 for model in self.models]
        return float(self.weights @ seen)
