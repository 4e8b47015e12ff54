"""Distributions on the cube from which an importance sample is drawn."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import attrs
import numpy as np
from scipy import special

from .cube import sobol
from .order import Exchangeable, are_apart, log_tied_orders
from .peaks import Peak
from .sample import WeightedSample
from .types import Array, Indices, Mask
from .weights import log_sum, normalised, resample

_DEGREES_OF_FREEDOM = 6


class Proposal(Protocol):
    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """(n, d) quasi-random draws. Some may fall outside the cube."""

    def log_density(self, points: Array) -> Array: ...


@attrs.frozen(eq=False, slots=False)
class Mixture:
    """Of Student t densities, and of the uniform one."""

    centres: Array  # (c, d)
    roots: Array  # (c, d, d)
    shares: Array  # (c,), summing to at most 1; the rest is uniform on the cube

    @classmethod
    def around(cls, peaks: Sequence[Peak]) -> Mixture:
        scales = (1.0, 2.0, 5.0)
        centres = np.array([peak.point for peak in peaks for _ in scales])
        roots = np.array([scale * peak.root for peak in peaks for scale in scales])
        return cls(centres, roots, np.full(len(centres), 0.65 / len(centres)))

    @classmethod
    def fitted(
        cls,
        sample: WeightedSample,
        power: float,
        grains: Array,
        rng: np.random.Generator,
        *,
        most_points: int = 1200,
        most_components: int = 16,
    ) -> Mixture:
        """To the density raised to a power, by three steps of EM; it follows each hill and bend.

        `grains` (d,) are the widths of a whole number. Light parts get more than their share.
        """
        few = sample.thinned(sample.tempered(power), most_points, rng)
        (_, d), points, weights = few.points.shape, few.points, few.tempered(power)
        weights = np.minimum(weights, 1 / np.sqrt(len(weights)) / 2)  # no lucky draw may set it
        weights /= weights.sum()
        size = 1 / (weights @ weights)
        parts = _groups(points, weights, int(np.clip(size // (5 * (d + 2)), 1, most_components)))
        overall = np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0)) + 1e-4 * np.eye(d)
        for step in range(3):
            own = parts * weights + 1e-300
            masses = own.sum(axis=1)
            centres, counts = own @ points / masses[:, None], masses * size
            offsets = points - centres[:, None]
            scatter = (offsets * (own / masses[:, None])[:, :, None]).transpose(0, 2, 1) @ offsets
            # A part of few points borrows the typical shape, as the whole may span distant hills.
            typical = np.tensordot(masses, scatter, 1) if size > 2 * d else overall
            borrowed = ((d + 1) / (counts + d + 1))[:, None, None]
            shapes = (1 - borrowed) * scatter + borrowed * typical
            shapes += np.diag(grains**2 / 6 + 1e-11 * typical.diagonal() + 1e-28)
            mixture = cls(centres, np.linalg.cholesky(shapes), masses)
            if step < 2:
                log_parts = mixture.log_components(points)
                parts = np.exp(log_parts - log_sum(log_parts, 0))
        shares = masses + 0.3 / len(masses)
        return attrs.evolve(mixture, shares=0.98 * shares / shares.sum())

    @cached_property
    def _whitening(self) -> tuple[Array, Array]:
        """The inverse roots (c, d, d), and the log of each share times its top density (c,)."""
        d, nu = self.centres.shape[1], _DEGREES_OF_FREEDOM
        top = special.gammaln((nu + d) / 2) - special.gammaln(nu / 2) - d / 2 * np.log(nu * np.pi)
        scales = np.log(self.shares) - np.linalg.slogdet(self.roots)[1] + top
        return np.asarray(np.linalg.inv(self.roots), dtype=float), scales

    def log_components(self, points: Array) -> Array:
        """(c, n): the log of each share times its density."""
        (inverses, scales), nu = self._whitening, _DEGREES_OF_FREEDOM
        white = inverses @ (np.ascontiguousarray(points.T) - self.centres[:, :, None])
        squared = np.einsum("cdn,cdn->cn", white, white)
        return np.asarray(scales[:, None] - (nu + points.shape[1]) / 2 * np.log1p(squared / nu))

    def log_density(self, points: Array) -> Array:
        pieces = np.array_split(points, len(points) // 2048 + 1)  # which stay in the cache
        own = np.concatenate([log_sum(self.log_components(piece), 0) for piece in pieces])
        return np.logaddexp(own, np.log1p(-self.shares.sum()))

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        d, nu = self.centres.shape[1], _DEGREES_OF_FREEDOM
        uniform = np.clip(sobol(n, d + nu // 2, rng), 1e-12, 1 - 1e-12)
        chi_squared = -2 * np.log(uniform[:, d:].prod(axis=1, keepdims=True))
        t = special.ndtri(uniform[:, :d]) * np.sqrt(nu / chi_squared)
        component = resample(np.append(self.shares, 1 - self.shares.sum()), n, rng)
        points = uniform[:, :d].copy()
        starts = np.searchsorted(component, range(len(self.shares) + 1))
        for c, (centre, root) in enumerate(zip(self.centres, self.roots, strict=True)):
            own = slice(starts[c], starts[c + 1])
            points[own] = centre + t[own] @ root.T
        return points


def _groups(points: Array, weights: Array, count: int) -> Array:
    """(count, n) memberships: the bulkiest group is halved along its longest axis, in turn."""
    centred = points - weights @ points
    white = centred / (np.sqrt(weights @ centred**2) + 1e-300)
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


def _permanent(matrices: Array) -> Array:
    """(k, k, m) to (m,): the sum, over the ways to give each row a column, of their product."""
    sums = {0: np.ones(matrices.shape[-1])}  # by the set of columns that are taken, as bits
    for row in matrices:
        ahead: dict[int, Array] = {}
        for taken, total in sums.items():
            for bit, entry in ((1 << j, e) for j, e in enumerate(row) if not taken >> j & 1):
                ahead[taken | bit] = ahead.get(taken | bit, 0) + total * entry
        sums = ahead
    return sums.popitem()[1]


@attrs.frozen(eq=False)
class AlongAxes:
    """Draws each coordinate from a density traced along that axis, with all its lobes.

    The values of an exchangeable set are then shuffled, and sorted if they must be. So a break
    that could be anywhere takes any place among the others.
    """

    edges: list[Array]  # those of a set are the same, and on its shared scale
    shares: list[Array]
    sets: Sequence[Exchangeable] = ()

    @classmethod
    def of(cls, lines: Sequence[WeightedSample], sets: Sequence[Exchangeable] = ()) -> AlongAxes:
        """Each line is flattened, in case the lobes have other heights away from it."""
        edges, shares = [line.points[:, 0] for line in lines], []
        spare = min(0.9 / len(lines), 0.45)  # so that, in any dimension, a third of the draws count
        for knots, line in zip(edges, lines, strict=True):
            heights, widths = np.maximum(line.values[1:], line.values[:-1]), np.diff(knots)
            heights = heights if line.has_mass else np.zeros(len(widths))
            sharp, flat = (normalised(power * heights + np.log(widths)) for power in (0.8, 0.3))
            shares.append((1 - spare) * sharp + spare * (0.88 * flat + 0.12 * widths))
        for own in sets:
            for axis, start, width in zip(own.axes, own.starts, own.widths, strict=True):
                edges[axis] = edges[axis] if own.is_ordered else start + width * edges[axis]
            every = np.unique(np.concatenate([edges[axis] for axis in own.axes]))
            for axis in own.axes:
                reached = np.interp(every, edges[axis], np.append(0, np.cumsum(shares[axis])))
                edges[axis], shares[axis] = every, np.diff(reached)
        return cls(edges, shares, sets)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        levels = sobol(n, len(self.edges), rng).T
        parts = zip(levels, self.shares, self.edges, strict=True)
        points = np.column_stack([np.interp(u, np.append(0, np.cumsum(s)), e) for u, s, e in parts])
        for own in self.sets:
            points[:, own.axes] = own.placed(rng.permuted(points[:, own.axes], axis=1))
        return points

    def _densities(self, axes: list[int], values: Array) -> Array:
        """(axes, *values.shape), for axes with the same edges."""
        edges = self.edges[axes[0]]
        cells = np.searchsorted(edges[1:-1], values)
        return np.array([self.shares[axis][cells] for axis in axes]) / (
            edges[cells + 1] - edges[cells]
        )

    def log_density(self, points: Array) -> Array:
        found = np.zeros(len(points))
        for axis in set(range(len(self.edges))).difference(*(own.axes for own in self.sets)):
            found += np.log(self._densities([axis], points[:, axis])[0])
        for own in self.sets:
            keys = own.keys(values := own.shared(points))
            density = _permanent(self._densities(own.axes, values.T)) * are_apart(keys, 0.0)
            found += np.log(density * own.widths.prod() + 1e-300) - log_tied_orders(keys)
        return found
