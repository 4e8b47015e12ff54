"""Order a sparse symmetric matrix as a narrow band with a dense border."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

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


def band_log_determinant(base: Matrix) -> Callable[[Array], float]:
    """The function from a vector d to log det(base + diag(d))."""
    order, width = narrowest_order(base)
    lower = sparse.coo_array(sparse.tril(base[order][:, order]))

    def log_determinant(diagonal: Array) -> float:
        band = np.zeros((width + 1, len(order)), order="F")
        band[lower.row - lower.col, lower.col] = lower.data
        band[0] += diagonal[order]
        return 2 * float(np.log(band_cholesky(band)[0]).sum())

    return log_determinant
