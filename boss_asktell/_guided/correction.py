"""The log posterior as the guide's trend, plus a GP for what is left.

    f(x) = trend(x) + (1 + depth(x) / 4) * (broad(x) + local(x) + jagged(x))

`broad` varies across the whole posterior, and `local` across one peak, so that each lobe may have
an error of its own. `jagged` is independent from one whole number to the next, as at the stretches
of a step, where nothing makes a guide's error smooth. It is as large as the trend's own error.
"""

from __future__ import annotations

import itertools
from functools import cached_property

import attrs
import numpy as np
from scipy.spatial.distance import cdist

from .._base.gaussian_process import ConditionedGP
from .._base.types import Array
from .._history.observations import Observations
from .trend import FLOOR, LEAST_SD, SLOPE_SD, Trend, near_depth, scales

_BEND = 6.0  # in log units

Place = tuple[Array, Array, Array]  # points, the trend there, and the trend's own SD


@attrs.frozen(eq=False, slots=False)
class Correction:
    """A `Predictor` of the log posterior."""

    trend: Trend
    observations: Observations
    broad: float  # the SDs of the two parts
    local: float
    length: float  # of the broad part, in SDs of the guide's mass

    @classmethod
    def fit(cls, trend: Trend, data: Observations) -> Correction:
        """The likeliest of a few. Each costs a tenth of a millisecond."""
        values = trend.remember(data.points)
        # Far down, a guide may be wrong by any amount and do no harm.
        is_near = np.maximum(values, data.values) > -2 * near_depth(data.dimension)
        data = data.subset(heeded := np.isfinite(values) & is_near)
        told = data.points, values[heeded], trend.sds(data.points)
        size, options = max(min(trend.error, 10.0), LEAST_SD), []
        # The broad part's size, in errors of the trend, and its length; and the local part's size.
        broad, local = ((1, 0.7), (3, 1.5), (12, 4.0)), (1, 0.3, 0.03)
        for share, (times, length) in itertools.product(local, broad):
            options.append(cls(trend, data, size * times, max(size * share, LEAST_SD), length))
            vars(options[-1])["_told"] = told
        best = max(option.regression.log_likelihood for option in options)
        as_likely = 1.5  # in log likelihood. Of fits this near the best, the least sure is taken.
        return next(o for o in options if o.regression.log_likelihood > best - as_likely)

    @property
    def undeclared_noise(self) -> float:
        return LEAST_SD / 2

    def noise_variance(self, values: Array, declared: float) -> Array:
        return declared**2 + (self.undeclared_noise * scales(values)) ** 2

    @cached_property
    def _frames(self) -> tuple[Array, Array]:
        guide_map, d = self.trend.guide_map, self.observations.dimension
        return guide_map.whiten / (self.length * np.sqrt(d)), guide_map.whiten_top / np.sqrt(d)

    @property
    def _jagged(self) -> float:
        return min(self.trend.error, 10.0)

    def _place(self, unit: Array) -> Place:
        return unit, self.trend(unit), self.trend.sds(unit)

    def _kernel(self, a: Place, b: Place) -> Array:
        broad, local = (
            np.exp(-0.5 * np.minimum(cdist(a[0] @ frame, b[0] @ frame, "sqeuclidean"), 200))
            for frame in self._frames
        )
        kernel = self.broad**2 * broad + self.local**2 * local
        for axis in np.flatnonzero(cells := self.observations.cells):
            first, second = (np.floor(place[0][:, axis] * cells[axis]) for place in (a, b))
            kernel += self._jagged**2 * broad * (first[:, None] == second)
        kernel *= np.outer(scales(a[1]), scales(b[1]))
        return np.asarray(kernel + local * np.outer(a[2], b[2]) if b[2].any() else kernel)

    @staticmethod
    def _basis(at: Place) -> Array:
        """A level, a slope, and a bend in the slope near the top."""
        bend = np.expm1(np.minimum(at[1], 0) / _BEND) * _BEND
        return np.column_stack([np.ones(len(at[1])), np.maximum(at[1], -FLOOR), bend])

    @cached_property
    def _told(self) -> Place:
        return self._place(self.observations.points)

    @cached_property
    def regression(self) -> ConditionedGP:
        data, told = self.observations, self._told
        covariance = self._kernel(told, told) + np.diag(
            self.noise_variance(told[1], 0.0) + data.noise**2
        )
        return ConditionedGP.fit(
            covariance,
            self._basis(told),
            np.array([10, SLOPE_SD, self.broad / 2]),
            data.values - told[1],
        )

    def predict(self, unit: Array) -> tuple[Array, Array]:
        cross, basis = self._kernel(new := self._place(unit), self._told), self._basis(new)
        jagged = np.count_nonzero(self.observations.cells) * self._jagged**2
        variance = (self.broad**2 + self.local**2 + jagged) * scales(new[1]) ** 2 + new[2] ** 2
        return new[1] + self.regression.mean(cross, basis), self.regression.sd(
            cross, basis, variance
        )

    def predict_jointly(self, unit: Array) -> tuple[Array, Array]:
        cross, basis = self._kernel(new := self._place(unit), self._told), self._basis(new)
        covariance = self.regression.covariance(cross, basis, self._kernel(new, new))
        return new[1] + self.regression.mean(cross, basis), covariance
