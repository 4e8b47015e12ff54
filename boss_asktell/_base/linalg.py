"""Dense linear algebra, without the overhead of SciPy's wrappers."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from .types import Array

_CHUNK_ENTRIES = 2**18


def cholesky(matrix: Array) -> Array:
    """Lower factor of a covariance matrix, with the least jitter that rounding calls for."""
    for jitter in (0.0, 1e-13, 1e-11, 1e-9, 1e-7, 1e-5):
        padded = matrix + np.diag(jitter * matrix.diagonal()) if jitter else matrix
        factor, failed = lapack.dpotrf(padded, lower=1, clean=1)
        if not failed:
            return np.asarray(factor)
    raise np.linalg.LinAlgError(
        "The GP's covariance matrix is not positive definite. If you replaced the kernel, "
        "check that it is a valid correlation function."
    )


def solve_lower(factor: Array, right: Array, *, transpose: bool = False) -> Array:
    return np.asarray(lapack.dtrtrs(factor, right, lower=1, trans=int(transpose))[0])


def in_chunks(function: Callable[[Array], Array], points: Array, n_told: int) -> Array:
    """Apply a function whose last axis runs over points, in pieces that fit the cache."""
    size = max(256, _CHUNK_ENTRIES // max(n_told, 1))
    if len(points) <= size:
        return function(points)
    return np.concatenate(
        [function(points[i : i + size]) for i in range(0, len(points), size)], axis=-1
    )
