"""The algebra of several predictors a row, whose designs stand one below another."""

from __future__ import annotations

import weakref
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from boss_asktell._base.types import Array

from .._checks import Matrix, to_dense
from .._curve import Predictors
from .._terms.protocol import Term, prior_mean
from .bordered import BorderedSystem
from .dense import DenseSystem
from .layout import Hyperparameters, Layout
from .small_groups import SmallGroups

_DENSE = 1.5e6  # operations of a factorisation, up to which no structure pays
_last: weakref.WeakKeyDictionary[Any, tuple[list[Any], Stacked]] = weakref.WeakKeyDictionary()


def row_blocks(values: Array) -> Matrix:
    """(K n, K n), from each row's (K, K) block of curvature."""
    k, _, n = values.shape
    columns = np.tile((np.arange(n)[:, None] + n * np.arange(k)).ravel(), k)
    entries = values.transpose(0, 2, 1).ravel()
    return sparse.csr_array((entries, columns, k * np.arange(k * n + 1)), (k * n, k * n))


class Stacked:
    def __init__(self, likelihood: Any, terms: Mapping[str, Term], predictors: Predictors) -> None:
        self.layout = Layout(terms, Hyperparameters(likelihood, terms))
        self.shape = k, n = len(predictors.designs), predictors.n_rows
        stacked, blocks = predictors.stacked(), []
        is_dense = n * self.layout.size**2 < _DENSE or not any(t._sparse for t in terms.values())
        for name, term in terms.items():
            block = stacked.get(name, np.zeros((k * n, 0)))
            if term._sparse and not is_dense:  # new levels, which no data touch, come last
                block = sparse.csr_array(block, copy=True)
                block.resize((k * n, term._shape[1]))
            else:
                block = np.pad(to_dense(block), ((0, 0), (0, term._shape[1] - block.shape[1])))
            blocks.append(block)
        self.offset = np.zeros(k * n) + prior_mean(terms, stacked)
        self.system: DenseSystem | BorderedSystem
        self.design: Matrix
        if is_dense:
            self.design = np.hstack(blocks)
            self.system = DenseSystem(self.design, self.layout)
        else:
            self.design = sparse.hstack(list(map(sparse.csr_array, blocks)), format="csr")
            self.system = BorderedSystem(blocks, self.layout, row_blocks(np.ones((k, k, n))))

    @classmethod
    def of(cls, likelihood: Any, terms: Mapping[str, Term], predictors: Predictors) -> Stacked:
        """Where alpha is only in the curve, every alpha has the same. So the last is kept."""
        parts = [*terms.values(), *(x for own in predictors.designs for x in (None, *own.values()))]
        before, found = _last.get(likelihood, ([], None))
        if found is None or list(map(id, before)) != list(map(id, parts)):
            _last.clear()
            _last[likelihood] = parts, (found := cls(likelihood, terms, predictors))
        return found

    @cached_property
    def small_groups(self) -> SmallGroups | None:
        return SmallGroups.of(self.layout, sparse.csr_array(self.design), self.shape[1])
