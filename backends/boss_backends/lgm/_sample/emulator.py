"""A Gaussian process that stands in for log p(theta | y, alpha) between the exact fits.

The prior is known, so the process is for the log likelihood alone. That levels off as an SD nears
0, where it is smooth in the variance, or as a correlation nears 1. Each axis is warped to suit.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from scipy.spatial.distance import cdist

from boss_asktell._base.gaussian_process import ConditionedGP
from boss_asktell._base.linalg import cholesky, in_chunks
from boss_asktell._base.types import Array

_DEEP = 10.0  # below the top, plus half the dimension. Deeper values are steep, and count for less.


@attrs.frozen(eq=False)
class Training:
    """Exact values of log p(y, theta | alpha) - log p(y | alpha)."""

    theta: Array  # (n, s)
    covariates: Array  # (n, c), of each one's alpha
    values: Array  # (n,)
    weights: Array  # (n,), of each one's alpha

    def joined(self, *others: Training) -> Training:
        each = (attrs.astuple(part, recurse=False) for part in (self, *others))
        return Training(*map(np.concatenate, zip(*each, strict=True)))

    def at_most(self, n: int) -> Training:
        """Evenly by height, so that the tails keep their share."""
        order = np.argsort(-self.values, kind="stable")
        kept = order[np.unique(np.linspace(0, len(order) - 1, n).astype(int))]
        return Training(*(part[kept] for part in attrs.astuple(self, recurse=False)))


@attrs.frozen(eq=False)
class Tuning:
    """The process's own hyperparameters."""

    reaches: Array  # (s,), in theta
    odds: Array  # (s,): of the share of the warped axis that lies below the centre
    length: float = 4.0  # in SDs of theta
    amplitude: float = 4.0  # in log units
    alpha_length: float = 16.0  # in the covariates of alpha
    noise: float = 0.1  # what those covariates leave unexplained, near the top

    def moves(self, has_alpha: bool) -> Iterator[dict[str, Any]]:
        """Factors to try. The length and the amplitude trade, so they also move together."""
        yield from ({"noise": 2.0}, {"alpha_length": 3.0}) if has_alpha else ()
        yield from ({"amplitude": 2.0}, {"length": 1.4, "amplitude": 3.0}, {"length": 1.5})
        yield from ({"reaches": 1 + axis} for axis in np.eye(len(self.reaches)))
        yield from ({"odds": 1 + 2 * axis} for axis in np.eye(len(self.reaches)))

    @property
    def is_allowed(self) -> bool:
        ranges = (1.9, 17), (0.1, 30), (1.3, 20), (0.05, 2e3), (1, 500), (0.005, 1)
        parts = zip(attrs.astuple(self, recurse=False), ranges, strict=True)
        return all(np.all((low <= value) & (value <= high)) for value, (low, high) in parts)


@attrs.frozen(eq=False, slots=False)
class Emulator:
    data: Training
    log_priors: Callable[[Array], Array]
    trend: Array  # (1 + c, s): theta's mean is this times 1 and the covariates
    typical: Array  # (m, s): draws of theta less that mean, which set the metric
    floors: Array  # (s,): the offset beyond which an SD is as good as 0; inf for the others
    tuning: Tuning

    def centres(self, covariates: Array) -> Array:
        return np.asarray(self.trend[0] + covariates @ self.trend[1:])

    def _warped(self, offsets: Array) -> Array:
        offsets = -np.logaddexp(-offsets, -self.floors)
        return np.tanh(offsets / self.tuning.reaches + np.log(self.tuning.odds) / 2)

    @cached_property
    def _whitening(self) -> tuple[Array, Array]:
        warped = self._warped(self.typical)
        root = cholesky(np.atleast_2d(np.cov(warped.T)) + 1e-14 * np.eye(warped.shape[1]))
        return warped.mean(axis=0), np.asarray(np.linalg.inv(root).T, dtype=float)

    def _inputs(self, theta: Array, covariates: Array) -> Array:
        middle, whiten = self._whitening
        white = (self._warped(theta - self.centres(covariates)) - middle) @ whiten
        return np.hstack([white / self.tuning.length, covariates / self.tuning.alpha_length])

    def _kernel(self, a: Array, b: Array) -> Array:
        """Rational quadratic, which is smooth and yet spans several scales."""
        spread = cdist(a, b, "sqeuclidean")
        spread *= 0.25
        spread += 1
        return np.asarray(
            np.divide(self.tuning.amplitude**2, np.square(spread, out=spread), out=spread)
        )

    def _basis(self, inputs: Array) -> Array:
        """A quadratic, whose coefficients are of about unit size."""
        s, scaled = self.typical.shape[1], inputs * self.tuning.length
        i, j = np.triu_indices(s, 0, inputs.shape[1])
        return np.hstack([np.full((len(inputs), 1), 10.0), 2 * scaled, scaled[:, i] * scaled[:, j]])

    @cached_property
    def _told(self) -> Array:
        return self._inputs(self.data.theta, self.data.covariates)

    @cached_property
    def _likelihoods(self) -> Array:
        """(n,): the values less the log prior; floored, so that no cliff sets the scale."""
        values = np.maximum(self.data.values, self._top - 4 * self._deep)
        return values - self.log_priors(self.data.theta)

    @property
    def _top(self) -> float:
        return float(self.data.values.max())

    @property
    def _level(self) -> float:
        """The log likelihood at the top."""
        return float(self._likelihoods[np.argmax(self.data.values)])

    @property
    def _deep(self) -> float:
        return _DEEP + self.typical.shape[1] / 2

    @cached_property
    def process(self) -> ConditionedGP:
        data, deep, heights = self.data, self._deep, self._likelihoods - self._level
        flattened = np.maximum(heights, -deep) - deep * np.log1p(np.maximum(-heights / deep - 1, 0))
        depths = np.minimum(self._top - data.values, -heights).clip(0, 3 * deep)
        noise = 3e-3 + np.minimum((depths / deep) ** 4 / 2, depths / 6)
        # One alpha strays from the average over all, but the less the more it is of that average.
        noise = noise**2 + (self.tuning.noise * (1 + depths) * (1 - data.weights)) ** 2 / 2
        basis, kernel = self._basis(self._told), self._kernel(self._told, self._told)
        covariance = kernel + np.diag(noise + 1e-11 * self.tuning.amplitude**2)
        return ConditionedGP.fit(covariance, basis, np.ones(basis.shape[1]), flattened)

    def tuned(self) -> Emulator:
        """With the likeliest hyperparameters, by moving one at a time."""
        best = self
        for move, sign in itertools.product(
            self.tuning.moves(bool(self.data.covariates.size)), (1, -1)
        ):
            while True:
                new = {k: getattr(best.tuning, k) * factor**sign for k, factor in move.items()}
                trial = attrs.evolve(best, tuning=attrs.evolve(best.tuning, **new))
                vars(trial)["_likelihoods"] = self._likelihoods
                if (
                    not trial.tuning.is_allowed
                    or trial.process.log_likelihood < best.process.log_likelihood + 0.5
                ):
                    break
                best = trial
        return best

    def predict(self, theta: Array, covariates: Array) -> Array:
        """(2, n): the mean and SD of the log likelihood less the top's, flattened if deep."""

        def predicted(inputs: Array) -> Array:
            cross, basis = self._kernel(inputs, self._told), self._basis(inputs)
            variances = np.full(len(inputs), self.tuning.amplitude**2)
            process = self.process
            return np.array([process.mean(cross, basis), process.sd(cross, basis, variances)])

        mean, sd = in_chunks(predicted, self._inputs(theta, covariates), len(self._told))
        # No likelihood is taken to be far above the highest that was seen.
        highest = self._likelihoods[self.data.values > self._top - 4 * self._deep].max()
        return np.array([np.minimum(mean, highest - self._level + 1), sd])

    def log_densities(self, theta: Array, covariates: Array) -> Array:
        """(2, n): a hopeful one, an SD higher; and the mean. Both fall where the SD is large."""
        mean, sd = self.predict(theta, covariates)
        top, level, deep = self._top, self._level, self._deep
        guard = 2 - 2 * np.sqrt(np.hypot(sd**2, 1))
        both = mean + np.array([np.minimum(sd, guard + 4), guard])
        heights = np.maximum(both, -deep) - deep * np.expm1(np.clip(-both / deep - 1, 0, 30))
        return np.asarray(np.minimum(heights + level + self.log_priors(theta), top + 2))

    def most_telling(self, theta: Array, covariates: Array, influences: Array, n: int) -> list[int]:
        """n of these m points, each of which most reduces the variance of some figures.

        `influences` (k, m) are the figures' derivatives in the log density at each point.
        """
        inputs = self._inputs(theta, covariates)
        cross, basis = self._kernel(inputs, self._told), self._basis(inputs)
        covariance = self.process.covariance(cross, basis, self._kernel(inputs, inputs))
        variances = np.maximum(covariance.diagonal(), 0) + 1e-4
        # A large SD is no worse than a moderate one: either way the density is unknown.
        damped = influences / np.sqrt(1 + variances)
        shared, chosen, explained = damped @ covariance, list[int](), np.empty((0, len(theta)))
        for _ in range(min(n, len(theta))):
            errors = np.abs((shared * damped).sum(axis=1))  # the worst figures count the most
            gains = errors @ np.square(shared) / variances
            gains[chosen] = -1
            chosen.append(best := int(np.argmax(gains)))
            column = (covariance[best] - explained[:, best] @ explained) / np.sqrt(variances[best])
            shared = shared - np.outer(damped @ column, column)
            explained = np.vstack([explained, column])
            variances = np.maximum(variances - column**2, 1e-4)
        return chosen
