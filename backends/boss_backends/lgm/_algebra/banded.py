"""Factorise a sparse H = Q + A' W A as a band B with a dense border: H = [[B, C], [C', D]].

inv(H) is inv(B), padded with zeros, plus U U', where U has one column for each border node.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from boss_asktell._base.linalg import solve_lower
from boss_asktell._base.types import Array, Indices

from .._bands import band_cholesky, split_band
from .._checks import Matrix, require_memory, to_dense
from .dense import robust_cholesky, row_norms
from .layout import Layout, Precision
from .protocols import Factor, is_diagonal

_CHUNK_ENTRIES = 2**22


class _Pairs:
    """Every pair of entries within a row of a sparse matrix: the terms of its quadratic forms."""

    def __init__(self, matrix: Matrix) -> None:
        entries = sparse.coo_array(matrix)  # in row order
        partners = np.arange(entries.nnz) - matrix.indptr[entries.row] + 1
        require_memory(8.0 * partners.sum(), "This sparse design", "Pass it as a dense array.")
        first = np.repeat(np.arange(entries.nnz), partners)
        second = first - (
            np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners)
        )
        a, b = entries.col[first].astype(np.intp), entries.col[second].astype(np.intp)
        self.row, self.column, self.lag = entries.row[first], np.minimum(a, b), np.abs(a - b)
        self.product = entries.data[first] * entries.data[second]
        self.n_rows = matrix.shape[0]

    def quadratic_forms(self, band: Array) -> Array:
        entries = band[np.minimum(self.lag, len(band) - 1), self.column] * (1 + (self.lag > 0))
        return np.bincount(self.row, self.product * entries, self.n_rows).astype(float)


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


class BandedSystem:
    def __init__(self, blocks: list[Matrix], layout: Layout, curvature: Any) -> None:
        """`blocks` are the terms' designs, side by side; `curvature` is W at any point."""
        is_sparse = np.concatenate([np.full(b.shape[1], sparse.issparse(b)) for b in blocks])
        thin = sparse.hstack([b for b in blocks if sparse.issparse(b)], format="csr")
        self.size, n, thin_nodes = len(is_sparse), thin.shape[0], np.flatnonzero(is_sparse)
        ones = sparse.csr_array((np.ones(thin.nnz), thin.indices, thin.indptr), shape=thin.shape)
        links = ones if is_diagonal(curvature) else _pattern(curvature) @ ones
        prior = sparse.csr_array(
            (np.ones(len(layout.rows)), (layout.rows, layout.columns)), (self.size,) * 2
        )
        pattern = (
            ones.T @ links + prior[thin_nodes][:, thin_nodes] + sparse.eye_array(len(thin_nodes))
        )
        in_band, self.width = split_band(sparse.csr_array(pattern), self.size - len(thin_nodes))
        spare = np.setdiff1d(np.arange(len(thin_nodes)), in_band)
        self.band = thin_nodes[in_band]
        self.border = np.concatenate([thin_nodes[spare], np.flatnonzero(~is_sparse)])
        require_memory(
            6.0 * self.size * (self.width + 1 + len(self.border)),
            f"A model of {self.size:,} latent values (bandwidth {self.width:,}, border "
            f"{len(self.border):,})",
            "Use a coarser mesh or fewer levels.",
        )
        self.position = np.argsort(np.concatenate([self.band, self.border]))
        self.band_design = thin[:, in_band]
        parts = [thin[:, spare], *(b for b in blocks if not sparse.issparse(b))]
        if len(spare) > 20:
            self.border_design = sparse.hstack([sparse.csr_array(b) for b in parts], format="csr")
        else:
            self.border_design = np.hstack([to_dense(b) for b in parts]).reshape(n, -1)
        self.pairs = _Pairs(self.band_design)
        self._prior_at = self.position[layout.rows], self.position[layout.columns]

    def times(self, u: Array) -> Array:
        return np.asarray(self.band_design @ u[self.band] + self.border_design @ u[self.border])

    def transposed(self, r: Array) -> Array:
        return np.concatenate([self.band_design.T @ r, self.border_design.T @ r])[self.position]

    def _data_band(self, curvature: Any) -> Array:
        if is_diagonal(curvature):
            lag, column = self.pairs.lag, self.pairs.column
            values = self.pairs.product * curvature[self.pairs.row]
        else:
            lower = sparse.coo_array(sparse.tril(self.band_design.T @ curvature @ self.band_design))
            lag, column, values = lower.row - lower.col, lower.col.astype(np.intp), lower.data
            if lag.max(initial=0) > self.width:
                raise ValueError(
                    "The likelihood's sparse Hessian must keep one pattern, zeros included."
                )
        height, p = self.width + 1, len(self.band)
        return (
            np.asarray(np.bincount(column * height + lag, values, height * p), dtype=float)
            .reshape(p, height)
            .T
        )

    def factor(self, precision: Precision, curvature: Any) -> Factor:
        p, band = len(self.band), self._data_band(curvature)
        weighted = (
            sparse.diags_array(curvature) if is_diagonal(curvature) else curvature
        ) @ self.border_design
        cross, corner = (
            to_dense(self.band_design.T @ weighted),
            to_dense(self.border_design.T @ weighted),
        )
        band[0] += precision.diagonal[self.band]
        corner[np.diag_indices(len(corner))] += precision.diagonal[self.border]
        i, j = self._prior_at
        for target, rows, columns, where in (
            (band, i - j, j, (i < p) & (i >= j)),
            (cross, i, j - p, (i < p) & (j >= p)),
            (corner, i - p, j - p, (i >= p) & (j >= p)),
        ):
            target[rows[where], columns[where]] += precision.linked[where]
        return _BandedFactor(self, band_cholesky(band), cross, corner)


def _pattern(matrix: Matrix) -> Matrix:
    entries = sparse.coo_array(matrix)
    return sparse.csr_array((np.ones(entries.nnz), (entries.row, entries.col)), shape=matrix.shape)


class _BandedFactor:
    def __init__(self, system: BandedSystem, factor: Array, cross: Array, corner: Array) -> None:
        self._system, self._factor = system, factor
        self.log_det = 2 * float(np.log(factor[0]).sum())
        self._border_root = np.zeros((system.size, 0))  # U, with its rows in the layout's order
        if len(corner):
            half = self._half_solve(cross, "N")
            schur = robust_cholesky(corner - half.T @ half)
            stacked = np.vstack([-self._half_solve(half, "T"), np.eye(len(corner))])
            self._border_root = solve_lower(schur, stacked.T).T[system.position]
            self.log_det += 2 * float(np.log(schur.diagonal()).sum())

    def _half_solve(self, right: Array, transpose: str) -> Array:
        if len(self._factor) == 1:
            return right / self._factor.T
        return np.asarray(lapack.dtbtrs(self._factor, right, uplo="L", trans=transpose)[0])

    @cached_property
    def _inverse(self) -> Array:
        return _selected_inverse(self._factor)

    def solve(self, right: Array) -> Array:
        band, root = self._system.band, self._border_root
        result = root @ (root.T @ right)
        result[band] += lapack.dpbtrs(self._factor, right[band], lower=1)[0]
        return result

    def _chunks(self, n: int, width: int) -> list[slice]:
        size = max(_CHUNK_ENTRIES // max(width, 1), 1)
        return [slice(start, start + size) for start in range(0, n, size)]

    def covariances(self, rows: Indices, columns: Indices) -> Array:
        root, result = self._border_root, np.empty(len(rows))
        for chunk in self._chunks(len(rows), root.shape[1]):
            result[chunk] = np.einsum("ij,ij->i", root[rows[chunk]], root[columns[chunk]])
        i, j = self._system.position[rows], self._system.position[columns]
        inside = np.maximum(i, j) < len(self._system.band)
        result[inside] += self._inverse[np.abs(i - j)[inside], np.minimum(i, j)[inside]]
        return result

    def variances(self, rows: Matrix) -> Array:
        rows = sparse.csr_array(rows)
        in_band = rows[:, self._system.band]
        pairs = _Pairs(in_band)
        result = pairs.quadratic_forms(self._inverse)
        # A new row may join nodes that no row of the data joined.
        wide = np.unique(pairs.row[pairs.lag > self._system.width])
        for chunk in self._chunks(len(wide), in_band.shape[1]):
            result[wide[chunk]] = row_norms(
                self._half_solve(in_band[wide[chunk]].toarray().T, "N").T
            )
        for chunk in self._chunks(len(result), self._border_root.shape[1]):
            result[chunk] += row_norms(rows[chunk] @ self._border_root)
        return result

    def predictor_variances(self) -> Array:
        system, root = self._system, self._border_root
        result = system.pairs.quadratic_forms(self._inverse)
        for chunk in self._chunks(root.shape[1], len(result)):
            result += row_norms(system.times(root[:, chunk]))
        return result

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        band, root = self._system.band, self._border_root
        result = root @ rng.standard_normal((root.shape[1], n))
        result[band] += self._half_solve(rng.standard_normal((n, len(band))).T, "T")
        return result
