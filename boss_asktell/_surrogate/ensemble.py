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

_NOISY = "noisy "  # before the warm start of a second fit, with measured noise as if declared
_TRUSTED_SD = 2.0  # in log units. A guard that starts at 1 cuts the tails and lowers the evidence.


def _global_model(models: list[Model]) -> Model:
    """The rough one, unless another foresees even the deep values, and does so far better."""
    rough = next(model for model in models if model.family.rough)
    foreseen = 0.02  # a typical miss. With a mode still to be found, none was under 0.03.
    if rough.observations.dimension == 1 or rough.typical_miss < foreseen:
        return rough
    best = min((m for m in models if m.family is not EDGED), key=lambda m: m.typical_miss)
    return best if best.typical_miss < min(foreseen, rough.typical_miss / 3) else rough


def _undeclared_noise(leader: Model) -> float:
    """The SD by which values near the top differ from what the others predict; or else 0.

    That needs so many of them that it is not a shape yet to be learnt. A solver's error is smooth
    over short steps, so repeated or close evaluations could not show it, and a GP may take it for
    detail. Whole numbers are expected to be jagged.
    """
    data, d = leader.observations, leader.observations.dimension
    near = data.values > -d - 6
    ample = (d + 1) * (d + 2) + 24  # twice the terms of a quadratic, and enough more for an SD
    if near.sum() < ample or data.cells.any() or data.noise.any():
        return 0.0
    misses = np.abs(leader.misses[near])
    typical, notable = 1.48 * np.median(misses), 0.08  # less does not hold up a default run
    return float(np.sqrt(np.mean(np.minimum(misses, 4 * typical) ** 2)) * (typical > notable))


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
    measured_noise: float = attrs.field(default=0.0, kw_only=True)  # an SD that was not declared

    def given(self, kept: Mask) -> Self:
        """With the same hyperparameters, and only some of the evaluations."""
        every: tuple[Any, ...] = self.models
        models = (attrs.evolve(m, observations=m.observations.subset(kept)) for m in every)
        return attrs.evolve(self, observations=self.observations.subset(kept), models=tuple(models))

    def _smoothly(self, unit: Array) -> Array:
        def each(chunk: Array) -> Array:
            found = np.array([model.predict(chunk) for model in self.models])
            found[:, 0] -= self._overshoot(chunk, found[:, 0], found[:, 1])
            return found

        return in_chunks(each, unit, len(self.observations.values))

    def _overshoot(self, unit: Array, means: Array, sds: Array) -> Array:
        """(models, n): how much of each mean the deep evaluations refute."""
        return np.zeros_like(means)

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
        sd = np.sqrt(np.maximum(covariance.diagonal(), 0))
        mean = mean - self._overshoot(unit, mean[None], sd[None])[0]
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
        """The mean, less whatever of it the evaluations do not support.

        An unsure GP overshoots, and the exponential turns that into mass that no evaluation has
        seen. Somewhere in the box it will do so by many SDs. So it may rise above the highest
        value only by 1 / SD^2, and it is lowered by an amount that grows as its variance. Where
        the SD is small, both changes are of fourth order in it.
        """
        means, sds = each.transpose(1, 0, 2)
        rises = np.maximum(means, 0)
        excess = np.sqrt(np.hypot(sds**2, _TRUSTED_SD**2)) - _TRUSTED_SD
        supported = np.minimum(means, 0) + rises / np.hypot(1, rises * sds**2)
        return np.asarray(self.weights @ (supported - excess * (PLAUSIBLE_SDS + 0.5 * excess)))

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
        own = {k.removeprefix(_NOISY): v for k, v in warm.items() if k.startswith(_NOISY)}
        plain = {k: v for k, v in warm.items() if not k.startswith(_NOISY)}
        models, scores, warm = fit_models(data.embedded(), plain, rng)
        if noise := _undeclared_noise(models[np.argmax(scores)]):
            data = attrs.evolve(data, noise=data.noise + noise)
            models, scores, own = fit_models(data.embedded(), own, rng)
            warm = warm | {_NOISY + k: v for k, v in own.items()}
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
            measured_noise=noise,
            models=tuple(models[i] for i in kept),
            weights=weights[kept] / weights[kept].sum(),
            support=Support(data.points[~cliff], outside, allows),
            global_model=_global_model(models),
            warm_start=warm,
        )

    def _overshoot(self, unit: Array, means: Array, sds: Array) -> Array:
        """A GP that lets deep values fade may hope for mass among them, and no more of them would
        teach it better. So where it is unsure, it may not hope for more than the global model does.
        """
        sure, negligible = 0.3, -30.0  # an SD, and a height
        hopes, found = means + PLAUSIBLE_SDS * sds, np.zeros_like(means)
        doubted = ((sds > sure) & (hopes > negligible)).any(axis=0)
        if doubted.any() and not (len(self.models) == 1 and self.models[0] is self.global_model):
            mean, sd = self.global_model.predict(unit[doubted])
            most = np.maximum(mean + 3 * sd + 3, negligible)
            share = 1 - (sure / np.maximum(sds[:, doubted], sure)) ** 2
            found[:, doubted] = share * np.maximum(hopes[:, doubted] - most, 0)
        return found

    @property
    def roughness(self) -> float:
        """The weight of the models that see fine structure, or noise that may hide some."""
        seen = [model.family.rough or model.undeclared_noise > 0.1 for model in self.models]
        return float(self.weights @ seen)
