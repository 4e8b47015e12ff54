"""A dense H from a design whose covariates repeat: each term's rows come from a short table.

Sums over the rows then cost n for each pair of terms, and not n p^2, as in mgcv's discrete method.
"""

from __future__ import annotations

import itertools
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from boss_asktell._base.types import Array, Indices

from .dense import DenseFactor, add_prior, robust_cholesky
from .layout import Precision
from .protocols import Factor, Pattern


@attrs.frozen(eq=False)
class Table:
    """The design basis[codes]."""

    basis: Array  # (distinct rows, columns)
    codes: Indices  # (n,)

    def totals(self, weights: Array) -> Array:
        return np.asarray(np.bincount(self.codes, weights, len(self.basis)), dtype=float)


def tabulated_cost(shapes: list[tuple[int, int]], n: int) -> float:
    """From the shapes of the tables."""
    pairs = itertools.combinations([shape for shape in shapes if shape[0] > 1], 2)
    crossing = sum(n * (10 + 2.0 * min(a[1], b[1])) for a, b in pairs)
    p = sum(columns for _, columns in shapes)
    return (
        100.0 * n + crossing + p * sum(rows * columns for rows, columns in shapes) / 8 + p**3 / 25
    )


class _Crossing:
    """Two tables, the second no wider than the first."""

    def __init__(self, wide: Table, narrow: Table) -> None:
        self._wide, self._narrow, self._shape = wide, narrow, (len(wide.basis), len(narrow.basis))
        self._keys, self._cells = np.unique(
            wide.codes * self._shape[1] + narrow.codes, return_inverse=True
        )
        self._rows, self._columns = np.divmod(self._keys, self._shape[1])
        self._starts = np.searchsorted(self._rows, np.arange(self._shape[0] + 1))

    def product(self, weights: Array) -> Array:
        parts = np.bincount(self._cells, weights), self._columns, self._starts
        return np.asarray(
            self._wide.basis.T @ (sparse.csr_array(parts, self._shape) @ self._narrow.basis)
        )

    def forms(self, covariance: Array) -> Array:
        left, right = self._wide.basis @ covariance, self._narrow.basis
        if self._shape[0] * self._shape[1] < 10 * len(self._keys):
            return np.asarray((left @ right.T).ravel()[self._keys][self._cells])
        chunk = 8192  # rows, so that what is gathered stays in the cache
        chunks = (slice(i, i + chunk) for i in range(0, len(self._keys), chunk))
        forms = [
            np.einsum("ij,ij->i", left[self._rows[c]], right[self._columns[c]]) for c in chunks
        ]
        return np.asarray(np.concatenate(forms)[self._cells])


class TabulatedSystem:
    def __init__(self, tables: list[Table], prior: Pattern) -> None:
        self.tables, self._prior = tables, prior
        ends = np.cumsum([0] + [table.basis.shape[1] for table in tables])
        self.places = list(itertools.starmap(slice, itertools.pairwise(ends)))
        self.cost = tabulated_cost([t.basis.shape for t in tables], len(tables[0].codes))
        self.crossings = {}
        for pair in itertools.combinations(range(len(tables)), 2):
            a, b = sorted(pair, key=lambda i: -tables[i].basis.shape[1])
            self.crossings[a, b] = _Crossing(tables[a], tables[b])

    def times(self, u: Array) -> Array:
        parts = zip(self.tables, self.places, strict=True)
        return np.asarray(sum((table.basis @ u[place])[table.codes] for table, place in parts))

    def transposed(self, r: Array) -> Array:
        return np.concatenate([table.basis.T @ table.totals(r) for table in self.tables])

    def factor(self, precision: Precision, curvature: Any) -> Factor:
        size, places = len(precision.diagonal), self.places
        matrix = np.empty((size, size))
        for table, place in zip(self.tables, places, strict=True):
            matrix[place, place] = table.basis.T * table.totals(curvature) @ table.basis
        for (a, b), crossing in self.crossings.items():
            matrix[places[a], places[b]] = block = crossing.product(curvature)
            matrix[places[b], places[a]] = block.T

        def root() -> Array:
            design = np.hstack([table.basis[table.codes] for table in self.tables])
            prior = np.linalg.cholesky(add_prior(self._prior, np.zeros((size, size)), precision))
            return np.vstack([design * np.sqrt(curvature)[:, None], prior.T])

        matrix = add_prior(self._prior, matrix, precision)
        return _TabulatedFactor(
            robust_cholesky(matrix, root if curvature.min() >= 0 else None), self
        )


class _TabulatedFactor(DenseFactor):
    def __init__(self, lower: Array, system: TabulatedSystem) -> None:
        super().__init__(lower, np.empty((0, len(lower))))
        self._system = system

    def predictor_variances(self) -> Array:
        system, places, covariance = self._system, self._system.places, self.covariance
        own = sum(
            np.einsum("ij,ij->i", table.basis @ covariance[place, place], table.basis)[table.codes]
            for table, place in zip(system.tables, places, strict=True)
        )
        shared = sum(
            crossing.forms(covariance[places[a], places[b]])
            for (a, b), crossing in system.crossings.items()
        )
        return np.asarray(np.maximum(own + 2 * shared, 0))
