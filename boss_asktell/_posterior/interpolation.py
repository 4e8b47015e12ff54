"""One output of the evaluations, as a function of alpha across one mode.

It is the mean of a GP with a squared exponential kernel and a linear trend. The scale of the values
and the kernel are those that best predict each evaluation from the others.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import attrs
import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from .._base.linalg import cholesky, solve_lower
from .._base.types import Array

_MOST_POINTS = 250  # the nearest to the mass. More would add only time.
_MOST_COLUMNS = 100  # by which the kernel is chosen
_LENGTHS = (0.35, 0.7, 1.5, 3.0, 6.0, 12.0)  # in radii of the mass
_NUGGETS = (1e-12, 1e-9, 1e-6, 1e-4, 1e-2, 1.0)

Scale = tuple[Callable[[Array], Array], Callable[[Array], Array]]  # and its inverse


def _scales(values: Array) -> list[Scale]:
    """A rate or a count is often nearly linear in its log, and a share in its logit."""
    found: list[Scale] = [(np.asarray, np.asarray)]
    if (values > 0).all():
        found.append((np.log, lambda z: np.exp(np.minimum(z, 700))))
        found += [(special.logit, special.expit)] * bool((values < 1).all())
    return found


def _kernel(a: Array, b: Array, length: float) -> Array:
    smooth = np.exp(-0.5 * np.minimum(cdist(a, b, "sqeuclidean") / length**2, 200))
    return np.asarray(smooth + 1 + a @ b.T / max(length, 3.0) ** 2)


@attrs.frozen(eq=False)
class Interpolant:
    origin: Array  # (d,)
    frame: Array  # (d, d), to radii of the mass
    length: float
    places: Array  # (n, d), in that frame
    level: Array  # (k,)
    coefficients: Array  # (n, k)
    back: Callable[[Array], Array]
    errors: Array  # (k,), the root mean square of those made in predicting a point left out

    @classmethod
    def fit(
        cls, points: Array, depths: Array, values: Array, origin: Array, covariance: Array
    ) -> Interpolant:
        """To `values` (n, k), given the mode's mean and covariance and each point's depth."""
        d = len(origin)
        radius = np.sqrt(d) + 1.5  # in SDs, within which lies about 99% of a Gaussian
        whiten = np.linalg.inv(cholesky(covariance)).T / radius
        # In radii, by the place or by the value: a ridge may curve far from the mean.
        by_place = np.linalg.norm((points - origin) @ whiten, axis=1)
        remote = np.maximum(by_place / 2, np.sqrt(2 * depths) / radius)
        kept = np.argsort(remote, kind="stable")[
            : np.clip(np.sum(remote < 3), 2 * d + 3, _MOST_POINTS)
        ]
        points, values, remote = points[kept] - origin, values[kept], np.minimum(remote[kept], 1e3)
        heed = 1 / (1 + (remote / max(1.0, remote[: d + 2][-1])) ** 12)
        heed /= heed.sum()

        def solved(frame: Array, length: float, nugget: float) -> Array:
            """The inverse of the covariance. Remote points need be met less closely."""
            kernel = _kernel(points @ frame, points @ frame, length)
            root = cholesky(kernel + np.diag(nugget * (1 + remote**8) + 1e-13 * kernel.diagonal()))
            inverse = solve_lower(root, np.eye(len(points)))
            return np.asarray(inverse.T @ inverse)

        def tested(inverse: Array, scale: Scale, told: Array) -> tuple[Array, Array, Array]:
            scaled = scale[0](told)
            level = scaled[0] + heed @ (scaled - scaled[0])  # exact for a constant
            coefficients = inverse @ (scaled - level)
            misses = scale[1](scaled - coefficients / inverse.diagonal()[:, None]) - scale[1](
                scaled
            )
            with np.errstate(over="ignore"):
                return level, coefficients, np.sqrt(heed @ misses**2)

        few, scales = values[:, :: values.shape[1] // _MOST_COLUMNS + 1], _scales(values)
        spreads = np.sqrt(heed @ (few - heed @ few) ** 2) + 1e-12 * np.abs(few).max(axis=0) + 1e-300
        frames = [whiten, np.diag(covariance.diagonal() ** -0.5) / radius][: min(d, 2)]
        options = []
        for setting in itertools.product(frames, _LENGTHS, _NUGGETS):
            inverse = solved(*setting)
            options += [(np.mean(tested(inverse, s, few)[2] / spreads), setting, s) for s in scales]
        _, (frame, length, nugget), scale = min(options, key=lambda option: option[0])
        level, coefficients, errors = tested(solved(frame, length, nugget), scale, values)
        return cls(origin, frame, length, points @ frame, level, coefficients, scale[1], errors)

    def __call__(self, unit: Array) -> Array:
        """(m, d) -> (m, k)"""
        kernel = _kernel((unit - self.origin) @ self.frame, self.places, self.length)
        return self.back(self.level + kernel @ self.coefficients)
