"""An average over models of estimates of the same values."""

from __future__ import annotations

from collections.abc import Sequence

import attrs

from boss_asktell._base.types import Array

from .curved import CurvedEstimate
from .estimate import Estimate
from .untransformed import Untransformed


def mixed(estimates: Sequence[Estimate], weights: Array) -> Estimate:
    """They are of one kind; or else some have a curve, whose kind can read the plain ones too."""
    readouts = tuple(
        attrs.evolve(readout, weight=readout.weight * weight)
        for estimate, weight in zip(estimates, weights / weights.sum(), strict=True)
        for readout in estimate._readouts
    )
    kind = next((own for own in estimates if isinstance(own, CurvedEstimate)), estimates[0])
    if isinstance(kind, Untransformed):
        kind = kind._with(_tables=sum((vars(own)["_tables"] for own in estimates), ()))
    return kind._with(_readouts=readouts)
