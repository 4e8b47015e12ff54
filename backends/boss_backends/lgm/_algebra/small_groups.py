"""Many matrices together, each with a small block for every group and a small dense border."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from boss_asktell._base.types import Array, Indices

from .layout import Layout

_WIDEST = 12  # latent values that one row may depend on; the work grows as the cube of that


@attrs.frozen(eq=False)
class SmallGroups:
    """A row depends on its own group's q latent values, and on the b of the border.

    Latent vectors are held by slot, as (q + b, m, groups); the border's are the same in every
    group.
    """

    layout: Layout
    places: Indices  # (q + b, groups), in the latent vector. An empty slot has the place after it.
    q: int
    groups: Indices  # (n,), of each row
    design: Array  # (K, q + b, n): of each predictor, by slot

    @classmethod
    def of(cls, layout: Layout, design: sparse.csr_array, n: int) -> SmallGroups | None:
        """From the predictors' (K n, p) design. None if the model has no such structure."""
        p, entries, border = layout.size, design.tocoo(), np.array(layout.all_listed, dtype=int)
        is_local = ~np.isin(entries.col, border)
        starts = np.append(entries.row[is_local] % n + p, layout.rows)
        ends = np.append(entries.col[is_local], layout.columns)
        graph = sparse.coo_array((np.ones(len(starts)), (starts, ends)), (p + n, p + n))
        labels = connected_components(graph, directed=False)[1]
        local = np.setdiff1d(range(p), border)
        known, codes, counts = np.unique(labels[local], return_inverse=True, return_counts=True)
        if (q := int(counts.max(initial=0))) + len(border) > _WIDEST or np.isin(
            border, layout.rows
        ).any():
            return None
        order, slots = np.argsort(codes, kind="stable"), np.zeros(p, dtype=int)
        slots[local[order]] = np.arange(len(local)) - np.repeat(np.cumsum(counts) - counts, counts)
        slots[border] = q + np.arange(len(border))
        places = np.full((q + len(border), max(len(known), 1)), p)
        places[slots[local], codes], places[q:] = local, border[:, None]
        by_slot = np.zeros((design.shape[0] // n, len(places), n))
        by_slot[entries.row // n, slots[entries.col], entries.row % n] = entries.data
        groups = np.searchsorted(known, labels[p:]).clip(max=places.shape[1] - 1)
        return cls(layout, places, q, groups, by_slot)

    def by_slot(self, latent: Array) -> Array:
        """From (m, p)."""
        return np.pad(latent, ((0, 0), (0, 1)))[:, self.places].swapaxes(0, 1)

    def whole(self, values: Array) -> Array:
        """The inverse of `by_slot`."""
        latent = np.zeros((values.shape[1], self.layout.size + 1))
        latent[:, self.places] = values.swapaxes(0, 1)
        return latent[:, :-1]

    def priors(self, thetas: Array) -> tuple[Array, Array]:
        """The precisions (r, r, m, groups), which sum to the border's over groups; and the log
        dets.
        """
        layout, (r, n_groups) = self.layout, self.places.shape
        diagonals = np.pad(
            layout.base * np.exp(thetas @ layout.groups), ((0, 0), (0, 1)), constant_values=1
        )
        found = np.zeros((r, r, len(thetas), n_groups))
        found[range(r), range(r)] = diagonals[:, self.places].swapaxes(0, 1)
        found[self.q :, self.q :] /= n_groups
        if not layout.linked:
            return found, layout.precision(0 * thetas[0]).log_det + thetas @ layout.group_sizes
        each = list(map(layout.precision, thetas))
        slots, groups = np.zeros((2, layout.size + 1), dtype=int)
        slots[self.places], groups[self.places] = np.indices(self.places.shape)
        where: Any = slots[layout.rows], slots[layout.columns], slice(None), groups[layout.rows]
        np.add.at(found, where, np.transpose([own.linked for own in each]))
        return found, np.array([own.log_det for own in each])

    def coloured(self, eliminated: Array, white: Array) -> Array:
        """(q, ..., m, groups) moves of the groups' own values, given the border, from white ones.

        `eliminated` is what `solved` leaves of the matrices.
        """
        moves = white * np.sqrt(eliminated[range(self.q), range(self.q)])[:, None]
        for i in reversed(range(self.q)):
            moves[i] -= (eliminated[i, i + 1 : self.q, None] * moves[i + 1 :]).sum(axis=0)
            moves[i] /= eliminated[i, i]
        return np.asarray(moves)

    def solved(self, matrices: Array, right: Array) -> tuple[Array, Array]:
        """From (r, r, m, groups) upper triangles and (r, m, groups), both of which it overwrites:
        the solutions by slot, and the (m,) log determinants. NaN if one is not positive definite.
        """
        r, q, log_dets = len(right), self.q, np.zeros(right.shape[1])
        for i in range(r):
            if i == q:  # each group has left its share of the border's Schur complement
                matrices[q:, q:] = matrices[q:, q:].sum(axis=-1, keepdims=True)
                right[q:] = right[q:].sum(axis=-1, keepdims=True)
            log_dets += np.log(matrices[i, i] if i < q else matrices[i, i, :, :1]).sum(axis=-1)
            for j in range(i + 1, r):
                factors = matrices[i, j] / matrices[i, i]
                matrices[j, j:] -= factors * matrices[i, j:]
                right[j] -= factors * right[i]
        for i in reversed(range(r)):
            right[i] -= (matrices[i, i + 1 :] * right[i + 1 :]).sum(axis=0)
            right[i] /= matrices[i, i]
        return right, log_dets
