"""What a set of columns spans."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg

from boss_asktell._base.types import Array, Indices, Mask

ALIASED = 1e-10  # of a column: what the earlier ones leave is only rounding
_BATCH = 64  # columns whose part in the basis is taken out together


def root_mean_square(values: Array, axis: int | None = None) -> Any:
    top = np.abs(values).max(axis=axis, initial=1e-300)  # squares could overflow
    return top * np.sqrt(np.mean((values / top) ** 2, axis=axis))


def independent(columns: Array, sizes: Array | None = None) -> Indices:
    """Those that add to the earlier ones: more than rounding, at their own or the given sizes."""
    n, width = columns.shape
    unit = columns / (
        np.sqrt(n) * (root_mean_square(columns, 0) if sizes is None else sizes) + 1e-300
    )
    if width <= n and (np.abs(np.diagonal(np.linalg.qr(unit, "r"))) >= ALIASED).all():
        return np.arange(width)
    basis, kept = np.empty((min(n, width), n)), list[int]()
    for start in range(0, width, _BATCH):
        known = len(kept)
        batch = remainder(basis[:known].T, unit[:, start : start + _BATCH])
        for j in np.flatnonzero(np.linalg.norm(batch, axis=0) >= ALIASED).tolist():
            rest = remainder(basis[known : len(kept)].T, batch[:, j])
            if (size := np.linalg.norm(rest)) >= ALIASED and len(kept) < n:
                basis[len(kept)] = rest / size
                kept.append(start + j)
    return np.array(kept, dtype=np.intp)


def remainder(basis: Array, columns: Array) -> Array:
    """Less their part in an orthonormal basis. It is taken out twice, against rounding."""
    for _ in range(2):
        columns = columns - basis @ (basis.T @ columns)
    return columns


def orthonormal(columns: Array) -> tuple[Indices, Array, Array]:
    """The columns that add something, Z with columns of size 1, and T with Z = those @ T."""
    kept, n = independent(columns), len(columns)
    sizes = root_mean_square(columns[:, kept], 0) + 1e-300
    q, r = np.linalg.qr(columns[:, kept] / sizes / np.sqrt(n))
    signs = np.sign(r.diagonal())
    return kept, q * signs * np.sqrt(n), linalg.solve_triangular(r, np.diag(signs)) / sizes[:, None]


def spans(columns: Array, others: Array) -> bool:
    return bool((independent(np.hstack([columns, others])) < columns.shape[1]).all())


def beyond(data: Array, rows: Array) -> Mask:
    """The new rows that are no combination of the data's rows."""
    kept, basis, to_basis = orthonormal(data)
    if not len(lost := np.setdiff1d(range(data.shape[1]), kept)):
        return np.zeros(len(rows), dtype=bool)
    links = to_basis @ (basis.T @ data[:, lost]) / len(data)
    sizes = (
        np.abs(rows[:, kept]) @ np.abs(links)
        + np.abs(rows[:, lost])
        + root_mean_square(data[:, lost], 0)
    )
    return np.asarray((np.abs(rows[:, kept] @ links - rows[:, lost]) > 1e-6 * sizes).any(axis=1))
