"""Start an importance sampler on a density whose peaks are not known, and may be very many."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import attrs
import numpy as np

from .cube import sobol
from .importance import ImportanceSampler
from .lines import local_maxima, trace
from .proposals import AlongAxes
from .sample import WeightedSample
from .types import Array, LogDensity


@attrs.frozen(eq=False)
class RuggedDensity:
    function: LogDensity
    grains: Array  # (d,), the width of a whole number on each axis, or 0
    knots: Mapping[int, Array]  # for some axes, values with one on every lobe
    rng: np.random.Generator

    def scattered(self, sorts: Callable[[Array], Array] | None = None) -> WeightedSample:
        """Evenly over the cube, or its ordered part; more finely if few points have any density."""
        d = len(self.grains)
        for n in (1024 * min(d, 4), 2**15):
            points = sobol(n, d, self.rng) if sorts is None else sorts(sobol(n, d, self.rng))
            sample = WeightedSample(points, np.full(n, -np.log(n)), self.function(points))
            if np.isfinite(sample.values).sum() > 30 * d:
                break
        return sample

    def line(self, point: Array, axis: int) -> WeightedSample:
        """Through a point, with every lobe resolved."""

        def along(x: Array) -> Array:
            return self.function(np.where(np.arange(len(point)) == axis, x, point))

        knots, grain = self.knots.get(axis), self.grains[axis] / 2
        return trace(along, knots, self.rng, accuracy=np.inf, grain=grain)

    def crossing(self, start: Array, most_sweeps: int = 4) -> tuple[Array, list[WeightedSample]]:
        """A point on the highest lobe of the line along each axis, and those lines.

        One lobe among thousands is found no other way.
        """
        point, height, lines = start.copy(), -np.inf, dict[int, WeightedSample]()
        n_settled, d = 0, len(start)
        for turn in range(most_sweeps * d):
            lines[turn % d] = line = self.line(point, turn % d)
            point[turn % d], top = line.points[np.argmax(line.values), 0], line.values.max()
            height, n_settled = top, 1 if top - height > 1 else n_settled + 1
            if n_settled == d or (turn == d - 1 and not are_rugged([*lines.values()])):
                break
        return point, [lines[axis] for axis in range(d)]

    def sampler(self, first: WeightedSample, *crossings: list[WeightedSample]) -> ImportanceSampler:
        """From an even sample. It keeps drawing from each set of lines that is rugged."""
        standing = [AlongAxes.of(lines) for lines in crossings if are_rugged(lines)]
        return ImportanceSampler(self.function, self.grains, self.rng, first, 0.0, standing)


def are_rugged(lines: list[WeightedSample]) -> bool:
    rugged = 12  # lobes on a line, from which they get a proposal of their own
    return max(len(local_maxima(line.values)) for line in lines) >= rugged
