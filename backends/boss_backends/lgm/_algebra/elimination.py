"""Sparse Cholesky in a few rounds, for grouped and crossed effects and graphs with long links.

Each round eliminates, all at once, nodes of low degree that are not linked to each other: their
block is diagonal. What is left at the end is factorised as a dense matrix. For crossed factors this
is the scheme of Bates, Alday and Kokandakar (2025, arXiv:2505.11674).
"""

from __future__ import annotations

from functools import cached_property

import attrs
import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from boss_asktell._base.linalg import solve_lower
from boss_asktell._base.types import Array, Indices, Mask

from .._checks import Matrix
from .pairs import row_pairs
from .protocols import SparseFactor

# Measured costs in nanoseconds, of a factorisation and its selected inverse.
_PAIR, _ROUND, _DENSE = 30.0, 3e5, 1 / 25


def _unlinked(links: Matrix, degrees: Indices, free: Mask) -> Mask:
    """A set of free nodes with no link within it, that favours low degrees (Luby's algorithm)."""
    rank = degrees + np.arange(len(degrees)) * 0.6180339887 % 1
    chosen, free = np.zeros(len(free), dtype=bool), free.copy()
    while free.any():
        nodes = np.flatnonzero(free)
        rows = links[nodes]  # each holds its own node, so none is empty
        lowest = np.minimum.reduceat(np.where(free, rank, np.inf)[rows.indices], rows.indptr[:-1])
        winners = nodes[lowest == rank[nodes]]
        chosen[winners], free[links[winners].indices] = True, False
    return chosen


@attrs.frozen(eq=False)
class _Round:
    nodes: slice
    entries: slice  # where their columns of L are in the vector
    pattern: Matrix  # (nodes, later nodes)
    owners: Indices  # the node of each entry, counted within the round
    first: Indices  # with `second`, each pair of entries in one column
    second: Indices
    targets: Indices  # the entry that each pair updates


class Elimination:
    """The vector holds the eliminated diagonal, those nodes' columns, then the dense core."""

    def __init__(self, pattern: Matrix, n_dense: int, worth: float) -> None:
        """Planning stops once the cost passes `worth`."""
        p = pattern.shape[0]
        left, links = np.arange(p), sparse.csr_array(pattern, dtype=bool)
        self._plan: list[tuple[Indices, Matrix, Indices]] = []
        self.cost = p * n_dense**2 / 4
        least_share = 0.02  # of the nodes left. A smaller round saves less than planning it costs.
        while self.cost < worth and (m := len(left)):
            degrees = np.diff(links.indptr) - 1
            # Beyond the first limit, a node is cheaper in the core.
            limit = min(m * np.sqrt(6 * _DENSE / _PAIR), 4 * np.median(degrees) + 2)
            chosen = _unlinked(links, degrees, degrees <= limit)
            cost = _ROUND + (degrees[chosen] * (_PAIR * degrees[chosen] / 2 + 4.0 * n_dense)).sum()
            if chosen.mean() < least_share or cost > _DENSE * (m**3 - (m - chosen.sum()) ** 3.0):
                break
            columns = links[chosen][:, ~chosen]
            self._plan.append((left[chosen], columns, left := left[~chosen]))
            links = sparse.csr_array(links[~chosen][:, ~chosen] + columns.T @ columns)
            self.cost += cost
        self.cost += _DENSE * float(len(left)) ** 3 + len(left) ** 2 * n_dense / 5
        self.order = np.concatenate([*(nodes for nodes, _, _ in self._plan), left])
        self.n_core, self.n_sparse = len(left), p - len(left)
        self.core_start = self.n_sparse + sum(columns.nnz for _, columns, _ in self._plan)
        self.n_values: int = self.core_start + self.n_core**2

    @cached_property
    def _columns(self) -> Matrix:
        """(eliminated nodes, all nodes): the pattern of L', less its diagonal."""
        p, position = len(self.order), np.argsort(self.order)
        parts = [
            sparse.csr_array((c.data, position[later][c.indices], c.indptr), (c.shape[0], p))
            for _, c, later in self._plan
        ]
        stacked = sparse.vstack([sparse.csr_array((0, p), dtype=bool), *parts], format="csr")
        stacked.sort_indices()
        return stacked

    @cached_property
    def _keys(self) -> Indices:
        entries = sparse.coo_array(self._columns)
        return np.append(entries.row.astype(np.intp) * len(self.order) + entries.col, 2**62)

    def index(self, rows: Indices, columns: Indices) -> Indices:
        early, late = np.minimum(rows, columns).astype(np.intp), np.maximum(rows, columns)
        places = self.core_start + (early - self.n_sparse) * self.n_core + late - self.n_sparse
        outer = np.flatnonzero(early < self.n_sparse)
        early, late = early[outer], late[outer]
        keys = early * len(self.order) + late
        found = np.searchsorted(self._keys, keys)
        listed = np.where(self._keys[found] == keys, self.n_sparse + found, -1)
        places[outer] = np.where(early == late, early, listed)
        return np.asarray(places)

    @cached_property
    def rounds(self) -> list[_Round]:
        rounds, start, columns = [], 0, self._columns
        for nodes, _, _ in self._plan:
            end = start + len(nodes)
            pattern = columns[start:end][:, end:]
            _, first, second = row_pairs(pattern)
            targets = self.index(pattern.indices[first] + end, pattern.indices[second] + end)
            entries = slice(*(self.n_sparse + columns.indptr[[start, end]].astype(np.intp)))
            owners = np.repeat(np.arange(len(nodes)), np.diff(pattern.indptr))
            rounds.append(
                _Round(slice(start, end), entries, pattern, owners, first, second, targets)
            )
            start = end
        return rounds

    def factor(self, values: Array) -> SparseFactor:
        return _EliminationFactor(self, values)


class _EliminationFactor:
    def __init__(self, plan: Elimination, values: Array) -> None:
        self._plan, self._values = plan, values
        for step in plan.rounds:
            if not values[step.nodes].min() > 0:
                raise np.linalg.LinAlgError("the precision matrix is not positive definite")
            column = values[step.entries].copy()
            values[step.entries] = ratios = column / values[step.nodes][step.owners]
            np.subtract.at(values, step.targets, ratios[step.first] * column[step.second])
        self._roots = np.sqrt(values[: plan.n_sparse])[:, None]
        self._core = values[plan.core_start :].reshape(plan.n_core, plan.n_core).T
        if plan.n_core:
            self._core, failed = lapack.dpotrf(self._core, lower=1, clean=0, overwrite_a=1)
            if failed:
                raise np.linalg.LinAlgError("the precision matrix is not positive definite")
        self.log_det = 2 * float(np.log(self._roots).sum() + np.log(self._core.diagonal()).sum())

    @cached_property
    def _multipliers(self) -> list[tuple[slice, Matrix, Matrix]]:
        """For each round: its nodes, and its block of the unit L' and of L."""
        blocks = []
        for step in self._plan.rounds:
            parts = self._values[step.entries], step.pattern.indices, step.pattern.indptr
            block = sparse.csr_array(parts, step.pattern.shape)
            blocks.append((step.nodes, block, block.T))
        return blocks

    def half_solve(self, right: Array, *, transpose: bool = False) -> Array:
        result, core = np.array(right, order="C"), self._plan.n_sparse
        for nodes, _, lower in () if transpose else self._multipliers:
            result[nodes.stop :] -= lower @ result[nodes]
        result[:core] /= self._roots
        if self._plan.n_core:
            result[core:] = solve_lower(self._core, result[core:], transpose=transpose)
        for nodes, upper, _ in self._multipliers[::-1] if transpose else ():
            result[nodes] -= upper @ result[nodes.stop :]
        return result

    @cached_property
    def inverse(self) -> Array:
        """By Takahashi's recursion, from the core outwards."""
        plan, values, inverse = self._plan, self._values, np.empty(len(self._values))
        if plan.n_core:
            inverse[plan.core_start :] = lapack.dpotri(self._core, lower=1)[0].T.ravel()
        for step in plan.rounds[::-1]:
            ratios, known, n = values[step.entries], inverse[step.targets], len(step.owners)
            column = -np.bincount(step.first, known * ratios[step.second], n)
            known *= step.first != step.second
            inverse[step.entries] = column - np.bincount(step.second, known * ratios[step.first], n)
            explained = np.bincount(
                step.owners, ratios * inverse[step.entries], len(values[step.nodes])
            )
            inverse[step.nodes] = 1 / values[step.nodes] - explained
        return inverse
