"""Factorise H = Q + A' W A as a sparse block B with a dense border: H = [[B, C], [C', D]].

inv(H) is inv(B), padded with zeros, plus U U', where U has one column for each border node.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from boss_asktell._base.linalg import solve_lower
from boss_asktell._base.memory import require_memory
from boss_asktell._base.types import Array, Indices

from .._checks import Matrix, to_dense
from .band import Band
from .dense import robust_cholesky, row_norms
from .elimination import Elimination
from .layout import Precision
from .pairs import row_pairs
from .protocols import Factor, Pattern, SparseFactor, SparseSolver, is_diagonal

_CHUNK_ENTRIES = 2**22
_CHEAP = 1e6  # nanoseconds. No other plan could save the time that making it takes.


def _pattern(matrix: Matrix) -> Matrix:
    entries = sparse.coo_array(matrix)
    return sparse.csr_array((np.ones(entries.nnz), (entries.row, entries.col)), shape=matrix.shape)


def _cheapest_solver(pattern: Matrix, n_dense: int) -> SparseSolver:
    band = Band(pattern, n_dense)
    if band.cost < _CHEAP:
        return band
    elimination = Elimination(pattern, n_dense, worth=band.cost)
    return elimination if elimination.cost < band.cost else band


def _outer_products(rows: Matrix, solver: SparseSolver) -> tuple[Matrix, Matrix, Indices]:
    """Each row's outer product with itself, as (m, the solver's values), in two ways.

    The first lists an entry once, and the second for both triangles. Last come the rows that need
    an entry which the solver lacks.
    """
    row, first, second = row_pairs(rows)
    places = solver.index(rows.indices[first], rows.indices[second])
    starts = np.searchsorted(row, np.arange(rows.shape[0] + 1))
    products, shape = rows.data[first] * rows.data[second], (rows.shape[0], solver.n_values)
    once = sparse.csr_array((products, np.maximum(places, 0), starts), shape)
    twice = sparse.csr_array((products * (1 + (first != second)), once.indices, starts), shape)
    return once, twice, np.unique(row[places < 0])


class BorderedSystem:
    def __init__(self, blocks: list[Matrix], prior: Pattern, curvature: Any) -> None:
        """`blocks` are the terms' designs, side by side; `curvature` is W at any point."""
        is_sparse = np.concatenate([np.full(b.shape[1], sparse.issparse(b)) for b in blocks])
        thin = sparse.hstack([b for b in blocks if sparse.issparse(b)], format="csr")
        self.size, n, thin_nodes = len(is_sparse), thin.shape[0], np.flatnonzero(is_sparse)
        ones = _pattern(thin)
        links = ones if is_diagonal(curvature) else _pattern(curvature) @ ones
        linked = sparse.csr_array(
            (np.ones(len(prior.rows)), (prior.rows, prior.columns)), (self.size,) * 2
        )
        pattern = (
            ones.T @ links + linked[thin_nodes][:, thin_nodes] + sparse.eye_array(len(thin_nodes))
        )
        self.solver = _cheapest_solver(sparse.csr_array(pattern), self.size - len(thin_nodes))
        spare = np.setdiff1d(np.arange(len(thin_nodes)), self.solver.order)
        self.inner = thin_nodes[self.solver.order]
        self.border = np.concatenate([thin_nodes[spare], np.flatnonzero(~is_sparse)])
        require_memory(
            6.0 * (self.solver.n_values + self.size * len(self.border)),
            f"A model of {self.size:,} latent values (a factor of {self.solver.n_values:,} "
            f"entries, and a border of {len(self.border):,})",
            "Use a coarser mesh or fewer levels.",
        )
        self.cost = self.solver.cost + n * (100 + len(self.border) ** 2 / 4)
        self.position = np.argsort(np.concatenate([self.inner, self.border]))
        self.inner_design = thin[:, self.solver.order]
        self._inner_transposed = sparse.csr_array(self.inner_design.T)
        parts = [thin[:, spare], *(b for b in blocks if not sparse.issparse(b))]
        if len(spare) > 20:
            self.border_design = sparse.hstack([sparse.csr_array(b) for b in parts], format="csr")
        else:
            self.border_design = np.hstack([to_dense(b) for b in parts]).reshape(n, -1)
        once, self.squares, _ = _outer_products(self.inner_design, self.solver)
        self._assembly = once.T
        p = len(self.inner)
        i, j = self._prior_at = self.position[prior.rows], self.position[prior.columns]
        self._prior_inside = np.flatnonzero((i < p) & (i >= j))
        self._prior_places = self.solver.index(i[self._prior_inside], j[self._prior_inside])
        self._diagonal_places = self.solver.index(np.arange(p), np.arange(p))

    def times(self, u: Array) -> Array:
        return np.asarray(self.inner_design @ u[self.inner] + self.border_design @ u[self.border])

    def transposed(self, r: Array) -> Array:
        return np.concatenate([self._inner_transposed @ r, self.border_design.T @ r])[self.position]

    def _products(self, curvature: Any) -> tuple[Array, Array, Array]:
        """B, C and D of A' W A."""
        border = self.border_design
        if is_diagonal(curvature):
            values, weighted = self._assembly @ curvature, border * curvature[:, None]
        else:
            lower = sparse.coo_array(
                sparse.tril(self.inner_design.T @ curvature @ self.inner_design)
            )
            if ((places := self.solver.index(lower.row, lower.col)) < 0).any():
                raise ValueError(
                    "The likelihood's sparse Hessian must keep one pattern, zeros included."
                )
            values = np.bincount(places, lower.data, self.solver.n_values).astype(float)
            weighted = curvature @ border
        return values, to_dense(self._inner_transposed @ weighted), to_dense(border.T @ weighted)

    @cached_property
    def _unit_products(self) -> tuple[Array, Array, Array]:
        return self._products(np.ones(self.inner_design.shape[0]))

    def factor(self, precision: Precision, curvature: Any) -> Factor:
        if is_diagonal(curvature) and curvature.min() == curvature.max():  # as a Gaussian's is
            values, cross, corner = (curvature[0] * part for part in self._unit_products)
        else:
            values, cross, corner = self._products(curvature)
        values[self._diagonal_places] += precision.diagonal[self.inner]
        values[self._prior_places] += precision.linked[self._prior_inside]
        corner[np.diag_indices(len(corner))] += precision.diagonal[self.border]
        p, (i, j) = len(self.inner), self._prior_at
        for target, rows, where in (
            (cross, i, (i < p) & (j >= p)),
            (corner, i - p, (i >= p) & (j >= p)),
        ):
            target[rows[where], j[where] - p] += precision.linked[where]
        return _BorderedFactor(self, self.solver.factor(values), cross, corner)


def _chunks(n: int, width: int) -> list[slice]:
    size = max(_CHUNK_ENTRIES // max(width, 1), 1)
    return [slice(start, start + size) for start in range(0, n, size)]


class _BorderedFactor:
    def __init__(
        self, system: BorderedSystem, inner: SparseFactor, cross: Array, corner: Array
    ) -> None:
        self._system, self._inner, self.log_det = system, inner, inner.log_det
        self._border_root = np.zeros((system.size, 0))  # U, with its rows in the layout's order
        if len(corner):
            half = inner.half_solve(cross)
            schur = robust_cholesky(corner - half.T @ half)
            stacked = np.vstack([-inner.half_solve(half, transpose=True), np.eye(len(corner))])
            self._border_root = solve_lower(schur, stacked.T).T[system.position]
            self.log_det += 2 * float(np.log(schur.diagonal()).sum())

    def solve(self, right: Array) -> Array:
        nodes, root = self._system.inner, self._border_root
        result, own = root @ (root.T @ right), right[nodes]
        half = self._inner.half_solve(own.reshape(len(own), -1))
        result[nodes] += self._inner.half_solve(half, transpose=True).reshape(own.shape)
        return result

    def covariances(self, rows: Indices, columns: Indices) -> Array:
        root, result, system = self._border_root, np.empty(len(rows)), self._system
        for chunk in _chunks(len(rows), root.shape[1]):
            result[chunk] = np.einsum("ij,ij->i", root[rows[chunk]], root[columns[chunk]])
        i, j = system.position[rows], system.position[columns]
        inside = np.maximum(i, j) < len(system.inner)
        result[inside] += self._inner.inverse[system.solver.index(i[inside], j[inside])]
        return result

    def variances(self, rows: Matrix) -> Array:
        rows, m = sparse.csr_array(rows), rows.shape[0]
        inner = rows[:, self._system.inner]
        result, unlisted = np.zeros(m), np.flatnonzero(np.diff(inner.indptr))
        few_rows = 30  # whose variances are quicker by solving than from the selected inverse
        if len(unlisted) > few_rows:  # a new row may join nodes that no row of the data joined
            _, squares, unlisted = _outer_products(inner, self._system.solver)
            result = squares @ self._inner.inverse
        for chunk in _chunks(len(unlisted), inner.shape[1]):
            half = self._inner.half_solve(inner[unlisted[chunk]].toarray().T)
            result[unlisted[chunk]] = row_norms(half.T)
        for chunk in _chunks(m, self._border_root.shape[1]):
            result[chunk] += row_norms(rows[chunk] @ self._border_root)
        return result

    def predictor_variances(self) -> Array:
        system, root = self._system, self._border_root
        result = system.squares @ self._inner.inverse
        for chunk in _chunks(root.shape[1], len(result)):
            result += row_norms(system.times(root[:, chunk]))
        return np.asarray(result)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        nodes, root = self._system.inner, self._border_root
        result = root @ rng.standard_normal((root.shape[1], n))
        result[nodes] += self._inner.half_solve(
            rng.standard_normal((n, len(nodes))).T, transpose=True
        )
        return result
