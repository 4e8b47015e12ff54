"""A sparse matrix as a band, which suits fields in the plane and series."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from boss_asktell._base.types import Array, Indices

from .._bands import band_cholesky, split_band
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
        return _selected_inverse(self._lower).T.ravel()


def _selected_inverse(factor: Array) -> Array:
    """The entries of inv(B) within the band, by Takahashi's recursion on blocks."""
    height, p = factor.shape
    if height == 1:
        return factor**-2
    size = min(max(height // 3, 48), p)
    inverse, later = np.zeros_like(factor), np.zeros((height - 1, height - 1))
    for end in range(p, 0, -size):
        start = max(end - size, 0)
        k = end - start
        panel = np.zeros((k + height - 1, k), order="F")
        _skewed(panel, height)[:] = factor[:, start:end]
        top = lapack.dtrtri(panel[:k], lower=1)[0]
        multipliers = panel[k:] @ top
        below = -later @ multipliers
        block = top.T @ top - multipliers.T @ below
        # Any asymmetry from rounding would grow from block to block.
        panel[:k], panel[k:] = (block + block.T) / 2, below
        inverse[:, start:end] = _skewed(panel, height)
        later = np.block([[panel[:k], below.T], [below, later]])[: height - 1, : height - 1]
    return inverse


def _skewed(panel: Array, height: int) -> Array:
    """A view of a Fortran-ordered panel in band storage."""
    down, across = panel.strides
    return np.lib.stride_tricks.as_strided(panel, (height, panel.shape[1]), (down, down + across))
