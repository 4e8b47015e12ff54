"""One GP for a log posterior, in warped values z and learnt coordinates s.

    z = level + b log a + a (quadratic(s) + smooth(s) + rough(s / ratio)) + noise

s is a linear map of the bent axes, and a is a product of their powers: if one parameter is the
noise's SD, the rest of a log posterior is divided by its square. The noise has a declared part, an
undeclared part, and a part that grows with the depth below the highest value. Derivatives of z
are further observations: see `slopes`.
"""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np
from scipy.spatial.distance import cdist

from .._base.gaussian_process import ConditionedGP
from .._base.types import Array
from .._history.observations import Observations
from .settings import Chart, Settings, upper_pairs
from .slopes import JointKernel, through_products
from .warps import bend_axes, bend_slopes, warp_depths

PLAUSIBLE_SDS = 1.5  # the half-width of a plausible range
_RELATIVE_JITTER = 1e-13  # about the rounding of a Cholesky factor
_LEVEL_SD = 30.0  # of the constant, in units of the other coefficients plus 1
_MOST_FADED = 0.3  # of a value. With more, a steep warp would gain by turning all into noise.
_LOG_SCALE_LIMIT = 30.0  # keeps products of a clear of overflow
# A derivative's noise is that of its value, over this share of the prior's length; and its digits.
_NOISE_LENGTH, _SLOPE_DIGITS = 0.3, 1e-5
_STEP, _RATE_STEP = 1e-6, 1e-4  # for differences of the warps, and of the mean


@attrs.frozen
class KernelFamily:
    name: str
    local: bool  # whether its frame is the shape of the highest evaluations, and not the box
    rough: bool

    def length(self, dimension: int) -> float:
        """The kernel's, a priori: in SDs, or in widths of the box."""
        return float(np.sqrt(dimension) * (3.0 if self.local else 0.25))


FAMILIES = (
    KernelFamily("box", local=False, rough=False),
    KernelFamily("rough", local=False, rough=True),
    KernelFamily("local", local=True, rough=False),
)


@attrs.frozen(eq=False)
class Features:
    coordinates: Array  # (n, d), s
    scale: Array  # (n,), a
    basis: Array  # (n, q): 1, log a, then a times 1, s and the products of s


@attrs.frozen(eq=False)
class Model:
    family: KernelFamily
    settings: Settings
    chart: Chart
    observations: Observations  # embedded

    @cached_property
    def unit(self) -> float:
        """Of z: the chart's depth, warped."""
        return float(-self._warp(np.array(-self.chart.depth))[0])

    @cached_property
    def _variances(self) -> tuple[float, float]:
        """Of the smooth part and of the rough."""
        smooth, rough = (self.unit * np.exp([self.settings.smooth, self.settings.rough])) ** 2
        return smooth, rough * self.family.rough

    @property
    def undeclared_noise(self) -> float:
        return float(np.exp(self.settings.noise))

    def _warp(self, values: Array) -> tuple[Array, Array]:
        depths, log_slope = warp_depths(
            -values, *np.exp([self.settings.stretch, self.settings.knee])
        )
        return -depths, log_slope

    def _unwarp(self, z: Array) -> tuple[Array, Array]:
        depths, log_slope = warp_depths(-z, *np.exp([self.settings.knee, self.settings.stretch]))
        return -depths, log_slope

    def _noise_variance(
        self, values: Array, z: Array, log_slope: Array, declared: Array | float
    ) -> tuple[Array, Array, Array]:
        """Of z: that of measurement, that of fading, and how far each value has faded."""
        measured = declared**2 * np.exp(2 * log_slope)
        # Undeclared noise must not grow with the warp, or it could explain every deep value.
        measured += self.undeclared_noise**2 * np.exp(2 * np.minimum(log_slope, 0))
        depth = np.maximum(-np.minimum(values, z), 0)
        faded = depth / (depth + np.exp(self.settings.fade))
        return measured, (_MOST_FADED * z * faded**2) ** 2, faded

    def noise_variance(self, values: Array, declared: float) -> Array:
        """In log units, of evaluations that come out at these values."""
        z, log_slope = self._warp(values)
        measured, fading, _ = self._noise_variance(values, z, log_slope, declared)
        return np.asarray((measured + fading) * np.exp(-2 * log_slope))

    def _features_of(self, bent: Array, slope: Array) -> Features:
        s = bent / slope @ (self.settings.metric @ self.chart.frame).T
        log_scale = np.clip(bent @ self.settings.scaling, -_LOG_SCALE_LIMIT, _LOG_SCALE_LIMIT)
        (n, d), (i, j), scale = s.shape, upper_pairs(s.shape[1], 0), np.exp(log_scale)
        basis = np.empty((n, 3 + d + len(i)), order="F")
        basis[:, 0], basis[:, 1], basis[:, 2] = 1, log_scale, scale
        basis[:, 3 : 3 + d] = scaled = s * scale[:, None]
        np.multiply(scaled[:, i], s[:, j], out=basis[:, 3 + d :])
        return Features(s, scale, basis)

    def _features_at(self, embedded: Array) -> Features:
        return self._features_of(*bend_axes(embedded, self.chart.centre, self.settings.bends))

    def _features(self, unit: Array) -> Features:
        return self._features_at(self.observations.embed(unit))

    @cached_property
    def _told(self) -> Features:
        return self._features_at(self.observations.points)

    def _rates(self, bends: Array) -> Array:
        """(..., m, d): how fast the bent axes move in each derivative."""
        data = self.observations
        at = data.points[data.slopes.owners]
        return data.slopes.tangents * bend_slopes(at, self.chart.centre, bends)

    @cached_property
    def _rows(self) -> JointKernel:
        settings, chart = self.settings, self.chart
        rates = self._rates(settings.bends)
        moves = rates / bend_slopes(chart.centre, chart.centre, settings.bends)
        return JointKernel(
            self._told.coordinates,
            self.observations.slopes.owners,
            rates @ settings.scaling,
            moves @ (settings.metric @ chart.frame).T,
        )

    def _rough(self, squared: Array, n_orders: int) -> list[Array]:
        """Rational quadratic: a mixture of squared exponentials, so it spans many scales."""
        width = 2 * np.exp(2 * self.settings.ratio)
        found = [self._variances[1] * width / (spread := width + squared)]
        for order in range(1, n_orders):
            found.append(2 * order * found[-1] / spread)
        return found

    def _smooth(self, squared: Array) -> Array:
        # The clip keeps clear of subnormal numbers, which are a hundred times slower.
        return self._variances[0] * np.exp(-0.5 * np.minimum(squared, 200))

    def _kernels(self, a: Features, b: Features, n_orders: int) -> list[Array]:
        """The kernel, and the further k_r of `slopes`. The smooth part's are all the same."""
        squared = cdist(a.coordinates, b.coordinates, "sqeuclidean")
        parts = [self._smooth(squared)]
        if self.family.rough:
            parts = [parts[0] + rough for rough in self._rough(squared, n_orders)]
        for part in parts:
            part *= a.scale[:, None]
            part *= b.scale
        return parts * (n_orders // len(parts))

    def _cross(self, new: Features) -> Array:
        kernels = self._kernels(new, self._told, min(self._rows.n_orders, 2))
        return self._rows.cross(new.coordinates, kernels)

    def _by_row(self, variances: Array) -> Array:
        """From the noise of the values (..., n) to that of the rows."""
        slopes, d = self.observations.slopes, self.observations.dimension
        paces = slopes.tangents @ self.chart.frame.T / (_NOISE_LENGTH * self.family.length(d))
        return np.concatenate([variances, variances[..., slopes.owners] * (paces**2).sum(1)], -1)

    def _observed(self, z: Array, log_slope: Array, noise: Array) -> tuple[Array, Array, Array]:
        """By row: what is observed, the log Jacobian of its warp, and its noise."""
        slopes, luck = self.observations.slopes, self.observations.luck
        z = z if luck is None else z + luck * np.exp(log_slope)
        log_slopes = log_slope[..., slopes.owners]
        warped = slopes.values * np.exp(log_slopes)
        rounding = np.concatenate([0 * z, _SLOPE_DIGITS * warped], -1)
        return (
            np.concatenate([z, warped], -1),
            np.concatenate([log_slope, log_slopes], -1),
            self._by_row(noise) + rounding**2,
        )

    def _trend(self, basis: Array) -> tuple[Array, Array]:
        """Its columns by row, from those at the points; and their coefficients' prior SDs."""
        trend_sd = np.full(basis.shape[1], self.unit * np.exp(self.settings.trend))
        trend_sd[:3] = _LEVEL_SD * (1 + trend_sd[0])
        return self._rows.basis(basis), trend_sd

    def _regress(self, kernel: Array, basis: Array, z: Array, noise: Array) -> ConditionedGP:
        covariance = kernel + np.diag(noise + _RELATIVE_JITTER * kernel.diagonal())
        return ConditionedGP.fit(covariance, *self._trend(basis), z)

    @cached_property
    def _levels(self) -> Array:
        """The values less their luck. Noise goes through the warp's tangent there.

        At the noisy value itself, a lucky one would get another weight than an unlucky one, and
        bias the fit by about 1.5 noise_sd^2 / stretch.
        """
        data = self.observations
        return data.values if data.luck is None else data.values - data.luck

    def estimate_luck(self) -> Array:
        """(n,): the posterior mean of each value's declared noise, by one Gauss-Newton step."""
        data, slope = self.observations, np.exp(self._warp(self._levels)[1])
        luck = data.noise**2 * slope * self.regression.weights[: len(slope)]
        most_luck = 3.0  # in declared SDs. More is the GP's misfit.
        return np.asarray(np.clip(luck, -most_luck * data.noise, most_luck * data.noise))

    @cached_property
    def regression(self) -> ConditionedGP:
        data, told = self.observations, self._told
        z, log_slope = self._warp(self._levels)
        measured, fading, _ = self._noise_variance(self._levels, z, log_slope, data.noise)
        z, _, noise = self._observed(z, log_slope, measured + fading)
        kernel = self._rows.covariance(self._kernels(told, told, self._rows.n_orders))
        return self._regress(kernel, told.basis, z, noise)

    def warped_mean(self, unit: Array) -> Array:
        new = self._features(unit)
        return self.regression.mean(self._cross(new), new.basis)

    def last_rates(self, embedded: Array) -> Array:
        """(n,): the derivative of the mean of z in the last coordinate of embedded points."""
        step = _RATE_STEP * np.eye(embedded.shape[1])[-1]
        new = self._features_at(np.vstack([embedded + step, embedded - step]))
        ahead, behind = self.regression.mean(self._cross(new), new.basis).reshape(2, -1)
        return np.asarray((ahead - behind) / (2 * _RATE_STEP))

    def predict_warped(self, unit: Array) -> tuple[Array, Array]:
        """Mean and SD of z."""
        new = self._features(unit)
        cross, variance = self._cross(new), sum(self._variances) * new.scale**2
        return self.regression.mean(cross, new.basis), self.regression.sd(
            cross, new.basis, variance
        )

    @cached_property
    def _warped_misses(self) -> Array:
        regression = self.regression
        precisions = regression.weights**2 - regression.sensitivity()[0].diagonal()
        misses = regression.weights / np.maximum(precisions, 1e-14 * regression.weights**2 + 1e-250)
        return np.asarray(misses[: len(self.observations.values)])

    @property
    def misses(self) -> Array:
        """(n,): the error in predicting each value from the others, by the warp's tangent."""
        return np.asarray(
            self._warped_misses * np.exp(-self._warp(self.observations.values)[1].clip(-200))
        )

    @cached_property
    def typical_miss(self) -> float:
        """The root mean square error in predicting each z from the others, as a share of it."""
        depths = -self._warp(self.observations.values)[0]
        shares = self._warped_misses / (depths + np.median(depths) + 1)
        return float(np.linalg.norm(shares) / len(depths) ** 0.5)

    def _in_log_units(self, z: Array, sd: Array) -> tuple[Array, Array]:
        """The median, and the smaller of the SDs by the warp's tangent and by its upward secant."""
        (mean, high), (log_slope, _) = self._unwarp(np.array([z, z + PLAUSIBLE_SDS * sd]))
        return mean, np.minimum(sd * np.exp(log_slope), np.abs(high - mean) / PLAUSIBLE_SDS)

    def centre(self, unit: Array) -> Array:
        """Of the log density."""
        return self._unwarp(self.warped_mean(unit))[0]

    def predict(self, unit: Array) -> tuple[Array, Array]:
        """Centre and SD of the log density."""
        return self._in_log_units(*self.predict_warped(unit))

    def predict_jointly(self, unit: Array) -> tuple[Array, Array]:
        """Centre and covariance of the log density."""
        new = self._features(unit)
        cross = self._cross(new)
        covariance = self.regression.covariance(cross, new.basis, self._kernels(new, new, 1)[0])
        warped_sd = np.sqrt(np.maximum(covariance.diagonal(), 1e-20))
        mean, sd = self._in_log_units(self.regression.mean(cross, new.basis), warped_sd)
        return mean, covariance * np.outer(sd / warped_sd, sd / warped_sd)

    @cached_property
    def log_likelihood(self) -> float:
        """Of the values themselves, not of z, so that warps can be compared."""
        data = self.observations
        log_slope = self._warp(self._levels)[1]
        return float(
            self.regression.log_likelihood + log_slope.sum() + log_slope[data.slopes.owners].sum()
        )

    def log_likelihood_and_gradient(self) -> tuple[float, Settings]:
        """The GP's part is analytic. The warps are cheap, so theirs is by differences."""
        data, settings, chart = self.observations, self.settings, self.chart
        d, nudges = data.dimension, _STEP * np.eye(3)[:, 1:, None]
        stretches, knees = np.exp(nudges + np.c_[[settings.stretch, settings.knee]]).transpose(
            1, 0, 2
        )
        depths, log_slopes = warp_depths(np.append(-self._levels, chart.depth), stretches, knees)
        units, zs, log_slopes = depths[:, -1], -depths[:, :-1], log_slopes[:, :-1]
        measured, fading, faded = self._noise_variance(self._levels, zs, log_slopes, data.noise)
        zs, log_slopes, variances = self._observed(zs, log_slopes, measured + fading)
        told, rows, n = self._told, self._rows, len(data.values)
        s, scales = told.coordinates, np.outer(told.scale, told.scale)
        squared = cdist(s, s, "sqeuclidean")
        kernels = [smooth := self._smooth(squared) * scales] * (rows.n_orders + 1)
        if self.family.rough:
            rough = [part * scales for part in self._rough(squared, rows.n_orders + 1)]
            kernels = [smooth + part for part in rough]
        regression = self._regress(rows.covariance(kernels), told.basis, zs[0], variances[0])
        sensitivity, to_basis, beta_squares = regression.sensitivity()
        to_noise = sensitivity.diagonal().copy()
        sensitivity.flat[:: len(to_noise) + 1] *= 1 + _RELATIVE_JITTER
        to_kernels, to_basis, to_s, to_log_scale = rows.backwards(
            sensitivity, to_basis, kernels, told.basis
        )

        to_smooth = to_rough = to_ratio = 0.0
        for order, to_kernel in enumerate(to_kernels):
            to_smooth += float(np.vdot(to_kernel, smooth))
            if self.family.rough:
                to_rough += (own := float(np.vdot(to_kernel, rough[order])))
                to_ratio += float(np.vdot(to_kernel, rough[order + 1] * squared)) / 2 - order * own
            pull = to_kernel * kernels[order + 1]
            to_s[:n] += pull @ s - pull.sum(axis=1)[:, None] * s
            to_log_scale[:n] += np.einsum("ij,ij->i", to_kernel, kernels[order])
        trend = self.unit * np.exp(settings.trend)
        levels = (beta_squares[:3] / (_LEVEL_SD * (1 + trend)) ** 2 - 1).sum()
        to_trend = levels * trend / (1 + trend) + (beta_squares[3:] / trend**2 - 1).sum()
        to_stretch, to_knee = (
            (log_slopes[1:] - log_slopes[0]).sum(axis=1)
            - (zs[1:] - zs[0]) @ regression.weights
            + (variances[1:] - variances[0]) @ to_noise / 2
            + np.log(units[1:] / units[0]) * (to_smooth + to_rough + to_trend)
        ) / _STEP

        to_s[:n] += told.scale[:, None] * (
            to_basis[:, 3 : 3 + d] + through_products(to_basis[:, 3 + d :], s)
        )
        to_log_scale[:n] += np.einsum("ij,ij->i", to_basis[:, 2:], told.basis[:, 2:])
        to_log_scale[:n] += to_basis[:, 1]
        to_log_scale[:n] *= np.abs(told.basis[:, 1]) < _LOG_SCALE_LIMIT
        # A derivative's v and w follow from the axes' rates, as s and log a do from the axes.
        bents, slopes = bend_axes(data.points, chart.centre, settings.bends + nudges)
        bents = np.concatenate([bents, self._rates(settings.bends + nudges)], axis=1)
        straight = bents / slopes
        to_metric = to_s.T @ straight[0] @ chart.frame.T
        to_bends = (straight[1:] - straight[0]) * (to_s @ (settings.metric @ chart.frame))
        to_bends += (bents[1:] - bents[0]) * np.outer(to_log_scale, settings.scaling)
        damping = np.exp(2 * np.minimum(log_slopes[0, :n], 0))
        gradient = Settings(
            smooth=to_smooth,
            trend=to_trend,
            rough=to_rough,
            ratio=to_ratio,
            noise=self.undeclared_noise**2 * float(to_noise @ self._by_row(damping)),
            fade=-2 * float(to_noise @ self._by_row(fading[0] * (1 - faded[0]))),
            stretch=to_stretch,
            knee=to_knee,
            lengths=-(to_metric * settings.metric).sum(axis=0),
            tilts=(to_metric / np.exp(settings.lengths))[upper_pairs(d, 1)],
            bends=to_bends.sum(axis=1) / _STEP,
            scaling=to_log_scale @ bents[0],
        )
        return regression.log_likelihood + float(log_slopes[0].sum()), gradient
