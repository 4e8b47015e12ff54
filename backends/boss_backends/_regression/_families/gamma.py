"""Positive numbers, with a log link."""

from __future__ import annotations

import numpy as np

from ... import lgm
from .protocol import Data, LogLinear


class GammaFamily(LogLinear):
    name, kind, spread = "gamma", lgm.Gamma, "cv"
    _PRIOR_COUNT = 0.0

    def blank(self, n_rows: int) -> Data:
        return {"y": np.ones(n_rows)}
