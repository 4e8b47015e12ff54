"""Order a sparse symmetric matrix as a narrow band with a dense border."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from boss_asktell._base.memory import require_memory
from boss_asktell._base.types import Array, Indices

from ._checks import Matrix


def narrowest_order(pattern: Matrix) -> tuple[Indices, int]:
    """The given order or reverse Cuthill-McKee, whichever is narrower; and its bandwidth."""
    entries = sparse.coo_array(pattern)

    def measured(order: Indices) -> tuple[Indices, int]:
        position = np.argsort(order)
        return order, int(np.abs(position[entries.row] - position[entries.col]).max(initial=0))

    reordered = reverse_cuthill_mckee(sparse.csr_matrix(pattern), symmetric_mode=True)
    orders = (np.arange(pattern.shape[0]), reordered.astype(np.intp))
    return min(map(measured, orders), key=lambda option: option[1])


def split_band(pattern: Matrix, n_dense: int) -> tuple[Indices, int]:
    """The nodes that go in the band, in order, and the bandwidth.

    A node linked to many others, such as a level of a crossed factor, would widen the whole
    band. It joins the `n_dense` others in the border if that makes the factorisation cheaper.
    """
    degrees = np.diff(pattern.indptr)
    limits = {degrees.max()} | {
        degrees[degrees <= r * np.median(degrees)].max() for r in (16, 4, 1.5)
    }

    def split(limit: int) -> tuple[float, Indices, int]:
        kept = np.flatnonzero(degrees <= limit)
        order, width = narrowest_order(pattern[kept][:, kept])
        border = n_dense + len(degrees) - len(kept)
        return len(kept) * float(width + border) ** 2 + border**3 / 3, kept[order], width

    return min(map(split, sorted(limits)), key=lambda option: option[0])[1:]


def band_cholesky(band: Array) -> Array:
    """In LAPACK's lower band storage, where entry (i, j) is at [i - j, j]. It overwrites `band`."""
    factor, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
    if failed:
        raise np.linalg.LinAlgError("the precision matrix is not positive definite")
    return np.asarray(factor)


def as_band(matrix: Matrix) -> tuple[Indices, Array]:
    """A narrow order, and the matrix in that order in band storage."""
    order, width = narrowest_order(matrix)
    lower = sparse.coo_array(sparse.tril(matrix[order][:, order]))
    require_memory(3.0 * width * len(order), f"A graph of {len(order):,} nodes", "Use fewer.")
    band = np.zeros((width + 1, len(order)), order="F")
    band[lower.row - lower.col, lower.col] = lower.data
    return order, band


def band_log_determinant(base: Matrix) -> Callable[[Array], float]:
    """The function from a vector d to log det(base + diag(d))."""
    order, stored = as_band(base)

    def log_determinant(diagonal: Array) -> float:
        band = stored.copy(order="F")
        band[0] += diagonal[order]
        return 2 * float(np.log(band_cholesky(band)[0]).sum())

    return log_determinant


def selected_inverse(factor: Array) -> Array:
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
