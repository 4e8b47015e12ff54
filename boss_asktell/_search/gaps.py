"""Unexplored parts of the cube, where a peak could hide that no GP would foresee."""

from __future__ import annotations

import attrs
import numpy as np
from scipy.spatial.distance import cdist

from .._base.cube import empty_diameters
from .._base.types import Array
from .._surrogate.ensemble import FittedEnsemble
from .._surrogate.support import success_chance

# The gap allowed on the lowest ground, by dimension: round a single hill, and among several. The
# first keep a single hill's search to about 25 and 60 evaluations. The second are under the width
# of the narrowest basins in the benchmark: a period's main lobe, and a swapped pair of bumps.
_GAPS = {1: (0.1, 0.026), 2: (0.36, 0.25)}
# The share of the cube that the highest ground counts as. On a line, spikes stand on plains too.
_LINE_SUMMIT_SHARE, _SUMMIT_SHARE = 0.5, 0.08


def allowed_gap(dimension: int, ruggedness: float, thoroughness: float) -> float:
    """The widest gap that convergence allows. Closing it costs in proportion to `thoroughness`.

    Above two dimensions no budget can cover the cube: it asks for about 5d spread points round a
    single hill, and three times as many among several.
    """
    sparse = 0.36 * dimension**0.8
    plain, rugged = _GAPS.get(dimension, (sparse, sparse * 3 ** (-1 / dimension)))
    gap = plain * (rugged / plain) ** ruggedness
    return float(gap / thoroughness ** (1 / dimension)) if thoroughness else np.inf


@attrs.frozen(eq=False)
class Gaps:
    probes: Array  # (n, d), spread over the cube
    depths: Array  # (n,), below the top: the less deep of the GP's mean and the nearest values
    promise: Array  # (n,), less than 1 among zero densities and failures
    grain: float  # a gap on a lattice that is too few values wide for a peak with slopes

    @classmethod
    def of(cls, ensemble: FittedEnsemble, rng: np.random.Generator) -> Gaps:
        data = ensemble.observations
        probes = data.snap(data.spread(1024, rng))
        distances = cdist(probes, data.points)
        # A peak often stands at the edge of a cliff, where the mean runs down too early.
        near = distances <= 1.2 * distances.min(axis=1, keepdims=True)
        nearest = np.where(near, data.values, -np.inf).max(axis=1)
        heights = np.maximum(ensemble.global_model.predict(probes)[0], nearest)
        chances = ensemble.support.chance(probes) * success_chance(probes, data)
        return cls(
            probes, np.maximum(-heights, 0), (1 + 2 * chances) / 3, 3 * data.cell_widths.min()
        )

    def share_above(self, depths: Array) -> Array:
        """Of the cube, higher than each depth. No warp of the values changes it."""
        return np.searchsorted(np.sort(self.depths), depths) / len(self.depths)

    def _room(self, taken: Array) -> Array:
        diameters = empty_diameters(self.probes, taken)
        return np.maximum(diameters - self.grain, diameters / 100)

    def hiding_width(self, taken: Array) -> float:
        """Of the widest ball that is neither evaluated nor among zeros and failures."""
        return float(empty_diameters(self.probes, taken)[self.promise > 2 / 3].max(initial=0))

    def widths(self, taken: Array) -> Array:
        """The diameters, enlarged on high ground, where a hidden peak needs the least slope."""
        d = self.probes.shape[1]
        least = _LINE_SUMMIT_SHARE if d == 1 else _SUMMIT_SHARE
        height = (least + (1 - least) * self.share_above(self.depths)) ** (-1 / d)
        return np.asarray(self._room(taken) * height * self.promise)

    def widths_near_top(self, taken: Array) -> Array:
        """The diameters, steeply discounted with depth: where a rough curve may rise higher."""
        typical = max(0.8 * float(np.median(self.depths)), 5)
        discount = np.maximum((1 + self.depths / typical) ** -5, 0.005)
        return np.asarray(self._room(taken) * discount * self.promise)
