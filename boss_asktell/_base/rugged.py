"""Start an importance sampler on a density whose peaks are not known, and may be very many."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import attrs
import numpy as np
from scipy.sparse.csgraph import connected_components

from .cube import sobol
from .importance import ImportanceSampler
from .lines import FIRST_KNOTS, local_maxima, trace
from .order import Exchangeable
from .proposals import AlongAxes
from .sample import WeightedSample
from .types import Array, LogDensity
from .weights import resample

_MOST_CELLS = 4096  # whole numbers on a line, up to which each is evaluated
_MIRRORED = 20.0  # two values trade places if that costs less than this, in log units
_EFFICIENT = 0.15  # the share of a round's draws that must count, before no more lines are traced
_MOST_ROUNDS = 6  # that add lines


@attrs.frozen(eq=False, slots=False)
class RuggedDensity:
    function: LogDensity
    grains: Array  # (d,), the width of a whole number on each axis, or 0
    knots: Mapping[int, Array]  # for some axes, values with one on every lobe
    rng: np.random.Generator
    ends: Array  # (2, d): of the cube, in the user's units or their logs
    kinds: Sequence[object]  # axes of different kinds, such as whole and not, have no shared scale
    ordered: Sequence[Sequence[int]] = ()

    @cached_property
    def _chains(self) -> list[Exchangeable]:
        alike = (chain for chain in self.ordered if len({self.kinds[i] for i in chain}) == 1)
        return [Exchangeable.of(chain, self.ends, self.grains, is_ordered=True) for chain in alike]

    def _in_cube(self, values: Array) -> Array:
        """From (m, d) values, those of each chain on its shared scale and in any order."""
        points = values.copy()
        for chain in self._chains:
            points[:, chain.axes] = chain.placed(values[:, chain.axes])
        return points

    def _values(self, point: Array) -> Array:
        values = point.copy()
        for chain in self._chains:
            values[chain.axes] = chain.shared(point[None])[0]
        return values

    def _within(self, points: Array) -> Array:
        """The function, and -inf beyond the cube."""
        inside, found = (
            (np.abs(points - 0.5) < 0.5 + 1e-12).all(axis=1),
            np.full(len(points), -np.inf),
        )
        if inside.any():
            found[inside] = self.function(points[inside].clip(0, 1))
        return found

    def scattered(self, sorts: Callable[[Array], Array] | None) -> WeightedSample:
        """Evenly over the cube, or its ordered part; more finely if few points have any density."""
        d = len(self.grains)
        for n in (1024 * min(d, 4), 2**15):
            points = sobol(n, d, self.rng) if sorts is None else sorts(sobol(n, d, self.rng))
            sample = WeightedSample(points, np.full(n, -np.log(n)), self.function(points))
            if np.isfinite(sample.values).sum() > 30 * d:
                break
        return sample

    def _line(self, values: Array, axis: int) -> WeightedSample:
        """With every lobe resolved. One of a chain may pass the others, and take any place."""

        def along(x: Array) -> Array:
            return self._within(self._in_cube(np.where(np.arange(len(values)) == axis, x, values)))

        knots, grain, n_first = self.knots.get(axis), self.grains[axis], FIRST_KNOTS
        for chain in (chain for chain in self._chains if axis in chain.axes):
            parts = zip(chain.axes, chain.starts, chain.widths, strict=True)
            each = [start + width * self.knots[i] for i, start, width in parts if i in self.knots]
            knots, grain = np.unique(np.concatenate(each)) if each else None, chain.grain
            n_first //= 4  # it is traced many times, between other knots each time
        if grain * _MOST_CELLS < 1:
            if self._chains:  # its own place may be the only room that the gaps leave
                knots = np.append([] if knots is None else knots, values[axis])
            return trace(along, knots, self.rng, accuracy=np.inf, grain=grain / 2, n_first=n_first)
        centres = np.arange(0.5, round(1 / grain))[:, None] * grain
        sides = (centres + 0.49999 * grain * np.array([-1, 1])).reshape(-1, 1)
        sides[[0, -1], 0] = 0, 1
        return WeightedSample(
            sides, np.full(len(sides), np.log(grain / 2)), along(centres).repeat(2)
        )

    def crossing(self, start: Array, most_sweeps: int = 4) -> tuple[Array, list[WeightedSample]]:
        """A point on the highest lobe of the line along each axis, and those lines.

        Each coordinate is found in turn, given the others. One lobe among thousands is found no
        other way.
        """
        values, height, lines = self._values(start), -np.inf, dict[int, WeightedSample]()
        n_settled, d = 0, len(start)
        for turn in range(most_sweeps * d):
            lines[turn % d] = line = self._line(values, turn % d)
            values[turn % d], top = line.points[np.argmax(line.values), 0], line.values.max()
            height, n_settled = top, 1 if top - height > 1 else n_settled + 1
            is_smooth = turn == d - 1 and not (self._chains or are_rugged([*lines.values()]))
            if n_settled == d or is_smooth:
                break
        return self._in_cube(values[None])[0].clip(0, 1), [lines[axis] for axis in range(d)]

    def _mirrored(self, top: Array) -> list[Exchangeable]:
        """The sets of unordered axes whose values can trade places at the top."""
        d, widths = len(top), self.ends[1] - self.ends[0]
        free = sorted(set(range(d)).difference(*self.ordered))
        linked, level = np.zeros((d, d)), self.function(top[None])[0] - _MIRRORED
        for i, j in itertools.combinations(free, 2):
            swapped = self.ends[0] + top * widths
            swapped[[i, j]] = swapped[[j, i]]
            if self.kinds[i] == self.kinds[j]:
                linked[i, j] = self._within((swapped - self.ends[0])[None] / widths)[0] > level
        count, labels = connected_components(linked, directed=False)
        groups = (np.flatnonzero(labels == label).tolist() for label in range(count))
        return [Exchangeable.of(axes, self.ends, self.grains) for axes in groups if len(axes) > 1]

    def settled(self, first: WeightedSample, power: float = 1.0) -> tuple[Array, ImportanceSampler]:
        """From an even sample: the top of its highest lobes, and a sampler that suits that power.

        It keeps drawing from rugged lines. With breaks or periods that form a set, most of the mass
        may lie where one of them is idle, which no smooth proposal follows. So more lines are
        traced through the draws of greatest weight, as those are where the proposals fall short.
        """
        top, lines = self.crossing(first.points[np.argmax(first.values)])
        sets = [*self._chains, *(self._mirrored(top) if are_rugged(lines) else ())]
        standing = [AlongAxes.of(lines, sets)] if sets or are_rugged(lines) else []
        sampler = ImportanceSampler(self.function, self.grains, self.rng, first, 0.0, standing)
        if not sets:
            return top, sampler.settled(power)
        n, d = 512 * min(len(top), 6), len(top)
        sampler = sampler.afresh(n // 2)
        for turn in range(_MOST_ROUNDS):
            sample = sampler.sample
            if turn and sample.effective_size() > _EFFICIENT * len(sample.values):
                break
            # The first, even sample may know of other hills, which no draw has reached.
            starts = sample.points[np.unique(resample(sample.tempered(1.0) ** 2, 2, self.rng))]
            found = [[self._line(self._values(x), axis) for axis in range(d)] for x in starts]
            if not turn:
                other, lines = self.crossing(first.points[np.argsort(first.values)[-2]])
                top = max(top, other, key=lambda x: self.function(x[None])[0])
                found.append(lines)
            standing += [AlongAxes.of(lines, sets) for lines in found]
            sampler = attrs.evolve(sampler, standing=tuple(standing)).round(n, power, pooled=1)
        return top, sampler


def are_rugged(lines: list[WeightedSample]) -> bool:
    rugged = 12  # lobes on a line, from which they get a proposal of their own
    return max(len(local_maxima(line.values)) for line in lines) >= rugged
