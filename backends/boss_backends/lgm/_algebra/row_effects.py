"""Eliminate an effect with one level a row, which only changes the curvature: w q / (w + q)."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from boss_asktell._base.types import Array, Indices

from .._checks import Matrix
from .layout import Precision
from .protocols import Factor, System


class RowEffectSystem:
    """The last n latent values are the effects; `codes[i]` is that of row i."""

    def __init__(self, inner: System, design: Matrix, codes: Indices) -> None:
        self.inner, self.design, self.codes = inner, design, codes
        self.n_inner: int = design.shape[1]
        self.cost = inner.cost
        self.row_of = np.argsort(codes)

    def times(self, u: Array) -> Array:
        return self.inner.times(u[: self.n_inner]) + u[self.n_inner :][self.codes]

    def transposed(self, r: Array) -> Array:
        return np.concatenate([self.inner.transposed(r), r[self.row_of]])

    def factor(self, precision: Precision, curvature: Array) -> Factor:
        return _RowEffectFactor(self, precision, curvature)


class _RowEffectFactor:
    """Given the rest v, effect i is Gaussian with mean -pull_i (A v)_i and variance `_spread`_i."""

    def __init__(self, system: RowEffectSystem, precision: Precision, curvature: Array) -> None:
        self._system = system
        own = precision.diagonal[system.n_inner :][system.codes]
        self._spread = 1 / (curvature + own)
        self._pull = curvature * self._spread
        rest = Precision(precision.diagonal[: system.n_inner], precision.linked, 0.0)
        self._inner = system.inner.factor(rest, own * self._pull)
        self.log_det = self._inner.log_det - float(np.log(self._spread).sum())

    def _complete(self, rest: Array, own: Array) -> Array:
        effects = own - (self._pull * self._system.inner.times(rest).T).T
        return np.concatenate([rest, effects[self._system.row_of]])

    def solve(self, right: Array) -> Array:
        system = self._system
        own = right[system.n_inner :][system.codes].T
        rest = self._inner.solve(
            right[: system.n_inner] - system.inner.transposed((self._pull * own).T)
        )
        return self._complete(rest, (self._spread * own).T)

    def covariances(self, rows: Indices, columns: Indices) -> Array:
        system = self._system
        own, result = rows >= system.n_inner, np.empty(len(rows))
        result[~own] = self._inner.covariances(rows[~own], columns[~own])
        if own.any():
            variances = self._spread + self._pull**2 * self._inner.predictor_variances()
            result[own] = variances[system.row_of[rows[own] - system.n_inner]]
        return result

    def variances(self, rows: Matrix) -> Array:
        system, rows = self._system, sparse.csr_array(rows)
        own = rows[:, system.n_inner + system.codes]
        rest = rows[:, : system.n_inner] - own @ sparse.diags_array(self._pull) @ system.design
        return np.asarray(self._inner.variances(rest) + own.power(2) @ self._spread)

    def predictor_variances(self) -> Array:
        return self._spread + (1 - self._pull) ** 2 * self._inner.predictor_variances()

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        own = rng.standard_normal((len(self._spread), n)) * np.sqrt(self._spread)[:, None]
        return self._complete(self._inner.draw(n, rng), own)
