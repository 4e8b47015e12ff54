"""Parameters that must rise, by a gap or more. Their prior is cut to that region, and normalised
there.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property

import attrs
import numpy as np

from boss_asktell._base.order import are_apart
from boss_asktell._base.types import Array, Mask

from .alpha import Parameter

_ATOMS = 20_000  # that stand for a prior. The region's mass then errs by about 10^-4 of the whole.
_ROUNDING = 1e-9  # a smaller share of a stretch is none
_REDRAWS = 200


def with_shared_edges(members: Sequence[Parameter]) -> list[Parameter]:
    """Steps count their stretches along one list, so that the counts are in order if they are."""
    edges = np.unique(np.concatenate([own.edges for own in members]))
    return [
        attrs.evolve(
            own,
            edges=edges[(edges >= own.bounds[0]) & (edges <= own.bounds[1])],
            first=int(np.searchsorted(edges, own.bounds[0])),
        )
        for own in members
    ]


def _atoms(own: Parameter) -> tuple[Array, Array]:
    if own.integer and np.ptp(own.bounds) < _ATOMS:
        values = np.arange(own.bounds[0], own.bounds[1] + 1)
        return values, np.exp(own.log_prior(values))
    return own.quantile((np.arange(_ATOMS) + 0.5) / _ATOMS), np.full(_ATOMS, 1 / _ATOMS)


def _share_in_order(low: Array, high: Array) -> Array:
    """(m,): the chance that k values, each uniform between its (m, k) ends, are in order.

    All the ends cut the line into pieces, within each of which r values are in order 1 / r! times.
    """
    k, cuts = low.shape[1], np.sort(np.hstack([low, high]), axis=1).T
    placed = np.zeros((k + 1, len(low)))  # the chance that the first j are in order so far
    placed[0] = 1
    for start, end in itertools.pairwise(cuts):
        chances = ((start >= low.T) & (end <= high.T)) * (end - start) / (high - low).T
        run = placed.copy()
        for r in range(1, k + 1):
            run = run[:-1] * chances[r - 1 :] / r
            placed[r:] += run
    return np.asarray(placed[-1])


@attrs.frozen(eq=False, slots=False)
class Order:
    parameters: Sequence[Parameter]
    chains: Sequence[list[int]]
    gaps: Sequence[float]  # one for each chain

    @property
    def _each(self) -> Iterator[tuple[list[int], list[Parameter], float]]:
        for chain, gap in zip(self.chains, self.gaps, strict=True):
            yield chain, [self.parameters[axis] for axis in chain], gap

    @cached_property
    def log_total(self) -> float:
        """The log of the prior's mass in order. A flat prior has none to keep."""
        found = 0.0
        for _, members, gap in self._each:
            if any(own.prior is None for own in members):
                continue
            values, masses = _atoms(members[0])
            for own in members[1:]:
                reached, (ahead, weights) = np.append(0, np.cumsum(masses)), _atoms(own)
                below, up_to = (
                    reached[np.searchsorted(values, ahead - gap, side)]
                    for side in ("left", "right")
                )
                values, masses = ahead, weights * (up_to if own.integer else (below + up_to) / 2)
            if not masses.sum() > 0:
                raise ValueError(
                    f"ordered leaves {[own.name for own in members]} no room. Put the least first"
                    + (f", or use a smaller gap than {gap:g}." if gap else ".")
                )
            found += float(np.log(masses.sum()))
        return found

    def holds(self, alphas: Array) -> Mask:
        found = np.ones(len(alphas), dtype=bool)
        for chain, _, gap in self._each:
            found &= are_apart(alphas[:, chain], gap)
        return found

    @cached_property
    def searched_gaps(self) -> list[float]:
        """As the sampler holds them: for steps, the fewest stretches that can lie so far apart."""
        found = []
        for _, members, gap in self._each:
            if members[0].edges is not None:
                edges = np.unique(np.concatenate([own.edges for own in members]))
                reached = np.searchsorted(edges, edges[:-1] + gap * (1 + 1e-9), "right") - 1
                counts = (reached - np.arange(len(reached)))[reached < len(reached)]
                gap = float(counts.min(initial=len(edges)))
            found.append(gap)
        return found

    def log_share(self, searched: Array) -> Array:
        """Of the prior's mass at each of the sampler's points, that which is in order.

        Steps in the same stretch, or in ones that are about a gap apart, have only part of theirs.
        """
        shares = np.ones(len(searched))
        for chain, members, gap in self._each:
            if members[0].edges is None:
                shares *= are_apart(searched[:, chain], gap)
                continue
            ends = [own.stretch(x) for own, x in zip(members, searched[:, chain].T, strict=True)]
            low, high = np.transpose(ends, (1, 2, 0)) - gap * np.arange(len(chain))
            is_possible = (high[:, 1:] > low[:, :-1]).all(axis=1)
            partial = is_possible & (low[:, 1:] < high[:, :-1]).any(axis=1)
            shares *= is_possible
            if partial.any():
                shares[partial] *= _share_in_order(low[partial], high[partial])
        return np.log(shares, out=np.full(len(shares), -np.inf), where=shares > _ROUNDING)

    def spread(self, searched: Array, rng: np.random.Generator) -> Array:
        """(m, d) alphas for the sampler's points. Steps are drawn within their stretches."""

        def drawn(points: Array) -> Array:
            pairs = zip(self.parameters, points.T, strict=True)
            columns = [own.value(x, rng.random(len(x))) for own, x in pairs]
            return np.reshape(columns, points.T.shape).T

        alphas = drawn(searched)
        for _ in range(_REDRAWS):
            if not len(wrong := np.flatnonzero(~self.holds(alphas))):
                return alphas
            alphas[wrong] = drawn(searched[wrong])
        for chain, _, gap in self._each:  # the rare rest have little room, and go to its edge
            shifts = gap * np.arange(len(chain))
            alphas[:, chain] = np.maximum.accumulate(alphas[:, chain] - shifts, axis=1) + shifts
        return alphas
