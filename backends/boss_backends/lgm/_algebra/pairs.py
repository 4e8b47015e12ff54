"""Every pair of entries within a row of a sparse matrix: the terms of its quadratic forms."""

from __future__ import annotations

import numpy as np

from boss_asktell._base.memory import require_memory
from boss_asktell._base.types import Indices

from .._checks import Matrix


def row_pairs(matrix: Matrix) -> tuple[Indices, Indices, Indices]:
    """The row of each pair, and its two places in the CSR data. An entry pairs with itself too."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    partners = np.arange(matrix.nnz) - matrix.indptr[rows] + 1
    require_memory(8.0 * partners.sum(), "This sparse design", "Pass it as a dense array.")
    first = np.repeat(np.arange(matrix.nnz), partners)
    second = first - (np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners))
    return rows[first], first, second
