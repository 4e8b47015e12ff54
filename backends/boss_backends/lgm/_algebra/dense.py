"""Factorise H = Q + A' W A for a dense design A."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from boss_asktell._base.linalg import solve_lower
from boss_asktell._base.types import Array, Indices

from .._checks import Matrix, to_dense
from .layout import Precision
from .protocols import Factor, Pattern, is_diagonal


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


def add_prior(pattern: Pattern, matrix: Array, precision: Precision) -> Array:
    matrix.flat[:: len(matrix) + 1] += precision.diagonal
    if len(pattern.rows):
        matrix[pattern.rows, pattern.columns] += precision.linked
    return matrix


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

    def __init__(self, design: Array, layout: Pattern) -> None:
        self.design, self.layout = design, layout
        n, p = design.shape
        self.cost = n * (100 + p**2 / 8) + p**3 / 25

    def times(self, u: Array) -> Array:
        return self.design @ u

    def transposed(self, r: Array) -> Array:
        return self.design.T @ r

    def factor(self, precision: Precision, curvature: Any) -> Factor:
        design = self.design
        if is_diagonal(curvature) and curvature.min() >= 0:
            weighted = design * np.sqrt(curvature)[:, None]

            def root() -> Array:
                prior = add_prior(self.layout, np.zeros((design.shape[1],) * 2), precision)
                return np.vstack([weighted, np.linalg.cholesky(prior).T])

            return DenseFactor(
                robust_cholesky(add_prior(self.layout, weighted.T @ weighted, precision), root),
                design,
            )
        weighted = design * curvature[:, None] if is_diagonal(curvature) else curvature @ design
        return DenseFactor(
            robust_cholesky(add_prior(self.layout, design.T @ weighted, precision)), design
        )
