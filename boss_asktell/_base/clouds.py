"""Map a cheap log density on the cube by importance sampling, tempered from flat to sharp."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import attrs
import numpy as np
from scipy.spatial import KDTree

from .cube import sobol
from .importance import Mixture
from .lines import Line, trace
from .types import Array, Indices, LogDensity, Mask
from .weights import log_sum, normalised, resample

_RUGGED = 12  # lobes on a line, from which they get a proposal of their own
_SWEEPS = 4
_KEPT = 0.3  # of the useful points, at the next power of the density
_USEFUL = 0.25  # of a round's draws, at which a mixture fits well enough
_MOST_ROUNDS, _MOST_COMPONENTS = 60, 16
_FITTED_TO = 1200  # points, from which a mixture is fitted
MOST_DRAWN = 2**17


@attrs.frozen(eq=False, slots=False)
class Cloud:
    """A quadrature rule on the cube, with a log density's values."""

    points: Array  # (n, d)
    log_volumes: Array
    values: Array

    def weights(self, power: float = 1.0) -> Array:
        return normalised(power * self.values + self.log_volumes)

    def useful(self, power: float = 1.0) -> float:
        """The effective number of points."""
        return float(1 / np.square(self.weights(power)).sum()) if self.has_mass else 0.0

    @cached_property
    def has_mass(self) -> bool:
        return bool(np.isfinite(self.values).any())

    def subset(self, chosen: Indices) -> Cloud:
        return Cloud(self.points[chosen], self.log_volumes[chosen], self.values[chosen])

    def thinned(self, chances: Array, n: int, rng: np.random.Generator) -> tuple[Cloud, Indices]:
        """At most n of the points, standing for all; and which they are."""
        chances = chances / chances.sum()
        chosen = np.unique(resample(chances, n, rng))
        kept = self.subset(chosen)
        lost = np.log(np.minimum(n * chances[chosen], 1))
        return attrs.evolve(kept, log_volumes=kept.log_volumes - lost), chosen

    def summits(self, most: int) -> Array:
        """(m, d): of the higher points, those that top their neighbours; the highest first."""
        best = np.argsort(-self.values, kind="stable")[: min(np.isfinite(self.values).sum(), 600)]
        k = min(2 * self.points.shape[1] + 4, len(best))
        neighbours = KDTree(self.points[best]).query(self.points[best], [*range(1, k + 1)])[1]
        return self.points[best[neighbours.min(axis=1) >= np.arange(len(best))][:most]]


@attrs.frozen(eq=False)
class Crossing:
    """A proposal that draws each coordinate from the line through one point, with all its lobes."""

    edges: list[Array]
    shares: list[Array]

    @classmethod
    def of(cls, lines: Sequence[Line]) -> Crossing:
        shares = []
        for line in lines:
            heights, widths = np.maximum(line.values[1:], line.values[:-1]), np.diff(line.knots)
            each = [normalised(power * heights + np.log(widths)) for power in (0.8, 0.3)]
            shares.append(0.55 * each[0] + 0.4 * each[1] + 0.05 * widths)
        return cls([line.knots for line in lines], shares)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        levels = sobol(n, len(self.edges), rng).T
        parts = zip(levels, self.shares, self.edges, strict=True)
        return np.column_stack([np.interp(u, np.append(0, np.cumsum(s)), e) for u, s, e in parts])

    def log_density(self, points: Array) -> Array:
        parts = zip(points.T, self.shares, self.edges, strict=True)
        return np.sum(
            [np.log(s / np.diff(e))[np.searchsorted(e[1:-1], x)] for x, s, e in parts], axis=0
        )


def _groups(points: Array, weights: Array, count: int) -> Array:
    """(count, n) memberships: the bulkiest group is halved along its longest axis, in turn."""
    white = (points - weights @ points) / (
        np.sqrt(weights @ (points - weights @ points) ** 2) + 1e-300
    )
    groups, d = [np.arange(len(points))], points.shape[1]

    def spread(members: Indices) -> tuple[float, Mask]:
        offsets = white[members] - white[members].mean(axis=0)
        sizes, axes = np.linalg.eigh(offsets.T @ offsets)
        return sizes[-1] * (len(members) > 4 * (d + 2)), offsets @ axes[:, -1] > 0

    cuts = [spread(groups[0])]
    while len(groups) < count and cuts[worst := int(np.argmax([size for size, _ in cuts]))][0] > 0:
        members, side = groups.pop(worst), cuts.pop(worst)[1]
        groups += [members[side], members[~side]]
        cuts += map(spread, groups[-2:])
    found = np.zeros((len(groups), len(points)))
    for row, members in zip(found, groups, strict=True):
        row[members] = 1
    return found


def cover(cloud: Cloud, power: float, grains: Array, rng: np.random.Generator) -> Mixture:
    """A mixture that follows each hill and bend. Light parts get more than their share."""
    few = cloud.thinned(cloud.weights(power), _FITTED_TO, rng)[0]
    (_, d), points, weights = few.points.shape, few.points, few.weights(power)
    weights = np.minimum(weights, 1 / np.sqrt(len(weights)) / 2)  # one lucky draw must not set it
    weights /= weights.sum()
    useful = 1 / (weights @ weights)
    parts = _groups(points, weights, int(np.clip(useful // (5 * (d + 2)), 1, _MOST_COMPONENTS)))
    overall = np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0))
    for _ in range(3):
        own = parts * weights + 1e-300
        masses = own.sum(axis=1)
        centres, counts = own @ points / masses[:, None], masses * useful
        offsets = points - centres[:, None]
        scatter = (offsets * (own / masses[:, None])[:, :, None]).transpose(0, 2, 1) @ offsets
        # A part of few points borrows the typical shape, since the whole may span distant hills.
        typical = np.tensordot(masses, scatter, 1) if useful > 2 * d else overall + 1e-4 * np.eye(d)
        borrowed = ((d + 1) / (counts + d + 1))[:, None, None]
        shapes = (1 - borrowed) * scatter + borrowed * typical
        shapes += np.diag(grains**2 / 6 + 1e-11 * typical.diagonal() + 1e-28)
        mixture = Mixture(centres, np.linalg.cholesky(shapes), masses)
        log_parts = mixture.log_components(points)
        parts = np.exp(log_parts - log_sum(log_parts, 0))
    shares = masses + 0.3 / len(masses)
    return attrs.evolve(mixture, shares=0.98 * shares / shares.sum())


def _next_power(cloud: Cloud, power: float, last: float) -> float:
    """The highest that leaves a share of the useful points, and enough to fit a mixture to."""
    finite = cloud.subset(np.flatnonzero(np.isfinite(cloud.values)))
    wanted = max(_KEPT * finite.useful(power), 8 * (cloud.points.shape[1] + 2))
    if finite.useful(last) >= wanted:
        return last
    low, high = np.log(power + 1e-30), np.log(last)
    for _ in range(10):
        middle = (low + high) / 2
        low, high = (middle, high) if finite.useful(np.exp(middle)) >= wanted else (low, middle)
    return float(np.exp(low))


@attrs.frozen(eq=False)
class Explorer:
    function: LogDensity
    grains: Array  # (d,), the width of a whole number on each axis, or 0
    rng: np.random.Generator
    crossings: list[Crossing] = attrs.Factory(list)

    def _drawn(self, proposals: Sequence[tuple[Mixture | Crossing, int]]) -> Cloud:
        points = np.vstack([proposal.draw(n, self.rng) for proposal, n in proposals])
        points = points[((points >= 0) & (points <= 1)).all(axis=1)]
        each = [np.log(n) + proposal.log_density(points) for proposal, n in proposals]
        return Cloud(points, -log_sum(np.array(each), 0), self.function(points))

    def _round(self, cloud: Cloud, power: float, n: int) -> Cloud | None:
        lines = [(crossing, n // 2 // len(self.crossings)) for crossing in self.crossings]
        found = self._drawn([(cover(cloud, power, self.grains, self.rng), n), *lines])
        return found if found.has_mass else None

    def line(self, point: Array, axis: int, knots: Array | None) -> Line:
        def along(x: Array) -> Array:
            return self.function(np.where(np.arange(len(point)) == axis, x[:, None], point))

        return trace(along, knots, self.rng, for_mass=False, grain=self.grains[axis] / 2)

    def sweep(self, start: Array, knots: Mapping[int, Array]) -> tuple[Array, list[Line]]:
        """Move to the top of each axis in turn. One lobe among thousands is found no other way."""
        point, height, lines = start.copy(), -np.inf, dict[int, Line]()
        n_settled, d = 0, len(start)
        for turn in range(_SWEEPS * d):
            axis = turn % d
            lines[axis] = line = self.line(point, axis, knots.get(axis))
            point[axis], gain = line.knots[np.argmax(line.values)], line.values.max() - height
            height, n_settled = line.values.max(), 1 if gain > 1 else n_settled + 1
            is_smooth = turn == d - 1 and max(len(own.tops) for own in lines.values()) < _RUGGED
            if n_settled == d or is_smooth:
                break
        return point, [lines[axis] for axis in range(d)]

    def scatter(self, sorts: Callable[[Array], Array] | None = None) -> Cloud:
        """Evenly over the cube, or its ordered part; more finely if few points have any density."""
        d = len(self.grains)
        for n in (1024 * min(d, 4), 2**15):
            points = sobol(n, d, self.rng) if sorts is None else sorts(sobol(n, d, self.rng))
            cloud = Cloud(points, np.full(n, -np.log(n)), self.function(points))
            if np.isfinite(cloud.values).sum() > 30 * d:
                break
        return cloud

    def cross(self, lines: Sequence[Line]) -> bool:
        """Keep drawing from those lines if they are rugged, and say whether they are."""
        if is_rugged := max(len(line.tops) for line in lines) >= _RUGGED:
            self.crossings.append(Crossing.of(lines))
        return is_rugged

    def sharpened(self, cloud: Cloud, power: float, useful: int, start: float = 0.0) -> Cloud:
        """From a rule that suits the density to the power `start`, one that suits `power`."""
        size, n_settled = 256 * min(2 * len(self.grains), 12), 0
        for _ in range(_MOST_ROUNDS if cloud.has_mass else 0):
            start = _next_power(cloud, start, power)
            n_settled += start == power
            if n_settled > 1 and (cloud.useful(power) > _USEFUL * size or n_settled > 5):
                break
            cloud = self._round(cloud, start, size) or cloud
        while cloud.has_mass and (have := cloud.useful()) < useful and size < MOST_DRAWN:
            size = int(min(size * np.clip(1.25 * useful / have, 1.5, 6), MOST_DRAWN))
            cloud = self._round(cloud, power, size) or cloud
        return cloud

    def polished(self, starts: Array, steps: int = 10) -> tuple[Array, Array]:
        """Climb from (m, d) points together by random steps, to (m, d) places and their heights."""
        (m, d), rows = starts.shape, np.arange(len(starts))
        points, heights, reach = starts.copy(), self.function(starts), np.full(m, 0.03)
        for _ in range(steps):
            lengths = reach[:, None] * np.exp(self.rng.normal(size=(m, 8 * d)))
            moves = lengths[:, :, None] * self.rng.normal(size=(m, 8 * d, d)) / np.sqrt(d)
            trials = (points[:, None] + moves).clip(0, 1)
            values = self.function(trials.reshape(-1, d)).reshape(m, -1)
            best = values.argmax(axis=1)
            gains = values[rows, best] > heights
            points[gains], heights[gains] = trials[rows, best][gains], values[rows, best][gains]
            reach = np.where(gains, np.minimum(lengths[rows, best], 0.05), reach / 3)
        return points, heights
