"""A sparse matrix as a band, which suits fields in the plane and series."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from boss_asktell._base.types import Array, Indices

from .._bands import band_cholesky, selected_inverse, split_band
from .._checks import Matrix
from .protocols import SparseFactor


class Band:
    def __init__(self, pattern: Matrix, n_dense: int) -> None:
        self.order, self._width = split_band(pattern, n_dense)
        p, w, spare = len(self.order), self._width + 1.0, pattern.shape[0] - len(self.order)
        border = spare + n_dense
        self.n_values = p * (self._width + 1)
        # LAPACK's banded solves are many times slower than its dense products.
        self.cost = p * (w**2 / 3 + 2 * w * border + border**2 / 4) + border**3 / 25
        self.cost += 2000.0 * p * bool(self._width)  # the recursion for the inverse

    def index(self, rows: Indices, columns: Indices) -> Indices:
        lag, first = np.abs(rows - columns), np.minimum(rows, columns).astype(np.intp)
        return np.where(lag <= self._width, first * (self._width + 1) + lag, -1)

    def factor(self, values: Array) -> SparseFactor:
        return _BandFactor(band_cholesky(values.reshape(len(self.order), -1).T))


class _BandFactor:
    def __init__(self, lower: Array) -> None:
        self._lower, self.log_det = lower, 2 * float(np.log(lower[0]).sum())

    def half_solve(self, right: Array, *, transpose: bool = False) -> Array:
        if len(self._lower) == 1:
            return right / self._lower.T
        return np.asarray(lapack.dtbtrs(self._lower, right, uplo="L", trans="NT"[transpose])[0])

    @cached_property
    def inverse(self) -> Array:
        return selected_inverse(self._lower).T.ravel()
