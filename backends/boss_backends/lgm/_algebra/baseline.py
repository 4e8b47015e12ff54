"""Make the dense Hessian of a partial likelihood sparse, by one more variable for each slot.

With a_k the change in the log cumulative hazard up to slot k, the rows are Poisson in eta + a, and
a is a random walk. Integrating a out again gives H. A late entry is a row of negative weight.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import attrs
import numpy as np
from scipy import sparse

from boss_asktell._base.types import Array, Indices

from .._checks import Matrix
from .._risk_sets import RiskCurvature, RiskSets
from .layout import Precision
from .protocols import Pattern, System


@attrs.define(eq=False)
class _Extended:
    size: int
    rows: Indices
    columns: Indices


class BaselineSystem:
    def __init__(
        self,
        blocks: list[Matrix],
        prior: Pattern,
        sets: RiskSets,
        build: Callable[[list[Matrix], Pattern], System],
    ) -> None:
        self.sets, self.size, self.n_slots = sets, prior.size, len(sets.strata)
        self._blocks, n, late = blocks, len(sets.stop), np.flatnonzero(sets.start >= 0)
        self.owners = np.append(np.arange(n), late)
        self.slots = np.append(sets.stop, sets.start[late])
        self.signs = np.repeat([1.0, -1.0], [n, len(late)])
        first, self.time_of = np.unique(sets.first, return_inverse=True)
        last = np.unique(sets.last)
        before = np.where(
            (first > 0) & (sets.strata[first - 1] == sets.strata[first]), first - 1, -1
        )
        # Each event time links three slots: the one before it, its first and its last.
        self.triples = np.column_stack([before, first, last])
        i, j = np.broadcast_arrays(self.triples[:, :, None], self.triples[:, None])
        self.present = (i >= 0) & (j >= 0)
        keys, self.entries = np.unique((i * self.n_slots + j)[self.present], return_inverse=True)
        self.rows, self.columns = (part + self.size for part in np.divmod(keys, self.n_slots))
        used = np.flatnonzero(self.slots >= 0)
        baseline = sparse.csr_array(
            (np.ones(len(used)), (used, self.slots[used])), (len(self.slots), self.n_slots)
        )
        self.inner = build(
            [*(block[self.owners] for block in blocks), baseline],
            _Extended(
                self.size + self.n_slots,
                np.append(prior.rows, self.rows),
                np.append(prior.columns, self.columns),
            ),
        )
        self.cost = self.inner.cost

    @cached_property
    def design(self) -> Matrix:
        return sparse.hstack([sparse.csr_array(block) for block in self._blocks], format="csr")

    def padded(self, u: Array) -> Array:
        return np.concatenate([u, np.zeros((self.n_slots, *u.shape[1:]))])

    def times(self, u: Array) -> Array:
        return self.inner.times(self.padded(u))[: len(self.sets.stop)]

    def transposed(self, r: Array) -> Array:
        return self.inner.transposed(np.pad(r, (0, len(self.owners) - len(r))))[: self.size]

    def factor(self, precision: Precision, curvature: RiskCurvature) -> BaselineFactor:
        return BaselineFactor(self, precision, curvature)


class BaselineFactor:
    def __init__(
        self, system: BaselineSystem, precision: Precision, curvature: RiskCurvature
    ) -> None:
        self._system, self._curvature, sets = system, curvature, system.sets
        cumulative, tied = curvature.cumulative, system.triples[:, 1] != system.triples[:, 2]
        scale = cumulative[system.triples[:, 2]]
        # An event adds to its time's two increments of the hazard, taken relative to the whole.
        self._loads = np.column_stack([1 - sets.discount, sets.discount])
        self._loads /= (curvature.totals * scale[system.time_of])[:, None]
        spread = np.zeros((len(scale), 2, 2))
        counted = sets.counts[:, None] * self._loads
        np.add.at(spread, system.time_of, counted[:, :, None] * self._loads[:, None])
        spread[~tied, 1, 1] = 1  # a stand-in for the increment that it lacks
        (aa, ab), (_, bb) = spread.transpose(1, 2, 0)
        determinants = aa * bb - ab**2
        self._walk = (np.array([[bb, -ab], [-ab, aa]]) / determinants).transpose(2, 0, 1)
        self._steps = np.array([[-1, 1, 0], [0, -1, 1]]) * np.ones((len(scale), 1, 1))
        self._steps[~tied, 1] = 0
        self._steps *= (cumulative[system.triples] / scale[:, None])[:, None]
        linked = self._steps.transpose(0, 2, 1) @ self._walk @ self._steps
        self._weights = system.signs * curvature.hazard[system.owners] * cumulative[system.slots]
        extended = Precision(
            np.append(precision.diagonal, -sets.by_slot(system.slots, self._weights)),
            np.append(precision.linked, np.bincount(system.entries, linked[system.present])),
            0.0,
        )
        self._inner = system.inner.factor(extended, self._weights)
        walk_log_det = 2 * np.log(self._steps[:, 0, 1]).sum() - np.log(determinants).sum()
        self.log_det = self._inner.log_det - float(walk_log_det)

    def solve(self, right: Array) -> Array:
        return self._inner.solve(self._system.padded(right))[: len(right)]

    def covariances(self, rows: Indices, columns: Indices) -> Array:
        return self._inner.covariances(rows, columns)

    def variances(self, rows: Matrix) -> Array:
        blank = sparse.csr_array((rows.shape[0], self._system.n_slots))
        return self._inner.variances(sparse.hstack([sparse.csr_array(rows), blank], format="csr"))

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        return self._inner.draw(n, rng)[: self._system.size]

    @cached_property
    def _mean_variances(self) -> Array:
        """(events,): of the mean predictor in each risk set."""
        system, joint = self._system, np.zeros(self._system.present.shape)
        joint[system.present] = self._inner.covariances(system.rows, system.columns)[system.entries]
        reach = self._walk @ self._steps
        excess = (reach @ joint @ reach.transpose(0, 2, 1) - self._walk)[system.time_of]
        return np.asarray(np.einsum("ri,rij,rj->r", self._loads, excess, self._loads))

    def predictor_variances(self) -> Array:
        """About the means of each row's risk sets, since a common shift changes nothing."""
        system, curvature = self._system, self._curvature
        slots = system.size + np.arange(system.n_slots)
        own = (
            self._inner.predictor_variances() - self._inner.covariances(slots, slots)[system.slots]
        )
        weighted = np.bincount(system.owners, self._weights * own).astype(float)
        weighted += curvature.hazard * system.sets.at_rows(self._mean_variances / curvature.totals)
        return np.asarray(np.maximum(weighted, 0) / np.maximum(curvature.expected, 1e-300))

    def log_det_gradient(self) -> Array:
        """(n,): of log det H in the predictors."""
        curvature, sets = self._curvature, self._system.sets
        weighted = curvature.hazard * self.variances(self._system.design)
        scatter = sets.at_events(weighted) / curvature.totals - self._mean_variances
        own = curvature.expected * self.predictor_variances()
        return own - curvature.hazard * sets.at_rows(scatter / curvature.totals)
