"""The covariance of the latent vector when the groups' effects are integrated exactly.

A group tells the other values two things. Contrasts between its rows have the rows' mean
curvature W. Their common level has the precision I = k S, where S is the sum of the rows'
regressions, V = 1 / (S + q) is the effect's variance and k = q V. An ordinary factor has both if
the effect's prior precision q is replaced by c q, with c = r (1 - k) / (r - k) and r = sum(W) / S.
Its stand-in effect, times c and with a little noise added, has the true one's mean and variance.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import attrs
import numpy as np
from scipy import sparse

from boss_asktell._base.types import Array, Indices

from .._algebra.layout import Precision
from .._algebra.protocols import Factor, System
from .._checks import Matrix
from .groups import Groups, Integrals

_TINY = 1e-12  # keeps a group without data clear of 0 / 0


class GroupFactor:
    """A `Factor` and a `Skew`. Unless `contrasts`, r is 1, and W is the regressions."""

    def __init__(
        self,
        groups: Groups,
        integrals: Integrals,
        system: System,
        precision: Precision,
        factorise: Callable[[Precision, Array], tuple[Factor, bool]],
        *,
        contrasts: bool,
    ) -> None:
        self._groups, self._system, self._contrasts = groups, system, contrasts
        self.place, self.thirds = groups.place, integrals.third
        self._own = own = precision.diagonal[self.place.start]
        self.weights, level = integrals.regression, groups.sums(integrals.regression)
        self._scale, self._ratio = np.ones(len(precision.diagonal)), np.ones(len(level))
        if contrasts:
            level, total = np.maximum(level, _TINY * own), groups.sums(integrals.curvature) + 1e-300
            self._ratio, learnt = np.maximum(total / level, 1), level / (level + own)
            self.weights = integrals.curvature * (self._ratio * level / total)[groups.codes]
            self._scale[self.place] = self._ratio * learnt / (self._ratio - 1 + learnt)
            precision = attrs.evolve(precision, diagonal=precision.diagonal * self._scale)
        self.variance, self._level = 1 / (level + own), level
        self._stand_in = 1 / (self._ratio * level + precision.diagonal[self.place])  # its variance
        self._inner, self.genuine = factorise(precision, self.weights)
        self.log_det = self._inner.log_det + float(np.log(self._stand_in / self.variance).sum())

    @cached_property
    def _noise(self) -> Array:
        noise = np.zeros(len(self._scale))
        noise[self.place] = self.variance - self._scale[self.place] ** 2 * self._stand_in
        return np.maximum(noise, 0)

    def solve(self, right: Array) -> Array:
        if not self._contrasts:
            return self._inner.solve(right)
        solved = self._inner.solve((right.T * self._scale).T)
        return (solved.T * self._scale + right.T * self._noise).T

    def covariances(self, rows: Indices, columns: Indices) -> Array:
        scaled = self._inner.covariances(rows, columns) * self._scale[rows] * self._scale[columns]
        return np.asarray(scaled + self._noise[rows] * (rows == columns))

    def variances(self, rows: Matrix) -> Array:
        scaled = (
            rows @ sparse.diags_array(self._scale) if sparse.issparse(rows) else rows * self._scale
        )
        return np.asarray(self._inner.variances(scaled) + rows**2 @ self._noise)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        draws = self._inner.draw(n, rng) * self._scale[:, None]
        sds = np.sqrt(self._noise[self.place])
        draws[self.place] += (rng.standard_normal((n, len(sds))) * sds).T
        return draws

    @cached_property
    def _level_variances(self) -> Array:
        """Of each group's weighted mean predictor, its own effect left out."""
        nodes = np.arange(self.place.start, self.place.stop)
        pulled = np.maximum(self._inner.covariances(nodes, nodes) - self._stand_in, 0)
        return np.asarray(pulled / ((self._ratio * self._level * self._stand_in) ** 2 + _TINY))

    def predictor_variances(self) -> Array:
        """What the other values add to each predictor, the effect following them."""
        shift = -self._stand_in
        if self._contrasts:
            kept = (self._own * self.variance) ** 2
            shift = shift + self._level_variances * kept * (1 - self._ratio**-2)
        return np.maximum(self._inner.predictor_variances() + shift[self._groups.codes], 0)

    def unsteady(self, integrals: Integrals, precision: float) -> float:
        """The part of the value whose change with the fit is not cancelled by another's."""
        kept, level = self._own * self.variance, self._groups.sums(integrals.regression)
        each = kept**2 * self._groups.sums(integrals.curvature) + (1 - kept) ** 2 * precision
        return float(self._level_variances @ (each - level * precision / (level + precision))) / 2

    def _levels(self, draws: Array) -> Array:
        """Each group's regressions times its predictors, for (p,) or (p, n) -> (n, groups)."""
        return self._groups.sums(self._system.times(draws).T * self.weights) / self._ratio

    def own_form(self, draw: Array) -> float:
        """The part of draw' (Q + A' W A) draw that the groups' marginal likelihood lacks."""
        effects, mean = draw[self.place], self._levels(draw) / (self._level + 1e-300)
        shared = self._own * self.variance * self._level * (mean - effects) ** 2
        return float((self._ratio * self._level * mean**2 + self._own * effects**2 - shared).sum())

    def bend(self, draws: Array) -> Array:
        """Each effect's own standard normal part z becomes a z + c (z^2 - 1) (Cornish-Fisher)."""
        sd = np.sqrt(self.variance)
        z = (self._levels(draws) + self._own * draws[self.place].T) * sd
        c = np.clip(self.thirds / sd**3, -1, 1) / 6
        bent = draws.copy()
        bent[self.place] += (sd * ((np.sqrt(1 - 2 * c**2) - 1) * z + c * (z**2 - 1))).T
        return bent
