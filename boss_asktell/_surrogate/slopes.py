"""Derivatives as observations of a GP, in the coordinates s and with the scale a of `model`.

A row observes a (w F + v . grad F) at its point, for F the GP before it is scaled: a value has
w = 1 and v = 0. With k_(r+1) = -2 d k_r / d |s - s'|^2, A = v . (s - s') and B = v' . (s - s'),

    covariance = k_0 w w' + k_1 (w B - w' A + v . v') - k_2 A B
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np
from scipy import sparse

from .._base.types import Array, Indices
from .settings import upper_pairs


def through_products(to_products: Array, s: Array) -> Array:
    """(n, d): the gradient of a weighted sum of the products s_i s_j."""
    (i, j), axes = upper_pairs(s.shape[1], 0), np.eye(s.shape[1])
    return np.asarray(to_products * s[:, j] @ axes[i] + to_products * s[:, i] @ axes[j])


@attrs.frozen(eq=False, slots=False)
class JointKernel:
    """The n values, then the m derivatives. Each k_r is given between points, times a a'."""

    coordinates: Array  # (n, d), s
    owners: Indices  # (m,), the point of each derivative
    levels: Array  # (m,), w: the derivative of log a
    moves: Array  # (m, d), v: that of s

    @property
    def n_orders(self) -> int:
        return 3 if len(self.owners) else 1

    @cached_property
    def _all(self) -> tuple[Indices, Array, Array]:
        n = len(self.coordinates)
        return (
            np.append(np.arange(n), self.owners),
            np.append(np.ones(n), self.levels),
            np.vstack([0 * self.coordinates, self.moves]),
        )

    @cached_property
    def _along(self) -> Array:
        """A, between rows. B is minus its transpose."""
        (owners, _, v), s = self._all, self.coordinates
        return np.asarray((v * s[owners]).sum(axis=1)[:, None] - v @ s[owners].T)

    @cached_property
    def _weights(self) -> list[Array]:
        (_, w, v), a = self._all, self._along
        mixed = a * w
        return [np.outer(w, w), v @ v.T - mixed - mixed.T, a * a.T]

    def _spread(self, between_points: Array) -> Array:
        return between_points.take(self._all[0], axis=1).take(self._all[0], axis=0)

    def covariance(self, k: Sequence[Array]) -> Array:
        if not len(self.owners):
            return k[0]
        return np.asarray(sum(self._spread(k[r]) * self._weights[r] for r in range(3)))

    def cross(self, new: Array, k: Sequence[Array]) -> Array:
        """Of the values at new coordinates with the rows."""
        if not len(self.owners):
            return k[0]
        b = new @ self.moves.T - (self.moves * self.coordinates[self.owners]).sum(axis=1)
        b *= k[1].take(self.owners, axis=1)
        b += k[0].take(self.owners, axis=1) * self.levels
        return np.hstack([k[0], b])

    def _turned(self, scale: Array) -> Array:
        """a times the derivatives of s and of its products."""
        s, v = self.coordinates[self.owners], self.moves * scale[self.owners, None]
        i, j = upper_pairs(s.shape[1], 0)
        return np.hstack([v, v[:, i] * s[:, j] + v[:, j] * s[:, i]])

    def basis(self, of_values: Array) -> Array:
        """The trend's, from its columns at the points: 1, log a, a, and a times the rest."""
        if not len(self.owners):
            return of_values
        own = of_values[self.owners] * self.levels[:, None]
        own[:, 0], own[:, 1] = 0, self.levels
        own[:, 3:] += self._turned(of_values[:, 2])
        return np.vstack([of_values, own])

    def backwards(
        self, sensitivity: Array, to_basis: Array, k: Sequence[Array], basis: Array
    ) -> tuple[list[Array], Array, Array, Array]:
        """Carry a regression's sensitivities back from rows to points.

        Gives those to each k_r and to the points' `basis`; then what is left, to s and v stacked
        (n + m, d), and to log a and w stacked (n + m,).
        """
        s, (owners, w, v) = self.coordinates, self._all
        n, d = s.shape
        if not len(self.owners):
            return [sensitivity], to_basis, np.zeros((n, d)), np.zeros(n)
        gather = sparse.csr_array((np.ones(len(owners)), (owners, np.arange(len(owners)))))
        to_k = [gather @ (gather @ (sensitivity * part)).T for part in self._weights]
        zeroth, first, second = (sensitivity * self._spread(k[r]) for r in range(3))
        to_along = second * self._along.T - first * w
        to_w = zeroth @ w - np.einsum("ij,ij->i", first, self._along.T)
        totals = to_along.sum(axis=1)[:, None]
        to_v = totals * s[owners] - to_along @ s[owners] + first @ v
        to_s, to_log_scale = totals * v - to_along.T @ v, np.zeros(len(owners))

        own, scale = to_basis[n:], basis[self.owners, 2:3]
        to_w[n:] += own[:, 1] + np.einsum("ij,ij->i", own[:, 2:], basis[self.owners, 2:])
        to_v[n:] += scale * (own[:, 3 : 3 + d] + through_products(own[:, 3 + d :], s[self.owners]))
        to_s[n:] += scale * through_products(own[:, 3 + d :], self.moves)
        to_log_scale[n:] = np.einsum("ij,ij->i", own[:, 3:], self._turned(basis[:, 2]))
        to_points = gather @ (to_basis * w[:, None])
        to_points[:, :2] = to_basis[:n, :2]
        return (
            to_k,
            to_points,
            np.vstack([gather @ to_s, to_v[n:]]),
            np.append(gather @ to_log_scale, to_w[n:]),
        )
