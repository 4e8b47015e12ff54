"""Unexplored parts of the cube, where a peak could hide that no GP would foresee."""

from __future__ import annotations

import attrs
import numpy as np
from scipy.spatial.distance import cdist

from .._common import Array
from .._surface import nearest_distance, sobol
from .ensemble import Ensemble

PPOW, PREL, PFLOOR, G1S, G1R, G2S, G2R, GFLOOR, GPOW = (
    4.0,
    1.0,
    0.005,
    0.1,
    0.03,
    0.45,
    0.28,
    0.3,
    0.5,
)

NEAR = 1.5


@attrs.frozen(eq=False)
class Gaps:
    probes: Array  # (n, d), spread over the cube
    depths: Array  # (n,), below the top: the less deep of the GP's mean and the nearest values
    chances: Array  # (n,), of lying in the support
    allowed: float

    @classmethod
    def of(cls, ensemble: Ensemble, rng: np.random.Generator) -> Gaps:
        data, d = ensemble.observations, ensemble.observations.dimension
        probes = sobol(512, d, rng)
        distances = cdist(probes, data.points)
        # A peak often stands at the edge of a cliff, where the mean runs down too early.
        near = distances <= NEAR * distances.min(axis=1, keepdims=True)
        heights = np.maximum(
            ensemble.predict(probes)[0], np.where(near, data.values, -np.inf).max(axis=1)
        )
        smooth, rough = {1: (G1S, G1R), 2: (G2S, G2R)}.get(d, (0.42 * np.sqrt(d),) * 2)
        allowed = rough if ensemble.roughness > 0.5 else smooth
        return cls(probes, np.maximum(-heights, 0), ensemble.support.chance(probes), float(allowed))

    def widths(self, taken: Array, *, near_top: bool) -> Array:
        """The diameter of the empty ball at each probe, discounted by its depth.

        The discount is mild by default, and steep if `near_top`. A ball may overhang the cube
        only so far, which keeps asks off the corners.
        """
        overhang = 2 * self.probes.shape[1] * np.minimum(self.probes, 1 - self.probes).min(axis=1)
        radii = np.minimum(nearest_distance(self.probes, taken), overhang)
        if near_top:
            discount = np.maximum(
                (1 + self.depths / max(PREL * np.median(self.depths), 5)) ** -PPOW, PFLOOR
            )
        else:
            discount = np.maximum((1 + self.depths / 10) ** -GPOW, GFLOOR)
        return np.asarray(2 * radii * discount * (0.5 + 0.5 * self.chances))

    def widest(self, taken: Array) -> float:
        return float(self.widths(taken, near_top=False).max())
