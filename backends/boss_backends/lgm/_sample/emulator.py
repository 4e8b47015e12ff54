"""A Gaussian process that stands in for log p(theta | y, alpha) between the exact fits.

The prior is known, so the process is for the log likelihood alone. That levels off as an SD nears
0 or a correlation 1, and is smooth there in tanh((theta - centre) / reach).
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cached_property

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

    def joined(self, *others: Training) -> Training:
        each = (attrs.astuple(part, recurse=False) for part in (self, *others))
        return Training(*map(np.concatenate, zip(*each, strict=True)))

    def at_most(self, n: int) -> Training:
        """Evenly by height, so that the tails keep their share."""
        order = np.argsort(-self.values, kind="stable")
        kept = order[np.unique(np.linspace(0, len(order) - 1, n).astype(int))]
        return Training(self.theta[kept], self.covariates[kept], self.values[kept])


@attrs.frozen(eq=False)
class Tuning:
    """The process's own hyperparameters."""

    length: float = 4.0  # in SDs of theta
    amplitude: float = 2.0  # in log units
    reach: float = 4.0  # in theta
    alpha_length: float = 16.0  # in the covariates of alpha
    noise: float = 0.02  # what those covariates leave unexplained


@attrs.frozen(eq=False, slots=False)
class Emulator:
    data: Training
    log_priors: Callable[[Array], Array]
    trend: Array  # (1 + c, s): theta's mean is this times 1 and the covariates
    typical: Array  # (m, s): draws of theta less that mean, which set the metric
    tuning: Tuning

    def centres(self, covariates: Array) -> Array:
        return np.asarray(self.trend[0] + covariates @ self.trend[1:])

    def _warped(self, offsets: Array) -> Array:
        return np.tanh(offsets / self.tuning.reach)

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
    def _top(self) -> tuple[float, float]:
        """The highest value, and the log likelihood there."""
        top = int(np.argmax(self.data.values))
        value = float(self.data.values[top])
        return value, value - float(self.log_priors(self.data.theta[[top]])[0])

    @property
    def _deep(self) -> float:
        return _DEEP + self.typical.shape[1] / 2

    @cached_property
    def process(self) -> ConditionedGP:
        data, (top, level), deep = self.data, self._top, self._deep
        values = np.maximum(data.values, top - 1e3)
        heights = values - self.log_priors(data.theta) - level
        flattened = np.maximum(heights, -deep) - deep * np.log1p(np.maximum(-heights / deep - 1, 0))
        depths = np.minimum(top - values, 3 * deep)
        noise = 3e-3 + np.minimum((depths / deep) ** 4 / 2, depths / 6)
        noise = noise**2 + (self.tuning.noise * (1 + depths / 2)) ** 2 * bool(data.covariates.size)
        basis, kernel = self._basis(self._told), self._kernel(self._told, self._told)
        covariance = kernel + np.diag(noise + 1e-11 * self.tuning.amplitude**2)
        return ConditionedGP.fit(covariance, basis, np.ones(basis.shape[1]), flattened)

    def tuned(self) -> Emulator:
        """With the likeliest hyperparameters, by doubling and halving one at a time."""
        ranges = {"length": (0.7, 20), "amplitude": (0.05, 2e3), "reach": (1.5, 20)}
        if self.data.covariates.size:
            ranges |= {"alpha_length": (1, 300), "noise": (0.005, 1)}
        # The first two trade with each other, so they also move together.
        moves = [{name: 2.0} for name in ranges] + [{"length": 1.4, "amplitude": 3.0}]
        best = self
        for move, sign in itertools.product(moves, (1, -1)):
            while True:
                new = {k: getattr(best.tuning, k) * factor**sign for k, factor in move.items()}
                if any(not ranges[k][0] <= value <= ranges[k][1] for k, value in new.items()):
                    break
                trial = attrs.evolve(best, tuning=attrs.evolve(best.tuning, **new))
                if trial.process.log_likelihood < best.process.log_likelihood + 0.5:
                    break
                best = trial
        return best

    def log_density(self, theta: Array, covariates: Array) -> Array:
        """(n,). Where it is unsure it is lowered, so that it invents no mass."""

        def predicted(inputs: Array) -> Array:
            cross, basis = self._kernel(inputs, self._told), self._basis(inputs)
            variances = np.full(len(inputs), self.tuning.amplitude**2)
            return np.array(
                [self.process.mean(cross, basis), self.process.sd(cross, basis, variances)]
            )

        mean, sd = in_chunks(predicted, self._inputs(theta, covariates), len(self._told))
        (top, level), deep = self._top, self._deep
        mean = mean - 2 * (np.sqrt(np.hypot(sd**2, 1)) - 1)
        heights = np.maximum(mean, -deep) - deep * np.expm1(np.clip(-mean / deep - 1, 0, 30))
        return np.minimum(heights + level + self.log_priors(theta), top + 2)

    def most_telling(self, theta: Array, covariates: Array, weights: Array, n: int) -> list[int]:
        """n of these weighted points, each of which most reduces the variance that is left."""
        inputs = self._inputs(theta, covariates)
        cross, basis = self._kernel(inputs, self._told), self._basis(inputs)
        covariance = self.process.covariance(cross, basis, self._kernel(inputs, inputs))
        chosen: list[int] = []
        for _ in range(min(n, len(theta))):
            variances = np.maximum(covariance.diagonal(), 0) + 1e-5
            # A large SD is no worse than a moderate one: either way the density is unknown.
            gains = (
                (weights / np.sqrt(variances * (1 + variances))) @ np.square(covariance) / variances
            )
            gains[chosen] = -1
            chosen.append(best := int(np.argmax(gains)))
            covariance = covariance - np.outer(covariance[best], covariance[best] / variances[best])
        return chosen
