"""Estimates for a response that was modelled after a monotone transform."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import attrs
import numpy as np
from scipy import special

from boss_asktell._base.types import Array

from .estimate import Readout
from .simulated import Simulated

_GRID = 400  # predictors, between which the mean is interpolated if every row has the same noise


@attrs.frozen(eq=False, slots=False, repr=False)
class Untransformed(Simulated):
    """An `Estimate` of the mean of y, of its median or of an observation, where g(y) was fitted."""

    _tables: tuple[Array, ...] = attrs.field(kw_only=True)  # for each readout: (2, m), g(y) and y
    _kind: str = attrs.field(kw_only=True)
    _likelihood: Any = attrs.field(kw_only=True)  # of the new rows, which gives their noise

    @cached_property
    def _table_of(self) -> dict[int, Array]:
        """By a readout's likelihood, which holds the transformed values, and which copies share."""
        pairs = zip(self._readouts, self._tables, strict=True)
        return {id(readout.model.likelihood): table for readout, table in pairs}

    def _inverted(self, z: Array, readout: Readout) -> Array:
        return np.asarray(np.interp(z, *self._table_of[id(readout.model.likelihood)]))

    def _mean(self, eta: Array, sds: Array, readout: Readout, n_nodes: int = 24) -> Array:
        nodes, weights = special.roots_hermitenorm(n_nodes)
        kept = weights > 1e-9
        parts = zip(nodes[kept], weights[kept] / weights[kept].sum(), strict=True)
        return np.asarray(sum(w * self._inverted(eta + z * sds, readout) for z, w in parts))

    def _noise_sds(self, eta: Array, values: dict[str, Any]) -> Array:
        return np.asarray(self._likelihood._distribution(np.zeros(eta.shape[-1]), **values).std())

    @cached_property
    def _is_wild(self) -> bool:
        """Whether the mean rests on the noise's far tail, as for 1 / y near 0."""
        readout = max(self._readouts, key=lambda own: own.weight)
        theta, _, means, _ = next(
            readout.components(readout.nodes.weights == readout.nodes.weights.max())
        )
        means, values = readout.outputs(means[None], theta)
        sds = self._noise_sds(means, values)
        fine, coarse = (self._mean(means, sds, readout, n) for n in (24, 7))
        spread = np.abs(self._inverted(means + sds, readout) - self._inverted(means - sds, readout))
        return bool((np.abs(fine - coarse) > 0.1 * spread + 1e-9 * np.abs(fine)).any())

    def _observe(
        self, eta: Array, readout: Readout, theta: Array, rng: np.random.Generator
    ) -> Array:
        eta, values = readout.outputs(eta, theta)
        if self._kind == "median":
            return self._inverted(eta, readout)
        if self._kind == "observation":
            law = self._likelihood._distribution(eta, **values)
            return self._inverted(np.reshape(law.rvs(random_state=rng), eta.shape), readout)
        if np.ptp(sds := self._noise_sds(eta, values)) or eta.size < 4 * _GRID:
            return self._mean(eta, sds, readout)
        grid = np.linspace(eta.min(), eta.max(), _GRID)
        return np.asarray(np.interp(eta, grid, self._mean(grid, np.asarray(sds.flat[0]), readout)))
