"""What a fit's own nodes say of the shape of log p(y, theta), and how surely.

In standard coordinates z the log joint is -|z|^2 / 2 + R(z). R is taken as a polynomial whose terms
of degree d have the size a^(d - 2) / d!, as a log-gamma density's do; regression on the nodes then
gives its value and its SD anywhere.
"""

from __future__ import annotations

import math

import numpy as np

from boss_asktell._base.linalg import cholesky, solve_lower
from boss_asktell._base.types import Array
from boss_asktell._base.weights import normalised

from .._inference.designs import standard_rule

_MOST_NODES = 300  # the heaviest
_NOISE = 3e-3  # of a node's value
_CENTRING = {1: 0.3, 2: 0.05}  # by degree: the errors of the centre and of its curvature
TRUSTED = 2.5  # in SDs: about as far as the nodes reach


class Departure:
    def __init__(self, standard: Array, heights: Array, sds: Array) -> None:
        """From the nodes (m, s), the log joint there less that at the mode, and each axis's SD."""
        kept = np.argsort(-heights, kind="stable")[:_MOST_NODES]
        self._nodes, squares = standard[kept], (standard[kept] ** 2).sum(axis=1)
        departures = heights[kept] + squares / 2
        # The skew of a log variance is about its SD. The nodes may show more.
        seen = 6 * (np.abs(departures) / (squares + 1) ** 1.5).max()
        skews = np.maximum(2 * sds, seen)
        self._metrics = [np.full(len(sds), size ** (2 / d)) for d, size in _CENTRING.items()]
        self._metrics += [(skews ** (d - 2) / math.factorial(d)) ** (2 / d) for d in range(3, 7)]
        self._factor = cholesky(
            self._kernel(self._nodes, self._nodes) + _NOISE**2 * np.eye(len(kept))
        )
        self._weights = solve_lower(
            self._factor, solve_lower(self._factor, departures), transpose=True
        )

    def _kernel(self, a: Array, b: Array) -> Array:
        return np.asarray(sum((a * metric @ b.T) ** d for d, metric in enumerate(self._metrics, 1)))

    def _mean(self, points: Array) -> Array:
        flat = self._kernel(points.reshape(-1, points.shape[-1]), self._nodes) @ self._weights
        return flat.reshape(points.shape[:-1])

    def height(self, point: Array) -> tuple[float, float]:
        """The log joint at a point (s,), and its SD."""
        cross = self._kernel(self._nodes, point[None])[:, 0]
        explained = solve_lower(self._factor, cross)
        variance = self._kernel(point[None], point[None])[0, 0] - explained @ explained
        return float(cross @ self._weights - point @ point / 2), math.sqrt(max(variance, 0))

    def across(self, direction: Array) -> tuple[Array, Array, float]:
        """Along a unit direction: some distances, and the change in the log volume of the rest.

        Last comes how much the rest's shape changes there. If that is large, the ridge is curved.
        """
        distances = np.linspace(-TRUSTED, TRUSTED, 7)
        standard, log_weights = standard_rule("ccd", 3, len(direction) - 1)
        others = standard @ np.linalg.svd(direction[None])[2][1:]
        line = distances[:, None] * direction
        own, gaussian = self._mean(others), log_weights - (standard**2).sum(axis=1) / 2
        mixed = self._mean(line[:, None] + others) - self._mean(line)[:, None] - own
        shares = normalised(gaussian + own)
        change = np.sqrt(((mixed - (mixed @ shares)[:, None]) ** 2 @ shares)[[1, -2]].max())
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # the caller checks
            return distances, np.log(np.exp(mixed) @ shares), float(change)
