"""Shares between 0 and 1."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from boss_asktell._base.types import Array

from ... import lgm
from ...lgm._priors import DEFAULT_SD
from .._priors import Scale
from .protocol import Chance, Data


class BetaFamily(Chance):
    name = "beta"

    def blank(self, n_rows: int) -> Data:
        return {"y": np.full(n_rows, 0.5)}

    def scale(self, data: Data, offsets: Sequence[Array]) -> Scale:
        shares = self.observations(data, {})
        return self._scale_at(shares._totals.sum() / shares._n_observed, offsets)

    def priors(self, data: Data, scale: Scale) -> dict[str, tuple[str, Any]]:
        return {"sd": ("dispersion", DEFAULT_SD)}

    def likelihood(self, data: Data, priors: Mapping[str, Any]) -> lgm.Beta:
        return lgm.Beta(**data, **priors, link=self.link)
