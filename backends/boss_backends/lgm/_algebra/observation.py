"""Factorise in observation space, for fewer rows than latent values."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from boss_asktell._base.linalg import solve_lower
from boss_asktell._base.types import Array, Indices, Mask

from .._checks import Matrix, to_dense
from .dense import DenseSystem, robust_cholesky, row_norms
from .layout import Layout, Precision
from .protocols import Factor


class ObservationFactor:
    """By Woodbury, from B = A inv(Q) A' + inv(W). Q must be diagonal."""

    def __init__(self, lower: Array, design: Array, prior: Array, noise: Array) -> None:
        self._lower, self._design, self._noise = lower, design, noise
        self._prior_variance = 1 / prior
        self.log_det = float(np.log(lower.diagonal() ** 2 / noise).sum() + np.log(prior).sum())

    def _update(self, residual: Array) -> Array:
        """inv(Q) A' inv(B) residual, transposed."""
        solved = solve_lower(self._lower, solve_lower(self._lower, residual.T), transpose=True)
        return np.asarray(solved.T @ self._design * self._prior_variance)

    def solve(self, right: Array) -> Array:
        prior_part = right.T * self._prior_variance
        return (prior_part - self._update(prior_part @ self._design.T)).T

    @cached_property
    def _inverse(self) -> Array:
        return np.asarray(lapack.dtrtri(self._lower, lower=1)[0])

    def covariances(self, rows: Indices, columns: Indices) -> Array:
        explained = row_norms(blas.dtrmm(1.0, self._inverse, self._design, lower=1).T)
        return np.asarray((self._prior_variance - explained * self._prior_variance**2)[rows])

    def variances(self, rows: Matrix) -> Array:
        dense = to_dense(rows)
        weighted = dense * self._prior_variance
        explained = solve_lower(self._lower, self._design @ weighted.T)
        return np.asarray(np.maximum((weighted * dense).sum(axis=1) - row_norms(explained.T), 0))

    def predictor_variances(self) -> Array:
        variances = self._noise * (1 - self._noise * row_norms(self._inverse.T))
        # The difference cancels in rows that say next to nothing, such as missing ones.
        faint = variances < 1e-8 * self._noise
        variances[faint] = self.variances(self._design[faint]) if faint.any() else 0
        return variances

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        prior = rng.standard_normal((n, len(self._prior_variance))) * np.sqrt(self._prior_variance)
        noise = rng.standard_normal((n, len(self._noise))) * np.sqrt(self._noise)
        return (prior - self._update(prior @ self._design.T + noise)).T


class ObservationSystem(DenseSystem):
    """For fewer rows than latent values. A inv(Q) A' is a sum of a few blocks, made once."""

    def __init__(self, design: Array, layout: Layout) -> None:
        super().__init__(design, layout)
        n, p = design.shape
        self._base, self.cost = layout.base, n**3 / 25 + 20.0 * n * p
        groups, base = layout.groups[:, :p] > 0, layout.base[:p]

        def kernel(columns: Mask, rows: slice) -> Array:
            root = design[rows][:, columns] / np.sqrt(base[columns])
            return np.asarray(root @ root.T)

        self._constant = kernel(groups.sum(axis=0) == 0, slice(n))
        self._blocks = []
        for columns in groups:
            if len(touched := np.flatnonzero(design[:, columns].any(axis=1))):
                rows = slice(touched[0], touched[-1] + 1)
                self._blocks.append((np.flatnonzero(columns), rows, kernel(columns, rows)))

    def factor(self, precision: Precision, curvature: Any) -> Factor:
        matrix, noise = self._constant.copy(), 1 / np.maximum(curvature, 1e-100)
        for columns, rows, block in self._blocks:
            scales = self._base[columns] / precision.diagonal[columns]
            if np.ptp(scales) > 1e-12 * scales[0]:  # integrated groups each have their own
                return super().factor(precision, curvature)
            matrix[rows, rows] += scales[0] * block
        if (matrix.diagonal() * curvature).max() > 1e10:  # the noise would be lost in rounding
            return super().factor(precision, curvature)
        matrix.flat[:: len(matrix) + 1] += noise
        return ObservationFactor(robust_cholesky(matrix), self.design, precision.diagonal, noise)
