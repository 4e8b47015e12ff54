"""Read a graph of neighbours in the forms that people hold it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from boss_asktell._base.doubts import Doubt, issue

from .._checks import Matrix, matrix
from .._levels import encode, in_order, read_labels

_FORMS = (
    "neighbours must be a symmetric matrix, a mapping from each area to its neighbours, a list of "
    "each area's neighbours (counted from 0), or pairs of areas"
)


def _links(pairs: Sequence[Sequence[Any]], levels: Sequence[Any]) -> Matrix:
    if not len(pairs):
        raise ValueError("neighbours links no two areas. Use IID for independent effects.")
    mend = "Give it an entry of its own; a list counts from 0."
    i, j = (encode(list(ends), levels, "neighbours", mend) for ends in zip(*pairs, strict=True))
    return sparse.csr_array(sparse.coo_array((np.ones(len(i)), (i, j)), (len(levels),) * 2)).sign()


def _from_lists(lists: Mapping[Any, Any]) -> tuple[tuple[Any, ...], Matrix]:
    levels = tuple(read_labels(list(lists), "neighbours"))
    return levels, _links([(a, b) for a, others in lists.items() for b in others], levels)


def _from_pairs(pairs: Any, areas: list[Any]) -> tuple[tuple[Any, ...], Matrix]:
    pairs = np.asarray(pairs, dtype=object)
    linked = set(read_labels(pairs.ravel(), "neighbours"))
    if (islands := set(areas) - linked) and (empty := linked - set(areas)):
        finding = (
            f"The area {in_order(islands)[0]!r} has no neighbours, and {in_order(empty)[0]!r} no "
            "data."
        )
        mend = "Check that areas and neighbours use the same labels."
        issue(Doubt("island", finding, mend), stacklevel=5)
    links = _links(pairs.tolist(), levels := in_order([*linked, *areas]))
    return levels, (links + links.T).sign()


def _from_matrix(weights: Any) -> tuple[tuple[Any, ...], Matrix]:
    if not hasattr(weights, "columns"):
        return tuple(range(np.shape(weights)[0])), sparse.csr_array(matrix(weights, "neighbours"))
    if set(weights.columns) == set(weights.index):
        weights = weights.loc[weights.columns]
    # A CSV's header is text, whatever its index is; and an index from 0 may be no labels at all.
    unlabelled = type(weights.index).__name__ == "RangeIndex"
    levels = read_labels(weights.columns if unlabelled else weights.index, "neighbours")
    return tuple(levels), sparse.csr_array(matrix(weights, "neighbours"))


def _read(neighbours: Any, areas: list[Any]) -> tuple[tuple[Any, ...], Matrix]:
    if isinstance(neighbours, Mapping):
        return _from_lists(neighbours)
    if isinstance(neighbours, list | tuple):
        if not all(np.iterable(row) and not isinstance(row, str) for row in neighbours):
            raise ValueError(f"{_FORMS}.")
        shape = (len(neighbours), *set(map(len, neighbours)))
        mutual = all(
            j in range(shape[0]) and j != i and i in neighbours[int(j)]
            for i, others in enumerate(neighbours)
            for j in others
        )
        if mutual or shape[1:] not in ((2,), shape[:1]):
            return _from_lists(dict(enumerate(neighbours)))
    else:
        shape = np.shape(neighbours)
    if len(shape) != 2 or shape[1] not in (2, shape[0]):
        raise ValueError(f"{_FORMS}; got shape {shape}.")
    is_matrix = shape[1] > 2 or sparse.issparse(neighbours)
    if is_matrix or np.array_equal(neighbours, [[0, 1], [1, 0]]):
        return _from_matrix(neighbours)
    return _from_pairs(neighbours, areas)


def read_graph(neighbours: Any, areas: Any) -> tuple[tuple[Any, ...], Matrix]:
    """The areas' labels, and the symmetric (m, m) weights between them, with no diagonal."""
    levels, weights = _read(neighbours, read_labels(areas, "areas"))
    weights = sparse.csr_array(weights - sparse.diags_array(weights.diagonal()))
    weights.eliminate_zeros()
    if not weights.nnz or weights.data.min() < 0:
        raise ValueError("neighbours must link some areas, and have no negative weight.")
    if (lopsided := sparse.coo_array(abs(weights - weights.T) > 1e-8 * weights.max())).nnz:
        a, b = levels[lopsided.row[0]], levels[lopsided.col[0]]
        raise ValueError(
            f"neighbours is not symmetric between {a!r} and {b!r}. List each link both ways, and "
            "do not divide the rows by their sums."
        )
    return levels, weights
