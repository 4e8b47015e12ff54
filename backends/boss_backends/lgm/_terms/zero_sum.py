"""Intrinsic priors that sum to zero, with no constraint to impose and nothing dense.

Let z hold one flow for each edge of a spanning tree, and u = D z what each node is left with. Then
u sums to zero, and every such u has one z. If u has the intrinsic precision R, z has D' R D.
"""

from __future__ import annotations

import attrs
import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded
from scipy.sparse import csgraph

from boss_asktell._base.types import Array

from .._bands import as_band, band_cholesky, selected_inverse
from .._checks import Matrix


@attrs.frozen(eq=False)
class ZeroSum:
    """u = basis @ z, where the typical variance of u is 1."""

    basis: Matrix  # (m, p)
    precision: Matrix  # (p, p), of z, in COO form
    log_det: float


def _variances(structure: Matrix) -> tuple[Array, float]:
    """The diagonal of its pseudo-inverse, and the log determinant of it less a row and column."""
    m, (order, band) = structure.shape[0], as_band(structure[1:, 1:])
    factor, pinned = band_cholesky(band), np.zeros((2, m))
    pinned[0, order + 1] = selected_inverse(factor)[0]
    pinned[1, order + 1] = cho_solve_banded((factor, True), np.full(m - 1, 1 / m))
    return pinned[0] - 2 * pinned[1] + pinned[1].mean(), 2 * float(np.log(factor[0]).sum())


def on_connected(structure: Matrix, links: Matrix) -> ZeroSum:
    """For a structure that only a constant escapes. `links` are the edges that the tree may use.

    It is scaled so that the geometric mean of the variances is 1 (Sørbye and Rue, 2014).
    """
    m = structure.shape[0]
    variances, log_minor = _variances(structure)
    # A root in the middle keeps the flows short, and so D' R D well conditioned.
    order, parents = csgraph.breadth_first_order(sparse.csr_matrix(links), np.argmin(variances))
    ends = np.column_stack([order[1:], parents[order[1:]]])[np.argsort(order[1:])].ravel()
    basis = sparse.csr_array((np.tile([1.0, -1.0], m - 1), (ends, np.repeat(range(m - 1), 2))))
    log_scale = float(np.log(variances).mean())
    precision = sparse.coo_array(np.exp(log_scale) * basis.T @ structure @ basis)
    return ZeroSum(basis, precision, log_minor + 2 * np.log(m) + (m - 1) * log_scale)


def on_graph(weights: Matrix) -> ZeroSum:
    """Besag's prior on each connected part, and N(0, 1) on each island."""
    part = csgraph.connected_components(sparse.csr_matrix(weights))[1]
    part = np.where(np.diff(weights.indptr) > 0, part, -1)
    pieces = []
    for label in np.unique(part):
        nodes = np.flatnonzero(part == label)
        links, one = weights[nodes][:, nodes], sparse.eye_array(len(nodes))
        structure = sparse.csr_array(sparse.diags_array(links.sum(axis=1)) - links)
        pieces.append(ZeroSum(one, one, 0.0) if label < 0 else on_connected(structure, links))
    basis = sparse.csr_array(sparse.block_diag([piece.basis for piece in pieces]))
    return ZeroSum(
        basis[np.argsort(np.argsort(part, kind="stable"))],
        sparse.coo_array(sparse.block_diag([piece.precision for piece in pieces])),
        sum(piece.log_det for piece in pieces),
    )
