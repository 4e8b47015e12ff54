"""Unexplored parts of the cube, where a peak could hide that no GP would foresee."""

from __future__ import annotations

import attrs
import numpy as np
from scipy.spatial.distance import cdist

from .._base.cube import nearest_distance, sobol
from .._base.types import Array
from .._surrogate.ensemble import Ensemble
from .._surrogate.support import success_chance


def allowed_gap(dimension: int, miss: float) -> float:
    """The widest gap that convergence allows: less, the worse fresh evaluations were predicted.

    Above two dimensions no budget can cover the cube, so only gross neglect is ruled out.
    """
    if dimension > 2:
        return float(0.3 * dimension**0.8)
    limits = (0.11, 0.07, 0.027) if dimension == 1 else (0.28, 0.28, 0.22)
    return float(np.interp(np.log(miss + 1e-9), np.log([0.01, 0.1, 0.6]), limits))


@attrs.frozen(eq=False)
class Gaps:
    probes: Array  # (n, d), spread over the cube
    depths: Array  # (n,), below the top: the less deep of the GP's mean and the nearest values
    promise: Array  # (n,), less than 1 among zero densities and failures

    @classmethod
    def of(cls, ensemble: Ensemble, rng: np.random.Generator) -> Gaps:
        data = ensemble.observations
        probes = sobol(512, data.dimension, rng)
        distances = cdist(probes, data.points)
        # A peak often stands at the edge of a cliff, where the mean runs down too early.
        near = distances <= 1.2 * distances.min(axis=1, keepdims=True)
        nearest = np.where(near, data.values, -np.inf).max(axis=1)
        heights = np.maximum(ensemble.predict(probes)[0], nearest)
        chances = ensemble.support.chance(probes) * success_chance(probes, data)
        return cls(probes, np.maximum(-heights, 0), 0.35 + 0.65 * chances)

    def widths(self, taken: Array, *, near_top: bool) -> Array:
        """The diameter of the empty ball at each probe, discounted by its depth.

        The discount is mild by default, and steep if `near_top`. A ball may overhang the cube
        only so far, which keeps asks off the corners.
        """
        overhang = 2 * self.probes.shape[1] * np.minimum(self.probes, 1 - self.probes).min(axis=1)
        radii = np.minimum(nearest_distance(self.probes, taken), overhang)
        if near_top:
            typical = max(0.8 * float(np.median(self.depths)), 5)
            discount = np.maximum((1 + self.depths / typical) ** -5, 0.005)
        else:
            discount = np.maximum((1 + self.depths / 10) ** -0.5, 0.3)
        return np.asarray(2 * radii * discount * self.promise)

    def widest(self, taken: Array) -> float:
        return float(self.widths(taken, near_top=False).max())
