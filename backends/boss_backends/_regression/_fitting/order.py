"""Parameters that must rise. Their prior is cut to that region, and normalised there."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from boss_asktell._base.types import Array, Mask

from .alpha import Parameter

_ATOMS = 20_000  # that stand for a prior. The region's mass then errs by about 10^-4 of the whole.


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


@attrs.frozen(eq=False, slots=False)
class Order:
    parameters: Sequence[Parameter]
    chains: Sequence[list[int]]

    @cached_property
    def log_total(self) -> float:
        """The log of the prior's mass in order. A flat prior has none to keep."""
        found = 0.0
        for members in ([self.parameters[axis] for axis in chain] for chain in self.chains):
            if any(own.prior is None for own in members):
                continue
            values, masses = _atoms(members[0])
            for own in members[1:]:
                reached, (ahead, weights) = np.append(0, np.cumsum(masses)), _atoms(own)
                below, up_to = (
                    reached[np.searchsorted(values, ahead, side)] for side in ("left", "right")
                )
                values, masses = ahead, weights * (up_to if own.integer else (below + up_to) / 2)
            if not masses.sum() > 0:
                raise ValueError(
                    f"ordered leaves {[own.name for own in members]} no room. Put the least first."
                )
            found += float(np.log(masses.sum()))
        return found

    def holds(self, points: Array) -> Mask:
        found = np.ones(len(points), dtype=bool)
        for chain in self.chains:
            found &= (np.diff(points[:, chain]) >= 0).all(axis=1)
        return found

    def log_ties(self, searched: Array) -> Array:
        """Where r steps share a stretch, 1 / r! of its mass is in order."""
        found = np.zeros(len(searched))
        for chain in (c for c in self.chains if self.parameters[c[0]].edges is not None):
            run = np.ones(len(searched))
            for is_tied in np.diff(searched[:, chain]).T == 0:
                run = 1 + run * is_tied
                found -= np.log(run)
        return found

    def sorted(self, alphas: Array) -> Array:
        """Steps that share a stretch may have been placed within it in any order."""
        alphas = np.array(alphas)
        for chain in self.chains:
            alphas[..., chain] = np.sort(alphas[..., chain], axis=-1)
        return alphas
