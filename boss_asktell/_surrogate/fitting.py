"""Priors for the GP's hyperparameters, and their maximum a posteriori values."""

from __future__ import annotations

import functools

import attrs
import numpy as np
from scipy import optimize

from .._base.types import Array
from .._history.observations import Observations, WarmStart
from .model import (
    COMPRESSION,
    FADE,
    FAMILIES,
    LENGTHS,
    NOISE,
    RATIO,
    ROUGH,
    SMOOTH,
    TREND,
    Family,
    Model,
)

_DEGREES_OF_FREEDOM = 4
_FITTED_TO = "fitted_to"  # the warm start's record of the data that it came from
_MAX_FITTING_POINTS = 400
_HOPELESS = 30.0  # a family this far behind in log score is refitted only with the restarts


@attrs.frozen(eq=False)
class Prior:
    """Independent Student t densities, cut to a range."""

    centre: Array
    width: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, observations: Observations) -> Prior:
        d, depths = observations.dimension, -observations.values
        typical, deepest = max(np.median(depths), 1.0), max(depths.max(), 1.0)
        table = np.empty((LENGTHS + d * (d + 1) // 2, 4))

        def log_scale(centre: float, width: float, low: float, high: float) -> list[float]:
            return [np.log(np.clip(centre, low, high)), width, np.log(low), np.log(high)]

        table[SMOOTH] = log_scale(typical, 1.5, 1e-3, 1e4 * deepest)
        table[TREND] = log_scale(typical, 1.5, 1e-2, 1e4 * deepest)
        table[NOISE] = log_scale(1e-3, 2.0, 1e-4, 1.0)
        table[FADE] = log_scale(1e3 * typical, 3.0, 100.0, 1e6 * deepest)
        table[COMPRESSION] = log_scale(30.0, 1.5, 5.0, 1e4 * deepest)
        table[ROUGH] = log_scale(0.4 * min(typical, 100), 1.5, 1e-3, 10 * deepest)
        table[RATIO] = log_scale(0.12, 0.8, 1e-3, 0.5)
        table[LENGTHS : LENGTHS + d] = log_scale(0.25 * np.sqrt(d), 1.0, 1e-5, 20.0)
        table[LENGTHS + d :] = [0.0, 0.4, -30.0, 30.0]
        return cls(*table.T)

    def log_density(self, parameters: Array) -> tuple[float, Array]:
        """Up to a constant, 0 at the centre; and its gradient."""
        t, nu = (parameters - self.centre) / self.width, _DEGREES_OF_FREEDOM
        value = -(nu + 1) / 2 * np.log1p(t * t / nu).sum()
        return float(value), -(nu + 1) * t / (nu + t * t) / self.width


def score(model: Model, prior: Prior) -> float:
    return model.log_likelihood + prior.log_density(model.parameters)[0]


def _climb(model: Model, prior: Prior, steps: int) -> Model:
    """Maximise the score from the model's own parameters."""
    data = model.observations
    if len(data.values) > _MAX_FITTING_POINTS:
        ranks = np.linspace(0, 1, _MAX_FITTING_POINTS) * (len(data.values) - 1)
        chosen = np.argsort(-data.values, kind="stable")[ranks.astype(int)]
        data = data.subset(np.isin(np.arange(len(data.values)), chosen))

    def loss(parameters: Array) -> tuple[float, Array]:
        value, gradient = Model(model.family, parameters, data).log_likelihood_and_gradient()
        prior_value, prior_gradient = prior.log_density(parameters)
        return -value - prior_value, -gradient - prior_gradient

    result = optimize.minimize(
        loss,
        model.parameters,
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(prior.low, prior.high),
        options={"maxfun": steps, "maxls": 8, "ftol": 1e-5, "gtol": 0.03},
    )
    return Model(model.family, result.x, model.observations)


def _fresh_start(
    family: Family, data: Observations, prior: Prior, rng: np.random.Generator
) -> Model:
    """The best of the prior's centre and a few draws from it."""
    n_draws = int(np.clip(400 // len(data.values), 3, 12))
    shifts = rng.standard_normal((n_draws, len(prior.centre))) * prior.width
    shifts[:, LENGTHS + data.dimension :] = shifts[0] = 0
    starts = np.clip(prior.centre + shifts, prior.low, prior.high)
    # A quadratic alone, and a quadratic with noise, are optima that descent seldom reaches.
    starts[1:3] = prior.centre
    starts[1:3, [SMOOTH, ROUGH]] = np.log(0.01)
    starts[2, NOISE] = np.log(0.1)
    return max((Model(family, start, data) for start in starts), key=lambda m: score(m, prior))


def _improve(
    models: dict[Family, Model], prior: Prior, restart: bool, rng: np.random.Generator
) -> dict[Family, Model]:
    scores = {family: score(model, prior) for family, model in models.items()}
    leader = models[max(scores, key=scores.__getitem__)]
    data, improved = leader.observations, dict(models)
    n, rank = len(data.values), functools.partial(score, prior=prior)
    for position, (family, start) in enumerate(models.items()):
        behind = scores[leader.family] - scores[family]
        # Fits are cheap while points are few, so then one family in turn starts afresh.
        afresh = restart or (n < 60 and n % len(models) == position)
        if behind > _HOPELESS and n > 40 and not afresh:
            continue
        if behind > 3:  # families differ in few parameters, so the leader's suit any
            start = max(start, attrs.evolve(leader, family=family), key=rank)
        starts = [start, _fresh_start(family, data, prior, rng)] if afresh else [start]
        improved[family] = max((_climb(start, prior, 25) for start in starts), key=rank)
    return improved


def fit_models(
    data: Observations, warm: WarmStart, rng: np.random.Generator
) -> tuple[list[Model], Array, WarmStart]:
    """One model of each family, their log scores, and the warm start for the next fit.

    Given back with the same data, that warm start gives the same models.
    """
    prior, n = Prior.of(data), len(data.values)
    lengths = [len(warm.get(name, ())) for name in (_FITTED_TO, *(f.name for f in FAMILIES))]
    if lengths == [3] + [len(prior.centre)] * len(FAMILIES):
        models = {f: Model(f, np.clip(warm[f.name], prior.low, prior.high), data) for f in FAMILIES}
        n_fitted, n_restarted, top = warm[_FITTED_TO]
    else:
        models = {f: _climb(_fresh_start(f, data, prior, rng), prior, 60) for f in FAMILIES}
        n_fitted = n_restarted = top = 0.0
    if abs(n - n_fitted) > n // 30 or abs(top - data.offset) > 1:
        restart = n >= 1.15 * n_restarted
        models = _improve(models, prior, restart, rng)
        warm = {family.name: model.parameters.tolist() for family, model in models.items()}
        warm[_FITTED_TO] = [float(n), float(n if restart else n_restarted), data.offset]
    return list(models.values()), np.array([score(m, prior) for m in models.values()]), warm
