"""Checks on a model's data, made when it is built so that no fit starts on bad input."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from boss_asktell._base.checks import as_floats
from boss_asktell._base.labels import row_labels, warn_if_unaligned
from boss_asktell._base.types import Array, Mask

Matrix = Any  # a NumPy array or a SciPy sparse array


class Indexed:
    """A part of a model, which remembers the pandas index of its rows for `LGM` to compare."""

    _row_labels: Any = None

    def _note_rows(self, **values: Any) -> None:
        labels = {name: row_labels(value) for name, value in values.items()}
        if known := [index for index in labels.values() if index is not None]:
            warn_if_unaligned(labels)
            vars(self)["_row_labels"] = known[0]


def refuse(bad: Mask, values: Array, name: str, mend: str) -> None:
    if bad.any():
        first = tuple(np.argwhere(bad)[0])
        others = f" and {bad.sum() - 1} more like it" if bad.sum() > 1 else ""
        shown = "NaN" if np.isnan(values[first]) else f"{values[first]:g}"
        raise ValueError(f"{name} has {shown} in row {first[0]}{others}. {mend}")


def vector(value: Any, name: str, *, allow_nan: bool = False) -> Array:
    values = np.atleast_1d(as_floats(value, name))
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1 or not len(values):
        raise ValueError(
            f"{name} must hold one number a row, shape (n,); got shape {values.shape}."
        )
    bad = np.isinf(values) if allow_nan else ~np.isfinite(values)
    refuse(bad, values, name, "Fill in or drop such rows.")
    return values


def per_row(value: Any, name: str, n_rows: int) -> Array:
    """A vector of n_rows, from that or from one number."""
    values = vector(value, name)
    if np.ndim(value) == 0:
        return np.full(n_rows, values[0])
    if len(values) != n_rows:
        raise ValueError(
            f"{name} has length {len(values)}, but there are {n_rows} rows. Give one a row."
        )
    return values


def whole_counts(values: Array, name: str) -> Array:
    refuse(values < 0, values, name, "Counts cannot be negative.")
    refuse(values % 1 > 0, values, name, "Counts must be whole numbers.")
    return values


def matrix(value: Any, name: str) -> Matrix:
    """(n, p), dense or CSR; a vector is one column."""
    if sparse.issparse(value):
        result = sparse.csr_array(value, dtype=float, copy=True)
        result.sum_duplicates()
        if not np.isfinite(result.data).all():
            raise ValueError(f"{name} has NaN or infinite entries. Fill in or drop such rows.")
        return result
    values = as_floats(value, name)
    if values.ndim not in (1, 2) or not values.size:
        raise ValueError(f"{name} must have shape (n,) or (n, p); got shape {values.shape}.")
    refuse(~np.isfinite(values), values, name, "Fill in or drop such rows.")
    return values.reshape(len(values), -1)


def coordinates(value: Any, name: str) -> Array:
    values = as_floats(value, name)
    if values.ndim != 2 or values.shape[1] != 2:
        raise ValueError(f"{name} must have shape (n, 2); got shape {values.shape}.")
    refuse(~np.isfinite(values), values, name, "Fill in or drop such rows.")
    return values


def to_dense(value: Matrix) -> Array:
    return np.asarray(value.toarray() if sparse.issparse(value) else value)
