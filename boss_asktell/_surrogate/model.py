"""One GP for a log posterior: quadratic trend, smooth part, optional roughness and compression.

    z = compress(value) = quadratic(x) + smooth(A x) + rough(A x / ratio) + noise

A is triangular, so length scales are per axis and can tilt. The noise has a declared part, an
undeclared part, and a part that grows with the depth below the highest value.
"""

from __future__ import annotations

from functools import cache, cached_property

import attrs
import numpy as np
from scipy.spatial.distance import cdist

from .._base.types import Array, Indices
from .._history.observations import Observations
from .regression import Regression

# Positions in the vector of hyperparameters. All are logarithms but the tilts, which come last.
SMOOTH, TREND, NOISE, FADE, COMPRESSION, ROUGH, RATIO, LENGTHS = range(8)

_RELATIVE_JITTER = 1e-13
_LEVEL_SD = 30.0  # of the constant, in units of the other coefficients plus 1


@attrs.frozen
class Family:
    rough: bool
    compressed: bool

    @property
    def name(self) -> str:
        return ("rough" if self.rough else "smooth") + ("_compressed" if self.compressed else "")


FAMILIES = tuple(
    Family(rough, compressed) for rough in (False, True) for compressed in (False, True)
)


@cache
def _upper_pairs(dimension: int, offset: int) -> tuple[Indices, Indices]:
    return np.triu_indices(dimension, offset)


def quadratic_basis(unit: Array) -> Array:
    x = 2 * unit - 1
    i, j = _upper_pairs(x.shape[1], 0)
    return np.concatenate([np.ones((len(x), 1)), x, x[:, i] * x[:, j]], axis=1)


@attrs.frozen(eq=False)
class Model:
    family: Family
    parameters: Array
    observations: Observations

    @cached_property
    def _scales(self) -> Array:
        return np.exp(self.parameters[: LENGTHS + self.observations.dimension])

    @cached_property
    def _metric(self) -> Array:
        d = self.observations.dimension
        tilt = np.eye(d)
        tilt[_upper_pairs(d, 1)] = self.parameters[LENGTHS + d :]
        return tilt / self._scales[LENGTHS:]

    @property
    def variance(self) -> float:
        return float(self._scales[SMOOTH] ** 2 + self.family.rough * self._scales[ROUGH] ** 2)

    @property
    def undeclared_noise(self) -> float:
        return float(self._scales[NOISE])

    def compress(self, values: Array) -> Array:
        """Leave values near the top alone, and take the logarithm of depths far below it."""
        if not self.family.compressed:
            return values
        scale = self._scales[COMPRESSION]
        return np.maximum(values, 0) - scale * np.log1p(np.maximum(-values, 0) / scale)

    def expand(self, z: Array) -> Array:
        if not self.family.compressed:
            return z
        scale = self._scales[COMPRESSION]
        return np.maximum(z, 0) - scale * np.expm1(np.clip(-z / scale, 0, 200))

    def slope(self, values: Array) -> Array:
        """d compress / d value."""
        if not self.family.compressed:
            return np.ones_like(values)
        return 1 / (1 + np.maximum(-values, 0) / self._scales[COMPRESSION])

    def _faded(self, values: Array) -> Array:
        depth = np.maximum(-values, 0)
        return depth / (depth + self._scales[FADE])

    def noise_variance(self, values: Array, declared: Array | float) -> Array:
        """Of z, for evaluations with these values."""
        measured = (declared**2 + self._scales[NOISE] ** 2) * self.slope(values) ** 2
        faded = (self.compress(values) * self._faded(values) ** 2) ** 2
        return measured + faded + _RELATIVE_JITTER * self.variance

    def _squared_distances(self, a: Array, b: Array) -> Array:
        return np.asarray(cdist(a @ self._metric.T, b @ self._metric.T, "sqeuclidean"))

    def _smooth(self, squared: Array) -> Array:
        # The clip keeps clear of subnormal numbers, which are a hundred times slower.
        return self._scales[SMOOTH] ** 2 * np.exp(-0.5 * np.minimum(squared, 200))

    def _rough(self, squared: Array) -> tuple[Array, Array]:
        """Rational quadratic, and -2 times its derivative in the squared distance.

        It is a mixture of squared exponentials, so it spans many scales and has round peaks.
        """
        variance, ratio_squared = self._scales[ROUGH] ** 2, self._scales[RATIO] ** 2
        correlation = 1 / (1 + squared / (2 * ratio_squared))
        return variance * correlation, variance / ratio_squared * correlation**2

    def kernel(self, a: Array, b: Array) -> Array:
        squared = self._squared_distances(a, b)
        smooth = self._smooth(squared)
        return smooth + self._rough(squared)[0] if self.family.rough else smooth

    def _regress(self, kernel: Array) -> Regression:
        data = self.observations
        basis = quadratic_basis(data.points)
        trend_sd = np.full(basis.shape[1], self._scales[TREND])
        trend_sd[0] = _LEVEL_SD * (1 + trend_sd[0])
        covariance = kernel + np.diag(self.noise_variance(data.values, data.noise))
        return Regression.fit(covariance, basis, trend_sd, self.compress(data.values))

    @cached_property
    def regression(self) -> Regression:
        return self._regress(self.kernel(self.observations.points, self.observations.points))

    def _features(self, unit: Array) -> tuple[Array, Array]:
        return self.kernel(unit, self.observations.points), quadratic_basis(unit)

    def predict(self, unit: Array) -> tuple[Array, Array]:
        """Mean and SD of z."""
        features = self._features(unit)
        return self.regression.mean(*features), self.regression.sd(*features, self.variance)

    def predict_jointly(self, unit: Array) -> tuple[Array, Array]:
        """Mean and covariance of z."""
        features = self._features(unit)
        covariance = self.regression.covariance(*features, self.kernel(unit, unit))
        return self.regression.mean(*features), covariance

    @property
    def log_likelihood(self) -> float:
        """Of the values themselves, not of z, so that compressions can be compared."""
        jacobian = np.log(self.slope(self.observations.values)).sum()
        return float(self.regression.log_likelihood + jacobian)

    def log_likelihood_and_gradient(self) -> tuple[float, Array]:
        data, scales, d = self.observations, self._scales, self.observations.dimension
        squared = self._squared_distances(data.points, data.points)
        kernel = steepness = smooth = self._smooth(squared)
        if self.family.rough:
            rough, rough_steepness = self._rough(squared)
            kernel, steepness = smooth + rough, smooth + rough_steepness
        regression = self._regress(kernel)
        sensitivity, beta_squares = regression.sensitivity()
        to_noise = sensitivity.diagonal()
        to_jitter = _RELATIVE_JITTER * to_noise.sum()

        gradient = np.zeros(len(self.parameters))
        gradient[SMOOTH] = np.vdot(sensitivity, smooth) + to_jitter * scales[SMOOTH] ** 2
        if self.family.rough:
            gradient[ROUGH] = np.vdot(sensitivity, rough) + to_jitter * scales[ROUGH] ** 2
            gradient[RATIO] = np.vdot(sensitivity, rough_steepness * squared) / 2
        trend = scales[TREND]
        level = (beta_squares[0] / (_LEVEL_SD * (1 + trend)) ** 2 - 1) * trend / (1 + trend)
        gradient[TREND] = level + (beta_squares[1:] / trend**2 - 1).sum()

        z, slope, faded = (
            self.compress(data.values),
            self.slope(data.values),
            self._faded(data.values),
        )
        gradient[NOISE] = scales[NOISE] ** 2 * to_noise @ slope**2
        gradient[FADE] = -2 * to_noise @ (z**2 * faded**4 * (1 - faded))
        if self.family.compressed:
            z_change = z - data.values * slope
            measured = (data.noise**2 + scales[NOISE] ** 2) * slope**2
            gradient[COMPRESSION] = (
                (1 - slope).sum()
                - regression.weights @ z_change
                + to_noise @ (measured * (1 - slope) + z * z_change * faded**4)
            )

        pull = sensitivity * steepness
        x = data.points - data.points.mean(axis=0)
        to_metric = -self._metric @ (x.T @ (pull.sum(axis=1)[:, None] * x - pull @ x))
        gradient[LENGTHS : LENGTHS + d] = -(to_metric * self._metric).sum(axis=0)
        gradient[LENGTHS + d :] = (to_metric / scales[LENGTHS:])[_upper_pairs(d, 1)]
        return regression.log_likelihood + float(np.log(slope).sum()), gradient
