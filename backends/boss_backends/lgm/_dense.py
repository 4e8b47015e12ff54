"""Factorisations of H = Q + A' W A for a dense design A: in latent or in observation space."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy.linalg import blas, lapack

from boss_asktell._common import Array, Indices, Mask
from boss_asktell._gp import solve_lower

from ._checks import Matrix, to_dense
from ._latent import Layout, Precision


class Factor(Protocol):
    """H, factorised. Its inverse is the covariance of the latent vector."""

    log_det: float

    def solve(self, right: Array) -> Array:
        """inv(H) right, for (p,) or (p, k)."""

    def covariances(self, rows: Indices, columns: Indices) -> Array:
        """Entries of inv(H) on its diagonal, or where Q has entries."""

    def variances(self, rows: Matrix) -> Array:
        """Of each of (m, p) linear combinations."""

    def predictor_variances(self) -> Array:
        """Of A u."""

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """(p, n), with mean 0."""


class System(Protocol):
    def times(self, u: Array) -> Array:
        """A u."""

    def transposed(self, r: Array) -> Array:
        """A' r."""

    def factor(self, precision: Precision, curvature: Any) -> Factor:
        """Raises LinAlgError if H is not positive definite."""


def is_diagonal(curvature: Any) -> bool:
    return len(curvature.shape) == 1


def row_norms(matrix: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", matrix, matrix))


def triangular_root(matrix: Array) -> Array:
    """The R of its QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def robust_cholesky(matrix: Array, root: Callable[[], Array] | None = None) -> Array:
    """The lower factor. It overwrites `matrix`, which must be symmetric.

    At extreme variances the prior is lost in rounding beside the data, and Cholesky fails or
    returns noise. A QR of `root()`, any R with R' R = matrix, loses only half as many digits.
    """
    diagonal = matrix.diagonal().copy()
    factor, failed = lapack.dpotrf(matrix.T, lower=1, clean=1, overwrite_a=1)
    if not failed and (root is None or (factor.diagonal() ** 2 / diagonal).min(initial=1) > 1e-11):
        return np.asarray(factor)
    if root is None:
        raise np.linalg.LinAlgError("the precision matrix is not positive definite")
    upper = triangular_root(root())
    return np.asfortranarray(upper.T * np.sign(upper.diagonal()))


class DenseFactor:
    def __init__(self, lower: Array, design: Array) -> None:
        self._lower, self._design = lower, design
        self.log_det = 2 * float(np.log(lower.diagonal()).sum())

    @cached_property
    def _root(self) -> Array:
        """R with R R' = inv(H)."""
        return np.asarray(lapack.dtrtri(self._lower, lower=1)[0].T)

    @cached_property
    def covariance(self) -> Array:
        return self._root @ self._root.T

    def solve(self, right: Array) -> Array:
        return np.asarray(lapack.dpotrs(self._lower, right, lower=1)[0])

    def covariances(self, rows: Indices, columns: Indices) -> Array:
        return np.asarray(self.covariance[rows, columns])

    def variances(self, rows: Matrix) -> Array:
        return row_norms(solve_lower(self._lower, to_dense(rows).T).T)

    def predictor_variances(self) -> Array:
        return row_norms(self._design @ self._root)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return solve_lower(
            self._lower, rng.standard_normal((n, len(self._lower))).T, transpose=True
        )


class DenseSystem:
    """`design` may hold only the leading columns of the layout."""

    def __init__(self, design: Array, layout: Layout) -> None:
        self.design, self.layout = design, layout

    def times(self, u: Array) -> Array:
        return self.design @ u

    def transposed(self, r: Array) -> Array:
        return self.design.T @ r

    def _add_prior(self, matrix: Array, precision: Precision) -> Array:
        matrix.flat[:: len(matrix) + 1] += precision.diagonal
        if self.layout.linked:
            matrix[self.layout.rows, self.layout.columns] += precision.linked
        return matrix

    def factor(self, precision: Precision, curvature: Any) -> Factor:
        design = self.design
        if is_diagonal(curvature) and curvature.min() >= 0:
            weighted = design * np.sqrt(curvature)[:, None]

            def root() -> Array:
                prior = self._add_prior(np.zeros((design.shape[1],) * 2), precision)
                return np.vstack([weighted, np.linalg.cholesky(prior).T])

            return DenseFactor(
                robust_cholesky(self._add_prior(weighted.T @ weighted, precision), root), design
            )
        weighted = design * curvature[:, None] if is_diagonal(curvature) else curvature @ design
        return DenseFactor(robust_cholesky(self._add_prior(design.T @ weighted, precision)), design)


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
        groups, base = layout.groups[:, :p] > 0, layout.base[:p]

        def kernel(columns: Mask, rows: slice) -> Array:
            root = design[rows][:, columns] / np.sqrt(base[columns])
            return np.asarray(root @ root.T)

        self._constant = kernel(groups.sum(axis=0) == 0, slice(n))
        self._blocks = []
        for columns in groups:
            if len(touched := np.flatnonzero(design[:, columns].any(axis=1))):
                rows = slice(touched[0], touched[-1] + 1)
                self._blocks.append((int(np.argmax(columns)), rows, kernel(columns, rows)))

    def factor(self, precision: Precision, curvature: Any) -> Factor:
        matrix, noise = self._constant.copy(), 1 / np.maximum(curvature, 1e-100)
        for column, rows, block in self._blocks:
            matrix[rows, rows] += self.layout.base[column] / precision.diagonal[column] * block
        if (matrix.diagonal() * curvature).max() > 1e10:  # the noise would be lost in rounding
            return super().factor(precision, curvature)
        matrix.flat[:: len(matrix) + 1] += noise
        return ObservationFactor(robust_cholesky(matrix), self.design, precision.diagonal, noise)
